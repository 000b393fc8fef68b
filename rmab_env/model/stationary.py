"""The default initial belief: a chain's long-run average from a uniform start."""

import numpy as np

from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.linear import square_chain
from rmab_env.support.progress import report
from rmab_env.support.threads import spans

_WORK_PER_CALL = 1e8
_SQUARED_UP_TO = 200  # states; fingerprints depend on the last bits, so this stays
_RESTART, _NEGLIGIBLE = 1e-60, 1e-40
_PANEL = 64


def stationary_belief(transition: Floats) -> Floats:
    """The stationary law of each (..., K, K) matrix.

    If there are several, it is the long-run average from a uniform start.
    """
    states = transition.shape[-1]
    matrices = transition.reshape(-1, states, states)
    result = np.empty(transition.shape[:-1])  # it owns its memory, so it can be locked
    beliefs = result.reshape(-1, states)
    if states > _SQUARED_UP_TO:
        beliefs[:] = [_by_elimination(matrix) for matrix in matrices]
        return result
    powers = np.empty((2, states, states))
    for part in spans(len(matrices), _WORK_PER_CALL / (64 * (states**3 + 16))):
        if part.start:
            report("finding initial beliefs", part.start / len(matrices))
        _fill_long_run_averages(matrices[part], powers, beliefs[part])
    return result


@kernel
def _fill_long_run_averages(transitions: Floats, powers: Floats, out: Floats) -> None:
    # The lazy chain (I + P) / 2 has the same long-run averages and is never periodic.
    arms, states = out.shape
    for n in range(arms):
        for i in range(states):
            for j in range(states):
                powers[0, i, j] = 0.5 * (transitions[n, i, j] + (i == j))
        for squaring in range(64):
            square_chain(powers[squaring % 2], powers[1 - squaring % 2], states)
            settled = True
            for i in range(states):
                for j in range(states):
                    settled &= powers[0, i, j] == powers[1, i, j]
            if settled:  # to the last bit, so further squarings would change nothing
                break
        for j in range(states):
            out[n, j] = 0.0
            for i in range(states):
                out[n, j] += powers[0, i, j]
            out[n, j] /= states


def _by_elimination(transition: Floats) -> Floats:
    """The method of Grassmann, Taksar and Heyman (1985), a panel of states at a time.

    It never subtracts, so even tiny chances keep their digits. A tiny chance of starting again
    therefore makes any chain irreducible, and weighs its classes as a uniform start does.
    """
    chain, states = transition + _RESTART, len(transition)
    for top in range(states, 1, -_PANEL):
        low = max(top - _PANEL, 1)
        for k in range(top - 1, low - 1, -1):
            eliminated = slice(k + 1, top)
            chain[k, :k] += chain[k, eliminated] @ chain[eliminated, :k]
            chain[:k, k] += chain[:k, eliminated] @ chain[eliminated, k]
            chain[:k, k] /= chain[k, :k].sum()
        chain[:low, :low] += chain[:low, low:top] @ chain[low:top, :low]
    belief = np.ones(states)
    for k in range(1, states):
        belief[k] = belief[:k] @ chain[:k, k]
    belief[belief < _NEGLIGIBLE * belief.sum()] = 0.0  # states that only restarts keep alive
    return belief / belief.sum()
