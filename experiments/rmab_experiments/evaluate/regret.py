"""Learners' regret against a reference that knows the matrices, on common random numbers.

Each slot counts its expected reward under the true beliefs, which has the mean of the sampled one
and less noise.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from rmab_env import InputError, Instance, TooLargeError, load_instance
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.suite.resampling import FamilyLike, Resampler
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_DECISIONS, MAX_LEARNER_ARM_STEPS
from rmab_env.support.progress import Progress, reporting, stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing, registry
from rmab_experiments.evaluate.by_name import ByName
from rmab_experiments.evaluate.comparison import labelled, per_arm
from rmab_experiments.evaluate.estimates import Curve, Estimate
from rmab_experiments.evaluate.learning_runs import RunPlan
from rmab_experiments.evaluate.registry import LearnerLike, PolicyLike, blamed_on
from rmab_experiments.evaluate.spans import SLOTS, Span

_CURVE_POINTS = 200


@dataclass(frozen=True)
class LearnerResult(Estimate):
    """One learner's result in `Regrets`: an `Estimate` of its regret over a whole run.

    The regret is the reference's reward minus the learner's, summed without discounting.

    Attributes:
        reward_per_slot: The learner's mean reward in a slot.
        rewards: That mean as an `Estimate`, with its error.
        slots: The numbers of slots at which `curve` is measured.
        curve: The regret so far at each of `slots`, as a `Curve`.

    >>> regret("six-arm", ["thompson"], runs=2)["thompson"].slots.tolist()
    [1, 2, 3, 4, 5, 6]
    """

    reward_per_slot: float
    rewards: Estimate = field(repr=False, compare=False)
    slots: Ints = field(repr=False, compare=False)
    curve: Curve = field(repr=False, compare=False)


@dataclass(frozen=True, repr=False)
class Regrets(ByName[LearnerResult]):
    """The result of `regret`: a mapping from each learner's label to its `LearnerResult`.

    It keeps the settings that `regret` was given. With `resample`, every episode had new arms, and
    `instance` is one example of their family.

    Attributes:
        reference_reward: An `Estimate` of the reference policy's mean reward in a slot.
        slots: The length of an episode. The first `burn_in` slots of a run are left out.

    >>> results = regret("six-arm", ["thompson", "plug-in"], runs=2)
    >>> [row["learner"] for row in results.rows()]
    ['thompson', 'plug-in']
    """

    instance: Instance
    runs: int
    episodes: int
    seed: int
    reference: str
    reference_reward: Estimate
    results: dict[str, LearnerResult]
    resample: bool = False
    slots: int = 0
    burn_in: int = 0
    rewards: str = "expected"

    def rows(self) -> list[Row]:
        """A row for each learner, as in `pandas.DataFrame(results.rows())`."""
        endless = self.instance.is_endless
        return [
            {"learner": name, "regret": each.mean, "stderr": each.stderr, "margin": each.margin}
            | {"reward_per_slot": each.reward_per_slot, "reward_margin": each.rewards.margin}
            | (per_arm(self.instance, each.reward_per_slot, each.rewards.margin) if endless else {})
            for name, each in self.items()
        ]

    def _shown(self) -> list[Table]:
        title = f"Regret against {self.reference} over {self.runs:,} runs, with 95% margins"
        title += " (new arms in every episode)" * self.resample
        return [Table("results", self.rows(), title, {"stderr": None}, rivals="learner")]

    def _draw(self, ax: drawing.Axes) -> None:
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
    slots: int | None = None,
    burn_in: int | None = None,
    rewards: str = "expected",
    resample: bool = False,
    trust: bool = False,
    progress: Progress | None = None,
) -> Regrets:
    """Estimate how much each learner loses by not knowing the matrices.

    Args:
        instance: An `Instance`, a shipped name or a path.
        learners: Built-in names, "module:attribute", or `Learner` classes. A mapping labels them.
        runs: The number of independent runs, each with a new learner.
        episodes: Episodes in a run. The learner keeps what it has learnt between them.
        seed: The same seed gives the same runs.
        reference: A policy, which knows the matrices. It need not be optimal, so regret can be
            negative.
        slots: With no horizon, the length of an episode. The default is 5,000.
        burn_in: At discount 1 with no horizon, the first slots of a run, which are left out to
            show what was learnt by then. The default is none.
        rewards: "expected", or "controlled", which also takes off the luck of what the arms showed.
            They have the same mean. The second usually has a smaller error.
        resample: Draw new arms for every episode. `instance` is then a family's name or a function
            of `seed`, and a learner keeps only what its `carried_to` passes on.
        trust: Whether a saved agent that `train` did not make may be unpickled.
        progress: Called with the learner under way and the share of the work done.

    Returns:
        A `Regrets`, which prints as a table and maps each label to its `LearnerResult`.

    Raises:
        InputError: If the instance has costs, a learner is unknown or refuses it, or the
            reference's choices depend on the episodes that it played before.
        TooLargeError: If the runs would take too long.

    >>> regret("six-arm", ["thompson"], runs=5, episodes=3)["thompson"].mean > 0
    True
    """
    family = Resampler(instance) if checks.flag("resample", resample) else None
    instance = family.example if family else load_instance(cast(InstanceLike, instance))
    runs, episodes = checks.whole_number("runs", runs), checks.whole_number("episodes", episodes)
    seed, (length, skipped) = checks.seed(seed), learning_span(instance, slots, burn_in)
    played = episodes * length
    factories = {label: registry.learner_factory(x) for label, x in labelled(learners).items()}
    _check_task(instance, runs, played)
    for label, factory in factories.items():  # a learner that refuses the task does so at once
        with blamed_on(label, "learner"):
            registry.new_learner(factory, instance, [0])
    marks = np.unique(np.linspace(skipped, played, _CURVE_POINTS + 1).round().astype(np.int64))
    new_arms = functools.partial(_draws, family, episodes, seed) if family else None
    own_length, results = length if instance.is_endless else None, {}
    controlled = checks.one_of("kind of rewards", rewards, ("expected", "controlled")) != "expected"
    plan = RunPlan(instance, runs, episodes, seed, marks, False, new_arms, controlled, own_length)
    counted = played - skipped
    with reporting(progress), registry.trusting(trust):
        with stage("the reference", 0, len(factories) + 1):
            build = registry.builder_of(reference)
            with blamed_on(registry.label_of(reference)):
                known = _since_first(plan.play_policy(build))
        for position, (label, factory) in enumerate(factories.items(), start=1):
            with stage(label, position, len(factories) + 1), blamed_on(label, "learner"):
                earned = _since_first(plan.play_learner(factory))
            lost, paid = known - earned, Estimate.of(earned[:, -1] / counted)
            total, curve = Estimate.of(lost[:, -1]), Curve(runs, lost.mean(0), runs * lost.var(0))
            results[label] = LearnerResult(
                total.mean, total.stderr, total.samples, paid.mean, paid, marks[1:], curve
            )
    per_slot = Estimate.of(known[:, -1] / counted)
    label = registry.label_of(reference)
    settings = resample, length, skipped, rewards
    return Regrets(instance, runs, episodes, seed, label, per_slot, results, *settings)


def learning_span(instance: Instance, slots: int | None, burn_in: int | None) -> Span:
    """Regret is a plain sum, so the discount cuts nothing, and by default all learning counts."""
    slots = SLOTS if slots is None and instance.is_endless else slots
    return Span.of(instance, slots, 0 if burn_in is None and instance.is_averaged else burn_in)


def _since_first(earned: Floats) -> Floats:
    """(runs, later marks) the reward since the first mark."""
    return earned[:, 1:] - earned[:, :1]


def _draws(family: Resampler, episodes: int, seed: int, run: int) -> Iterator[Instance]:
    """A run's instances, from a stream apart from those of `block_streams`."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[run, 2]))
    return (family.draw(rng) for _ in range(episodes))


def episode_returns(
    instance: Instance, learner: LearnerLike, episodes: int, seed: int, slots: int | None = None
) -> Floats:
    """(episodes,) the discounted reward of each episode of so many slots, in one run of a learner.

    A long-run average never starts afresh, so these are the means of one episode's stretches.
    """
    slots = slots or Span.of(instance).slots
    _check_task(instance, 1, episodes * slots)
    ends = slots * np.arange(1, episodes + 1)
    if instance.is_averaged:
        return _returns(RunPlan(instance, 1, 1, seed, ends, slots=int(ends[-1])), learner) / slots
    return _returns(RunPlan(instance, 1, episodes, seed, ends, True, slots=slots), learner)


def returns_on_new_arms(instances: Iterable[Instance], learner: LearnerLike, seed: int) -> Floats:
    """(episodes,) a learner's discounted reward in one episode on each instance in turn.

    Each episode gets a new learner, unless the last one's `carried_to` gives another. The
    rewards are controlled: they have the mean of sampled ones, and usually less noise.
    """
    each = [load_instance(instance) for instance in instances]
    if not each:
        raise InputError("there are no instances to play")
    for instance in each:
        instance.check_horizon("regret")
    ends = np.cumsum([instance.horizon for instance in each])
    for instance in each:
        _check_task(instance, 1, int(ends[-1]))
    plan = RunPlan(each[0], 1, len(each), checks.seed(seed), ends, True, lambda run: each, True)
    return _returns(plan, learner)


def _returns(plan: RunPlan, learner: LearnerLike) -> Floats:
    factory = registry.learner_factory(learner)
    with blamed_on(registry.label_of(learner), "learner"):
        return np.diff(plan.play_learner(factory)[0], prepend=0.0)


def _check_task(instance: Instance, runs: int, slots: int) -> None:
    if budget_of(instance).units is None:
        raise InputError(
            "learners need two actions at unit cost. With costs, train an agent with rmab train, "
            "or compare policies that know the matrices, such as lagrangian"
        )
    if runs * slots > MAX_DECISIONS or runs * slots * len(instance.arms) > MAX_LEARNER_ARM_STEPS:
        raise TooLargeError(
            f"{runs:,} runs of {slots:,} slots on {len(instance.arms):,} arms are past the limit "
            f"of {MAX_DECISIONS:.0e} decisions and {MAX_LEARNER_ARM_STEPS:.0e} arm steps; use "
            "fewer, or spread seeds over a study"
        )
