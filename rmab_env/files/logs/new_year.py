"""Numbers that stand for a place in the calendar, and so need not rise as time passes."""

import re

import numpy as np

from rmab_env.files.logs.columns import Texts
from rmab_env.files.logs.slot_length import A_MONDAY, WEEK, common_step, named_length
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.model.clock import plain
from rmab_env.model.times import DAY, Times, read_times
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, shown

_PARTS: dict[tuple[str, float], str] = {
    ("second", WEEK): "week",
    ("month", 1): "month",
    ("month", 3): "quarter",
}
_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}
_OTHER_CYCLES = {"hour": [range(24)], "day": [range(1, 32), range(1, 367)]}
_SPREADSHEET_1970 = 25_569
_SPREADSHEET_DAYS = (29_221, 54_789)  # the years 1980 to 2050


def labelled(times: Times, heading: str) -> Times:
    """With "week", "month" or the like for a label, if their own or their heading says so."""
    words = re.findall(r"week|wk|month|quarter|day|hour|^year$", (times.label or heading).lower())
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


def coded_dates(times: Times, heading: str, reading: Reading) -> Times:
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
    raise reading.last_question(
        f"Times such as {plain(values[0])} look like {meaning}. If so, {way_on}. If they are plain "
        f"numbers, give {flag('slot', step or 1)}."
    )


def _may_be_packed(times: Times, heading: str) -> bool:
    """Whether large numbers are headed as dates, or leap as 231231 does to 240101."""
    distinct = np.unique(times.values)
    if len(distinct) < 3 or not 100 < distinct[0] < 1e8 or times.label == "year":
        return False
    steps = np.diff(distinct)
    return "date" in heading.lower() or bool(steps.max() > 6 * np.median(steps))


def with_years(times: Times, arm: Ints, column: Texts, reading: Reading) -> Times:
    """Each entry's date, from its number and its year. A running count needs no year."""
    numbers, length = times.values, named_length(reading.given.get("slot"))
    if not length[0] and np.ptp(column.codes) == 0:
        return times
    part = times.label or _PARTS.get(length, "")
    parts = [x for x in _IN_A_YEAR if part in (x, "") and _fit_in_a_year(numbers, x)]
    readings = read_times(column.categories.tolist())
    are_years = readings and np.isin(readings[0].values, range(1000, 3000)).all()
    years = (readings[0].values if readings else np.arange(len(column.categories)))[column.codes]
    order = np.lexsort((numbers, years, arm))
    same_arm, moves = np.diff(arm[order]) == 0, np.diff(numbers[order])
    steps = moves[same_arm & (np.diff(years[order]) != 0)]
    runs_on = len(steps) and steps.min() > 0 and np.median(steps) <= 2 * np.median(moves[same_arm])
    if runs_on or (part not in parts and not (steps <= 0).any()):
        return times
    if not (are_years and parts):
        raise reading.last_question(
            f"The times start again with each year, such as {shown(column.categories[0])}. Write "
            "the years as 2024 beside weeks, months or quarters, or write the times as dates."
        )
    if not part and numbers.max() <= 50:
        ways = " or ".join(flag("slot", each) for each in parts)
        raise reading.last_question(
            f"The times start again each year. To say what they count, give {ways}."
        )
    falls = _falls(_moves(numbers, arm * len(column.categories) + column.codes)[0])
    if len(falls) and falls.max() <= -50:
        raise reading.last_question(
            "Week 1 follows week 52 or 53 within one year, as when ISO weeks stand beside calendar "
            "years. Write each week's own ISO year, or write the times as dates."
        )
    return _dates(years, numbers, part or "week")


def _moves(numbers: Floats, arm: Ints) -> tuple[Floats, Ints]:
    """The steps between an arm's rows, reversed if the newest come first, and each one's arm."""
    by_arm = np.argsort(arm, kind="stable")
    is_step = np.diff(arm[by_arm]) == 0
    moves = np.diff(numbers[by_arm])[is_step]
    return -moves if np.sign(moves).sum() < 0 else moves, arm[by_arm[1:][is_step]]


def _falls(moves: Floats) -> Floats:
    """The moves back in time, if the rows are otherwise in order."""
    falls = moves[moves < 0]
    return falls if 2 * len(falls) <= np.count_nonzero(moves > 0) else falls[:0]


def _year_length(times: Times) -> int:
    """How many of these numbers would make a year, or 0 if they are no parts of one."""
    is_named = named_length(times.label)[0]
    parts = [times.label] if is_named else ["month", "week"] if times.values.min() > 0 else []
    for part in parts if times.kind == "number" else ():
        if part in _IN_A_YEAR and _fit_in_a_year(times.values, part):
            return max(_IN_A_YEAR[part], int(times.values.max()))
    return 0


def starting_at(first: float, times: Times) -> Times:
    """With the numbers below the first in the next year."""
    cycle = _year_length(times) if first > times.values.min() else 0
    return times._replace(values=times.values + cycle * (times.values < first), cycle=cycle)


def rises(times: Times) -> bool:
    """Whether the values rise, perhaps over a new year."""
    may_wrap = len(times.values) > 2 or times.label in _IN_A_YEAR
    if may_wrap and np.ptp(times.values) > _year_length(times) / 2:
        times = starting_at(times.values[0], times)
    return bool((np.diff(times.values) >= 0).all())


def passes_plainly(times: Times) -> bool:
    """Whether they run over a new year as week51, week52, week1 do."""
    return times.label in _IN_A_YEAR and times.values[0] > times.values.min() and rises(times)


def first_time(times: Times, arm: Ints, entries: Frame, reading: Reading) -> float:
    """The time at which the entries start, which is their lowest unless they start again."""
    distinct, cycle = np.unique(times.values), _year_length(times)
    if (given := reading.given.get("first_time")) is not None:
        first = next((each.values[0] for each in read_times([given])), np.nan)
        if not min(distinct[0], 0) <= first <= (cycle or distinct[0]):
            raise InputError(
                f"first_time must be the week or month at which the log starts, not {shown(given)}"
            )
        return first
    if len(distinct) < 2 or not _may_start_again(times, distinct, arm, entries):
        return distinct[0]
    way_on = "write them as dates, or as a running count"
    if cycle:
        way_on = "add a column of years, or give --first-time with the one at which the log starts"
        if (holes := np.diff(distinct)).max() > cycle - np.ptp(distinct):
            way_on += f", such as {flag('first_time', plain(distinct[holes.argmax() + 1]))}"
    raise reading.last_question(
        "The times may rise and then start again, as weeks do at a new year or hours at midnight. "
        f"If so, {way_on}. If not, give {flag('first_time', plain(distinct[0]))}."
    )


def _may_start_again(times: Times, distinct: Floats, arm: Ints, entries: Frame) -> bool:
    """Whether the rows fall back, or the values reach both ends of a cycle."""
    moves, arm_of_move = _moves(times.values, arm)
    span, cycle = float(np.ptp(distinct)), _year_length(times)
    if len(falls := _falls(moves)) and falls.max() < -span / 2:
        progress = np.bincount(arm_of_move, moves)
        is_late_row = (progress < 0).sum() <= (progress > span / 2).sum()  # as other arms run on
        texts = entries["time"][arm == np.bincount(arm).argmax()].tolist()
        is_sorted_as_text = texts == sorted(texts) and not 0 < cycle < 2 * span  # 10 before 9
        if not is_late_row and not is_sorted_as_text:
            return True
    holes, is_sorted = np.diff(distinct), not (moves < 0).any()
    for own in _OTHER_CYCLES.get(times.label, ()):
        if np.isin(distinct, own).all():  # a weekend or the usual gap is no hole
            return holes.max() > 3 * np.median(holes) and len(own) - span <= 1 + len(own) / 10
    if not cycle:
        return False
    over_new_year = max(cycle - span, 1)
    has_hole = holes.max() > over_new_year
    if times.label not in _IN_A_YEAR:  # so only both ends of a year suggest weeks or months
        looks_whole = over_new_year == 1 and not is_sorted
        return over_new_year <= 1 + cycle / 10 and (has_hole or looks_whole)
    is_wide = entries.attrs["layout"] == "row-per-arm"
    is_one_year = "year" in entries or (is_sorted and (is_wide or distinct[0] == 0))
    return has_hole or (over_new_year <= max(holes.max(), cycle / 10) and not is_one_year)
