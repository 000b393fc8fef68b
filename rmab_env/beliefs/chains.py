"""The graph of hidden arms: a fast path, as its edges need not be stored.

A belief is `origin @ P^(age - 1)`, where the origin is a row of an active action's matrix or the
initial belief. Each origin starts a chain. A chain ends at the horizon, or where it returns to an
earlier belief: the last one if it has settled, an older one if it is periodic. Equal arms share
chains.
"""

import numpy as np
from numpy.typing import NDArray

from rmab_env.beliefs.interface import Graph, Table, slots_followed
from rmab_env.beliefs.successors import Successors
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, HIDDEN, NEVER, PASSIVE
from rmab_env.model.view import View
from rmab_env.support.arrays import Floats, Ints, read_only
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.errors import InputError, TooLargeError
from rmab_env.support.limits import MAX_CHAIN_BELIEFS
from rmab_env.support.linear import copy, distance, propagate, propagate_in_place
from rmab_env.support.progress import report
from rmab_env.support.threads import stop_if_cancelled

FIRST, LENGTH, LOOP = 0, 1, 2

Nodes = NDArray[np.uint32]  # unsigned indices skip the check for wrap-around

_WORK_PER_CALL = 1e8
_ARMS_PER_TILE = 128


class BeliefGraph(Graph):
    """Nodes for an instance of hidden arms. Its kinds are the instance's.

    Args:
        merge: Beliefs this close in L1 count as one. The default merges only rounding error.

    Attributes:
        chains: (kinds, (actions - 1) K + 1, 3) by `last_state`: the chain's FIRST node, its LENGTH,
            and the position that it LOOPs back to after its last node.
    """

    def __init__(self, instance: Instance, merge: float = 2e-15) -> None:
        # Beside a huge penalty, even a tiny difference of beliefs is worth something.
        merge *= instance.ordinary_range / instance.reward_range
        if (instance.kinds.sights != HIDDEN).any():
            raise InputError("this needs the paper's model, with no noisy or observed arm")
        self.instance, self.kind_of = instance, instance.kind_of
        kinds = instance.kinds
        arms = kinds.moves, kinds.states, kinds.action_counts
        count, actions, self.width = kinds.rewards.shape
        self.chains = np.zeros((count, (actions - 1) * self.width + 1, 3), dtype=np.int32)
        scratch = np.empty((3, self.width))
        flat = self.chains.reshape(-1, 3)
        self.size = done = 0
        longest = slots_followed(instance)
        nodes_per_call = int(_WORK_PER_CALL / (self.width**2 + 16))
        while done < len(flat):  # each call measures at least one chain
            stop_if_cancelled()
            if done:
                report("listing beliefs", done / len(flat))
            enough = self.size + nodes_per_call
            done, self.size = _measure_chains(
                *arms, longest, merge, scratch, done, self.size, enough, flat
            )
            # Refuse as soon as the chains so far show where the count is heading.
            if self.size > MAX_CHAIN_BELIEFS * min(1.0, 0.05 + 2 * done / len(flat)):
                raise TooLargeError(
                    f"the arms reach about {self.size * len(flat) / done:.1e} distinct "
                    f"beliefs; the limit is {MAX_CHAIN_BELIEFS:.0e}. Shorten the horizon, use "
                    "fewer distinct arms, or use a policy without tables, such as myopic"
                )
        unsettled = instance.is_endless and flat[:, LENGTH].max() == longest
        if unsettled and instance.discount**longest > merge:
            raise TooLargeError(
                f"the belief of a resting arm does not settle within {longest:,} slots, which is "
                "the limit with no horizon. Give a horizon or a discount"
            )
        self._firsts = flat[:, FIRST].astype(np.int64)
        self.bounds = np.append(self._firsts[:: self.chains.shape[1]], self.size)

    @property
    def successors(self) -> Successors:
        return self.successors_of(slice(0, len(self.chains)))

    def successors_of(self, kinds: slice) -> Successors:
        beliefs, own = self.beliefs(kinds.start, kinds.stop), self.instance.kinds
        rewards = np.empty((len(beliefs), own.rewards.shape[1]))
        most = len(beliefs) + (rewards.shape[1] - 1) * np.count_nonzero(beliefs)
        starts = np.zeros(rewards.size + 1, np.int64)
        edges = Successors(rewards, starts, np.empty(most, np.int32), np.empty(most))
        _fill_edges(self.chains[kinds], own.rewards[kinds], own.states[kinds], beliefs, edges)
        return edges

    @property
    def start(self) -> Floats:
        return np.bincount(self.chains[:, NEVER, FIRST], minlength=self.size).astype(float)

    @property
    def work_per_slot(self) -> float:
        return self.size * self.instance.kinds.rewards.shape[1] / 2

    def beliefs(self, first_kind: int, stop_kind: int) -> Floats:
        """(nodes, K) the zero-padded beliefs of a range of kinds."""
        return self.kinds_and_beliefs(np.arange(self.bounds[first_kind], self.bounds[stop_kind]))[1]

    def beliefs_of(self, kind: int) -> Floats:
        return self.beliefs(kind, kind + 1)

    def kinds_and_beliefs(self, nodes: Ints) -> tuple[Ints, Floats]:
        """For increasing nodes, the kind that has each, and its zero-padded belief."""
        moves, states = self.instance.kinds.moves, self.instance.kinds.states
        chains = self._firsts.searchsorted(nodes, side="right") - 1
        kinds, positions = chains // self.chains.shape[1], nodes - self._firsts[chains]
        out = np.zeros((len(nodes), self.width))
        _fill_beliefs(moves, states, kinds, chains, positions, np.empty(self.width), out)
        return kinds, out

    def _entries(self, table: Table, view: View) -> Floats:
        # The simulator's arrays are by arm already. Numba would compile writable ones separately.
        last_state = read_only(np.ascontiguousarray(view.last_state.T, np.int32))
        age = read_only(np.ascontiguousarray(view.age.T, np.int32))
        out = np.empty(view.age.shape)
        # The padding keeps rows from lying a power of two apart, where they share cache sets.
        tile = np.empty((min(len(age), _ARMS_PER_TILE), len(out) | 16), dtype=np.uint32)
        _look_up(self.chains, read_only(self.kind_of), last_state, age, table, tile, out)
        return out


@inlined
def _origin(origin: int, origins: int, states: int) -> tuple[int, int]:
    """The action and the row of its matrix that one of an arm's chains starts from."""
    if origin == origins - 1:
        return ACTIVE, NEVER
    return ACTIVE + origin // states, origin % states


@inlined
def _trace(
    origin: Floats, passive: Floats, states: int, limit: int, merge: float, scratch: Floats
) -> tuple[int, int]:
    """A chain's length and loop, with Brent's cycle detection."""
    belief, following, marked = scratch[0], scratch[1], scratch[2]
    copy(origin, belief, states)
    copy(origin, marked, states)
    mark = 0
    for length in range(1, limit):
        propagate(belief, passive, following, states)
        if distance(following, belief, states) <= merge:
            return length, length - 1
        if distance(following, marked, states) <= merge:
            return length, mark
        if length > 2 * mark:
            mark = length
            copy(following, marked, states)
        copy(following, belief, states)
    return limit, limit - 1


@kernel
def _measure_chains(
    moves: Floats,
    states: Ints,
    action_counts: Ints,
    horizon: int,
    merge: float,
    scratch: Floats,
    start: int,
    nodes: int,
    enough: int,
    chains: Ints,
) -> tuple[int, int]:
    """Go on until there are `enough` nodes. Returns how many chains are done, and their nodes."""
    moves, scratch = borrowed(moves), borrowed(scratch)
    origins = (moves.shape[1] - 1) * moves.shape[3] + 1
    for chain in range(start, len(chains)):
        if nodes >= enough:
            return chain, nodes
        n, origin = chain // origins, chain % origins
        chains[chain, FIRST] = nodes
        if origin < (action_counts[n] - 1) * states[n] or origin == origins - 1:
            action, row = _origin(origin, origins, states[n])
            length, loop = _trace(
                moves[n, action, row], moves[n, PASSIVE], states[n], horizon, merge, scratch
            )
            chains[chain, LENGTH] = length
            chains[chain, LOOP] = loop
            nodes += length
    return len(chains), nodes


@kernel
def _fill_beliefs(
    moves: Floats,
    states: Ints,
    kinds: Ints,
    chains: Ints,
    positions: Ints,
    scratch: Floats,
    out: Floats,
) -> None:
    moves, scratch, out = borrowed(moves), borrowed(scratch), borrowed(out)
    origins = (moves.shape[1] - 1) * moves.shape[3] + 1
    for row in range(len(out)):
        n, steps = kinds[row], positions[row]
        if row > 0 and chains[row] == chains[row - 1]:
            copy(out[row - 1], out[row], states[n])
            steps -= positions[row - 1]
        else:
            action, state = _origin(chains[row] % origins, origins, states[n])
            copy(moves[n, action, state], out[row], states[n])
        for _ in range(steps):
            propagate_in_place(out[row], moves[n, PASSIVE], scratch, states[n])


@kernel
def _fill_edges(
    chains: Ints, payouts: Floats, states: Ints, beliefs: Floats, out: Successors
) -> None:
    (rewards, starts, targets, weights), base = out, chains[0, 0, FIRST]
    edge = 0
    for chain in range(chains.shape[0] * chains.shape[1]):
        kind, origin = divmod(chain, chains.shape[1])
        first, length = chains[kind, origin, FIRST] - base, chains[kind, origin, LENGTH]
        for node in range(first, first + length):
            is_last = node == first + length - 1
            targets[edge] = first + chains[kind, origin, LOOP] if is_last else node + 1
            weights[edge], edge = 1.0, edge + 1
            for action in range(rewards.shape[1]):
                row, paid = rewards.shape[1] * node + action, 0.0
                for state in range(states[kind]):
                    chance, place = beliefs[node, state], edge
                    paid += chance * payouts[kind, action, state]
                    if action == PASSIVE or chance == 0:
                        continue
                    while place > starts[row] and weights[place - 1] < chance:  # likeliest first
                        targets[place], weights[place] = targets[place - 1], weights[place - 1]
                        place -= 1
                    shown = chains[kind, (action - ACTIVE) * states[kind] + state, FIRST]
                    targets[place], weights[place], edge = shown - base, chance, edge + 1
                rewards[node, action], starts[row + 1] = paid, edge


@inlined
def _find_nodes(chains: Ints, last_state: Ints, age: Ints, out: Nodes) -> None:
    """One arm's node in each episode."""
    periodic = False
    for origin in range(len(chains)):
        periodic |= chains[origin, LOOP] < chains[origin, LENGTH] - 1
    for e in range(len(age)):
        chain = chains[last_state[e]]
        out[e] = chain[FIRST] - 1 + min(age[e], chain[LENGTH])
    for e in range(len(age) if periodic else 0):
        chain = chains[last_state[e]]
        if age[e] > chain[LENGTH]:
            laps = (age[e] - 1 - chain[LOOP]) % (chain[LENGTH] - chain[LOOP])
            out[e] = chain[FIRST] + chain[LOOP] + laps


@kernel
def _look_up(
    chains: Ints, kind_of: Ints, last_state: Ints, age: Ints, table: Table, tile: Nodes, out: Floats
) -> None:
    """An empty table stands for the nodes' own numbers."""
    chains, last_state, age = borrowed(chains), borrowed(last_state), borrowed(age)
    tile, out = borrowed(tile), borrowed(out)
    for start in range(0, len(age), len(tile)):
        arms = min(len(tile), len(age) - start)
        for n in range(start, start + arms):
            _find_nodes(chains[kind_of[n]], last_state[n], age[n], tile[n - start])
        # A tight loop over arms, so that the waits for their distant parts of the table overlap.
        for e in range(len(out)):
            row = out[e, start:]
            for n in range(arms):
                row[n] = table[tile[n, e]] if len(table) else tile[n, e]
