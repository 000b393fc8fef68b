"""The reports that score policies or learners side by side: `rmab compare`, `learn` and `train`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from rmab_env import Instance
from rmab_env.files import json_format
from rmab_env.files.typed_numbers import brief, budget_text
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_env.support.rounding import with_margin
from rmab_env.support.text import counted
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.auto import Auto
from rmab_experiments.evaluate.comparison import (
    FORMATS,
    Comparison,
    compare,
    cost_tables,
    endless_columns,
    sharpest_rewards,
    unsettled_notes,
)
from rmab_experiments.evaluate.estimates import gap_percent
from rmab_experiments.evaluate.exact import exact_value
from rmab_experiments.evaluate.gaps import NO_REFERENCE, Reference, reference_for
from rmab_experiments.evaluate.registry import PolicyLike, builder_of
from rmab_experiments.evaluate.regret import Regrets
from rmab_experiments.evaluate.spans import objective_of
from rmab_experiments.evaluate.training import Trained, scoring_episodes
from rmab_experiments.reports import headlines, plots
from rmab_experiments.reports.report import Report, instance_settings, rules_text

_METHODS = {
    "sampled": "Rewards are sampled from the hidden states.",
    "expected": "Rewards are expected ones under the beliefs: the mean is the same as that of "
    "sampled rewards, and the error is smaller.",
    "controlled": "Rewards are controlled: each mean and each difference is the sharpest of three "
    "estimates, from sampled rewards, expected rewards and losses against the upper bound.",
}
_PRICE_NOTE = (
    "A price is the rate at which the upper bound grows with one slot's limit, in that slot's "
    "reward. The last column is what one more unit in every slot would add."
)


def _described(instance: Instance) -> str:
    arms, budget = counted(len(instance.arms), "arm"), budget_text(brief(instance.budget))
    return f"{instance.name}: {arms}, budget {budget}{rules_text(instance)}"


def _from_first(results: Comparison | Regrets, name: str) -> Row:
    difference = results.difference(name, next(iter(results)))
    return {"difference": difference.mean, "difference_margin": difference.margin}


def _curves(curves: Mapping[str, Iterable[Any]], who: str, what: str) -> Table:
    """From each curve's slots, means and standard errors."""
    rows = [
        {who: name, "slot": int(slot), what: float(mean), "stderr": float(stderr)}
        for name, columns in curves.items()
        for slot, mean, stderr in zip(*columns, strict=True)
    ]
    return Table("curves", rows)


def simulation_report(comparison: Comparison) -> Report:
    reference = comparison.reference or NO_REFERENCE
    baseline, instance = next(iter(comparison)), comparison.instance
    rows = [
        {"policy": name, "mean": x.mean, "stderr": x.stderr, "margin": x.margin}
        | _from_first(comparison, name)
        | reference.gap(x.mean, x.margin)
        | endless_columns(instance, x)
        for name, x in comparison.items()
    ]
    scope = "after the burn-in" if instance.is_averaged else "of an episode"
    note = (
        f"Each mean is the {objective_of(instance)} {scope}, averaged over "
        f"{counted(comparison.episodes, 'episode')} with seed {comparison.seed}. Margins (±) give "
        f"95% intervals. Differences are from {baseline}, paired by episode. "
        + _METHODS[comparison.rewards]
    )
    settings = {key: getattr(comparison, key) for key in ("episodes", "seed", "rewards")}
    return _report(instance, reference, settings, rows, [note, *comparison.reasons], comparison)


def exact_report(instance: Instance, policies: Mapping[str, PolicyLike], has_gaps: bool) -> Report:
    for policy in policies.values():  # refuse a wrong name before any work
        builder_of(policy)
    values, reasons, baseline = {}, [], next(iter(policies))
    for position, (label, policy) in enumerate(policies.items()):
        with stage(f"evaluating {label}", position, len(policies)):
            if policy == "auto":
                reasons.append((policy := Auto(instance)).reason)
            values[label] = exact_value(instance, policy)
    reference = reference_for(instance) if has_gaps else NO_REFERENCE
    rows = [
        {"policy": name, "mean": value, "difference": value - values[baseline]}
        | {"gap_percent": gap_percent(value, reference.value), "gap_to": reference.kind}
        | ({"per_arm": value / len(instance.arms)} if instance.is_endless else {})
        for name, value in values.items()
    ]
    what = objective_of(instance)
    note = f"Each mean is the exact expected {what}. Differences are from {baseline}."
    return _report(instance, reference, {"exact": True}, rows, [note, *reasons])


def _report(
    instance: Instance,
    reference: Reference,
    settings: Row,
    rows: list[Row],
    notes: list[str],
    comparison: Comparison | None = None,
) -> Report:
    def plot(ax: drawing.Axes, by_slot: Comparison | None) -> None:
        if by_slot is None:
            drawing.draw_policies(ax, rows, objective_of(instance))
        else:  # `random` would squeeze the other curves together
            kept = {name: x for name, x in by_slot.items() if name != "random" or len(by_slot) < 3}
            plots.plot_slot_rewards(ax, replace(by_slot, results=kept))

    horizon = "no horizon" if instance.is_endless else f"horizon {instance.horizon:,}"
    title = f"{_described(instance)}, discount {instance.discount}, {horizon}"
    settings |= {"reference": reference.kind, "reference_value": reference.value}
    tables = [Table("results", rows, title, FORMATS | {"gap_to": None}, rivals="policy")]
    if comparison:
        tables += [_curves(plots.slot_curves(comparison), "policy", "mean")]
        tables += cost_tables(comparison)
    notes = [*notes, *unsettled_notes(rows), reference.note]
    return Report(
        "compare",
        instance_settings(instance) | settings,
        tables,
        notes + [_PRICE_NOTE] * any(each.name == "slot_prices" for each in tables),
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
    by_name = {name: (x.slots, x.curve.means, x.curve.stderrs) for name, x in regrets.items()}
    curves = _curves(by_name, "learner", "regret")
    known = regrets.reference_reward
    length = f"{counted(regrets.episodes, 'episode')} of {counted(regrets.slots, 'slot')}"
    title = f"{_described(instance)}, {length}"
    title += f", leaving out the first {regrets.burn_in:,}" * bool(regrets.burn_in)
    title += ", with new arms in every episode" * regrets.resample
    notes = [
        f"Regret is against {regrets.reference}, which knows the matrices and earns "
        f"{with_margin(known.mean, known.margin)} a slot. It is the plain sum over a run.",
        f"Each learner made {counted(regrets.runs, 'run')}, with seed {regrets.seed}. Margins (±) "
        f"give 95% intervals. Differences are from {first}, paired by run.",
    ]
    settings = {key: getattr(regrets, key) for key in ("runs", "episodes", "seed", "reference")}
    settings |= {"resample": True} if regrets.resample else {}
    settings |= {"slots": regrets.slots, "burn_in": regrets.burn_in} if instance.is_endless else {}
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
    planner = "lagrangian" if instance.has_costs or instance.is_endless else "finite-horizon"
    policies = {x: x for x in ("myopic", "random", planner)} | {name: trained.agent}
    episodes, seed = scoring_episodes(instance, 10), trained.seed + 1
    rewards = sharpest_rewards(instance)
    comparison = compare(instance, policies, episodes, seed, rewards=rewards, gaps=True)
    scored, reference = simulation_report(comparison), comparison.reference or NO_REFERENCE

    def plot(ax: drawing.Axes, curve: list[Row]) -> None:
        steps, means, margins = ([row[key] for row in curve] for key in curve[0])
        drawing.plot_curves(ax, steps, {name: means}, {name: margins}, legend=False)
        if trained.resample:  # the curve is over several draws, and the references are of one
            ax.set_title(f"Mean over {len(trained.scored_on)} draws of the arms")
        else:
            ax.axhline(comparison["myopic"].mean, color=drawing.COLOURS[4], ls=":", label="myopic")
            if reference.kind is not None:
                ax.axhline(reference.value, color=drawing.COLOURS[1], ls="--", label=reference.kind)
        ax.set(xlabel="environment steps", ylabel=objective_of(instance))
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
