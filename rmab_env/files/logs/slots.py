"""Put a log's entries in slots."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from rmab_env.files.logs import new_year
from rmab_env.files.logs.columns import Texts, coded, naturally
from rmab_env.files.logs.slot_length import (
    clock_for,
    common_step,
    likely_slot,
    named_length,
    plain_slot,
)
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.model.clock import Clock
from rmab_env.model.times import DAY, Times, are_times, read_times
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import shown
from rmab_env.support.text import counted, listed, listed_rows

_MOST_LABELS = 60  # that a question offers to list
_FAR_STEPS, _FAR_SECONDS = 10, 180 * DAY


def in_slots(entries: Frame, reading: Reading) -> tuple[Ints, Ints, Clock]:
    """The order of the entries by arm and time, their slots in that order, and the clock."""
    arm = entries["arm"].cat.codes.to_numpy().astype(np.int64)
    times = _times(entries, arm, reading)
    slot = reading.given.get("slot", 1 if times.labels else None)
    if times.kind == "date" and times.label and not named_length(slot)[0]:
        slot = f"{slot or 1} {times.label}"  # the numbers of weeks or months became dates
    far = _far_dates(times)
    if far.any() and not reading.given.get("keep_far_dates"):
        reading.ask(
            f"A few dates are far from all the others, such as {_described(entries, far)}. "
            f"Correct them if the year is mistyped, or give {flag('keep_far_dates')}."
        )
    times, order, gaps = _spaced(times, arm, far, slot)
    if slot is None and (slot := plain_slot(times, gaps)) is None:
        raise reading.last_question(
            "The times do not show how long a slot is, and the budget and the discount are per "
            f"slot. Give its length, such as {flag('slot', likely_slot(times, gaps))}."
        )
    clock, values = clock_for(times, slot), times.values[order]
    slots = clock.slots(values)
    if reading.given.get("round_gaps"):
        slots = _by_rounded_gaps(clock.positions(values), slots, np.diff(arm[order]) == 0)
        reading.note("Each gap was rounded to whole slots, and to at least one.")
    start, slots = clock.start + int(slots.min()) * clock.length, slots - slots.min()
    clock = replace(clock, start=start)
    hint = "" if "slot" in reading.given else " (--slot sets another)"
    reading.note(
        f"The slot is {clock.slot}{hint}, and the log spans {counted(slots.max() + 1, 'slot')}, "
        f"from {clock.time_of(0)} to {clock.time_of(slots.max())}."
    )
    return order, slots, clock


def _times(entries: Frame, arm: Ints, reading: Reading) -> Times:
    """Each entry's time, on a scale that never starts again."""
    given, heading = reading.given, entries.attrs["heading"]
    column, is_wide = entries["time"].array, entries.attrs["layout"] == "row-per-arm"
    if "times" in given and not is_wide:
        column = _as_listed(column, entries.index, reading)
    texts, codes = column.categories.tolist(), column.codes
    readings = read_times(new_year.spelt_out(texts, heading), given.get("date_order"))
    readings = [new_year.labelled(x, heading) if x.kind == "number" else x for x in readings]
    is_stated = column.ordered or (is_wide and any(map(new_year.passes_plainly, readings)))
    if is_stated and not given.keys() & {"times", "columns"} and texts == sorted(texts):
        # pandas may have sorted them so, as it does week1, week10, week2.
        is_stated = not readings and texts == sorted(texts, key=naturally)
    if is_stated and not (readings := list(filter(new_year.rises, readings))):
        return Times(codes.astype(float), "number", labels=tuple(texts))
    if not readings:
        raise reading.last_question(_what_times_are(entries, given.get("date_order")))
    times, *others = (
        x._replace(values=x.values[codes], offsets=None if x.offsets is None else x.offsets[codes])
        for x in readings
    )
    if others:
        raise reading.last_question(_which_order([times, *others], entries, arm, reading))
    if times.kind == "number":
        times = new_year.coded_dates(times, heading, reading)
    if times.kind == "number" and "year" in entries:
        times = new_year.with_years(times, arm, entries["year"].array, reading)
    if times.kind == "date":
        return times
    if is_stated:
        return new_year.starting_at(readings[0].values[0], times)
    return new_year.starting_at(new_year.first_time(times, arm, entries, reading), times)


def _as_listed(time: Texts, rows: Ints, reading: Reading) -> Texts:
    stated = reading.given["times"]
    places = {label.casefold(): n for n, label in enumerate(stated)}
    if others := [label for label in time.categories if label.casefold() not in places]:
        raise reading.last_question(
            f"{listed_rows(rows[time.isin(others)])}: the order of times has no place "
            f"for {listed(others)}. List them all, as in {flag('times', stated + others[:50])}"
        )
    numbers = np.array([places[label.casefold()] for label in time.categories])
    return coded(numbers[time.codes], stated, True)


def _described(entries: Frame, mask: Any) -> str:
    is_wide = entries.attrs["layout"] == "row-per-arm"
    place = "a heading" if is_wide else listed_rows(entries.index[mask])
    return f"{shown(entries['time'].iloc[np.argmax(mask)])} ({place})"


def _what_times_are(entries: Frame, date_order: str | None) -> str:
    """Name a time that is unlike the others, and offer to take them all as labels."""
    texts = entries["time"].unique().tolist()
    kinds = are_times(texts)
    usual = Counter(kinds).most_common(1)[0][0]
    odd = next((n for n, kind in enumerate(kinds) if kind != usual or not kind), None)
    if odd is None:  # each is a time, so find the first that cannot be read with those before it
        sizes = range(1, len(texts) + 1)
        odd = bisect_left(sizes, True, key=lambda n: not read_times(texts[:n], date_order))
    cause = "is not written like the other times" if kinds[odd] else "is not a number, nor a date"
    way = "Write all times alike, as 3, week3 or 2024-03-31."
    if len(texts) <= _MOST_LABELS and usual != "date":
        way += f" If they are labels of successive slots, put them in order: {flag('times', texts)}"
    return f"The time {_described(entries, entries['time'] == texts[odd])} {cause}. {way}"


def _which_order(readings: list[Times], entries: Frame, arm: Ints, reading: Reading) -> str:
    """Offer each order, with a slot if it would need one."""
    ways = []
    for each in readings:
        times, _, gaps = _spaced(each, arm, _far_dates(each), None)
        ways.append(flag("date_order", each.date_order))
        if "slot" not in reading.given and plain_slot(times, gaps) is None:
            ways[-1] += f" with a slot such as {flag('slot', likely_slot(times, gaps))}"
    differ = readings[0].values != readings[1].values
    return (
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


def _spaced(times: Times, arm: Ints, far: Any, slot: Any) -> tuple[Times, Ints, Floats]:
    """The times, the entries' order, and the gaps between an arm's rows.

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
            times = times._replace(values=universal + offset, utc_offset=offset)
            order, gaps = elapsed_order, elapsed
    return times, order, gaps


def _by_rounded_gaps(positions: Floats, slot: Ints, same_arm: Any) -> Ints:
    """Counted back from each arm's last row, which keeps its slot."""
    gaps = np.diff(positions)
    steps = np.where(same_arm & (gaps > 0), np.maximum(gaps.round(), 1), 0).astype(np.int64)
    elapsed = np.append(0, steps.cumsum())
    last = np.flatnonzero(np.append(~same_arm, True))[np.append(0, (~same_arm).cumsum())]
    return slot[last] - (elapsed[last] - elapsed)
