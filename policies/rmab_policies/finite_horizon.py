"""An index that knows how much time is left: the root m[t] of the t-step gap, t slots from the end.

An infinite-horizon index keeps paying to explore when no time is left to profit. This one is the
myopic gain in the last slot, and tends to the Whittle index as t grows.
"""

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import Arm, View, checks
from rmab_env.arrays import Floats, Ints
from rmab_env.belief_graph import BeliefGraph
from rmab_env.catalog import InstanceLike
from rmab_env.compiled import kernel
from rmab_env.limits import MAX_DEPTH
from rmab_env.linear import copy, dot
from rmab_env.packed import ACTIVE, PASSIVE, pack
from rmab_policies import lookahead
from rmab_policies.batches import check_work, checked_beliefs, map_beliefs, run_paced
from rmab_policies.lookahead import Lookahead
from rmab_policies.policy import Policy
from rmab_policies.reduction import scale_rewards

_MAX_REMEMBERED = 30_000_000  # indices, over all depths


def finite_horizon_index(arm: Arm, beliefs: ArrayLike, discount: float, depth: int) -> Floats:
    """m[t] with `depth` slots left: shape (..., K) gives shape (...). The discount may be 1."""
    beliefs = checked_beliefs(arm, beliefs)
    discount = checks.discount_factor(discount)
    depth = checks.whole_number("depth", depth, limit=MAX_DEPTH)
    moves, _, rewards, _ = pack([arm])

    def indices_of(rows: Floats) -> Floats:
        return _subsidies(moves, rewards, discount, depth, np.zeros(len(rows), np.int64), rows)

    return map_beliefs(indices_of, beliefs, _work(arm.states, depth))


class FiniteHorizon(Policy):
    """Ranks arms by m[t], with t the slots left. It takes any discount, 1 included.

    Args:
        max_depth: t is capped at this, so the cost per slot does not grow with the horizon.
    """

    name = "finite-horizon"
    thread_safe = True

    def __init__(self, instance: InstanceLike, max_depth: int = 20) -> None:
        super().__init__(instance)
        self.max_depth = checks.whole_number("max_depth", max_depth, limit=MAX_DEPTH)
        self._graph = BeliefGraph(self.instance)
        depth = min(self.max_depth, self.instance.horizon)
        check_work(len(self._graph.kinds) * depth * _work(self._graph.width, depth))
        # By depth. Few of the reachable beliefs are ever met, so entries are NaN until one is.
        self._tables: dict[int, Floats] = {}

    def scores(self, view: View) -> Floats:
        graph, depth = self._graph, min(view.slots_left, self.max_depth)
        table = self._tables.get(depth)
        if table is None:
            table = np.full(graph.size, np.nan)
            if len(self._tables) * graph.size < _MAX_REMEMBERED:
                table = self._tables.setdefault(depth, table)
        scores = graph.look_up(table, view)
        missing = np.isnan(scores)
        if not missing.any():
            return scores
        # Threads may race to fill an entry, but they write the same number.
        new = np.unique(graph.nodes(view)[missing])
        table[new] = self._indices(new, depth)
        return graph.look_up(table, view)

    def _indices(self, nodes: Ints, depth: int) -> Floats:
        moves, _, rewards, _ = self.instance.packed
        arms, beliefs = self._graph.arms_and_beliefs(nodes)
        sizes = self.instance.packed.states[arms]
        out = np.empty(len(nodes))
        for states in np.unique(sizes).tolist():
            rows = np.flatnonzero(sizes == states)
            out[rows] = _subsidies(
                moves, rewards, self.instance.discount, depth, arms[rows], beliefs[rows, :states]
            )
        return out


def _work(states: int, depth: int) -> float:
    return 500 + 3 * (depth * states) ** 2 + depth * states**3


def _subsidies(
    moves: Floats, rewards: Floats, discount: float, depth: int, arms: Ints, beliefs: Floats
) -> Floats:
    states, beliefs = beliefs.shape[1], np.ascontiguousarray(beliefs)
    look = lookahead.new_lookahead(states, depth)
    scratch = np.empty((2, states, states)), np.empty((2, states))
    out = np.empty(len(arms))

    def advance(start: int, allowance: int) -> int:
        part = slice(start, start + allowance)
        _fill(look, moves, rewards, discount, *scratch, arms[part], beliefs[part], out[part])
        return part.stop

    run_paced(len(arms), _work(states, depth), advance)
    return out


@kernel
def _fill(
    look: Lookahead,
    moves: Floats,
    rewards: Floats,
    discount: float,
    matrices: Floats,
    scaled: Floats,
    arms: Ints,
    beliefs: Floats,
    out: Floats,
) -> None:
    states = beliefs.shape[1]
    offset = scale = low = high = 0.0
    for row in range(len(arms)):
        n = arms[row]
        if row == 0 or n != arms[row - 1]:
            for action in range(2):
                copy(rewards[n, action], scaled[action], states)
                for i in range(states):
                    copy(moves[n, action, i], matrices[action, i], states)
            offset, scale = scale_rewards(scaled, states)
            low, high = lookahead.load_arm(
                look, matrices[PASSIVE], matrices[ACTIVE], scaled, discount
            )
        lookahead.load_belief(look, beliefs[row], matrices[PASSIVE], discount)
        myopic = dot(beliefs[row], look.gains[0], states)
        out[row] = offset + scale * lookahead.indifference_subsidy(
            look, discount, low, high, myopic, 0
        )
