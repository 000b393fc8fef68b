"""What a Markov chain earns for ever, by one sparse factorisation.

At discount 1 the gain g is the long-run reward of a slot, and the relative values h solve

    g = P g,    h = r - durations * g + P h,

with h = 0 at the first state of each closed class. That state's unknown holds the class's gain
instead, so periodic chains and those with several closed classes need no special case.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError


class MarkovChain:
    """A chain whose step from a state lasts `durations` slots, by default one.

    Args:
        moves: (states, states) the law of the next state.
    """

    def __init__(
        self, moves: sparse.csr_matrix, discount: float, durations: Floats | None = None
    ) -> None:
        size, moves = moves.shape[0], moves.copy()
        moves.sum_duplicates()  # SciPy's search for classes never ends on a repeated entry
        moves.eliminate_zeros()
        self._moves, self._discount = moves, discount
        self._durations = np.ones(size) if durations is None else durations
        # Summing the chances of leaving keeps the digits that one minus that of staying would lose.
        leaving = moves - sparse.diags(moves.diagonal())
        system = sparse.diags(leaving @ np.ones(size)) - leaving
        if discount < 1:
            kept = discount**self._durations
            system = sparse.diags(1 - kept) + sparse.diags(kept) @ system
        else:
            self._find_closed_classes()
            closed = np.flatnonzero(self._is_closed)
            gains = self._durations[closed], (closed, self._firsts[closed])
            is_later = self._firsts != np.arange(size)
            system = system @ sparse.diags(1.0 * (is_later | ~self._is_closed))
            system += sparse.csr_matrix(gains, system.shape)
        try:
            self._factors = splu(sparse.csc_matrix(system))
        except RuntimeError:
            raise InputError(
                "some states are left so seldom that rounding would decide the long run; give a "
                "discount below 1, or a horizon"
            ) from None

    def _find_closed_classes(self) -> None:
        count, classes = connected_components(self._moves, connection="strong")
        sources, targets = (classes[states] for states in self._moves.nonzero())
        self._is_closed = (np.bincount(sources[sources != targets], minlength=count) == 0)[classes]
        self._firsts = np.unique(classes, return_index=True)[1][classes]

    def values(self, rewards: Floats) -> tuple[Floats, Floats]:
        """From each step's reward, the gains and the relative values; or 0 and discounted sums."""
        values = self._factors.solve(rewards)
        if self._discount < 1:
            return np.zeros(len(values)), values
        closed = self._is_closed
        gains = values[self._firsts] * closed
        if not closed.all():
            # Counting from the gain of a linked class keeps equal gains equal to the last bit.
            count, parts = connected_components(self._moves, connection="weak")
            linked = np.empty(count)
            linked[parts[closed]] = gains[closed]
            leads = self._moves @ ((gains - linked[parts]) * closed) * ~closed
            gains += (linked[parts] + self._factors.solve(leads)) * ~closed
            values = self._factors.solve(rewards - self._durations * gains * ~closed)
        values[self._firsts[closed]] = 0.0
        return gains, values

    def value(self, start: Floats, rewards: Floats) -> float:
        """The discounted sum of the rewards from a first law, or at discount 1 their average."""
        gains, values = self.values(rewards)
        return float(start @ (values if self._discount < 1 else gains))

    def visits(self, start: Floats) -> Floats:
        """The share of all slots in which a step begins at each state, by their discounts."""
        if self._discount < 1:
            return (1 - self._discount) * self._factors.solve(start, "T").clip(min=0)
        closed = self._is_closed
        passing = self._factors.solve(start * ~closed, "T") * ~closed
        arriving = (start + self._moves.T @ passing) * closed
        by_class = np.bincount(self._firsts, arriving, len(start))
        return self._factors.solve(by_class, "T").clip(min=0) * closed
