"""Other starts for the greedy rule, where one action takes a large share of the budget.

The rule goes by gain per cost, so a cheap action can leave too little for one that gains far more.
It is therefore run again from the best single action, and from all the large actions that fit in
order of gain. With one resource, the first of these secures half of the best total.
"""

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.knapsack import Menu, greedy_choices, keep_better, served_in_order
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel

LARGE = 0.05  # of some resource's limit

_NEGLIGIBLE = 0.02  # of the total gain


def large_actions(menu: Menu) -> NDArray[np.bool_]:
    """(kinds, actions) whether an action fits, but takes a large share of some resource."""
    fitting = (menu.costs <= menu.capacity).all(axis=2)
    return np.asarray(fitting & (menu.costs > LARGE * menu.capacity).any(axis=2))


def try_large_first(
    menu: Menu, scores: Floats, weights: Floats, cutoffs: Floats, orders: Ints, chosen: Ints
) -> None:
    """Improve the choices that the greedy rule made at these weights, with these cut-offs."""
    charges = np.where((menu.costs <= menu.capacity).all(axis=2), menu.costs @ weights, np.inf)
    doubtful, budget = np.empty(len(scores), bool), float(menu.capacity @ weights)
    _find_doubtful(menu, scores, charges, budget, cutoffs, chosen, doubtful)
    if not doubtful.any():
        return
    scores, best = scores[doubtful], chosen[doubtful]
    orders = orders if len(orders) == 1 else orders[doubtful]
    with np.errstate(invalid="ignore", over="ignore"):  # scores may be infinite
        gains = scores - scores[..., PASSIVE, None]
    gains = np.where(large_actions(menu)[menu.kind_of] & (gains > 0), gains, 0.0)
    wishes = gains.argmax(axis=2)[..., None]
    losses = -np.take_along_axis(np.take_along_axis(gains, wishes, axis=2)[..., 0], orders, axis=1)
    by_gain = np.take_along_axis(orders, losses.argsort(axis=1, kind="stable"), axis=1)
    all_large = served_in_order(menu, wishes, by_gain)
    best_single = all_large * (np.arange(len(menu.kind_of)) == by_gain[:, :1])
    for start in best_single, all_large:
        keep_better(scores, best, greedy_choices(menu, scores, weights[None], orders, start)[0])
    chosen[doubtful] = best


@kernel
def _find_doubtful(
    menu: Menu,
    scores: Floats,
    charges: Floats,
    budget: float,
    cutoffs: Floats,
    chosen: Ints,
    doubtful: NDArray[np.bool_],
) -> None:
    """Whether one action, and the gap to a bound, are both more than a negligible gain.

    At any price, no choice gains more than the priced budget plus each arm's best net gain.
    """
    for e in range(len(scores)):
        bound, total, highest, on_offer = cutoffs[e] * budget, 0.0, 0.0, 0.0
        for n, kind in enumerate(menu.kind_of):
            own, best = scores[e, n], 0.0
            for action in range(1, menu.counts[kind]):
                if charges[kind, action] < np.inf:
                    gain = own[action] - own[PASSIVE]
                    best = max(best, gain - cutoffs[e] * charges[kind, action])
                    on_offer = max(on_offer, gain)
            gain = own[chosen[e, n]] - own[PASSIVE]
            bound, total, highest = bound + best, total + gain, max(highest, gain)
        # One huge gain must not make every other look negligible.
        negligible = _NEGLIGIBLE * (total - highest)
        doubtful[e] = cutoffs[e] > 0 and not (bound - total < negligible or on_offer < negligible)
