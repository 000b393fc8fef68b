"""The optimum or the upper bound that gaps are measured from."""

import contextlib
import math
from typing import NamedTuple

from rmab_baselines import optimal_value, upper_bound
from rmab_baselines.bound.lagrangian import searched_bound
from rmab_env import Instance, TooLargeError
from rmab_env.support.progress import stage
from rmab_env.support.result import Row
from rmab_env.support.text import counted
from rmab_experiments.evaluate.estimates import gap_percent

_QUICK_WORK = 10_000_000  # a second or two


class Reference(NamedTuple):
    """What gaps are measured from."""

    kind: str | None  # "optimum", "upper bound", or None
    value: float
    note: str

    def gap(self, mean: float, margin: float) -> Row:
        return {
            "gap_percent": gap_percent(mean, self.value),
            "gap_margin_percent": 100 * margin / abs(self.value) if self.value else math.nan,
            "gap_to": self.kind,
        }


NO_REFERENCE = Reference(None, math.nan, "Gaps were not computed.")


def reference_for(instance: Instance, effort: float = 1.0) -> Reference:
    """The optimum if a few seconds' work finds it, and otherwise the tightest bound at hand."""
    work = math.ceil(effort * _QUICK_WORK)
    with contextlib.suppress(TooLargeError), stage("the optimum", 0, 3):
        value = optimal_value(instance, max_work=work)
        return Reference("optimum", value, f"Gaps are to the exact optimum, {value:.6g}.")
    try:
        with stage("the upper bound", 1, 3):
            value, how = upper_bound(instance), "the Lagrangian upper bound"
    except TooLargeError as error:
        return Reference(None, math.nan, f"There are no gaps: {error}.")
    with contextlib.suppress(TooLargeError), stage("a tighter bound", 2, 3):
        tighter, slots = (value, 0) if instance.is_endless else searched_bound(instance, work // 2)
        if tighter < value and slots:
            value = tighter
            how = f"an upper bound tightened by searching {counted(slots, 'slot')} ahead"
    note = (
        f"The optimum takes too long to compute here, so gaps are to {how}, {value:.6g}. "
        "A policy's gap to the optimum is no larger."
    )
    return Reference("upper bound", value, note)
