"""Learners' regret against a reference that knows the matrices, on common random numbers.

Each slot counts its expected reward under the true beliefs, which has the mean of the sampled one
and less noise. Runs go in lockstep blocks, each with its own streams, as episodes do in `compare`.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from rmab_baselines.learners.learner import History
from rmab_env import InputError, Instance, TooLargeError, View, load_instance
from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import block_streams, play
from rmab_env.simulation.selection import checked_scores
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import Progress, report, reporting, stage
from rmab_env.support.tabular import Row, Section
from rmab_env.support.threads import on_this_thread, spans
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.comparison import ByName, labelled
from rmab_experiments.evaluate.estimates import Curve, Estimate
from rmab_experiments.evaluate.registry import LearnerFactory, LearnerLike, PolicyLike, blamed_on
from rmab_policies import Policy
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
    """The result of each learner, by its name. `reference_reward` is per slot."""

    instance: Instance
    runs: int
    episodes: int
    seed: int
    reference: str
    reference_reward: Estimate
    results: dict[str, LearnerResult]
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
        return [Section(title, self.rows())]


def regret(
    instance: InstanceLike,
    learners: Iterable[LearnerLike] | Mapping[str, LearnerLike],
    runs: int = 20,
    episodes: int = 1,
    seed: int = 0,
    reference: PolicyLike = "whittle",
    *,
    progress: Progress | None = None,
) -> Regrets:
    """Estimate how much each learner loses by not knowing the matrices.

    Args:
        learners: Built-in names, "module:attribute", or `Learner` classes. A mapping labels them.
        runs: Independent runs, each with a new learner.
        episodes: Episodes in a run. The learner keeps what it has learnt between them.
        reference: A policy, which knows the matrices. It need not be optimal, so regret can be
            negative.
    """
    instance = load_instance(instance)
    runs, episodes = checks.whole_number("runs", runs), checks.whole_number("episodes", episodes)
    seed, slots = checks.seed(seed), episodes * instance.horizon
    factories = {label: registry.learner_factory(x) for label, x in labelled(learners).items()}
    _check_task(instance, runs, slots)
    for label, factory in factories.items():  # a learner that refuses the task does so at once
        with blamed_on(label, "learner"):
            registry.new_learner(factory, instance, [0])
    marks = np.unique(np.linspace(0, slots, _CURVE_POINTS + 1).round().astype(np.int64))[1:]
    plan, results = _Plan(instance, runs, episodes, seed, marks), {}
    with reporting(progress):
        with stage("the reference", 0, len(factories) + 1):
            policy = registry.make_policy(reference, instance)
            with blamed_on(registry.label_of(reference)):
                known = plan.play(policy)
        for position, (label, factory) in enumerate(factories.items(), start=1):
            with stage(label, position, len(factories) + 1), blamed_on(label, "learner"):
                earned = plan.play(factory)
            lost, rewards = known - earned, Estimate.of(earned[:, -1] / slots)
            total, curve = Estimate.of(lost[:, -1]), Curve(runs, lost.mean(0), runs * lost.var(0))
            results[label] = LearnerResult(
                total.mean, total.stderr, total.samples, rewards.mean, rewards, marks, curve
            )
    per_slot = Estimate.of(known[:, -1] / slots)
    return Regrets(instance, runs, episodes, seed, registry.label_of(reference), per_slot, results)


def episode_returns(instance: Instance, learner: LearnerLike, episodes: int, seed: int) -> Floats:
    """(episodes,) the discounted reward of each episode in one run of a learner."""
    factory, episodes = registry.learner_factory(learner), checks.whole_number("episodes", episodes)
    _check_task(instance, 1, episodes * instance.horizon)
    ends = instance.horizon * np.arange(1, episodes + 1)
    plan = _Plan(instance, 1, episodes, checks.seed(seed), ends, instance.discount)
    with blamed_on(registry.label_of(learner), "learner"):
        earned = plan.play(factory)
    return np.diff(earned[0], prepend=0.0)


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


class _Learners:
    """A learner for each run of a block. They get copies, which lead back to nothing."""

    def __init__(self, instance: Instance, make: LearnerFactory, runs: int, rng: Generator) -> None:
        self._instance = instance
        # Seeded by numbers, as a spawned stream would give away the seed of the dynamics.
        seeds = rng.integers(2**63, size=(runs, 2))
        self._learners = [registry.new_learner(make, instance, each) for each in seeds.tolist()]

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
        for time, chosen in play(simulator, self._choose, self._instance.horizon):
            active, view = budget_of(self._instance).actions(chosen) != PASSIVE, simulator.view()
            signals = np.where(view.age <= 1, view.last_state, -1)
            for run, learner in enumerate(self._learners):
                learner.learn(self._histories[run], active[run].copy(), signals[run].copy())
            yield time, chosen


@dataclass(frozen=True)
class _Plan:
    instance: Instance
    runs: int
    episodes: int
    seed: int
    marks: Ints
    discount: float = 1.0  # from the start of each episode

    @on_this_thread()  # the learners' plans are too small to share
    def play(self, player: Policy | LearnerFactory) -> Floats:
        """(runs, marks) the reward so far."""
        earned, slots = np.empty((self.runs, len(self.marks))), int(self.marks[-1])
        for number, part in enumerate(blocks := spans(self.runs, _RUNS_PER_BLOCK)):
            count, (dynamics, own) = part.stop - part.start, block_streams(self.seed, number)
            simulator = Simulator(self.instance, count, dynamics, rewards="expected")
            played, total, mark = self._rewards(player, simulator, count, own), np.zeros(count), 0
            for slot in range(1, slots + 1):
                with reporting(_ignore):
                    total += next(played)
                if slot == self.marks[mark]:
                    earned[part, mark], mark = total, mark + 1
                    report(f"slot {slot:,}", (number + slot / slots) / len(blocks))
        return earned

    def _rewards(
        self, player: Policy | LearnerFactory, simulator: Simulator, runs: int, rng: Generator
    ) -> Iterator[Floats]:
        """The rewards of each slot of each episode in turn."""
        if not isinstance(player, Policy):
            learners = _Learners(self.instance, player, runs, rng)
        for _ in range(self.episodes):
            simulator.reset()
            if isinstance(player, Policy):
                choose = functools.partial(choice_of, player, memory=player.new_memory(runs))
                slots = play(simulator, choose, self.instance.horizon, rng)
            else:
                slots = learners.episode(simulator)
            for time, _ in slots:
                yield self.discount**time * simulator.rewards


def _ignore(label: str, share: float) -> None:
    """The steps of a learner's own plans are no news."""
