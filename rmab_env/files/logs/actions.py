"""Number a log's actions: yes and no, or several by name."""

import re

import numpy as np

from rmab_env.files.logs.columns import Texts, by_frequency, naturally, renamed
from rmab_env.files.logs.states import NO, YES, folding, shows_no_state
from rmab_env.files.questions import Reading, flag
from rmab_env.model.action import TWO_ACTIONS
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError
from rmab_env.support.limits import MAX_LOGGED_ACTIONS
from rmab_env.support.spelling import SPREADSHEET_ERROR, is_number
from rmab_env.support.text import counted, listed, listed_rows

_NO = {*NO, "passive", "none", "not called"}
_YES = {*YES, "active", "x", "call", "called"}
_RESTING = _NO | {"wait", "rest", "idle", "nothing", "do nothing", "no action", "no contact", *"-."}
_LIKELY_RESTING = re.compile(r"no|un|control|placebo|sham|usual|standard|off|skip|-", re.IGNORECASE)


def numbered_actions(cells: Texts, rows: Ints, reading: Reading) -> tuple[Ints, tuple[str, ...]]:
    """Each cell's action, and the actions' names. The first is the passive one."""
    given = reading.given.get("actions")
    fold = folding([*cells.categories, *(given or ())])
    named = set(map(fold, given or ()))

    def is_blank(text: str) -> bool:
        return shows_no_state(text) and not (fold(text) in named or SPREADSHEET_ERROR.match(text))

    cells = renamed(cells, lambda text: "" if is_blank(text) else text)
    if len(blank := rows[cells.isin([""])]):
        reading.note(
            f"Took {counted(len(blank), 'blank action')} as passive: {listed_rows(blank)}."
        )
    counts = by_frequency(cells)
    spelling = {fold(text): text for text in reversed(counts)}
    names = given or _found(spelling, next(iter(counts)) == "", reading)
    if not 2 <= len({*map(fold, names)} - {""}) == len(names) <= MAX_LOGGED_ACTIONS:
        raise InputError(
            f"actions must be 2 to {MAX_LOGGED_ACTIONS} different names, the passive one first, "
            f"not {listed(names)}. If the column holds something else, give --action none"
        )
    numbers = dict.fromkeys(["", *_RESTING], 0) | dict.fromkeys(_YES if len(names) == 2 else (), 1)
    numbers |= {fold(name): number for number, name in enumerate(names)}
    if strays := [text for folded, text in spelling.items() if folded not in numbers]:
        written = [spelling[x] for x in sorted(spelling, key=lambda x: numbers.get(x, np.inf)) if x]
        reading.ask(
            f"{listed_rows(rows[cells.isin(strays)])}: the action {listed(strays)} is not one of "
            f"{listed(names, MAX_LOGGED_ACTIONS)}. Correct it, or list every action, the passive "
            f"one first, as in {flag('actions', written[:MAX_LOGGED_ACTIONS])}"
        )
    by_text = [numbers.get(fold(text), 0) for text in cells.categories]
    return np.array(by_text)[cells.codes], tuple(names)


def _found(spelling: dict[str, str], is_mostly_blank: bool, reading: Reading) -> list[str]:
    """The actions' names, from the spelling of each folded text."""
    resting = sorted(text for folded, text in spelling.items() if folded in _RESTING)
    others = {
        folded: text
        for folded, text in spelling.items()
        if folded not in {"", *_RESTING} and not SPREADSHEET_ERROR.match(text)
    }
    active = sorted(others.values(), key=naturally)
    if all(map(is_number, others)) and spelling.keys() & {"", "0"}:
        codes = [str(n) for n in range(1, len(others) + 1) if str(n) in others]  # so never 99
        return ["0", *codes] if len(codes) > 1 else list(TWO_ACTIONS)
    # Beside a plain yes, another word is more likely a slip than a second action.
    is_yes = others.keys() & set(YES) and not all(map(is_number, others))
    if is_yes or (others.keys() <= _YES and spelling.keys() <= {"", *_NO, *_YES}) or not others:
        return list(TWO_ACTIONS)
    if resting or is_mostly_blank or ("" in spelling and len(active) == 1):
        reading.note(f"The active actions are {listed(active, MAX_LOGGED_ACTIONS)}.")
    elif len(active) <= MAX_LOGGED_ACTIONS:
        active.sort(key=lambda name: not _LIKELY_RESTING.match(name))  # only for the example
        reading.ask(
            f"none of the actions {listed(active, MAX_LOGGED_ACTIONS)} is known to be the passive "
            f"one. List them with it first, as in {flag('actions', active)}, or give "
            f"{flag('actions', ['none', *active])} if all are active"
        )
    return [resting[0] if resting else "none", *active]
