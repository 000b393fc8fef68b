"""Compare policies by simulation or exactly, and reproduce the paper's experiments."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmab_experiments.comparison import Comparison, compare
    from rmab_experiments.estimates import Estimate
    from rmab_experiments.exact import exact_value
    from rmab_experiments.registry import make_policy

__all__ = ["Comparison", "Estimate", "compare", "exact_value", "make_policy"]

# Loaded on first use, so that `rmab --help` does not wait for NumPy and Numba.
_MODULES = {
    "Comparison": "comparison",
    "Estimate": "estimates",
    "compare": "comparison",
    "exact_value": "exact",
    "make_policy": "registry",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
