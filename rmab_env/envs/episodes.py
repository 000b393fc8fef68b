"""What the single, vector and multi-agent environments share on top of the simulator."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from rmab_env.envs.observations import OBSERVATION_KINDS, observations_of
from rmab_env.envs.rendering import RENDER_MODES, Recorder
from rmab_env.model.instance import Instance
from rmab_env.model.view import View
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.support import checks
from rmab_env.support.arrays import Ints, Observations


class Episodes:
    """A simulator with a start and an end, separate random streams, and a record for rendering."""

    kind, has_costs = "beliefs", False  # a released pickle has no values of its own

    def __init__(
        self,
        instance: Instance,
        count: int,
        rewards: str,
        continuing: bool,
        render_mode: str | None,
        kind: str,
    ) -> None:
        self.instance, self.has_costs = instance, instance.has_costs
        self.continuing = bool(continuing)
        self.kind = checks.one_of("kind of observations", kind, OBSERVATION_KINDS)
        self.running = False
        self.simulator = Simulator(
            instance,
            count,
            np.random.default_rng(),
            rewards=rewards,
            observed=kind == "beliefs",
            clock_rate=0.0 if continuing else 1.0 / instance.horizon,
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

    def reset(self, rng: np.random.Generator) -> Observations:
        """Start afresh. A generator other than the last one reseeds every stream."""
        simulator = self.simulator
        if rng is not simulator.rng:
            simulator.seed(rng)
            self._ties, self._policy_stream = rng.spawn(2)
        simulator.reset()
        self.running = self.started = True
        if self._recorder is not None:
            self._recorder.start(simulator.view())
            self._show()
        return self.observations()

    def observations(self) -> Observations:
        if self.kind == "beliefs":
            return self.simulator.observations
        return observations_of(self.simulator.view(), self.continuing, self.kind)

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
        return simulator.observations if self.kind == "beliefs" else self.observations()

    def outcome(self, chosen: Ints) -> dict[str, Any]:
        """By episode, the action that each arm took, and how much of each resource was used."""
        budget = budget_of(self.instance)
        return {"actions": budget.actions(chosen).astype(np.int64), "used": budget.used(chosen)}

    def flags(self) -> tuple[bool, bool]:
        """Whether the episodes have terminated, and whether they were truncated."""
        return (False, False) if self.running else (not self.continuing, self.continuing)

    def check_started(self) -> None:
        if not self.started:
            raise self.not_running()

    def view(self) -> View:
        self.check_started()
        return self.simulator.view(self._policy_stream, snapshot=True)

    def checked_choice(self, chosen: Ints) -> Ints:
        return budget_of(self.instance).checked(chosen, len(self.simulator.rewards))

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

    def view(self) -> View:
        """What a policy may know now, with one row for each episode."""
        return self._episodes.view()

    def render(self) -> Any:
        return self._episodes.render()
