"""Simulate policies on common random numbers."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rmab_baselines import Lagrangian
from rmab_baselines.bound.losses import Losses
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import InputError, Instance, TooLargeError, View, load_instance
from rmab_env.model.kinds import OBSERVED
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import REWARD_KINDS
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_EPISODES
from rmab_env.support.progress import Progress, reporting, stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate.blocks import Block, Blocks
from rmab_experiments.evaluate.by_name import ByName
from rmab_experiments.evaluate.controlled import PayingSimulator, sharpest
from rmab_experiments.evaluate.estimates import Curve, Estimate
from rmab_experiments.evaluate.leaks import Replay
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, builder_of, label_of, trusting
from rmab_policies import Policy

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
    blocks = Blocks.of(instance, episodes, instance.horizon, seed)
    blocks.check_steps(instance)
    with reporting(progress):
        built, losses = {}, None
        # Preparing and simulating each take half of the progress.
        for position, (label, build) in enumerate(builders.items()):
            with stage(f"preparing {label}", position, 2 * len(builders) + 2), blamed_on(label):
                built[label] = build(instance)
                blocks.check_steps(instance, built[label].effort)
        if rewards == "controlled":
            with stage("preparing the estimator", len(built), 2 * len(built) + 2):
                losses = _losses(instance)
        results = {}
        for position, (label, policy) in enumerate(built.items(), start=len(built)):
            with stage(f"simulating {label}", position, 2 * len(built)), blamed_on(label):
                results[label] = _simulate(instance, policy, blocks, rewards, losses)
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


def _simulate(
    instance: Instance, policy: Policy, blocks: Blocks, rewards: str, losses: Losses | None
) -> PolicyResult:
    replay = Replay(policy, instance, blocks)
    resources = instance.resources if instance.has_costs else ()  # a count of arms is no news
    all_seen = (instance.kinds.sights == OBSERVED).all()  # so sampled rewards are the expected

    def play(block: Block) -> tuple[Floats, Curve, Floats]:
        """The returns by way of counting and episode, the rewards by slot, and episodes' costs."""
        episodes, policy_choice = block.episodes, replay.chooser(policy, block)
        kind = "expected" if losses else rewards
        simulator = PayingSimulator(instance, episodes, block.dynamics, rewards=kind)
        simulator.reset()
        returns, lost, sampled = np.zeros((3, episodes))
        means, squares = np.empty((2, block.slots))
        used = np.zeros((episodes, len(resources)))

        def choose(view: View) -> Ints:
            chosen = policy_choice(view)
            if losses:
                lost[:] += instance.discount**view.time * losses.of(view, chosen)
                if not all_seen:
                    simulator.add_payouts(chosen, sampled)
            return chosen

        for time, chosen in block.play(simulator, choose):
            if resources:
                used += budget_of(instance, time).used(chosen)
            returns += instance.discount**time * simulator.rewards
            means[time] = simulator.rewards.sum() / episodes
            squares[time] = np.square(simulator.rewards - means[time]).sum()
        counts = (
            [losses.dual - lost, returns, returns if all_seen else sampled] if losses else [returns]
        )
        return np.array(counts), Curve(episodes, means, squares), used / block.slots

    returns, used, curve = [], [], Curve(0, np.zeros(blocks.slots), np.zeros(blocks.slots))
    for own_returns, own_curve, own_use in blocks.played_by([play], policy.thread_safe):
        returns.append(own_returns)
        used.append(own_use)
        curve = curve.merged(own_curve)
    replay.check()
    counts = np.hstack(returns)
    found = sharpest(instance, counts) if losses else Estimate.of(counts[0])
    result = PolicyResult(found.mean, found.stderr, found.samples, curve)
    if resources:
        # Most episodes may use the same amount, and a few differ by about one action's cost.
        rare = np.minimum(instance.kinds.costs.max(axis=(0, 1)), instance.limits) / blocks.slots
        use = map(Estimate.of, np.vstack(used).T, rare.tolist())
        result = replace(result, used=dict(zip(resources, use, strict=True)))
    if resources and isinstance(policy, Lagrangian):
        result = replace(result, prices=dict(zip(resources, policy.prices.T.copy(), strict=True)))
    return replace(result, counts=counts) if losses else result


def labelled(policies: Iterable[PolicyLike] | Mapping[str, PolicyLike]) -> dict[str, PolicyLike]:
    """Policies by label. A repeated label is numbered, so that no result is lost."""
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    by_label = dict(policies) if isinstance(policies, Mapping) else {}
    for policy in () if isinstance(policies, Mapping) else policies:
        name = label_of(policy)
        numbered = (f"{name} ({copy})" for copy in itertools.count(2))
        by_label[next(x for x in itertools.chain([name], numbered) if x not in by_label)] = policy
    if not by_label:
        raise InputError("there are no policies to compare")
    return by_label
