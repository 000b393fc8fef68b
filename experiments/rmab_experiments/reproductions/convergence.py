"""How fast the t-step index approaches the t = 15 index, and the exact one."""

import numpy as np
from matplotlib.axes import Axes

from rmab_env.suite.generators import random_arm
from rmab_env.support.arrays import Floats
from rmab_env.support.progress import report
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.reports.report import Report, grouped
from rmab_policies import t_step_index, whittle_index

SAMPLES = 2_715
DISCOUNT = 0.99
CONCENTRATION = 0.3
DEPTHS = (1, 2, 3, 5, 8)
DEEP = 15
EXACT_WITHIN = 1e-9

STATISTICS = {"median": 50, "p90": 90, "p95": 95, "max": 100}
# Jia and Liu's table of errors against t = 15.
PUBLISHED = {
    1: (3.44e-3, 1.37e-2, 2.18e-2, 6.27e-2),
    2: (1.72e-3, 7.98e-3, 1.12e-2, 2.13e-2),
    3: (6.16e-4, 5.87e-3, 9.13e-3, 1.18e-2),
    5: (7.99e-15, 2.89e-3, 4.15e-3, 1.17e-2),
    8: (0.0, 5.01e-4, 8.93e-4, 2.79e-3),
}


def _row(samples: str, against: str, depth: int, values: Floats | tuple[float, ...]) -> Row:
    numbers = dict(zip(STATISTICS, map(float, values), strict=True))
    return {"samples": samples, "against": against, "t": depth} | numbers


def _counted(depth: int, indices: Floats, exact: Floats) -> Row:
    errors, wild = np.abs(indices - exact), np.abs(indices - 0.5) > 0.5 + EXACT_WITHIN
    counts = {"inexact": int((errors > EXACT_WITHIN).sum()), "wild": int(wild.sum())}
    return {"t": depth, **counts, "worst_error": float(errors.max())}


def run(seed: int) -> Report:
    rng = np.random.default_rng(seed)
    indices = {depth: np.empty(SAMPLES) for depth in (*DEPTHS, DEEP)}
    exact = np.empty(SAMPLES)
    for sample in range(SAMPLES):
        report("convergence", sample / SAMPLES)
        arm = random_arm(rng, concentration=CONCENTRATION)
        exact[sample] = whittle_index(arm, arm.initial_belief, DISCOUNT)
        for depth, column in indices.items():
            column[sample] = t_step_index(arm, arm.initial_belief, DISCOUNT, depth)

    hard = np.abs(indices[1] - exact) > EXACT_WITHIN
    rows = [_row("published", f"t = {DEEP}", depth, PUBLISHED[depth]) for depth in DEPTHS]
    for samples, kept in (("all", slice(None)), ("t = 1 inexact", hard)):
        for against, reference in ((f"t = {DEEP}", indices[DEEP]), ("exact", exact)):
            for depth in DEPTHS:
                errors = np.abs(indices[depth] - reference)[kept]
                percentiles = np.percentile(errors, list(STATISTICS.values()))
                rows.append(_row(samples, against, depth, percentiles))
    counts = [_counted(depth, column, exact) for depth, column in indices.items()]

    def plot(ax: Axes, statistic: str) -> None:
        curves = {
            f"{samples}, against {against}": [max(row[statistic], EXACT_WITHIN) for row in group]
            for (samples, against), group in grouped(rows, "samples", "against").items()
        }
        drawing.plot_curves(ax, DEPTHS, curves, legend=False)
        ax.set(yscale="log", xlabel="depth $t$", ylabel=f"{statistic} error (floored at 1e-9)")

    tables = [
        Table("results", rows, "Error of the t-step index", dict.fromkeys(STATISTICS, ".2e")),
        Table("counts", counts, "Indices off by more than 1e-9, and wild ones outside [0, 1]"),
    ]
    note = (
        f"{SAMPLES:,} random three-state arms with Dirichlet {CONCENTRATION} rows, each at one "
        f"uniformly drawn belief. The t = 1 index is inexact on {hard.sum():,} of them. "
        "The paper does not say how it sampled."
    )
    figure = drawing.panels(plot, ("median", "p95"), (4.2, 3.2), legend=3)
    settings = {"seed": seed, "arms": SAMPLES, "discount": DISCOUNT}
    return Report("convergence", settings, tables, [note], {"convergence": figure})
