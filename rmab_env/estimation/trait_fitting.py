"""Fit the model of `traits` to a log.

The fit maximises the marginal likelihood times a weak normal prior, which takes acting to change
little, and the traits to be normal, unless the log shows otherwise. A refit gives each arm a random
weight and the prior a random centre. So refits vary as much as the log leaves the parameters open
(the weighted Bayesian bootstrap of Newton, Polson and Xu, 2021).
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # its parts load on first use

from rmab_env.estimation.em import normalised
from rmab_env.estimation.patterns import ArmEvidence, patterns_of
from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.traits import BUMPS, Traits, bumps_at, first_loadings, points_of
from rmab_env.support.arrays import Floats
from rmab_env.support.threads import spans, stop_if_cancelled, thread_map

_FEWEST_ARMS = 6  # from which traits can be told
_WORK = 1.6e7  # multiplications in one pass; a larger log is represented by a sample of its arms
_BLOCKS, _SHORTEST_HIDDEN_BLOCK = 200, 20
# The optimiser stops at a slope of `gtol` per standard error. A refit starts near its peak.
_FIT = {"maxiter": 120, "gtol": 0.05, "maxcor": 30, "ftol": 1e-12}
_REFIT = _FIT | {"maxiter": 50, "gtol": 0.12}
_CURVED_UP_TO, _NUDGE = 500, 1e-5  # parameters; the curvature of more costs more than it saves

# The prior's deviations, for the passive rows, for what acting adds to them, and for the first row.
# Each pair is for an average and for the departures from it: of the means over groups, and of the
# loadings over the states that a move starts from.
_MEAN_DEVIATIONS = (3.0, 1.5), (1.0, 0.4), (1.5, 1.0)
_LOADING_DEVIATIONS = (1.0, 0.7), (0.3, 0.1), (1.0, 1.0)
_BUMP_DEVIATION = 1.0
_TERM_DEVIATIONS = 1.0, 0.25  # likewise, over the states that a move starts from


class Fitter:
    """Fits traits to a log, or to as large a sample of its arms as the limit on work allows.

    The optimiser sees one vector: the means and the loadings, stacked, the bumps, and the terms.

    Attributes:
        arms: How many arms it uses.
        start: The pooled fit, with traits that tilt the rows and make them stickier.
    """

    def __init__(self, problem: FitProblem, pooled: Floats) -> None:
        """`pooled` has each group's expected counts if its arms are taken to be alike."""
        states, loadings, allowed = problem.states, first_loadings(problem), problem.allowed()
        sample = _affordable(problem, len(points_of(len(loadings), False)))
        if sample is None or not _shows_traits(sample):
            sample, loadings = _affordable(problem, 1) or problem, loadings[:0]
        self.arms, self._states, self._prior = len(sample.log.arms), states, problem.prior
        self._evidence = ArmEvidence(sample if len(loadings) else _in_blocks(sample))
        if not len(loadings):
            self._evidence.shares[:] = 1

        common = pooled.sum(axis=0) + 0.5 / states
        if not problem.action_effect:
            common[states:-1] = common[:states]
        common = normalised(common, common)
        means = np.log(normalised(pooled + common, pooled))
        self._ruled_out = np.where(allowed > 0, 0, -np.inf)
        terms = np.zeros((self._evidence.design.shape[1], states, states))
        self.start = Traits(
            means + self._ruled_out, np.nan_to_num(loadings), np.zeros(BUMPS), terms
        )
        self._centre = np.zeros((len(means) + len(loadings), *common.shape))
        self._centre[: len(means), :states] = np.log(common[:states])
        self._open = allowed.all(axis=1, keepdims=True)  # the rows that do not absorb
        free = np.vstack([np.ones(means.shape, bool), ~np.isnan(loadings)]) & self._open
        self._free = _joined(free, np.full(BUMPS, len(loadings) > 0), np.ones(terms.shape, bool))
        self._moves_terms = True

        # The optimiser works in units of about a standard error, in which the peak is round.
        spread = pooled * (1 - np.exp(means)) * self._evidence.shares.mean()
        spread *= self.arms / len(problem.log.arms)
        by_trait = np.broadcast_to(spread.sum(axis=0), loadings.shape).copy()
        if problem.action_effect:
            by_trait[-1:] /= 10  # an arm's few activations say little of its response
        by_term = np.broadcast_to(spread[:, :states].sum(axis=0) / 10, terms.shape)
        curvatures = _joined(spread, by_trait, np.full(BUMPS, self.arms / 100), by_term)
        self._axes = scipy.sparse.diags_array((2 + curvatures) ** -0.5)

    def on(self, part: FitProblem) -> "Fitter":
        """The same model and prior, for a part of the log. The terms in time stay as they are."""
        fitter = copy.copy(self)
        fitter._moves_terms = False
        fitter._evidence = ArmEvidence(_affordable(part, len(self.start.chances())) or part)
        return fitter

    def fit(self, start: Traits, rng: np.random.Generator | None = None) -> Traits:
        """The peak above `start`. With `rng`, that of a refit. Loadings of 0 stay at 0."""
        weights, noise = np.ones(len(self._evidence.shares)), np.zeros(len(self._free))
        if rng is not None:
            weights, noise = rng.exponential(size=len(weights)), rng.normal(size=len(noise))
        origin, moving = self._vector(start), self._free.copy()
        first_term = len(moving) - start.terms.size
        moving[start.means.size : first_term] &= start.loadings.any()
        moving[first_term:] = self._moves_terms

        def loss(steps: Floats) -> tuple[float, Floats]:
            stop_if_cancelled()
            value, slopes = self._objective(origin + self._axes @ steps * moving, weights, noise)
            return -value, -(slopes * moving) @ self._axes

        still, options = np.zeros(self._axes.shape[1]), _FIT if rng is None else _REFIT
        found = scipy.optimize.minimize(loss, still, jac=True, method="L-BFGS-B", options=options)
        return self._traits(origin + self._axes @ found.x * moving)

    def learn_curvature(self, peak: Traits) -> None:
        """Take the axes in which this peak is round, so that later fits near it need few steps."""
        free, origin = np.flatnonzero(self._free), self._vector(peak)
        if not 0 < len(free) <= _CURVED_UP_TO:
            return

        def slopes(entry: int) -> Floats:
            nudged = origin + _NUDGE * (np.arange(len(origin)) == entry)
            return self._objective(nudged, np.ones(len(self._evidence.shares)), 0 * origin)[1][free]

        here, *nudged = thread_map(slopes, [-1, *free.tolist()])
        sizes, axes = np.linalg.eigh((here - np.array(nudged)) / _NUDGE)
        self._axes = np.zeros((len(origin), len(free)))
        self._axes[free] = axes / np.sqrt(np.maximum(np.abs(sizes), 1))

    def log_likelihood(self, traits: Traits) -> float:
        table = self._evidence.table(traits)
        return self._evidence.weigh(table, traits.chances(), np.ones(len(self._evidence.shares)))[0]

    def _vector(self, traits: Traits) -> Floats:
        return np.where(self._free, _joined(*traits), 0)

    def _parts(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        stacked, bumps, terms = np.split(vector, np.cumsum([self._centre.size, BUMPS]))
        return stacked.reshape(self._centre.shape), bumps, terms.reshape(self.start.terms.shape)

    def _traits(self, vector: Floats) -> Traits:
        (stacked, *others), groups = self._parts(vector), len(self.start.means)
        return Traits(stacked[:groups] + self._ruled_out, stacked[groups:], *others)

    def _objective(self, vector: Floats, weights: Floats, noise: Floats) -> tuple[float, Floats]:
        """The log-posterior and its gradient. `noise` moves the prior, in its own deviations."""
        traits = self._traits(vector)
        table, design = self._evidence.table(traits), self._evidence.design
        models, chances, count = table.models, traits.chances(), len(traits.loadings)
        value, met, arms = self._evidence.weigh(table, chances, weights)
        counts = table.expected_counts(met)
        if self._prior:
            counts += self._prior / len(chances) / len(design)
            value += self._prior * np.log(models).mean(axis=-1).sum() / len(design)
        slopes = counts - counts.sum(axis=2, keepdims=True) * models
        by_trait = np.einsum("rkq,qt->trk", slopes.sum(axis=0), points_of(count, False))
        by_bump = (arms - arms.sum() * chances) @ bumps_at(count, False)
        penalty, pull = self._penalty(vector, noise)
        by_cell = slopes.sum(axis=-1).reshape(-1, len(design), *models.shape[1:3])
        moves = by_cell[:, :, :-1].sum(axis=0).reshape(len(design), -1, self._states**2)
        by_term = design.T @ moves.sum(axis=1)
        return value - penalty, _joined(by_cell.sum(axis=1), by_trait, by_bump, by_term) - pull

    def _penalty(self, vector: Floats, noise: Floats) -> tuple[float, Floats]:
        """Minus the log-prior, and its gradient."""
        stacked, bumps, terms = self._parts(vector)
        shifts, bump_shifts, term_shifts = self._parts(noise)
        states, actives = self._states, self._evidence.patterns.actives
        departures = stacked - self._centre - self._by_deviation(shifts, 1)
        departures[:, states:-1] -= np.tile(stacked[:, :states], (actives, 1))
        departures -= departures.mean(axis=2, keepdims=True)  # a row's constant changes nothing
        pull = self._by_deviation(departures * self._open, -2) * self._open
        scores = bumps / _BUMP_DEVIATION - bump_shifts
        term_scores = _scaled(terms, 1, _TERM_DEVIATIONS, -1) - term_shifts
        penalty = ((pull * departures).sum() + scores @ scores + np.square(term_scores).sum()) / 2
        pull[:, :states] -= sum(np.split(pull[:, states:-1], actives, axis=1))
        by_term = _scaled(term_scores, 1, _TERM_DEVIATIONS, -1)
        return penalty, _joined(pull, scores / _BUMP_DEVIATION, by_term)

    def _by_deviation(self, values: Floats, power: int) -> Floats:
        """Each part of the parameters, times a power of its deviation under the prior."""
        out, groups, states = np.empty_like(values), len(self.start.means), self._states
        for axis, which, deviations in (
            (0, slice(groups), _MEAN_DEVIATIONS),
            (1, slice(groups, None), _LOADING_DEVIATIONS),
        ):
            passive, active, first = deviations
            each = [passive, *[active] * self._evidence.patterns.actives, first]
            for rows, pair in zip(spans(values.shape[1], states), each, strict=True):
                out[which, rows] = _scaled(values[which, rows], axis, pair, power)
        return out


def _scaled(values: Floats, axis: int, deviations: tuple[float, float], power: int) -> Floats:
    """The average along an axis and the departures from it, each times its deviation's power."""
    count, (common, own) = values.shape[axis], deviations
    average = values.sum(axis=axis, keepdims=True) / count
    return average * (common * math.sqrt(count)) ** power + (values - average) * own**power


def _joined(*parts: Any) -> Any:
    return np.concatenate(parts, axis=None)


def can_afford_terms(problem: FitProblem, steady: Traits) -> bool:
    """Whether a problem with a timeline can have as many traits as its fit without one."""
    sample = _affordable(problem, len(steady.chances()))
    return sample is not None and (not len(steady.loadings) or _shows_traits(sample))


def _shows_traits(problem: FitProblem) -> bool:
    return len(problem.log.arms) >= max(_FEWEST_ARMS, 2 * len(problem.log.groups))


def _affordable(problem: FitProblem, points: int) -> FitProblem | None:
    """A seeded sample that takes arms from each group in turn. None if the groups are too many."""
    log, states = problem.log, problem.states
    patterns, counts = patterns_of(problem)
    levels = int(patterns.matrices.max(initial=patterns.actives)) + 1
    if len(log.groups) * len(problem.cells[1]) * levels * states**3 * points > _WORK:
        return None
    order = problem.shuffled[np.argsort(log.group_of[problem.shuffled], kind="stable")]
    turns = np.arange(len(order)) - log.group_of[order].searchsorted(log.group_of[order])
    order = order[np.argsort(turns, kind="stable")]
    counts = counts[order]
    work = np.diff(counts.indptr) + 10.0
    _, first_uses = np.unique(counts.indices, return_index=True)
    steps = patterns.stops - patterns.starts + 1
    np.add.at(work, counts.indptr.searchsorted(first_uses, "right") - 1, steps * states**2 / 2)
    kept = max(1, int(work.cumsum().searchsorted(_WORK / points)))
    return problem.of_arms(order[:kept])


def _in_blocks(problem: FitProblem) -> FitProblem:
    """The log cut into blocks that stand as arms, so that refits vary even with a single arm."""
    log, rows = problem.log, np.arange(len(problem.log.arm))
    size = max(len(rows) // _BLOCKS, 1 if problem.observation is None else _SHORTEST_HIDDEN_BLOCK)
    place = rows - log.arm.searchsorted(log.arm)
    cuts = place % size == 0
    block = cuts.cumsum() - 1
    shared = np.flatnonzero(cuts & (place > 0))  # such a row also ends the block before
    blocks = replace(
        log.take(np.insert(rows, shared, shared)),
        arms=("",) * (block[-1] + 1),
        group_of=log.group_of[log.arm[cuts]],
        arm=np.insert(block, shared, block[shared] - 1),
    )
    return replace(problem, log=blocks, joined=log.slot[(rows - place)[cuts]])
