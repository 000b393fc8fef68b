"""Put a log's entries in slots."""

import re
from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from rmab_env.files.logs import new_year
from rmab_env.files.logs.slot_length import (
    clock_for,
    common_step,
    likely_slot,
    named_length,
    plain_slot,
)
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.model.clock import Clock, plain
from rmab_env.model.times import DAY, Times, are_times, read_times
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import shown
from rmab_env.support.text import counted, listed_rows

_MOST_LABELS = 60  # that a question offers to list
_FAR_STEPS, _FAR_SECONDS = 10, 180 * DAY


def in_slots(entries: Frame, reading: Reading) -> tuple[Ints, Ints, Clock] | None:
    """The order of the entries by arm and time, their slots in that order, and the clock.

    It is None if the times are not certain, and `reading` then holds the questions.
    """
    arm = entries["arm"].cat.codes.to_numpy().astype(np.int64)
    readings, names = _readings(entries, arm, reading)
    if len(readings) > 1:
        _ask_date_order(readings, entries, arm, reading)
    if len(readings) != 1:
        return None
    times, slot = readings[0], reading.given.get("slot", 1 if "labels" in names else None)
    if times.kind == "date" and times.label and not named_length(slot)[0]:
        slot = f"{slot or 1} {times.label}"  # the numbers of weeks or months became dates
    is_count = times.kind != "date" and "labels" not in names and not names.get("cycle")
    is_open = is_count and "first_time" not in reading.given
    if is_open and new_year.starts_again(times, arm, entries):
        reading.ask(
            "The times rise and then start again, as hours do at midnight or days at a new year. "
            "Write them as dates, or as a running count. If the rows are only out of order, give "
            f"{flag('first_time', plain(times.values.min()))}."
        )
        return None
    far = _far_dates(times)
    if is_doubtful := far.any() and not reading.given.get("keep_far_dates"):
        reading.ask(
            f"A few dates are far from all the others, such as {_described(entries, far)}. "
            f"Correct them if the year is mistyped, or give {flag('keep_far_dates')}."
        )
    times, order, gaps, offset = _spaced(times, arm, far, slot)
    if slot is None and (slot := plain_slot(times, gaps)) is None:
        reading.ask(
            "The times do not show how long a slot is, and the budget and the discount are per "
            f"slot. Give its length, such as {flag('slot', likely_slot(times, gaps))}."
        )
    if slot is None or is_doubtful:
        return None
    clock, values = clock_for(times, slot), times.values[order]
    slots = clock.slots(values)
    if reading.given.get("round_gaps"):
        slots = _by_rounded_gaps(clock.positions(values), slots, np.diff(arm[order]) == 0)
        reading.note("Each gap was rounded to whole slots, and to at least one.")
    start, slots = clock.start + int(slots.min()) * clock.length, slots - slots.min()
    clock = replace(clock, start=start, utc_offset=offset, **names)
    hint = "" if "slot" in reading.given else " (--slot sets another)"
    reading.note(
        f"The slot is {clock.slot}{hint}, and the log spans {counted(slots.max() + 1, 'slot')}, "
        f"from {clock.time_of(0)} to {clock.time_of(slots.max())}."
    )
    return order, slots, clock


def _readings(entries: Frame, arm: Ints, reading: Reading) -> tuple[list[Times], dict[str, Any]]:
    """Each way to read the time of every entry, and what the clock needs to show such times."""
    column, given = entries["time"].cat, reading.given
    texts, codes = column.categories.tolist(), column.codes.to_numpy()
    heading = entries.attrs["heading"]
    readings = read_times(new_year.spelt_out(texts, heading), given.get("date_order"))
    was_listed = "times" in given or "columns" in given
    is_stated = column.ordered and (was_listed or not _sorted_as_text(texts, readings))
    readings = [new_year.labelled(x, heading) if x.kind == "number" else x for x in readings]
    if is_stated:
        readings = [each for each in readings if _rises(each)]
        if not readings:
            return [Times(codes.astype(float), "number")], {"labels": tuple(texts)}
    if not readings:
        _ask_what_times_are(entries, reading)
    first = readings[0].values[0] if is_stated else None
    readings = [
        x._replace(values=x.values[codes], offsets=None if x.offsets is None else x.offsets[codes])
        for x in readings
    ]
    if not readings or readings[0].kind != "number":
        return readings, {}
    times = new_year.coded_dates(readings[0], heading, reading)
    needs_dates = named_length(given.get("slot"))[0]
    has_years = "year" in entries and (needs_dates or entries["year"].nunique() > 1)
    if times and times.kind == "number" and has_years:
        times = new_year.with_years(times, entries, reading)
    if not times or times.kind != "number":
        return [times] if times else [], {}
    if first is None and "first_time" in given:
        first = new_year.first_given(times, given["first_time"])
    elif first is None:
        first = new_year.first_of_year(times, arm, entries, reading)
    if first is None:
        return [], {}
    cycle = new_year.year_length(times) if first > times.values.min() else 0
    return [times._replace(values=new_year.unwrapped(times.values, first, cycle))], {"cycle": cycle}


def _sorted_as_text(texts: list[str], readings: list[Times]) -> bool:
    """Whether ordered categories are only as pandas sorts them, as in week1, week10, week2."""
    padded = [re.sub(r"\d+", lambda number: number[0].zfill(9), text) for text in texts]
    return texts == sorted(texts) and (bool(readings) or padded != sorted(padded))


def _rises(times: Times) -> bool:
    """Whether the values rise, perhaps over a new year."""
    values = times.values
    cycle = new_year.year_length(times) if times.kind == "number" else 0
    if cycle and np.ptp(values) > cycle / 2 and len(values) > 2:
        values = new_year.unwrapped(values, values[0], cycle)
    return bool((np.diff(values) >= 0).all())


def _described(entries: Frame, mask: Any) -> str:
    is_wide = entries.attrs["layout"] == "row-per-arm"
    place = "a heading" if is_wide else listed_rows(entries.index[mask])
    return f"{shown(entries['time'].iloc[np.argmax(mask)])} ({place})"


def _ask_what_times_are(entries: Frame, reading: Reading) -> None:
    """Name a time that is unlike the others, and offer to take them all as labels."""
    texts = entries["time"].unique().tolist()
    kinds = are_times(texts)
    usual = Counter(kinds).most_common(1)[0][0]
    odd = next((n for n, kind in enumerate(kinds) if kind != usual or not kind), None)
    if odd is None:  # each is a time, so find the first that cannot be read with those before it
        order = reading.given.get("date_order")
        odd = bisect_left(
            range(len(texts)), True, key=lambda n: not read_times(texts[: n + 1], order)
        )
    cause = "is not written like the other times" if kinds[odd] else "is not a number, nor a date"
    way = "Write all times alike, as 3, week3 or 2024-03-31."
    if len(texts) <= _MOST_LABELS and usual != "date":
        way += (
            f" If they are labels of successive slots, list them in order: {flag('times', texts)}"
        )
    reading.ask(f"The time {_described(entries, entries['time'] == texts[odd])} {cause}. {way}")


def _ask_date_order(readings: list[Times], entries: Frame, arm: Ints, reading: Reading) -> None:
    """Offer each order, with a slot if it would need one."""
    ways = []
    for each in readings:
        times, _, gaps, _ = _spaced(each, arm, _far_dates(each), None)
        ways.append(flag("date_order", each.date_order))
        if "slot" not in reading.given and plain_slot(times, gaps) is None:
            ways[-1] += f" with a slot such as {flag('slot', likely_slot(times, gaps))}"
    differ = readings[0].values != readings[1].values
    reading.ask(
        f"The order of day and month in {_described(entries, differ & (differ.cumsum() == 1))} is "
        f"ambiguous, and no other date settles it. Give {', or '.join(ways)}."
    )


def _far_dates(times: Times) -> Any:
    """Which entries are among the first or last tenth, and beyond a long silence."""
    if times.kind != "date" or len(distinct := np.unique(times.values)) < 4:
        return np.zeros(len(times.values), dtype=bool)
    few = max(1, len(times.values) // 10)
    low, high = np.partition(times.values, [few, -few - 1])[[few, -few - 1]]
    before, after = distinct[:-1], distinct[1:]
    silent = after - before > max(_FAR_STEPS * np.median(after - before), _FAR_SECONDS)
    first = after[silent & (after <= low)].max(initial=-np.inf)
    last = before[silent & (before >= high)].min(initial=np.inf)
    return (times.values < first) | (times.values > last)


def _spaced(times: Times, arm: Ints, far: Any, slot: Any) -> tuple[Times, Ints, Floats, Any]:
    """The times, the entries' order, the gaps between an arm's rows, and the clock's UTC offset.

    If the clocks changed, the times become the elapsed ones where that spaces them more evenly,
    and for slots of up to an hour.
    """

    import pandas as pd

    def order_and_gaps(values: Floats) -> tuple[Ints, Floats]:
        order = np.argsort(arm * len(values) + pd.factorize(values, sort=True)[0], kind="stable")
        usual = order[~far[order]]  # a mistyped year falls on another weekday
        ends = values[usual]
        is_gap = (np.diff(arm[usual]) == 0) & (ends[:-1] < ends[1:])
        gaps = np.array([ends[:-1][is_gap], ends[1:][is_gap]])
        if not gaps.size:  # no arm is seen twice
            distinct = np.unique(values[usual])
            gaps = np.array([distinct[:-1], distinct[1:]])
        return order, gaps

    order, gaps = order_and_gaps(times.values)
    if times.offsets is not None and np.ptp(times.offsets):
        universal = times.values - times.offsets
        offset = float(times.offsets[universal.argmax()])
        elapsed_order, elapsed = order_and_gaps(universal + offset)
        unit, length = named_length(slot)
        if (unit == "second" and length <= 3600) or common_step(elapsed) > common_step(gaps):
            return times._replace(values=universal + offset), elapsed_order, elapsed, offset
    return times, order, gaps, None


def _by_rounded_gaps(positions: Floats, slot: Ints, same_arm: Any) -> Ints:
    """Counted back from each arm's last row, which keeps its slot."""
    gaps = np.diff(positions)
    steps = np.where(same_arm & (gaps > 0), np.maximum(gaps.round(), 1), 0).astype(np.int64)
    elapsed = np.append(0, steps.cumsum())
    last = np.flatnonzero(np.append(~same_arm, True))[np.append(0, (~same_arm).cumsum())]
    return slot[last] - (elapsed[last] - elapsed)
