"""The benchmark suite: seeded families of arms that scale to any number of arms and any budget.

The models come from the literature. Their parameters are synthetic and fitted to no data.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rmab_env.model.affordable import limits_by_slot
from rmab_env.model.arm_fields import check_size
from rmab_env.model.costs import Cost
from rmab_env.model.instance import Instance
from rmab_env.model.rules import RULE_NAMES
from rmab_env.suite.generators import Fields, draw_in_turn, random_fields
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, shown

_OLDEST = 30
_JOB_SLOTS, _JOB_WORK = 6, 5  # the most that a job starts with


class Family(NamedTuple):
    """A way to draw any number of arms.

    Attributes:
        draw: For that many arms, the arguments of `Instance.from_arrays`, or with several actions
            of `from_action_arrays`. Settings among them are the family's defaults.
        states, actions: The most that an arm has.
        arms: The default number.
        rules: The default rules for an instance of its arms.
    """

    description: str
    draw: Callable[..., Fields]
    states: int = 4
    actions: int = 2
    arms: int = 20
    rules: Callable[[Instance], Fields] | None = None


def uniform_by_arm(
    rng: np.random.Generator, arms: int, low: list[float], high: list[float]
) -> Floats:
    """(parameters, arms) draws, made arm by arm."""
    return rng.uniform(low, high, size=(arms, len(low))).T


def matrices(*rows: list[Floats | float]) -> Floats:
    """(arms, K, K) from entries that are numbers, or vectors by arm."""
    entries = np.broadcast_arrays(*(entry for row in rows for entry in row))
    return np.stack(entries, axis=1).reshape(-1, len(rows), len(rows))


def two_states(from_bad: Floats, from_good: Floats) -> Floats:
    """The matrices with these chances of moving to the good state."""
    return matrices([1 - from_bad, from_bad], [1 - from_good, from_good])


def _gilbert_elliott(rng: np.random.Generator, arms: int) -> Fields:
    recover, stay_good, rate = uniform_by_arm(rng, arms, [0.05, 0.6, 0.6], [0.4, 0.95, 1.0])
    return {"transition": two_states(recover, stay_good), "reward": np.outer(rate, [0, 1])}


def _multi_level_channel(rng: np.random.Generator, arms: int) -> Fields:
    draws = uniform_by_arm(rng, arms, [0.05] * 6 + [0.6], [0.3] * 6 + [1.0])
    up, down, rate = draws[:3], draws[3:6], draws[6]
    moves = matrices(
        [0, up[0], 0, 0], [down[0], 0, up[1], 0], [0, down[1], 0, up[2]], [0, 0, down[2], 0]
    )
    return {
        "transition": moves + np.eye(4) * (1 - moves.sum(axis=2, keepdims=True)),
        "reward": np.outer(rate, [0, 0.25, 0.5, 1]),
    }


def _adherence(rng: np.random.Generator, arms: int) -> Fields:
    return _adhering(*uniform_by_arm(rng, arms, [0.02, 0.6, 0.05, 0.1], [0.2, 0.95, 0.35, 0.8]))


def _adhering(resume: Floats, persist: Floats, help_resume: Floats, help_persist: Floats) -> Fields:
    # Adherence is sticky, and a call helps in either state: the constraints of Mate et al. (2020).
    called = resume + help_resume, persist + help_persist * (1 - persist)
    adhering = np.tile([0.0, 1.0], (len(resume), 1))
    return {
        "transition": two_states(resume, persist),
        "active_transition": two_states(*called),
        "reward": adhering,
        "passive_reward": adhering,
    }


def _maintenance(rng: np.random.Generator, arms: int) -> Fields:
    low, high, weights = np.array([0.03, 0.05, 0.8, 0.6]), np.array([0.2, 0.3, 1, 1]), [6, 3, 1]
    draws, belief = draw_in_turn(
        arms, lambda: rng.uniform(low, high), lambda: rng.dirichlet(weights)
    )
    wear, fail, fixed, capacity = draws.T
    output = np.outer(capacity, [1, 0.6, 0])  # good, worn, failed
    return {
        "transition": matrices([1 - wear, wear, 0], [0, 1 - fail, fail], [0, 0, 1]),
        "active_transition": matrices([1, 0, 0], [fixed, 1 - fixed, 0], [fixed, 0, 1 - fixed]),
        "reward": 0.5 * output - np.array([0.05, 0.15, 0.4]),
        "passive_reward": output,
        "initial_belief": belief,
    }


def _non_indexable(rng: np.random.Generator, arms: int) -> Fields:
    # Small changes to one known counter-example. Scaling the rewards keeps it one.
    draws = uniform_by_arm(rng, arms, [0.98] * 9 + [0.8], [1.02] * 9 + [1.0])
    known = np.array([[0.99, 0.01, 0.0], [0.51, 0.01, 0.48], [0.0, 0.07, 0.93]])
    rows = known * draws[:9].T.reshape(arms, 3, 3)
    return {
        "transition": rows / rows.sum(axis=2, keepdims=True),
        "reward": np.outer(draws[9], [0, 0.8, 1]),
        "initial_belief": np.tile([0.12, 0.58, 0.3], (arms, 1)),
    }


def _noisy_channel(rng: np.random.Generator, arms: int) -> Fields:
    # A good slot that is missed carries nothing and looks bad.
    low, high = [0.05, 0.6, 0.6, 0.05], [0.4, 0.95, 1.0, 0.3]
    recover, stay_good, rate, miss = uniform_by_arm(rng, arms, low, high)
    return {
        "transition": two_states(recover, stay_good),
        "reward": np.outer(rate * (1 - miss), [0, 1]),
        "observation": matrices([1, 0], [miss, 1 - miss]),
    }


def _noisy_adherence(rng: np.random.Generator, arms: int) -> Fields:
    low, high = [0.02, 0.6, 0.05, 0.1, 0.1, 0.02], [0.2, 0.95, 0.35, 0.8, 0.4, 0.1]
    *chances, flattered, missed = uniform_by_arm(rng, arms, low, high)
    signals = matrices([1 - flattered, flattered], [missed, 1 - missed])
    return _adhering(*chances) | {"observation": signals}


def _age_of_information(rng: np.random.Generator, arms: int) -> Fields:
    """State s is age s + 1. An update arrives with the arm's own chance, and resets the age."""
    arrives, identity = rng.uniform(0.4, 1.0, (arms, 1, 1)), np.eye(_OLDEST)
    ages = np.arange(1, _OLDEST + 1)
    older = identity[np.minimum(ages, _OLDEST - 1)]
    updated = arrives * identity[0] + (1 - arrives) * older
    return _observed((older, updated), (-ages, -ages), identity[0]) | {"discount": 1.0}


def _deadline(rng: np.random.Generator, arms: int) -> Fields:
    """A state is (slots left, work left). State 0 is a place with no work, which a job may take."""
    busy, profit, penalty = uniform_by_arm(rng, arms, [0.5, 0.3, 0.1], [0.9, 0.7, 0.3])
    jobs = [(t, w) for t in range(1, _JOB_SLOTS + 1) for w in range(1, _JOB_WORK + 1)]
    states = [(0, 0), *jobs]
    arrival = np.column_stack([1 - busy] + [busy / len(jobs)] * len(jobs))
    moves, rewards = np.zeros((2, *arrival.shape, len(states))), np.zeros((2, *arrival.shape))
    for state, (slots, work) in enumerate(states):
        for action in (0, 1):
            left = max(work - action, 0)
            rewards[action, :, state] = profit * (work - left) - penalty * left**2 * (slots == 1)
            if slots > 1 and left:
                moves[action, :, state, states.index((slots - 1, left))] = 1
            else:
                moves[action, :, state] = arrival
    return _observed(moves, rewards, arrival) | {"at_most": True}


def _observed(moves: Any, rewards: Any, initial: Floats) -> Fields:
    """From pairs of a passive and an active matrix, and of their rewards."""
    passive = {"transition": moves[0], "passive_reward": rewards[0], "initial_belief": initial}
    return passive | {"active_transition": moves[1], "reward": rewards[1], "observed": True}


def _fairness_floor(instance: Instance) -> Fields:
    """Keeping it takes about two thirds of the budget."""
    per_slot = np.floor(limits_by_slot(instance.budget, instance.horizon)).mean() or 1
    return {"max_rest": math.ceil(1.5 * len(instance.arms) / per_slot) - 1}


def _enrolment(instance: Instance) -> Fields:
    """Arms arrive over three quarters of the horizon, and stay for a quarter to a half of it."""
    instance.check_horizon("adherence")
    # Multiples of an irrational number spread evenly, for any number of arms and with no seed.
    early, short = np.outer(np.sqrt([2, 3]), np.arange(len(instance.arms))) % 1
    arrival = np.floor(0.75 * instance.horizon * early).astype(int)
    stay = np.ceil(0.25 * instance.horizon * (1 + short)).astype(int)
    return {"arrival": arrival, "departure": np.minimum(arrival + stay, instance.horizon)}


FAMILIES = {
    "gilbert-elliott": Family("Good/bad channels, seen only when used", _gilbert_elliott),
    "multi-level-channels": Family("Four-level fading channels", _multi_level_channel),
    "adherence": Family("Adherence monitoring: collapsing bandits (Mate et al. 2020)", _adherence),
    "maintenance": Family("Machines that wear unseen, and are repaired at a cost", _maintenance),
    "random-mixing": Family("Random three-state arms that forget quickly", random_fields),
    "random-sticky": Family(
        "Random three-state arms that stay put at least 90% of the time",
        lambda rng, arms: random_fields(rng, arms, stickiness=0.9),
    ),
    "non-indexable": Family("Arms that are not indexable at the default discount", _non_indexable),
}
GENERAL_FAMILIES = {
    "noisy-channels": Family("Channels whose good slots may be missed", _noisy_channel, 2),
    "noisy-adherence": Family("Adherence that a call may misreport", _noisy_adherence, 2),
    "age-of-information": Family(
        "Observed ages of updates over lossy links", _age_of_information, _OLDEST
    ),
    "deadline-scheduling": Family(
        "Observed jobs with deadlines (after Yu, Xu and Tong, arXiv:1610.00399)",
        _deadline,
        1 + _JOB_SLOTS * _JOB_WORK,
    ),
}
RULED_FAMILIES = {
    "fair-adherence": Family(
        "Adherence, with nobody left alone for long", _adherence, 2, rules=_fairness_floor
    ),
    "enrolment": Family("Adherence of people who join and leave", _adherence, 2, rules=_enrolment),
}


def member(
    family: Family,
    name: str,
    arms: int | None = None,
    budget: Cost | None = None,
    discount: float | None = None,
    horizon: float | None = None,
    seed: int = 0,
    **own_settings: Any,
) -> Instance:
    """An instance of the family. A budget by resource may name only some resources.

    With one seed, a larger instance starts with the arms of a smaller one.
    """
    arms = checks.whole_number("arms", family.arms if arms is None else arms)
    check_size(arms, family.states, family.actions)
    rules = {name: own_settings.pop(name) for name in RULE_NAMES if name in own_settings}
    fields: Fields = {"budget": max(1, arms // 10), "discount": 0.95, "horizon": 30}
    fields["description"] = f"{family.description}; synthetic parameters"
    fields |= family.draw(np.random.default_rng(checks.seed(seed)), arms, **own_settings)
    if budget is not None and isinstance(own := fields["budget"], Mapping):
        if not isinstance(budget, Mapping):
            raise InputError(f"budget must be by resource, such as {own}, not {shown(budget)}")
        budget = {**own, **{checks.one_of("resource", x, own): budget[x] for x in budget}}
    given = {"name": name, "budget": budget, "discount": discount, "horizon": horizon}
    fields |= {key: value for key, value in given.items() if value is not None}
    make = Instance.from_action_arrays if "transitions" in fields else Instance.from_arrays
    if family.rules is None:
        return make(**fields, **rules)
    plain = make(**fields)
    return plain.replace(**family.rules(plain) | rules)
