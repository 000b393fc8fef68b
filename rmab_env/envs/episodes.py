"""What the single, vector and multi-agent environments share on top of the simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from rmab_env.envs.counts import Counts
from rmab_env.envs.fresh_arms import FreshArms
from rmab_env.envs.observations import OBSERVATION_KINDS, observation_space, observations_of
from rmab_env.envs.rendering import RENDER_MODES, Recorder
from rmab_env.envs.spaces import action_form
from rmab_env.model.instance import Instance
from rmab_env.model.view import View
from rmab_env.simulation.budget import Budget, budget_at, budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.public_shapes import from_public
from rmab_env.suite.resampling import Resampler
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Ints, Observations
from rmab_env.support.errors import InputError
from rmab_env.support.limits import MAX_SLOTS

DEFAULT_SLOTS = 1_000  # of an episode without a horizon, so that every loop over one ends


class Episodes:
    """A simulator with a start and an end, a form of actions, and a record for rendering.

    Args:
        actions, by_arm: As in `action_form`.
        slots, cut: Each truncates the episodes after so many slots. What they observe still counts
            down to the instance's horizon, which is the one that policies plan for.

    Attributes:
        slots: How many are simulated in an episode.
        budgets: What may be done in the present slot, in all episodes or in each.
        chosen: The choices of the last slot. Before the first, every arm is passive.
        reports: Whether `info` holds the `outcome`.
    """

    def __init__(
        self,
        source: Instance | Resampler,
        count: int,
        actions: str | None,
        rewards: str,
        continuing: bool,
        render_mode: str | None,
        observations: str,
        report_actions: bool,
        *,
        by_arm: bool = False,
        slots: int | None = None,
        cut: int | None = None,
    ) -> None:
        self.instance = instance = source.example if isinstance(source, Resampler) else source
        self.count, self.render_mode = count, render_mode
        self.continuing = bool(continuing) or instance.is_endless
        self.kind = checks.one_of("kind of observations", observations, OBSERVATION_KINDS)
        if slots is not None:
            slots = checks.whole_number("slots", slots, limit=min(instance.horizon, MAX_SLOTS))
        elif instance.is_endless:
            slots = DEFAULT_SLOTS
        self._cut = min(filter(None, (slots, cut)), default=None)
        self.slots: int = min(instance.horizon, self._cut or instance.horizon)
        self.resample = isinstance(source, Resampler)
        self._has_rules = instance.rules is not None
        self.reports = checks.flag("report_actions", report_actions)
        self.reports |= instance.has_costs or self._has_rules
        self._written: Observations | None = None  # the observations, if each step writes them
        self.simulator: Simulator | FreshArms
        rng, rate = np.random.default_rng(), 0.0 if continuing else 1.0 / instance.horizon
        if isinstance(source, Resampler):
            self.simulator = FreshArms(source, count, rng, rewards=rewards)
        elif self.kind == "beliefs" and not self._has_rules:
            self.simulator = Simulator(
                source, count, rng, rewards=rewards, observed=True, clock_rate=rate
            )
            self._written = self.simulator.observations
        else:
            self.simulator = Simulator(source, count, rng, rewards=rewards)
        self.form = action_form(instance, actions, by_arm=by_arm)
        self.budgets, self._budgets_differ = [budget_of(instance)], False
        self.chosen = self._passive = np.zeros((count, len(instance.arms)), np.int64)
        self.running = self.started = False
        self.counts: Counts | None = None
        self._recorder = None
        if render_mode is not None:
            checks.one_of("render mode", render_mode, (*RENDER_MODES, "human"))
            self._recorder = Recorder(instance, names_actions=self.form.costed)

    @property
    def instances(self) -> list[Instance]:
        if isinstance(self.simulator, FreshArms):
            return list(self.simulator.instances)
        return [self.instance] * self.count

    def observation_space(self) -> spaces.Space[Any]:
        return observation_space(self.instance, self.continuing, self.kind, self.resample)

    def reset(self, rng: np.random.Generator) -> Observations:
        """Start afresh. A generator other than the last one reseeds every stream."""
        simulator = self.simulator
        if rng is not simulator.rng:
            simulator.seed(rng)
            self._ties, self.policy_stream = rng.spawn(2)
        simulator.reset()
        if self.resample:
            self.instance = self.instances[0]
            self._budgets_differ = self.count > 1 and not _share_budget(self.instances)
            if self.kind == "history":
                self.counts = Counts(self.instances, self.count)
        if self.resample or self._has_rules:
            self.budgets = [budget_at(view) for view in self._views()]
        self.chosen, self.running, self.started = self._passive, True, True
        if self._recorder is not None:
            self._recorder.start(simulator.view(), self.instances)
            self._show()
        return self.observations()

    def observations(self) -> Observations:
        """(episodes, entries) in an array of their own."""
        if self._written is not None:
            return self._written.copy()
        view = self.simulator.view()
        if self.counts:
            self.counts.see(view)
        parts = self._views() if self._has_rules and self._budgets_differ else ()
        return observations_of(view, self.continuing, self.kind, self.counts, parts)

    def _views(self) -> list[View]:
        """One for each of `budgets`."""
        if self._budgets_differ and isinstance(self.simulator, FreshArms):
            return self.simulator.views()
        return [self.simulator.view()]

    def _tie_stream(self) -> np.random.Generator:
        return self._ties

    def not_running(self) -> ResetNeeded:
        if self.started:
            return ResetNeeded(f"the episode ended after its {self.slots} slots; call reset()")
        return ResetNeeded("the episode has not started; call reset()")

    def step(self, actions: Any, batch: tuple[int, ...]) -> Observations:
        """Play one slot. Actions and observations have the leading shape `batch`: () for one."""
        if not self.running:
            raise self.not_running()
        simulator, form, ties = self.simulator, self.form, self._tie_stream
        if self._budgets_differ:
            chosen = self._by_budget(lambda own, row, n: form.decode(own, row, (n,), ties), actions)
        else:
            chosen = form.decode(self.budgets[0], actions, batch, ties)
        simulator.step(chosen)
        self.chosen, self.running = chosen, simulator.time < self.slots
        if self._has_rules:
            self.budgets = [budget_at(view) for view in self._views()]
        if self._recorder is not None:
            self._recorder.record(simulator.view(), chosen, simulator.rewards)
            self._show()
        if self.counts:
            self.counts.actions = chosen
        if self._written is None:
            return self.observations().reshape(*batch, -1)
        return self._written.copy() if batch else self._written.flatten()

    def _by_budget(self, work: Callable[[Budget, Any, int], Any], rows: Any) -> Any:
        """`work(budget, rows, their number)`, a row at a time if each episode has its own."""
        if not self._budgets_differ:
            return work(self.budgets[0], rows, self.count)
        if np.shape(rows)[:1] != (self.count,):
            raise InputError(
                f"expected a row for each of {self.count} episodes, not shape {np.shape(rows)}"
            )
        budgets = enumerate(self.budgets)
        return np.concatenate([work(budget, rows[n : n + 1], 1) for n, budget in budgets])

    def actions_for(self, given: Ints) -> Any:
        """The batch of actions that carries out what `Policy.choose` gave."""
        return self.form.encode(self.budgets[0], self._by_budget(from_public, given))

    def masks(self) -> Flags:
        """By episode, which of the form's actions may be taken now."""
        self.check_started()
        each = self.count // len(self.budgets)
        return np.concatenate([self.form.masks(budget, each) for budget in self.budgets])

    def outcome(self) -> dict[str, Any]:
        """By episode, the action that each arm took, and how much of each resource was used."""
        if not self.reports:
            return {}
        used = self._by_budget(lambda budget, rows, _: budget.used(rows), self.chosen)
        return {"actions": self.chosen.astype(np.int64), "used": used}

    def flags(self) -> tuple[bool, bool]:
        """Whether the episodes have terminated, and whether they were truncated."""
        time = self.simulator.time
        at_horizon = time == self.instance.horizon
        terminated = at_horizon and not self.continuing
        return terminated, time == self._cut or (at_horizon and self.continuing)

    def check_started(self) -> None:
        if not self.started:
            raise self.not_running()

    def render(self, episode: int = 0) -> Any:
        """One episode of the batch, in the render mode. Before the start there is nothing."""
        if self._recorder is None or not self.started or self.render_mode == "human":
            return None
        draw = self._recorder.text if self.render_mode == "ansi" else self._recorder.picture
        return draw(episode)

    def _show(self) -> None:
        if self._recorder is not None and self.render_mode == "human":
            print(self._recorder.text(0))


def _share_budget(instances: list[Instance]) -> bool:
    """Whether the same may be done in the same situation, in all these draws of a family."""
    first = instances[0]
    return not first.has_costs and all(
        x.rules is None or (x.rules.allowed is None and x.rule_settings == first.rule_settings)
        for x in instances
    )


class OnEpisodes:
    """The members that all three environments have."""

    _episodes: Episodes

    def _play_on(self, episodes: Episodes) -> None:
        self._episodes, self.instance = episodes, episodes.instance
        self.render_mode = episodes.render_mode

    def _start(self, rng: np.random.Generator) -> Observations:
        observations = self._episodes.reset(rng)
        self.instance = self._episodes.instance
        return observations

    @property
    def instances(self) -> list[Instance]:
        """Each episode's instance. They differ only with `resample=True`."""
        return self._episodes.instances

    def view(self) -> View:
        """What a policy may know now, with one row for each episode."""
        episodes = self._episodes
        episodes.check_started()
        if episodes.resample and episodes.count > 1:
            raise InputError(
                "a view is of one instance, and with resample=True each episode has its own; "
                "run a policy in a single environment, or read the arms from `instances`"
            )
        return episodes.simulator.view(episodes.policy_stream, snapshot=True)

    def render(self) -> Any:
        return self._episodes.render()
