"""The scoreboard: agents and learners on a fixed set of tasks, beside policies that know them."""

from pathlib import Path
from typing import Any

from rmab_experiments.reports.report import Report
from rmab_experiments.runs.scoreboard.options import Options
from rmab_experiments.runs.scoreboard.scoring import scored


def run(seed: int, folder: Path | None = None, **flags: Any) -> Report:
    return scored(Options(**flags), seed, folder)
