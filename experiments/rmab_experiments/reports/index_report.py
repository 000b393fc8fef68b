"""The report of `rmab index`: a ranking of the arms, and whether each is indexable."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

from rmab_env import Instance, TooLargeError
from rmab_env.files import json_format
from rmab_env.model.kinds import ACTIVE
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import located
from rmab_env.support.limits import MAX_HORIZON, MAX_NOISY_KINDS
from rmab_env.support.progress import report
from rmab_env.support.result import Row, Table
from rmab_env.support.text import counted
from rmab_env.support.threads import reported_map, stop_if_cancelled
from rmab_experiments.evaluate import drawing
from rmab_experiments.reports import index_plots
from rmab_experiments.reports.index_plots import state_name
from rmab_experiments.reports.report import Report, instance_settings
from rmab_policies import t_step_index
from rmab_policies.indices.hidden.reduction import whittle_discount
from rmab_policies.indices.hidden.t_step import checked_settings
from rmab_policies.indices.interface import ArmIndices, Verdict
from rmab_policies.indices.whittle import indices_of

_ARMS_PLOTTED = 6
_WITNESSES_SHOWN = 10
_KEYS_OF_OTHER_ARMS = ("state", "state_name", "estimated_error")  # left out if no arm has them


class _Copies(NamedTuple):
    """The positions of the arms that share their indices."""

    indices: ArmIndices
    positions: list[int]


class _IndexRequest(NamedTuple):
    instance: Instance
    kinds: list[_Copies]
    beliefs: list[Floats]
    depth: int
    rule: str
    max_age: int


def index_report(
    instance: Instance, beliefs: list[Floats], depth: int, rule: str, max_age: int
) -> Report:
    whittle_discount(instance.discount)
    max_age = checks.whole_number("max_age", max_age, limit=MAX_HORIZON - 1)
    depth, rule = checked_settings(depth, rule)
    asked = _IndexRequest(instance, _copies_of(instance), beliefs, depth, rule, max_age)
    rows, states = _ranked(asked)
    empty = {key for key in rows[0] if all(row[key] is None for row in rows)}
    dropped = empty.intersection(_KEYS_OF_OTHER_ARMS)
    rows = [{key: row[key] for key in row if key not in dropped} for row in rows]

    named = any(row["state_name"] != str(row["state"]) for row in states)
    hidden = ["position", "verdict", "witness_belief", "witness_subsidies", *empty]
    hidden.append("state" if named else "state_name")
    if all(kind.indices.has_known_state for kind in asked.kinds):
        hidden += ["belief", "beliefs_checked", "complete"]
    formats: dict[str, str | None] = {"belief": ".3f", "estimated_error": ".1e", "cost": "g"}
    formats |= dict.fromkeys(("whittle_per_cost", "whittle", "t_step", "myopic"), "#.6g")
    formats |= dict.fromkeys(hidden)
    tables = [Table("results", rows, f"{instance.name}: discount {instance.discount}", formats)]
    if states:
        tables.append(Table("states", states, "Every state of each distinct observed arm", formats))

    settings = instance_settings(instance) | {"depth": depth, "rule": rule, "max_age": max_age}
    return Report(
        "index",
        {key: value for key, value in settings.items() if key not in ("budget", "horizon")},
        tables,
        _notes(asked, rows[0], states) + _witnesses(rows),
        _figures(asked, rows),
        lambda: {"definition": json_format.to_dict(instance)["arms"]},
        (_headline(rows),),
    )


def _headline(rows: list[Row]) -> str:
    top, tested = rows[0], [row["indexable"] for row in rows if row["indexable"] is not None]
    index = "Whittle index" if top.get("estimated_error") is None else "approximate Whittle index"
    if "cost" in top:
        text = f"the highest {index} per unit of cost, {top['whittle_per_cost']:.6g}"
    else:
        text = f"the highest {index}, {top['whittle']:.6g}"
    verdict = f" {sum(tested):,} of {counted(len(tested), 'arm')} passed the indexability test."
    return f"{top['arm']} has {text}." + verdict * bool(tested)


def _copies_of(instance: Instance) -> list[_Copies]:
    """The instance's kinds, joined where only their starts differ, and parted by state names."""
    by_kind: dict[Hashable, _Copies] = {}
    by_content: dict[Hashable, _Copies] = {}
    for n, (arm, kind) in enumerate(zip(instance.arms, instance.kind_of.tolist(), strict=True)):
        if (key := (kind, arm.state_labels)) not in by_kind:
            indices = indices_of(arm, instance.discount)
            by_kind[key] = by_content.setdefault(indices.content(), _Copies(indices, []))
        by_kind[key].positions.append(n)
    return list(by_content.values())


def _ranked(asked: _IndexRequest) -> tuple[list[Row], list[Row]]:
    """A row per arm, ranked, and a row per state of each distinct observed arm."""
    (instance, kinds, beliefs, *_), names = asked, asked.instance.arm_names
    if (noisy := sum(not kind.indices.is_exact for kind in kinds)) > MAX_NOISY_KINDS:
        raise TooLargeError(
            f"there are {noisy:,} distinct noisy arms, and each takes seconds; the limit is "
            f"{MAX_NOISY_KINDS:,}. Use fewer, or the scores of the whittle policy"
        )

    def examine(kind: _Copies) -> tuple[list[Row], list[Row]]:
        (indices, positions), found, rows = kind, {}, []
        for n in positions:
            if (key := beliefs[n].tobytes()) not in found:
                stop_if_cancelled()
                with located(names[n]):
                    found[key] = _at_belief(indices, beliefs[n], asked)
            costs = _cost_columns(instance, n, found[key]["whittle"])
            rows.append({"position": n, "arm": names[n]} | costs | found[key])
        first = {"position": positions[0], "arm": names[positions[0]], "copies": len(positions)}
        return rows, [
            first | {"state": state, "state_name": state_name(indices.arm, state), "whittle": index}
            for state, index in enumerate(indices.by_state().tolist())
        ]

    report("indices", 0.0)
    found = reported_map(f"indices of {len(kinds):,} distinct arms", examine, kinds)
    rows, states = ([row for own in tables for row in own] for tables in zip(*found, strict=True))
    ranked_by = "whittle_per_cost" if "cost" in rows[0] else "whittle"
    rows.sort(key=lambda row: (-row[ranked_by], row["position"]))
    return [{"rank": rank} | row for rank, row in enumerate(rows, 1)], states


def _cost_columns(instance: Instance, n: int, index: float) -> Row:
    """Arm n's cost and its index per unit of that, where activations cost one resource."""
    if not instance.has_costs or len(instance.resources) > 1:
        return {}
    cost = float(instance.kinds.costs[instance.kind_of[n], ACTIVE, 0])
    if_free = math.copysign(math.inf, index) if index else 0.0
    return {"cost": cost, "whittle_per_cost": index / cost if cost else if_free}


def _at_belief(indices: ArmIndices, belief: Floats, asked: _IndexRequest) -> Row:
    """An arm's indices and its test of indexability. What does not apply to the arm is None."""
    arm, discount, depth, rule = indices.arm, indices.discount, asked.depth, asked.rule
    state = int(belief.argmax()) if indices.has_known_state else None
    has_t_step = indices.has_t_step and discount < 1
    row = {
        "state": state,
        "state_name": None if state is None else state_name(arm, state),
        "belief": belief.tolist(),
        "whittle": float(indices.whittle(belief)),
        "estimated_error": None if indices.is_exact else float(indices.error(belief)),
        "t_step": float(t_step_index(arm, belief, discount, depth, rule)) if has_t_step else None,
        "myopic": float(belief @ (arm.reward - arm.passive_reward)),
    }
    verdict = indices.verdict(asked.max_age, belief) if indices.is_testable else None
    witness = None if verdict is None else verdict.witness
    for key in ("indexable", "beliefs_checked", "complete"):
        row[key] = getattr(verdict, key, None)
    return row | {
        "verdict": None if verdict is None else _in_words(indices, verdict),
        "witness_belief": witness and witness.belief.tolist(),
        "witness_subsidies": witness and witness.subsidies.tolist(),
    }


def _in_words(indices: ArmIndices, verdict: Verdict) -> str:
    if not indices.has_known_state:
        return str(verdict)
    if verdict.witness is None:
        return f"indexable in all {indices.arm.states:,} states"
    subsidies = ", ".join(f"{subsidy:.6g}" for subsidy in verdict.witness.subsidies)
    name = state_name(indices.arm, int(verdict.witness.belief.argmax()))
    return f"not indexable: state {name} is indifferent at subsidies {subsidies}"


def _notes(asked: _IndexRequest, top: Row, states: list[Row]) -> list[str]:
    (instance, kinds, _, depth, rule, max_age), notes = asked, []
    with_t_step = [kind.indices.has_t_step for kind in kinds]
    if instance.discount == 1:
        notes.append("At discount 1 the index is that of the long-run average reward.")
        if any(with_t_step):
            notes.append(
                "The t-step index, and the test of indexability of an arm that is not observed, "
                "need a discount below 1, such as --discount 0.9999."
            )
    elif any(with_t_step):
        some = "" if all(with_t_step) else "On arms that are neither noisy nor observed: "
        notes += [
            f"The columns whittle, t step and myopic are three indices at the belief shown. The "
            f"t-step index has depth {depth} and the {rule} rule.",
            f"{some}Indexability was tested exactly at the belief shown and at each one that the "
            f"arm can reach. 'Complete' means that its beliefs settled within {max_age:,} slots "
            "(--max-age); otherwise older ones were not tested.",
        ]
    if states:
        notes.append(
            "An observed arm is ranked in its likeliest initial state, unless --seen STATE:0 "
            "gives another. Its indexability was tested exactly in every state."
        )
    if any(math.isinf(row["whittle"]) for row in states):
        notes.append("An infinite index is null in JSON, blank in CSV, and not plotted.")
    if not all(kind.indices.is_exact for kind in kinds):
        notes.append(
            "A noisy arm's index is approximate, and its estimated error is not a bound. Its "
            "indexability was not tested."
        )
    if len(instance.resources) > 1:
        notes.append(
            "The ranking ignores the costs, as they are in several resources. To choose arms "
            "within this budget, use the lagrangian policy."
        )
    elif "cost" in top:
        notes.append(
            "Arms are ranked by Whittle index per unit of cost, which is infinite if an activation "
            "is free. The other columns and the figures are not divided by the cost."
        )
    if instance.rules is not None:
        notes.append("The indices ignore the rules. The lagrangian policy plans with them.")
    if instance.at_most:
        notes.append("The budget need not be spent: only an index above 0 is worth activating.")
    return notes


def _witnesses(rows: list[Row]) -> list[str]:
    failed = [f"{row['arm']} is {row['verdict']}." for row in rows if row["indexable"] is False]
    rest = f"--json and --out give the witnesses of all {len(failed):,} such arms."
    return failed[:_WITNESSES_SHOWN] + [rest] * (len(failed) > _WITNESSES_SHOWN)


def _figures(asked: _IndexRequest, rows: list[Row]) -> dict[str, drawing.Drawing | None]:
    """Each figure shows the top arms of those that it suits."""
    instance, kinds, beliefs, depth, rule, _ = asked
    arms, discount = instance.arms, instance.discount
    figures: dict[str, drawing.Drawing | None] = {}
    rank_of = {row["position"]: row["rank"] for row in rows}.__getitem__

    def add(
        stem: str, title: str, suited: list[int], plot: Callable[["drawing.Axes", int], object]
    ) -> None:
        def panel(ax: "drawing.Axes", n: int) -> None:
            ax.set_title(drawing.plain(instance.arm_names[n]))
            plot(ax, n)

        top = sorted(suited, key=rank_of)[:_ARMS_PLOTTED]
        legend = min(5, 2 * len(top) + 1) if stem == "index-boundaries" else 0
        drawn = drawing.panels(panel, top, (3.4, 2.9), legend=legend, title=title)
        figures[stem] = drawn if top else None

    hidden = [n for indices, positions in kinds if indices.has_t_step for n in positions]
    # Of the other arms, the copy that ranks highest stands for the rest.
    others = [(min(own, key=rank_of), each) for each, own in kinds if not each.has_t_step]
    average = "Long-run average index"
    add(
        "index-by-age",
        f"Exact Whittle index (lines) and t = {depth} (rings)" if discount < 1 else average,
        hidden,
        lambda ax, n: index_plots.plot_index_by_age(ax, arms[n], discount, depth, rule),
    )
    add(
        "index-boundaries",
        "Decision boundaries (shaded: activate)",
        [n for n in hidden if arms[n].states == 3 and discount < 1],
        lambda ax, n: index_plots.plot_boundaries(ax, arms[n], beliefs[n], discount, depth),
    )
    add(
        "index-by-state",
        "Exact Whittle index" if discount < 1 else average,
        [n for n, indices in others if indices.has_known_state],
        lambda ax, n: index_plots.plot_index_by_state(ax, arms[n], discount),
    )
    add(
        "index-by-belief",
        "Approximate Whittle index\n(bands: estimated error; dots: the belief)",
        [n for n, indices in others if not indices.has_known_state],
        lambda ax, n: index_plots.plot_index_by_belief(ax, arms[n], beliefs[n], discount),
    )
    return figures
