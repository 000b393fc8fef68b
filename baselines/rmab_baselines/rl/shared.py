"""An agent whose one network scores every arm, and its file. Importing this needs the rl extra."""

import json
import warnings
import zipfile
from dataclasses import asdict, dataclass
from typing import IO

import numpy as np
import torch
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

from rmab_baselines.rl.arm_inputs import Layout, arm_features, counts_after, slot_inputs
from rmab_env import InputError, Instance, View
from rmab_env.envs.counts import Counts
from rmab_env.envs.observations import OBSERVATION_KINDS
from rmab_env.files.paths import PathLike
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.view_checks import reachable_view
from rmab_env.simulation.budget import budget_at, budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import located
from rmab_env.support.limits import MAX_AGENT_BYTES
from rmab_env.support.text import counted
from rmab_env.support.threads import spans
from rmab_policies import Policy

SHARED_SETTINGS = "shared.json"  # the member that marks the file of a shared agent

_FORMAT = 3  # the first had no costs, and the second no counts
_UNITS = 64
_UNUSUAL = 8.0  # spreads. A sample spans at most 8, so none of its own rows is unusual
_ROWS_AT_ONCE = 4_096  # so that the layers' outputs stay in the cache
_DAMAGED = "this shared agent is damaged"


class Standardise(nn.Module):  # type: ignore[misc]  # mypy skips torch
    """Centre and scale each column as in a sample. One that was constant there is ignored."""

    mean: Tensor
    spread: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))

    def fit(self, sample: Tensor) -> None:
        spread, mean = torch.std_mean(sample.double(), dim=0, correction=0)
        span = sample.amax(dim=0) - sample.amin(dim=0)
        self.mean.copy_(mean)
        # The floor keeps a column that is seldom set from becoming huge when it is.
        self.spread.copy_(torch.maximum(spread, span / 8) * (span > 1e-6 * mean.abs()))

    def unusual(self, rows: Tensor) -> Tensor:
        """Which rows have an entry far from the sample's."""
        allowed = _UNUSUAL * self.spread + 1e-5 * self.mean.abs()
        return ((rows - self.mean).abs() > allowed).any(dim=1)

    def forward(self, rows: Tensor) -> Tensor:
        return (rows - self.mean) * torch.where(self.spread > 0, 1 / self.spread, 0.0)


class ArmNetwork(nn.Module):  # type: ignore[misc]  # mypy skips torch
    """A dueling network: an arm's value if it rests, and the advantage of each other action.

    The first layer is a sum of two parts, so an arm's fixed part is worked out once for all its
    slots and episodes.

    Args:
        identities: How many arms get a learnt vector of their own: all of them, or none.
    """

    def __init__(self, layout: Layout, feature_width: int, identities: int) -> None:
        super().__init__()
        slot_width, actions = layout.slot_width, layout.actions
        self.slot_scale, self.feature_scale = Standardise(slot_width), Standardise(feature_width)
        self.slot_layer = nn.Linear(slot_width, _UNITS)
        # From zero, so that a feature has only the effect that experience gives it.
        self.feature_weights = nn.Parameter(torch.zeros(feature_width, _UNITS))
        self.identities = nn.Parameter(torch.zeros(identities, _UNITS))
        self.layers = nn.Sequential(nn.SiLU(), *create_mlp(_UNITS, actions, [_UNITS], nn.SiLU))
        # A straight path to the outputs, as what is linear in the inputs carries over to new arms.
        self.direct = nn.Parameter(torch.zeros(slot_width, actions))

    def embed(self, features: Tensor) -> Tensor:
        """(arms, units) the fixed part of the first layer."""
        embedded: Tensor = self.feature_scale(features) @ self.feature_weights
        return embedded + self.identities if len(self.identities) else embedded

    def forward(self, inputs: Tensor, embedded: Tensor) -> Tensor:
        """(..., actions) the value of resting, and then the advantages."""
        inputs = self.slot_scale(inputs)
        outputs: Tensor = self.layers(self.slot_layer(inputs) + embedded)
        return outputs + inputs @ self.direct


@dataclass(frozen=True)
class TrainedOn:
    """What the agent remembers of the instance that it was trained on."""

    arms: int
    budget: int | list[float]  # with costs, the limit of each resource
    discount: float
    horizon: int
    fingerprint: str

    @classmethod
    def of(cls, instance: Instance) -> "TrainedOn":
        budget = budget_of(instance).units or instance.limits.tolist()
        sizes = len(instance.arms), budget, instance.discount, instance.horizon
        return cls(*sizes, instance.fingerprint)


@dataclass(eq=False)
class SharedAgent:
    """A network, and what it needs to score the arms of any instance that fits.

    `compare` and `make_policy` take it as they take a policy's name. With costs, `prices` are
    the learnt worth of a unit of each resource, by which the knapsack weighs them.
    """

    network: ArmNetwork
    layout: Layout
    trained_on: TrainedOn
    num_timesteps: int = 0
    prices: list[float] | None = None

    name = "shared"

    def as_policy(self, instance: InstanceLike) -> "SharedPolicy":
        return SharedPolicy(instance, self)

    def save(self, file: PathLike | IO[bytes]) -> None:
        """Write a zip of JSON and NumPy arrays. It holds no pickle and no date."""
        settings = {
            "format": _FORMAT,
            "layout": self.layout._asdict(),
            "trained_on": asdict(self.trained_on),
            "steps": self.num_timesteps,
            "prices": self.prices,
        }
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(SHARED_SETTINGS), json.dumps(settings, indent=2))
            for name, weights in self.network.state_dict().items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                    np.save(member, weights.numpy())

    @classmethod
    def read(cls, archive: zipfile.ZipFile) -> "SharedAgent":
        if sum(member.file_size for member in archive.infolist()) > MAX_AGENT_BYTES:
            raise ValueError(f"it unpacks to over {MAX_AGENT_BYTES:,} bytes")
        settings = json.loads(archive.read(SHARED_SETTINGS))
        with located(_DAMAGED):
            checks.whole_number("format", settings["format"])
        if settings["format"] > _FORMAT:
            raise InputError(
                f"this shared agent has format {settings['format']!r}, and this version reads "
                f"up to {_FORMAT}; upgrade rmab-env"
            )
        weights = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    weights[name[:-4]] = torch.tensor(np.load(member, allow_pickle=False))
        if not all(each.isfinite().all() for each in weights.values()):
            raise ValueError("a weight is not finite")
        layout, trained_on = Layout(**settings["layout"]), TrainedOn(**settings["trained_on"])
        with located(_DAMAGED):
            checks.one_of("kind of observations", layout.observations, OBSERVATION_KINDS)
            checks.discount_factor(trained_on.discount)
            checks.whole_number("horizon", trained_on.horizon)
            checks.whole_number("arms", trained_on.arms)
            checks.whole_number("steps", settings["steps"], low=0)
        widths = len(weights["feature_weights"]), len(weights["identities"])
        with torch.device("meta"):  # no memory and no random numbers for weights to be replaced
            network = ArmNetwork(layout, *widths)
        network.load_state_dict(weights, assign=True)
        budget = np.array(trained_on.budget, np.float64, ndmin=1)
        if not (len(budget) == layout.resources or 0 < budget.item() <= trained_on.arms):
            raise ValueError("its budget is impossible")
        prices = settings.get("prices")
        if prices is not None and np.isfinite(prices).tolist() != [True] * layout.resources:
            raise ValueError("it needs one finite price for each resource")
        return cls(network, layout, trained_on, settings["steps"], prices)


class SharedPolicy(Policy):
    """Scores each action by its advantage over resting, as a shared agent has learnt it."""

    name = "shared"
    effort = 50.0

    def __init__(self, instance: InstanceLike, agent: SharedAgent) -> None:
        super().__init__(instance)
        self.instance.check_horizon("a PPO agent")
        self._agent = agent
        self._refuse_a_misfit()
        features = torch.from_numpy(arm_features(self.instance, agent.layout))
        if difference := self._difference(features):
            warnings.warn(f"the agent was trained {difference}", stacklevel=2)
        with torch.no_grad():
            self._embedded = agent.network.embed(features)

    def _refuse_a_misfit(self) -> None:
        layout, arms = self._agent.layout, self._agent.trained_on.arms
        needed = Layout.of(self.instance, layout.observations, bool(layout.counts))
        misfit = "the agent does not fit this instance: it was trained on"
        if (needed.actions, needed.resources) != (layout.actions, layout.resources):
            raise InputError(
                f"{misfit} {_actions_of(layout)}, and this has {_actions_of(needed)}; "
                "train one on this instance"
            )
        if needed.states > layout.states:
            raise InputError(
                f"{misfit} arms of up to {layout.states} states, and one here has {needed.states}"
            )
        if needed.signals > layout.signals:
            raise InputError(f"{misfit} arms with fewer signals")
        if needed.counts != layout.counts:
            raise InputError(f"{misfit} the counts of arms with another number of signals")
        if len(self._agent.network.identities) and arms != len(self.instance.arms):
            raise InputError(
                f"{misfit} the histories of {arms:,} arms, which it knows by position, and there "
                f"are {len(self.instance.arms):,} here; only an agent trained on beliefs "
                "or with resample=True transfers"
            )

    def _difference(self, features: Tensor) -> str | None:
        """How this instance departs from what the agent has seen, if that is likely to matter."""
        then, now = self._agent.trained_on, TrainedOn.of(self.instance)
        if then == now:  # even before training has measured the arms
            return None
        if len(self._agent.network.identities):
            return "on the histories of another instance"
        if (then.horizon, then.discount) != (now.horizon, now.discount):
            return f"with horizon {then.horizon} and discount {then.discount}"
        here, there = (np.divide(each.budget, each.arms) for each in (now, then))
        if np.any((3 * here < 2 * there) | (2 * here > 3 * there)):
            if isinstance(then.budget, list):
                return f"with a budget for each arm of {', '.join(f'{x:.3g}' for x in there)}"
            return f"with {then.budget / then.arms:.1%} of the arms active"
        if self._agent.network.feature_scale.unusual(features).float().mean() > 0.5:
            return "on arms unlike most of these"
        return None

    def new_memory(self, episodes: int) -> Counts | None:
        return Counts([self.instance], episodes) if self._agent.layout.counts else None

    def scores(self, view: View) -> Floats:
        view, counts = self.checked_view(view), None
        if self._agent.layout.counts:
            counts = counts_after(reachable_view(view), view.memory)
        inputs = torch.from_numpy(slot_inputs(view, self._agent.layout, counts))
        scores = np.empty((*view.age.shape, self._agent.layout.actions))
        with torch.no_grad():
            for part in spans(len(view), max(1, _ROWS_AT_ONCE // len(self._embedded))):
                scores[part] = self._agent.network(inputs[part], self._embedded).numpy()
        scores[..., PASSIVE] = 0  # that output is the value of resting, and no advantage
        return scores if budget_at(view).units is None else scores[..., ACTIVE].copy()

    def _choose_actions(self, view: View) -> Ints:
        scores, budget = self.checked_scores(view), budget_at(view)
        chosen = budget.choose(scores, weights=self._agent.prices)
        if self._agent.layout.counts:
            view.memory.actions = chosen
        return chosen


def _actions_of(layout: Layout) -> str:
    if not layout.resources:
        return "two actions at unit cost"
    return f"{layout.actions} actions with costs in {counted(layout.resources, 'resource')}"
