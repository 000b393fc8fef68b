"""Spending several resources on one action for each arm: a multiple-choice knapsack.

The greedy rule starts with every arm passive. An upgrade moves one arm to an action with a higher
score, and its rate is the added score per added weighted cost. Of the upgrades that still fit, the
rule makes the one with the highest rate, until none fits. With one resource, it falls short of the
best choice by less than one arm's gain (Sinha and Zoltners 1979).

A round lists each arm's upgrades along the upper hull of its actions that fit, and makes the best
of them by quickselect, up to one that does not fit. The next round spends what is left. That could
take a round for every few arms, so later rounds sort their short list and go down all of it before
they look for new upgrades. The time is about linear in the arms.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel, subroutine

_ROUNDS_UNSORTED = 6


class Menu(NamedTuple):
    """What the arms may do, and what there is to spend."""

    kind_of: Ints  # (arms,)
    counts: Ints  # (kinds,) of actions
    costs: Floats  # (kinds, actions, resources)
    capacity: Floats  # (resources,)


class _Upgrades(NamedTuple):
    """A round's upgrades. Those of one arm are adjacent, each from where the last one led."""

    arms: Ints
    actions: Ints
    rates: Floats
    added: Floats  # (upgrades, resources) the change in cost
    places: Ints  # (2, upgrades) lists of upgrades, for quickselect
    total: Floats  # (resources,)


def greedy_choices(
    menu: Menu, scores: Floats, weights: Floats, orders: Ints, start: Ints | None = None
) -> tuple[Ints, Floats]:
    """(episodes, arms) the greedy rule's actions, and (episodes,) the first rate that did not fit.

    Equal rates go by the order of arms. `weights` and `orders` have a row for each episode, or one
    for all. If a choice is given as `start`, it is upgraded in place.
    """
    episodes, arms, actions = scores.shape
    most, resources = arms * (actions - 1), len(menu.capacity)
    upgrades = _Upgrades(
        np.empty(most, np.uint32),
        np.empty(most, np.uint32),
        np.empty(most),
        np.empty((most, resources)),
        np.empty((2, most), np.uint32),
        np.empty(resources),
    )
    chosen = np.zeros((episodes, arms), np.int64) if start is None else start
    cutoffs = np.zeros(episodes)
    weighted = np.einsum("er,kar->eka", weights, menu.costs, order="C")
    scratch = np.empty(arms, np.int64), np.empty(resources)
    used = np.zeros((episodes, resources)) if start is None else costs_of(menu, start)
    _fill_greedily(menu, scores, weighted, orders, upgrades, used, scratch, chosen, cutoffs)
    return chosen, cutoffs


def keep_better(scores: Floats, chosen: Ints, other: Ints) -> None:
    """Put the other choice in `chosen`, in the episodes where its total score is higher."""
    episodes, arms = np.nonzero(other != chosen)
    with np.errstate(invalid="ignore", over="ignore"):  # scores may be infinite
        gains = scores[episodes, arms, other[episodes, arms]]
        gains -= scores[episodes, arms, chosen[episodes, arms]]
        better = np.bincount(episodes, gains, len(scores)) > 0
    chosen[better] = other[better]


def served_in_order(menu: Menu, wishes: Ints, orders: Ints, start: Ints | None = None) -> Ints:
    """(episodes, arms) the actions if each arm in order gets its first wish that still fits.

    `wishes` is (episodes, arms, wishes). An action past an arm's count is passed over. If a choice
    is given as `start`, it is paid for first, and changed in place.
    """
    chosen = np.zeros(orders.shape, np.int64) if start is None else start
    used = np.zeros((len(orders), 1)) if start is None else costs_of(menu, start)
    wishes, orders = (np.array(each, np.int64, order="C") for each in (wishes, orders))
    _serve(menu, wishes, orders, menu.capacity - used, chosen)
    return chosen


def costs_of(menu: Menu, chosen: Ints) -> Floats:
    """(episodes, resources) what these actions cost."""
    used = np.empty((len(chosen), len(menu.capacity)))
    _add_up_costs(menu, np.require(chosen, np.int64, ["C", "W"]), used)
    return used


@inlined
def fits(costs: Floats, held: int | np.uint32, action: int | np.uint32, left: Floats) -> bool:
    """Whether what is left pays for a move from the action that an arm holds to this one."""
    enough = True
    for r in range(len(left)):
        enough &= costs[action, r] - costs[held, r] <= left[r]
    return enough


@inlined
def _move_if_it_fits(costs: Floats, n: int, action: int, chosen: Ints, left: Floats) -> bool:
    if not fits(costs, chosen[n], action, left):
        return False
    for r in range(len(left)):
        left[r] -= costs[action, r] - costs[chosen[n], r]
    chosen[n] = action
    return True


@subroutine
def _list_upgrades(
    menu: Menu,
    scores: Floats,
    weighted: Floats,
    waiting: Ints,
    chosen: Ints,
    left: Floats,
    upgrades: _Upgrades,
) -> tuple[int, int]:
    """Returns how many upgrades there are, and how many arms have any and so stay `waiting`."""
    menu, upgrades, scores = borrowed(menu), borrowed(upgrades), borrowed(scores)
    count = still_waiting = 0
    for n in waiting:
        kind, held, first = np.uint32(menu.kind_of[n]), np.uint32(chosen[n]), count
        costs, at, ceiling = menu.costs[kind], held, np.inf
        for _ in range(menu.counts[kind] - 1):
            best, best_rate = at, -1.0
            for option in range(menu.counts[kind]):
                action = np.uint32(option)
                gain = scores[n, action] - scores[n, at]
                rate = gain / max(weighted[kind, action] - weighted[kind, at], 0.0)
                better = (gain > 0) & (rate > best_rate) & fits(costs, held, action, left)
                best, best_rate = (action, rate) if better else (best, best_rate)
            if best == at:
                break
            ceiling = min(ceiling, best_rate)  # rounding must not put a later upgrade first
            upgrades.arms[count], upgrades.actions[count], upgrades.rates[count] = n, best, ceiling
            for r in range(len(left)):
                upgrades.added[count, r] = costs[best, r] - costs[at, r]
            at, count = best, count + 1
        waiting[still_waiting] = n
        still_waiting += count > first
    return count, still_waiting


@inlined
def _make_all(upgrades: _Upgrades, places: Ints, chosen: Ints, left: Floats) -> bool:
    """Make these upgrades if they fit together."""
    for r in range(len(left)):
        total = 0.0
        for place in places:
            total += upgrades.added[place, r]
        if total > left[r]:
            return False
        upgrades.total[r] = total
    for r in range(len(left)):
        left[r] -= upgrades.total[r]
    for place in places:
        chosen[upgrades.arms[place]] = upgrades.actions[place]
    return True


@subroutine
def _make_best(upgrades: _Upgrades, count: int, chosen: Ints, left: Floats) -> float:
    """Make the upgrades by rate and then by place, up to one that does not fit. Gives its rate."""
    upgrades, chosen, left = borrowed(upgrades), borrowed(chosen), borrowed(left)
    places, spare, rates, refused = upgrades.places[0], upgrades.places[1], upgrades.rates, 0.0
    for i in range(count):
        places[i] = i
    while count:  # each pass drops the pivot at least
        pivot = places[(count * 2_654_435_761 >> 9) % count]
        cutoff, above, below = rates[pivot], 0, 0
        for i in range(count):  # without branches, as in `selection`
            place = places[i]
            places[np.uint32(above)] = spare[np.uint32(below)] = place
            tied = rates[place] == cutoff
            above += (rates[place] > cutoff) | (tied & (place < pivot))
            below += (rates[place] < cutoff) | (tied & (place > pivot))
        places[above] = pivot
        if _make_all(upgrades, places[: above + 1], chosen, left):
            places, spare, count = spare, places, below
        else:
            count, refused = above, cutoff
    return refused


@subroutine
def _sort(upgrades: _Upgrades, count: int) -> int:
    """Merge sort by rate, as Numba's sorts allocate. Returns the row of `places` with the order."""
    for i in range(count):
        upgrades.places[0, i] = i
    width, row, rates = 1, 0, upgrades.rates
    while width < count:
        places, merged = upgrades.places[row], upgrades.places[1 - row]
        for start in range(0, count, 2 * width):
            middle, end = min(start + width, count), min(start + 2 * width, count)
            i, j = start, middle
            for out in range(start, end):
                first = j == end or (i < middle and rates[places[i]] >= rates[places[j]])
                merged[out] = places[i if first else j]
                i, j = i + first, j + (not first)
        width, row = 2 * width, 1 - row
    return row


@subroutine
def _make_each(menu: Menu, upgrades: _Upgrades, count: int, chosen: Ints, left: Floats) -> None:
    """Make the upgrades in order of rate, and pass over those that do not fit."""
    for place in upgrades.places[_sort(upgrades, count), :count]:
        n, action = upgrades.arms[place], upgrades.actions[place]
        _move_if_it_fits(menu.costs[menu.kind_of[n]], n, action, chosen, left)


@kernel
def _fill_greedily(
    menu: Menu,
    scores: Floats,
    weighted: Floats,
    orders: Ints,
    upgrades: _Upgrades,
    used: Floats,
    scratch: tuple[Ints, Floats],
    chosen: Ints,
    cutoffs: Floats,
) -> None:
    menu, upgrades, (waiting, left) = borrowed(menu), borrowed(upgrades), borrowed(scratch)
    scores, weighted, orders, chosen = borrowed((scores, weighted, orders, chosen))
    arms = len(waiting)
    for e in range(len(scores)):
        for r in range(len(left)):
            left[r] = max(menu.capacity[r] - used[e, r], 0.0)
        remaining, order, priced = 0, orders[e % len(orders)], weighted[e % len(weighted)]
        for rounds in range(2 * len(upgrades.rates) + 1):  # every other one, at least, upgrades
            afresh = remaining == 0
            if afresh:
                remaining = arms
                for i in range(arms):
                    waiting[i] = order[i]
            count, remaining = _list_upgrades(
                menu, scores[e], priced, waiting[:remaining], chosen[e], left, upgrades
            )
            # With several resources, an upgrade may free one for an arm that had stopped waiting.
            if count == 0 and (afresh or len(left) == 1):
                break
            if rounds < _ROUNDS_UNSORTED:
                refused = _make_best(upgrades, count, chosen[e], left)
                cutoffs[e] = cutoffs[e] if rounds else refused
            else:
                _make_each(menu, upgrades, count, chosen[e], left)


@kernel
def _serve(menu: Menu, wishes: Ints, orders: Ints, left: Floats, chosen: Ints) -> None:
    for e in range(len(orders)):
        for n in orders[e]:
            costs, count = menu.costs[menu.kind_of[n]], menu.counts[menu.kind_of[n]]
            for action in wishes[e, n]:
                if action < count and _move_if_it_fits(costs, n, action, chosen[e], left[e]):
                    break


@kernel
def _add_up_costs(menu: Menu, chosen: Ints, used: Floats) -> None:
    for e in range(len(chosen)):
        for r in range(used.shape[1]):
            total = 0.0
            for n in range(chosen.shape[1]):
                total += menu.costs[np.uint32(menu.kind_of[n]), np.uint32(chosen[e, n]), r]
            used[e, r] = total
