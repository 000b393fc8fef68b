"""Check views that a user built by hand. The simulator's own pass at once."""

import dataclasses

import numpy as np

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, HIDDEN, NEVER, OBSERVED, PASSIVE
from rmab_env.model.rules import Rules
from rmab_env.model.view import View, extras_of, simulated_view
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints, read_only
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.threads import spans

_AGREEMENT = 1e-6  # beliefs may have passed through float32
_ENTRIES_AT_A_TIME = 2**20


def checked_view(view: View) -> View:
    """The view with valid beliefs and time, for a policy that reads nothing else."""
    if not isinstance(view, View):
        raise InputError(f"expected a View, not {shown(view)}")
    if view.simulated:
        return view
    with located("the view"):
        if not isinstance(view.instance, Instance):
            raise InputError(f"its instance is {shown(view.instance)}, not an Instance")
        states = view.instance.by_arm(view.instance.kinds.states)
        arms, width = len(states), states.max()
        beliefs = checks.number_array("beliefs", view.beliefs)
        if beliefs.shape[1:] != (arms, width) or not len(beliefs):
            raise InputError(f"beliefs has shape {beliefs.shape}, not (episodes, {arms}, {width})")
        padding = np.arange(beliefs.shape[2]) >= states[:, None]
        for _, n, state in np.argwhere((beliefs != 0) & padding)[:1]:
            raise InputError(f"arm {n} has no state {state}, so its belief there must be 0")
        beliefs = read_only(checks.probability_rows("beliefs", beliefs))
        time = checks.whole_number("time", view.time, low=0, limit=10**9)
        view = dataclasses.replace(view, beliefs=beliefs, time=time)
        return view if view.instance.rules is None else _with_rules(view, view.instance.rules)


def _with_rules(view: View, rules: Rules) -> View:
    """The view with what the rules read: observed arms' states, and any rests."""
    last_state, rested = _whole("last_state", view), None
    observed = view.instance.sights == OBSERVED
    last_state[:, observed] = view.beliefs[:, observed].argmax(axis=2)
    if rules.has_rests:
        if view.rested is None:
            raise InputError("the instance has rests, so give each arm's passive slots as rested")
        rested = _whole("rested", view)
        longest = np.minimum(rules.rested + rules.slots_present(view.time), rules.max_rest)
        for _, n in np.argwhere((rested < 0) | (rested > longest))[:1]:
            raise InputError(f"arm {n} can only have rested for 0 to {longest[n]} slots by now")
    return dataclasses.replace(view, last_state=last_state, rested=rested)


def check_time_left(view: View) -> None:
    if view.slots_left < 1:
        raise InputError(
            f"there is nothing to decide: the view is at time {view.time}, and the horizon's "
            f"slots are 0 to {view.instance.horizon - 1}"
        )


def reachable_view(view: View) -> View:
    """The view as the simulator would give it, for a policy that reads tables by history."""
    view = checked_view(view)
    check_time_left(view)
    if view.simulated:
        return view
    with located("the view"):
        last_state, age = _whole("last_state", view), _whole("age", view)
        sights = view.instance.sights
        observed, looks = sights == OBSERVED, sights == HIDDEN
        # An observed arm's belief says what was seen, and a noisy arm's stands on its own.
        last_state[:, observed], age[:, observed] = view.beliefs[:, observed].argmax(axis=2), 0
        time = view.instance.rules.slots_present(view.time) if view.instance.rules else view.time
        history = np.where(looks, last_state, NEVER), np.where(looks, age, time + 1)
        _check_history(view, *history, time)
        beliefs, hidden = view.beliefs.copy(), np.flatnonzero(looks)
        kinds, kind_of = view.instance.kinds, view.instance.kind_of
        for part in spans(len(hidden), _ENTRIES_AT_A_TIME / beliefs.shape[2] ** 2):
            arms = hidden[part]
            moves = kinds.moves[kind_of[arms]]
            seen = last_state[:, arms]
            action, state = np.divmod(seen, kinds.states[kind_of[arms]])
            action, state = np.where(seen == NEVER, [[[ACTIVE]], [[NEVER]]], [action + 1, state])
            beliefs[:, arms] = _beliefs_after(moves, action, state, age[:, arms])
        beliefs[:, observed] = np.eye(beliefs.shape[2])[last_state[:, observed]]
        for _, n, _ in np.argwhere(np.abs(beliefs - view.beliefs) > _AGREEMENT)[:1]:
            if observed[n]:
                raise InputError(f"arm {n} is observed, so its belief must be 1 at its state")
            raise InputError(
                f"the belief of arm {n} does not follow from its last_state and age, which this "
                "policy reads. Use Arm.belief_after, or a policy that takes any belief, such as "
                "finite-horizon or whittle"
            )
    return simulated_view(
        view.instance, beliefs, last_state, age, view.time, view.stream, *extras_of(view)
    )


def _whole(field: str, view: View) -> Ints:
    numbers = checks.number_array(field, getattr(view, field))
    if numbers.shape != view.beliefs.shape[:2]:
        raise InputError(f"{field} has shape {numbers.shape}, not {view.beliefs.shape[:2]}")
    if (numbers % 1).any():
        raise InputError(f"{field} must hold whole numbers")
    return numbers.clip(-2, 2**30).astype(np.int32)


def _check_history(view: View, last_state: Ints, age: Ints, time: int | Ints) -> None:
    counts = view.instance.signal_counts
    for _, n in np.argwhere((last_state < NEVER) | (last_state >= counts))[:1]:
        raise InputError(f"the last_state of arm {n} must be from -1 to {counts[n] - 1}")
    possible = np.where(last_state == NEVER, age == time + 1, (age >= 1) & (age <= time))
    for _, n in np.argwhere(~possible)[:1]:
        raise InputError(
            f"the age of arm {n} is impossible at time {view.time}: it must be from 1 to the "
            "time, or the time + 1 if the arm was never seen"
        )


def _beliefs_after(moves: Floats, action: Ints, state: Ints, age: Ints) -> Floats:
    beliefs = moves[np.arange(len(moves)), action, state]
    power, slots = moves[:, PASSIVE, :NEVER], age - 1
    for bit in range(int(slots.max()).bit_length()):
        moved = np.einsum("eni,nij->enj", beliefs, power)
        beliefs, power = np.where(slots[..., None] >> bit & 1, moved, beliefs), power @ power
    return beliefs
