"""Number a log's actions: yes and no, or several by name."""

from collections.abc import Collection

import numpy as np

from rmab_env.files.logs.context import Reading
from rmab_env.files.logs.labels import NOT_AVAILABLE, folding, in_one_case, in_order
from rmab_env.files.tables.table import Cells, listed, listed_rows
from rmab_env.model.action import TWO_ACTIONS
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import is_number
from rmab_env.support.text import counted

MAX_LOGGED_ACTIONS = 12

_NO = frozenset(["0", "false", "f", "no", "n", "passive", "none", "not called"])
_YES = frozenset(["true", "t", "yes", "y", "active", "x"])
_ACTIVE = _YES | {"1", "call", "called"}
_RESTING = _NO | {"wait", "rest", "idle", "nothing", "do nothing", "no action", "no contact", "-"}


def are_actions(texts: Collection[str]) -> bool:
    """Whether all could be read as yes or no, and some as yes."""
    folded = set(map(folding(texts), texts)) - NOT_AVAILABLE
    return folded <= _NO | _ACTIVE and bool(folded & _ACTIVE)


def numbered_actions(cells: Cells, rows: Ints, reading: Reading) -> tuple[Ints, tuple[str, ...]]:
    """Each cell's action, and the actions' names. The first is the passive one."""
    given = reading.given.get("actions")
    fold = folding([*cells.texts, *(given or ())])
    absent = NOT_AVAILABLE - set(map(fold, given or ()))
    cells = cells.mapped(lambda text: "" if fold(text) in absent else text)
    if len(blank := rows[cells.where("".__eq__)]):
        reading.note(
            f"Took {counted(len(blank), 'blank action')} as passive: {listed_rows(blank)}."
        )
    names = given if given is not None else _found_names(cells, rows, reading)
    if not 2 <= len({*map(fold, names)} - {""}) == len(names) <= MAX_LOGGED_ACTIONS:
        raise InputError(
            f"actions must be 2 to {MAX_LOGGED_ACTIONS} different names, the passive one first, "
            f"not {listed(names)}. If the column holds something else, give --action none"
        )
    numbers = dict.fromkeys(["", *_RESTING], 0)
    numbers |= dict.fromkeys(_ACTIVE if len(names) == 2 else (), 1)
    numbers |= {fold(name): number for number, name in enumerate(names)}
    for text in cells.texts:
        if fold(text) not in numbers:
            raise InputError(
                f"{listed_rows(rows[cells.where(text.__eq__)])}: the action {shown(text)} is not "
                f"one of {listed(names, MAX_LOGGED_ACTIONS)}"
            )
    return np.array([numbers[fold(text)] for text in cells.texts])[cells.codes], tuple(names)


def _found_names(cells: Cells, rows: Ints, reading: Reading) -> list[str]:
    fold = folding(cells.texts)
    others = [text for text in cells.texts if text and fold(text) not in _NO | _ACTIVE]
    if not others:
        return list(TWO_ACTIONS)
    plain_yes = _YES if all(map(is_number, others)) else _YES | {"1"}
    if plain_yes & set(map(fold, cells.texts)):  # beside it, another value is more likely a slip
        raise InputError(
            f"{listed_rows(rows[cells.where(others[0].__eq__)])}: the action {shown(others[0])} is "
            "not 0 or 1, yes or no, true or false, or active or passive. List every action in "
            "--actions, or if the column holds something else, give --action none"
        )
    spelt = {fold(text): text for text in in_order(in_one_case(cells, reading)).texts if text}
    resting = [text for folded, text in spelt.items() if folded in _RESTING]
    active = [text for folded, text in spelt.items() if folded not in _RESTING]
    advice = "--actions (actions= in Python) lists them, with the passive one first."
    if resting or "" in cells.texts:
        reading.note(f"The active actions are {listed(active, MAX_LOGGED_ACTIONS)}. {advice}")
    else:
        reading.doubt(f"Took all of {listed(active, MAX_LOGGED_ACTIONS)} to be active. {advice}")
    return [*(resting[:1] or ["none"]), *(active or TWO_ACTIONS[1:])]
