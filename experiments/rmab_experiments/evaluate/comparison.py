"""Simulate policies on common random numbers.

Episodes run in blocks whose size depends on the instance alone. Block i has its own streams,
spawned from the seed, so every policy meets the same draws on any number of threads.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from rmab_baselines import Lagrangian
from rmab_baselines.bound.losses import Losses
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import InputError, Instance, TooLargeError, View, load_instance
from rmab_env.model.arm import OBSERVED
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import REWARD_KINDS
from rmab_env.simulation.playing import block_streams, play
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_EPISODES
from rmab_env.support.progress import Progress, report, reporting, stage
from rmab_env.support.result import Row, Table
from rmab_env.support.threads import spans, thread_map
from rmab_experiments.evaluate.by_name import ByName as ByName
from rmab_experiments.evaluate.controlled import PayingSimulator, sharpest
from rmab_experiments.evaluate.estimates import Curve, Estimate
from rmab_experiments.evaluate.leaks import Replay
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, builder_of, label_of, trusting
from rmab_policies import Policy
from rmab_policies.policy import choice_of

MAX_ARM_STEPS = 2e11  # for one policy: about an hour on one core

ESTIMATORS = (*REWARD_KINDS, "controlled")


@dataclass(frozen=True)
class PolicyResult(Estimate):
    """One policy's result in a `Comparison`: an `Estimate` of its discounted reward, and more.

    Attributes:
        curve: The undiscounted reward slot by slot, as a `Curve`.
        used: With costs, how much of each resource the policy used in a slot, on average.
        prices: With costs, `lagrangian`'s price of each resource in each slot. It is what one more
            unit in that slot would add to the upper bound, before discounting.
        counts: With controlled rewards, (3, episodes) the returns counted by losses, by expected
            rewards and by sampled ones. `samples` is the row that gave the estimate.

    >>> result = compare("six-arm", ["myopic"], episodes=1_000)["myopic"]
    >>> round(result.mean, 2), round(result.margin, 2)
    (4.89, 0.04)
    """

    curve: Curve = field(repr=False, compare=False)
    used: dict[str, Estimate] | None = field(default=None, repr=False, compare=False)
    prices: dict[str, Floats] | None = field(default=None, repr=False, compare=False)
    counts: Floats | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, repr=False)
class Comparison(ByName[PolicyResult]):
    """The result of `compare`: a mapping from each policy's label to its `PolicyResult`.

    `difference` pairs two policies' episodes, and `rows`, `plot` and `to_latex` present them all.
    It keeps the `instance`, `episodes`, `seed` and kind of `rewards` that `compare` was given.

    >>> results = compare("six-arm", ["whittle", "random"], episodes=1_000)
    >>> round(results.difference("whittle", "random").mean, 2)
    2.02
    """

    instance: Instance
    episodes: int
    seed: int
    rewards: str
    results: dict[str, PolicyResult]

    def difference(self, first: str, second: str) -> Estimate:
        """The first's result minus the second's, paired by episode.

        With controlled rewards, both are counted in the way that is sharpest for their difference,
        so its mean need not be the difference of their means.
        """
        own, other = self[first].counts, self[second].counts
        if own is None or other is None or first == second:
            return super().difference(first, second)
        return sharpest(self.instance, own, other)

    def rows(self) -> list[Row]:
        """A row for each policy, as in `pandas.DataFrame(results.rows())`."""
        return [{"policy": name, **result.rows()[0]} for name, result in self.items()]

    def resource_rows(self) -> list[Row]:
        """With costs, a row for each policy and resource: its mean use in a slot, and its limit."""
        return [
            {"policy": name, "resource": resource, "limit": float(limit), "used": used.mean}
            | {"stderr": used.stderr, "margin": used.margin}
            for name, result in self.items()
            if result.used
            for (resource, used), limit in zip(
                result.used.items(), self.instance.limits, strict=True
            )
        ]

    @property
    def prices(self) -> dict[str, Floats]:
        """With costs, `lagrangian`'s prices by resource and slot, if it is among the policies."""
        return next((result.prices for result in self.values() if result.prices), {})

    def price_rows(self) -> list[Row]:
        """With costs, a row for each resource: what `lagrangian` takes one more unit to be worth.

        `first_slot` is its price in that slot, and `mean` its mean price over the slots.
        `every_slot` is the discounted sum, for one more unit in every slot.
        """
        return [
            {"resource": resource, "first_slot": float(each[0]), "mean": float(each.mean())}
            | {"every_slot": self.instance.discounted(each)}
            for resource, each in self.prices.items()
        ]

    def _shown(self) -> list[Table]:
        title = f"Discounted reward over {self.episodes:,} episodes, with 95% intervals"
        return [Table("results", self.rows(), title), *cost_tables(self)]


def cost_tables(results: Comparison) -> list[Table]:
    """With costs, what each policy used, and any prices of `lagrangian`."""
    use, worth = "Mean use of each resource in a slot", "the worth of one more unit"
    by_slot = [
        {"resource": resource, "slot": slot, "price": price}
        for resource, prices in results.prices.items()
        for slot, price in enumerate(prices.tolist(), start=1)
    ]
    tables = [
        Table("resources", results.resource_rows(), use, {"stderr": None}),
        Table("prices", results.price_rows(), f"Lagrangian prices: {worth}"),
        Table("slot_prices", by_slot),
    ]
    return [table for table in tables if table.rows]


def compare(
    instance: InstanceLike,
    policies: Iterable[PolicyLike] | Mapping[str, PolicyLike],
    episodes: int = 10_000,
    seed: int = 0,
    *,
    rewards: str = "sampled",
    trust: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Simulate policies on the same random numbers, and estimate each one's discounted reward.

    Args:
        instance: An `Instance`, a shipped name or a path.
        policies: Anything that `make_policy` takes. A mapping also gives each its label.
        episodes: The number of episodes for each policy.
        seed: The same seed gives the same episodes, on any number of threads.
        rewards: "sampled" pays by the hidden states. "expected" averages each slot's reward over
            the beliefs. "controlled" also averages the losses against the upper bound, and reports
            the sharpest of the three. They have the same mean, and its error is often far smaller.
        trust: Whether a saved agent that `train` did not make may be unpickled.
        progress: Called with the policy under way and the share of the work done.

    Returns:
        A `Comparison`, which prints as a table and maps each label to its `PolicyResult`.

    Raises:
        InputError: If a policy is unknown or does not suit the instance, if its choices depend on
            the episodes that it played before, or if an argument is invalid.
        TooLargeError: If a policy or the simulation would take too long.

    >>> results = compare("six-arm", ["whittle", "random"], episodes=1_000, seed=0)
    >>> round(results["whittle"].mean, 2), round(results["random"].mean, 2)
    (5.09, 3.07)
    """
    instance = load_instance(instance)
    episodes = checks.whole_number("episodes", episodes, limit=MAX_EPISODES)
    seed = checks.seed(seed)
    checks.one_of("kind of rewards", rewards, ESTIMATORS)
    with trusting(trust):
        builders = {label: builder_of(policy) for label, policy in labelled(policies).items()}
    check_steps(instance, episodes)
    with reporting(progress):
        built, losses = {}, None
        # Preparing and simulating each take half of the progress.
        for position, (label, build) in enumerate(builders.items()):
            with stage(f"preparing {label}", position, 2 * len(builders) + 2), blamed_on(label):
                built[label] = build(instance)
                check_steps(instance, episodes, built[label].effort)
        if rewards == "controlled":
            with stage("preparing the estimator", len(built), 2 * len(built) + 2):
                losses = _losses(instance)
        results = {}
        for position, (label, policy) in enumerate(built.items(), start=len(built)):
            with stage(f"simulating {label}", position, 2 * len(built)), blamed_on(label):
                trial = _Trial(instance, policy, seed, rewards, losses)
                results[label] = _simulate(trial, episodes)
    return Comparison(instance, episodes, seed, rewards, results)


def sharpest_rewards(instance: Instance) -> str:
    """The kind of rewards with the smallest error, of those that the instance's size allows."""
    try:
        Relaxation(instance)
    except TooLargeError:
        return "expected"
    return "controlled"


def _losses(instance: Instance) -> Losses:
    try:
        return Losses(instance)
    except TooLargeError as error:
        raise TooLargeError(f'controlled rewards: {error}; or use "expected" rewards') from None


class _Trial(NamedTuple):
    """One policy on the comparison's random numbers."""

    instance: Instance
    policy: Policy
    seed: int
    rewards: str
    losses: Losses | None

    def play_block(self, replay: Replay, block: tuple[int, slice]) -> tuple[Floats, Curve, Floats]:
        """The returns by way of counting and episode, the rewards by slot, and episodes' costs."""
        (instance, policy, seed, rewards, losses), (number, part) = self, block
        episodes, (dynamics, own) = part.stop - part.start, block_streams(seed, number)
        simulator = PayingSimulator(
            instance, episodes, dynamics, rewards="expected" if losses else rewards
        )
        simulator.reset()
        returns, lost, sampled = np.zeros((3, episodes))
        means, squares = np.empty((2, instance.horizon))
        memory, budget = policy.new_memory(episodes), budget_of(instance)
        used = np.zeros((episodes, len(instance.resources)))
        all_seen = (instance.kinds.sights == OBSERVED).all()  # so sampled rewards are the expected

        def choose(view: View) -> Ints:
            chosen = choice_of(policy, view, memory)
            if number == 0:
                replay.note(view, chosen)
            if losses:
                lost[:] += instance.discount**view.time * losses.of(view, chosen)
                if not all_seen:
                    simulator.add_payouts(np.ascontiguousarray(chosen.T, np.int8), sampled)
            return chosen

        for time, chosen in play(simulator, choose, instance.horizon, own):
            if instance.has_costs:
                used += budget.used(chosen)
            returns += instance.discount**time * simulator.rewards
            means[time] = simulator.rewards.sum() / episodes
            squares[time] = np.square(simulator.rewards - means[time]).sum()
        if losses:
            returns = np.array([losses.dual - lost, returns, returns if all_seen else sampled])
        return returns, Curve(episodes, means, squares), used


def _simulate(trial: _Trial, episodes: int) -> PolicyResult:
    instance, policy = trial.instance, trial.policy
    blocks = list(enumerate(spans(episodes, block_size(instance))))
    returns, used = np.empty((3 if trial.losses else 1, episodes)), []
    curve = Curve(0, np.zeros(instance.horizon), np.zeros(instance.horizon))
    replay = Replay(policy, instance, trial.seed, len(blocks))
    played = (thread_map if policy.thread_safe else map)(partial(trial.play_block, replay), blocks)
    for (_, part), (block_returns, block_curve, block_used) in zip(blocks, played, strict=True):
        returns[:, part], curve = block_returns, curve.merged(block_curve)
        if instance.has_costs:
            used.append(block_used / instance.horizon)
        report(f"episode {part.stop:,}", part.stop / episodes)
    replay.check()
    counts = returns if trial.losses else None
    found = sharpest(instance, returns) if trial.losses else Estimate.of(returns[0])
    use = _use_by_resource(instance, np.vstack(used)) if used else None
    prices = None
    if instance.has_costs and isinstance(policy, Lagrangian):
        prices = dict(zip(instance.resources, policy.prices.T.copy(), strict=True))
    return PolicyResult(found.mean, found.stderr, found.samples, curve, use, prices, counts)


def _use_by_resource(instance: Instance, used: Floats) -> dict[str, Estimate]:
    """Most episodes may use the same amount, and a few differ by about one action's cost."""
    costliest = np.minimum(instance.kinds.costs.max(axis=(0, 1)), instance.limits)
    return {
        resource: Estimate.of(used[:, r], float(costliest[r]) / instance.horizon)
        for r, resource in enumerate(instance.resources)
    }


def labelled(policies: Iterable[PolicyLike] | Mapping[str, PolicyLike]) -> dict[str, PolicyLike]:
    """Policies by label. A repeated label is numbered, so that no result is lost."""
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    by_label = dict(policies) if isinstance(policies, Mapping) else {}
    if not isinstance(policies, Mapping):
        for policy in policies:
            name = label_of(policy)
            numbered = (f"{name} ({copy})" for copy in range(2, len(by_label) + 3))
            by_label[next(x for x in (name, *numbered) if x not in by_label)] = policy
    if not by_label:
        raise InputError("there are no policies to compare")
    return by_label


def check_steps(instance: Instance, episodes: int, effort: float = 1.0) -> None:
    steps = float(episodes) * instance.horizon * len(instance.arms) * effort
    if steps > MAX_ARM_STEPS:
        raise TooLargeError(
            f"{episodes:,} episodes take {steps:.1e} arm steps; the limit is {MAX_ARM_STEPS:.0e}. "
            "Use fewer episodes or a shorter horizon, or spread seeds over rmab sweep"
        )


def block_size(instance: Instance) -> int:
    """Episodes per block: few enough to fit the cache, but enough to share each arm's fetch."""
    entries = len(instance.arms) * instance.kinds.rewards.shape[2]
    return max(1, min(max(2**18 // entries, 16), 2**23 // entries, 2048))
