"""Exact shortfalls from the optimum on random six-arm instances, taken as they come."""

from collections.abc import Sequence

import numpy as np

from rmab_baselines import optimal_value
from rmab_env import Instance, random_instance
from rmab_env.arrays import Floats
from rmab_experiments.comparison import Progress
from rmab_experiments.estimates import Estimate, shortfall_percent
from rmab_experiments.exact import exact_value
from rmab_experiments.report import Table

CONCENTRATIONS = (1.0, 0.3)
INSTANCES = 300

_DRAWS_PER_SEED = 1_000_000


def draw(seed: int, number: int, concentration: float) -> Instance:
    """Six arms, K = 3, budget 1, discount 0.99, T = 6. No two seeds share a draw."""
    return random_instance(concentration=concentration, seed=seed * _DRAWS_PER_SEED + number)


def shortfalls(instance: Instance, policies: Sequence[str]) -> Floats:
    """Each policy's exact shortfall from the optimum, in percent."""
    best = optimal_value(instance)
    return np.array([shortfall_percent(exact_value(instance, name), best) for name in policies])


def shortfall_table(policies: Sequence[str], seed: int, progress: Progress) -> Table:
    """The shortfalls' mean, median and worst, and each policy's record against myopic."""
    rows = []
    for kind, concentration in enumerate(CONCENTRATIONS):
        samples = np.empty((INSTANCES, len(policies)))
        for number in range(INSTANCES):
            progress("unselected instances", (kind + number / INSTANCES) / len(CONCENTRATIONS))
            samples[number] = shortfalls(draw(seed, number, concentration), policies)
        myopic = samples[:, policies.index("myopic")]
        for name, column in zip(policies, samples.T, strict=True):
            estimate = Estimate.of(column)
            rows.append(
                {
                    "rows": f"Dirichlet {concentration:g}",
                    "policy": name,
                    "mean_percent": estimate.mean,
                    "margin_percent": estimate.margin,
                    "median_percent": float(np.median(column)),
                    "worst_percent": float(column.max()),
                    "beats_myopic": int((column < myopic - 1e-9).sum()),
                    "trails_myopic": int((column > myopic + 1e-9).sum()),
                }
            )
    title = f"Shortfall from the optimum at T = 6, on {INSTANCES} unselected instances of each kind"
    return Table("unselected", rows, title)
