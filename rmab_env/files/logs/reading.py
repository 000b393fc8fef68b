"""Read a log as people keep one."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rmab_env.files.logs import labels
from rmab_env.files.logs.actions import numbered_actions
from rmab_env.files.logs.context import Reading
from rmab_env.files.logs.header import below_header, one_level
from rmab_env.files.logs.headings import position
from rmab_env.files.logs.layouts import LAYOUTS, Entries, entries_of
from rmab_env.files.logs.slot_length import RARE
from rmab_env.files.logs.slots import slots_of, timed
from rmab_env.files.paths import checked_path
from rmab_env.files.tables.frames import frame_table
from rmab_env.files.tables.grid import file_grid
from rmab_env.files.tables.table import Cells, listed, listed_rows
from rmab_env.model.action import TWO_ACTIONS
from rmab_env.model.clock import Clock
from rmab_env.model.log import UNSEEN, Log
from rmab_env.model.times import DATE_ORDERS
from rmab_env.support import checks
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, located, shown, unknown
from rmab_env.support.limits import MAX_ARMS
from rmab_env.support.progress import report
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import counted

ONE_GROUP, NO_GROUP = "all", "(no group)"

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def read_log(
    source: Any,
    *,
    arm: str | None = None,
    time: str | None = None,
    state: str | None = None,
    action: str | None = None,
    group: str | None = None,
    layout: str | None = None,
    columns: Iterable[Any] | None = None,
    states: Iterable[Any] | None = None,
    missing: Iterable[Any] | None = None,
    actions: Iterable[Any] | None = None,
    slot: Any = None,
    round_gaps: bool = False,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_far_dates: bool = False,
    carry: Iterable[Any] | None = None,
    column_order: Iterable[Any] | None = None,
    state_count: int | None = None,
    **others: Any,
) -> Log:
    """Read a log of arms' states and actions over time.

    Args:
        source: The path of a CSV or Excel file, a data frame or a dict of columns. A `Log` is
            returned as it is.
        arm, time, state, action, group: The headings of these columns, if they are not usual
            ones. "none" uses no column.
        layout: "long", "row-per-arm" or "row-per-slot", if the headings do not show it.
        columns: The headings of a wide log that hold states, in the order of time.
        states: The states' names, in order. The default sorts those that occur.
        missing: Further values that mean that no state was seen, such as 99.
        actions: The actions' names, the passive one first. The default finds them in the log.
        slot: A slot's length: a number, or for dates a length such as "week" or "2D".
        round_gaps: Round each gap between an arm's rows to whole slots, at least one. The default
            puts each row in the slot that holds its time.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        encoding: A text file's encoding. The default detects it.
        sheet: A workbook's sheet. The default is the first that holds anything.
        keep_far_dates: Keep a few rows dated long after all others. The default takes their year
            to be mistyped, and leaves them out with a warning.
        carry: Headings of further columns, such as a phone number, to keep as text for each arm.
        column_order: Like `columns`, but columns whose numbers count on from the last are read
            too. A fit keeps it for later logs.
        state_count: How many states the rewards or a signal matrix imply. If the log writes so
            many, each is kept, even "Y" beside "Yes" or "No answer".

    Returns:
        The `Log`, which `fit_arms` and `plan` take in place of a file.

    Raises:
        InputError: If the source cannot be read as a log, or an argument is unknown or invalid.

    Warns:
        UserWarning: Of each guess that could change a result. It is among the log's notes too.

    >>> rows = {"who": ["a", "a", "b"], "time": [0, 1, 1], "state": ["well", "ill", "well"]}
    >>> log = read_log(rows, arm="who", states=["ill", "well"])
    >>> log.arms, log.state.tolist()
    (('a', 'b'), [1, 0, 1])
    """
    for key in others:
        raise unknown("argument", key, read_log.__kwdefaults__ or ())
    headings = {"arm": arm, "time": time, "state": state, "action": action, "group": group}
    named: dict[str, Any] = {r: cell_text(h) for r, h in headings.items() if h is not None}
    options: dict[str, Any] = {
        "layout": None if layout is None else checks.one_of("layout", layout, LAYOUTS),
        "columns": labels.texts_of("columns", columns),
        "states": labels.texts_of("states", states),
        "missing": labels.texts_of("missing", missing),
        "actions": labels.texts_of("actions", actions),
        "slot": slot,
        "round_gaps": checks.flag("round_gaps", round_gaps) or None,
        "date_order": None
        if date_order is None
        else checks.one_of("date_order", date_order, DATE_ORDERS),
        "encoding": checks.optional_text("encoding", encoding),
        "sheet": checks.optional_text("sheet", sheet),
        "keep_far_dates": checks.flag("keep_far_dates", keep_far_dates) or None,
        "carry": labels.texts_of("carry", [carry] if isinstance(carry, str) else carry) or None,
        "column_order": labels.texts_of("column_order", column_order),
    }
    given = named | {key: value for key, value in options.items() if value is not None}
    if isinstance(source, Log):
        if given:
            raise InputError(f"the log is already read, so {', '.join(given)} cannot apply")
        return source
    if state_count is not None:
        given["state_count"] = checks.whole_number("state_count", state_count, low=0)
    report("reading the log", 0)
    reading, is_path = Reading(given), isinstance(source, str | bytes | os.PathLike)
    with located(os.fsdecode(source) if is_path else None):
        if is_path:
            table = below_header(file_grid(checked_path(source), encoding, sheet))
        else:
            table = frame_table(source)
        entries = entries_of(table := one_level(table, given), reading)
        columns_kept = [position(table, name) for name in given.pop("carry", ())]
        if columns_kept and entries.layout == "row-per-slot":
            raise InputError("a log with a row for each slot has no columns about an arm to carry")
        carried, rows = {table.headings[n]: table.cells(n) for n in columns_kept}, table.rows
        reading.notes += table.notes
        del table  # its cells are most of the memory
        log = _log(entries, carried, rows, reading)
    for doubt in reading.doubts:
        warnings.warn(doubt, stacklevel=2)
    return log


def reading_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a caller's own arguments that were given, and that `read_log` takes."""
    known = read_log.__kwdefaults__ or ()
    return {key: arguments[key] for key in known if arguments.get(key) is not None}


def _log(entries: Entries, carried: dict[str, Cells], rows: Ints, reading: Reading) -> Log:
    """`carried` has the columns to keep as text, and `rows` the number of each of their rows."""
    given = reading.given
    entries, times, usual = timed(_placed(entries, reading), reading)
    arms = entries.arm if entries.layout == "row-per-slot" else labels.in_order(entries.arm)
    checks.whole_number("the number of arms", len(arms.texts), limit=MAX_ARMS)
    labels.note_lookalikes(arms.texts, reading)
    state, states = labels.numbered_states(
        entries.state, entries.rows, entries.state_order, reading
    )
    if not states:
        raise InputError("no row shows a state")
    if entries.action is None:
        if len(given.get("actions", ())) > len(TWO_ACTIONS):
            raise InputError("there are several actions, but no column of them; give --action")
        action, actions = (state != UNSEEN).astype(int), tuple(given.get("actions", TWO_ACTIONS))
        reading.note(
            "There is no column of actions, so each sighting counts as an activation. A fit gives "
            "it an effect only with --action-effect (action_effect=True in Python)."
        )
    else:
        action, actions = numbered_actions(entries.action, entries.rows, reading)
    order, slot, clock = slots_of(arms.codes, entries.time.codes, times, usual, reading)
    arm, state, action = arms.codes[order], state[order], action[order]
    starts = np.flatnonzero((np.diff(arm, prepend=-1) != 0) | (np.diff(slot, prepend=0) != 0))
    merged = _one_state_a_slot(entries, order, state, starts, clock, reading)
    if len(repeats := entries.rows[np.delete(order, starts)]):
        reading.note(
            f"Merged {counted(len(repeats), 'repeat')} of an arm in a slot, which was active if "
            f"any of them was: {listed_rows(repeats)}."
        )
    taken = np.maximum.reduceat(action, starts)
    if (lost := (action > 0) & (action != taken.repeat(np.diff(starts, append=len(arm))))).any():
        reading.doubt(
            "An arm had two different actions in one slot, and only the later in "
            f"{shown(actions)} counts: {listed_rows(entries.rows[order[lost]])}."
        )
    groups = _groups(entries, arms, order, reading)
    texts = []
    for heading, cells in carried.items():
        latest = _latest(cells.take(rows.searchsorted(entries.rows[order])), arm)
        texts.append((heading, tuple(latest.texts[code] for code in latest.codes.tolist())))
    settled = {
        "states": list(states),
        "actions": None if actions == TWO_ACTIONS else list(actions),
        "slot": clock.slot,
        "date_order": clock.date_order,
        "column_order": entries.column_order,
    }
    return Log(
        tuple(arms.texts),
        states,
        tuple(groups.texts),
        groups.codes,
        arm[starts],
        slot[starts],
        merged,
        taken,
        entries.action is not None,
        tuple(reading.notes),
        clock,
        given | {key: value for key, value in settled.items() if value is not None},
        tuple(texts),
        actions,
    )


def _placed(entries: Entries, reading: Reading) -> Entries:
    """Without the entries that have no arm or no time, and without a last row of totals."""
    no_time = entries.time.where(lambda text: not text or text.lower() in labels.NOT_AVAILABLE)
    last = entries.arm.texts[entries.arm.codes[-1]], entries.time.texts[entries.time.codes[-1]]
    is_summary = last[entries.layout != "row-per-arm"].lower() in _SUMMARIES
    reasons = {
        "of totals": is_summary & (entries.rows == entries.rows[-1]),
        "with no arm": entries.arm.where("".__eq__),
        "with no time": no_time,
    }
    kept = np.ones(len(entries.rows), dtype=bool)
    for reason, unplaced in reasons.items():
        if len(rows := np.unique(entries.rows[unplaced & kept])):
            reading.note(f"Left out {counted(len(rows), 'row')} {reason}: {listed_rows(rows)}.")
        kept &= ~unplaced
    if not kept.any():
        raise InputError("no row has both an arm and a time")
    return entries.take(kept)


def _one_state_a_slot(
    entries: Entries, order: Ints, state: Ints, starts: Ints, clock: Clock, reading: Reading
) -> Ints:
    """Each slot's first sighting. Others may differ only on other dates, and only seldom."""
    seen, sizes = state != UNSEEN, np.diff(starts, append=len(state))
    positions = np.where(seen, np.arange(len(state)), len(state))
    merged = np.append(state, UNSEEN)[np.minimum.reduceat(positions, starts)]
    if not (clashes := seen & (state != merged.repeat(sizes))).any():
        return merged
    slot_of = np.arange(len(starts)).repeat(sizes)
    clashing = np.unique(slot_of[clashes])
    sightings, time = np.flatnonzero(seen), entries.time.codes[order]
    changes = (np.diff(slot_of[sightings]) == 0) & (np.diff(state[sightings]) != 0)
    at_once = slot_of[sightings[1:]][changes & (np.diff(time[sightings]) == 0)]
    if len(at_once) or clock.unit == "number" or len(clashing) > RARE * len(starts):
        refused = np.unique(at_once) if len(at_once) else clashing
        raise _clash(entries, order[slot_of == refused[0]], len(refused))
    reading.doubt(
        f"In {counted(len(clashing), 'slot')} an arm was seen again in another state, and its "
        f"first was kept: {listed_rows(entries.rows[order[clashes]])}. A shorter --slot, "
        "or --round-gaps, keeps both."
    )
    return merged


def _clash(entries: Entries, members: Ints, count: int) -> InputError:
    """For the entries of one slot, which show different states."""
    times, states = (cells.take(members).texts for cells in (entries.time, entries.state))
    advice = (
        "Correct the log, or check that --arm and --time name the right columns"
        if len(times) == 1
        else "Give a shorter --slot, or --round-gaps (round_gaps=True in Python) to keep every row"
    )
    return InputError(
        f"{listed_rows(entries.rows[members])}: "
        f"{shown(entries.arm.take(members).texts[0])} has the states {shown(states)} in one slot, "
        f"at {shown(times)}{f' (one of {count:,} such slots)' * (count > 1)}. {advice}"
    )


def _latest(cells: Cells, arm: Ints) -> Cells:
    """Each arm's last text that is not blank, or "". The cells are sorted by arm and time."""
    filled, last = np.flatnonzero(cells.where(bool)), np.full(arm[-1] + 1, -1)
    np.maximum.at(last, arm[filled], filled)
    return Cells(np.append(cells.codes, len(cells.texts))[last], [*cells.texts, ""])


def _groups(entries: Entries, arms: Cells, order: Ints, reading: Reading) -> Cells:
    """Each arm's group, which is the latest that its rows give."""
    if entries.group is None:
        return Cells(np.zeros(len(arms.texts), dtype=int), [ONE_GROUP])
    cells, arm = labels.in_one_case(entries.group, reading).take(order), arms.codes[order]
    group_of = _latest(cells, arm).codes
    if len(moved := np.unique(arm[cells.where(bool) & (cells.codes != group_of[arm])])):
        reading.doubt(
            f"{counted(len(moved), 'arm')} changed group, and only the latest group counts: "
            f"{listed([arms.texts[n] for n in moved])}. --group none ignores the column."
        )
    if lacking := int((group_of == len(cells.texts)).sum()):
        reading.note(f"Put {counted(lacking, 'arm')} with no group in the group {NO_GROUP}.")
    groups = Cells(group_of, [*cells.texts, NO_GROUP]).mapped(str).take(slice(None))
    labels.note_lookalikes(groups.texts, reading)
    return labels.in_order(groups)
