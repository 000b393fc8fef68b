"""Numbers that stand for a place in the calendar, and so need not rise as time passes."""

import re
from typing import Any

import numpy as np

from rmab_env.files.logs.slot_length import A_MONDAY, WEEK, common_step, named_length
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.model.clock import plain
from rmab_env.model.times import DAY, Times, read_times
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text

_PARTS: dict[tuple[str, float], str] = {
    ("second", WEEK): "week",
    ("month", 1): "month",
    ("month", 3): "quarter",
}
_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}
_SPREADSHEET_1970 = 25_569
_SPREADSHEET_DAYS = (29_221, 54_789)  # the years 1980 to 2050


def labelled(times: Times, heading: str) -> Times:
    """With "week", "month" or the like for a label, if their own or their heading says so."""
    words = re.findall(r"week|wk|month|quarter|day|^year$", (times.label or heading).lower())
    label = words[0] if len(words) == 1 else times.label
    return times._replace(label=_PARTS.get(named_length(label), label))


def spelt_out(texts: list[str], heading: str) -> list[str]:
    """Under a heading of weeks or quarters, 2024-03 is 2024-W03 or 2024-Q3, and not March."""
    if not (part := re.search("week|wk|quarter", heading.lower())):
        return texts
    return [re.sub(r"^(\d{4})[-/_ ]0?(\d\d?)$", rf"\1-{part[0][0]}\2", text) for text in texts]


def _dates(years: Floats, numbers: Floats, part: str) -> Times:
    """The first days of these months, quarters or ISO weeks."""
    months = 12 * (years - 1970) + (0 if part == "week" else (numbers - 1) * 12 // _IN_A_YEAR[part])
    seconds = months.astype(int).astype("datetime64[M]").astype("datetime64[s]").astype(float)
    if part == "week":
        fourth = seconds + 3 * DAY  # week 1 holds the fourth of January
        seconds = fourth - (fourth - A_MONDAY) % WEEK + (numbers - 1) * WEEK
    return Times(seconds, "date", part)


def _fit_in_a_year(numbers: Floats, part: str) -> bool:
    """A year may have a week 53, and by some counts a week 0."""
    spare = part == "week"
    return bool(np.isin(numbers, range(1 - spare, _IN_A_YEAR[part] + spare + 1)).all())


def coded_dates(times: Times, heading: str, reading: Reading) -> Times | None:
    """The dates of numbers such as 202152 or a spreadsheet's 45292, and other numbers unchanged."""
    slot, values = reading.given.get("slot"), times.values
    length = named_length(slot)
    if slot is not None and not length[0]:
        return times
    parts, meaning = [], ""
    if values.min() > 190_000 and values.max() < 210_000:
        years, numbers = np.divmod(values, 100)
        parts = [part for part in ("week", "month") if _fit_in_a_year(numbers, part)]
        if _PARTS.get(length, "") in parts:
            return _dates(years, numbers, _PARTS[length])
        meaning = "a year and then a " + " or a ".join(parts)
    elif values.min() >= _SPREADSHEET_DAYS[0] and values.max() <= _SPREADSHEET_DAYS[1]:
        if slot is not None:
            return Times(((values - _SPREADSHEET_1970) * DAY).round(), "date")
        parts, meaning = ["week", "day"], "a spreadsheet's day numbers"
    if parts:
        way_on = "give " + " or ".join(flag("slot", part) for part in parts)
    elif slot is None and _may_be_packed(times, heading):
        meaning, way_on = "parts of a date run together", "write them as 2024-03-31 or 2024-W13"
    else:
        return times
    step = common_step(np.array([values[:-1], values[1:]])) if (values % 1).any() else 1
    reading.ask(
        f"Times such as {plain(values[0])} look like {meaning}. If so, {way_on}. If they are plain "
        f"numbers, give {flag('slot', step or 1)}."
    )
    return None


def _may_be_packed(times: Times, heading: str) -> bool:
    """Whether large numbers are headed as dates, or leap as 231231 does to 240101."""
    distinct = np.unique(times.values)
    if len(distinct) < 3 or not 100 < distinct[0] < 1e8 or times.label == "year":
        return False
    steps = np.diff(distinct)
    return "date" in heading.lower() or bool(steps.max() > 6 * np.median(steps))


def with_years(times: Times, entries: Frame, reading: Reading) -> Times | None:
    """Each entry's date, from its number and its year. A running count needs no year."""
    numbers, column = times.values, entries["year"].cat
    part = times.label or _PARTS.get(named_length(reading.given.get("slot")), "")
    parts = [x for x in _IN_A_YEAR if part in (x, "") and _fit_in_a_year(numbers, x)]
    arm, year_codes = entries["arm"].cat.codes.to_numpy(), column.codes.to_numpy()
    readings = read_times(column.categories.tolist())
    are_years = readings and np.isin(readings[0].values, range(1000, 3000)).all()
    years = (readings[0].values if readings else np.arange(len(column.categories)))[year_codes]
    order = np.lexsort((numbers, years, arm))
    same_arm, moves = np.diff(arm[order]) == 0, np.diff(numbers[order])
    steps = moves[same_arm & (np.diff(years[order]) != 0)]
    runs_on = len(steps) and steps.min() > 0 and np.median(steps) <= 2 * np.median(moves[same_arm])
    if runs_on or (part not in parts and not (steps <= 0).any()):
        return times
    if part == "week" and _has_calendar_years(numbers, years, arm):
        reading.ask(
            "Week 1 follows week 52 or 53 within one year, as when ISO weeks stand beside calendar "
            "years. Write each week's own ISO year, or write the times as dates."
        )
    elif are_years and parts and (part or numbers.max() > 50):
        return _dates(years, numbers, part or "week")
    elif are_years and parts:
        ways = " or ".join(flag("slot", each) for each in parts)
        reading.ask(f"The times start again each year. To say what they count, give {ways}.")
    else:
        reading.ask(
            f"The times start again with each year, such as {shown(column.categories[0])}. Write "
            "the years as 2024 beside weeks, months or quarters, or write the times as dates."
        )
    return None


def _has_calendar_years(weeks: Floats, years: Floats, arm: Ints) -> bool:
    """Whether rows that are otherwise in order pass the last week without a change of year."""
    order = np.argsort(arm, kind="stable")
    moves = np.diff(weeks[order])[(np.diff(arm[order]) == 0) & (np.diff(years[order]) == 0)]
    falls = moves[moves < 0]
    return 0 < len(falls) < len(moves) / 2 and bool(falls.max() <= -50)


def year_length(times: Times) -> int:
    """How many of these numbers would make a year, or 0 if they are no parts of one."""
    is_named = named_length(times.label)[0]
    parts = [times.label] if is_named else ["month", "week"] if times.values.min() > 0 else []
    for part in parts:
        if part in _IN_A_YEAR and _fit_in_a_year(times.values, part):
            return max(_IN_A_YEAR[part], int(times.values.max()))
    return 0


def starts_again(times: Times, arm: Ints, entries: Frame) -> bool:
    """Whether rows that are otherwise in order fall back, as hours do at midnight."""
    by_arm = np.argsort(arm, kind="stable")
    moves = np.diff(times.values[by_arm])[np.diff(arm[by_arm]) == 0]
    falls = moves[moves < 0]
    if not 0 < len(falls) <= np.count_nonzero(moves > 0) / 2:
        return False
    half = np.ptp(times.values) / 2
    ends = entries.assign(value=times.values).groupby(arm)["value"].agg(["first", "last"])
    progress = ends["last"] - ends["first"]  # a late row leaves the other arms running forward
    most_end_earlier = (progress < 0).sum() > (progress > half).sum()
    texts = entries["time"][arm == np.bincount(arm).argmax()].tolist()
    is_sorted_as_text = texts == sorted(texts)  # 10 comes before 9
    return bool(falls.max() < -half and most_end_earlier) and not is_sorted_as_text


def unwrapped(numbers: Any, first: Any, cycle: int) -> Any:
    """With those below the first in the next year."""
    return numbers + cycle * (numbers < first)


def first_given(times: Times, given: Any) -> float:
    readings = read_times([cell_text(given)])
    if not readings or not 0 <= readings[0].values[0] <= (year_length(times) or times.values.min()):
        raise InputError(
            f"first_time must be the week or month at which the log starts, not {shown(given)}"
        )
    return float(readings[0].values[0])


def first_of_year(times: Times, arm: Ints, entries: Frame, reading: Reading) -> float | None:
    """The number at which the entries start, which is their lowest unless they pass a new year."""
    distinct, cycle = np.unique(times.values), year_length(times)
    lowest, highest = distinct[0], distinct[-1]
    if not cycle or len(distinct) < 2:
        return float(lowest)
    by_arm = np.argsort(arm, kind="stable")
    numbers = times.values[by_arm].astype(int)
    pairs = np.unique((numbers[:-1] * 100 + numbers[1:])[np.diff(arm[by_arm]) == 0])
    before, after = np.divmod(pairs, 100)
    # For each number that could be first, how far each of an arm's rows is from the row above.
    firsts = distinct[:, None]
    moves = unwrapped(after, firsts, cycle) - unwrapped(before, firsts, cycle)
    rises, falls = np.all([moves >= 0, moves <= 0], axis=2)
    rows_are_sorted = rises[0] or falls[0]
    rows_wrap = not rows_are_sorted and (rises | falls).any() and highest - lowest > cycle / 2
    holes, over_new_year = np.diff(distinct), max(cycle - highest + lowest, 1)
    has_hole, is_wide = holes.max() > over_new_year, entries.attrs["layout"] == "row-per-arm"
    if times.label in _IN_A_YEAR:
        fills_year = over_new_year <= max(holes.max(), cycle / 10)
        is_one_year = "year" in entries or (rows_are_sorted and (is_wide or lowest == 0))
        may_wrap = rows_wrap or has_hole or (fills_year and not is_one_year)
    else:  # nothing says that these are weeks or months, so only both ends of a year suggest it
        has_ends = over_new_year <= 1 + cycle / 10
        looks_whole = over_new_year == 1 and not rows_are_sorted
        may_wrap = has_ends and (rows_wrap or has_hole or looks_whole)
    if not may_wrap:
        return float(lowest)
    hole_before = np.append(over_new_year, holes)
    if rows_wrap:
        hole_before = hole_before * (rises if rises.any() else falls)
    first = float(distinct[1:][hole_before[1:].argmax()])
    sorted_as_text = str(int(highest)) < str(int(lowest)) and first == distinct[distinct > 9][0]
    if is_wide and rows_wrap and rises.any() and not sorted_as_text:
        return first
    example = f", such as {flag('first_time', int(first))}" if rows_wrap or has_hole else ""
    reading.ask(
        f"The times {lowest:.0f} to {highest:.0f} may be {times.label or 'week or month'}s that "
        f"pass a new year. If so, give --first-time with the one at which the log starts{example}, "
        f"or add a column of years. If not, give {flag('first_time', int(lowest))}."
    )
    return None
