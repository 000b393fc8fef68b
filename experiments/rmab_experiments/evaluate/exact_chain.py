"""A policy's value with no horizon, from the Markov chain of the situations that it reaches.

A situation is each arm's node and last signal. Views of one situation differ in the time, in ages
past the settling of a belief, and in rests past what a rule counts. So a policy of unknown make is
watched for reading these.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from rmab_baselines import Lagrangian, LPUpdate, Myopic, Optimal, RoundRobin
from rmab_baselines.optimum.iteration import Iteration, ListedModel
from rmab_baselines.optimum.reachable import closed_graph
from rmab_env import InputError, Instance, TooLargeError, View
from rmab_env.beliefs.interface import Graph
from rmab_env.simulation.branching import (
    branch,
    count_branches,
    count_openings,
    openings,
    slot_rewards,
)
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Ints
from rmab_env.support.limits import MAX_EXACT_AGE, MAX_EXACT_ENTRIES, MAX_EXACT_SLOT_ENTRIES
from rmab_env.support.progress import report
from rmab_env.support.row_set import RowSet
from rmab_experiments.evaluate.leaks import Questioner
from rmab_policies import IndexPolicy, Policy

SLOT_OVERHEAD = 1e4  # in entries: what a slot costs however few its branches

_BY_NODES = {policy.scores for policy in (IndexPolicy, Lagrangian, LPUpdate, Myopic, Optimal)}
_EDGES_SWEPT = 2e10


class _WatchedView(View):
    """It notes the names of the fields that are read."""

    slots_left = math.inf

    def __getattribute__(self, name: str) -> Any:
        object.__getattribute__(self, "read").add(name)
        return object.__getattribute__(self, name)

    def __len__(self) -> int:
        return len(self.last_state)


def _counts_read(policy: Policy, view: View) -> set[str]:
    """Which further fields the policy reads. It is refused if it reads the time."""
    is_scoring = getattr(policy.choose, "__func__", None) is Policy.choose
    if is_scoring and getattr(policy.scores, "__func__", None) in _BY_NODES:
        return set()
    watched, read = _WatchedView.__new__(_WatchedView), set[str]()
    derived: dict[str, Any] = {"last_action": np.zeros_like(view.age)}
    derived |= {"restrictions": view.restrictions} if view.instance.rules else {}
    for name, field in (derived | vars(view) | {"beliefs": view.beliefs, "read": read}).items():
        object.__setattr__(watched, name, field)
    (policy.scores if is_scoring else policy.choose)(watched)
    if read & {"time", "__dict__"}:
        raise InputError(
            "it reads view.time, or hands the view to code that does, so with no horizon its "
            "choices need never repeat. Simulate it with compare, or give a horizon"
        )
    return read & {"age", "last_action", *["rested"] * (view.rested is not None)}


def endless_value(instance: Instance, policy: Policy, counts: tuple[str, ...] = ()) -> float:
    """The discounted sum or the average. `counts` names further fields of a situation."""
    questioner, width = Questioner(policy), len(instance.arms) * instance.kinds.rewards.shape[2]
    takes_turns = type(policy) is RoundRobin and budget_of(instance).units is not None
    if takes_turns and instance.rules and instance.rules.has_rests:
        counts = ("rested",)  # which set the turns
    if count_openings(instance) * width > MAX_EXACT_SLOT_ENTRIES:
        raise _too_large(f"more than {MAX_EXACT_SLOT_ENTRIES:.0e} belief entries in a slot")
    try:
        graph = closed_graph(instance)
    except TooLargeError as error:
        raise _too_large(str(error)) from None

    def situations(view: View) -> Ints:
        turn = np.full((len(view), 1), view.time % len(instance.arms) * takes_turns)
        counted = (getattr(view, name) for name in counts)
        return np.hstack([graph.nodes(view), view.last_state, *counted, turn])

    _, _, start, view = openings(instance)
    found, rewards, edges, spent = RowSet(situations(view)), [], [], 0.0
    while len(found.first):
        if not takes_turns and (unknown := _counts_read(policy, view).difference(counts)):
            return endless_value(instance, policy, (*counts, *unknown))
        for name in counts:
            if getattr(view, name).max() > MAX_EXACT_AGE:
                raise _too_large(f"ages above {MAX_EXACT_AGE:,}, as the policy reads view.{name}")
        chosen = questioner.choice(view)
        rewards.append(slot_rewards(view, chosen))
        entries = count_branches(view, chosen) * width
        spent += entries + SLOT_OVERHEAD
        report("listing situations, up to the limit", min(spent / MAX_EXACT_ENTRIES, 1.0))
        room = (MAX_EXACT_ENTRIES - spent) / entries  # for so many more slots like this one
        if entries > MAX_EXACT_SLOT_ENTRIES or (room < view.time and room < _to_come(graph, view)):
            raise _too_large(f"more belief entries than the limit, by slot {view.time + 1}")
        first = len(found.rows) - len(view)
        parent, child, chances, view = branch(view, chosen, "last_action" in counts)
        edges.append((chances, first + parent, found.add(situations(view))[child]))
        view = view.take(found.first)
    questioner.check()
    chances, *ends = map(np.concatenate, zip(*edges, strict=True))
    moves = sparse.csr_matrix((chances, ends), (len(found.rows),) * 2)
    start = np.pad(start, (0, len(found.rows) - len(start)))
    model = ListedModel(start, np.concatenate(rewards), moves)
    try:
        return Iteration(instance, model, _EDGES_SWEPT / (moves.nnz + 1e5)).value
    except TooLargeError as error:
        raise _too_large(str(error)) from None


def _to_come(graph: Graph, view: View) -> float:
    """The slots that bring new situations, if a long-neglected arm rests as long again."""
    (rewards, starts, targets, _), nodes = graph.successors, graph.nodes(view)
    later = targets.take(starts[: -1 : rewards.shape[1]], mode="clip")  # after a rest
    ends = np.flatnonzero(later != np.arange(1, graph.size + 1))
    rests = np.minimum(ends[ends.searchsorted(nodes)] - nodes, view.age)
    return float((rests * (view.age > max(view.time / 2, nodes.shape[1]))).max(axis=1).mean())


def _too_large(need: str) -> TooLargeError:
    return TooLargeError(
        f"with no horizon, an exact evaluation needs {need}. Simulate it with compare, or give a "
        "short horizon"
    )
