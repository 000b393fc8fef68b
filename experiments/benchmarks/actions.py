"""Costs and several actions: the bound beside SciPy's linear programme, and gaps to it."""

import time

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from timing import show

from rmab_baselines import upper_bound
from rmab_env import Instance, load_instance
from rmab_env.beliefs.graph import graph_of
from rmab_experiments import compare

EPISODES = 100


def linear_programme(instance: Instance) -> float:
    """The bound by HiGHS, with a variable for each slot, node and action."""
    graph, slots = graph_of(instance), instance.horizon
    edges, sizes = graph.successors, np.diff(graph.bounds)
    present = sparse.kron(sparse.eye(slots * graph.size), np.ones((1, edges.rewards.shape[1])))
    flows = present - sparse.kron(sparse.eye(slots, k=-1), edges.matrix().T)
    supply = np.pad(graph.counts.repeat(sizes) * graph.start, (0, (slots - 1) * graph.size))
    costs = graph.costs.repeat(sizes, axis=0).reshape(edges.rewards.size, -1)
    budgets = sparse.kron(sparse.eye(slots), costs.T), np.tile(instance.limits, slots)
    pay = np.outer(instance.discount ** np.arange(slots), edges.rewards)
    return -linprog(-pay.ravel(), *budgets, flows, supply).fun


def beside_scipy(name: str) -> None:
    instance, began = load_instance(name), time.process_time()
    bound, between = upper_bound(instance), time.process_time()
    least = linear_programme(instance)
    ratio = (time.process_time() - between) / (between - began)
    show(name, f"the bound is {ratio:.1f} times as fast as HiGHS, {bound / least - 1:.0e} above")


def gap(name: str) -> None:
    instance = load_instance(name)
    bound = upper_bound(instance)
    result = compare(instance, ["lagrangian"], EPISODES, rewards="controlled")["lagrangian"]
    show(name, f"gap {100 * (1 - result.mean / bound):.4f}% ± {100 * result.margin / bound:.4f}")


if __name__ == "__main__":
    upper_bound("random-actions:arms=5")  # loads the kernels
    beside_scipy("random-actions:arms=100,resources=1")
    for resources in (1, 3):
        for seed in range(3):
            gap(f"random-actions:arms=1000,resources={resources},seed={seed}")
    for arms in (10_000, 100_000):
        for resources in (1, 3):
            gap(f"random-actions:arms={arms},resources={resources}")
    gap("outreach:arms=10000")
