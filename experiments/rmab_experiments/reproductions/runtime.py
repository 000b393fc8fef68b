"""The time per t-step index for t = 1 to 15, on this machine."""

import functools
import platform
import timeit

import numpy as np
from matplotlib.axes import Axes

from rmab_env.suite.generators import random_arm
from rmab_env.support.progress import report
from rmab_env.support.result import Row, Table
from rmab_env.support.threads import on_this_thread
from rmab_experiments.evaluate import drawing
from rmab_experiments.reports.report import Report
from rmab_policies import t_step_index

SAMPLES = 80
BATCH = 200
DISCOUNT = 0.99
DEPTHS = range(1, 16)
# Jia and Liu's median seconds per sample, on a MacBook M4 Pro.
PUBLISHED = {1: 0.0509, 2: 0.0834, 3: 0.0911, 5: 0.1090, 8: 0.1372, 15: 0.2009}


def _plot(ax: Axes, rows: list[Row]) -> None:
    names = {"median_us": "one belief per call", "batched_us": f"{BATCH} beliefs per call"}
    drawing.plot_curves(
        ax, DEPTHS, {name: [row[key] for row in rows] for key, name in names.items()}
    )
    ax.set(xlabel="depth $t$", ylabel="median microseconds per index", ylim=(0, None))


def run(seed: int) -> Report:
    rng = np.random.default_rng(seed)
    arms = [random_arm(rng) for _ in range(SAMPLES)]
    batch = rng.dirichlet(np.ones(3), size=BATCH)
    # Depths take turns within each arm, so that a busy spell slows them all alike.
    microseconds = np.empty((SAMPLES, len(DEPTHS), 2))
    with on_this_thread():
        for sample, arm in enumerate(arms):
            report("runtime", sample / SAMPLES)
            for depth, times in zip(DEPTHS, microseconds[sample], strict=True):
                for column, beliefs in enumerate((arm.initial_belief, batch)):
                    call = functools.partial(t_step_index, arm, beliefs, DISCOUNT, depth)
                    times[column] = 1e6 * min(timeit.repeat(call, number=1, repeat=2))
    rows: list[Row] = [
        {
            "t": depth,
            "median_us": float(np.median(single)),
            "p90_us": float(np.percentile(single, 90)),
            "batched_us": float(np.median(batched)) / BATCH,
            "published_median_us": 1e6 * PUBLISHED[depth] if depth in PUBLISHED else None,
        }
        for depth, (single, batched) in zip(DEPTHS, microseconds.transpose(1, 2, 0), strict=True)
    ]
    formats = dict.fromkeys(rows[0], ".1f") | {"published_median_us": ",.0f"}
    note = (
        f"{SAMPLES} random three-state arms, on one thread, the better of two calls. The median "
        f"and P90 are for one belief per call, set-up included; batched is for {BATCH}. The "
        "published times come from another machine and another program."
    )
    settings = {"seed": seed, "samples": SAMPLES, "machine": platform.machine()}
    table = Table("results", rows, "Microseconds per index", formats)
    return Report("runtime", settings, [table], [note], {"runtime": drawing.panels(_plot, [rows])})
