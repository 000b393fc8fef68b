"""The paper's six-arm comparison out to horizon 20, and on three arms with no horizon, exactly."""

import itertools
import math

import numpy as np
from matplotlib.axes import Axes

from rmab_baselines import optimal_value
from rmab_env import load_instance
from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.estimates import gap_percent
from rmab_experiments.evaluate.exact import exact_value
from rmab_experiments.reports.report import Report
from rmab_experiments.reproductions import six_arm
from rmab_experiments.reproductions.search import PATTERNS
from rmab_experiments.reproductions.shortfall import gap_table
from rmab_experiments.reproductions.six_arm import POLICIES, Curves

HORIZON = 20
FEW_ARMS = 3
COUNTS = {1.0: 200, 0.3: 20}  # by concentration: sparse rows settle slowly, and cost far more


def _gaps(curves: Curves) -> Curves:
    best = curves["optimal"]
    return {name: list(map(gap_percent, values, best)) for name, values in curves.items()}


def _endless(seed: int) -> list[Table]:
    six, policies = load_instance("six-arm", horizon=math.inf), list(POLICIES)[1:]
    few = six.replace(arms=six.arms[:FEW_ARMS])
    values = {"optimal": optimal_value(few)} | {name: exact_value(few, name) for name in policies}
    rows: list[Row] = [
        {"policy": name, "value": value, "gap_percent": gap_percent(value, values["optimal"])}
        for name, value in values.items()
    ]
    return [
        Table("endless", rows, f"The first {FEW_ARMS} arms of six-arm, with no horizon"),
        gap_table(policies, seed, COUNTS, FEW_ARMS, math.inf),
    ]


def run(seed: int) -> Report:
    panels = {}
    for position, name in enumerate(PATTERNS):
        with stage(name, position, 2 * len(PATTERNS)):
            panels[name] = six_arm.average_rewards(load_instance(name, horizon=HORIZON))
    with stage("no horizon", 1, 2):
        endless = _endless(seed)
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
    results = Table("results", rows, title, dict.fromkeys(POLICIES, ".2f"))
    return Report(
        "long-horizon",
        {"seed": seed, "horizon": HORIZON},
        [results, *endless, Table("curves", points)],
        ["Every value is exact. The named instances were selected for their patterns at T = 6."],
        {"long-horizon": drawing.panels(plot, subjects, (3.2, 2.7), len(panels), legend=5)},
    )
