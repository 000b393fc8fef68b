"""Every scalable policy on every family of the suite, small and large."""

import functools
import tempfile
from pathlib import Path

from rmab_env import InputError, load_instance
from rmab_env.families import FAMILIES
from rmab_experiments.comparison import Progress, part_of
from rmab_experiments.report import Report, Row, Table
from rmab_experiments.sweep.grid import gap_figure, sweep

POLICIES = ("random", "myopic", "one-step", "t-step:5", "whittle", "finite-horizon", "lagrangian")
SEEDS = 2


def _by_family(results: list[Row]) -> list[Row]:
    rows: dict[str, Row] = {}
    for result in results:
        row = rows.setdefault(
            result["instance"], {"family": result["instance"], "margin_percent": 0}
        )
        row[result["policy"]] = result["gap_percent"]
        row["margin_percent"] = max(row.pop("margin_percent"), result["gap_margin_percent"])
    return list(rows.values())


def run(seed: int, progress: Progress) -> Report:
    sizes = {
        "small": ({"arms": 20, "budget": 2, "horizon": 30}, (*POLICIES, "rollout"), 2_000),
        "large": ({"arms": 1_000, "budget": 100, "horizon": 50}, POLICIES, 500),
    }
    tables, figures = [], {}
    for position, (size, (shape, policies, episodes)) in enumerate(sizes.items()):
        instances = {name: load_instance(name, **shape) for name in FAMILIES}  # type: ignore[arg-type]
        with tempfile.TemporaryDirectory() as folder:
            report = sweep(
                instances, policies, range(SEEDS * seed, SEEDS * (seed + 1)), Path(folder),
                part_of(progress, position, len(sizes)), episodes=episodes, rewards="expected",
            )  # fmt: skip
        results, failures = (table.rows for table in report.tables[:2])
        if failures:
            raise InputError(f"{failures[0]['instance']}: {failures[0]['error']}")
        title = (
            f"Gap to the upper bound in percent: {shape['arms']:,} arms, budget {shape['budget']}, "
            f"horizon {shape['horizon']}, {SEEDS * episodes:,} episodes"
        )
        formats: dict[str, str | None] = dict.fromkeys((*policies, "margin_percent"), ".2f")
        tables.append(Table(size, _by_family(results), title, formats))
        figures[f"leaderboard-{size}"] = functools.partial(gap_figure, results)
    note = "The parameters are synthetic. The margin (±) is the widest 95% interval in its row."
    return Report("leaderboard", {"seed": seed}, tables, [note], figures)
