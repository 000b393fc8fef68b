"""Simulate policies on common random numbers."""

from __future__ import annotations

import itertools
import warnings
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
from rmab_experiments.evaluate.auto import Auto, playing
from rmab_experiments.evaluate.blocks import Block, Blocks
from rmab_experiments.evaluate.by_name import ByName
from rmab_experiments.evaluate.controlled import (
    CONTROLLED,
    EXPECTED,
    SAMPLED,
    PayingSimulator,
    sharpest,
)
from rmab_experiments.evaluate.estimates import Curve, Doubt, Estimate, doubted
from rmab_experiments.evaluate.leaks import Replay
from rmab_experiments.evaluate.mixing import Mixing, mixing_of
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, builder_of, label_of, trusting
from rmab_experiments.evaluate.spans import (
    NEGLIGIBLE,
    Span,
    default_episodes,
    drift_of,
    objective_of,
)
from rmab_policies import Policy

ESTIMATORS = (*REWARD_KINDS, "controlled")
UNSETTLED = "Some runs were too short to settle"


@dataclass(frozen=True)
class PolicyResult(Estimate):
    """One policy's result in a `Comparison`: an `Estimate` of its value, and more.

    Attributes:
        curve: The plain reward slot by slot, as a `Curve`.
        slots: How many slots each episode lasted. A long-run average leaves out the first
            `burn_in` of them.
        settled: With no horizon, whether the runs were long enough. If not, the interval is wider.
        doubt: With no horizon, what the interval allows for besides the spread of the samples.
        reason: For `auto`, a sentence that says which policy it played.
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
    slots: int = field(default=0, repr=False)
    burn_in: int = field(default=0, repr=False)
    settled: bool = field(default=True, repr=False)
    doubt: Doubt | None = field(default=None, repr=False)
    reason: str = field(default="", repr=False)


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
        if first == second:
            return super().difference(first, second)
        if own is None or other is None:
            paired = super().difference(first, second)
        else:
            paired = sharpest(self.instance, own, other)
        return doubted(paired, [self[first].doubt, self[second].doubt])

    def rows(self) -> list[Row]:
        """A row for each policy, as in `pandas.DataFrame(results.rows())`.

        With no horizon it also has the mean `per_arm`, and `slots`, `burn_in` and `settled`.
        """
        return [
            {"policy": name, **x.rows()[0]} | endless_columns(self.instance, x)
            for name, x in self.items()
        ]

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

    @property
    def reasons(self) -> list[str]:
        """Which policy `auto` played, if it is among the policies."""
        return [result.reason for result in self.values() if result.reason]

    def price_rows(self) -> list[Row]:
        """With costs, a row for each resource: what `lagrangian` takes one more unit to be worth.

        `first_slot` is its price in that slot, and `mean` its mean price over the slots.
        `every_slot` is their weighted sum, for one more unit in every slot. With no horizon there
        is one `price`, which holds in every slot.
        """
        if self.instance.is_endless:
            return [{"resource": name, "price": float(x[0])} for name, x in self.prices.items()]
        return [
            {"resource": resource, "first_slot": float(each[0]), "mean": float(each.mean())}
            | {"every_slot": self.instance.discounted(each)}
            for resource, each in self.prices.items()
        ]

    def _shown(self) -> list[Table | str]:
        over = f"over {self.episodes:,} episodes, with 95% intervals"
        title = f"{objective_of(self.instance).capitalize()} {over}"
        return [Table("results", self.rows(), title), *cost_tables(self), *self.reasons]


def per_arm(instance: Instance, mean: float, margin: float) -> Row:
    return {"per_arm": mean / len(instance.arms), "per_arm_margin": margin / len(instance.arms)}


def endless_columns(instance: Instance, result: PolicyResult) -> Row:
    """What a policy's row adds if there is no horizon."""
    row = {key: getattr(result, key) for key in ("slots", "burn_in", "settled")}
    return per_arm(instance, result.mean, result.margin) | row if instance.is_endless else {}


def unsettled_notes(rows: list[Row]) -> list[str]:
    """A note on the policies in a table whose runs did not settle, if there are any."""
    names = ", ".join(dict.fromkeys(x["policy"] for x in rows if x.get("settled") is False))
    note = f"{UNSETTLED}, so these policies' intervals are widened: {names}. Give more slots."
    return [note] if names else []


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
        Table("slot_prices", [] if results.instance.is_endless else by_slot),
    ]
    return [table for table in tables if table.rows]


def compare(
    instance: InstanceLike,
    policies: Iterable[PolicyLike] | Mapping[str, PolicyLike],
    episodes: int | None = None,
    seed: int = 0,
    *,
    slots: int | None = None,
    burn_in: int | None = None,
    rewards: str = "sampled",
    trust: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Simulate policies on the same random numbers, and estimate each one's value.

    Args:
        instance: An `Instance`, a shipped name or a path.
        policies: Anything that `make_policy` takes. A mapping also gives each its label.
        episodes: The number of episodes for each policy. The default is 10,000. With no horizon
            it is 20 at discount 1, and otherwise 20 to 10,000 by the instance's size.
        seed: The same seed gives the same episodes, on any number of threads.
        slots: With no horizon, the length of an episode. By default a discounted sum runs until
            the rest is negligible, and an average for 5,000 slots, or more if it has not settled.
        burn_in: The first slots, which a long-run average leaves out. The default is a fifth.
        rewards: "sampled" pays by the hidden states. "expected" averages each slot's reward over
            the beliefs. "controlled" also averages the losses against the upper bound, and reports
            the sharpest of the three. They have the same mean, and its error is often far smaller.
        trust: Whether a saved agent that `train` did not make may be unpickled.
        progress: Called with the policy under way and the share of the work done.

    Returns:
        A `Comparison`, which prints as a table and maps each label to its `PolicyResult`. Runs
        that have not settled give a warning and a wider interval.

    Raises:
        InputError: If a policy is unknown or does not suit the instance, if its choices depend on
            the episodes that it played before, or if an argument is invalid.
        TooLargeError: If a policy or the simulation would take too long.

    >>> results = compare("six-arm", ["whittle", "random"], episodes=1_000, seed=0)
    >>> round(results["whittle"].mean, 2), round(results["random"].mean, 2)
    (5.09, 3.07)
    """
    instance = load_instance(instance)
    with trusting(trust):
        builders = {label: builder_of(policy) for label, policy in labelled(policies).items()}
    span = Span.of(instance, slots, burn_in)
    if episodes is None:
        episodes = default_episodes(instance, span, builders) if instance.is_endless else 10_000
    episodes = checks.whole_number("episodes", episodes, limit=MAX_EPISODES)
    seed = checks.seed(seed)
    checks.one_of("kind of rewards", rewards, ESTIMATORS)
    blocks = Blocks.of(instance, episodes, span.slots, seed)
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
        mixing = mixing_of(instance) if instance.is_averaged else None
        trial, results = _Trial(instance, blocks, rewards, losses, mixing), {}
        for position, (label, policy) in enumerate(built.items(), start=len(built)):
            with stage(f"simulating {label}", position, 2 * len(built)), blamed_on(label):
                results[label] = trial.result(policy, span, may_lengthen=slots is None)
            if isinstance(policy, Auto):
                results[label] = replace(results[label], reason=policy.reason)
    comparison = Comparison(instance, episodes, seed, rewards, results)
    for note in unsettled_notes(comparison.rows()):
        warnings.warn(note, stacklevel=2)
    return comparison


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


@dataclass(frozen=True)
class _Trial:
    """What the simulations of all policies share."""

    instance: Instance
    blocks: Blocks
    rewards: str
    losses: Losses | None
    mixing: Mixing | None  # for a long-run average

    def result(self, policy: Policy, span: Span, may_lengthen: bool) -> PolicyResult:
        """The result over this span, or over the first longer one that settles."""
        instance, mixing = self.instance, self.mixing
        result, drifts = self._simulate(policy, span)
        if not instance.is_endless:
            return result
        doubt, drift = span.doubt(instance, mixing), 0.0
        settled = not doubt.bias > Doubt(doubt.rare, 0.0).widened(result).stderr / 2
        if mixing is None:
            settled |= doubt.bias <= NEGLIGIBLE * instance.reward_range
        else:
            drift, early_drift = (drift_of(each, doubt.rare) for each in drifts)
            longer = span.longer(self.blocks.episodes * len(instance.arms) * policy.effort)
            if may_lengthen and longer:
                can_settle = longer[-1].doubt(instance, mixing).bias < doubt.bias / 2
                if drift or early_drift or (can_settle and not settled):
                    return self.result(policy, longer[0], may_lengthen)
            doubt = span.doubt(instance, mixing, drift)
        stderr = doubt.widened(result).stderr
        return replace(result, stderr=stderr, settled=settled and not drift, doubt=doubt)

    def _simulate(self, policy: Policy, span: Span) -> tuple[PolicyResult, Floats]:
        """The result, and by way of counting and episode each drift that the span measures."""
        instance, losses = self.instance, self.losses
        blocks, weights = self.blocks._replace(slots=span.slots), span.weights(instance)
        replay = Replay(policy, instance, blocks)
        resources = instance.resources if instance.has_costs else ()  # a count of arms is no news
        all_seen = (instance.kinds.sights == OBSERVED).all()  # so sampled rewards are the expected
        shares = weights[0] if instance.is_averaged else np.ones(span.slots)  # in the mean use

        def play(block: Block) -> tuple[Floats, Curve, Floats]:
            """The weighted sums of each count, the rewards by slot, and episodes' costs."""
            episodes, policy_choice = block.episodes, replay.chooser(policy, block)
            kind = "expected" if losses else self.rewards
            simulator = PayingSimulator(instance, episodes, block.dynamics, rewards=kind)
            simulator.reset()
            earned = np.zeros((3 if losses else 1, episodes))  # in a slot, by way of counting
            sums = np.zeros((len(weights), *earned.shape))
            means, squares = np.empty((2, block.slots))
            used = np.zeros((episodes, len(resources)))

            def choose(view: View) -> Ints:
                chosen = policy_choice(view)
                if losses and view.time >= span.burn_in // 2:
                    earned[CONTROLLED] = -losses.of(view, chosen)
                    if not all_seen:
                        earned[SAMPLED] = simulator.payouts(chosen)
                return chosen

            paid_rows = slice(EXPECTED, None if all_seen else SAMPLED) if losses else 0
            for time, chosen in block.play(simulator, choose):
                if resources:
                    used += shares[time] * budget_of(instance, time).used(chosen)
                earned[paid_rows] = simulator.rewards
                sums += weights[:, time, None, None] * earned
                means[time] = simulator.rewards.sum() / episodes
                squares[time] = np.square(simulator.rewards - means[time]).sum()
            if losses:
                sums[0, CONTROLLED] += losses.dual
            return sums, Curve(episodes, means, squares), used / shares.sum()

        sums, used, curve = [], [], Curve(0, np.zeros(span.slots), np.zeros(span.slots))
        for own_sums, own_curve, own_use in blocks.played_by([play], policy.thread_safe):
            sums.append(own_sums)
            used.append(own_use)
            curve = curve.merged(own_curve)
        replay.check()
        counts, drifts = (joined := np.concatenate(sums, axis=2))[0], joined[1:]
        found = sharpest(instance, counts) if losses else Estimate.of(counts[0])
        result = PolicyResult(found.mean, found.stderr, found.samples, curve, **span._asdict())
        if resources:
            # Most episodes may use the same amount, and a few differ by about one action's cost.
            rare = np.minimum(instance.kinds.costs.max(axis=(0, 1)), instance.limits) / span.slots
            use = map(Estimate.of, np.vstack(used).T, rare.tolist())
            result = replace(result, used=dict(zip(resources, use, strict=True)))
        if resources and isinstance(priced := playing(policy), Lagrangian):
            prices = dict(zip(resources, priced.prices.T.copy(), strict=True))
            result = replace(result, prices=prices)
        return replace(result, counts=counts) if losses else result, drifts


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
