"""Read `--belief` and `--seen`, and refuse any that could mean two arms or two states."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from rmab_env import Arm, InputError, Instance
from rmab_env.files.typed_numbers import parse_by_state
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.containers import state_number
from rmab_env.support.errors import located, shown, unknown
from rmab_env.support.spelling import parse_number
from rmab_policies.indices.whittle import check_two_actions, indices_of

_POSITION = re.compile(r"@?([0-9]{1,18})")
_NUMBER = re.compile(r"[-+]?[0-9.]+")
_NUMBERED_NAME = re.compile(r"(?:arm)?[\s_#-]*([0-9]{1,18})(?:\.0)?", re.IGNORECASE)


def chosen_beliefs(
    instance: Instance, beliefs: Sequence[str], seen: Sequence[str], states_from: int | None = None
) -> list[Floats]:
    """The initial beliefs, changed by "[ARM=]p0,p1,..." and "[ARM=]STATE:SLOTS" entries.

    A belief may name its states, as in "dry:0.3,wet:0.7".
    """
    check_two_actions(instance)
    distinct = (instance.arms[n] for n in instance.first_arms.tolist())
    firsts = [indices_of(arm, instance.discount).first_belief() for arm in distinct]
    chosen, names = [firsts[kind] for kind in instance.kind_of.tolist()], instance.arm_names
    entries = [("--belief", text) for text in beliefs] + [("--seen", text) for text in seen]
    states = {label for arm in instance.arms for label in arm.state_labels or ()}
    split = {text: _split(text, states) for _, text in entries}
    given: dict[int | None, str] = {}
    # An entry for one arm overrules an entry for all.
    for flag, text in sorted(dict.fromkeys(entries), key=lambda entry: bool(split[entry[1]][0])):
        word, value = split[text]
        entry = f"{flag} {shown(text)}"
        with located(entry):
            belief_of = _seen(value, states_from) if flag == "--seen" else _given(value)
            target = _arm_meant(names, word) if word else None
            if given.setdefault(target, entry) != entry:
                raise InputError(f"{given[target]} already sets that belief; give only one")
            for n in range(len(names)) if target is None else [target]:
                with located(names[n]):
                    chosen[n] = belief_of(instance.arms[n])
    return chosen


def _split(text: str, states: set[str]) -> tuple[str, str]:
    """The arm and the rest, divided at the last "=" that is not in a state's name."""
    masked = text
    for state in sorted((state for state in states if "=" in state), key=len, reverse=True):
        masked = masked.replace(f"{state}:", " " * len(state) + ":")
    place = masked.rfind("=")
    return text[: max(place, 0)], text[place + 1 :]


def _seen(value: str, states_from: int | None) -> Callable[[Arm], Floats]:
    state, _, ago = value.rpartition(":" if ":" in value else ",")
    if not state.strip() or "," in ago:
        raise InputError("give the state and the slots since, as in 2:5")
    slots: Any = parse_number(ago, {"."})
    return lambda arm: arm.belief_after(_state_meant(arm, state.strip(), states_from), slots)


def _given(value: str) -> Callable[[Arm], Floats]:
    first = value.partition(":")[0]
    is_by_state = ":" in value and ("," in value or any(map(str.isalpha, first.replace("e-", ""))))
    entries = parse_by_state(value if is_by_state else value.replace(":", ","), ":")
    return lambda arm: checks.belief_array("the belief", entries, arm.states, arm.state_labels)


def _arm_meant(names: list[str], word: str) -> int:
    """The arm with this name, or else at this position, which a leading @ makes explicit."""
    written = _POSITION.fullmatch(word)
    position = int(written[1]) if written else None
    exists = position is not None and position < len(names)
    named = [n for n, name in enumerate(names) if name == word]
    if len(named) > 1:
        choices = ", ".join(f"@{n}" for n in named[:5])
        raise InputError(f"{len(named):,} arms have that name; give a position, such as {choices}")
    if named:
        if exists and position != named[0]:
            raise InputError(
                f"{word} is ambiguous: give @{named[0]} for the arm of that name, or @{position} "
                f"for the arm at position {position}, which is {shown(names[position or 0])}"
            )
        return named[0]
    if position is None:
        raise unknown("arm", word, names[:50])
    if not exists:
        raise InputError(f"there is no arm {word}: positions are 0 to {len(names) - 1}")
    if not word.startswith("@"):
        for n, name in enumerate(names):
            if (number := _NUMBERED_NAME.fullmatch(name)) and int(number[1]) != n:
                raise InputError(
                    f"{word} is ambiguous: no arm has that name, and the numbers in names such as "
                    f"{shown(name)} are not positions. Give a name, or @{position} for the arm at "
                    f"position {position}, which is {shown(names[position])}"
                )
    return position


def _state_meant(arm: Arm, word: str, first: int | None) -> int:
    """The state with this name, or else with this number. --states-from makes it a number."""
    names, is_number = arm.state_names or (), bool(_NUMBER.fullmatch(word))
    if word in names and (first is None or not word.isdecimal()):
        return names.index(word)
    if not is_number and arm.state_labels:
        return state_number(word, arm.state_labels, arm.states)
    if word[0].isalpha():
        raise InputError(f"it has no state named {shown(word)}; states are 0 to {arm.states - 1}")
    state = checks.whole_number("the last state seen", parse_number(word, {"."}), low=0)
    if first is None and any(map(str.isdecimal, names)):
        raise InputError(
            f"no state is named {word}, of {shown(list(names))}. Add --states-from 0 or "
            "--states-from 1 to give a position"
        )
    if first is None and state > 0 and arm.state_labels and arm.state_labels[0] == "1":
        raise InputError(
            f"state {state} is ambiguous: the file's headings count states from 1, and --seen "
            "from 0. Add --states-from 1 to count as the headings do, or --states-from 0"
        )
    first = first or 0
    if not first <= state < first + arm.states:
        last = first + arm.states - 1
        raise InputError(f"there is no state {state}: states are {first} to {last}")
    return state - first
