"""Fill a table with the index of every belief of a graph: on all cores, and with progress."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rmab_env import Arm
from rmab_env.beliefs.arm_graph import ArmGraph
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.beliefs.interface import Graph
from rmab_env.beliefs.stored import StoredGraph
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import stage
from rmab_env.support.threads import reported_map, spans, thread_count
from rmab_policies.indices.batches import LABEL, check_work

ArmIndex = Callable[[Arm, Floats], Floats]
StackIndex = Callable[[Ints, Floats], Floats]  # of each belief's kind, and beliefs of one K

_WORK_PER_TASK = 1e8
_ENTRIES_PER_TASK = 20_000  # of the stacked matrices, each of which gets a dozen powers or more
_FEWEST_TASKS = 16


def tabulate(
    graph: Graph,
    on_chains: Callable[[BeliefGraph], Floats],
    on_edges: Callable[[Arm, ArmGraph], Floats],
    work_on_edges: Callable[[ArmGraph], float] | None = None,
) -> Floats:
    """Tables joined along a last axis of nodes: one for all chains, and one for each other kind."""
    tables = []
    for part in graph.parts:
        if isinstance(part, BeliefGraph):
            tables.append(on_chains(part))
        else:
            assert isinstance(part, StoredGraph)
            if work_on_edges is not None:
                check_work(sum(map(work_on_edges, map(part.of_kind, range(len(part.counts))))))
            tables += _by_kind(part, on_edges)
    return tables[0] if len(tables) == 1 else np.concatenate(tables, axis=-1)


def chain_table(
    graph: BeliefGraph, work_per_belief: float, by_arm: ArmIndex, by_stack: StackIndex | None
) -> Floats:
    """`by_stack` takes many arms in a call, and is used unless each arm is a task by itself."""
    check_work(graph.size * work_per_belief)
    instance, table, bounds = graph.instance, np.empty(graph.size), graph.bounds
    kinds = len(instance.first_arms)

    def fill_each(part: slice) -> None:
        for kind in range(part.start, part.stop):
            arm = instance.arms[instance.first_arms[kind]]
            beliefs = graph.beliefs(kind, kind + 1)[:, : arm.states]
            table[bounds[kind] : bounds[kind + 1]] = by_arm(arm, beliefs)

    def fill_together(part: slice) -> None:
        assert by_stack is not None
        first, stop = bounds[part.start], bounds[part.stop]
        table[first:stop] = stacked_indices(graph, np.arange(first, stop), by_stack)

    work = graph.size * max(work_per_belief, 1)
    heavy = work > kinds * _WORK_PER_TASK
    if by_stack is not None and not heavy:
        share = min(_WORK_PER_TASK, max(work / _FEWEST_TASKS, _WORK_PER_TASK / 100)) / work
        cuts = np.union1d(
            bounds.searchsorted(np.arange(0, graph.size, share * graph.size)),
            np.append(np.arange(0, kinds, 1 + _ENTRIES_PER_TASK // graph.width**2), kinds),
        )
        reported_map(LABEL, fill_together, [slice(*ends) for ends in pairwise(cuts.tolist())])
    elif by_stack is not None and kinds < 4 * thread_count():  # each index call uses every core
        for kind in range(kinds):
            with stage(f"arm {kind + 1} of {kinds}", kind, kinds):
                fill_each(slice(kind, kind + 1))
    else:
        reported_map(LABEL, fill_each, spans(kinds, min(32, kinds / 100)))
    return table


def stacked_indices(graph: BeliefGraph, nodes: Ints, by_stack: StackIndex) -> Floats:
    """The indices of increasing nodes, in one call for each number of states."""
    kinds, beliefs = graph.kinds_and_beliefs(nodes)
    sizes, out = graph.instance.kinds.states[kinds], np.empty(len(nodes))
    distinct = np.flatnonzero(np.bincount(sizes)).tolist()
    for states in distinct:
        rows = sizes == states if len(distinct) > 1 else slice(None)
        out[rows] = by_stack(kinds[rows], np.ascontiguousarray(beliefs[rows, :states]))
    return out


def _by_kind(graph: StoredGraph, table_of: Callable[[Arm, ArmGraph], Floats]) -> list[Floats]:
    arms = [graph.instance.arms[n] for n in graph.instance.first_arms.tolist()]
    return reported_map(LABEL, lambda i: table_of(arms[i], graph.of_kind(i)), range(len(arms)))
