"""Simulate policies on common random numbers."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from rmab_baselines.bound.losses import Losses
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import InputError, Instance, TooLargeError, load_instance
from rmab_env.simulation.dynamics import REWARD_KINDS
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import shown
from rmab_env.support.limits import MAX_EPISODES
from rmab_env.support.progress import Progress, reporting, stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate.auto import Auto
from rmab_experiments.evaluate.blocks import Blocks
from rmab_experiments.evaluate.by_name import ByName
from rmab_experiments.evaluate.controlled import sharpest
from rmab_experiments.evaluate.estimates import Estimate, doubted
from rmab_experiments.evaluate.gaps import Reference, reference_for
from rmab_experiments.evaluate.mixing import mixing_of
from rmab_experiments.evaluate.pooling import over_agents, pooled
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, builder_of, label_of, trusting
from rmab_experiments.evaluate.spans import Span, default_episodes, objective_of
from rmab_experiments.evaluate.trial import PolicyResult, Trial

ESTIMATORS = (*REWARD_KINDS, "controlled")
UNSETTLED = "Some runs were too short to settle"
# Of a table of policies. The columns that are not printed are still in its rows and files.
FORMATS: dict[str, str | None] = {"mean": "#.6g", "difference": ".4g"}
FORMATS |= dict.fromkeys(("stderr", "low", "high", "per_arm_margin", "settled", "reference_value"))
FORMATS |= dict.fromkeys(("evenness", "evenness_margin"))


@dataclass(frozen=True, repr=False)
class Comparison(ByName[PolicyResult]):
    """The result of `compare`: a mapping from each policy's label to its `PolicyResult`.

    `difference` pairs two policies' episodes, and `rows`, `plot` and `to_latex` present them all.
    It keeps the `instance`, `episodes`, `seed` and kind of `rewards` that `compare` was given.
    With gaps, `reference.value` is the optimum or the bound, and `reference.kind` says which.

    >>> results = compare("six-arm", ["whittle", "random"], episodes=1_000)
    >>> round(results.difference("whittle", "random").mean, 2)
    2.02
    """

    instance: Instance
    episodes: int
    seed: int
    rewards: str
    results: dict[str, PolicyResult]
    reference: Reference | None = None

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
        paired = doubted(paired, [self[first].doubt, self[second].doubt])
        return over_agents(paired, self[first].agents, self[second].agents)

    def rows(self) -> list[Row]:
        """A row for each policy, as in `pandas.DataFrame(results.rows())`.

        With gaps it has `gap_percent`, `gap_margin_percent` and `gap_to`.
        With no horizon it also has the mean `per_arm`, and `slots`, `burn_in` and `settled`.
        """
        return [
            {"policy": name, **x.rows()[0]}
            | (self.reference.gap(x.mean, x.margin) if self.reference else {})
            | endless_columns(self.instance, x)
            for name, x in self.items()
        ]

    def resource_rows(self) -> list[Row]:
        """With costs, a row for each policy and resource: its mean use and limit in a slot."""
        rules = self.instance.rules
        limits = self.instance.limits if rules is None else rules.limits.mean(axis=0)
        return [
            {"policy": name, "resource": resource, "limit": float(limit), "used": used.mean}
            | {"stderr": used.stderr, "margin": used.margin}
            for name, result in self.items()
            if result.used
            for (resource, used), limit in zip(result.used.items(), limits, strict=True)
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
        notes = self.reasons + ([self.reference.note] if self.reference else [])
        return [
            Table("results", self.rows(), title, FORMATS, rivals="policy"),
            *cost_tables(self),
            *notes,
        ]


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
    if (rules := results.instance.rules) is not None and len(rules.limits) > 1:
        use += ", and its mean limit"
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
    gaps: bool = False,
    trust: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Simulate policies on the same random numbers, and estimate each one's value.

    Args:
        instance: An `Instance`, a shipped name or a path.
        policies: Anything that `make_policy` takes. A mapping also gives each its label. A list
            under one label is a method's agents, one for each seed, and its interval covers both
            the seeds and the episodes.
        episodes: The number of episodes for each policy. The default is 10,000. With no horizon
            it is 20 at discount 1, and otherwise 20 to 10,000 by the instance's size.
        seed: The same seed gives the same episodes, on any number of threads.
        slots: With no horizon, the length of an episode. By default a discounted sum runs until
            the rest is negligible, and an average for 5,000 slots, or more if it has not settled.
        burn_in: The first slots, which a long-run average leaves out. The default is a fifth.
        rewards: "sampled" pays by the hidden states. "expected" averages each slot's reward over
            the beliefs. "controlled" also averages the losses against the upper bound, and reports
            the sharpest of the three. They have the same mean, and its error is often far smaller.
        gaps: Whether to add each policy's gap in percent. It is to the optimum if a few seconds'
            work finds that, and otherwise to an upper bound.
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
        listed = {label: _as_list(label, x) for label, x in labelled(policies).items()}
        builders = {label: [*map(builder_of, agents)] for label, agents in listed.items()}
    span = Span.of(instance, slots, burn_in)
    if episodes is None:
        episodes = default_episodes(instance, span, builders) if instance.is_endless else 10_000
    episodes = checks.whole_number("episodes", episodes, limit=MAX_EPISODES)
    seed = checks.seed(seed)
    gaps = checks.flag("gaps", gaps)
    checks.one_of("kind of rewards", rewards, ESTIMATORS)
    blocks = Blocks.of(instance, episodes, span.slots, seed)
    blocks.check_steps(instance)
    with reporting(progress):
        built, losses = {}, None
        # Preparing and simulating each take half of the progress.
        for position, (label, builds) in enumerate(builders.items()):
            with stage(f"preparing {label}", position, 2 * len(builders) + 2), blamed_on(label):
                built[label] = [build(instance) for build in builds]
                blocks.check_steps(instance, sum(each.effort for each in built[label]))
        if rewards == "controlled":
            with stage("preparing the estimator", len(built), 2 * len(built) + 2):
                losses = _losses(instance)
        mixing = mixing_of(instance) if instance.is_averaged else None
        trial, results = Trial(instance, blocks, rewards, losses, mixing), {}
        parts, reference = 2 * (len(built) + gaps), None
        for position, (label, agents) in enumerate(built.items(), start=len(built) + gaps):
            with stage(f"simulating {label}", position, parts), blamed_on(label):
                own = [trial.result(x, span, may_lengthen=slots is None) for x in agents]
                results[label] = pooled(instance, own)
            if isinstance(agents[0], Auto):
                results[label] = replace(results[label], reason=agents[0].reason)
        if gaps:
            with stage("gaps", parts - 1, parts):
                reference = reference_for(instance)
    comparison = Comparison(instance, episodes, seed, rewards, results, reference)
    for note in unsettled_notes(comparison.rows()):
        warnings.warn(note, stacklevel=2)
    return comparison


def _as_list(label: str, given: PolicyLike) -> list[PolicyLike]:
    if not (agents := list(given) if isinstance(given, list | tuple) else [given]):
        raise InputError(f"the list of agents {shown(label)} is empty")
    return agents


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


def labelled(policies: Iterable[PolicyLike] | Mapping[str, PolicyLike]) -> dict[str, PolicyLike]:
    """Policies by label. A repeated label is numbered, so that no result is lost."""
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    by_label = dict(policies) if isinstance(policies, Mapping) else {}
    for policy in () if isinstance(policies, Mapping) else policies:
        if isinstance(policy, list | tuple):
            raise InputError('a list within a list needs a label, as in {"ppo": [a, b, c]}')
        name = label_of(policy)
        numbered = (f"{name} ({copy})" for copy in itertools.count(2))
        by_label[next(x for x in itertools.chain([name], numbered) if x not in by_label)] = policy
    if not by_label:
        raise InputError("there are no policies to compare")
    return by_label
