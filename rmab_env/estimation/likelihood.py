"""The likelihood of sightings with gaps, and the expected counts of the moves behind them.

Seeing s at an activation and s' k slots later has probability (A P^(k-1))[s, s']. In general a
stretch of the log is a product of A and of powers of P, with a signal's likelihood between them.
Each power is taken through P, P^2, P^4, ..., so a gap costs its number of binary digits. The
forward-backward recursion gives the derivative by each matrix, and an entry times its derivative is
the expected count of that move.

A model is an (actions K + 1, K) array: the rows of each action's matrix, P first, and then the law
of a hidden first state.
"""

import math
from typing import NamedTuple

import numpy as np

from rmab_env.model.log import UNSEEN, Log
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import copy, dot, propagate, square_chain
from rmab_env.support.threads import spans, thread_each

_WORK_PER_CALL = 3e6


class Stretches(NamedTuple):
    """Independent stretches of a log, each a first sighting and then steps, by model.

    Attributes:
        by_model: Model m has the stretches from `by_model[m]` to `by_model[m + 1]`.
        starts: Likewise, each stretch's steps.
        weights: How many times each stretch occurs.
        firsts, shown: The signal at a stretch's start, and after each step. UNSEEN is none.
        matrices: Each step's matrix: that of the active action a is a - 1, and P^(2^i) follow.
        emissions: (signals + 1, K) each signal's likelihood by state, and a last row of ones.
        hidden: Whether signals are noisy. If not, a stretch's first state is given.
        actives: How many actions there are beside the passive one.
        cell: Each stretch's cell of time. Those of one model and cell are together.
        factors: (cells, K, K) what multiplies the odds of each move in each cell. It is empty if
            time changes nothing.
    """

    by_model: Ints
    starts: Ints
    weights: Floats
    firsts: Ints
    matrices: Ints
    shown: Ints
    emissions: Floats
    hidden: bool
    actives: int
    cell: Ints
    factors: Floats

    @property
    def is_complete(self) -> bool:
        """Whether every move was seen, so that plain counts are the whole answer."""
        single = len(self.matrices) == len(self.weights) and (self.matrices <= self.actives).all()
        return bool(single) and not self.hidden and not len(self.factors)

    def typical_gaps(self) -> Floats:
        """By model, the mean number of slots from one sighting to the next, and at least 1."""
        models = len(self.by_model) - 1
        lengths = np.diff(self.starts)
        model = np.arange(models).repeat(np.diff(self.by_model)).repeat(lengths)
        slots, sightings = (
            np.bincount(model, self.weights.repeat(lengths) * each, models)
            for each in (2.0 ** np.maximum(self.matrices - self.actives, 0), self.shown != UNSEEN)
        )
        return np.maximum(slots / np.maximum(sightings, 1), 1)


def consecutive_sightings(arm: Ints, state: Ints) -> Ints:
    """(2, pairs) the rows of each sighting that has a next one, and of that next one."""
    seen = np.flatnonzero(state != UNSEEN)
    return np.array([seen[:-1], seen[1:]]).compress(np.diff(arm[seen]) == 0, axis=1)


def merged_moves(moves: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """The distinct rows in order, each with its total weight."""
    sizes = (moves.max(axis=0, initial=0) + 1).tolist()
    if math.prod(sizes) < 2**62:  # one key sorts several times as fast
        keys = np.ravel_multi_index(tuple(moves.T), sizes)
    else:
        keys = np.unique(moves, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(keys)
    new = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return moves[order[new]], np.add.reduceat(weights[order], new) if len(new) else weights


def counted_stretches(
    models: int, states: int, moves: Ints, weights: Floats | None = None, actives: int = 1
) -> Stretches:
    """From rows of (model, state, action, slots until the next sighting, state then)."""
    moves = np.asarray(moves, dtype=np.int64).reshape(-1, 5)
    moves, counts = merged_moves(moves, np.ones(len(moves)) if weights is None else weights)
    model, first, *link = moves.T
    links = np.arange(len(moves)), *link
    return _stretches(models, model, counts, first, links, np.eye(states), actives)


def stretches_of(
    log: Log, model_of: Ints, models: int, actives: int, observation: Floats | None
) -> Stretches:
    """The stretches of a log in which the one that ends at row i has the model `model_of[i]`.

    With no `actives`, every slot moves by P, and a model's rows for one active action go unused.
    """
    action, actives = log.action * bool(actives), max(actives, 1)
    log_rows = np.flatnonzero((log.state != UNSEEN) | (action > 0))
    arm, slot, state, action = (each[log_rows] for each in (log.arm, log.slot, log.state, action))
    start, stop = consecutive_sightings(arm, state)
    model_of, gaps = model_of[log_rows], np.diff(slot, append=0)
    if observation is None and (stop - start == 1).all():
        columns = model_of[stop], state[start], action[start], gaps[start], state[stop]
        return counted_stretches(models, len(log.states), np.transpose(columns), None, actives)
    emissions = np.eye(len(log.states)) if observation is None else observation.T
    if observation is not None:  # no sighting cuts an arm's history in two
        seen = np.flatnonzero(state != UNSEEN)
        start, stop = (seen[~np.isin(seen, rows)] for rows in (stop, start))
    order = np.argsort(model_of[stop], kind="stable")
    start, lengths = start[order], (stop - start)[order]
    owner = np.repeat(np.arange(len(start)), lengths)
    rows = start[owner] + np.arange(len(owner)) - (lengths.cumsum() - lengths)[owner]
    links = owner, action[rows], gaps[rows], state[rows + 1]
    model, once = model_of[start + lengths], np.ones(len(start))
    stretches = _stretches(models, model, once, state[start], links, emissions, actives)
    return stretches._replace(hidden=observation is not None)


def _stretches(
    models: int,
    model: Ints,
    weights: Floats,
    firsts: Ints,
    links: tuple[Ints, ...],
    emissions: Floats,
    actives: int,
) -> Stretches:
    """A link goes from one row to the next. `links` are their stretch, action, gap and signal."""
    stretch, action, gap, shown = (np.asarray(each, np.int64) for each in links)
    bits = (gap - (action > 0)) << actives | (1 << action) >> 1  # bit i says if matrix i is a step
    ends = np.bitwise_count(bits).cumsum(dtype=np.int64)
    matrices = np.empty(ends[-1] if len(ends) else 0, dtype=np.int8)
    for matrix in range(int(bits.max(initial=0)).bit_length()):
        using = np.flatnonzero(bits >> matrix & 1)
        matrices[ends[using] - np.bitwise_count(bits[using] >> matrix)] = matrix
    after = np.full(len(matrices), UNSEEN, dtype=np.int32)
    after[ends - 1] = shown
    by_model = model.searchsorted(np.arange(models + 1))
    starts = np.append(0, ends)[stretch.searchsorted(np.arange(len(model) + 1))]
    emissions = np.ascontiguousarray(np.vstack([emissions, np.ones(emissions.shape[1])]))
    weights, firsts = np.array(weights, float), firsts.astype(np.int32)
    steady = np.zeros(len(model), dtype=np.int64), np.empty((0, 0, 0))
    return Stretches(
        by_model, starts, weights, firsts, matrices, after, emissions, False, actives, *steady
    )


def expected_counts(
    stretches: Stretches, models: Floats, which: Ints | None = None
) -> tuple[Floats, Floats]:
    """The log-likelihood and expected counts of each model, which are those numbered `which`.

    If the odds change with time, the counts are restated for the present: each is scaled by its
    entry's present chance, over its mean chance at the times when that row was used.
    """
    which = np.arange(len(models)) if which is None else np.array(which, dtype=np.int64)
    models, states = np.array(models, dtype=float, order="C"), stretches.emissions.shape[1]
    assert models.shape == (len(which), (stretches.actives + 1) * states + 1, states)
    log_likelihoods, counts = np.empty(len(models)), np.zeros(models.shape)
    longest = int(np.diff(stretches.starts).max(initial=0)) + 1
    levels = int(stretches.matrices.max(initial=stretches.actives)) + 1
    per_model = (
        len(stretches.matrices) / (len(stretches.by_model) - 1) + levels * states
    ) * states**2

    def fill(part: slice) -> None:
        scratch = np.empty((2, levels, states, states)), np.empty((longest + 2, states + 1))
        out = log_likelihoods[part], counts[part], np.empty((3, *models.shape[1:]))
        _fill_counts(stretches, which[part], models[part], *scratch, *out)

    thread_each(fill, spans(len(models), _WORK_PER_CALL / per_model))
    return log_likelihoods, counts


@inlined
def _weigh(law: Floats, likelihood: Floats, states: int) -> float:
    """Condition a law on a signal, whose probability goes in the law's last entry."""
    law[states] = chance = dot(law, likelihood, states)
    for s in range(states):
        law[s] *= likelihood[s] / chance
    return chance


@inlined
def _add_stretch(
    stretches: Stretches, i: int, initial: Floats, work: Floats, laws: Floats, first_counts: Floats
) -> float:
    """Add one stretch's derivatives to `work[1]`, and return its log-likelihood."""
    states, first, weight = len(initial), stretches.starts[i], stretches.weights[i]
    steps, emissions = stretches.starts[i + 1] - first, stretches.emissions
    copy(initial if stretches.hidden else emissions[-1], laws[0], states)
    product, total = _weigh(laws[0], emissions[stretches.firsts[i]], states), 0.0
    for t in range(steps):
        propagate(laws[t], work[0, stretches.matrices[first + t]], laws[t + 1], states)
        product *= _weigh(laws[t + 1], emissions[stretches.shown[first + t]], states)
        if product < 1e-100:
            product, total = 1.0, total + math.log(product)
    total += math.log(product)
    if not total > -math.inf:
        return -math.inf
    ahead, scaled = laws[-1], laws[-2]
    copy(emissions[-1], ahead, states)
    for t in range(steps - 1, -1, -1):
        matrix, likelihood = stretches.matrices[first + t], emissions[stretches.shown[first + t]]
        for s in range(states):
            scaled[s] = ahead[s] * likelihood[s] / laws[t + 1, states]
        for s in range(states):
            ahead[s] = dot(work[0, matrix, s], scaled, states)
            for to in range(states):
                work[1, matrix, s, to] += weight * laws[t, s] * scaled[to]
    for s in range(states if stretches.hidden else 0):
        first_counts[s] += weight * laws[0, s] * ahead[s]
    return weight * total


@inlined
def _add_stretches(
    stretches: Stretches,
    start: int,
    stop: int,
    model: Floats,
    work: Floats,
    laws: Floats,
    counts: Floats,
) -> float:
    """Add the counts of some stretches that share a model, and return their log-likelihood."""
    states, (powers, slopes) = model.shape[1], (work[0], work[1])
    passive = stretches.actives  # the number of P among the steps' matrices
    for row in range(len(model) - 1):
        copy(model[row], powers[(row // states - 1) % (passive + 1), row % states], states)
    for level in range(len(powers)):
        if level > passive:
            square_chain(powers[level - 1], powers[level], states)
        for s in range(states):
            for to in range(states):
                slopes[level, s, to] = 0.0
    total = 0.0
    for i in range(start, stop):
        total += _add_stretch(stretches, i, model[-1], work, laws, counts[-1])
    for level in range(len(powers) - 1, passive, -1):  # the chain rule through each squaring
        above, root = slopes[level], powers[level - 1]
        for s in range(states):
            for to in range(states):
                for k in range(states):
                    slopes[level - 1, s, to] += (
                        above[s, k] * root[to, k] + root[k, s] * above[k, to]
                    )
    for row in range(len(model) - 1):
        slope = slopes[(row // states - 1) % (passive + 1), row % states]
        for to in range(states):
            counts[row, to] += model[row, to] * slope[to]
    return total


@inlined
def _scale(row: Floats, total: float) -> None:
    now = 1e-300
    for to in range(len(row)):
        now += row[to]
    for to in range(len(row)):
        row[to] = row[to] / now * total


@kernel
def _fill_counts(
    stretches: Stretches,
    which: Ints,
    models: Floats,
    work: Floats,
    laws: Floats,
    log_likelihoods: Floats,
    counts: Floats,
    scratch: Floats,
) -> None:
    models, work, laws = borrowed(models), borrowed(work), borrowed(laws)
    stretches, counts, scratch = borrowed(stretches), borrowed(counts), borrowed(scratch)
    (_, rows, states), (then, expected, visits) = models.shape, (scratch[0], scratch[1], scratch[2])
    timed_rows = rows - 1 if len(stretches.factors) else 0
    for m in range(len(models)):
        start, end = stretches.by_model[which[m]], stretches.by_model[which[m] + 1]
        model, own, log_likelihoods[m] = models[m], counts[m], 0.0
        for row in range(rows):
            for to in range(states):
                then[row, to], expected[row, to], visits[row, to] = model[row, to], 1e-300, 0.0
        while start < end:
            stop, cell = start + 1 if timed_rows else end, stretches.cell[start]
            while stop < end and stretches.cell[stop] == cell:
                stop += 1
            for row in range(timed_rows):
                for to in range(states):
                    then[row, to] = model[row, to] * stretches.factors[cell, row % states, to]
                _scale(then[row], 1.0)
            log_likelihoods[m] += _add_stretches(stretches, start, stop, then, work, laws, own)
            for row in range(timed_rows):
                before, visits[row, 0] = visits[row, 0], 0.0
                for to in range(states):
                    visits[row, 0] += own[row, to]
                for to in range(states):
                    expected[row, to] += (visits[row, 0] - before) * then[row, to]
            start = stop
        for row in range(timed_rows):
            for to in range(states):
                own[row, to] *= model[row, to] / expected[row, to]
            _scale(own[row], visits[row, 0])
