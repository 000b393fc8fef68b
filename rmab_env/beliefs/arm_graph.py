"""Any arm as a finite graph of beliefs.

An observed arm has its K states. Any other has the tree of its signals, which is exact as far as it
is kept. Past that, it has a sample of the beliefs that it visits, joined by `mixtures`.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env.beliefs.mixtures import mixtures, spread_sample
from rmab_env.beliefs.successors import Successors, from_tables
from rmab_env.model.arm import Arm
from rmab_env.model.kinds import ACTIVE, NEVER, OBSERVED
from rmab_env.support.arrays import Floats, Ints, frozen
from rmab_env.support.errors import TooLargeError
from rmab_env.support.limits import MAX_JOINING_WORK

_SAME_BELIEF = 1e-13
_WALKERS, _POOL_PER_NODE, _LONGEST_WALK = 128, 8, 1_000


class ArmGraph(NamedTuple):
    """The first K nodes are the corners of the simplex.

    Attributes:
        start: The law of the first node.
        exact: Whether no path within the horizon meets a mixture.
        depths: The first slot in which the tree reaches each node; the horizon if it does not.
    """

    beliefs: Floats
    successors: Successors
    start: Floats
    exact: bool
    depths: Ints

    @classmethod
    def of_states(cls, successors: Successors, start: Floats) -> "ArmGraph":
        """The graph of an observed arm."""
        return cls(corners(len(start)), successors, start, True, np.zeros(len(start), np.int64))


def arm_graph(
    arm: Arm, horizon: int, size: int, exact_size: int = 0, initial: Floats | None = None
) -> ArmGraph:
    """The graph from `initial`, or the arm's own: the whole tree if it fits in `size` nodes.

    With an `exact_size`, the tree may be that large, and a larger one is refused.
    """
    initial = arm.initial_belief if initial is None else initial
    if arm.sight == OBSERVED:
        moves = np.array([[action.transition for action in arm.actions]])
        rewards = np.array([[action.reward for action in arm.actions]])
        real = np.ones((1, arm.states), bool)
        return ArmGraph.of_states(observed_successors(moves, rewards, real), initial)

    levels, links = _tree(arm, initial, horizon, max(size, exact_size))
    exact = len(levels) == horizon or not len(levels[-1])
    if exact_size and not exact:
        raise TooLargeError(f"more beliefs of a noisy arm than the limit of {exact_size:,}")
    if not exact:
        kept = max(1, int(np.searchsorted(np.cumsum(list(map(len, levels))), size // 4)))
        levels, links = levels[:kept], links[: kept - 1]
    beliefs = np.vstack([corners(arm.states), *levels])
    depths = np.repeat([horizon, *range(len(levels))], [arm.states, *map(len, levels)])
    if not exact:
        starts = np.broadcast_to(initial, (_WALKERS, arm.states))
        beliefs = with_visited(arm, beliefs, starts, size, min(horizon - 1, _LONGEST_WALK))
        depths = np.append(depths, np.full(len(beliefs) - len(depths), horizon))
    stored = beliefs[: arm.states] if exact else beliefs
    rewards, targets, weights = edge_tables(arm, beliefs, stored)
    if links:
        children = np.concatenate(links) + arm.states
        inner = slice(arm.states, arm.states + len(children))
        weights[inner, ..., 0], weights[inner, ..., 1:] = weights[inner].sum(axis=3), 0.0
        targets[inner, ..., 0] = children
    start = np.eye(1, len(beliefs), arm.states)[0]
    return ArmGraph(beliefs, from_tables(rewards, targets, weights), start, exact, depths)


def observed_successors(moves: Floats, rewards: Floats, real: NDArray[np.bool_]) -> Successors:
    """For (arms, actions, K, K) matrices, a node for each of the (arms, K) states that is real."""
    laws = moves.swapaxes(1, 2)[real]  # by node and action
    possible = laws != 0
    lengths, weights = possible.sum(axis=2).ravel(), laws[possible]
    nodes = real.cumsum(dtype=np.int32).reshape(real.shape) - 1
    targets = np.broadcast_to(nodes.repeat(real.sum(axis=1), axis=0)[:, None], laws.shape)[possible]
    # By row, then by falling weight. One key that is nearly in order sorts far sooner than two.
    order = np.argsort(np.arange(len(lengths)).repeat(lengths) - weights / 2, kind="stable")
    paid = np.ascontiguousarray(rewards.swapaxes(1, 2)[real])
    return Successors(paid, np.append(0, lengths.cumsum()), targets[order], weights[order])


@functools.lru_cache(4)
def corners(states: int) -> Floats:
    """One identity matrix for all arms of a size."""
    return frozen(np.eye(states))


def with_visited(arm: Arm, kept: Floats, starts: Floats, size: int, slots: int) -> Floats:
    """`kept`, then up to `size` in all of the beliefs on seeded walks of `slots` from `starts`."""
    rng = np.random.default_rng(0)
    beliefs = np.tile(starts, (-(-_POOL_PER_NODE * size // (slots * len(starts))), 1))
    rows, choices = np.arange(len(beliefs)), len(arm.action_names)
    eagerness = rng.random(len(beliefs))  # so that some walks rest for long, and some never
    laws, moves, pool = arm.kinds.signal_laws[0], arm.kinds.moves[0, :, :NEVER], []
    for _ in range(slots):
        actions = (rng.random(len(rows)) < eagerness).astype(np.int64)
        if choices > 2:
            actions *= rng.integers(ACTIVE, choices, len(rows))
        chances = np.einsum("nk,nkz->nz", beliefs, laws[actions])
        drawn = rng.random((len(rows), 1)) * chances.sum(axis=1, keepdims=True)
        signals = (drawn >= chances.cumsum(axis=1)).argmin(axis=1)
        informed = beliefs * laws[actions, :, signals] / chances[rows, signals, None]
        beliefs = np.einsum("nk,nkj->nj", informed, moves[actions])
        pool.append(beliefs)
    visited = rng.permutation(np.vstack(pool))[: _POOL_PER_NODE * size]
    # Every belief after the first is a mixture of these rows, so they enclose the sample.
    enclosing = np.vstack([action.transition for action in arm.actions])
    kept = np.vstack([kept, spread_sample(kept, enclosing, len(enclosing), rng)])
    return np.vstack([kept, spread_sample(kept, visited, size - len(kept), rng)])


def both_actions(arm: Arm, beliefs: Floats) -> tuple[Floats, Floats]:
    """(beliefs, actions, signals) probabilities, and the next beliefs where those are not 0."""
    laws, moves = arm.kinds.signal_laws[0], arm.kinds.moves[0, :, :NEVER]
    joint = np.einsum("nk,akz->anzk", beliefs, laws, order="C")
    chances = beliefs @ laws
    informed = joint / np.where(chances > 0, chances, 1.0)[..., None]
    following = (informed.reshape(len(moves), -1, arm.states) @ moves).reshape(joint.shape)
    return chances.swapaxes(0, 1), following.swapaxes(0, 1)


def _tree(arm: Arm, initial: Floats, horizon: int, limit: int) -> tuple[list[Floats], list[Ints]]:
    """The new beliefs of each slot while they fit, and but for the last, each signal's child."""
    levels, links = [initial[None]], []
    numbers = {_keys(levels[0])[0]: 0}
    while len(levels) < horizon and len(levels[-1]):
        if len(levels[-1]) * arm.kinds.signal_counts.sum() > 10 * limit:
            break
        chances, following = both_actions(arm, levels[-1])
        known, children = len(numbers), np.zeros(chances.shape, dtype=np.int64)
        possible = following[chances > 0]
        found = np.array([numbers.setdefault(key, len(numbers)) for key in _keys(possible)])
        if len(numbers) > limit:
            break
        children[chances > 0] = found
        nodes, first = np.unique(found, return_index=True)
        levels.append(possible[first[nodes >= known]])
        links.append(children)
    return levels, links


def _keys(beliefs: Floats) -> list[bytes]:
    rounded = np.ascontiguousarray(np.rint(beliefs / _SAME_BELIEF), dtype=np.int64)
    return list(rounded.view(f"V{8 * beliefs.shape[1]}").ravel().tolist())


def edge_tables(arm: Arm, beliefs: Floats, stored: Floats) -> tuple[Floats, Ints, Floats]:
    """One exact slot from any beliefs, onto stored ones whose first K are the corners.

    Returns the rewards, and (beliefs, actions, signals, K) targets and weights.
    """
    states, signals = stored.shape[1], int(arm.kinds.signal_counts.sum())
    if (work := 4.0 * len(beliefs) * signals * states * (stored.size + 100)) > MAX_JOINING_WORK:
        raise TooLargeError(
            f"joining the beliefs of a noisy arm takes {work:.0e} operations; the limit is "
            f"{MAX_JOINING_WORK:.0e}. Use fewer states or signals, or the myopic policy"
        )
    chances, following = both_actions(arm, beliefs)
    targets, weights = np.zeros(following.shape, dtype=np.int32), np.zeros(following.shape)
    possible = chances > 0
    targets[possible], weights[possible] = mixtures(stored, following[possible])
    rewards = beliefs @ np.ascontiguousarray(arm.kinds.rewards[0].T)
    return rewards, targets, weights * chances[..., None]
