"""The optimum as the least expected loss against the bound, by a pruned depth-first search.

At any prices, let q[n, a] be arm n's priced value under action a. Taking the actions a[n] loses

    sum over n of (max of q[n] - q[n, a[n]]) + the price of the budget left unspent >= 0,

and every policy's value is the dual minus its expected discounted loss. Losses only add up, so an
action is dropped once its partial sum reaches the best so far, and the allowance that remains is
passed down. Actions are tried from the smallest loss, and outcomes from the likeliest. A memo by
slot and joint belief keeps the least loss, or a lower bound on it where the search was cut off.
"""

from collections.abc import Callable

import numpy as np

from rmab_baselines.bound.prices import ROUNDING, best_prices, rounding_margin
from rmab_baselines.bound.relaxation import Relaxation
from rmab_baselines.optimum import search_kernels
from rmab_baselines.optimum.knapsack_kernels import Knapsack, knapsack_of
from rmab_baselines.optimum.memo_kernels import move_entries
from rmab_baselines.optimum.search_kernels import ROOT, SLOT, STEP, STORED, Frames, Problem, Roots
from rmab_env import Instance, TooLargeError, View
from rmab_env.beliefs.interface import Graph, interpolated_arms
from rmab_env.beliefs.successors import Successors, joined
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.selection import IDLE, activated
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import report
from rmab_env.support.threads import stop_if_cancelled

MAX_CELLS = 3e7  # slots x beliefs of single arms
MAX_ARM_SLOTS = 200_000

_ARMS_PER_UNIT = 8  # a step on a joint belief of more arms counts as more work
_STEPS_PER_CALL = 2**19
_WORK_BEFORE_PROBING = 500_000
_WORK_WORTH_A_PROBE = 3_000_000
_PROBE_ENTRIES = 3e6  # paths x arms x slots
_STEPS_PER_GREEDY_STEP = 20  # ruling out the other actions costs far more than the first policy
_MOST_MARGIN = 1e-6  # of the optimum; the margin is about a thousand times the rounding error
_KEY_BITS = 63
_MAX_TREE = 400_000


class Search:
    """The search on one instance. Its memo serves every later question.

    Attributes:
        dual: The bound that losses are counted from.
    """

    _knapsack: Knapsack | None = None  # at unit cost there is none

    def __init__(
        self,
        instance: Instance,
        max_work: int,
        pricing: Callable[[Relaxation], Floats] | None = None,
        exact: bool = True,
    ) -> None:
        """Unless `exact`, noisy arms' beliefs may be mixed, and the search gives bounds only."""
        self.instance, self.max_work = instance, max_work
        if len(instance.arms) * instance.horizon > MAX_ARM_SLOTS:
            raise TooLargeError(f"more arms times slots than the limit of {MAX_ARM_SLOTS:,}")
        limit = min(MAX_CELLS, 10 * max_work)
        noisy = max(1, len(interpolated_arms(instance)))
        tree_size = int(min(_MAX_TREE, limit / instance.horizon / noisy / 2)) + 1 if exact else 0
        relaxation = Relaxation(instance, tree_size)
        if relaxation.cells > limit:
            raise TooLargeError(f"more pairs of a slot and a belief than the limit of {limit:.0e}")
        if pricing is None:  # rough prices prune as well as the best
            affordable = min(5e7, 20 * max_work) / relaxation.cells
            evaluations = int(min(10 + 3 * instance.horizon, affordable))
            self.prices = best_prices(relaxation, evaluations)[1]
        else:
            self.prices = pricing(relaxation)
        self.graph, self._scale = relaxation.graph, instance.ordinary_range
        self.dual, leads = relaxation.leads(self.prices, np.float64)
        leads *= relaxation.scale / self._scale
        prices = self.prices / self._scale
        self._problem, self._start = _problem(self.graph, leads, prices)
        if instance.has_costs:
            nodes = len(self._problem.graph.rewards)
            self._knapsack = knapsack_of(relaxation, leads, prices, nodes)
        self._unit = -(-self._start.size // _ARMS_PER_UNIT)
        self._forget()

    def _forget(self) -> None:
        slots, places = len(self._problem.advantages), self._start.size
        members = places if self.instance.has_costs else int(self.instance.limits[0])
        shapes = (places,), (places,), (members,), (3, places)
        nodes, ranking, action, edges = (np.zeros((slots, *shape), np.int64) for shape in shapes)
        cursor, numbers = np.zeros(4, np.int64), np.zeros((slots, search_kernels.FRAME_NUMBERS))
        words = int(self._problem.layout[-1, 1]) + 1
        keys, tops = np.zeros((slots, words), np.int64), np.zeros(members)
        self._frames = Frames(cursor, nodes, ranking, action, edges, numbers, keys, tops)
        self._memo = np.zeros((2**12, words + 1), dtype=np.int64)
        self._spent = 0

    def value(self) -> float:
        """The optimum."""
        value = self.dual - self._scale * self._least_loss(self.instance.horizon)
        margin = rounding_margin(self.instance, self.prices, self.dual)
        if margin > _MOST_MARGIN * max(abs(value), self._scale):
            raise TooLargeError(
                "more digits than a float has, because some rewards dwarf it. Keep them below "
                f"{1e4 * self._scale:.0e} in size, or try the following"
            )
        return value

    def _least_loss(self, slots: int) -> float:
        problem = self._problem._replace(advantages=self._problem.advantages[: slots + 1])
        return float(self._solve(problem, 0, self._start, probe=True)[0][0]) / problem.discount

    def tightest_bound(self) -> tuple[float, int]:
        """The bound after searching as many first slots as the work allows, and how many."""
        loss, slots, spent = 0.0, 0, 0
        for depth in range(1, self.instance.horizon + 1):
            self._forget()
            self._spent = spent
            try:
                loss, slots = self._least_loss(depth), depth
            except TooLargeError:
                break
            spent = self._spent
        self._forget()
        bound = self.dual - self._scale * max(loss - slots * search_kernels.TIE, 0.0)
        return bound + ROUNDING * max(abs(self.dual), abs(bound)), slots

    def best_arms(self, view: View) -> Ints:
        """An optimal choice in each episode. The first of equal arms wins."""
        nodes, arms = self.graph.nodes(view), len(self.instance.arms)
        idle = np.full((len(view), self._start.size - arms), self._start[0, -1])
        nodes = np.hstack([nodes, idle])
        order = np.argsort(nodes, axis=1, kind="stable")
        self._spent = 0
        roots = np.ascontiguousarray(np.take_along_axis(nodes, order, axis=1), dtype=np.int64)
        by_place = self._solve(self._problem, view.time + 1, roots)[1]
        if self._knapsack is not None:
            return np.take_along_axis(by_place, order.argsort(axis=1), axis=1)
        chosen = np.take_along_axis(order, by_place, axis=1)
        return activated(np.where(chosen < arms, chosen, IDLE), arms)

    def _solve(
        self, problem: Problem, time: int, roots: Ints, probe: bool = False
    ) -> tuple[Floats, Ints]:
        knapsack = self._knapsack
        assert knapsack or time < len(problem.advantages) - 1, "the last slot needs no search"
        losses = np.empty(len(roots))
        actions = np.empty((len(roots), self._frames.action.shape[1]), dtype=np.int64)
        cursor, asked = self._frames.cursor, Roots(time, roots, losses, actions)
        cursor[[ROOT, SLOT, STEP]] = 0, time, search_kernels.ENTER
        while cursor[ROOT] < len(roots):
            stop_if_cancelled()
            left = self.max_work - self._spent
            if probe and self._spent >= _WORK_BEFORE_PROBING and left > _WORK_WORTH_A_PROBE:
                probe = False
                steps = _greedy_steps(problem, self._start, self._greedy_actions)
                if _STEPS_PER_GREEDY_STEP * self._unit * steps > left:
                    left = 0
            if left < self._unit:
                raise TooLargeError(f"more work than the limit of {self.max_work:,} (max_work)")
            if 8 * cursor[STORED] > 5 * len(self._memo):
                self._grow_memo()
            allowed = min(len(self._memo) // 4, -(-min(left, _STEPS_PER_CALL) // self._unit))
            finished, values = cursor[ROOT], self._memo.view(np.float64)
            self._spent += self._unit * search_kernels.search(
                problem, knapsack, self._frames, self._memo, values, asked, allowed
            )
            if finished < cursor[ROOT] < len(roots):  # the limit is for one decision
                self._spent = 0
            if self._spent >= _WORK_BEFORE_PROBING:
                report("searching, up to max_work", self._spent / self.max_work)
        return losses, actions

    def _greedy_actions(self, slot: int, nodes: Ints) -> Ints:
        """(paths, places) about the actions that the search tries first."""
        if (knapsack := self._knapsack) is None:
            ranking = np.argsort(-self._problem.advantages[slot, nodes], axis=1, kind="stable")
            return (ranking.argsort(axis=1) < self._frames.action.shape[1]).astype(np.int64)
        values = knapsack.costs @ knapsack.prices[slot] - knapsack.shortfalls[slot, nodes]
        arms = self.graph.kind_of.argsort(kind="stable")
        gains = np.maximum(values - values[..., :1], 0)[:, arms.argsort()]
        return budget_of(self.instance).choose(np.ascontiguousarray(gains))[:, arms]

    def _grow_memo(self) -> None:
        try:
            larger = np.zeros((2 * len(self._memo), self._memo.shape[1]), dtype=np.int64)
        except MemoryError:
            raise TooLargeError("more memory than the limit of this machine") from None
        for start in range(0, len(self._memo), 4 * _STEPS_PER_CALL):
            move_entries(self._memo[start : start + 4 * _STEPS_PER_CALL], larger)
        self._memo = larger


def _problem(graph: Graph, advantages: Floats, prices: Floats) -> tuple[Problem, Ints]:
    """The problem, and the joint belief before the episode.

    At unit cost, an at-most budget is an exact one with an idle arm of one node for each unit.
    """
    instance, kinds = graph.instance, np.sort(graph.kind_of)
    edges = joined([graph.successors, _added_nodes(graph)])
    idle_node, idlers, table = len(edges.rewards) - 1, 0, np.zeros((instance.horizon + 1, 0))
    if not instance.has_costs:
        idlers = int(instance.limits[0]) * instance.at_most
        table = np.zeros((instance.horizon + 1, idle_node + 1))
        table[1:, : graph.size], table[1:, idle_node] = advantages[:, 0], -prices
    firsts = [*graph.bounds[kinds].tolist(), *[idle_node] * idlers]
    sizes = [*np.diff(graph.bounds)[kinds].tolist(), *[0] * idlers]
    layout = _key_layout(firsts, sizes, len(table))
    start = np.array([[*(graph.size + kinds), *[idle_node] * idlers]], dtype=np.int64)
    return Problem(edges, table, instance.discount, layout), start


def _added_nodes(graph: Graph) -> Successors:
    """For each kind a node before the episode, whose edges are its start; then the idle node."""
    kinds, actions, _ = graph.costs.shape
    start = np.concatenate([graph.start, np.zeros(kinds), [1.0]])
    targets = np.flatnonzero(start)
    sources = graph.bounds.searchsorted(targets, side="right") - 1
    rows = (actions * sources + np.arange(actions)[:, None]).ravel()
    targets = np.tile(targets, actions)[rows.argsort(kind="stable")]
    starts, rewards = np.append(0, np.bincount(rows).cumsum()), np.zeros((kinds + 1, actions))
    return Successors(rewards, starts, (targets - graph.size).astype(np.int32), start[targets])


def _key_layout(firsts: list[int], sizes: list[int], slots: int) -> Ints:
    """Where each place's node goes in a key, which starts with the slot."""
    layout, word, shift = [], 0, slots.bit_length()
    for first, size in zip(firsts, sizes, strict=True):
        if shift + size.bit_length() > _KEY_BITS:
            word, shift = word + 1, 0
        layout.append((first, word, shift))
        shift += size.bit_length()
    return np.array(layout, dtype=np.int64)


def _greedy_steps(problem: Problem, start: Ints, greedy: Callable[[int, Ints], Ints]) -> float:
    """A low estimate of the steps that the first policy tried takes alone, from seeded paths.

    Chao's (1984) estimator gives the joint beliefs in a slot from how seldom the paths meet.
    """
    graph, rng = problem.graph, np.random.default_rng(0)
    paths = int(np.clip(_PROBE_ENTRIES / start.size / len(problem.advantages), 16, 4_096))
    nodes, steps = start.repeat(paths, axis=0), 0.0
    reached, mixer = np.append(0, graph.weights.cumsum()), rng.integers(2**62, size=start.size)
    for slot in range(len(problem.advantages) - 1):
        rows = graph.rewards.shape[1] * nodes + greedy(slot, nodes)
        first, stop = graph.starts[rows], graph.starts[rows + 1]
        distinct = np.diff(rows, axis=1, prepend=-1) != 0  # equal arms' outcomes mostly coincide
        outcomes = np.exp(np.log(stop - first, where=distinct, out=0.0 * rows).sum(1).clip(0, 99))
        visits = np.unique(nodes @ mixer, return_counts=True)[1]
        once, twice = (visits == 1).sum(), (visits == 2).sum()
        steps += (len(visits) + once * (once - 1) / (2 * twice + 2)) * outcomes.mean()
        edges = reached.searchsorted(reached[first] + rng.random(rows.shape), side="right") - 1
        nodes = np.sort(graph.targets[edges.clip(first, stop - 1)], axis=1).astype(np.int64)
    return steps
