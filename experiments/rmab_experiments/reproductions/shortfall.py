"""Exact gaps to the optimum on random six-arm instances, taken as they come."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from rmab_baselines import optimal_value
from rmab_env import Instance, random_instance
from rmab_env.support.arrays import Floats
from rmab_env.support.progress import report
from rmab_env.support.result import Table
from rmab_env.support.threads import on_this_thread, thread_count
from rmab_experiments.evaluate.estimates import Estimate, gap_percent
from rmab_experiments.evaluate.exact import exact_value
from rmab_experiments.reports.report import Report
from rmab_experiments.runs.processes import in_processes

CONCENTRATIONS = (1.0, 0.3)
INSTANCES = 300
POLICIES = ("myopic", "t-step:5", "whittle", "finite-horizon", "lagrangian", "rollout")

_DRAWS_PER_SEED = 1_000_000
_DRAWS_PER_WORKER = 100  # fewer would not repay starting a process

Draw = tuple[int, int, float]  # the arguments of `draw`


def draw(seed: int, number: int, concentration: float) -> Instance:
    """Six arms, K = 3, budget 1, discount 0.99, T = 6. No two seeds share a draw."""
    return random_instance(concentration=concentration, seed=seed * _DRAWS_PER_SEED + number)


@on_this_thread()
def _gaps_of(policies: Sequence[str], drawn: Draw) -> list[float]:
    instance = draw(*drawn)
    best = optimal_value(instance)
    return [gap_percent(exact_value(instance, name), best) for name in policies]


def gaps(draws: Sequence[Draw], policies: Sequence[str]) -> Floats:
    """(draws, policies) exact gaps to the optimum, in percent.

    Most of the time on instances this small is Python's, so processes share them, not threads.
    """
    solve = functools.partial(_gaps_of, policies)
    workers = min(thread_count(), len(draws) // _DRAWS_PER_WORKER)
    rows: dict[Draw, list[float]] = {}

    def keep(drawn: Draw, row: list[float]) -> None:
        rows[drawn] = row
        report("random instances", len(rows) / len(draws))

    if workers < 2:
        for drawn in draws:
            keep(drawn, solve(drawn))
    else:
        with contextlib.closing(in_processes(solve, draws, workers)) as finished:
            for drawn, future in finished:
                keep(drawn, future.result())
    return np.array([rows[drawn] for drawn in draws])


def gap_table(policies: Sequence[str], seed: int) -> Table:
    """The gaps' mean, median and worst, and each policy's record against myopic."""
    rows = []
    draws = [(seed, number, kind) for kind in CONCENTRATIONS for number in range(INSTANCES)]
    by_kind = np.split(gaps(draws, policies), len(CONCENTRATIONS))
    for concentration, samples in zip(CONCENTRATIONS, by_kind, strict=True):
        myopic = samples[:, policies.index("myopic")]
        for name, column in zip(policies, samples.T, strict=True):
            estimate = Estimate.of(column)
            rows.append(
                {"rows": f"Dirichlet {concentration:g}", "policy": name}
                | {"mean_percent": estimate.mean, "margin_percent": estimate.margin}
                | {"median_percent": float(np.median(column)), "worst_percent": float(column.max())}
                | {"beats_myopic": int((column < myopic - 1e-9).sum())}
                | {"trails_myopic": int((column > myopic + 1e-9).sum())}
            )
    title = f"Gap to the optimum at T = 6, on {INSTANCES} unselected instances of each kind"
    return Table("unselected", rows, title, {"margin_percent": ".3f"})


def run(seed: int) -> Report:
    """Horizon-aware policies against infinite-horizon indices."""
    note = "Every value is exact. Margins (±) give 95% intervals over the draw of instances."
    return Report("shortfall", {"seed": seed}, [gap_table(POLICIES, seed)], [note])
