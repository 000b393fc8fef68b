"""Q-learning of one network on every arm's own transitions. Importing this needs the rl extra.

The budget is replaced by a price for each resource and slot, so that each arm has its own values:

    Q(x, rest) = V(x),    Q(x, a) = V(x) + A(x, a) - price[t] . cost[a].

The network gives V and the scores A. A slot's prices follow those at which the budget runs out in
greedy episodes. Each round plays fresh episodes, and fits the network to their Watkins Q(lambda)
returns. No index, price or optimal value comes from a planner. On draws of a family, the rewards
are `gains_over_resting`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from stable_baselines3.common.utils import LinearSchedule

from rmab_baselines.rl.arm_inputs import Inputs, Layout, arm_features, slot_inputs
from rmab_baselines.rl.shared import ArmNetwork, SharedAgent, TrainedOn
from rmab_env import InputError, Instance, TooLargeError
from rmab_env.envs.counts import Counts
from rmab_env.envs.fresh_arms import FreshArms
from rmab_env.envs.observations import OBSERVATION_KINDS
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.suite.resampling import Resampler
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_ROUND_INPUTS
from rmab_env.support.threads import stop_if_cancelled

_ROUNDS = 300  # by default
_BATCH = 512
_PRICE_STEP, _HALVINGS = 0.2, 16
_SAMPLED_ARMS = 256  # of a family, to measure the spread of its features


class _Pace(NamedTuple):
    """How a run is cut into rounds."""

    fewest_rounds: int  # a short run has smaller rounds, as values move back a few slots in each
    transitions: int  # the most in a round
    updates: int  # likewise


_ON_ONE_INSTANCE = _Pace(100, 24_000, 24)
_ON_DRAWS = _Pace(15, 120_000, 40)  # a round needs enough arms to stand for the family


class SharedSettings(NamedTuple):
    """How the shared agent learns.

    Attributes:
        learning_rate: Adam's first step size, which falls to a hundredth of that.
        trace: The lambda of the returns.
        noise: Scales the noise that exploring adds, in standard deviations of the scores.
    """

    learning_rate: float = 5e-3
    trace: float = 0.5
    noise: float = 2.0


class Experience(NamedTuple):
    """A round of episodes. Each field starts with the axes (slots, episodes, arms)."""

    inputs: Inputs
    actions: Ints
    rewards: Inputs
    resting: Inputs  # V, as the network gave it then
    scores: Inputs  # A, by action


def default_steps(instance: Instance) -> int:
    return _ROUNDS * _round_episodes(instance) * instance.horizon


def _round_episodes(instance: Instance, pace: _Pace = _ON_ONE_INSTANCE) -> int:
    return int(np.clip(pace.transitions / (len(instance.arms) * instance.horizon), 2, 256))


def returns_of(played: Experience, charges: Floats, discount: float, trace: float) -> Inputs:
    """Targets for V + A of the action taken. `charges` are (slots, arms, actions) priced costs."""
    targets = np.empty_like(played.rewards)
    later = np.zeros_like(targets[0])
    for time in reversed(range(len(targets))):
        targets[time] = played.rewards[time] + discount * later
        resting, scores, actions = played.resting[time], played.scores[time], played.actions[time]
        taken = np.take_along_axis(scores, actions[..., None], axis=-1)[..., 0]
        error, net = targets[time] - resting - taken, scores - charges[time]
        later = resting + net.max(axis=-1) + trace * (net.argmax(axis=-1) == actions) * error
    return targets


def gains_over_resting(instance: Instance) -> Floats:
    """(horizon, arms, actions, K) by state, what an action adds if the arm rests ever after.

    These are the rewards shaped by the value of resting for ever. Their mean sum differs from the
    return by a constant, so they rank policies alike, without the luck of the draw of arms.
    """
    moves, _, rewards, _ = instance.packed
    gains = np.empty((instance.horizon, *rewards.shape))
    resting = np.zeros_like(rewards[:, PASSIVE])
    for time in reversed(range(instance.horizon)):
        later = np.einsum("nasz,nz->nas", moves[:, :, :NEVER], resting)
        values = rewards + instance.discount * later
        resting = values[:, PASSIVE]
        gains[time] = values - resting[:, None]
    return gains


class Prices:
    """A price for each slot and resource, which follows the scores of greedy episodes.

    Attributes:
        by_slot: (horizon, resources) the price of one unit.
        dearness: (arms, actions) each action's share of the budget over the mean share, at least 1.
    """

    def __init__(self, instance: Instance) -> None:
        self._instance, self._budget = instance, budget_of(instance)
        self.by_slot = np.zeros((instance.horizon, len(instance.limits)))
        # An action that is never tried has no meaningful score, so no target may lean on it.
        possible, costs = self._budget.affordable, instance.by_arm(instance.kinds.costs)
        self._costs, self._barred = costs * possible[..., None], np.where(possible, 0.0, np.inf)
        shares = self._budget.shares * possible
        self.dearness = np.maximum(shares / (shares[shares > 0].mean() if shares.any() else 1), 1)

    def charges(self, prices: Floats | None = None) -> Floats:
        """(horizon, arms, actions) the priced cost of each action."""
        prices = self.by_slot if prices is None else prices
        return np.asarray(np.einsum("tr,nar->tna", prices, self._costs) + self._barred)

    def follow(self, scores: Inputs) -> None:
        """Move towards the prices that suit these (horizon, episodes, arms, actions) scores."""
        units = self._budget.units
        for resource, prices in enumerate(self.by_slot.T):
            aim = self._cutoff(scores, units) if units else self._clearing_price(scores, resource)
            prices += _PRICE_STEP * (aim - prices)

    def _cutoff(self, scores: Inputs, units: int) -> Inputs:
        """(horizon,) halfway between the last score within the budget and the first beyond it."""
        cutoffs = -np.sort(-scores[..., ACTIVE])[..., units - 1 : units + 1].mean(axis=2)
        if self._instance.at_most:
            cutoffs = np.maximum(cutoffs, 0)
        return np.asarray(cutoffs.mean(axis=1))

    def _clearing_price(self, scores: Inputs, resource: int) -> Floats:
        """(horizon,) the lowest price at which the mean demand fits, given the other prices."""
        costs, prices = self._costs[..., resource], self.by_slot.copy()
        low = np.zeros(len(prices))
        high = (scores / np.where(costs > 0, costs, np.inf)).max(axis=(1, 2, 3))
        for _ in range(_HALVINGS):
            prices[:, resource] = middle = (low + high) / 2
            wanted = (scores - self.charges(prices)[:, None]).argmax(axis=3)
            demand = costs[np.arange(len(costs)), wanted].sum(axis=2).mean(axis=1)
            fits = demand <= self._instance.limits[resource]
            low, high = np.where(fits, low, middle), np.where(fits, middle, high)
        return low


class SharedLearner:
    """Trains `agent` for `steps` slots of the whole instance, rounded up to whole rounds.

    Given a `Resampler`, every episode has new arms, and no arm is known by its position.

    Attributes:
        prices: What has been learnt of the budget's worth, in units of the rewards' range.
    """

    def __init__(
        self,
        source: Instance | Resampler,
        steps: int,
        seed: int,
        observations: str = "beliefs",
        settings: SharedSettings = SharedSettings(),  # noqa: B008 (it is immutable)
    ) -> None:
        checks.one_of("kind of observations", observations, OBSERVATION_KINDS)
        instance = source.example if isinstance(source, Resampler) else source
        layout = Layout.of(instance, observations, isinstance(source, Resampler))
        arms, horizon = len(instance.arms), instance.horizon
        self._pace = pace = _ON_DRAWS if isinstance(source, Resampler) else _ON_ONE_INSTANCE
        room = int(MAX_ROUND_INPUTS / (arms * horizon * layout.slot_width))
        most = min(_round_episodes(instance, pace), room)
        episodes = max(2, min(most, steps // (pace.fewest_rounds * horizon)))
        if (entries := episodes * arms * horizon * layout.slot_width) > MAX_ROUND_INPUTS:
            raise TooLargeError(
                f"a round of training holds {entries:,} inputs; the limit is "
                f"{MAX_ROUND_INPUTS:,.0f}. Use a shorter horizon, or train on fewer arms: an "
                "agent trained on beliefs runs on any number"
            )
        self.instance, self.prices, self._settings = instance, Prices(instance), settings
        self._rounds = math.ceil(steps / (episodes * horizon))
        # Apart from the streams of `compare`, so that no seed scores the agent on its own episodes.
        dynamics, self._rng = np.random.default_rng([seed, 1]).spawn(2)
        self._simulator: Simulator | FreshArms
        if isinstance(source, Resampler):
            self._simulator = FreshArms(source, episodes, dynamics, rewards="expected")
            sample = [source.draw(dynamics) for _ in range(math.ceil(_SAMPLED_ARMS / arms))]
        else:
            self._simulator = Simulator(instance, episodes, dynamics, rewards="expected")
            sample = [instance]
        self._features = self._features_of(sample, layout)
        identities = arms if observations == "history" and not layout.counts else 0
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            network = ArmNetwork(layout, self._features.shape[1], identities)
        self.agent = SharedAgent(network, layout, TrainedOn.of(instance))
        self._optimiser = torch.optim.Adam(network.parameters(), fused=True)
        # The first episodes are greedy, and set the prices. The rest explore more and more.
        self._greedy = max(1, episodes // 4)
        boldness = np.maximum(np.arange(episodes) + 1 - self._greedy, 0)
        self._noise = settings.noise * boldness / episodes
        # V sums the slots left, so the network is given its growth, in part. Gains hardly grow.
        left = np.cumsum(instance.discount ** np.arange(horizon))[::-1]
        self._value_scale = np.sqrt(np.where(pace is _ON_DRAWS, 1, left)).astype(np.float32)

    def _features_of(self, instances: list[Instance], layout: Layout) -> torch.Tensor:
        """The features of each instance's arms in turn. All must have the costs of `prices`."""
        costs = self.instance.by_arm(self.instance.kinds.costs)
        if not all(np.array_equal(x.by_arm(x.kinds.costs), costs) for x in instances):
            raise InputError("shared needs the same costs in every draw of a family; use PPO")
        return torch.from_numpy(np.vstack([arm_features(x, layout) for x in instances]))

    def learn(self, callback: Callable[[], object] = lambda: None) -> SharedAgent:
        """Train, and call back after each round."""
        network, (rate, trace, _) = self.agent.network, self._settings
        step_size = LinearSchedule(rate, rate / 100, 1.0)
        network.feature_scale.fit(self._features)
        network.slot_scale.fit(torch.from_numpy(self._play(at_random=True).inputs).flatten(0, 2))
        for done in range(self._rounds):
            played = self._play()
            self.prices.follow(played.scores[:, : self._greedy])
            if self.agent.layout.resources:
                self.agent.prices = self.prices.by_slot.mean(axis=0).tolist()
            targets = returns_of(played, self.prices.charges(), self.instance.discount, trace)
            for group in self._optimiser.param_groups:
                group["lr"] = step_size(1 - done / self._rounds)
            self._fit(played, targets)
            callback()
        return self.agent

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def _play(self, *, at_random: bool = False) -> Experience:
        instance, simulator, agent = self.instance, self._simulator, self.agent
        simulator.reset()
        shape, counts, gains = simulator.arm_rewards.T.shape, None, None
        if isinstance(simulator, FreshArms):
            self._features = self._features_of(simulator.instances, agent.layout)
            counts = Counts([simulator.long.instance], 1) if agent.layout.counts else None
            gains = gains_over_resting(simulator.long.instance)
        embedded = agent.network.embed(self._features).unflatten(0, (-1, shape[1]))
        inputs, outputs, actions, rewards = [], [], [], []
        for time in range(instance.horizon):
            stop_if_cancelled()
            view = (simulator.long if isinstance(simulator, FreshArms) else simulator).view()
            if counts:
                counts.see(view)
            inputs.append(slot_inputs(view, agent.layout, counts).reshape(*shape, -1))
            outputs.append(agent.network(torch.from_numpy(inputs[-1]), embedded).numpy())
            tried = self._explored(outputs[-1], at_random)
            actions.append(chosen := budget_of(instance, time).choose(tried, weights=agent.prices))
            if counts:
                counts.actions = chosen.reshape(1, -1)
            if gains is not None:
                taken = gains[time, np.arange(chosen.size), chosen.ravel()]
                rewards.append(np.einsum("ns,ns->n", taken, view.beliefs[0]).reshape(shape))
            simulator.step(chosen)
            if gains is None:
                rewards.append(simulator.arm_rewards.T.copy())
        paid = (np.array(rewards) / instance.reward_range).astype(np.float32)
        agent.num_timesteps += instance.horizon * len(self._noise)
        scores = np.array(outputs)
        resting = self._value_scale[:, None, None] * scores[..., PASSIVE]
        scores[..., PASSIVE] = 0
        return Experience(np.array(inputs), np.array(actions), paid, resting, scores)

    def _explored(self, outputs: Inputs, at_random: bool) -> Floats:
        """The advantages with noise, as scores. A dear action needs more noise to be tried."""
        scores, tried = outputs[..., 1:], np.zeros(outputs.shape)
        noise = self._rng.logistic(scale=0.55, size=scores.shape)  # of variance 1
        noise *= self.prices.dearness[:, 1:]
        spread = self._noise[:, None, None] * (scores.std() + 0.01)
        tried[..., 1:] = noise if at_random else scores + spread * noise
        return tried

    def _fit(self, played: Experience, targets: Inputs) -> None:
        network, actions, taken = self.agent.network, self.agent.layout.actions, played.actions
        # Each action gets an equal share of every batch, however small the budget.
        groups = [rows for action in range(actions) if len(rows := np.flatnonzero(taken == action))]
        updates = int(np.clip(2 * taken.size / _BATCH, self._pace.updates / 4, self._pace.updates))
        share = math.ceil(_BATCH / actions)
        rows = np.hstack([self._rng.choice(each, (updates, share)) for each in groups])
        times, episodes, arms = where = np.unravel_index(rows, targets.shape)
        arms = (episodes * targets.shape[2] + arms) % len(self._features)  # episodes may share them
        weights = np.eye(actions, dtype=np.float32)[taken[where]]
        weights[..., PASSIVE] = self._value_scale[times]
        batches = map(torch.from_numpy, (played.inputs[where], arms, weights, targets[where]))
        for inputs, arm, weight, target in zip(*batches, strict=True):
            outputs = network(inputs, network.embed(self._features).index_select(0, arm))
            loss = torch.nn.functional.mse_loss((outputs * weight).sum(dim=1), target)
            self._optimiser.zero_grad()
            loss.backward()
            self._optimiser.step()
