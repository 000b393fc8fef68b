"""Seeded random arms and instances in the paper's model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rmab_env.model.arm import Arm
from rmab_env.model.arm_fields import check_size
from rmab_env.model.instance import Instance
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_STATES
from rmab_env.support.progress import report

Fields = dict[str, Any]  # the arguments of `Arm`, with a first axis of arms

_ARMS_PER_REPORT = 10_000


def draw_in_turn(arms: int, *draws: Callable[[], Floats]) -> list[Floats]:
    """Each draw's result by arm. They take turns, so more arms leave the first ones as they are."""
    first = [draw() for draw in draws]
    results = [np.repeat(result[None], arms, axis=0) for result in first]
    for n in range(1, arms):
        if n % _ARMS_PER_REPORT == 0:
            report("drawing arms", n / arms)
        for position, draw in enumerate(draws):
            results[position][n] = draw()
    return results


def random_fields(
    rng: np.random.Generator,
    arms: int,
    states: int = 3,
    concentration: float = 1.0,
    stickiness: float = 0.0,
) -> Fields:
    """The fields of that many `random_arm`s."""
    weights, flat = np.full(states, concentration), np.ones(states)
    rows, reward, belief = draw_in_turn(
        arms,
        lambda: rng.dirichlet(weights, size=states),
        lambda: rng.random(states),
        lambda: rng.dirichlet(flat),
    )
    reward.sort(axis=1)
    reward[:, 0], reward[:, -1] = 0.0, 1.0
    return {
        "transition": stickiness * np.eye(states) + (1 - stickiness) * rows,
        "reward": reward,
        "initial_belief": belief,
    }


def random_arm(
    rng: np.random.Generator, states: int = 3, concentration: float = 1.0, stickiness: float = 0.0
) -> Arm:
    """An arm with Dirichlet rows, sorted rewards from 0 to 1, and a belief uniform on the simplex.

    The matrix is `stickiness * I + (1 - stickiness) * rows`.
    """
    fields = random_fields(rng, 1, states, concentration, stickiness)
    return Arm(**{field: by_arm[0] for field, by_arm in fields.items()})


def random_instance(
    arms: int = 6,
    *,
    states: int = 3,
    concentration: float = 1.0,
    budget: int = 1,
    discount: float = 0.99,
    horizon: float = 6,
    seed: int = 0,
) -> Instance:
    """Draw an instance of independent random arms, whose states are seen only when they are active.

    Each arm has Dirichlet rows, sorted rewards from 0 to 1, and a uniformly drawn first belief.

    Args:
        arms: The number of arms.
        states: The number of states of each arm.
        concentration: The Dirichlet parameter. Below 1, it gives sparser rows.
        budget, discount, horizon: As in `Instance`.
        seed: The same seed gives the same arms.

    Returns:
        The `Instance`.

    Raises:
        InputError: If an argument is out of range.

    >>> random_instance(10, states=4, seed=1).arms[0].transition.shape
    (4, 4)
    """
    states = checks.whole_number("states", states, limit=MAX_STATES)
    arms = checks.whole_number("arms", arms)
    check_size(arms, states)
    concentration = checks.positive_number("concentration", concentration)
    rng = np.random.default_rng(checks.seed(seed))
    fields = random_fields(rng, arms, states, concentration)
    return Instance.from_arrays(**fields, budget=budget, discount=discount, horizon=horizon)
