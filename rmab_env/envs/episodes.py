"""What the single, vector and multi-agent environments share on top of the simulator."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from rmab_env.envs.counts import Counts
from rmab_env.envs.fresh_arms import FreshArms
from rmab_env.envs.observations import OBSERVATION_KINDS, observation_space, observations_of
from rmab_env.envs.rendering import RENDER_MODES, Recorder
from rmab_env.model.instance import Instance
from rmab_env.model.view import View
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.public_shapes import from_public
from rmab_env.suite.resampling import Resampler
from rmab_env.support import checks
from rmab_env.support.arrays import Ints, Observations
from rmab_env.support.errors import InputError


class Episodes:
    """A simulator with a start and an end, separate random streams, and a record for rendering."""

    kind, has_costs, resample = "beliefs", False, False  # a released pickle has none of its own
    counts: Counts | None = None
    simulator: Simulator | FreshArms

    def __init__(
        self,
        source: Instance | Resampler,
        count: int,
        rewards: str,
        continuing: bool,
        render_mode: str | None,
        kind: str,
    ) -> None:
        instance = source.example if isinstance(source, Resampler) else source
        self.instance, self.has_costs = instance, instance.has_costs
        self.continuing = bool(continuing)
        self.kind = checks.one_of("kind of observations", kind, OBSERVATION_KINDS)
        self.running = False
        rng, rate = np.random.default_rng(), 0.0 if continuing else 1.0 / instance.horizon
        if isinstance(source, Resampler):
            self.simulator, self.resample = FreshArms(source, count, rng, rewards=rewards), True
        else:
            self.simulator = Simulator(
                instance, count, rng, rewards=rewards, observed=kind == "beliefs", clock_rate=rate
            )
        self._horizon = instance.horizon
        self.started = False
        self._render_mode = render_mode
        self._recorder = None
        if render_mode is not None:
            checks.one_of("render mode", render_mode, (*RENDER_MODES, "human"))
            self._recorder = Recorder(instance)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._recorder is not None:
            self._recorder.upgrade(self.simulator.view())

    @property
    def instances(self) -> list[Instance]:
        if isinstance(self.simulator, FreshArms):
            return list(self.simulator.instances)
        return [self.instance] * len(self.simulator.rewards)

    def observation_space(self) -> spaces.Space[Any]:
        return observation_space(self.instance, self.continuing, self.kind, self.resample)

    def reset(self, rng: np.random.Generator) -> Observations:
        """Start afresh. A generator other than the last one reseeds every stream."""
        simulator = self.simulator
        if rng is not simulator.rng:
            simulator.seed(rng)
            self._ties, self._policy_stream = rng.spawn(2)
        simulator.reset()
        if self.resample:
            self.instance = self.instances[0]
            if self.kind == "history":
                self.counts = Counts(self.instances, len(simulator.rewards))
        self.running = self.started = True
        if self._recorder is not None:
            self._recorder.start(simulator.view())
            self._show()
        return self.observations()

    def observations(self) -> Observations:
        if self.kind == "beliefs" and isinstance(self.simulator, Simulator):
            return self.simulator.observations
        view = self.simulator.view()
        if self.counts:
            self.counts.see(view)
        return observations_of(view, self.continuing, self.kind, self.counts)

    def tie_stream(self) -> np.random.Generator:
        return self._ties

    def not_running(self) -> ResetNeeded:
        if self.started:
            slots = self.simulator.time
            return ResetNeeded(f"the episode ended after its {slots} slots; call reset()")
        return ResetNeeded("the episode has not started; call reset()")

    def step(self, chosen: Ints) -> Observations:
        """Play one slot. The next step overwrites the observations, so hand out a copy."""
        simulator = self.simulator
        simulator.step(chosen)
        self.running = simulator.time < self._horizon
        if self._recorder is not None:
            self._recorder.record(simulator.view(), chosen, simulator.rewards)
            self._show()
        if self.counts:
            self.counts.actions = chosen
        return self.observations()

    def by_episode(self, work: Callable[[Instance, Any], Any], rows: Any) -> Any:
        """`work(instance, rows)`, a row at a time where each episode may have its own costs."""
        if not (self.resample and self.has_costs):
            return work(self.instance, rows)
        if np.shape(rows)[:1] != (len(instances := self.instances),):
            raise InputError(
                f"expected a row for each of {len(instances)} episodes, not shape {np.shape(rows)}"
            )
        return np.concatenate([work(each, rows[n : n + 1]) for n, each in enumerate(instances)])

    def outcome(self, chosen: Ints) -> dict[str, Any]:
        """By episode, the action that each arm took, and how much of each resource was used."""
        used = self.by_episode(lambda instance, rows: budget_of(instance).used(rows), chosen)
        return {"actions": chosen.astype(np.int64), "used": used}

    def flags(self) -> tuple[bool, bool]:
        """Whether the episodes have terminated, and whether they were truncated."""
        return (False, False) if self.running else (not self.continuing, self.continuing)

    def check_started(self) -> None:
        if not self.started:
            raise self.not_running()

    def view(self) -> View:
        self.check_started()
        if self.resample and len(self.simulator.rewards) > 1:
            raise InputError(
                "a view is of one instance, and with resample=True each episode has its own; "
                "run a policy in a single environment, or read the arms from `instances`"
            )
        return self.simulator.view(self._policy_stream, snapshot=True)

    def checked_choice(self, chosen: Ints) -> Ints:
        count = 1 if self.resample and self.has_costs else len(self.simulator.rewards)
        return cast(
            Ints, self.by_episode(lambda x, rows: from_public(budget_of(x), rows, count), chosen)
        )

    def render(self, episode: int = 0) -> Any:
        """One episode of the batch, in the render mode. Before the start there is nothing."""
        if self._recorder is None or not self.started or self._render_mode == "human":
            return None
        draw = self._recorder.text if self._render_mode == "ansi" else self._recorder.picture
        return draw(episode)

    def _show(self) -> None:
        if self._recorder is not None and self._render_mode == "human":
            print(self._recorder.text(0))


class OnEpisodes:
    """The members that all three environments have."""

    _episodes: Episodes

    def _play_on(self, episodes: Episodes) -> None:
        self._episodes, self.instance = episodes, episodes.instance
        self.render_mode = episodes._render_mode

    def _start(self, rng: np.random.Generator) -> Observations:
        observations = self._episodes.reset(rng).copy()
        self.instance = self._episodes.instance
        return observations

    @property
    def instances(self) -> list[Instance]:
        """Each episode's instance. They differ only with `resample=True`."""
        return self._episodes.instances

    def view(self) -> View:
        """What a policy may know now, with one row for each episode."""
        return self._episodes.view()

    def render(self) -> Any:
        return self._episodes.render()
