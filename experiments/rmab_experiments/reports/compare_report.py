"""The reports that score policies or learners side by side: `rmab compare`, `learn` and `train`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from rmab_baselines import optimal_value, upper_bound
from rmab_baselines.bound.lagrangian import searched_bound
from rmab_env import Instance, TooLargeError
from rmab_env.beliefs.graph import graph_of
from rmab_env.files import json_format
from rmab_env.files.typed_numbers import budget_text
from rmab_env.model.kinds import NOISY
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_env.support.text import counted
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.comparison import (
    Comparison,
    compare,
    cost_tables,
    sharpest_rewards,
)
from rmab_experiments.evaluate.estimates import gap_percent
from rmab_experiments.evaluate.exact import exact_value
from rmab_experiments.evaluate.registry import PolicyLike, builder_of
from rmab_experiments.evaluate.regret import Regrets
from rmab_experiments.evaluate.training import Trained, scoring_episodes
from rmab_experiments.reports import headlines, plots
from rmab_experiments.reports.report import Report, instance_settings

_QUICK_WORK = 10_000_000  # a second or two
_NOISY_STEP = 10  # what a noisy arm's slot costs, in those of another arm
_FEW_NODES = 32
_METHODS = {
    "sampled": "Rewards are sampled from the hidden states.",
    "expected": "Rewards are expected ones under the beliefs: the mean is the same as that of "
    "sampled rewards, and the error is smaller.",
    "controlled": "Rewards are controlled: each mean and each difference is the sharpest of three "
    "estimates, from sampled rewards, expected rewards and losses against the upper bound.",
}
_PRICE_NOTE = (
    "A price is the rate at which the upper bound grows with one slot's limit, in that slot's "
    "reward. The last column is the discounted sum, for one more unit in every slot."
)


class Reference(NamedTuple):
    """What gaps are measured from."""

    kind: str | None  # "optimum", "upper bound", or None
    value: float
    note: str

    def gap(self, mean: float, margin: float) -> Row:
        return {
            "gap_percent": gap_percent(mean, self.value),
            "gap_margin_percent": 100 * margin / abs(self.value) if self.value else math.nan,
            "gap_to": self.kind,
        }


NO_REFERENCE = Reference(None, math.nan, "Gaps were not computed.")


def reference_for(instance: Instance) -> Reference:
    """The optimum if a few seconds' work finds it, and otherwise the tightest bound at hand."""
    with contextlib.suppress(TooLargeError), stage("the optimum", 0, 3):
        value = optimal_value(instance, max_work=_QUICK_WORK)
        return Reference("optimum", value, f"Gaps are to the exact optimum, {value:.6g}.")
    try:
        with stage("the upper bound", 1, 3):
            value, how = upper_bound(instance), "the Lagrangian upper bound"
    except TooLargeError as error:
        return Reference(None, math.nan, f"There are no gaps: {error}.")
    with contextlib.suppress(TooLargeError), stage("a tighter bound", 2, 3):
        tighter, slots = searched_bound(instance, _QUICK_WORK // 2)
        if tighter < value and slots:
            value = tighter
            how = f"an upper bound tightened by searching {counted(slots, 'slot')} ahead"
    note = (
        f"The optimum takes too long to compute here, so gaps are to {how}, {value:.6g}. "
        "A policy's gap to the optimum is no larger."
    )
    return Reference("upper bound", value, note)


def default_episodes(instance: Instance, policies: Collection[str] = ()) -> int:
    """10,000, or fewer on a large instance, whose episodes cost more and vary less."""
    steps = len(instance.arms) + (_NOISY_STEP - 1) * int((instance.sights == NOISY).sum())
    # With many beliefs, episodes seldom share a linear programme.
    is_slow = "lp-update" in policies and graph_of(instance).size > _FEW_NODES
    return max(20, min(200 if is_slow else 10_000, 10**8 // (steps * instance.horizon)))


def _described(instance: Instance) -> str:
    arms = counted(len(instance.arms), "arm")
    return f"{instance.name}: {arms}, budget {budget_text(instance.budget)}"


def _from_first(results: Comparison | Regrets, name: str) -> Row:
    difference = results.difference(name, next(iter(results)))
    return {"difference": difference.mean, "difference_margin": difference.margin}


def _curves(results: Mapping[str, Any], slots: Iterable[int], who: str, what: str) -> Table:
    rows = [
        {who: name, "slot": int(slot), what: float(mean), "stderr": float(stderr)}
        for name, each in results.items()
        for slot, mean, stderr in zip(slots, each.curve.means, each.curve.stderrs, strict=True)
    ]
    return Table("curves", rows)


def simulation_report(comparison: Comparison, reference: Reference) -> Report:
    baseline = next(iter(comparison))
    rows = [
        {"policy": name, "mean": result.mean, "stderr": result.stderr, "margin": result.margin}
        | _from_first(comparison, name)
        | reference.gap(result.mean, result.margin)
        for name, result in comparison.items()
    ]
    note = (
        f"Each mean is the discounted reward of an episode, averaged over "
        f"{counted(comparison.episodes, 'episode')} with seed {comparison.seed}. Margins (±) give "
        f"95% intervals. Differences are from {baseline}, paired by episode. "
        + _METHODS[comparison.rewards]
    )
    settings = {key: getattr(comparison, key) for key in ("episodes", "seed", "rewards")}
    return _report(comparison.instance, reference, settings, rows, note, comparison)


def exact_report(instance: Instance, policies: Mapping[str, PolicyLike], has_gaps: bool) -> Report:
    for policy in policies.values():  # refuse a wrong name before any work
        builder_of(policy)
    values, baseline = {}, next(iter(policies))
    for position, (label, policy) in enumerate(policies.items()):
        with stage(f"evaluating {label}", position, len(policies)):
            values[label] = exact_value(instance, policy)
    reference = reference_for(instance) if has_gaps else NO_REFERENCE
    rows = [
        {"policy": name, "mean": value, "difference": value - values[baseline]}
        | {"gap_percent": gap_percent(value, reference.value), "gap_to": reference.kind}
        for name, value in values.items()
    ]
    note = f"Each mean is the exact expected discounted reward. Differences are from {baseline}."
    return _report(instance, reference, {"exact": True}, rows, note)


def _report(
    instance: Instance,
    reference: Reference,
    settings: Row,
    rows: list[Row],
    note: str,
    comparison: Comparison | None = None,
) -> Report:
    def plot(ax: drawing.Axes, by_slot: Comparison | None) -> None:
        if by_slot is not None:
            plots.plot_slot_rewards(ax, by_slot)
            return
        drawing.plot_intervals(
            ax, {row["policy"]: (row["mean"], row.get("margin", 0)) for row in rows}
        )
        ax.set_xlabel("discounted reward")
        if reference.kind is not None:
            ax.axvline(reference.value, color="black", ls="--", lw=1, label=reference.kind)
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1))

    title = f"{_described(instance)}, discount {instance.discount}, horizon {instance.horizon:,}"
    formats = {"stderr": None, "gap_to": None, "difference": ".4g", "mean": "#.6g"}
    settings |= {"reference": reference.kind, "reference_value": reference.value}
    tables = [Table("results", rows, title, formats)]
    if comparison:
        slots = range(1, instance.horizon + 1)
        tables += [_curves(comparison, slots, "policy", "mean"), *cost_tables(comparison)]
    return Report(
        "compare",
        instance_settings(instance) | settings,
        tables,
        [note, reference.note] + [_PRICE_NOTE] * any(each.name == "prices" for each in tables),
        {"compare": drawing.panels(plot, [None, comparison] if comparison else [None], (5.2, 3.2))},
        lambda: {"definition": json_format.to_dict(instance)},
        (headlines.best_of(rows, comparison.difference if comparison else None),),
    )


def plot_regret(ax: drawing.Axes, regrets: Regrets) -> None:
    """Draw each learner's cumulative regret, with its 95% band.

    Args:
        ax: The Matplotlib axes to draw on.
        regrets: The result of `regret`.

    >>> plot_regret(plt.gca(), regret("six-arm", ["thompson"], runs=2))
    """
    regrets.plot(ax)


def learn_report(regrets: Regrets) -> Report:
    instance, first = regrets.instance, next(iter(regrets))
    rows = [row | _from_first(regrets, row["learner"]) for row in regrets.rows()]
    curves = _curves(regrets, regrets[first].slots, "learner", "regret")
    known = regrets.reference_reward
    length = f"{counted(regrets.episodes, 'episode')} of {counted(instance.horizon, 'slot')}"
    title = f"{_described(instance)}, {length}"
    title += ", with new arms in every episode" * regrets.resample
    notes = [
        f"Regret is against {regrets.reference}, which knows the matrices and earns "
        f"{known.mean:.6g} ± {known.margin:.2g} a slot. It is summed over a run, undiscounted.",
        f"Each learner made {counted(regrets.runs, 'run')}, with seed {regrets.seed}. Margins (±) "
        f"give 95% intervals. Differences are from {first}, paired by run.",
    ]
    settings = {key: getattr(regrets, key) for key in ("runs", "episodes", "seed", "reference")}
    settings |= {"resample": True} if regrets.resample else {}
    return Report(
        "learn",
        instance_settings(instance) | settings | {"reference_reward_per_slot": known.mean},
        [Table("results", rows, title, {"stderr": None}), curves],
        notes,
        {"learn": drawing.panels(plot_regret, [regrets], (6.0, 3.4))},
        lambda: {"definition": json_format.to_dict(instance)},
        (headlines.best_of(rows, regrets.difference),),
    )


def training_report(instance: Instance, trained: Trained) -> Report:
    """The agent beside three policies, on other episodes than its learning curve's."""
    name = trained.algorithm.upper()
    planner = "lagrangian" if instance.has_costs else "finite-horizon"
    policies = {x: x for x in ("myopic", "random", planner)} | {name: trained.agent}
    episodes, seed = scoring_episodes(instance, 10), trained.seed + 1
    comparison = compare(instance, policies, episodes, seed, rewards=sharpest_rewards(instance))
    reference = reference_for(instance)
    scored = simulation_report(comparison, reference)

    def plot(ax: drawing.Axes, curve: list[Row]) -> None:
        steps, means, margins = ([row[key] for row in curve] for key in curve[0])
        drawing.plot_curves(ax, steps, {name: means}, {name: margins}, legend=False)
        if trained.resample:  # the curve is over several draws, and the references are of one
            ax.set_title(f"Mean over {len(trained.scored_on)} draws of the arms")
        else:
            ax.axhline(comparison["myopic"].mean, color=drawing.COLOURS[4], ls=":", label="myopic")
            if reference.kind is not None:
                ax.axhline(reference.value, color=drawing.COLOURS[1], ls="--", label=reference.kind)
        ax.set(xlabel="environment steps", ylabel="discounted reward")
        ax.legend(loc="lower right", frameon=True)

    tables = [table for table in scored.tables if table.name != "curves"]
    steps = trained.curve[-1]["steps"]
    notes = [f"{name} trained for {steps:,} steps in {trained.seconds:.0f} s.", *scored.notes]
    if trained.resample:
        notes[0] += (
            " Every episode had new arms. The table scores one draw of them, and the learning "
            f"curve is the mean over {len(trained.scored_on)} draws."
        )
    return Report(
        "train",
        scored.settings
        | {"algorithm": trained.algorithm, "steps": steps, "seconds": trained.seconds}
        | {"observations": trained.observations, "seed": trained.seed, "evaluation_seed": seed}
        | ({"resample": True} if trained.resample else {}),
        [*tables, Table("learning_curve", trained.curve)],
        notes,
        {"train": drawing.panels(plot, [trained.curve])},
        scored.archive,
        (headlines.agent_beside_best(scored.rows(), comparison.difference),),
    )
