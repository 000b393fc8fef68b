"""The joint model of any arms with no horizon: every joint belief that some policy can reach.

A resting hidden arm's belief takes long to settle to rounding, so its chain is cut: a belief within
e of its limit, in total variation, counts as that limit. With h the values of the cut model, this
changes a slot's back-up by at most e (span of the arm's rewards + span of h, if the arm acts). The
sum over the arms thus bounds the error in reward per slot, both of the optimum and of its policy.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from rmab_baselines.optimum.iteration import ListedModel
from rmab_baselines.optimum.option_kernels import list_outcomes
from rmab_baselines.optimum.search import added_nodes
from rmab_env import InputError, Instance, TooLargeError, View
from rmab_env.beliefs.chains import LENGTH, BeliefGraph
from rmab_env.beliefs.interface import Graph
from rmab_env.beliefs.ruled import RuledGraph, planning_graph
from rmab_env.beliefs.successors import Successors, joined
from rmab_env.model.kinds import ACTIVE, NOISY
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_CLOSED_TREE
from rmab_env.support.progress import report
from rmab_env.support.row_set import RowSet

_ENTRIES_PER_CALL = 2e6


def closed_graph(instance: Instance) -> Graph:
    """The graph of an instance with no horizon, in which every belief is a node."""
    noisy = int(np.count_nonzero(instance.kinds.sights == NOISY))
    return planning_graph(instance, MAX_CLOSED_TREE // noisy + 1 if noisy else 0)


def _cut(graph: Graph, distance: float) -> Ints:
    """The node that stands for each. It has the same support, so nothing new is reached."""
    if isinstance(graph, RuledGraph):
        return graph.moved(lambda beliefs: _cut(beliefs, distance))
    kept, chains = np.arange(graph.size), graph.parts[0]
    if isinstance(chains, BeliefGraph):
        real = chains.chains[chains.chains[..., LENGTH] > 0]
        first, length, loop = real.repeat(real[:, LENGTH], axis=0).T
        nodes, beliefs = np.arange(chains.size), chains.beliefs(0, len(chains.counts))
        limits = first + loop + (nodes - first - loop) % (length - loop)
        is_far = np.abs(beliefs - beliefs[limits]).sum(axis=1) > 2 * distance
        is_far |= ((beliefs > 0) != (beliefs[limits] > 0)).any(axis=1)
        far_from_here = np.append(is_far[::-1].cumsum()[::-1], 0)
        kept[nodes] = np.where(far_from_here[nodes] > far_from_here[first + length], nodes, limits)
    return kept


def _log_moves(graph: Graph, edges: Successors, kept: Ints) -> float:
    """Roughly the fewest moves: the arms that did not just act can be at any of their nodes."""
    instance, budget = graph.instance, budget_of(graph.instance)
    nodes = np.diff(np.unique(kept).searchsorted(graph.bounds))[graph.kind_of]
    moves = np.log(np.sort(nodes)[budget.units or 1 :]).sum() + math.log(budget.count_choices())
    if budget.units and not (instance.is_general or instance.rules):
        # In the paper's model an arm has any signal, and any age left by those with fewer nodes.
        outcomes = np.diff(edges.starts)[ACTIVE : 2 * graph.size : 2]
        signals = np.minimum.reduceat(outcomes, graph.bounds[:-1])[graph.kind_of]
        chains = instance.kinds.states[graph.kind_of] + 1
        ages = nodes / chains - nodes.argsort().argsort() // budget.units
        resting, acting = np.log((signals * ages).clip(min=1)), budget.all_choices()
        states = logsumexp(resting.sum() + acting @ (np.log(signals) - resting))
        moves = max(moves, states + logsumexp(acting @ np.log(signals)))
    return float(moves - sum(map(math.lgamma, graph.counts + 1)))


class ReachableModel(ListedModel):
    """A joint state is a sorted row of nodes, and has an option for every choice of the budget.

    State 0 comes before the episode: its outcomes are the arms' first nodes.
    """

    def __init__(self, graph: Graph, distance: float, most_edges: float) -> None:
        budget, arms = budget_of(graph.instance), len(graph.kind_of)
        most_edges *= min(1.0, 4 / arms)
        too_large = TooLargeError(
            f"more moves between joint beliefs than the limit of {most_edges:,.0f} (max_work)"
        )
        if budget.count_choices() * arms > most_edges:
            raise too_large
        self.graph, self._kept = graph, _cut(graph, distance)
        edges = joined([graph.successors, added_nodes(graph)])
        if _log_moves(graph, edges, self._kept) > math.log(most_edges):
            raise too_large
        edges = edges._replace(targets=self._kept[edges.targets.clip(max=graph.size - 1)])
        self._choices = budget.all_choices()[:, graph.kind_of.argsort(kind="stable")]
        self._states = RowSet(graph.size + np.sort(graph.kind_of)[None])
        rewards, parts, done, spent, step = [], [], 0, 0, 1
        while done < len(self._states.rows):
            states = self._states.rows[done : done + step]
            taken = (edges.rewards.shape[1] * states[:, None] + self._choices).reshape(-1, arms)
            outcomes = np.diff(edges.starts)[taken].prod(axis=1, dtype=float).sum()
            if spent + outcomes * (len(self._states.rows) - done) / len(states) > most_edges:
                raise too_large
            rewards.append(edges.rewards.take(taken).sum(axis=1))
            parts.append(self._outcomes(edges, taken, int(outcomes)))
            done, spent = done + len(states), spent + len(parts[-1][0])
            step = math.ceil(_ENTRIES_PER_CALL * len(states) / arms / max(outcomes, 1))
            report("listing joint beliefs, up to max_work", spent / most_edges)
        chances, targets, lengths = map(np.concatenate, zip(*parts, strict=True))
        rows = chances, targets, np.append(0, lengths.cumsum())
        moves = sparse.csr_matrix(rows, (len(lengths), done))
        super().__init__(moves[0].toarray()[0], np.concatenate(rewards), moves)

    def _outcomes(self, edges: Successors, rows: Ints, most: int) -> tuple[Floats, Ints, Ints]:
        """The chances and the states of some options' outcomes, and how many each option has."""
        following, chances = np.empty((most, rows.shape[1]), np.int32), np.empty(most)
        scratch, ends = np.empty((3, rows.shape[1]), np.int64), np.empty(len(rows), np.int32)
        list_outcomes(edges, rows, scratch, following, chances, ends)
        targets = self._states.add(following[: ends[-1]]).astype(np.int32)
        return chances[: ends[-1]], targets, np.diff(ends, prepend=np.int32(0))

    def choice(self, view: View, best: Ints) -> Ints:
        """As `CountModel.choice`."""
        nodes = self._kept[self.graph.nodes(view)]
        order = nodes.argsort(axis=1, kind="stable")
        if (states := self._states.find(np.take_along_axis(nodes, order, axis=1))).min() < 0:
            raise InputError("the view's ages cannot arise at this budget")
        by_place = self._choices[best[states] % len(self._choices)]
        return np.take_along_axis(by_place, order.argsort(axis=1), axis=1)
