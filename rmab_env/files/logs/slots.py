"""Put a log's entries in slots."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.files.logs.context import Reading
from rmab_env.files.logs.layouts import Entries
from rmab_env.files.logs.slot_length import RARE, clock_for, steady_offset
from rmab_env.files.tables.table import listed_rows
from rmab_env.model.clock import Clock
from rmab_env.model.times import DAY, Times, read_times
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import shown
from rmab_env.support.text import counted

_FAR_STEPS = 10
_NEARLY_A_YEAR = 300 * DAY


def timed(entries: Entries, reading: Reading) -> tuple[Entries, Times, NDArray[np.bool_]]:
    """The entries that are not surely misdated, their times, and which are near the rest."""
    codes, texts = entries.time
    date_order = reading.given.get("date_order")

    def place(where: Any) -> str:
        return "a heading" if entries.layout == "row-per-arm" else listed_rows(entries.rows[where])

    def described(mask: NDArray[np.bool_]) -> str:
        return f"{shown(texts[np.argmax(mask)])} ({place(mask[codes])})"

    times = read_times(texts, date_order, lambda n: place(np.argmax(codes == n)))
    far, wrong = _far_times(times, times.values[codes])
    _doubt_new_year(np.unique(times.values), reading)
    if reading.given.get("keep_far_dates"):
        return entries, times, ~far
    if (far & ~wrong).any():
        reading.doubt(
            f"A few times are far from all others, such as {described(far & ~wrong)}, and "
            "were kept. Check them: the last time sets the slot to plan, unless --now does."
        )
    if wrong.any():
        reading.doubt(
            f"Left out the entries dated long after all others, such as {described(wrong)}. "
            "Correct the year, or give --keep-far-dates (keep_far_dates=True in Python)."
        )
    offsets = None if times.offsets is None else times.offsets[~wrong]
    times = times._replace(values=times.values[~wrong], offsets=offsets)
    return entries.take(~wrong[codes]), times, ~far[~wrong]


def _far_times(times: Times, rows: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Masks of the few times that a long silence parts from the rest, and of those surely wrong.

    A date is surely wrong if it follows a silence longer than the log and of nearly a year or more.

    Args:
        rows: The time of each row.
    """
    values, none = times.values, np.zeros(len(times.values), dtype=bool)
    if not np.isfinite(values).all():
        return none, none
    low = np.quantile(rows, RARE, method="higher")
    high = np.quantile(rows, 1 - RARE, method="lower")
    distinct = np.unique(values)
    steps, before, after = np.diff(distinct), distinct[:-1], distinct[1:]
    if len(usual := steps[(before >= low) & (after <= high)]) < 2:
        return none, none
    silent = steps > max(_FAR_STEPS * np.median(usual), (high - low) / 4)
    first = after[silent & (after <= low)].max(initial=-np.inf)
    late = silent & (before >= high)
    wrong = late & (steps > max(high - low, _NEARLY_A_YEAR)) & times.are_dates
    last, last_possible = (before[each].min(initial=np.inf) for each in (late, wrong))
    return (values < first) | (values > last), values > last_possible


def _doubt_new_year(weeks: Floats, reading: Reading) -> None:
    """Warn if the distinct times look like the weeks at both ends of a year, which sort wrongly."""
    spans_a_year = len(weeks) >= 3 and weeks[0] == 1 and weeks[-1] in (52, 53)
    if spans_a_year and (steps := np.diff(weeks)).max() >= 8 and np.median(steps) <= 1:
        reading.doubt(
            f"The times were sorted, so 1 is first and {weeks[-1]:.0f} is last. If they are weeks "
            "that pass a new year, write them as 2024-W52, or list a wide log's --columns in order."
        )


def slots_of(
    arm: Ints, time: Ints, times: Times, usual: NDArray[np.bool_], reading: Reading
) -> tuple[Ints, Ints, Clock]:
    """The order of the entries by arm and time, their slots in that order, and the clock."""
    universal = times.values if times.offsets is None else times.values - times.offsets
    order = _sorted(arm, time, universal)
    codes, same_arm = time[order], np.diff(arm[order]) == 0
    is_usual = usual[codes]  # a mistyped year falls on another weekday
    kept = same_arm & is_usual[:-1] & is_usual[1:]
    gaps = np.array([codes[:-1][kept], codes[1:][kept]])
    if (offset := steady_offset(times, gaps, reading.given.get("slot"))) is not None:
        times = times._replace(values=universal + offset)
        reading.note("The clocks changed during the log, so slots follow the time that elapsed.")
    elif times.offsets is not None:
        order = _sorted(arm, time, times.values)
        codes = time[order]
    clock = replace(clock_for(times, times.values[gaps], reading), utc_offset=offset)
    slot = clock.slots(times.values)[codes]
    if reading.given.get("round_gaps"):
        slot = _by_rounded_gaps(clock.positions(times.values)[codes], slot, same_arm)
        reading.note("Each gap was rounded to whole slots, and to at least one.")
    clock, slot = clock.from_slot(int(slot.min())), slot - slot.min()
    hint = "" if "slot" in reading.given else " (--slot sets another)"
    reading.note(
        f"The slot is {clock.slot}{hint}, and the log spans {counted(slot.max() + 1, 'slot')}, "
        f"from {clock.time_of(0)} to {clock.time_of(slot.max())}."
    )
    return order, slot, clock


def _sorted(arm: Ints, time: Ints, values: Floats) -> Ints:
    ranks = np.unique(values, return_inverse=True)[1]
    return np.argsort(arm * len(values) + ranks[time], kind="stable")


def _by_rounded_gaps(positions: Floats, slot: Ints, same_arm: Any) -> Ints:
    """Counted back from each arm's last row, which keeps its slot."""
    gaps = np.diff(positions)
    steps = np.where(same_arm & (gaps > 0), np.maximum(gaps.round(), 1), 0).astype(np.int64)
    elapsed = np.append(0, steps.cumsum())
    last = np.flatnonzero(np.append(~same_arm, True))[np.append(0, (~same_arm).cumsum())]
    return slot[last] - (elapsed[last] - elapsed)
