"""Maximise the likelihood, times a Dirichlet prior, of many models at once.

EM fills the gaps with expected counts. It is slow where gaps hide much, so each two steps are
extrapolated as in SQUAREM (Varadhan and Roland 2008), and kept only if the objective rises.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from rmab_env.estimation.likelihood import Stretches, expected_counts
from rmab_env.support.arrays import Floats
from rmab_env.support.progress import report

_WORK = 2e9  # multiplications, past which the slowest models stop early
_LEAST_CYCLES, _CYCLES = 40, 1_000
_NO_MOVES = 1e-200
_LEVEL = 1e-6  # a later start must gain this much to replace an earlier one


class Peak(NamedTuple):
    models: Floats
    log_likelihoods: Floats
    counts: Floats
    objectives: Floats  # with the prior
    converged: NDArray[np.bool_]


def normalised(counts: Floats, otherwise: Floats) -> Floats:
    """Each row as a law. A row of zeros is taken from `otherwise`."""
    totals = counts.sum(axis=-1, keepdims=True)
    return np.where(totals > _NO_MOVES, counts / np.maximum(totals, _NO_MOVES), otherwise)


def climb(stretches: Stretches, start: Floats, pseudo_counts: Floats, tolerance: float) -> Peak:
    """The peak above `start`, at which no entry moves by more than about `tolerance` in a cycle."""
    models, pseudo_counts = np.array(start), np.broadcast_to(pseudo_counts, start.shape)
    moving, spent = np.arange(len(models)), 0.0
    sizes = (np.diff(stretches.starts[stretches.by_model]) + 10) * start.shape[2] ** 2

    def step(current: Floats) -> tuple[Floats, Floats]:
        log_likelihoods, counts = expected_counts(stretches, current, moving)
        prior = pseudo_counts[moving]
        objectives = log_likelihoods + xlogy(prior, current).sum(axis=(1, 2))
        return normalised(counts + prior, current), objectives

    for cycle in range(_CYCLES):
        first, _ = step(before := models[moving])
        second, reached = step(first)
        change, bend = first - before, second - 2 * first + before
        lengths = np.sqrt(np.square([change, bend]).sum(axis=(2, 3), keepdims=True))
        stride = np.clip(lengths[0] / np.maximum(lengths[1], 1e-300), 1, 2.0 ** (2 + cycle % 12))
        leap = np.maximum(before + 2 * stride * change + stride**2 * bend, 0.01 * second)
        landed, objectives = step(normalised(leap, second))
        models[moving] = np.where((objectives >= reached)[:, None, None], landed, second)
        spent += 3 * sizes[moving].sum()
        moving = moving[np.abs(models[moving] - before).max(axis=(1, 2)) > tolerance]
        report("fitting", 1 - len(moving) / len(models))
        if not len(moving) or (spent > _WORK and cycle >= _LEAST_CYCLES):
            break
    converged = ~np.isin(np.arange(len(models)), moving)
    return at(stretches, models, pseudo_counts)._replace(converged=converged)


def at(stretches: Stretches, models: Floats, pseudo_counts: Floats | float = 0) -> Peak:
    """The models as they are, with their log-likelihoods and counts."""
    log_likelihoods, counts = expected_counts(stretches, models)
    objectives = log_likelihoods + xlogy(pseudo_counts, models).sum(axis=(1, 2))
    return Peak(models, log_likelihoods, counts, objectives, np.ones(len(models), bool))


def highest(peaks: list[Peak]) -> Peak:
    """Each model's best peak. Of level ones, the first."""
    best = Peak._make(map(np.copy, peaks[0]))
    for peak in peaks[1:]:
        better = peak.objectives > best.objectives + _LEVEL
        for kept, new in zip(best, peak, strict=True):
            kept[better] = new[better]
    return best
