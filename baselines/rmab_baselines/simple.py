"""Baselines that need no planning."""

from __future__ import annotations

import numpy as np

from rmab_env import Instance, TooLargeError, View
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.model.view_checks import checked_view
from rmab_env.simulation.budget import Budget, budget_at, budget_of
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_env.support.limits import MAX_CLOSED_FORM_WORK, MAX_RANDOM_ORDER_WORK
from rmab_env.support.progress import report
from rmab_policies import Policy

_TIE = 1e-10  # the next slot's weight: above the rounding of a gain, and far below a real lead
_LARGE_GAIN = 1e4  # times a small immediate gain


def immediate_gains(view: View, break_ties: bool = False) -> Floats:
    """Each action's expected reward in this slot less the passive one's, as the budget's scores."""
    instance = view.instance
    gains = _gains_by_state(instance, break_ties)
    if len(budget_at(view).score_shape) > 1:
        by_arm = view.beliefs.swapaxes(0, 1) @ instance.by_arm(gains).swapaxes(1, 2)
        return np.ascontiguousarray(by_arm.swapaxes(0, 1))
    if view.simulated and not view.age[0].any():  # every state is known, so no belief is needed
        rows = instance.kind_of * gains.shape[1] + ACTIVE
        return gains.take(view.last_state + rows * gains.shape[2])
    return _means(view.beliefs, gains[:, ACTIVE].take(instance.kind_of, axis=0))


def _gains_by_state(instance: Instance, break_ties: bool) -> Floats:
    """(kinds, actions, K). The instance keeps them."""
    kept: dict[bool, Floats] = vars(instance).setdefault("_immediate_gains", {})
    if break_ties not in kept:
        gains = instance.kinds.rewards - instance.kinds.rewards[:, :1]
        if break_ties and (later := instance.action_gains).any():
            if len(sizes := np.abs(gains[gains != 0])):
                # A huge penalty in the next slot keeps its rank, but must not outweigh a real lead.
                knee = _LARGE_GAIN * np.quantile(sizes, 0.25, method="lower")
                later = knee * np.arcsinh(later / knee)
            gains += _TIE * later
        kept[break_ties] = gains
    return kept[break_ties]


def _means(beliefs: Floats, values: Floats) -> Floats:
    """(episodes, arms) the mean under each belief of a value by arm and state."""
    if not 2 <= values.shape[1] <= 3:
        return np.einsum("enk,nk->en", beliefs, values)
    # einsum is slow on so short an axis.
    means = beliefs[..., 0] * values[:, 0]
    for state in range(values.shape[1] - 1, 0, -1):
        means += beliefs[..., state] * values[:, state]
    return means


class Myopic(Policy):
    """Activates the arms that gain the most in this slot: expected active minus passive reward.

    Ties go to the arms whose activation adds the most to the next slot's passive reward, which is
    the myopic rule of collapsing bandits (Mate et al. 2020). With costs, it takes the actions
    that fit the budget and gain the most together.

    Args:
        instance: The instance to play.

    >>> round(exact_value("six-arm", Myopic), 3)
    4.891
    """

    name = "myopic"
    thread_safe = True

    def scores(self, view: View) -> Floats:
        return immediate_gains(checked_view(view), break_ties=True)


class RoundRobin(Policy):
    """Activates the arms in turn, `budget` at a time.

    With costs, each arm in turn gets its costliest action that still fits, where a cost counts as
    its share of the budget. The next slot starts at the first arm that had to make do with less.
    An arm that may not act is passed over. With rests, those that have rested longest go first.

    Args:
        instance: The instance to play.

    >>> round(exact_value("six-arm", RoundRobin), 3)
    2.709
    """

    name = "round-robin"
    thread_safe = True

    def scores(self, view: View) -> Floats:
        view = checked_view(view)
        budget = budget_at(view)
        if view.instance.rules and view.rested is not None:
            wait = np.argsort(-view.rested, axis=1, kind="stable").argsort(axis=1)
        else:
            wait = (np.arange(budget.arms) - _first_in_turn(budget, view.time)) % budget.arms
        if budget.units is None:
            scores = budget.scores_for(budget.serve(_wishes(budget), wait.argsort()))
        else:
            scores = budget.arms * view.instance.at_most - wait.astype(float)
        return np.broadcast_to(scores, (len(view), *budget.score_shape))


def _wishes(budget: Budget) -> Ints:
    """(arms, actions) the costliest that fit come first, and of equally costly ones, the later."""
    shares = np.where(budget.affordable, budget.shares, -1.0)
    return np.argsort(shares, axis=1, kind="stable")[:, ::-1]


def _first_in_turn(budget: Budget, time: int) -> int:
    """The arm at which round robin starts a slot."""
    instance, start = budget.instance, 0
    if instance.rules and not instance.is_endless:  # each slot has its own arms and limits
        starts: dict[int, int] = vars(instance).setdefault("_first_in_turn", {0: 0})
        for slot in range(len(starts) - 1, time := min(time, instance.horizon)):
            following = _next_in_turn(budget_of(instance, slot), instance.rules.present(slot))
            starts[slot + 1] = following.item(starts[slot])
        return starts[time]
    if budget.units is not None:
        return time * budget.units
    following = _next_in_turn(budget, np.ones(budget.arms, bool))
    for bit in range(int(time).bit_length()):  # `following` jumps 2**bit slots
        start = following[start] if time >> bit & 1 else start
        following = following[following]
    return start


def _next_in_turn(budget: Budget, present: Flags) -> Ints:
    """(arms,) where the next slot starts, if this one starts at each arm."""
    instance, arms = budget.instance, budget.arms
    wanted = np.tile(
        instance.kinds.costs[instance.kind_of, _wishes(budget)[:, 0] * present], (2, 1)
    )
    spent = np.vstack([np.zeros(len(budget.limits)), wanted.cumsum(axis=0)]).T
    ends = [
        np.searchsorted(row, row[:arms] + capacity, side="right") - 1
        for row, capacity in zip(spent, budget.capacity, strict=True)
    ]
    return np.asarray(np.min([*ends, np.arange(arms) + arms], axis=0) % arms)


class Random(Policy):
    """Activates a uniformly random set of arms.

    With costs, the arms are served in a random order. Each draws one of the active actions that it
    may take, and gets it if it still fits.

    Args:
        instance: The instance to play.

    >>> round(exact_value("six-arm", Random), 3)
    3.052
    """

    name = "random"
    thread_safe = True

    def scores(self, view: View) -> Floats:
        view = checked_view(view)
        budget = budget_at(view)
        draws = view.rng.random((len(view), *budget.score_shape))
        if budget.units is not None:
            return draws
        draws *= budget.affordable if budget.allowed is None else budget.affordable & budget.allowed
        draws[..., PASSIVE] = 0.0
        return budget.scores_for(budget.fit(draws.argmax(axis=2), lambda: view.rng))


def _random_shares(instance: Instance) -> Floats:
    """(kinds or 1, actions) how often `Random` gives an arm each action."""
    if instance.rules is not None:
        raise TooLargeError("under rules, random has no closed form; simulate it with compare")
    budget = budget_of(instance)
    if budget.units is not None:
        return np.array([[1 - budget.units / budget.arms, budget.units / budget.arms]])
    # Follow every order of service, merging those that leave the same arms and the same budget.
    costs, capacity = instance.kinds.costs, budget.capacity
    wishes = [np.flatnonzero(row[1:]) + 1 for row in budget.affordable[instance.first_arms]]
    copies, served = np.bincount(instance.kind_of), np.zeros(costs.shape[:2])
    waiting, used, chances, work = copies[None], np.zeros((1, len(capacity))), np.ones(1), 0
    for unserved in range(budget.arms, 0, -1):
        work += (len(chances) + 100) * served.size * (len(copies) + len(capacity))
        if work > MAX_RANDOM_ORDER_WORK:
            raise TooLargeError(
                "with costs, an exact evaluation of random follows every order of the arms, which "
                f"takes over {MAX_RANDOM_ORDER_WORK:.0e} steps here; simulate it with compare"
            )
        following, weights = [], []
        for kind, actions in enumerate(wishes):
            rows = np.flatnonzero(waiting[:, kind])
            others = waiting[rows] - (np.arange(len(copies)) == kind)
            chance = chances[rows] * waiting[rows, kind] / (unserved * max(len(actions), 1))
            for action in actions.tolist() or [PASSIVE]:
                fits = (used[rows] + costs[kind, action] <= capacity).all(axis=1)
                served[kind, action] += chance[fits].sum()
                served[kind, PASSIVE] += chance[~fits].sum()
                following.append(np.c_[others, used[rows] + np.outer(fits, costs[kind, action])])
                weights.append(chance)
        merged, alike = np.unique(np.vstack(following), axis=0, return_inverse=True)
        waiting, used = np.hsplit(merged, [len(copies)])
        chances = np.bincount(alike.ravel(), np.concatenate(weights)).astype(float)
    return np.asarray(served / copies[:, None])


def random_worths(moves: Floats, rewards: Floats, share: float, discount: float) -> Floats:
    """(..., K) the value of each state for ever, to an arm that is active in a share of the slots.

    `moves` is (..., 2, K, K) and `rewards` is (..., 2, K), with the passive action first.
    """
    shares = np.array([1 - share, share])
    mixed = np.einsum("a,...aij->...ij", shares, moves)
    totals = np.linalg.inv(np.eye(mixed.shape[-1]) - discount * mixed)
    return np.asarray(np.einsum("...ij,...j->...i", totals, shares @ rewards))


def _random_chains(instance: Instance) -> tuple[Floats, Floats, Floats]:
    """By kind, the first law, the moves and all its arms' rewards under `Random`.

    Each arm takes each action with the same probability whatever its state, so it is a Markov
    chain.
    """
    moves, shares = instance.kinds.moves, _random_shares(instance)[..., None]
    mixed = (shares[..., None] * moves[:, :, :NEVER]).sum(axis=1)
    paid = np.bincount(instance.kind_of)[:, None] * (shares * instance.kinds.rewards).sum(axis=1)
    return moves[:, ACTIVE, NEVER], mixed, paid


def random_value(instance: Instance) -> float:
    """The value of `Random`, with or without a horizon, in closed form."""
    if not instance.is_endless:
        return instance.discounted(random_slot_rewards(instance))
    from scipy import sparse  # slow to load, and only needed here

    from rmab_baselines.markov import MarkovChain

    laws, mixed, paid = _random_chains(instance)
    moves = sparse.bsr_matrix((mixed, np.arange(len(mixed)), np.arange(len(mixed) + 1))).tocsr()
    moves.eliminate_zeros()
    return MarkovChain(moves, instance.discount).value(laws.ravel(), paid.ravel())


def random_slot_rewards(instance: Instance) -> Floats:
    """The expected reward of `Random` in each slot of a horizon."""
    laws, mixed, paid = _random_chains(instance)
    if (work := float(instance.horizon) * mixed.size) > MAX_CLOSED_FORM_WORK:
        raise TooLargeError(
            f"the closed form takes {work:.0e} operations; the limit is "
            f"{MAX_CLOSED_FORM_WORK:.0e}, so shorten the horizon"
        )
    out = np.empty(instance.horizon)
    reporting_interval = 1 + 10**7 // (mixed.size + 1_000)
    for slot in range(instance.horizon):
        if slot % reporting_interval == 0:
            report("evaluating random", slot / instance.horizon)
        out[slot] = (laws * paid).sum()
        laws = np.einsum("ni,nij->nj", laws, mixed)
    return out
