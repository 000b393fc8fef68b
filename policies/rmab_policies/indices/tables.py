"""Fill a table with the index of every belief of a graph: on all cores, and with progress."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rmab_env import Arm, Instance, View
from rmab_env.beliefs.chains import FIRST, LENGTH, BeliefGraph
from rmab_env.beliefs.interface import Graph
from rmab_env.beliefs.stored import StoredGraph
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_env.support.progress import stage
from rmab_env.support.threads import Item, reported_map, spans, thread_count, thread_map
from rmab_policies.indices.batches import LABEL, check_work
from rmab_policies.indices.hidden.reduction import ScaledArms, ScaledIndex
from rmab_policies.indices.outliers import OUTLYING
from rmab_policies.indices.units import scale_each

ArmIndex = Callable[[Arm, Floats], Floats]
_Reading = Callable[[StoredGraph, int], Item]  # what a table needs to know of a kind

_WORK_PER_TASK = 1e8
_ENTRIES_PER_TASK = 20_000  # of the stacked matrices, each of which gets a dozen powers or more
_FEWEST_TASKS = 16
_AHEAD = 3  # times the age of a belief that is met


def tables_on_edges(
    graph: Graph, read: _Reading[Item], table_of: Callable[[Arm, Item], Floats]
) -> list[Floats]:
    """A table for each kind of arm that is not on chains. Their nodes come last."""
    return reported_map(LABEL, lambda kind: table_of(*kind), kinds_on_edges(graph, read))


def kinds_on_edges(graph: Graph, read: _Reading[Item]) -> list[tuple[Arm, Item]]:
    if not isinstance(part := graph.parts[-1], StoredGraph):
        return []
    firsts = enumerate(part.instance.first_arms.tolist())
    return [(part.instance.arms[n], read(part, kind)) for kind, n in firsts]


def chain_table(
    graph: BeliefGraph, work_per_belief: float, by_arm: ArmIndex, by_stack: ScaledIndex | None
) -> Floats:
    """`by_stack` takes many arms in a call, and is used unless each arm is a task by itself."""
    check_work(graph.size * work_per_belief)
    instance, table, bounds = graph.instance, np.empty(graph.size), graph.bounds
    kinds, work = len(instance.first_arms), graph.size * max(work_per_belief, 1)

    def fill_each(part: slice) -> None:
        for kind in range(part.start, part.stop):
            arm = instance.arms[instance.first_arms[kind]]
            beliefs = graph.beliefs(kind, kind + 1)[:, : arm.states]
            table[bounds[kind] : bounds[kind + 1]] = by_arm(arm, beliefs)

    if by_stack is not None and work <= kinds * _WORK_PER_TASK:
        share = min(_WORK_PER_TASK, max(work / _FEWEST_TASKS, _WORK_PER_TASK / 100)) / work
        cuts = np.union1d(
            bounds.searchsorted(np.arange(0, graph.size, share * graph.size)),
            np.append(np.arange(0, kinds, 1 + _ENTRIES_PER_TASK // graph.width**2), kinds),
        )

        def fill_together(ends: tuple[int, int]) -> None:
            table[slice(*ends)] = stacked_indices(graph, np.arange(*ends), by_arm, by_stack)

        reported_map(LABEL, fill_together, list(pairwise(bounds[cuts].tolist())))
    elif by_stack is not None and kinds < 4 * thread_count():  # each index call uses every core
        for kind in range(kinds):
            with stage(f"arm {kind + 1} of {kinds}", kind, kinds):
                fill_each(slice(kind, kind + 1))
    else:
        reported_map(LABEL, fill_each, spans(kinds, min(32, kinds / 100)))
    return table


def look_up_filling(
    graph: Graph,
    table: Floats,
    view: View,
    fill: Callable[[BeliefGraph, Ints], None],
    wanted: Flags | bool = True,
) -> Floats:
    """Read a table whose chains' entries are NaN until met. `fill` sets those of increasing nodes.

    Only the `wanted` arms' entries are filled. Threads may race to, but they write the same number.
    """
    scores = graph.look_up(table, view)
    if not (missing := np.isnan(scores) & wanted).any():
        return scores
    chains = graph.parts[0]
    assert isinstance(chains, BeliefGraph), "other nodes are filled in advance"
    fill(chains, np.unique(graph.nodes(view)[missing]))
    return graph.look_up(table, view)


def fill_ahead(
    table: Floats, by_arm: ArmIndex, by_stack: ScaledIndex, graph: BeliefGraph, met: Ints
) -> None:
    """Fill these nodes and the next ones of their chains, as each call solves its arms anew."""
    firsts = graph.chains[..., FIRST].ravel()
    chain = firsts.searchsorted(met, side="right") - 1
    ends = firsts[chain] + graph.chains[..., LENGTH].ravel()[chain]
    ends = np.minimum(ends, met + _AHEAD * (1 + met - firsts[chain]))
    nodes = np.unique(np.concatenate(list(map(np.arange, met, ends))))
    cuts = nodes.searchsorted(graph.bounds[:: 1 + _ENTRIES_PER_TASK // graph.width**2])
    parts = [part for part in np.split(nodes, cuts) if len(part)]
    indices = thread_map(lambda part: stacked_indices(graph, part, by_arm, by_stack), parts)
    table[nodes] = np.concatenate(list(indices))


def stacked_indices(
    graph: BeliefGraph, nodes: Ints, by_arm: ArmIndex, by_stack: ScaledIndex
) -> Floats:
    """The indices of increasing nodes, in one call for each number of states."""
    kinds, beliefs = graph.kinds_and_beliefs(nodes)
    sizes, out = graph.instance.kinds.states[kinds], np.empty(len(nodes))
    distinct = np.flatnonzero(np.bincount(sizes)).tolist()
    for states in distinct:
        rows = sizes == states if len(distinct) > 1 else slice(None)
        own = np.ascontiguousarray(beliefs[rows, :states])
        out[rows] = _of_one_size(graph.instance, kinds[rows], own, by_arm, by_stack)
    return out


def _of_one_size(
    instance: Instance, owners: Ints, beliefs: Floats, by_arm: ArmIndex, by_stack: ScaledIndex
) -> Floats:
    """The index of each belief of kind `owners[row]`. Arms with outliers are left to `by_arm`."""
    starts = np.flatnonzero(np.append(True, owners[1:] != owners[:-1]))
    kinds, counts, states = owners[starts], np.diff(starts, append=len(owners)), beliefs.shape[1]
    rewards, units = instance.kinds.rewards[kinds, :, :states].copy(), np.empty((len(kinds), 3))
    scale_each(rewards, units)
    moves = instance.kinds.moves[kinds, :, :states, :states].swapaxes(0, 1).copy()
    arms = ScaledArms(moves[0], moves[1], rewards, np.arange(len(kinds)).repeat(counts))
    offsets, scales, spreads = units.T
    indices = offsets.repeat(counts) + scales.repeat(counts) * by_stack(arms, beliefs)
    for n in np.flatnonzero(spreads >= OUTLYING):
        rows = slice(starts[n], starts[n] + counts[n])
        indices[rows] = by_arm(instance.arms[instance.first_arms[kinds[n]]], beliefs[rows])
    return indices
