"""Terms in time: all arms may drift together, and an arm may change after it joins.

A move's log-odds get one piecewise-linear term in the calendar, and one in the arm's tenure, which
is the number of slots since its first row. Both are measured from the present, so a model's own
matrices are those of the log's end.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.model.log import UNSEEN, Log
from rmab_env.support.arrays import Floats, Ints

_KNOTS = 6
TERMS = 2 * _KNOTS

_CELLS_PER_PIECE = np.array([[3], [2]])  # of the calendar, and of tenure
_LEAST_TENURE = 32  # slots, at the last knot


class Timeline(NamedTuple):
    """Where the knots are. Its times are the clock's, so they serve for a later log too.

    Attributes:
        first, last: The times of the log's first and last moves.
        tenure: The slots from the median arm's first row to the last move.
    """

    first: float
    last: float
    tenure: float

    @classmethod
    def of(cls, log: Log) -> "Timeline":
        first = log.slot.min()
        last = max(log.slot.max() - 1, first + 1)
        times = log.clock.start + log.clock.length * np.array([first, last], dtype=float)
        tenure = last - np.median(log.slot[np.diff(log.arm, prepend=-1) > 0])
        return cls(times[0], times[1], float(tenure))

    def cells(self, log: Log, joined: Ints) -> tuple[Ints, Floats]:
        """The cell of the moves that lead to each row, and the (cells, TERMS) weights of the terms.

        Nearby times share a cell, and so one set of matrices. So do all the moves of a gap, which
        are dated toward its end, since the later ones do most to decide what is seen.
        """
        slots, kept = log.slot - 1, (log.state != UNSEEN) | (log.action > 0)  # no blank ends a gap
        slots[kept] -= np.maximum(np.diff(log.slot[kept], prepend=0) - 1, 0) // 3
        first, last = (np.array([self.first, self.last]) - log.clock.start) / log.clock.length
        calendar, knots = np.linspace(first, last, _KNOTS), np.arange(_KNOTS)
        longest = max(_LEAST_TENURE, (last - first) / 2)
        tenures = np.append(0, np.geomspace(2, longest, _KNOTS - 1))
        places = np.interp(slots, calendar, knots), np.interp(slots - joined, tenures, knots)
        steps = np.rint(places * _CELLS_PER_PIECE).astype(np.int64)
        keys = steps[0] * (steps[1].max(initial=0) + 1) + steps[1]
        _, one_each, cell = np.unique(keys, return_index=True, return_inverse=True)
        present = np.array([[knots[-1]], [np.interp(self.tenure, tenures, knots)]])
        return cell, _hats(steps[:, one_each] / _CELLS_PER_PIECE) - _hats(present)


def _hats(places: Floats) -> Floats:
    """(cells, TERMS) each knot's weight, from (2, cells) places that are counted in knots."""
    weights = np.maximum(1 - np.abs(places.T[..., None] - np.arange(_KNOTS)), 0)
    return weights.reshape(-1, TERMS)
