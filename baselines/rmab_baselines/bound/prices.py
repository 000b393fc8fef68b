"""The prices that make the Lagrangian dual least."""

import itertools

import numpy as np
from scipy.optimize import Bounds, minimize

from rmab_baselines.bound.relaxation import UNSMOOTHED, Relaxation
from rmab_baselines.simple import immediate_gains
from rmab_env import Instance
from rmab_env.simulation.branching import initial_view
from rmab_env.support.arrays import Floats, frozen
from rmab_env.support.progress import report

MAX_EVALUATIONS = 3_000

_SMOOTHINGS = [3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7, 3e-8]  # as shares of the rewards' range
_CELL_BUDGET = 3e9  # fixes the default number of evaluations; a clock would not be repeatable
_RUN_FROM_ZERO = 40  # evaluations in which L-BFGS nears the best prices from prices of 0
_LINE_SEARCH_STEPS = 100
_GOOD_ENOUGH = 1e-7
_ROUNDING = 1e-13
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
    """The least bound found, and its prices: L-BFGS on the dual, with less and less smoothing."""
    instance = relaxation.instance
    if max_evaluations is None:
        max_evaluations = int(np.clip(_CELL_BUDGET / relaxation.cells, 30, MAX_EVALUATIONS))
    remaining, used = max_evaluations, itertools.count(1)
    scale, typical, first_prices = relaxation.scale, typical_costs(instance), _start(instance)
    start, weights = first_prices.ravel(), relaxation.weights.repeat(len(typical))
    # In these units the dual curves about as much in every slot and resource, and by about 1.
    units = scale / np.sqrt(np.maximum(weights, 1e-12)) / np.tile(typical, instance.horizon)
    size = scale * len(instance.arms)
    served = min(len(instance.arms), max(1.0, (relaxation.limits / typical).min()))
    limits = Bounds(-start / units, np.inf) if instance.at_most else None

    def dual(shift: Floats, smoothing: float) -> tuple[float, Floats]:
        return relaxation.evaluate((start + units * shift).reshape(first_prices.shape), smoothing)

    def objective(shift: Floats, smoothing: float) -> tuple[float, Floats]:
        report("pricing the budget", min(next(used) / max_evaluations, 1.0))
        value, unused = dual(shift, smoothing)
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
    return best + rounding_margin(instance, prices), prices.reshape(first_prices.shape)


def _start(instance: Instance) -> Floats:
    """Prices to search from: the myopic cut-off where the budget counts arms."""
    if instance.has_costs:
        return np.zeros((instance.horizon, len(instance.limits)))
    gains = immediate_gains(initial_view(instance.part(instance.first_arms)))[0, instance.kind_of]
    cutoff = np.sort(gains)[-int(instance.limits[0])]
    return np.full(instance.horizon, max(cutoff, 0.0) if instance.at_most else cutoff)


def typical_costs(instance: Instance) -> Floats:
    """(resources,) a unit for each: the median cost of the actions that use it, if that fits."""
    units = np.ones(len(instance.limits))
    for resource, limit in enumerate(instance.limits):
        costs = instance.kinds.costs[..., resource]
        if len(costs := costs[costs > 0]):
            units[resource] = min(np.median(costs), limit or costs.min())
    return units


def rounding_margin(instance: Instance, prices: Floats) -> float:
    """Where the bound is tight, rounding must not put it below the optimum."""
    largest = np.abs(instance.kinds.rewards).max(axis=(1, 2))[instance.kind_of].sum()
    charges = np.abs(prices).reshape(instance.horizon, -1) @ typical_costs(instance)
    return _ROUNDING * instance.discounted(largest + len(instance.arms) * charges)
