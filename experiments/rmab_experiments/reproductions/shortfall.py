"""Exact gaps to the optimum on random instances of a few arms, taken as they come."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rmab_baselines import optimal_value
from rmab_env import Instance, TooLargeError, random_instance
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

Draw = tuple[Any, ...]  # the arguments of `draw`


def draw(
    seed: int, number: int, concentration: float, arms: int = 6, horizon: float = 6
) -> Instance:
    """K = 3, budget 1, discount 0.99. No two seeds share a draw."""
    seed = seed * _DRAWS_PER_SEED + number
    return random_instance(arms, concentration=concentration, horizon=horizon, seed=seed)


@on_this_thread()
def _gaps_of(policies: Sequence[str], drawn: Draw) -> list[float]:
    instance = draw(*drawn)
    try:
        best = optimal_value(instance)
        return [gap_percent(exact_value(instance, name), best) for name in policies]
    except TooLargeError:
        return [math.nan] * len(policies)


def gaps(draws: Sequence[Draw], policies: Sequence[str]) -> Floats:
    """(draws, policies) exact gaps to the optimum, in percent, or NaN if a draw is too large.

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


def gap_table(
    policies: Sequence[str],
    seed: int,
    counts: Mapping[float, int] | None = None,
    arms: int = 6,
    horizon: float = 6,
) -> Table:
    """The gaps' mean, median and worst, and each policy's record against myopic.

    `counts` has the number of instances at each concentration.
    """
    rows, counts = [], counts or dict.fromkeys(CONCENTRATIONS, INSTANCES)
    tie = 1e-9 if math.isfinite(horizon) else 1e-3  # in percent, and above the solver's error
    draws = [(seed, n, kind, arms, horizon) for kind in counts for n in range(counts[kind])]
    by_kind = np.split(gaps(draws, policies), np.cumsum([*counts.values()])[:-1])
    for concentration, drawn in zip(counts, by_kind, strict=True):
        samples = drawn[~np.isnan(drawn).any(axis=1)]
        myopic = samples[:, policies.index("myopic")]
        for name, column in zip(policies, samples.T, strict=True):
            estimate = Estimate.of(column)
            rows.append(
                {"rows": f"Dirichlet {concentration:g}", "policy": name}
                | {"drawn": len(drawn), "solved": len(samples)}
                | {"mean_percent": estimate.mean, "margin_percent": estimate.margin}
                | {"median_percent": float(np.median(column)), "worst_percent": float(column.max())}
                | {"beats_myopic": int((column < myopic - tie).sum())}
                | {"trails_myopic": int((column > myopic + tie).sum())}
            )
    title = f"Gap to the optimum at T = {horizon}, on unselected instances of {arms} arms"
    return Table("unselected", rows, title, {"margin_percent": ".3f"})


def run(seed: int) -> Report:
    """Horizon-aware policies against infinite-horizon indices."""
    note = "Every value is exact. Margins (±) give 95% intervals over the draw of instances."
    return Report("shortfall", {"seed": seed}, [gap_table(POLICIES, seed)], [note])
