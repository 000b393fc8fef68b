"""Bring a log's entries to one row for an arm and a slot, without dropping a state unasked."""

from typing import Any

import numpy as np

from rmab_env.files.logs.columns import where, without_unused
from rmab_env.files.logs.states import shows_no_state
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.model.kinds import PASSIVE
from rmab_env.model.log import UNSEEN
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import SPREADSHEET_ERROR
from rmab_env.support.text import counted, listed, listed_rows

Rows = tuple[Ints, Ints, Ints, Ints]  # each row's arm, slot, state and action

_TOTALS = ("total", "totals", "grand total", "subtotal", "sum", "average", "mean")
_NO_ID = ("NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N", "?", "-")


def _may_be_an_id(text: str) -> bool:
    """Whether it usually stands for no arm, though it could name one."""
    return text in _NO_ID or text.casefold() in _TOTALS


def _lacks_a_time(text: str) -> bool:
    return shows_no_state(text) or text.casefold() in _TOTALS


def placed(entries: Frame, reading: Reading) -> Frame:
    """The entries that have an arm and a time."""
    is_trusted = reading.given.get("lookalikes") == "apart"

    def lacks_an_id(text: str) -> bool:
        if not text or SPREADSHEET_ERROR.fullmatch(text):
            return True
        return not is_trusted and _may_be_an_id(text)

    keys = [key for key in ("arm", "time", "year") if key in entries]
    says_something, is_unplaced = np.zeros((2, len(entries)), bool)
    for role in {"state", "action"} & set(entries):
        says_something |= ~where(entries[role].array, shows_no_state)
    for key in keys:
        if reading.given.get("incomplete_rows") == "fill":
            entries[key] = entries[key].where(entries[key] != "").ffill().fillna(entries[key])
        lacking = where(entries[key].array, lacks_an_id if key == "arm" else _lacks_a_time)
        if len(lost := entries[key][lacking & says_something]):
            _ask_or_note(lost, reading)
        is_unplaced |= lacking
    if entries.attrs["layout"] == "row-per-arm":  # a remark below the table is no arm
        is_unplaced |= ~np.isin(entries.position, entries.position[says_something])
    if is_unplaced.all():
        raise InputError("no row has an arm, a time and a state")
    if is_unplaced.any():
        if len(empty := entries.index[is_unplaced].difference(entries.index[says_something])):
            reading.note(f"Left out what shows no state: {listed_rows(empty)}.")
        entries = entries[~is_unplaced]
    return entries.assign(**{key: without_unused(entries[key].array) for key in keys})


def _ask_or_note(lost: Any, reading: Reading) -> None:
    """`lost` is the cells that give no arm, or no time, to rows that say something."""
    how, texts = reading.given.get("incomplete_rows"), list(lost.unique())
    only = f", only {listed([*filter(None, texts)])}" * any(texts)
    rows = f"{listed_rows(lost.index)} with no {lost.name}{only}"
    if how == "drop":
        reading.note(f"Left out {rows}.")
        return
    ways = [f"{flag('incomplete_rows', 'drop')} to leave them out"]
    if "" in texts and how is None:
        ways.insert(0, f"{flag('incomplete_rows', 'fill')} if a blank repeats the cell above it")
    if lost.name == "arm" and any(map(_may_be_an_id, texts)):
        ways.append(f"{flag('lookalikes', 'apart')} if that is an arm's name")
    reading.ask(
        f"there are states or actions in {rows}. Correct the log, or give {', or '.join(ways)}"
    )


def one_to_a_slot(entries: Frame, reading: Reading) -> Rows:
    """The log's rows, from entries sorted by arm and time.

    The entries have numbers in "slot", "shown" and "taken". A slot is active if any of them was.
    """
    arm, slot = entries.arm.array.codes.astype(np.int64), entries.slot.to_numpy()
    is_first = (np.diff(arm, prepend=-1) != 0) | (np.diff(slot, prepend=0) != 0)
    row_of, which = is_first.cumsum() - 1, reading.given.get("repeats")
    clashes, merged = np.zeros(len(arm), bool), []
    for values, nothing in (
        (entries.shown.to_numpy(), UNSEEN),
        (entries.taken.to_numpy(), PASSIVE),
    ):
        filled = np.flatnonzero(values != nothing)[:: 1 if which == "last" else -1]
        counting = np.full(row_of[-1] + 1, nothing)
        counting[row_of[filled]] = values[filled]  # of several, the one that is written last stays
        clashes |= (values != nothing) & (values != counting[row_of])
        merged.append(counting)
    if clashes.any() and which is None:
        same_slot = entries[row_of == row_of[clashes.argmax()]]
        reading.ask(
            f"{listed_rows(same_slot.index)}: {shown(same_slot.arm.iloc[0])} has different states "
            f"or actions in one slot, at {listed([*same_slot.time.unique()])} "
            f"({counted(len(np.unique(row_of[clashes])), 'such slot')}). Say which counts with "
            f"{flag('repeats', 'first')} or {flag('repeats', 'last')}. To keep every row, check "
            "--arm and --time, or give a shorter --slot or --round-gaps"
        )
    elif len(repeats := entries.index[~is_first]):
        reading.note(
            f"Merged {counted(len(repeats), 'repeat')} of an arm in a slot, which was active if "
            f"any of them was: {listed_rows(repeats)}."
        )
    return arm[is_first], slot[is_first], merged[0], merged[1]


def states_a_slot_later(arm: Ints, slot: Ints, state: Ints, action: Ints) -> Rows:
    """What followed a row's action is the state in which the next slot begins."""
    keys = np.concatenate([arm, arm]) * (slot.max() + 2) + np.concatenate([slot, slot + 1])
    distinct, row_of = np.unique(keys, return_inverse=True)
    states, actions = np.full(len(distinct), UNSEEN), np.full(len(distinct), PASSIVE)
    actions[row_of[: len(arm)]], states[row_of[len(arm) :]] = action, state
    return *np.divmod(distinct, slot.max() + 2), states, actions
