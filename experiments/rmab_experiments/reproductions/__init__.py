"""Each experiment is a module whose `run(seed, progress)` returns a `Report`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmab_env.support.progress import Progress
    from rmab_experiments.reports.report import Report

PAPER = ("six-arm", "convergence", "high-discount", "indexability", "runtime")
OTHERS = (
    "long-horizon",
    "search",
    "shortfall",
    "leaderboard",
    "classics",
    "bernoulli",
    "noise",
    "agents",
    "tuning",
)


def reproduce(name: str, seed: int, progress: "Progress", **options: Any) -> "Report":
    module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    return module.run(seed, progress, **options)
