"""Inner loops over options, each of which is a joint state and a choice in it."""

import numpy as np

from rmab_baselines.optimum.search_kernels import follow, next_outcome
from rmab_env.beliefs.successors import Successors
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import kernel


@kernel
def keep_best(
    rewards: Floats, states: Ints, later: Floats, first: int, values: Floats, best: Ints
) -> None:
    """Raise each state's value to that of its best option. These are numbered from `first`."""
    for option in range(len(states)):
        state, value = np.uint64(states[option]), rewards[option] + later[option]
        is_better = value > values[state]
        best[state] = first + option if is_better else best[state]
        values[state] = value if is_better else values[state]


@kernel
def lay_out(
    splits: Ints,
    shape: Ints,
    bounds: Ints,
    paid: Floats,
    wholes: Ints,
    rewards: Floats,
    states: Ints,
) -> None:
    """Fill an allocation's options, as outer sums of its splits' rewards and multisets."""
    rewards[0], states[0], done, stride = 0.0, 0, 1, 1
    for group in range(len(splits) - 1, -1, -1):
        first, stop = bounds[splits[group]], bounds[splits[group] + 1]
        for own in range(stop - 1, first - 1, -1):
            reward, state, offset = paid[own], stride * wholes[own], (own - first) * done
            for inner in range(np.uint64(done)):
                rewards[np.uint64(offset + inner)] = rewards[inner] + reward
                states[np.uint64(offset + inner)] = states[inner] + state
        done, stride = done * (stop - first), stride * shape[group]


@kernel
def list_outcomes(
    graph: Successors, rows: Ints, edges: Ints, following: Ints, chances: Floats, ends: Ints
) -> None:
    """For each option's rows of the graph, fill its outcomes' sorted nodes, and where they end."""
    following, count = borrowed(following), 0
    for option in range(len(rows)):
        has_more = True
        for place in range(rows.shape[1]):
            edges[0, place] = edges[1, place] = graph.starts[rows[option, place]]
            edges[2, place] = graph.starts[rows[option, place] + 1]
            has_more &= edges[2, place] > edges[1, place]
        while has_more:
            chances[count] = follow(graph, edges, following[count])
            count, has_more = count + 1, next_outcome(edges)
        ends[option] = count
