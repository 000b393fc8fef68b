"""The prices that make the Lagrangian dual least."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

from rmab_baselines.bound.relaxation import UNSMOOTHED, Relaxation
from rmab_baselines.simple import immediate_gains
from rmab_env import Instance
from rmab_env.model.costs import COST_TOLERANCE
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.simulation.branching import initial_view
from rmab_env.support.arrays import Floats, frozen
from rmab_env.support.progress import report

MAX_EVALUATIONS = 3_000
ROUNDING = 1e-13  # of the terms in a backward induction

_SMOOTHINGS = [3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7, 3e-8]  # as shares of a descent's scale
_CELL_BUDGET = 3e9  # fixes the default number of evaluations; a clock would not be repeatable
_RUN_FROM_ZERO = 40  # evaluations in which L-BFGS nears the best prices from prices of 0
_LINE_SEARCH_STEPS = 100
_GOOD_ENOUGH = 1e-7
_SCALE_STEP = 1e4  # between descents, whose smoothings then overlap
_NEGLIGIBLE_SHARE = 1e-3  # of a budget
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
    instance = relaxation.instance
    if max_evaluations is None:
        max_evaluations = int(np.clip(_CELL_BUDGET / relaxation.cells, 30, MAX_EVALUATIONS))
    used, scales = itertools.count(1), _scales(instance)
    total = max_evaluations * min(len(scales), 2)

    def descend(prices: Floats, scale: float) -> tuple[float, Floats]:
        value, prices = _descent(relaxation, prices, scale, max_evaluations, count)
        return value + rounding_margin(instance, prices, value), prices

    def count() -> None:
        report("pricing the budget", min(next(used) / total, 1.0))

    (bound, prices), helped = descend(_start(instance), scales[0]), 0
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


def _scales(instance: Instance) -> list[float]:
    """The sizes that the price of a typical action may have, from the smallest."""
    low, high = instance.ordinary_range, instance.reward_range
    if _starts_from_zero(instance):  # so a gain that all actions share counts too
        rewards, costs = instance.kinds.rewards, instance.kinds.costs
        binding = _can_bind(costs, instance.limits, instance)
        cheapest = (costs / typical_costs(instance)).min(where=binding, initial=1)
        high = max(high, np.abs(rewards - rewards[:, :1]).max()) / cheapest
    steps = math.ceil(math.log(high / low, _SCALE_STEP) - 0.75)  # none within a factor of 1,000
    return [low, *np.geomspace(low, high, steps + 1)[1:].tolist()]


def _descent(
    relaxation: Relaxation,
    first_prices: Floats,
    scale: float,
    remaining: int,
    count: Callable[[], None],
) -> tuple[float, Floats]:
    """L-BFGS on the dual with less and less smoothing, for about `remaining` evaluations."""
    instance, typical = relaxation.instance, typical_costs(relaxation.instance)
    start, weights = first_prices.ravel(), relaxation.weights.repeat(len(typical))
    # In these units the dual curves about as much in every slot and resource, and by about 1.
    units = scale / np.sqrt(np.maximum(weights, 1e-12)) / np.tile(typical, instance.horizon)
    size = scale * len(instance.arms)
    served = min(len(instance.arms), max(1.0, (relaxation.limits / typical).min()))
    limits = Bounds(-start / units, np.inf) if instance.at_most else None

    def dual(shift: Floats, smoothing: float) -> tuple[float, Floats]:
        return relaxation.evaluate((start + units * shift).reshape(first_prices.shape), smoothing)

    def objective(shift: Floats, smoothing: float) -> tuple[float, Floats]:
        count()
        value, unused = dual(shift, smoothing * scale / relaxation.scale)
        return (value - first) / size, weights * unused.ravel() * units / size

    shift = best_shift = np.zeros(len(start))
    first = best = dual(shift, UNSMOOTHED)[0]
    smoothings, shortest = _SMOOTHINGS, 10
    if instance.has_costs and remaining < 3 * _RUN_FROM_ZERO:  # restarts would waste too many
        smoothings, shortest = _SMOOTHINGS[1:], _RUN_FROM_ZERO
    for stage, smoothing in enumerate(smoothings):
        if remaining <= 0:
            break
        # Early stages matter most, so each may use a third of what is left.
        allowance = max(remaining // min(3, len(smoothings) - stage), min(remaining, shortest))
        options = {"maxfun": allowance, "maxcor": 30, "ftol": 1e-7 * smoothing, "gtol": 1e-9}
        if instance.has_costs:  # a large cost makes a kink sharp, which a line search must find
            options["maxls"] = _LINE_SEARCH_STEPS
        result = minimize(
            objective, shift, (smoothing,), "L-BFGS-B", jac=True, bounds=limits, options=options
        )
        shift, remaining = result.x, remaining - result.nfev
        value = dual(shift, UNSMOOTHED)[0]
        if value < best:
            best, best_shift = value, shift
        # The smoothed dual is above the true one. Once they agree, less smoothing gains nothing.
        if first + size * result.fun - value <= _GOOD_ENOUGH * scale * served:
            break
    prices = (start + units * best_shift).clip(min=0 if instance.at_most else -np.inf)
    return best, prices.reshape(first_prices.shape)


def _starts_from_zero(instance: Instance) -> bool:
    """Costs leave no cut-off, and a huge reward may put it far from the best prices."""
    return instance.has_costs or instance.ordinary_range < instance.reward_range


def _start(instance: Instance) -> Floats:
    """Prices to search from: 0, or the myopic cut-off."""
    if _starts_from_zero(instance):
        return np.zeros((instance.horizon, *instance.limits.shape * instance.has_costs))
    gains = immediate_gains(initial_view(instance.part(instance.first_arms)))[0, instance.kind_of]
    cutoff = np.sort(gains)[-int(instance.limits[0])]
    return np.full(instance.horizon, max(cutoff, 0.0) if instance.at_most else cutoff)


def typical_costs(instance: Instance) -> Floats:
    """(resources,) a unit for each: the median cost of the actions that use it, if that fits."""
    units = np.where(instance.limits > 0, instance.limits, 1.0)
    for resource, limit in enumerate(instance.limits):
        costs = instance.kinds.costs[..., resource]
        if len(costs := costs[_can_bind(costs, limit, instance)]):
            units[resource] = min(np.median(costs), limit or costs.min())
    return units


def _can_bind(costs: Floats, limits: Floats, instance: Instance) -> NDArray[np.bool_]:
    """Which costs would take more than a negligible share of the budget if every arm paid them."""
    return costs * len(instance.arms) > _NEGLIGIBLE_SHARE * limits


def rounding_margin(instance: Instance, prices: Floats, value: float = 0.0) -> float:
    """More than the rounding error of a `value` of the dual, so that it stays above the optimum.

    The negative terms add up to the positive ones less the value, so unpaid penalties add nothing.
    """
    prices = prices.reshape(instance.horizon, -1)
    charges = np.abs(prices) @ instance.limits - len(instance.arms) * prices.clip(max=0).sum(axis=1)
    return ROUNDING * (instance.discounted(_upside(instance) + charges) + abs(value))


def _upside(instance: Instance) -> float:
    """No policy's positive rewards add up to more in a slot."""
    kinds = instance.kinds
    rewards = kinds.rewards
    if instance.ordinary_range < instance.reward_range:  # a huge reward may be out of reach
        affordable = (kinds.costs <= instance.limits * (1 + COST_TOLERANCE)).all(
            axis=2, keepdims=True
        )
        rewards = rewards * affordable * _reached_states(instance)[:, None]
    return float(rewards.max(axis=(1, 2)).clip(min=0)[instance.kind_of].sum())


def _reached_states(instance: Instance) -> Floats:
    """(kinds, K) 1 for the states that some actions can lead to within the horizon."""
    moves = instance.kinds.moves
    reached = np.zeros(moves[:, PASSIVE, NEVER].shape)
    kinds, states = np.nonzero(moves[:, ACTIVE, NEVER])
    for _ in range(min(instance.horizon, moves.shape[-1])):
        reached[kinds, states] = 1
        rows, targets = np.nonzero(moves[kinds, :, states].any(axis=1))
        following = np.zeros(reached.shape)
        following[kinds[rows], targets] = 1
        kinds, states = np.nonzero(following > reached)
    return reached
