"""The prices that make the Lagrangian dual least."""

import itertools
import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from rmab_baselines.bound.cutting_planes import best_mixture
from rmab_baselines.bound.relaxation import UNSMOOTHED, Relaxation
from rmab_baselines.bound.slots import ROUNDING, PlannedSlots
from rmab_baselines.simple import immediate_gains
from rmab_env.simulation.branching import initial_view
from rmab_env.support.arrays import Floats, frozen
from rmab_env.support.progress import report

_SMOOTHINGS = [3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7, 3e-8]  # as shares of a descent's scale
_CELL_BUDGET = 3e9  # fixes the default number of evaluations; a clock would not be repeatable
_EVALUATIONS = 30, 3_000  # the range of that default
_RUN_FROM_ZERO = 40  # evaluations in which L-BFGS nears the best prices from prices of 0
_GOOD_ENOUGH = 1e-7
_FREE_CELLS = 4e7  # after this much work, a descent settles for the accuracy below
_ACCURACY = 1e-5  # of the bound
_STEPS_TO_STALL, _FINE_SMOOTHING = 5, 1e-4
_SCALE_STEP = 1e4  # between descents, whose smoothings then overlap
_REMEMBERED = 8

_found: dict[str, tuple[float, Floats]] = {}


def default_prices(relaxation: Relaxation) -> tuple[float, Floats]:
    """`best_prices`, kept for a few instances, as the bound and its policy share them."""
    key = relaxation.instance.fingerprint
    if (found := _found.get(key)) is None:
        bound, prices = best_prices(relaxation)
        found = _found[key] = bound, frozen(prices)
        for old in list(_found)[:-_REMEMBERED]:
            _found.pop(old, None)
    return found


def best_prices(relaxation: Relaxation, max_evaluations: int | None = None) -> tuple[float, Floats]:
    """The least bound found, and its prices.

    Where a few rewards dwarf the rest, the prices may be of any size in between. A descent is then
    made at each scale, from the smallest up for as long as that helps, and then down again.
    """
    if relaxation.instance.is_endless:
        return best_mixture(relaxation, max_evaluations)[:2]
    slots = relaxation.slots
    if max_evaluations is None:
        max_evaluations = int(np.clip(_CELL_BUDGET / relaxation.cells, *_EVALUATIONS))
    used, scales = itertools.count(1), _scales(slots)
    total = max_evaluations * min(len(scales), 2)

    def descend(prices: Floats, scale: float) -> tuple[float, Floats]:
        value, prices = _descent(relaxation, prices, scale, max_evaluations, count)
        return value + slots.rounding_margin(prices, value), prices

    def count() -> None:
        report("pricing the budget", min(next(used) / total, 1.0))

    (bound, prices), helped = descend(_start(slots), scales[0]), 0
    for level, scale in enumerate(scales[1:], start=1):
        if _GOOD_ENOUGH * scale < ROUNDING * abs(bound) and scale < scales[-1]:
            continue  # rounding would hide what it gains
        if (found := descend(prices, scale))[0] >= bound - _GOOD_ENOUGH * scale:
            break
        (bound, prices), helped = found, level
    for scale in reversed(scales[:helped]):
        if scale > ROUNDING * abs(bound) and (found := descend(prices, scale))[0] < bound:
            bound, prices = found
    return bound, prices


def _scales(slots: PlannedSlots) -> list[float]:
    """The sizes that the price of a typical action may have, from the smallest."""
    instance = slots.instance
    low, high = instance.ordinary_range, instance.reward_range
    if _starts_from_zero(slots):  # so a gain that all actions share counts too
        rewards, costs = instance.kinds.rewards, instance.kinds.costs
        cheapest = (costs / slots.typical_costs).min(where=slots.binding, initial=1)
        high = max(high, np.abs(rewards - rewards[:, :1]).max()) / cheapest
    steps = math.ceil(math.log(high / low, _SCALE_STEP) - 0.75)  # none within a factor of 1,000
    return [low, *np.geomspace(low, high, steps + 1)[1:].tolist()]


def _descent(
    relaxation: Relaxation,
    start: Floats,
    scale: float,
    remaining: int,
    count: Callable[[], None],
) -> tuple[float, Floats]:
    """L-BFGS on the dual with less and less smoothing, for about `remaining` evaluations."""
    instance, slots = relaxation.instance, relaxation.slots
    weights, typical = slots.weights[:, None], slots.typical_costs
    # In these units the dual curves about as much in every slot and resource, and by about 1.
    units = scale / np.sqrt(np.maximum(weights, 1e-12)) / typical
    size = scale * len(instance.arms)
    served = min(len(instance.arms), max(1.0, (slots.limits / typical).min()))
    bounds = Bounds((-start / units).ravel(), np.inf) if instance.at_most else None

    evaluations = 0

    def prices_at(shift: Floats) -> Floats:
        return np.asarray(start + units * shift.reshape(start.shape))

    def objective(shift: Floats, smoothing: float) -> tuple[float, Floats]:
        nonlocal evaluations
        evaluations += 1
        count()
        value, unused = relaxation.evaluate(prices_at(shift), smoothing * scale / relaxation.scale)
        return (value - first) / size, (weights * unused * units / size).ravel()

    def tolerance() -> float:
        """A constant added to the rewards does not loosen it."""
        worth = min(abs(best), scale * served * weights.sum())
        return _ACCURACY * worth * (evaluations * relaxation.cells > _FREE_CELLS)

    def stop_if_stalled(intermediate_result: OptimizeResult) -> None:
        recent.append(size * intermediate_result.fun)
        if len(recent) == recent.maxlen and recent[0] - recent[-1] < tolerance() * looseness:
            raise StopIteration

    shift, found = np.zeros(start.size), start
    first = best = relaxation.evaluate(start, UNSMOOTHED)[0]
    # A large cost makes a kink sharp, which takes a long line search to find.
    fixed = {"maxcor": 30, "gtol": 1e-9, "maxls": 100 if slots.units is None else 20}
    smoothings, shortest = _SMOOTHINGS, 10
    if slots.units is None and remaining < 3 * _RUN_FROM_ZERO:  # restarts would waste too many
        smoothings, shortest = _SMOOTHINGS[1:], _RUN_FROM_ZERO
    for stage, smoothing in enumerate(smoothings):
        if remaining <= 0:
            break
        # Early stages matter most, so each may use a third of what is left.
        allowance = max(remaining // min(3, len(smoothings) - stage), min(remaining, shortest))
        options = fixed | {"maxfun": allowance, "ftol": 1e-7 * smoothing}
        recent: deque[float] = deque(maxlen=_STEPS_TO_STALL + 1)
        looseness = math.sqrt(smoothing / _FINE_SMOOTHING)  # a rough stage only leads to the next
        result = minimize(
            objective,
            shift,
            (smoothing,),
            "L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=options,
            callback=stop_if_stalled,
        )
        shift, remaining = result.x, remaining - result.nfev
        value = relaxation.evaluate(prices_at(shift), UNSMOOTHED)[0]
        if value < best:
            best, found = value, prices_at(shift)
        # The smoothed dual is above the true one. Once they agree, less smoothing gains nothing.
        if first + size * result.fun - value <= max(_GOOD_ENOUGH * scale * served, tolerance()):
            break
    return best, found.clip(min=0) if instance.at_most else found


def _starts_from_zero(slots: PlannedSlots) -> bool:
    """Costs and rules leave no cut-off, and a huge reward may put it far from the best prices."""
    return slots.units is None or slots.has_huge_rewards or slots.instance.rules is not None


def _start(slots: PlannedSlots) -> Floats:
    """Prices to search from: 0, or the myopic cut-off."""
    if _starts_from_zero(slots):
        return np.zeros(slots.limits.shape)
    instance = slots.instance
    gains = immediate_gains(initial_view(instance.part(instance.first_arms)))[0, instance.kind_of]
    cutoffs = np.sort(gains)[-np.ceil(slots.limits).astype(np.int64)]
    return cutoffs.clip(min=0) if instance.at_most else cutoffs
