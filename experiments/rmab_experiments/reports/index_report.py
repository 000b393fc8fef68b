"""The report of `rmab index`: a ranking of the arms, and whether each is indexable."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from rmab_env import Instance
from rmab_env.files import json_format
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_HORIZON
from rmab_experiments.evaluate.comparison import Progress
from rmab_experiments.reports import index_plots, plots
from rmab_experiments.reports.index_rows import Copies, IndexSettings, copies_of, index_rows
from rmab_experiments.reports.report import Report, Row, Table, instance_settings
from rmab_policies.indices.hidden.reduction import whittle_discount
from rmab_policies.indices.hidden.t_step import checked_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ARMS_PLOTTED = 6
_WITNESSES_SHOWN = 10
_KEYS_OF_OTHER_ARMS = ("state", "state_name", "estimated_error")  # left out if no arm has them


class _Figure(NamedTuple):
    stem: str
    title: str
    plot: Callable[["Axes", int], Any]  # one arm's panel. It may return legend handles

    def draw(self, instance: Instance, ranked: list[int]) -> "Figure":
        handles = []

        def panel(ax: "Axes", n: int) -> None:
            ax.set_title(plots.plain(instance.arm_names[n]))
            handles.append(self.plot(ax, n))

        figure = plots.panels(panel, ranked[:_ARMS_PLOTTED], (3.4, 2.9))()
        if handles[0]:
            columns = min(5, 2 * len(ranked) + 1)
            figure.legend(handles=handles[0], loc="outside lower center", ncols=columns)
        figure.suptitle(self.title)
        return figure


def index_report(
    instance: Instance,
    beliefs: list[Floats],
    depth: int,
    rule: str,
    max_age: int,
    progress: Progress,
) -> Report:
    whittle_discount(instance.discount)
    max_age = checks.whole_number("max_age", max_age, limit=MAX_HORIZON - 1)
    asked, kinds = IndexSettings(*checked_settings(depth, rule), max_age), copies_of(instance)
    rows, states = index_rows(instance, kinds, beliefs, asked, progress)
    empty = {key for key in rows[0] if all(row[key] is None for row in rows)}
    dropped = empty.intersection(_KEYS_OF_OTHER_ARMS)
    rows = [{key: row[key] for key in row if key not in dropped} for row in rows]

    named = any(row["state_name"] != str(row["state"]) for row in states)
    hidden = ["position", "verdict", "witness_belief", "witness_subsidies", *empty]
    hidden.append("state" if named else "state_name")
    if all(kind.indices.has_known_state for kind in kinds):
        hidden += ["belief", "beliefs_checked", "complete"]
    formats: dict[str, str | None] = {"belief": ".3f", "estimated_error": ".1e", "cost": "g"}
    formats |= dict.fromkeys(("whittle_per_cost", "whittle", "t_step", "myopic"), "#.6g")
    formats |= dict.fromkeys(hidden)
    tables = [Table("results", rows, f"{instance.name}: discount {instance.discount}", formats)]
    if states:
        tables.append(Table("states", states, "Every state of each distinct observed arm", formats))

    settings = instance_settings(instance) | asked._asdict()
    return Report(
        "index",
        {key: value for key, value in settings.items() if key not in ("budget", "horizon")},
        tables,
        _notes(instance, kinds, states, asked) + _witnesses(rows),
        _figures(instance, kinds, rows, beliefs, asked),
        lambda: {"definition": json_format.to_dict(instance)["arms"]},
    )


def _notes(
    instance: Instance, kinds: list[Copies], states: list[Row], asked: IndexSettings
) -> list[str]:
    (depth, rule, max_age), notes = asked, []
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
            f"The t-step index has depth {depth} and the {rule} rule.",
            f"{some}Indexability was tested exactly at the belief shown and at each one that the "
            f"arm can reach. 'Complete' means that its beliefs settled within {max_age:,} slots "
            "(--max-age); otherwise older ones were not tested.",
        ]
    if states:
        notes.append(
            "An observed arm is ranked in its likeliest initial state, or in that of "
            "--seen STATE:0. Its indexability was tested exactly in every state."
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
    elif instance.has_costs:
        notes.append(
            "Arms are ranked by Whittle index per unit of cost, which is infinite if an activation "
            "is free. The other columns and the figures are not divided by the cost."
        )
    if instance.at_most:
        notes.append("The budget need not be spent: only an index above 0 is worth activating.")
    return notes


def _witnesses(rows: list[Row]) -> list[str]:
    failed = [f"{row['arm']} is {row['verdict']}." for row in rows if row["indexable"] is False]
    rest = f"--json and --out give the witnesses of all {len(failed):,} such arms."
    return failed[:_WITNESSES_SHOWN] + [rest] * (len(failed) > _WITNESSES_SHOWN)


def _figures(
    instance: Instance,
    kinds: list[Copies],
    rows: list[Row],
    beliefs: list[Floats],
    asked: IndexSettings,
) -> dict[str, plots.Drawing]:
    """Each figure shows the top arms of those that it suits."""
    arms, discount, (depth, rule, _) = instance.arms, instance.discount, asked
    rank_of = {row["position"]: row["rank"] for row in rows}.__getitem__
    average = "Long-run average index"
    by_age = _Figure(
        "index-by-age",
        f"Exact Whittle index (lines) and t = {depth} (rings)" if discount < 1 else average,
        lambda ax, n: index_plots.plot_index_by_age(ax, arms[n], discount, depth, rule),
    )
    boundaries = _Figure(
        "index-boundaries",
        "Decision boundaries (shaded: activate)",
        lambda ax, n: index_plots.plot_boundaries(ax, arms[n], beliefs[n], discount, depth),
    )
    by_state = _Figure(
        "index-by-state",
        "Exact Whittle index" if discount < 1 else average,
        lambda ax, n: index_plots.plot_index_by_state(ax, arms[n], discount),
    )
    by_belief = _Figure(
        "index-by-belief",
        "Approximate Whittle index\n(bands: estimated error; dots: the belief)",
        lambda ax, n: index_plots.plot_index_by_belief(ax, arms[n], beliefs[n], discount),
    )
    suited: dict[_Figure, list[int]] = {by_age: [], boundaries: [], by_state: [], by_belief: []}
    for indices, positions in kinds:
        if indices.has_t_step:
            suited[by_age] += positions
            if indices.arm.states == 3 and discount < 1:
                suited[boundaries] += positions
        else:
            first = min(positions, key=rank_of)
            suited[by_state if indices.has_known_state else by_belief].append(first)
    return {
        figure.stem: functools.partial(figure.draw, instance, sorted(own, key=rank_of))
        for figure, own in suited.items()
        if own
    }
