"""Learners' regret against a reference that knows the matrices, on common random numbers.

Each slot counts its expected reward under the true beliefs, which has the mean of the sampled one
and less noise. Runs go in lockstep blocks, each with its own streams, as episodes do in `compare`.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.random import Generator

from rmab_baselines.learners.learner import History, Learner, task_of
from rmab_baselines.simple import random_worths
from rmab_env import InputError, Instance, TooLargeError, View, load_instance
from rmab_env.model.kinds import NEVER, PASSIVE
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import block_streams, play
from rmab_env.simulation.selection import checked_scores
from rmab_env.suite.catalog import InstanceLike
from rmab_env.suite.resampling import FamilyLike, Resampler
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import Progress, report, reporting, stage
from rmab_env.support.tabular import Row, Section
from rmab_env.support.threads import on_this_thread, spans
from rmab_experiments.evaluate import drawing, registry
from rmab_experiments.evaluate.comparison import ByName, labelled
from rmab_experiments.evaluate.estimates import Curve, Estimate
from rmab_experiments.evaluate.registry import (
    Builder,
    LearnerFactory,
    LearnerLike,
    PolicyLike,
    blamed_on,
)
from rmab_policies.policy import choice_of

MAX_DECISIONS = 5e7  # runs x slots, each a call in Python: under an hour
MAX_ARM_STEPS = 1e10

_RUNS_PER_BLOCK = 50
_CURVE_POINTS = 200


@dataclass(frozen=True)
class LearnerResult(Estimate):
    """The regret of whole runs: the reference's reward less the learner's, summed undiscounted.

    Attributes:
        reward_per_slot: The learner's mean reward, whose error is in `rewards`.
        slots, curve: The regret so far after each of these numbers of slots.
    """

    reward_per_slot: float
    rewards: Estimate = field(repr=False, compare=False)
    slots: Ints = field(repr=False, compare=False)
    curve: Curve = field(repr=False, compare=False)


@dataclass(frozen=True, repr=False)
class Regrets(ByName[LearnerResult]):
    """The result of each learner, by its name. `reference_reward` is per slot.

    With `resample`, every episode had new arms, and `instance` is one example of their family.
    """

    instance: Instance
    runs: int
    episodes: int
    seed: int
    reference: str
    reference_reward: Estimate
    results: dict[str, LearnerResult]
    resample: bool = False
    rewards = "expected"

    def rows(self) -> list[Row]:
        """A row for each learner, as in `pandas.DataFrame(results.rows())`."""
        return [
            {"learner": name, "regret": each.mean, "stderr": each.stderr, "margin": each.margin}
            | {"reward_per_slot": each.reward_per_slot, "reward_margin": each.rewards.margin}
            for name, each in self.items()
        ]

    def _shown(self) -> list[Section]:
        title = f"Regret against {self.reference} over {self.runs:,} runs, with 95% margins"
        title += " (new arms in every episode)" * self.resample
        return [Section(title, self.rows())]

    def _draw(self, ax: "drawing.Axes") -> None:
        drawing.plot_bands(ax, next(iter(self.values())).slots, self)
        ax.set(xlabel="slots", ylabel=f"cumulative regret against {drawing.plain(self.reference)}")


def regret(
    instance: InstanceLike | FamilyLike,
    learners: Iterable[LearnerLike] | Mapping[str, LearnerLike],
    runs: int = 20,
    episodes: int = 1,
    seed: int = 0,
    reference: PolicyLike = "whittle",
    *,
    resample: bool = False,
    progress: Progress | None = None,
) -> Regrets:
    """Estimate how much each learner loses by not knowing the matrices.

    Args:
        learners: Built-in names, "module:attribute", or `Learner` classes. A mapping labels them.
        runs: Independent runs, each with a new learner.
        episodes: Episodes in a run. The learner keeps what it has learnt between them.
        reference: A policy, which knows the matrices. It need not be optimal, so regret can be
            negative.
        resample: Draw new arms for every episode. `instance` is then a family's name or a function
            of `seed`, and a learner keeps only what its `carried_to` passes on.
    """
    family = Resampler(instance) if checks.flag("resample", resample) else None
    instance = family.example if family else load_instance(cast(InstanceLike, instance))
    runs, episodes = checks.whole_number("runs", runs), checks.whole_number("episodes", episodes)
    seed, slots = checks.seed(seed), episodes * instance.horizon
    factories = {label: registry.learner_factory(x) for label, x in labelled(learners).items()}
    _check_task(instance, runs, slots)
    for label, factory in factories.items():  # a learner that refuses the task does so at once
        with blamed_on(label, "learner"):
            registry.new_learner(factory, instance, [0])
    marks = np.unique(np.linspace(0, slots, _CURVE_POINTS + 1).round().astype(np.int64))[1:]
    new_arms = functools.partial(_draws, family, episodes, seed) if family else None
    plan, results = _Plan(instance, runs, episodes, seed, marks, new_arms=new_arms), {}
    with reporting(progress):
        with stage("the reference", 0, len(factories) + 1):
            # The blocks of one instance share a policy.
            build = functools.lru_cache(maxsize=1)(registry.builder_of(reference))
            with blamed_on(registry.label_of(reference)):
                known = plan.play(functools.partial(_Reference, build))
        for position, (label, factory) in enumerate(factories.items(), start=1):
            with stage(label, position, len(factories) + 1), blamed_on(label, "learner"):
                earned = plan.play(functools.partial(_Learners, factory))
            lost, rewards = known - earned, Estimate.of(earned[:, -1] / slots)
            total, curve = Estimate.of(lost[:, -1]), Curve(runs, lost.mean(0), runs * lost.var(0))
            results[label] = LearnerResult(
                total.mean, total.stderr, total.samples, rewards.mean, rewards, marks, curve
            )
    per_slot = Estimate.of(known[:, -1] / slots)
    label = registry.label_of(reference)
    return Regrets(instance, runs, episodes, seed, label, per_slot, results, resample)


def _draws(family: Resampler, episodes: int, seed: int, run: int) -> Iterator[Instance]:
    """A run's instances, from a stream apart from those of `block_streams`."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[run, 2]))
    return (family.draw(rng) for _ in range(episodes))


def episode_returns(instance: Instance, learner: LearnerLike, episodes: int, seed: int) -> Floats:
    """(episodes,) the discounted reward of each episode in one run of a learner."""
    episodes = checks.whole_number("episodes", episodes)
    _check_task(instance, 1, episodes * instance.horizon)
    ends = instance.horizon * np.arange(1, episodes + 1)
    return _returns(_Plan(instance, 1, episodes, checks.seed(seed), ends, True), learner)


def returns_on_new_arms(instances: Iterable[Instance], learner: LearnerLike, seed: int) -> Floats:
    """(episodes,) a learner's discounted reward in one episode on each instance in turn.

    Each episode gets a new learner, unless the last one's `carried_to` gives another. The
    rewards are controlled: they have the mean of sampled ones, and usually less noise.
    """
    each = [load_instance(instance) for instance in instances]
    if not each:
        raise InputError("there are no instances to play")
    ends = np.cumsum([instance.horizon for instance in each])
    for instance in each:
        _check_task(instance, 1, int(ends[-1]))
    plan = _Plan(each[0], 1, len(each), checks.seed(seed), ends, True, lambda run: each, True)
    return _returns(plan, learner)


def _returns(plan: "_Plan", learner: LearnerLike) -> Floats:
    new_player = functools.partial(_Learners, registry.learner_factory(learner))
    with blamed_on(registry.label_of(learner), "learner"):
        return np.diff(plan.play(new_player)[0], prepend=0.0)


def _check_task(instance: Instance, runs: int, slots: int) -> None:
    if instance.has_costs:
        raise InputError(
            "learners need two actions at unit cost. With costs, train an agent with rmab train, "
            "or compare policies that know the matrices, such as lagrangian"
        )
    if runs * slots > MAX_DECISIONS or runs * slots * len(instance.arms) > MAX_ARM_STEPS:
        raise TooLargeError(
            f"{runs:,} runs of {slots:,} slots on {len(instance.arms):,} arms are past the limit "
            f"of {MAX_DECISIONS:.0e} decisions and {MAX_ARM_STEPS:.0e} arm steps; use fewer, or "
            "spread seeds over rmab sweep"
        )


class _Reference:
    """A policy that is told the matrices of every instance that it meets."""

    def __init__(self, build: Builder, runs: int, rng: Generator) -> None:
        self._build, self._runs, self._rng = build, runs, rng

    def meet(self, instance: Instance) -> None:
        self._policy = self._build(instance)

    def episode(self, simulator: Simulator) -> Iterator[tuple[int, Ints]]:
        memory = self._policy.new_memory(self._runs)
        choose = functools.partial(choice_of, self._policy, memory=memory)
        return play(simulator, choose, simulator.instance.horizon, self._rng)


class _Learners:
    """A learner for each run of a block. They get copies, which lead back to nothing."""

    def __init__(self, make: LearnerFactory, runs: int, rng: Generator) -> None:
        self._make, self._runs, self._rng = make, runs, rng
        self._learners: list[Learner] = []

    def meet(self, instance: Instance) -> None:
        """Start on new arms, with whatever the learners carry over."""
        # Seeded by numbers, as a spawned stream would give away the seed of the dynamics.
        seeds = self._rng.integers(2**63, size=(self._runs, 2)).tolist()
        carried = [each.carried_to(task_of(instance)) for each in self._learners]
        self._learners = [
            registry.new_learner(self._make, instance, seed) if each is None else each
            for each, seed in itertools.zip_longest(carried, seeds)
        ]
        if not all(isinstance(each, Learner) for each in self._learners):
            raise InputError("carried_to must return a Learner or None")

    def _choose(self, view: View) -> Ints:
        rows = zip(view.last_state, view.age, strict=True)
        self._histories = [History(last.copy(), age.copy(), view.time) for last, age in rows]
        raw = [
            each.scores(seen) for each, seen in zip(self._learners, self._histories, strict=True)
        ]
        budget = budget_of(view.instance)
        for scores in raw:
            if np.shape(scores) != budget.score_shape:
                checked_scores(scores, budget.score_shape)
        return budget.choose(checked_scores(raw, (len(view), *budget.score_shape)))

    def episode(self, simulator: Simulator) -> Iterator[tuple[int, Ints]]:
        """As `play`, and each learner learns from what each slot showed."""
        budget = budget_of(simulator.instance)
        for time, chosen in play(simulator, self._choose, simulator.instance.horizon):
            active, view = budget.actions(chosen) != PASSIVE, simulator.view()
            signals = np.where(view.age <= 1, view.last_state, -1)
            for run, learner in enumerate(self._learners):
                learner.learn(self._histories[run], active[run].copy(), signals[run].copy())
            yield time, chosen


class _Luck:
    """What the signals of an episode's slots were worth, beyond what was expected of them.

    The mean is zero whatever a state is taken to be worth, so taking it off a reward only removes
    noise. The worths of random play remove much of it, at a tiny part of the cost of the bound's.
    """

    def __init__(self, simulator: Simulator) -> None:
        instance, self._simulator = simulator.instance, simulator
        self._moves = instance.by_arm(instance.kinds.moves)[:, :, :NEVER]
        rewards, share = instance.by_arm(instance.kinds.rewards), instance.budget / len(self._moves)
        reach = min(instance.discount, 1 - 1 / instance.horizon)
        self._worths = reach * random_worths(self._moves, rewards, share, reach)
        self._beliefs = simulator.view().beliefs.copy()

    def of(self, chosen: Ints) -> Floats:
        """(runs,) the luck of the slot just played."""
        before, self._beliefs = self._beliefs, self._simulator.view().beliefs.copy()
        actions = budget_of(self._simulator.instance).actions(chosen).astype(np.int64)
        expected = np.einsum("eni,enij->enj", before, self._moves[range(len(self._moves)), actions])
        return np.asarray(np.einsum("enk,nk->e", self._beliefs - expected, self._worths))


_Player = _Reference | _Learners


@dataclass(frozen=True)
class _Plan:
    """Runs of episodes. With `new_arms`, which gives a run's instances, a block is a single run."""

    instance: Instance
    runs: int
    episodes: int
    seed: int
    marks: Ints
    discounted: bool = False  # from the start of each episode
    new_arms: Callable[[int], Iterable[Instance]] | None = None
    controlled: bool = False

    @on_this_thread()  # the learners' plans are too small to share
    def play(self, new_player: Callable[[int, Generator], _Player]) -> Floats:
        """(runs, marks) the reward so far. `new_player` takes a block's runs and its stream."""
        earned, slots = np.empty((self.runs, len(self.marks))), int(self.marks[-1])
        blocks = spans(self.runs, 1 if self.new_arms else _RUNS_PER_BLOCK)
        for number, part in enumerate(blocks):
            count, (dynamics, own) = part.stop - part.start, block_streams(self.seed, number)
            played = self._rewards(new_player(count, own), self._episodes(number, count, dynamics))
            total, mark = np.zeros(count), 0
            for slot in range(1, slots + 1):
                with reporting(_ignore):
                    total += next(played)
                if slot == self.marks[mark]:
                    earned[part, mark], mark = total, mark + 1
                    report(f"slot {slot:,}", (number + slot / slots) / len(blocks))
        return earned

    def _episodes(self, block: int, runs: int, rng: Generator) -> Iterator[Simulator]:
        """The simulator of each episode. It is the same one for as long as the arms are."""
        simulate = functools.partial(Simulator, episodes=runs, rng=rng, rewards="expected")
        if self.new_arms:
            return map(simulate, self.new_arms(block))
        return itertools.repeat(simulate(self.instance), self.episodes)

    def _rewards(self, player: _Player, episodes: Iterable[Simulator]) -> Iterator[Floats]:
        """The rewards of each slot of each episode in turn."""
        last = None
        for simulator in episodes:
            if simulator is not last:
                player.meet(simulator.instance)
            last, discount = simulator, simulator.instance.discount if self.discounted else 1.0
            simulator.reset()
            luck = _Luck(simulator) if self.controlled else None
            for time, chosen in player.episode(simulator):
                yield discount**time * (simulator.rewards - (luck.of(chosen) if luck else 0))


def _ignore(label: str, share: float) -> None:
    """The steps of a learner's own plans are no news."""
