"""A linear programme that is solved again and again, for other costs and other supplies.

HiGHS starts from its last basis, and a basis answers at once for every supply that it keeps
feasible. Among several optima, either shortcut could pick one that depends on what was solved
before. So fixed, tiny costs break ties, and a programme with a tie left is solved from scratch.
"""

import threading
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from rmab_env import InputError
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.threads import stop_if_cancelled

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing to start
    "dual_feasibility_tolerance": 1e-10,
}
_TIE_BREAK, _TIE = 1e-5, 1e-9
_SHARING = 5  # supplies for each of their entries, from which a basis is worth trying on them all


class WarmProgramme(threading.local):
    """Minimise costs . x over x >= 0, where `matrix` x = sides. Supplies are the first sides.

    Each thread has a model of its own, and so does a copy.
    """

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self._matrix, self._posed = matrix, b""
        self._tie_breaks = _TIE_BREAK * np.random.default_rng(0).random(matrix.shape[1])
        self._model = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._model.setOptionValue(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return WarmProgramme, (self._matrix,)

    def pose(self, rows: Ints, sides: Floats, columns: Ints, costs: Floats) -> None:
        """Take these rows and columns of the matrix. If only the costs are new, it stays warm."""
        self._costs = costs + self._tie_breaks[columns]
        if (posed := b"".join(x.tobytes() for x in (rows, sides, columns))) == self._posed:
            self._model.changeColsCost(len(costs), np.arange(len(costs)), self._costs)
        else:
            self._posed, self._part, self._sides = posed, self._matrix[rows][:, columns], sides
            self._start_afresh()

    def _start_afresh(self) -> None:
        model, part, sides, count = self._model, self._part, self._sides, len(self._costs)
        model.clearModel()
        model.addVars(count, np.zeros(count), np.full(count, np.inf))
        model.changeColsCost(count, np.arange(count), self._costs)
        model.addRows(len(sides), sides, sides, part.nnz, part.indptr, part.indices, part.data)

    def solutions(self, supplies: Ints, wanted: int) -> Floats:
        """(supplies, wanted) the first variables of each supply's optimum."""
        found, left = np.empty((len(supplies), wanted)), np.lexsort(supplies.T)
        while len(left):
            stop_if_cancelled()
            found[left[0]], basis = self._solved(supplies[left[0]], wanted)
            left = left[1:]
            if basis is not None and len(left) > _SHARING * supplies.shape[1]:
                entries = np.eye(supplies.shape[1], len(basis))
                slopes = np.array([self._model.getBasisSolve(x)[1] for x in entries])
                values = supplies[left] @ slopes + self._model.getBasisSolve(self._sides)[1]
                # A negative number in the basis stands for a row's slack, which must stay 0.
                fits = (values.min(axis=1) > -_TIE) & (values[:, basis < 0] < _TIE).all(axis=1)
                found[left[fits]] = values[fits] @ (basis[:, None] == np.arange(wanted))
                left = left[~fits]
        return found

    def _solved(self, supply: Floats, wanted: int) -> tuple[Floats, Ints | None]:
        """The first variables of the optimum, and its basis unless there is a tie."""
        model = self._model
        if self._run(supply):
            solution, basis = model.getSolution(), model.getBasicVariables()[1]
            if np.count_nonzero(np.array(solution.col_dual) < _TIE) <= np.count_nonzero(basis >= 0):
                return solution.col_value[:wanted], basis
        self._start_afresh()
        if not self._run(supply):
            reason = model.modelStatusToString(model.getModelStatus())
            raise InputError(f"the programme was not solved ({reason}); use lagrangian")
        return model.getSolution().col_value[:wanted], None

    def _run(self, supply: Floats) -> bool:
        self._model.changeRowsBounds(len(supply), np.arange(len(supply)), supply, supply)
        self._model.run()
        return self._model.getModelStatus() == highspy.HighsModelStatus.kOptimal
