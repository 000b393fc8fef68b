"""Compare policies by simulation or exactly, and reproduce the paper's experiments."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmab_experiments.deploy.planning import Plan, plan
    from rmab_experiments.evaluate.auto import Auto
    from rmab_experiments.evaluate.comparison import Comparison, compare
    from rmab_experiments.evaluate.estimates import Curve, Estimate
    from rmab_experiments.evaluate.exact import exact_value
    from rmab_experiments.evaluate.registry import make_policy
    from rmab_experiments.evaluate.regret import LearnerResult, Regrets, regret
    from rmab_experiments.evaluate.training import Trained, train
    from rmab_experiments.evaluate.trajectories import trajectories
    from rmab_experiments.evaluate.trial import PolicyResult
    from rmab_experiments.reports.study_report import Study
    from rmab_experiments.runs.scoreboard.result import Scoreboard
    from rmab_experiments.runs.scoreboard.scoring import scoreboard
    from rmab_experiments.runs.studies import study

__all__ = [
    "Auto",
    "Comparison",
    "Curve",
    "Estimate",
    "LearnerResult",
    "Plan",
    "PolicyResult",
    "Regrets",
    "Scoreboard",
    "Study",
    "Trained",
    "compare",
    "exact_value",
    "make_policy",
    "plan",
    "regret",
    "scoreboard",
    "study",
    "train",
    "trajectories",
]

# Loaded on first use, so that `rmab --help` does not wait for NumPy and Numba.
_MODULES = {
    "deploy.planning": ("Plan", "plan"),
    "evaluate.auto": ("Auto",),
    "evaluate.comparison": ("Comparison", "compare"),
    "evaluate.trial": ("PolicyResult",),
    "evaluate.estimates": ("Curve", "Estimate"),
    "evaluate.exact": ("exact_value",),
    "evaluate.registry": ("make_policy",),
    "evaluate.regret": ("LearnerResult", "Regrets", "regret"),
    "evaluate.training": ("Trained", "train"),
    "evaluate.trajectories": ("trajectories",),
    "reports.study_report": ("Study",),
    "runs.scoreboard.result": ("Scoreboard",),
    "runs.scoreboard.scoring": ("scoreboard",),
    "runs.studies": ("study",),
}


def __getattr__(name: str) -> Any:
    if name in ("cli", "deploy", "evaluate", "reports", "reproductions", "runs"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
