"""The paper's four six-arm figures, evaluated exactly, beside unselected instances."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from rmab_baselines import optimal_value
from rmab_env import Instance, TooLargeError, load_instance
from rmab_env.files import json_format
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.comparison import compare
from rmab_experiments.evaluate.estimates import gap_percent
from rmab_experiments.evaluate.exact import exact_slot_rewards
from rmab_experiments.evaluate.registry import make_policy
from rmab_experiments.reports.report import Report, grouped
from rmab_experiments.reproductions.search import PATTERNS
from rmab_experiments.reproductions.shortfall import gap_table

POLICIES = {
    "optimal": "optimal",
    "t-step:5": "t = 5",
    "t-step:2": "t = 2",
    "t-step:1": "t = 1",
    "myopic": "myopic",
}
EPISODES = 100_000

Curves = dict[str, list[float]]


def average_rewards(instance: Instance) -> Curves:
    """By policy, the expected discounted reward over T slots divided by T, for T = 1, 2, ...

    The curves end at the instance's horizon, or where the optimum becomes too much work.
    """
    best: list[float] = []
    for horizon in range(1, instance.horizon + 1):
        try:
            with stage(f"T = {horizon}", horizon - 1, instance.horizon):
                best.append(optimal_value(instance.replace(horizon=horizon)) / horizon)
        except TooLargeError:
            break
    # The other policies ignore the horizon, so one pass gives them at every T.
    longest, curves = instance.replace(horizon=len(best)), {"optimal": best}
    for name in list(POLICIES)[1:]:
        slots = exact_slot_rewards(longest, make_policy(name, longest))
        curves[name] = [longest.discounted(slots[:t]) / t for t in range(1, len(best) + 1)]
    return curves


def _checked_by_simulation(instance: Instance, curves: Curves, seed: int) -> list[Row]:
    rows = []
    for name, result in compare(instance, list(POLICIES), EPISODES, seed).items():
        exact = curves[name][-1]
        rows.append(
            {
                "instance": instance.name,
                "policy": name,
                "exact": exact,
                "shortfall_percent": gap_percent(exact, curves["optimal"][-1]),
                "simulated": result.mean / instance.horizon,
                "margin": result.margin / instance.horizon,
                "z": (result.mean - exact * instance.horizon) / result.stderr,
            }
        )
    return rows


def plot_average_rewards(ax: Axes, name: str, curves: Curves, *, legend: bool = True) -> None:
    """Draw one of the paper's six-arm figures: the average reward per slot against the horizon.

    Args:
        ax: The Matplotlib axes to draw on.
        name: The instance's name, for the title.
        curves: By the name of each of the paper's policies, its values. "optimal" must be one.
        legend: Whether to add a legend.

    >>> plot_average_rewards(plt.gca(), "six-arm", {"optimal": [0.6, 0.62]})
    """
    horizons = np.arange(1, len(curves["optimal"]) + 1)
    labelled = {POLICIES[policy]: values for policy, values in curves.items()}
    drawing.plot_curves(ax, horizons, labelled, legend=legend)
    ax.set(xlabel="horizon $T$", ylabel="average reward per slot", title=f"{name} (selected)")


def curve_rows(panels: dict[str, Curves]) -> list[Row]:
    return [
        {"instance": name, "policy": policy, "horizon": horizon, "average_reward": value}
        for name, curves in panels.items()
        for policy, values in curves.items()
        for horizon, value in enumerate(values, start=1)
    ]


def _plot_unselected(ax: Axes, rows: list[Row]) -> None:
    gaps = {POLICIES[x["policy"]]: (x["mean_percent"], x["margin_percent"]) for x in rows}
    drawing.plot_intervals(ax, gaps)
    ax.set(xlabel="mean gap to the optimum (%)", xlim=(0, None))
    ax.set(title=f"unselected, {rows[0]['rows']} rows")


def run(seed: int) -> Report:
    instances = {name: load_instance(name) for name in PATTERNS}
    panels, results = {}, []
    for position, (name, instance) in enumerate(instances.items()):
        with stage(name, position, 20):  # these four are a fifth of the work
            panels[name] = average_rewards(instance)
            results += _checked_by_simulation(instance, panels[name], seed)
    with stage("unselected", 0.25, 1.25):
        unselected = gap_table(list(POLICIES)[1:], seed)

    def plot(ax: Axes, name: str) -> None:
        plot_average_rewards(ax, name, panels[name], legend=False)

    formats = dict.fromkeys(("exact", "simulated", "margin"), ".4f") | {"z": ".1f"}
    title = "Average reward at T = 6 on the four selected instances"
    table = Table("results", results, title, formats, {"shortfall_percent": "gap %"})
    shown = {name: [name] for name in panels} | {"six-arm-overview": list(panels)}
    figures = {file: drawing.panels(plot, shown[file], (4.4, 3.0), 2, legend=5) for file in shown}
    by_kind = grouped(unselected.rows, "rows").values()
    return Report(
        "six-arm",
        {"seed": seed, "episodes": EPISODES},
        [table, unselected, Table("curves", curve_rows(panels))],
        [
            "Average reward is the expected discounted reward over T slots, divided by T. It is "
            "exact, and the optimum is solved for each T.",
            f"Simulation check: {EPISODES:,} episodes; the largest error is "
            f"{max(abs(row['z']) for row in results):.1f} standard errors (z). "
            "Margins (±) give 95% intervals.",
            "The paper does not publish its instances. These four were selected by a seeded search "
            "for its patterns (rmab reproduce search); the unselected ones show what is typical.",
        ],
        figures | {"six-arm-unselected": drawing.panels(_plot_unselected, by_kind, (4.0, 2.2))},
        lambda: {"definitions": [json_format.to_dict(each) for each in instances.values()]},
    )
