"""The Whittle index of a noisy arm, which is approximate.

The arm is solved at every subsidy on a graph of stored beliefs. From the belief asked for, the
likeliest branches are followed exactly for some slots before they join that graph. The index is the
first subsidy at which the gap of that small tree is not positive. Where it can, `polish`
then sharpens that root.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import Arm
from rmab_env.beliefs.arm_graph import arm_graph
from rmab_env.beliefs.successors import Successors, joined
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel, subroutine
from rmab_env.support.threads import spans, stop_if_cancelled
from rmab_policies.indices.average import long_run_limit
from rmab_policies.indices.batches import map_beliefs
from rmab_policies.indices.finite_horizon_graphs import USUAL_STEPS, first_roots, graph_indices
from rmab_policies.indices.interface import ArmIndices, plain_arm
from rmab_policies.indices.noisy.graph import (
    LEAST_SHARE,
    ValuePath,
    covering_beliefs,
    covering_graph,
    default_size,
    looking_ahead,
    signal_count,
    value_path,
)
from rmab_policies.indices.noisy.polish import USUAL_SWEEPS, can_polish, polished
from rmab_policies.indices.outliers import APPROXIMATE, Solved, beside_outliers
from rmab_policies.indices.units import Rewards

_EXACT_TREE = 2_000  # up to so many beliefs, a finite-horizon index is exact
_FEWER = 4  # times fewer stored beliefs give a root to polish, and a check on the result
_ERROR_FLOORS = 1e-9, 2e-6, 1e-4, 1e-3  # of the rewards' range, with 1, 2, 3 and more states
_SCAN = 32  # subsidies at which the first change of sign is sought
_ENTRIES_PER_CALL = 5_000
_QUERIES = 64  # beliefs whose finite-horizon indices are found together
_STORED_FOR_ONE_KIND = 1_500

_plain_arm = functools.lru_cache(8)(plain_arm)  # an arm keeps what was worked out for it


class NoisyIndices(ArmIndices):
    seen = "noisy"
    is_exact = False

    def _whittle(self, beliefs: ArrayLike) -> Solved:
        return self._solved(_polished_index, self.checked(beliefs), default_size(self.arm))

    def error(self, beliefs: ArrayLike) -> Floats:
        """Twice the most that the index moves in two coarser solutions, and a floor."""
        rows, size = self.checked(beliefs), default_size(self.arm)
        index, ranges = self._whittle(rows)
        coarser = [self._solved(_polished_index, rows, size // _FEWER)[0]]
        if can_polish(self.arm, self.discount):
            coarser.append(self._solved(_polished_index, rows, size // 2)[0])
        else:
            coarser.append(self._solved(_rough_index, rows, size, 1.0)[0])
        floor = _ERROR_FLOORS[min(self.arm.states, 4) - 1] * ranges
        return 2 * np.abs(np.subtract(coarser, index)).max(axis=0) + floor

    def table(self, beliefs: Floats, kinds: int) -> Floats:
        # Solving an arm takes the cube of its stored beliefs, so many kinds get fewer each.
        size = min(default_size(self.arm), int(_STORED_FOR_ONE_KIND / kinds ** (1 / 3)))
        return self._solved(_rough_index, beliefs, size, 1.0)[0]

    def finite_horizon(self, beliefs: ArrayLike, depth: int) -> Floats:
        arm, checked = self.arm, self.checked(beliefs)
        if sum(signal_count(arm) ** slot for slot in range(min(depth, 12))) > _EXACT_TREE:
            return self._solved(_finite_horizon_index, checked, depth)[0]

        def on_own_trees(rows: Floats) -> Floats:
            trees = (arm_graph(arm, depth, _EXACT_TREE, initial=row) for row in rows)
            asked = self.discount, np.array([depth]), np.array([arm.states])
            return np.array([graph_indices(arm, tree, *asked).item() for tree in trees])

        return map_beliefs(on_own_trees, checked, 1e7)

    def _solved(self, index: Callable[..., Floats], beliefs: Floats, *settings: float) -> Solved:
        """Apply one of the functions below, which take an arm with scaled rewards."""

        def index_at(rewards: Rewards) -> Floats:
            arm = _plain_arm(self.arm, *map(tuple, rewards.scaled))
            return rewards.unscaled(index(arm, self.discount, beliefs, *settings))

        return beside_outliers(self.rewards, index_at, APPROXIMATE)


def _finite_horizon_index(arm: Arm, discount: float, beliefs: Floats, depth: int) -> Floats:
    stored, edges = covering_graph(arm, default_size(arm))

    def roots_of(rows: Floats) -> Floats:
        out = np.empty(len(rows))
        for part in spans(len(rows), _QUERIES):
            first = looking_ahead(arm, rows[part], stored, LEAST_SHARE)[0]
            both = joined([edges, first._replace(targets=first.targets - len(stored))])
            nodes = len(stored) + np.arange(part.stop - part.start)
            out[part] = first_roots(both, discount, np.array([depth]), nodes)[0]
        return out

    return map_beliefs(roots_of, beliefs, USUAL_STEPS * depth * len(edges.weights))


def _rough_index(arm: Arm, discount: float, beliefs: Floats, size: int, least: float) -> Floats:
    """The index without polish. `least` is that of `branches`: at 1, one slot is exact."""
    roots_of = functools.partial(_rough_roots, arm, discount, size, least)
    return map_beliefs(roots_of, beliefs, size * _entries(arm) * 10 / least)


def _polished_index(arm: Arm, discount: float, beliefs: Floats, size: int) -> Floats:
    """The index from about `size` stored beliefs, with polish if the arm allows it."""
    if not can_polish(arm, discount):
        return _rough_index(arm, discount, beliefs, size, LEAST_SHARE)

    def roots_of(rows: Floats) -> Floats:
        starts = _rough_roots(arm, discount, default_size(arm) // _FEWER, LEAST_SHARE, rows)
        roots = polished(arm, rows, discount, size, starts)
        if (lost := np.isnan(roots)).any():
            roots[lost] = _rough_roots(arm, discount, size, LEAST_SHARE, rows[lost])
        return roots

    return map_beliefs(roots_of, beliefs, USUAL_SWEEPS * size * _entries(arm) * arm.states * 3)


def _entries(arm: Arm) -> int:
    return arm.states * signal_count(arm)


def _rough_roots(arm: Arm, discount: float, size: int, least: float, beliefs: Floats) -> Floats:
    size = max(size, 6 * arm.states)
    stored, out = covering_beliefs(arm, size), np.empty(len(beliefs))
    for part in spans(len(beliefs), _ENTRIES_PER_CALL / _entries(arm)):
        stop_if_cancelled()
        trees, owners = looking_ahead(arm, beliefs[part], stored, least)
        roots_at = functools.partial(_roots, arm, size, trees, owners)
        rows = np.arange(len(out[part]))
        out[part] = (
            roots_at(rows, discount)
            if discount < 1
            else long_run_limit(roots_at, len(rows), rough=True)
        )
    return out


def _roots(
    arm: Arm, size: int, trees: Successors, owners: Ints, rows: Ints, discount: float
) -> Floats:
    order, bounds = np.argsort(owners, kind="stable"), np.append(0, np.bincount(owners).cumsum())
    path, roots = value_path(arm, size, discount), np.empty(len(bounds) - 1)
    _fill_roots(path, discount, trees, order, bounds, np.empty(len(owners)), roots)
    return roots[rows]


@subroutine
def _gap(
    path: ValuePath,
    discount: float,
    trees: Successors,
    nodes: Ints,
    values: Floats,
    knot: int,
    share: float,
) -> float:
    """The gap at a tree's root, a `share` of the way from a knot's subsidy to the next."""
    left, right, stored = path.values[knot], path.values[knot + 1], path.values.shape[1]
    subsidy = path.subsidies[knot] + share * (path.subsidies[knot + 1] - path.subsidies[knot])
    passive = active = 0.0
    for position in range(len(nodes) - 1, -1, -1):
        node = nodes[position]
        for action in range(2):
            later = -(left[0] + share * (right[0] - left[0]))
            for edge in range(trees.starts[2 * node + action], trees.starts[2 * node + action + 1]):
                target = trees.targets[edge]
                if target < stored:
                    value = left[target] + share * (right[target] - left[target])
                else:
                    value = values[target - stored]
                later += trees.weights[edge] * value
            passive, active = active, trees.rewards[node, action] + discount * later
        values[node] = max(passive + subsidy, active)
    return active - passive - subsidy


@kernel
def _fill_roots(
    path: ValuePath,
    discount: float,
    trees: Successors,
    order: Ints,
    bounds: Ints,
    values: Floats,
    out: Floats,
) -> None:
    last = len(path.subsidies) - 1
    stride = last // _SCAN + 1
    for row in range(len(out)):
        nodes, low, high = order[bounds[row] : bounds[row + 1]], 0, stride
        while high < last and _gap(path, discount, trees, nodes, values, high, 0.0) > 0:
            low, high = high, min(high + stride, last)
        while high - low > 1:
            middle = (low + high) // 2
            if _gap(path, discount, trees, nodes, values, middle, 0.0) > 0:
                low = middle
            else:
                high = middle
        share, step, width = 0.5, 0.25, path.subsidies[high] - path.subsidies[low]
        while step * width >= 1e-11:
            share += step if _gap(path, discount, trees, nodes, values, low, share) > 0 else -step
            step /= 2
        out[row] = path.subsidies[low] + share * width
