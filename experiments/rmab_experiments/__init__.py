"""Compare policies by simulation or exactly, and reproduce the paper's experiments."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmab_experiments.deploy.planning import Plan, plan
    from rmab_experiments.evaluate.comparison import Comparison, PolicyResult, compare
    from rmab_experiments.evaluate.estimates import Curve, Estimate
    from rmab_experiments.evaluate.exact import exact_value
    from rmab_experiments.evaluate.registry import make_policy
    from rmab_experiments.evaluate.regret import LearnerResult, Regrets, regret
    from rmab_experiments.evaluate.training import Trained, train
    from rmab_experiments.reports.study_report import Study
    from rmab_experiments.runs.studies import study

__all__ = [
    "Comparison",
    "Curve",
    "Estimate",
    "LearnerResult",
    "Plan",
    "PolicyResult",
    "Regrets",
    "Study",
    "Trained",
    "compare",
    "exact_value",
    "make_policy",
    "plan",
    "regret",
    "study",
    "train",
]

# Loaded on first use, so that `rmab --help` does not wait for NumPy and Numba.
_MODULES = {
    "Comparison": "evaluate.comparison",
    "Curve": "evaluate.estimates",
    "Estimate": "evaluate.estimates",
    "LearnerResult": "evaluate.regret",
    "Plan": "deploy.planning",
    "PolicyResult": "evaluate.comparison",
    "Regrets": "evaluate.regret",
    "Study": "reports.study_report",
    "Trained": "evaluate.training",
    "compare": "evaluate.comparison",
    "exact_value": "evaluate.exact",
    "make_policy": "evaluate.registry",
    "plan": "deploy.planning",
    "regret": "evaluate.regret",
    "study": "runs.studies",
    "train": "evaluate.training",
}


def __getattr__(name: str) -> Any:
    if name in ("cli", "deploy", "evaluate", "reports", "reproductions", "runs"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
