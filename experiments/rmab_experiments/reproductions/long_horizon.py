"""The paper's six-arm comparison out to horizon 20, exactly, as far as each instance allows."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from rmab_env import load_instance
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.estimates import gap_percent
from rmab_experiments.reports.report import Report
from rmab_experiments.reproductions import six_arm
from rmab_experiments.reproductions.search import PATTERNS
from rmab_experiments.reproductions.six_arm import POLICIES, Curves

HORIZON = 20


def _gaps(curves: Curves) -> Curves:
    best = curves["optimal"]
    return {name: list(map(gap_percent, values, best)) for name, values in curves.items()}


def run(seed: int) -> Report:
    panels = {}
    for position, name in enumerate(PATTERNS):
        with stage(name, position, len(PATTERNS)):
            panels[name] = six_arm.average_rewards(load_instance(name, horizon=HORIZON))
    rows: list[Row] = [
        {"instance": name, "horizon": len(curves["optimal"])}
        | {policy: x[-1] for policy, x in _gaps(curves).items() if policy != "optimal"}
        for name, curves in panels.items()
    ]

    def plot(ax: Axes, subject: tuple[str, str]) -> None:
        row, name = subject
        if row == "rewards":
            six_arm.plot_average_rewards(ax, name, panels[name], legend=False)
        else:
            horizons = np.arange(1, len(panels[name]["optimal"]) + 1)
            drawing.plot_curves(ax, horizons, _gaps(panels[name]), legend=False)
            ax.set(xlabel="horizon $T$", ylabel="gap to the optimum (%)")

    points = six_arm.curve_rows(panels)
    subjects = [*itertools.product(("rewards", "gaps"), panels)]
    title = "Gap to the optimum in percent, at the longest horizon solved"
    return Report(
        "long-horizon",
        {"horizon": HORIZON},
        [Table("results", rows, title, dict.fromkeys(POLICIES, ".2f")), Table("curves", points)],
        ["Every value is exact. The instances were selected for their patterns at T = 6."],
        {"long-horizon": drawing.panels(plot, subjects, (3.2, 2.7), len(panels), legend=5)},
    )
