"""The likelihood of each arm's log under many models at once, and its posterior over them.

Arms of one group share most of their stretches: a complete log of two states has only eight kinds
of move. So each distinct stretch is worked out once for every model, and an arm's log-likelihood is
a sparse product of its counts with that table. The recursion is that of `likelihood`, with the
models on the last axis so that it runs on the processor's vector units.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.traits import Traits
from rmab_env.model.log import UNSEEN
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel

_STEPS_PER_LOGARITHM, _LEAST_CHANCE = 8, 1e-35  # so that a product cannot underflow
_SIGHTINGS_USED = 150  # an arm with more is weighted down, or one model would take all its weight
_NEGLIGIBLE = -20.0  # a log-likelihood so far below the best


class DistinctStretches(NamedTuple):
    """Distinct stretches. The fields that are not listed here are those of `Stretches`.

    Attributes:
        group: Whose models each one is worked out under: its group's, in its cell of time.
        opens: Whether it begins an arm's log, so that its first state is drawn and not given.
    """

    group: Ints
    opens: Ints
    firsts: Ints
    starts: Ints
    stops: Ints
    matrices: Ints
    shown: Ints
    emissions: Floats
    actives: int


def patterns_of(problem: FitProblem) -> tuple[DistinctStretches, "scipy.sparse.csr_array"]:
    """The log's distinct stretches, and how many times each arm has each."""
    log, by_arm = problem.log, problem.by_arm()
    arm = np.repeat(np.arange(len(log.arms)), np.diff(by_arm.by_model))
    starts, stops = by_arm.starts[:-1], by_arm.starts[1:]
    opens = np.full(len(arm), by_arm.hidden)
    columns = [arm, by_arm.cell, opens, by_arm.firsts, starts, stops, by_arm.weights]
    if not by_arm.hidden:  # an arm's first sighting is then a stretch without steps
        seen = np.flatnonzero(log.state != UNSEEN)
        first = seen[np.diff(log.arm[seen], prepend=-1) > 0]
        added = np.broadcast_arrays(log.arm[first], 0, True, log.state[first], 0, 0, 1.0)
        columns = [np.append(old, new) for old, new in zip(columns, added, strict=True)]
    arm, cell, opens, firsts, starts, stops, weights = columns
    group = log.group_of[arm] * len(problem.cells[1]) + cell

    # Equal stretches are found by a random linear hash, whose sums wrap around at 64 bits.
    lengths = np.diff(by_arm.starts)
    place = np.arange(len(by_arm.matrices)) - by_arm.starts[:-1].repeat(lengths)
    factors = np.random.default_rng(0).integers(2**63, size=(lengths.max(initial=0) + 1, 3)) | 1
    sums = np.append(0, factors[place + 1, 0] * (by_arm.shown * 128 + by_arm.matrices + 129))
    sums, heads = sums.cumsum(), np.column_stack([group, opens, firsts]) @ factors[0]
    _, kept, pattern = np.unique(
        heads + sums[stops] - sums[starts], return_index=True, return_inverse=True
    )
    own = np.array([group, opens, firsts, starts, stops], np.int64)[:, kept].copy()
    patterns = DistinctStretches._make(
        [*own, by_arm.matrices, by_arm.shown, by_arm.emissions, by_arm.actives]
    )
    return patterns, scipy.sparse.csr_array((weights, (arm, pattern)), (len(log.arms), len(kept)))


class PatternTable:
    """Every pattern under each of (groups, rows, K, count) models.

    Attributes:
        log_likelihoods: (patterns, count)
    """

    def __init__(self, patterns: DistinctStretches, models: Floats) -> None:
        groups, _, states, count = models.shape
        self._patterns, self.models = patterns, models
        self._initial = np.ascontiguousarray(models[:, -1])
        passive = patterns.actives  # the number of P among the steps' matrices
        levels = patterns.matrices.max(initial=passive) + 1
        self._powers = np.empty((groups, levels, states, states, count))
        by_action = models[:, :-1].reshape(groups, -1, states, states, count)
        self._powers[:, : passive + 1] = np.roll(by_action, -1, axis=1)
        for level in range(passive + 1, levels):
            root = self._powers[:, level - 1]
            self._powers[:, level] = np.einsum("gijq,gjkq->gikq", root, root)
        longest = (patterns.stops - patterns.starts).max(initial=0)
        self._laws = np.empty((longest + 3, states + 1, count))
        self.log_likelihoods = np.zeros((len(patterns.group), count))
        _fill_log_likelihoods(
            patterns, self._powers, self._initial, self._laws, self.log_likelihoods
        )

    def expected_counts(self, weights: Floats) -> Floats:
        """The moves behind each entry of each model, if patterns occur (patterns, count) times."""
        slopes, firsts = np.zeros_like(self._powers), np.zeros_like(self._initial)
        _fill_slopes(
            self._patterns, self._powers, self._initial, self._laws, weights, slopes, firsts
        )
        passive = self._patterns.actives
        for level in range(slopes.shape[1] - 1, passive, -1):  # the chain rule through squarings
            above, root = slopes[:, level], self._powers[:, level - 1]
            slopes[:, level - 1] += np.einsum("gikq,gjkq->gijq", above, root)
            slopes[:, level - 1] += np.einsum("gkiq,gkjq->gijq", root, above)
        entries = self.models[:, :-1]
        moves = np.roll(slopes[:, : passive + 1], 1, axis=1).reshape(entries.shape) * entries
        return np.concatenate([moves, firsts[:, None]], axis=1)


class ArmEvidence:
    """What a log says of each arm.

    Attributes:
        shares: (arms,) the power to which each arm's likelihood is raised.
        design: (cells, terms) the weights of the terms in time.
    """

    def __init__(self, problem: FitProblem) -> None:
        self.patterns, counts = patterns_of(problem)
        self.design = problem.cells[1]
        self.shares = _SIGHTINGS_USED / np.maximum(problem.sightings(), _SIGHTINGS_USED)
        self._counts = counts.indptr.astype(np.int64), counts.indices.astype(np.int64), counts.data

    def table(self, traits: Traits, *, fine: bool = False) -> PatternTable:
        return PatternTable(self.patterns, traits.models(self.design, fine=fine))

    def posteriors(self, table: PatternTable, prior: Floats, arms: Ints) -> Floats:
        """(arms, models) the chance of each model, from its chance `prior` before the log."""
        out = np.empty((len(arms), len(prior)))
        logs = np.vstack([table.log_likelihoods, np.log(prior)])
        _weigh(self._counts, self.shares, logs, arms, self.shares, out, out[:0])
        return out

    def weigh(
        self, table: PatternTable, prior: Floats, weights: Floats
    ) -> tuple[float, Floats, Floats]:
        """The marginal log-likelihood if each arm counts `weights` times, and what that expects.

        That is how often each model meets each pattern, and how many arms have each model.
        """
        logs = np.vstack([table.log_likelihoods, np.log(prior)])
        arms, met, scratch = np.arange(len(weights)), np.zeros_like(logs), np.empty((1, len(prior)))
        total = _weigh(self._counts, self.shares, logs, arms, weights, scratch, met)
        return total, met[:-1], met[-1]


@inlined
def _forward(
    patterns: DistinctStretches, i: int, powers: Floats, initial: Floats, laws: Floats
) -> None:
    """Fill the law of the state after each step, with the signal's chance in its last row."""
    (states, count), start = initial.shape, patterns.starts[i]
    likelihood = patterns.emissions[patterns.firsts[i]]
    for t in range(patterns.stops[i] - start + 1):
        law, earlier = laws[t], likelihood  # a state that a sighting ruled out adds nothing
        likelihood = patterns.emissions[patterns.shown[start + t - 1]] if t else earlier
        for q in range(count):
            law[states, q] = _LEAST_CHANCE
        for to in range(states):
            for q in range(count):
                law[to, q] = 0.0 if t else initial[to, q] if patterns.opens[i] else 1.0
            for s in range(states if t and likelihood[to] else 0):
                before, moves = laws[t - 1, s], powers[patterns.matrices[start + t - 1], s, to]
                for q in range(count if earlier[s] else 0):
                    law[to, q] += before[q] * moves[q]
            weight = likelihood[to]
            for q in range(count):
                law[to, q] *= weight
                law[states, q] += law[to, q]
        for to in range(states):
            for q in range(count):
                law[to, q] /= law[states, q]


@kernel
def _fill_log_likelihoods(
    patterns: DistinctStretches, powers: Floats, initial: Floats, laws: Floats, out: Floats
) -> None:
    patterns, powers, laws = borrowed(patterns), borrowed(powers), borrowed(laws)
    for i in range(len(out)):
        group, steps = patterns.group[i], patterns.stops[i] - patterns.starts[i]
        _forward(patterns, i, powers[group], initial[group], laws)
        for first in range(0, steps + 1, _STEPS_PER_LOGARITHM):
            product = laws[first, -1]
            for t in range(first + 1, min(first + _STEPS_PER_LOGARITHM, steps + 1)):
                for q in range(len(product)):
                    product[q] *= laws[t, -1, q]
            for q in range(len(product)):
                out[i, q] += math.log(product[q])


@kernel
def _fill_slopes(
    patterns: DistinctStretches,
    powers: Floats,
    initial: Floats,
    laws: Floats,
    weights: Floats,
    slopes: Floats,
    firsts: Floats,
) -> None:
    patterns, powers, laws = borrowed(patterns), borrowed(powers), borrowed(laws)
    slopes, (_, states, count) = borrowed(slopes), initial.shape
    ahead, scaled = laws[-1], laws[-2]
    for i in range(len(weights)):
        group, start = patterns.group[i], patterns.starts[i]
        _forward(patterns, i, powers[group], initial[group], laws)
        for s in range(states):
            for q in range(count):
                ahead[s, q] = weights[i, q]
        for t in range(patterns.stops[i] - start - 1, -1, -1):
            matrix, law, chance = patterns.matrices[start + t], laws[t], laws[t + 1, states]
            likelihood = patterns.emissions[patterns.shown[start + t]]
            earlier = patterns.emissions[patterns.shown[start + t - 1] if t else patterns.firsts[i]]
            for s in range(states):
                weight = likelihood[s]
                for q in range(count):
                    scaled[s, q] = ahead[s, q] * weight / chance[q]
                    ahead[s, q] = 0.0
            for to in range(states):
                for s in range(states if likelihood[to] else 0):
                    moves, slope = powers[group, matrix, s, to], slopes[group, matrix, s, to]
                    for q in range(count if earlier[s] else 0):
                        ahead[s, q] += moves[q] * scaled[to, q]
                        slope[q] += law[s, q] * scaled[to, q]
        for s in range(states if patterns.opens[i] else 0):
            for q in range(count):
                firsts[group, s, q] += laws[0, s, q] * ahead[s, q]


@kernel
def _weigh(
    counts: tuple[Ints, Ints, Floats],
    shares: Floats,
    table: Floats,
    arms: Ints,
    weights: Floats,
    posteriors: Floats,
    met: Floats,
) -> float:
    """The table's last row is the prior. One row of `posteriors` is scratch; `met` may be empty."""
    (starts, patterns, times), models, total = counts, table.shape[1], 0.0
    for place in range(len(arms)):
        n, posterior = arms[place], posteriors[place % len(posteriors)]
        for q in range(models):
            posterior[q] = table[-1, q]
        for i in range(starts[n], starts[n + 1]):
            row, count = table[patterns[i]], times[i] * shares[n]
            for q in range(models):
                posterior[q] += count * row[q]
        highest, mass = -math.inf, 0.0
        for q in range(models):
            highest = max(highest, posterior[q])
        for q in range(models):
            below = posterior[q] - highest
            posterior[q] = math.exp(below) if below > _NEGLIGIBLE else 0.0
            mass += posterior[q]
        for q in range(models):
            posterior[q] /= mass
        total += weights[n] * (highest + math.log(mass))
        for q in range(models if len(met) else 0):
            met[-1, q] += weights[n] * posterior[q]
        for i in range(starts[n], starts[n + 1] if len(met) else 0):
            row, count = met[patterns[i]], times[i] * shares[n] * weights[n]
            for q in range(models):
                row[q] += count * posterior[q]
    return total
