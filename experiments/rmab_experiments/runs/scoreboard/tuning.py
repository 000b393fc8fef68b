"""The settings that each method may try, and those that the published search chose for each task.

Every method with settings has the same number of candidates, and the first is its default. Each is
run once on each of a task's two practice instances, with the task's own budget of slots.
`rmab reproduce tuning` repeats the search. Its table ships beside this file, as `tuning.csv`.
"""

import csv
import functools
import itertools
from pathlib import Path
from typing import Any

from rmab_env.support.result import Row
from rmab_experiments.reports.report import grouped

Settings = dict[str, Any]

SEARCH = Path(__file__).with_name("tuning.csv")


def _grid(**values: tuple[Any, ...]) -> list[Settings]:
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


_FREQUENT_UPDATES = {"envs": 32, "n_steps": 16, "batch_size": 256}

CANDIDATES: dict[str, list[Settings]] = {
    "PPO": [
        {},
        _FREQUENT_UPDATES | {"gamma": 0.8, "gae_lambda": 0.7},
        _FREQUENT_UPDATES | {"gamma": 0.8, "gae_lambda": 0.7, "learning_rate": 3e-3},
        _FREQUENT_UPDATES | {"gamma": 0.95, "gae_lambda": 0.8, "learning_rate": 3e-3},
    ],
    "DQN": [{}, {"learning_rate": 3e-3}, *_grid(gamma=(0.8,), learning_rate=(1e-3, 3e-3))],
    "shared": _grid(learning_rate=(5e-3, 1.5e-2), trace=(0.5, 0.8)),
    "thompson": [{}, {"max_discount": 0.9}, *_grid(sampled_share=(0.2,), max_discount=(0.99, 0.9))],
    "plug-in": _grid(opening=(20, 1), max_discount=(0.99, 0.9)),
    "optimistic": _grid(radius=(1.0, 0.3), doubt_resting=(True, False)),
    "hierarchical": [{}, {"optimism": 1.0}, {"optimism": 0.2}, {"opening": 8_000}],
    "q-whittle": _grid(exploring=(50, 2), spell=(12, 120)),
}


def settings_text(settings: Settings) -> str:
    return " ".join(f"{key}={value}" for key, value in settings.items())


def best_rows(search: list[Row]) -> list[Row]:
    """For each task and method, the row of the candidate that scored highest, or the first such."""
    groups = grouped(search, "task", "policy").values()
    return [max(rows, key=lambda row: float(row["score"])) for rows in groups]


@functools.cache
def _chosen() -> dict[tuple[str, str], int]:
    with SEARCH.open(encoding="utf-8-sig", newline="") as file:
        best = best_rows(list(csv.DictReader(file)))
    return {(row["task"], row["policy"]): int(row["candidate"]) for row in best}


def tuned_settings(task: str, method: str) -> Settings:
    """What the published search chose. A policy, or a user's own method, has no settings."""
    return CANDIDATES[method][_chosen()[task, method]] if method in CANDIDATES else {}
