"""The optimum as the least expected loss against the bound, by a pruned depth-first search.

At any prices, let q[n, a] be arm n's priced value under action a. Taking the actions a[n] loses

    sum over n of (max of q[n] - q[n, a[n]]) + the price of the budget left unspent >= 0,

and every policy's value is the dual minus its expected discounted loss. Losses only add up, so an
action is dropped once its partial sum reaches the best so far, and the allowance that remains is
passed down. Actions are tried from the smallest loss, and outcomes from the likeliest. A memo by
slot and joint belief keeps the least loss, or a lower bound on it where the search was cut off.

An action that a rule bars loses infinity, and so does a choice that leaves no legal future.
"""

from collections.abc import Callable

import numpy as np

from rmab_baselines.bound.prices import best_prices
from rmab_baselines.bound.relaxation import Relaxation, shortfalls_of
from rmab_baselines.optimum import search_kernels
from rmab_baselines.optimum.knapsack_kernels import Knapsack, knapsack_of
from rmab_baselines.optimum.ranking_kernels import Ranking, ranking_of
from rmab_baselines.optimum.search_kernels import ROOT, SLOT, STEP, STORED, Frames, Problem, Roots
from rmab_env import Instance, TooLargeError, View
from rmab_env.beliefs.interface import Graph, interpolated_arms
from rmab_env.beliefs.successors import Successors, joined
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_EXACT_TREE, MAX_SEARCH_ARM_SLOTS, MAX_SEARCH_CELLS
from rmab_env.support.progress import report
from rmab_env.support.threads import stop_if_cancelled

_ARMS_PER_UNIT = 8  # a step on a joint belief of more arms counts as more work
_STEPS_PER_CALL = 2**19
_WORK_BEFORE_PROBING = 500_000
_WORK_WORTH_A_PROBE = 3_000_000
_PROBE_ENTRIES = 3e6  # paths x arms x slots
_STEPS_PER_GREEDY_STEP = 20  # ruling out the other actions costs far more than the first policy
_SAFE_MARGIN = 1e-6  # of the optimum; the margin is about a thousand times the rounding error
_KEY_BITS = 63
_BARRED = 1e100  # a shortfall that can still be subtracted


class Search:
    """The search on one instance. Its memo serves every later question."""

    def __init__(
        self,
        instance: Instance,
        max_work: int,
        pricing: Callable[[Relaxation], Floats] | None = None,
        exact: bool = True,
    ) -> None:
        """Unless `exact`, noisy arms' beliefs may be mixed, and the search gives bounds only."""
        self.instance, self.max_work, horizon = instance, max_work, instance.horizon
        if len(instance.arms) * horizon > MAX_SEARCH_ARM_SLOTS:
            raise TooLargeError(f"more arms times slots than the limit of {MAX_SEARCH_ARM_SLOTS:,}")
        limit = min(MAX_SEARCH_CELLS, 10 * max_work)
        noisy = max(1, len(interpolated_arms(instance)))
        tree_size = int(min(MAX_EXACT_TREE, limit / horizon / noisy / 2)) + 1 if exact else 0
        relaxation = Relaxation(instance, tree_size)
        if relaxation.graph.work_per_slot * horizon > limit:
            raise TooLargeError(f"more pairs of a slot and a belief than the limit of {limit:.0e}")
        if pricing is None:  # rough prices prune as well as the best
            affordable = min(5e7, 20 * max_work) / relaxation.cells
            self._prices = best_prices(relaxation, int(min(10 + 3 * horizon, affordable)))[1]
        else:
            self._prices = pricing(relaxation)
        self.graph, self._slots = relaxation.graph, relaxation.slots
        self._scale, self._spent = instance.ordinary_range, 0
        self._lay_out(relaxation)
        self._forget()

    def _lay_out(self, relaxation: Relaxation) -> None:
        """Make what the kernel reads. The arms take their places in order of kind.

        Where it counts as many arms in every slot, an at-most budget is an exact one with an idle
        arm for each unit.
        """
        graph, kinds, horizon = self.graph, np.sort(self.graph.kind_of), len(self._slots)
        units = self._slots.units if (self._slots.limits == self._slots.units).all() else None
        edges = joined([graph.successors, added_nodes(graph)])
        idle = [len(edges.rewards) - 1] * (units or 0) * self.instance.at_most
        self._start = np.array([[*(graph.size + kinds), *idle]], dtype=np.int64)
        slots, places = horizon + 1, self._start.size
        sizes = [*np.diff(graph.bounds)[kinds].tolist(), *[0] * len(idle)]
        layout = _key_layout([*graph.bounds[kinds].tolist(), *idle], sizes, slots)
        followed, detours = _with_absences(graph, edges, horizon)
        detours = np.pad(detours[:, kinds], ((1, 0), (0, len(idle)))).copy()
        self._problem = Problem(followed, horizon, self.instance.discount, layout, detours)
        shapes = (places,), (places,), (3, places), (layout[-1, 1] + 1,)
        nodes, actions, outcomes, keys = (np.zeros((slots, *each), np.int64) for each in shapes)
        cursor, numbers = np.zeros(4, np.int64), np.zeros((slots, search_kernels.FRAME_NUMBERS))
        self._frames = Frames(cursor, nodes, actions, outcomes, numbers, keys)

        # Nothing is lost in slot 0, which comes before the episode.
        self._dual, leads = relaxation.leads(self._prices, np.float64)
        if self.instance.rules is not None:
            times, (arrivals, departures) = np.arange(horizon), graph.by_node(graph.stays).T
            is_present = (arrivals <= times[:, None]) & (times[:, None] < departures)
            leads = np.where(is_present[:, None], leads[times % self._slots.ring], -np.inf)
        leads = np.pad(leads, ((1, 0), (0, 0), (0, len(edges.rewards) - graph.size)))
        leads *= relaxation.scale / self._scale
        prices = np.insert(self._prices / self._scale, 0, 0.0, axis=0)
        self._listings: tuple[Ranking, None] | tuple[None, Knapsack]
        if units is None:
            costs, limits = graph.costs[kinds], np.insert(self._slots.limits, 0, 0.0, axis=0)
            self._listings = None, knapsack_of(shortfalls_of(leads), prices, costs, limits)
        else:
            leads[:, 0, -1] = -prices[:, 0]
            self._listings = ranking_of(leads[:, 0], places, units), None

    def _forget(self) -> None:
        self._memo = np.zeros((2**12, self._frames.keys.shape[1] + 1), dtype=np.int64)
        self._frames.cursor[STORED] = 0

    def value(self) -> float:
        """The optimum."""
        value = self._dual - self._least_loss(len(self._slots))
        margin = self._slots.rounding_margin(self._prices, self._dual)
        if margin > _SAFE_MARGIN * max(abs(value), self._scale):
            raise TooLargeError(
                "more digits than a float has, because some rewards dwarf it. Keep them below "
                f"{1e4 * self._scale:.0e} in size, or try the following"
            )
        return value

    def _least_loss(self, slots: int) -> float:
        problem = self._problem._replace(last_slot=slots)
        return self._scale * float(self._solve(problem, 0, self._start)[0][0]) / problem.discount

    def tightest_bound(self) -> tuple[float, int]:
        """The bound after searching as many first slots as the work allows, and how many."""
        loss, slots = 0.0, 0
        while slots < len(self._slots):
            try:
                loss, slots = self._least_loss(slots + 1), slots + 1
            except TooLargeError:
                break
            finally:
                self._forget()
        bound = self._dual - max(loss - self._scale * slots * search_kernels.TIE, 0.0)
        size = max(abs(self._dual), abs(bound))
        return bound + self._slots.rounding_margin(self._prices, size), slots

    def best_choice(self, view: View) -> Ints:
        """An optimal choice in each episode. The first of equal arms wins."""
        nodes, arms = self.graph.nodes(view), len(self.instance.arms)
        nodes = np.hstack([nodes, self._start[:, arms:].repeat(len(view), axis=0)])
        order = np.argsort(nodes, axis=1, kind="stable")
        self._spent = 0
        roots = np.ascontiguousarray(np.take_along_axis(nodes, order, axis=1), dtype=np.int64)
        by_place = self._solve(self._problem, view.time + 1, roots)[1]
        return np.take_along_axis(by_place, order.argsort(axis=1)[:, :arms], axis=1)

    def _solve(self, problem: Problem, time: int, roots: Ints) -> tuple[Floats, Ints]:
        """The least loss of each joint belief, and the choice that has it."""
        asked = Roots(time, roots, np.empty(len(roots)), np.zeros(roots.shape, dtype=np.int64))
        cursor, may_probe = self._frames.cursor, time == 0
        cursor[[ROOT, SLOT, STEP]] = 0, time, search_kernels.ENTER
        (ranking, knapsack), unit = self._listings, -(-self._start.size // _ARMS_PER_UNIT)
        while cursor[ROOT] < len(roots):
            stop_if_cancelled()
            left = self.max_work - self._spent
            if may_probe and self._spent >= _WORK_BEFORE_PROBING and left > _WORK_WORTH_A_PROBE:
                may_probe = False
                if _STEPS_PER_GREEDY_STEP * unit * self._greedy_steps(problem.last_slot) > left:
                    left = 0
            if left < unit:
                raise TooLargeError(f"more work than the limit of {self.max_work:,} (max_work)")
            if 8 * cursor[STORED] > 5 * len(self._memo):
                self._grow_memo()
            allowed = min(len(self._memo) // 4, -(-min(left, _STEPS_PER_CALL) // unit))
            finished, values = cursor[ROOT], self._memo.view(np.float64)
            self._spent += unit * search_kernels.search(
                problem, ranking, knapsack, self._frames, self._memo, values, asked, allowed
            )
            if finished < cursor[ROOT] < len(roots):  # the limit is for one decision
                self._spent = 0
            if self._spent >= _WORK_BEFORE_PROBING:
                report("searching, up to max_work", self._spent / self.max_work)
        return asked.losses, asked.actions

    def _greedy_steps(self, slots: int) -> float:
        """A low estimate of the steps that the first policy tried takes alone, from seeded paths.

        Chao's (1984) estimator gives the joint beliefs in a slot from how seldom the paths meet.
        """
        graph, start, rng = self._problem.graph, self._start, np.random.default_rng(0)
        paths = int(np.clip(_PROBE_ENTRIES / start.size / (slots + 1), 16, 4_096))
        nodes, steps = start.repeat(paths, axis=0), 0.0
        reached, mixer = np.append(0, graph.weights.cumsum()), rng.integers(2**62, size=start.size)
        for slot in range(slots):
            rows = graph.rewards.shape[1] * nodes + self._greedy_actions(slot, nodes)
            rows += self._problem.detours[slot]
            while (is_barred := graph.starts[rows] == graph.starts[rows + 1]).any():
                rows += is_barred  # an arm that is due acts, even beyond the budget
            first, stop = graph.starts[rows], graph.starts[rows + 1]
            # The outcomes of equal arms mostly coincide.
            distinct = np.diff(rows, axis=1, prepend=-1) != 0
            outcomes = np.exp((np.log(stop - first) * distinct).sum(axis=1).clip(0, 99))
            visits = np.unique(nodes @ mixer, return_counts=True)[1]
            once, twice = (visits == 1).sum(), (visits == 2).sum()
            steps += (len(visits) + once * (once - 1) / (2 * twice + 2)) * outcomes.mean()
            edges = reached.searchsorted(reached[first] + rng.random(rows.shape), "right") - 1
            nodes = np.sort(graph.targets[edges.clip(first, stop - 1)], axis=1).astype(np.int64)
        return steps

    def _greedy_actions(self, slot: int, nodes: Ints) -> Ints:
        """(paths, places) about the actions that the search tries first."""
        if self._listings[0] is not None:
            order = np.argsort(-self._listings[0].advantages[slot, nodes], axis=1, kind="stable")
            return (order.argsort(axis=1) < self._listings[0].members.shape[1]).astype(np.int64)
        knapsack, arms = self._listings[1], self.graph.kind_of.argsort(kind="stable")
        shortfalls = knapsack.shortfalls[slot, nodes].clip(max=_BARRED)
        values = knapsack.costs @ knapsack.prices[slot] - shortfalls
        gains = np.maximum(values - values[..., :1], 0)[:, arms.argsort()]
        return budget_of(self.instance, max(slot - 1, 0)).choose(np.ascontiguousarray(gains))[
            :, arms
        ]

    def _grow_memo(self) -> None:
        try:
            larger = np.zeros((2 * len(self._memo), self._memo.shape[1]), dtype=np.int64)
        except MemoryError:
            raise TooLargeError("more memory than the limit of this machine") from None
        for start in range(0, len(self._memo), 4 * _STEPS_PER_CALL):
            search_kernels.move_entries(self._memo[start : start + 4 * _STEPS_PER_CALL], larger)
        self._memo = larger


def added_nodes(graph: Graph) -> Successors:
    """For each kind a node before the episode, whose edges are its start; then the idle node."""
    kinds, actions, _ = graph.costs.shape
    start = np.concatenate([graph.start, np.zeros(kinds), [1.0]])
    targets = np.flatnonzero(start)
    sources = graph.bounds.searchsorted(targets, side="right") - 1
    rows = (actions * sources + np.arange(actions)[:, None]).ravel()
    targets = np.tile(targets, actions)[rows.argsort(kind="stable")]
    starts, rewards = np.append(0, np.bincount(rows).cumsum()), np.zeros((kinds + 1, actions))
    return Successors(rewards, starts, (targets - graph.size).astype(np.int32), start[targets])


def _with_absences(graph: Graph, edges: Successors, horizon: int) -> tuple[Successors, Ints]:
    """The edges with rows for absent arms, and (slots, kinds) how far on an arm's rows are.

    Until it arrives, an arm keeps its node. It departs to its kind's first, so that futures merge.
    """
    times, (arrivals, departures) = np.arange(horizon)[:, None], graph.stays.T
    is_leaving = (times >= departures - 1) & (departures < horizon)
    copies = np.select([times < arrivals, is_leaving], [1, 2])
    if copies.any():
        size = len(edges.rewards)
        firsts = np.pad(graph.by_node(graph.bounds[:-1]), (0, size - graph.size))
        waiting, gone = map(edges.leading_to, (np.arange(size) - size, firsts - 2 * size))
        return joined([edges, waiting, gone]), copies * edges.rewards.size
    return edges, copies


def _key_layout(firsts: list[int], sizes: list[int], slots: int) -> Ints:
    """Where each place's node goes in a key, which starts with the slot."""
    layout, word, shift = [], 0, slots.bit_length()
    for first, size in zip(firsts, sizes, strict=True):
        if shift + size.bit_length() > _KEY_BITS:
            word, shift = word + 1, 0
        layout.append((first, word, shift))
        shift += size.bit_length()
    return np.array(layout, dtype=np.int64)
