"""95% intervals for fitted probabilities, from the curvature of the likelihood.

Gaps hide moves, so expected counts would overstate what is known. The curvature is taken instead
from differences of the exact gradient, in the logarithms of the entries, with half a move added to
each. On a complete log that gives Haldane and Anscombe's interval for the log-odds.
"""

import numpy as np
from scipy.special import expit

from rmab_env.estimation.em import climb, normalised
from rmab_env.estimation.likelihood import Stretches, expected_counts
from rmab_env.estimation.problem import FitProblem
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import TooLargeError
from rmab_env.support.limits import MAX_INTERVAL_WORK
from rmab_env.support.progress import report
from rmab_env.support.threads import spans

_HALF = 0.5
_NUDGE = 1e-5
_ENTRIES_AT_A_TIME = 4e6
_NORMAL_975 = 1.959963984540054


def logit(chances: Floats) -> Floats:
    """The log-odds, kept finite."""
    return np.log((chances + 1e-12) / (1 - chances + 1e-12))


def log_odds(
    stretches: Stretches, models: Floats, pseudo_counts: Floats, problem: FitProblem
) -> tuple[Floats, Floats]:
    """The centre and variance of the log-odds of each entry of the models."""
    (count, rows, states), allowed = models.shape, problem.allowed()
    is_fitted = np.arange(rows) < states * problem.fitted_actions
    is_fitted[-1] = stretches.hidden
    free = np.flatnonzero(is_fitted & (allowed.sum(axis=1) > 1))
    size = len(free) * states
    work = size * len(stretches.matrices) * states**2 + count * float(size) ** 3
    if work > MAX_INTERVAL_WORK and not stretches.is_complete:
        raise TooLargeError(
            f"the intervals take {work:.0e} operations; the limit is {MAX_INTERVAL_WORK:.0e}. "
            'Use fewer states, or pooling="all"'
        )
    pseudo_counts = np.broadcast_to((pseudo_counts + _HALF) * allowed, models.shape)
    nudge = min(1e-3, 0.02 / stretches.typical_gaps().max())  # too small to mix within a gap
    peak = climb(stretches, normalised(models + nudge * allowed, models), pseudo_counts, nudge / 10)
    totals = np.maximum(peak.counts + pseudo_counts, _HALF)
    others = np.maximum(totals.sum(axis=2, keepdims=True) - totals, _HALF)
    centres, variances = np.log(totals / others), 1 / totals + 1 / others
    if size and not stretches.is_complete:
        for part in spans(count, _ENTRIES_AT_A_TIME / size**2):
            report("intervals", part.start / count)
            found = _variances(stretches, peak.models[part], pseudo_counts[part], part, free)
            variances[part, free] = np.maximum(found, variances[part, free])
    return centres, np.where(allowed.sum(axis=1, keepdims=True) > 1, variances, np.inf)


def _variances(
    stretches: Stretches, models: Floats, pseudo_counts: Floats, part: slice, free: Ints
) -> Floats:
    count, _, states = models.shape
    size = len(free) * states

    def gradient(at: Floats) -> Floats:
        totals = expected_counts(stretches, at, np.arange(part.start, part.stop))[1] + pseudo_counts
        return (totals - totals.sum(axis=2, keepdims=True) * at)[:, free].reshape(count, size)

    here, curvature = gradient(models), np.empty((count, size, size))
    for entry in range(size):
        nudged = models.copy()
        nudged[:, free[entry // states], entry % states] *= np.exp(_NUDGE)
        curvature[:, entry] = (here - gradient(normalised(nudged, models))) / _NUDGE
    sizes, axes = np.linalg.eigh((curvature + curvature.swapaxes(1, 2)) / 2)
    # Each row's common factor has no curvature, but no log-odds depends on it.
    roots = (axes / np.sqrt(np.maximum(sizes, 1e-3))[:, None]).reshape(count, -1, states, size)
    laws = models[:, free, :, None]
    slopes = (roots - (laws * roots).sum(axis=2, keepdims=True)) / (1 - laws)
    return np.square(slopes).sum(axis=3)


def ends(models: Floats, centres: Floats, variances: Floats) -> Floats:
    """(..., 2) the low and high ends, widened where need be to hold the estimate."""
    reach = _NORMAL_975 * np.sqrt(variances)
    low, high = expit(centres - reach), expit(centres + reach)
    return np.stack([np.minimum(low, models), np.maximum(high, models)], axis=-1)
