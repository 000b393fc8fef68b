"""Read a log as people keep one. A reading is certain, or it is a question."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rmab_env.files.logs import names, rows
from rmab_env.files.logs.actions import numbered_actions
from rmab_env.files.logs.columns import in_order
from rmab_env.files.logs.header import table_of
from rmab_env.files.logs.layouts import LAYOUTS, ROW_PER_ARM, ROW_PER_SLOT, entries_of
from rmab_env.files.logs.roles import ROLES, Roles
from rmab_env.files.logs.slots import in_slots
from rmab_env.files.logs.states import numbered_states, reward_question
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.files.tables.workbook import NO_STORED_VALUE, UNCALCULATED
from rmab_env.model.action import TWO_ACTIONS
from rmab_env.model.log import UNSEEN, Log
from rmab_env.model.times import DATE_ORDERS
from rmab_env.support import checks
from rmab_env.support.errors import InputError, located, shown, unknown
from rmab_env.support.progress import report
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import listed, listed_rows

_LISTS = ("columns", "states", "missing", "actions", "times", "carry")
_SWITCHES = ("round_gaps", "keep_far_dates")
_CHOICES = {
    "layout": LAYOUTS,
    "date_order": DATE_ORDERS,
    "state_seen": ("before", "after"),
    "repeats": ("first", "last"),
    "incomplete_rows": ("fill", "drop"),
    "lookalikes": ("merge", "apart"),
}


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
    state_seen: str | None = None,
    slot: Any = None,
    round_gaps: bool = False,
    date_order: str | None = None,
    times: Iterable[Any] | None = None,
    first_time: Any = None,
    keep_far_dates: bool = False,
    repeats: str | None = None,
    incomplete_rows: str | None = None,
    lookalikes: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    carry: Iterable[Any] | None = None,
    **others: Any,
) -> Log:
    """Read a log of arms' states and actions over time.

    Most logs need no argument. Where a log leaves something open, the error names the one to give.

    Args:
        source: The path of a CSV or Excel file, a data frame or a dict of columns. A `Log` is
            returned as it is.
        arm, time, state, action, group: The headings of these columns. "none" uses no column.
        layout: "long", "row-per-arm" or "row-per-slot".
        columns: The headings of a wide log that hold states, in the order of time.
        states: The states' names, from the worst to the best.
        missing: Further values that mean that no state was seen, such as 99.
        actions: The actions' names, the passive one first.
        state_seen: Whether a row's state was seen "before" its action took effect, or "after".
        slot: A slot's length: a number, or a length such as "week" or "2D".
        round_gaps: Round each gap between an arm's rows to whole slots, at least one. The default
            puts each row in the slot that holds its time.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        times: Labels such as "Baseline" and "Week 1", in the order of time.
        first_time: The week or month at which a log starts, if their numbers pass a new year.
        keep_far_dates: Confirms that a few dates far from all others are not mistyped.
        repeats: Whether the "first" or the "last" of an arm's rows in one slot counts.
        incomplete_rows: For rows with no arm or no time, "fill" repeats the cell above, and "drop"
            leaves them out.
        lookalikes: Whether to "merge" ids that differ only in case or leading zeros, or to keep
            them "apart".
        encoding: A text file's code page, if it is not Unicode or Windows-1252.
        sheet: A workbook's sheet, several separated by commas, or "all".
        carry: Headings of further columns, such as a phone number, to keep as text for each arm.

    Returns:
        The `Log`, which `fit_arms` and `plan` take in place of a file.

    Raises:
        InputError: If the source cannot be read as a log, or could be read in more than one way.

    >>> rows = {"who": ["a", "a", "b"], "time": [0, 1, 1], "state": ["well", "ill", "well"]}
    >>> log = read_log(rows, arm="who", states=["ill", "well"])
    >>> log.arms, log.state.tolist()
    (('a', 'b'), [1, 0, 1])
    """
    arguments = locals()
    return read_for(source, {key: arguments[key] for key in ARGUMENTS} | others)


ARGUMENTS = tuple(read_log.__kwdefaults__ or ())


def read_for(source: Any, arguments: Mapping[str, Any], **purpose: Any) -> Log:
    """`read_log` for a fit, whose `purpose` (see `Reading`) adds its questions to the message."""
    given = {key: _checked(key, value) for key, value in arguments.items() if value is not None}
    reading = Reading({key: value for key, value in given.items() if value is not False}, **purpose)
    if isinstance(source, Log):
        if reading.given:
            raise InputError(f"the log is already read, so {', '.join(reading.given)} cannot apply")
        _ask_for_an_order(source.states, source.is_ordered, source.has_actions, reading)
        reading.stop_if_asked()
        return source
    report("reading the log", 0)
    with located(os.fsdecode(source) if isinstance(source, str | bytes | os.PathLike) else None):
        try:
            return _log(Roles(table_of(source, reading), reading), reading)
        except InputError:
            reading.stop_if_asked()  # the error may only follow from what is still open
            raise


def _checked(key: str, value: Any) -> Any:
    if key not in ARGUMENTS:
        raise unknown("argument", key, ARGUMENTS)
    if key in _LISTS:
        value = [value] if key == "carry" and isinstance(value, str) else value
        if isinstance(value, str | bytes | set) or not isinstance(value, Iterable):
            raise InputError(f"{key} must be a list, not {shown(value)}")
        return list(map(cell_text, value)) or False
    if key in _CHOICES:
        return checks.one_of(key, value, _CHOICES[key])
    if key in _SWITCHES:
        return checks.flag(key, value)
    if key in ("encoding", "sheet"):
        return checks.optional_text(key, value)
    return value if key == "slot" else cell_text(value)


def _ask_for_an_order(
    states: tuple[str, ...], is_ordered: bool, has_actions: bool, reading: Reading
) -> None:
    has_effect = has_actions if reading.action_effect is None else reading.action_effect
    if reading.has_signals and not is_ordered:
        reading.ask(
            f"the signals {listed(states, 12)} have no order of their own. List them in the order "
            f"of the columns of the signal matrix, as in {flag('states', states)}"
        )
    elif not is_ordered and reading.rewarded is None and (has_effect or reading.is_saved):
        reading.ask(reward_question(states))


def _log(roles: Roles, reading: Reading) -> Log:
    """Each step goes as far as the earlier ones allow, so that all questions are asked at once."""
    given, entries = reading.given, entries_of(roles)
    layout = entries.attrs["layout"]
    for role in set(ROLES) & set(entries):
        if len(blind := entries.index[entries[role] == UNCALCULATED]):
            raise InputError(f"{listed_rows(blind)}: the {role} is {NO_STORED_VALUE}")
    entries = rows.placed(entries, reading)
    if "arm" in entries:
        arms = names.arm_names(entries.arm.array, entries.index, reading)
        entries["arm"] = arms if layout == ROW_PER_SLOT else in_order(arms)
    actions = tuple(given.get("actions", TWO_ACTIONS))
    if has_actions := "action" in entries:
        entries["taken"], actions = numbered_actions(entries.action.array, entries.index, reading)
    elif len(actions) > len(TWO_ACTIONS):
        raise InputError("there are several actions, but no column of them; give --action")
    if "state" not in entries:
        reading.stop_if_asked()
        raise InputError("a log needs a column of states")
    entries["shown"], states, is_ordered = numbered_states(
        entries.state.array, entries.index, reading
    )
    if not states:
        raise InputError("no row shows a state")
    if not has_actions:
        entries["taken"] = (entries.shown != UNSEEN).astype(int)
        reading.note("There is no column of actions, so each sighting counts as an activation.")
    may_have_actions = "action" in roles.settled and given.get("action") != "none"
    _ask_for_an_order(states, is_ordered, has_actions or may_have_actions, reading)
    if not {"arm", "time"} <= set(entries):
        reading.stop_if_asked()
    order, slot, clock = in_slots(entries, reading)
    entries, arms = entries.iloc[order].assign(slot=slot), entries.arm.array[order]
    columns = rows.one_to_a_slot(entries, reading)
    cells = entries.group.array if "group" in entries else None
    groups = names.groups_of(cells, arms, roles.headings[roles.found.get("group", 0)], reading)
    reading.stop_if_asked()
    if (state_seen := given.get("state_seen", "before")) == "after":
        columns = rows.states_a_slot_later(*columns)
    settled = {
        "states": list(states),
        "actions": None if actions == TWO_ACTIONS else list(actions),
        "slot": clock.slot,
        "date_order": clock.date_order,
        "times": _order_to_keep(entries, roles),
    }
    carried = _carried(entries, roles, given.pop("carry", ()))
    return Log(
        tuple(arms.categories),
        states,
        tuple(groups.categories),
        groups.codes.astype(np.int64),
        *columns,
        has_actions,
        tuple(reading.notes),
        clock,
        given | {key: value for key, value in settled.items() if value is not None},
        carried,
        actions,
        is_ordered,
        state_seen,
    )


def _order_to_keep(entries: Frame, roles: Roles) -> list[str] | None:
    """A wide log's columns of states, if a later log's headings might not show their order."""
    if entries.attrs["layout"] != ROW_PER_ARM or not entries.time.array.ordered:
        return None
    order = list(entries.time.array.categories)
    return order if order != [heading for heading in roles.headings if heading in order] else None


def _carried(
    entries: Frame, roles: Roles, headings: Iterable[str]
) -> tuple[tuple[str, tuple[str, ...]], ...]:
    columns = list(map(roles.position, headings))
    if columns and entries.attrs["layout"] == ROW_PER_SLOT:
        raise InputError("a log with a row for each slot has no columns about an arm to carry")
    arm, positions = entries.arm.array.codes, entries.position.to_numpy()
    return tuple(
        (roles.headings[n], tuple(names.latest(roles.texts(n)[positions], arm))) for n in columns
    )
