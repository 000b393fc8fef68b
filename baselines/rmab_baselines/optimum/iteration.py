"""The optimum of a joint model with no horizon.

With T one slot's back-up, the optimum's reward per slot lies between the least and the greatest
entry of T h - h, for any h (Odoni 1969). Value iteration, damped for the sake of periodic chains,
brings the two together. It cannot if the average depends on the start, and it is slow on slow
chains. Howard's policy iteration for several closed classes then takes over.
"""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import sparse

from rmab_baselines.markov import MarkovChain
from rmab_baselines.optimum.option_kernels import keep_best
from rmab_env import Instance, TooLargeError, View
from rmab_env.beliefs.interface import Graph
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import report

_STEP = 0.85  # the share of a back-up that is taken
_SWEEPS_PER_CHECK, _SWEEPS_WORTH_A_SOLVE, _MOST_POLICIES = 50, 500, 200
_ROUNDING = 1e-13


class Model(Protocol):
    """Numbered joint states, and options in blocks. An option is a state and a choice in it."""

    graph: Graph
    size: int
    firsts: Ints  # each block's first option, and then the number of options
    most_chain_states: int  # for which a policy's chain is factorised

    @property
    def start(self) -> Floats: ...
    def options(self, block: int, /) -> tuple[Floats, Ints]: ...
    def expectations(self, values: Floats) -> Iterator[Floats]: ...
    def chain(self, options: Ints) -> sparse.csr_matrix: ...
    def choice(self, view: View, best: Ints) -> Ints: ...


class Iteration:
    """Solves a model to within `tolerance` of reward per slot.

    Attributes:
        value: The optimum.
        spread: How far the states' values lie apart, or infinity if their averages differ.
    """

    def __init__(self, instance: Instance, model: Model, tolerance: float, sweeps: float) -> None:
        self.graph, self._model, self._discount = model.graph, model, instance.discount
        blocks = map(model.options, range(len(model.firsts) - 1))
        self._rewards, self._states = map(np.concatenate, zip(*blocks, strict=True))
        self._tolerance, self._is_live = tolerance, np.ones(model.size, bool)
        self._bar_dead_ends()
        gains, values = self._iterate_values(sweeps) or self._iterate_policies()
        start, live = model.start, self._is_live
        self.value = float(start @ (gains if instance.is_averaged else values))
        if start[~live].any():
            self.value = -math.inf
        self.spread = np.ptp(values[live]) if np.ptp(gains[live]) <= tolerance else math.inf

    def best_choice(self, view: View) -> Ints:
        """An optimal choice in each episode."""
        return self._model.choice(view, self._best)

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
        """The gains and the values, or None once policy iteration would be quicker."""
        may_solve = self._model.size <= self._model.most_chain_states
        sweeps = min(sweeps, _SWEEPS_WORTH_A_SOLVE) if may_solve else sweeps
        values, earlier = np.zeros(self._model.size), math.inf
        for sweep in range(1, int(sweeps) + 2):
            report("solving for the optimum", min(sweep / sweeps, 1.0))
            steps, self._best = self._greatest(self._rewards, self._means(self._discount * values))
            steps -= values
            low, high = steps[self._is_live].min(), steps[self._is_live].max()
            gain, allowed = (low + high) / 2, self._tolerance + _ROUNDING * min(abs(low), abs(high))
            if high - low <= allowed:
                rest = gain / (1 - self._discount) if self._discount < 1 else 0.0
                return np.full(len(values), gain), values + rest
            values += _STEP * (steps - steps[self._is_live.argmax()]) * self._is_live
            if sweep % _SWEEPS_PER_CHECK == 0:
                rate, earlier = min((high - low) / earlier, 1.0), high - low
                if earlier * rate ** (2 * (sweeps - sweep) / _SWEEPS_PER_CHECK) > allowed:
                    break
        if not may_solve:
            raise TooLargeError(
                "more work than the limit (max_work), as the values of its "
                f"{self._model.size:,} joint states settle slowly or depend on the start"
            )
        return None

    def _iterate_policies(self) -> tuple[Floats, Floats]:
        """A state changes its option for a greater gain, or else for a greater value."""
        states, live = self._states, self._is_live
        for _ in range(_MOST_POLICIES):
            report("solving for the optimum", 1.0)
            moves = sparse.diags(1.0 * live) @ self._model.chain(self._best)
            paid = np.where(live, self._rewards[self._best], 0.0)
            gains, values = MarkovChain(moves.tocsr(), self._discount).values(paid)
            ahead, tie = self._means(gains), _ROUNDING * np.abs(gains) + self._tolerance / 100
            greatest, best = self._greatest(np.where(self._rewards > -np.inf, 0.0, -np.inf), ahead)
            if not (improves := live & (greatest > gains + tie)).any():
                kept = np.where(ahead >= (gains - tie)[states], self._rewards, -np.inf)
                greatest, best = self._greatest(kept, self._means(self._discount * values))
                excess = (greatest - values - gains) * live
                allowed = self._tolerance + _ROUNDING * (np.abs(values) + np.abs(gains))
                if (np.abs(excess) <= allowed).all():
                    return gains, values
                if not (improves := excess > allowed).any():
                    break
            self._best = np.where(improves, best, self._best)
        raise TooLargeError("more digits than a float has, as some of its moves are so rare")
