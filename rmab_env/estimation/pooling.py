"""Fit a model to each group, to each arm alone, or to each arm near a centre.

An arm's centre is what its group and its traits suggest. Its own counts then move it in two steps,
each against a Dirichlet prior that is worth some number of moves. The first departure is shared by
all actions, so that an arm's quirks are not taken for a response to acting. The second is each
row's own, so that with enough moves an arm ends at its own frequencies.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rmab_env.estimation.em import Peak, at, climb, highest, normalised
from rmab_env.estimation.likelihood import Stretches, expected_counts
from rmab_env.estimation.problem import FitProblem
from rmab_env.support.arrays import Floats

FINE, ROUGH = 1e-9, 1e-4  # tolerances
CERTAIN = 1e12  # a strength that stands for infinity in arithmetic

_STARTS, _STARTS_IF_MANY, _MANY_STEPS = 8, 2, 50_000
_LONG_GAP = 5  # slots
_LONG_HISTORY = 100  # sightings
_OUTLIER_STRENGTH, _OUTLIER_LOG_ODDS = 4.0, 5.0


class Strengths(NamedTuple):
    """How many moves an arm's centre is worth against each of its two departures."""

    shared: float = math.inf
    own: float = math.inf


def fit_groups(problem: FitProblem, *, rough: bool = False) -> list[Peak]:
    """The peak from each start, with a model for each group."""
    stretches, allowed = problem.by_group(), problem.allowed()
    count = _STARTS_IF_MANY if rough or len(stretches.matrices) > _MANY_STEPS else _STARTS
    spread = _spread_starts(problem, 1 if stretches.is_complete else count)
    shape = len(problem.log.groups), *allowed.shape
    starts = (np.broadcast_to(normalised(allowed * each, each), shape) for each in spread)
    return _peaks(problem, stretches, starts, ROUGH if rough else FINE)


def fit_alone(problem: FitProblem, stretches: Stretches, centres: Floats, tolerance: float) -> Peak:
    """A model for each arm. Where an arm's log says nothing, it takes its centre's row."""
    allowed = problem.allowed()
    spread = _spread_starts(problem, 0 if stretches.is_complete else _STARTS_IF_MANY)
    starts = (normalised(allowed * each, centres) for each in (centres + 0.02, *spread))
    peak = highest(_peaks(problem, stretches, starts, tolerance))
    unvisited = (peak.counts + problem.prior).sum(axis=2, keepdims=True) < 1e-12
    return peak._replace(models=np.where(unvisited, centres, peak.models))


def _spread_starts(problem: FitProblem, count: int) -> list[Floats]:
    """A sticky chain, a restless one, then seeded random ones. Gaps can make each a peak."""
    states, actions = problem.states, problem.actions
    rng, even = np.random.default_rng(0), np.full((states, states), 1 / states)
    chains = [0.6 * np.roll(np.eye(states), shift, axis=1) + 0.4 * even for shift in (0, 1)]
    starts = [np.vstack([chain] * actions + [even[0]]) for chain in chains]
    starts += [rng.dirichlet(np.ones(states), actions * states + 1) for _ in range(count - 2)]
    return starts[:count]


def _peaks(
    problem: FitProblem, stretches: Stretches, starts: Iterable[Floats], tolerance: float
) -> list[Peak]:
    """The peak above each start, and if gaps are long, above chains that seldom move within one.

    Over a long gap an ordinary start has mixed completely, so EM finds no slope there.
    """
    allowed, gaps, states = problem.allowed(), stretches.typical_gaps(), problem.states
    prior = problem.prior * allowed
    peaks = [climb(stretches, start, prior, tolerance) for start in starts]
    if gaps.max() >= _LONG_GAP:
        still = np.vstack([np.eye(states)] * problem.actions + [np.ones(states)])
        slow = normalised(still + 0.5 * allowed / (states * gaps[:, None, None]), allowed)
        peaks.append(climb(stretches, slow, prior, min(tolerance, 1e-3 / gaps.max())))
    return peaks


def fit_near(
    stretches: Stretches, centres: Floats, strength: float, prior: float, tolerance: float
) -> Peak:
    """A model for each arm, with each row shrunk toward its centre's."""
    if strength == math.inf:
        return at(stretches, centres)
    return climb(stretches, centres, strength * centres + prior, tolerance)


def departed(
    centres: Floats,
    counts: Floats,
    shared: float,
    own: Floats | float,
    rng: np.random.Generator | None = None,
) -> Floats:
    """The mean of each arm's model given its counts and `Strengths`, or with `rng` a draw of it."""
    models, (arms, _, states) = centres, centres.shape

    def settled(pseudo_counts: Floats) -> Floats:
        return pseudo_counts if rng is None else rng.gamma(pseudo_counts)

    if shared < math.inf:  # scale each entry by the moves made over those expected, in all actions
        chances, moves = (x[:, :-1].reshape(arms, -1, states, states) for x in (centres, counts))
        expected = (moves.sum(axis=3, keepdims=True) * chances).sum(axis=1) + shared * chances[:, 0]
        ratios = settled(moves.sum(axis=1) + shared * chances[:, 0]) / np.maximum(expected, 1e-300)
        scaled = (chances * ratios[:, None]).reshape(arms, -1, states)
        models = normalised(np.concatenate([scaled, centres[:, -1:]], axis=1), centres)
    if np.min(own) < math.inf:
        strengths = np.reshape(own, (-1, 1, 1))
        moved = normalised(settled(np.minimum(strengths, CERTAIN) * models + counts), models)
        models = np.where(strengths < math.inf, moved, models)
    return models


def outlying(problem: FitProblem, centres: Floats) -> tuple[Floats, Floats]:
    """By arm, a low strength if a long history rejects its centre, or else inf; and its counts.

    The test is Schwarz's approximation to the Bayes factor.
    """
    strengths, counts = np.full(len(centres), math.inf), np.zeros_like(centres)
    if len(long := np.flatnonzero(problem.sightings() >= _LONG_HISTORY)):
        stretches = problem.of_arms(long).by_arm()
        peak = fit_near(stretches, centres[long], _OUTLIER_STRENGTH, problem.prior, FINE * 100)
        visits = peak.counts.sum(axis=2) / stretches.typical_gaps()[:, None]
        complexity = (problem.states - 1) / 2 * np.log1p(visits / _OUTLIER_STRENGTH).sum(axis=1)
        lead = peak.log_likelihoods - expected_counts(stretches, centres[long])[0] - complexity
        strengths[long[lead > _OUTLIER_LOG_ODDS]], counts[long] = _OUTLIER_STRENGTH, peak.counts
    return strengths, counts
