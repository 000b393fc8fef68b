"""The optimum of a joint model with no horizon.

With T one slot's back-up, the optimum's reward per slot lies between the least and the greatest
entry of T h - h, for any h (Odoni 1969). Value iteration, damped for the sake of periodic chains,
brings the two together. It cannot if the average depends on the start, and it is slow on slow
chains. Howard's policy iteration for several closed classes then takes over.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from rmab_baselines.markov import MarkovChain
from rmab_baselines.optimum.counts import CountModel
from rmab_baselines.optimum.option_kernels import keep_best
from rmab_env import Instance, TooLargeError
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_DENSE_CHAIN, MAX_SPARSE_CHAIN
from rmab_env.support.progress import report

_TOLERANCE = 1e-10  # of the rewards' range, in each slot
_ROUNDING = 1e-14
_LARGEST_VALUE = 1e7  # in rewards; past it, rounding could hide a better option
_STEP = 0.85  # the share of a back-up that is taken
_SWEEPS_PER_CHECK, _SWEEPS_WORTH_A_SOLVE, _MOST_POLICIES = 20, 200, 200


class ListedModel:
    """Stored moves, with as many options in every state. It is read as a `CountModel` is."""

    def __init__(self, start: Floats, rewards: Floats, moves: sparse.csr_matrix) -> None:
        self.start, self._rewards, self._moves = start, rewards, moves
        self.size, self.firsts = len(start), np.array([0, len(rewards)])

    def options(self, allocation: int) -> tuple[Floats, Ints]:
        return self._rewards, np.arange(self.size).repeat(len(self._rewards) // self.size)

    def expectations(self, values: Floats) -> Iterator[Floats]:
        yield self._moves @ values

    def chain(self, options: Ints) -> sparse.csr_matrix:
        return self._moves[options]


class Iteration:
    """Solves a model, with at most so many `sweeps` of value iteration.

    Attributes:
        value: The optimum.
        best: The option to take in each state.
        spread: How far the states' values lie apart, or infinity if their averages differ.
    """

    def __init__(self, instance: Instance, model: CountModel | ListedModel, sweeps: float) -> None:
        self._model, self._discount = model, instance.discount
        blocks = map(model.options, range(len(model.firsts) - 1))
        self._rewards, self._states = map(np.concatenate, zip(*blocks, strict=True))
        self._scale, self._tolerance = instance.ordinary_range, _TOLERANCE * instance.ordinary_range
        self._is_live = np.ones(model.size, bool)
        self._bar_dead_ends()
        solution = (
            self._iterate_values(_SWEEPS_WORTH_A_SOLVE)
            or self._iterate_policies()
            or self._iterate_values(sweeps)
        )
        if solution is None:
            raise TooLargeError(
                f"more work or digits than the limit, as the values of its {model.size:,} joint "
                "states settle too slowly, or depend on the start"
            )
        (gains, values), start, live = solution, model.start, self._is_live
        self.value = float(start @ (gains if instance.is_averaged else values))
        if start[~live].any():
            self.value = -math.inf
        is_even = np.ptp(gains[live]) <= self._tolerance
        self.spread = float(np.ptp(values[live])) if is_even else math.inf

    def _means(self, values: Floats) -> Floats:
        blocks = list(self._model.expectations(values))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def _greatest(self, rewards: Floats, later: Floats) -> tuple[Floats, Ints]:
        values, best = np.full(self._model.size, -np.inf), np.zeros(self._model.size, np.int64)
        keep_best(rewards, self._states, later, 0, values, best)
        return np.where(self._is_live, values, 0.0), best

    def _bar_dead_ends(self) -> None:
        """Bar each option that may lead to a state with no legal choice."""
        while (stuck := np.isinf(self._greatest(self._rewards, self._rewards)[0])).any():
            self._is_live &= ~stuck
            self._rewards[self._means(1.0 * stuck) > 0] = -np.inf

    def _iterate_values(self, sweeps: float) -> tuple[Floats, Floats] | None:
        """The gains and the values, or None as soon as the sweeps look too few."""
        values, earlier = np.zeros(self._model.size), math.inf
        for sweep in range(1, int(sweeps) + 2):
            report("solving for the optimum", min(sweep / sweeps, 1.0))
            steps, self.best = self._greatest(self._rewards, self._means(self._discount * values))
            steps -= values
            low, high = steps[self._is_live].min(), steps[self._is_live].max()
            gain, allowed = (low + high) / 2, self._tolerance + _ROUNDING * min(abs(low), abs(high))
            if high - low <= allowed:
                rest = gain / (1 - self._discount) if self._discount < 1 else 0.0
                return np.full(len(values), gain), values + rest
            values += _STEP * (steps - steps[self._is_live.argmax()]) * self._is_live
            if sweep % _SWEEPS_PER_CHECK == 0:
                rate, earlier = min((high - low) / earlier, 1.0), high - low
                if earlier * rate ** ((sweeps - sweep) / _SWEEPS_PER_CHECK) > allowed:
                    break
        return None

    def _iterate_policies(self) -> tuple[Floats, Floats] | None:
        """A state changes its option for a greater gain, or else for a greater value."""
        states, live = self._states, self._is_live
        if isinstance(self._model, CountModel) and self._model.size > MAX_DENSE_CHAIN:
            return None
        for _ in range(_MOST_POLICIES):
            report("solving for the optimum", 1.0)
            moves = sparse.diags(1.0 * live) @ self._model.chain(self.best)
            paid = np.where(live, self._rewards[self.best], 0.0)
            if (solution := _evaluated(moves.tocsr(), paid, self._discount)) is None:
                break
            gains, values = solution
            ahead, tie = self._means(gains), _ROUNDING * np.abs(gains) + self._tolerance / 100
            greatest, best = self._greatest(np.where(self._rewards > -np.inf, 0.0, -np.inf), ahead)
            if not (improves := live & (greatest > gains + tie)).any():
                kept = np.where(ahead >= (gains - tie)[states], self._rewards, -np.inf)
                greatest, best = self._greatest(kept, self._means(self._discount * values))
                excess = (greatest - values - gains) * live
                allowed = self._tolerance + _ROUNDING * (np.abs(values) + np.abs(gains))
                if (np.abs(excess) <= allowed).all():
                    largest = _LARGEST_VALUE * max(self._scale, np.abs(paid).max())
                    return solution if np.abs(values).max() <= largest else None
                if not (improves := excess > allowed).any():
                    break
            self.best = np.where(improves, best, self.best)
        return None


def _evaluated(
    moves: sparse.csr_matrix, rewards: Floats, discount: float
) -> tuple[Floats, Floats] | None:
    """A chain's gains and values, unless it is too large.

    Most joint beliefs follow from no cycle of a given policy. They are peeled off in layers, so
    that only the rest is factorised.
    """
    entries, layers = np.bincount(moves.indices, minlength=len(rewards)), []
    layer = np.flatnonzero(entries == 0)
    while len(layer):
        layers.append((layer, rows := moves[layer]))
        np.subtract.at(entries, rows.indices, 1)
        layer = np.unique(rows.indices[entries[rows.indices] == 0])
    if len(core := np.flatnonzero(entries)) > MAX_SPARSE_CHAIN:
        return None
    gains, values = np.zeros((2, len(rewards)))
    gains[core], values[core] = MarkovChain(moves[core][:, core], discount).values(rewards[core])
    for layer, rows in reversed(layers):
        gains[layer] = rows @ gains
        values[layer] = rewards[layer] - gains[layer] + discount * (rows @ values)
    return gains, values
