"""The joint model of observed arms, by how many of each group of like arms are at each node.

An allocation says how many arms of each group take each action, which is all that the budget sees.
An option adds the nodes of those arms, and so is both a joint state and a choice in it. The arms of
one group and action move independently of the rest, so an allocation's expectations take one matrix
product for each. Distinct arms are groups of one.
"""

import functools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rmab_baselines.optimum.multisets import Multisets, count_multisets
from rmab_baselines.optimum.option_kernels import keep_best, lay_out
from rmab_env import Instance, View
from rmab_env.beliefs.ruled import planning_graph
from rmab_env.beliefs.successors import Successors
from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.budget import Budget, budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_INDUCTION_BYTES, MAX_INDUCTION_WORK
from rmab_env.support.progress import report
from rmab_env.support.row_set import RowSet
from rmab_env.support.threads import stop_if_cancelled

_CALL_OVERHEAD = 2_000  # in operations
_PRODUCTS_PER_OPERATION = 30  # in a matrix product
_MOST_ARMS, _MOST_GROUPS, _MOST_ALLOCATIONS = 5_000, 32, 1e6  # more would pass the limit on work
LEAST_SWEEPS = 50  # with no horizon


class Group(NamedTuple):
    """Arms that differ at most in their start."""

    arms: list[int]
    graph: Successors


def cheapest_grouping(instance: Instance) -> tuple[float, list[Group]]:
    """The work in the units of `dense.operations`, or infinity past a limit; and the groups.

    A few like arms with many nodes are quicker apart.
    """
    if len(instance.arms) > _MOST_ARMS:
        return math.inf, []
    graph = planning_graph(instance)
    successors, costs, stays = graph.successors, graph.costs, graph.stays
    alike: dict[bytes, Group] = {}
    for kind, actions in enumerate(graph.by_kind(instance.by_arm(instance.kinds.action_counts))):
        own = successors.part(slice(*graph.bounds[kind : kind + 2]))
        key = b"".join(numbers.tobytes() for numbers in (*own, costs[kind], stays[kind], actions))
        arms = alike.setdefault(key, Group([], own)).arms
        arms[:] = sorted([*arms, *np.flatnonzero(graph.kind_of == kind).tolist()])
        if len(alike) > _MOST_GROUPS:
            return math.inf, []
    groupings = [list(alike.values())]
    if len(alike) < len(instance.arms) <= _MOST_GROUPS:
        groupings.append([Group([arm], own) for arms, own in alike.values() for arm in arms])
    return min(((_operations(instance, each), each) for each in groupings), key=lambda x: x[0])


def _operations(instance: Instance, groups: list[Group]) -> float:
    states = math.prod(min(count_multisets(len(x.rewards), len(n)), 1e9) for n, x in groups)
    held = states * (32 + (0 if instance.is_endless else 4 * instance.horizon))
    if held > MAX_INDUCTION_BYTES:
        return math.inf
    work, slots = 0.0, [0] * LEAST_SWEEPS if instance.is_endless else _first_alike(instance)
    for slot, repeats in Counter(slots).items():
        budget = budget_of(instance, slot)
        most = min(_MOST_ALLOCATIONS, MAX_INDUCTION_WORK / states / repeats)
        if (found := _allocations(budget, groups, most)) is None:
            return math.inf
        splits, rows = found
        options, passes, calls = np.ones(len(rows)), np.ones(len(rows)), 0
        redone = np.zeros(len(rows), bool)
        for (arms, graph), own, column in zip(groups, splits, rows.T, strict=True):
            sizes = np.array([count_multisets(len(graph.rewards), n) for n in range(len(arms) + 1)])
            redone |= np.diff(column, prepend=-1) != 0
            options *= sizes[own].prod(axis=1)[column]
            by_split = ((own > 0) * (0.5 + sizes[own] / _PRODUCTS_PER_OPERATION)).sum(axis=1)
            passes += redone * by_split[column]
            calls += int(redone.sum())
            tabled = sizes[own].prod(axis=1).sum()
            held += 32 * tabled + 16 * sum((sizes[np.unique(n)] ** 2).sum() for n in own.T)
            laws = sum((sizes[2 : n + 1] ** 2).sum() for n in own.max(axis=0))
            work += len(graph.rewards) * laws + tabled * len(arms) / len(graph.rewards)
        work += repeats * (float(options @ passes) + _CALL_OVERHEAD * calls)
        held += 8 * (len(groups) + 4) * options.max() + 64 * options.sum() * instance.is_endless
        if held > MAX_INDUCTION_BYTES or work > MAX_INDUCTION_WORK:
            return math.inf
    return work


def _first_alike(instance: Instance) -> list[int]:
    """For each slot, the first one that has its budget and its arms."""
    if (rules := instance.rules) is None:
        return [0] * instance.horizon
    slots = np.arange(instance.horizon)
    changes = np.union1d(rules.arrival, rules.departure).searchsorted(slots, side="right")
    found = RowSet(np.c_[changes, rules.limits.take(slots, axis=0, mode="clip")].view(np.int32))
    return list(found.first[found.numbers].tolist())


def _allocations(
    budget: Budget, groups: list[Group], most: float = math.inf
) -> tuple[list[Ints], Ints] | None:
    """Each group's splits, and (allocations, groups) which of them fit together, unless too many.

    The first groups act in the first allocations.
    """
    instance, later = budget.instance, budget.arms
    splits, rows, used = [], np.zeros((1, 0), np.int32), np.zeros((1, len(budget.limits)))
    for arms, graph in groups:
        kind, later = instance.kind_of[arms[0]], later - len(arms)
        own = np.zeros((1, graph.rewards.shape[1]), np.int64)
        costs, own[0, 0] = instance.kinds.costs[kind, : own.shape[1]], len(arms)
        for action in range(1, instance.kinds.action_counts[kind]):
            if len(own) * len(arms) > 10 * _MOST_ALLOCATIONS:
                return None
            moved, source = np.nonzero(np.arange(len(arms) + 1)[:, None] <= own[:, 0])
            own = own[source]
            own[:, 0], own[:, action] = own[:, 0] - moved, moved
            own = own[(own @ costs <= budget.capacity).all(axis=1)]
        if len(rows) * len(own) > 10 * _MOST_ALLOCATIONS:
            return None
        totals = used[:, None] + own[::-1] @ costs
        fits = (totals <= budget.capacity).all(axis=2)
        if not instance.at_most:  # the later arms must spend the rest
            fits &= totals[..., 0] + later >= (budget.units or 0)
        if fits.sum() > most:
            return None
        source, added = np.nonzero(fits)
        taken, numbers = np.unique(added, return_inverse=True)
        splits.append(own[::-1][taken])
        rows, used = np.c_[rows[source], numbers.astype(np.int32)], totals[fits]
    return splits, rows


class CountModel:
    """The options of one slot, numbered through the allocations in order."""

    def __init__(self, instance: Instance, groups: list[Group], slot: int = 0) -> None:
        self.graph, self._groups, self._sets = planning_graph(instance), groups, []
        for arms, graph in groups:
            if instance.rules and not instance.rules.present(slot)[arms[0]]:
                nodes, actions = map(np.arange, graph.rewards.shape)
                graph = graph.leading_to(nodes).barring(actions[None] == PASSIVE)
            self._sets.append(Multisets(graph, len(arms)))
        self._shape = [sets.size for sets in self._sets]
        self.size = math.prod(self._shape)
        found = _allocations(budget_of(instance, slot), groups)
        assert found is not None
        splits, rows = found
        self._splits = np.concatenate(splits)
        self._rows = rows + np.cumsum([0, *map(len, splits[:-1])])  # by the splits of all groups
        self._shared = (np.diff(rows, axis=0, prepend=-1) != 0).argmax(axis=1).tolist()
        self._laws: list[list[Floats]] = []
        tables: list[tuple[Floats, Ints]] = []
        for sets, own in zip(self._sets, splits, strict=True):
            for arms, action in sorted({(n, a) for split in own for a, n in enumerate(split)}):
                sets.laws(action, arms)
            self._laws += [[sets.laws(a, n) for a, n in enumerate(split) if n] for split in own]
            tables += map(sets.options, own)
        self._rewards, self._wholes = map(np.concatenate, zip(*tables, strict=True))
        self._bounds = np.cumsum([0, *(len(rewards) for rewards, _ in tables)])
        self.firsts = np.append(0, np.diff(self._bounds)[self._rows].prod(axis=1).cumsum())

    @property
    def start(self) -> Floats:
        """The law of the first joint state."""
        graph, laws = self.graph, []
        starts = np.split(graph.start, graph.bounds[1:-1])
        for (arms, _), sets in zip(self._groups, self._sets, strict=True):
            laws.append(sets.law_of([starts[kind] for kind in graph.kind_of[arms]]))
        return _outer(laws)

    def options(self, allocation: int) -> tuple[Floats, Ints]:
        """The reward and the joint state of each of an allocation's options."""
        size = self.firsts[allocation + 1] - self.firsts[allocation]
        out, tables = (np.empty(size), np.empty(size, np.int64)), (self._rewards, self._wholes)
        lay_out(self._rows[allocation], np.array(self._shape), self._bounds, *tables, *out)
        return out

    def expectations(self, values: Floats) -> Iterator[Floats]:
        """By allocation, each option's mean of the next state's value.

        An allocation reuses the groups that begin as in the one before. Each axis is first when its
        turn comes, and ends last.
        """
        partial = [values]
        for row, kept in zip(self._rows.tolist(), self._shared, strict=True):
            stop_if_cancelled()
            del partial[kept + 1 :]
            for split, size in zip(row[kept:], self._shape[kept:], strict=True):
                means = partial[-1]
                if len(self._laws[split]) > 1:
                    wholes = self._wholes[self._bounds[split] : self._bounds[split + 1]]
                    means = means.reshape(size, -1).take(wholes, axis=0)
                for laws in self._laws[split]:
                    means = means.reshape(len(laws), -1).T @ laws
                partial.append(means)
            yield partial[-1].ravel()

    def chain(self, options: Ints) -> sparse.csr_matrix:
        """The law of the next joint state after each of some options."""
        allocations, moves = self._allocation_of(options), np.empty((len(options), self.size))
        for allocation in np.unique(allocations).tolist():
            states = self.options(allocation)[1]
            axes = [laws for split in self._rows[allocation] for laws in self._laws[split]]
            for row in np.flatnonzero(allocations == allocation):
                at = np.unravel_index(options[row] - self.firsts[allocation], [*map(len, axes)])
                law = _outer([laws[:, i] for laws, i in zip(axes, at, strict=True)])
                moves[row] = np.bincount(states, law, self.size)
        return sparse.csr_matrix(moves)

    def _allocation_of(self, options: Ints) -> Ints:
        return self.firsts.searchsorted(options, side="right") - 1

    def choice(self, view: View, best: Ints) -> Ints:
        """(episodes, arms) the actions, from the option that is taken in each joint state."""
        nodes = self.graph.nodes(view) - self.graph.bounds[self.graph.kind_of]
        states, places = np.zeros(len(view), np.int64), []
        for (arms, _), sets in zip(self._groups, self._sets, strict=True):
            own = nodes[:, arms]
            places.append(np.array(arms)[own.argsort(kind="stable")] if len(arms) > 1 else None)
            states = states * sets.size + (sets.numbers(own) if len(arms) > 1 else own[:, 0])
        allocations = self._allocation_of(best[states])
        options, chosen = best[states] - self.firsts[allocations], np.empty_like(nodes)
        for group, by_node in reversed(list(enumerate(places))):
            splits = self._rows[allocations, group]
            options, own = np.divmod(options, np.diff(self._bounds)[splits])
            if by_node is None:  # the split is the one arm's action
                chosen[:, self._groups[group].arms[0]] = self._splits.argmax(axis=1)[splits]
                continue
            for split in np.unique(splits).tolist():
                rows = np.flatnonzero(splits == split)
                actions = self._sets[group].actions(self._splits[split], own[rows])
                chosen[rows[:, None], by_node[rows]] = actions
        return chosen


def _outer(laws: list[Floats]) -> Floats:
    return functools.reduce(np.multiply.outer, laws).ravel()


class CountProgramme:
    """Backward induction on groups that `cheapest_grouping` admits. `value` is the optimum."""

    def __init__(self, instance: Instance, groups: list[Group]) -> None:
        self.instance, self._best = instance, {}
        model_of = functools.cache(lambda slot: CountModel(instance, groups, slot))
        self._models = [model_of(slot) for slot in _first_alike(instance)]
        values, start = np.zeros(self._models[0].size), self._models[0].start
        for time, model in reversed(list(enumerate(self._models))):
            report("solving for the optimum", 1 - (time + 1) / instance.horizon)
            is_dead_end = np.isinf(values)
            later = model.expectations(np.where(is_dead_end, 0.0, instance.discount * values))
            if is_dead_end.any():
                risks = zip(later, model.expectations(1.0 * is_dead_end), strict=True)
                later = (np.where(risk > 0, -np.inf, means) for means, risk in risks)
            values, best = np.full(model.size, -np.inf), np.zeros(model.size, np.int64)
            for allocation, means in enumerate(later):
                keep_best(*model.options(allocation), means, model.firsts[allocation], values, best)
            self._best[time] = best.astype(np.int32) if model.firsts[-1] < 2**31 else best
        self.value = float(start[start > 0] @ values[start > 0])

    def best_choice(self, view: View) -> Ints:
        """An optimal choice in each episode."""
        return self._models[view.time].choice(view, self._best[view.time])
