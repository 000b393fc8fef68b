"""Families with costs, several actions or several resources, and two published instances."""

from typing import Any

import numpy as np

from rmab_env.suite.families import Family, matrices, two_states, uniform_by_arm
from rmab_env.suite.generators import Fields
from rmab_env.support import checks
from rmab_env.support.limits import MAX_RESOURCES

_PUBLISHED = (
    "Published observed arms. From the INFORMS tutorial code of Cire, Nadarajah, Pakiman and "
    "Soheili"
)


def _outreach(rng: np.random.Generator, arms: int) -> Fields:
    """People who lapse unseen. A text, a call or a visit helps, and shows their state."""
    low, high = [0.02, 0.6, 0.0, 0.1, 0.5, 1.5], [0.2, 0.95, 0.1, 0.4, 0.9, 3.0]
    resume, persist, *effects, trip = uniform_by_arm(rng, arms, low, high)
    # An effect is the share by which an action cuts the chance of being lapsed in the next slot.
    moves = [
        two_states(resume + effect * (1 - resume), persist + effect * (1 - persist))
        for effect in [np.zeros(arms), *effects]
    ]
    hours = np.column_stack([np.tile([0, 0.1, 0.5], (arms, 1)), trip.round(1)])
    return {
        "transitions": np.stack(moves, axis=1),
        "rewards": np.tile([0, 1], (4, 1)),
        "costs": {"hours": hours, "cars": [0, 0, 0, 1]},
        "action_names": ("wait", "text", "call", "visit"),
        "state_names": ("lapsed", "engaged"),
        "budget": {"hours": max(3, arms / 4), "cars": max(1, arms // 20)},
    }


def _inspection(rng: np.random.Generator, arms: int) -> Fields:
    """Machines that wear unseen. A repair mends only wear, and a replacement also a failure."""
    low, high = [0.03, 0.05, 0.7, 0.6], [0.2, 0.3, 0.95, 1.0]
    wear, fail, fixed, capacity = uniform_by_arm(rng, arms, low, high)
    running = matrices([1 - wear, wear, 0], [0, 1 - fail, fail], [0, 0, 1])
    repaired = matrices([1, 0, 0], [fixed, 1 - fixed, 0], [0, 0, 1])
    replaced = np.broadcast_to([1.0, 0, 0], running.shape)
    output, uptime = np.outer(capacity, [1, 0.6, 0]), np.array([1, 1, 0.5, 0])
    parts = np.array([0, 0, 0.05, 0.5])
    return {
        "transitions": np.stack([running, running, repaired, replaced], axis=1),
        "rewards": output[:, None] * uptime[:, None] - parts[:, None],
        "costs": [0, 0.5, 2, 4],
        "action_names": ("run", "inspect", "repair", "replace"),
        "state_names": ("good", "worn", "failed"),
        "initial_belief": [0.6, 0.3, 0.1],
        "budget": max(4, arms / 4),
    }


def _random_actions(rng: np.random.Generator, arms: int, resources: int = 1) -> Fields:
    resources = checks.whole_number("resources", resources, limit=MAX_RESOURCES)
    # A stream for each array, so that more arms or resources leave the first ones as they are.
    moves, rewards, beliefs, *prices = rng.spawn(3 + resources)
    costs = {
        f"resource {n}": np.ceil(5 * (1 - stream.random((arms, 4)))) * [0, 1, 1, 1]
        for n, stream in enumerate(prices, 1)
    }
    limit = max(5, 3 * arms / 5)
    return {
        "transitions": moves.dirichlet(np.full(4, 0.5), size=(arms, 4, 4)),
        "rewards": rewards.random((arms, 4, 4)),
        "costs": costs if resources > 1 else costs["resource 1"],
        "initial_belief": beliefs.dirichlet(np.ones(4), size=arms),
        "observed": True,
        "budget": dict.fromkeys(costs, limit) if resources > 1 else limit,
    }


def _knapsack(rng: np.random.Generator, arms: int) -> Fields:
    still, half, sure = np.eye(2), [[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]
    return {"horizon": 2} | _repeated(
        arms,
        transitions=[[still, half], [still, half], [still, sure]],
        rewards=[[[0, 0], paid] for paid in ([1, 42], [22, 32], [0.5, 11])],
        costs=[[2, 10, 8], [3, 18, 15]],
        limits=[14, 20],
    )


def _assortment(rng: np.random.Generator, arms: int) -> Fields:
    return {"horizon": 5} | _repeated(
        arms,
        transitions=[[[[0.8, 0.2], [0, 1]], [[1, 0], [0.7, 0.3]]]] * 5,
        rewards=[[[0, -1], [paid, 0]] for paid in (1, 1, 2, 4, 8)],
        costs=[[3, 3, 8, 8, 8], [5, 5, 13, 13, 13]],
        limits=[14, 23],
    )


def _repeated(
    arms: int, transitions: Any, rewards: Any, costs: list[list[int]], limits: list[int]
) -> Fields:
    """Published arms taken in turn. Past their number, the budget grows in proportion."""
    turn, names = np.arange(arms) % len(rewards), ("resource 1", "resource 2")
    growth = arms / len(rewards) if arms > len(rewards) else 1
    return {
        "transitions": np.array(transitions)[turn],
        "rewards": np.array(rewards)[turn],
        "costs": {x: np.outer(cost, [0, 1])[turn] for x, cost in zip(names, costs, strict=True)},
        "initial_belief": [1, 0],
        "observed": True,
        "budget": {name: growth * limit for name, limit in zip(names, limits, strict=True)},
        "discount": 1.0,
        "description": _PUBLISHED,
    }


ACTION_FAMILIES = {
    "outreach": Family("Texts, calls and visits, limited by hours and cars", _outreach, actions=4),
    "inspection": Family("Machines to inspect, repair or replace", _inspection, actions=4),
    "random-actions": Family(
        "Random observed arms with four actions and whole costs", _random_actions, actions=4
    ),
    "knapsack": Family(_PUBLISHED, _knapsack, actions=4, arms=3),
    "assortment": Family(_PUBLISHED, _assortment, actions=4, arms=5),
}
