"""Settle the length of a log's slots, from what was given or from its times."""

import re
from typing import Any

import numpy as np

from rmab_env.files.logs.context import Reading
from rmab_env.model.clock import LENGTHS, MICROSECOND, ROUNDING, Clock, months_of, plain
from rmab_env.model.times import DAY, Times
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text, is_number, numbers_in

RARE = 0.1  # the share of rows that may break a pattern

_LEAST_GAPS = 3
_LEAST_WORKING_DAYS = 15  # so many dates do not all miss the weekend by chance
_WEEKS_IN_A_QUARTER = 13
_HOUR, _WEEK, _A_MONDAY = 3600, 7 * DAY, 4 * DAY
_ONE_DAY, _ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_SHORT = {
    **{"w": "week", "wk": "week", "d": "day", "daily": "day", "h": "hour", "hr": "hour"},
    **{"min": "minute", "s": "second", "sec": "second", "ms": "millisecond", "us": "microsecond"},
    **{"y": "year", "yr": "year", "q": "quarter", "mo": "month"},
}
_SERIAL_DATES = (36_526, 54_789)  # the years 2000 to 2050, as a spreadsheet counts days
_GIVE_SLOT = "give the length of a slot as --slot (slot= in Python)"


def steady_offset(times: Times, gaps: Ints, slot: object) -> float | None:
    """The last time's offset from UTC, if the clocks changed and slots ran on regardless.

    `gaps` has a row of positions in `times` for the starts of the gaps, and one for their ends.
    """
    if times.offsets is None or not np.diff(times.offsets[gaps], axis=0).any():
        return None
    universal = times.values - times.offsets
    by_wall, elapsed = (
        np.diff((x // 1)[gaps], axis=0).astype(int) for x in (times.values, universal)
    )
    unit, length = ("second", np.median(elapsed)) if slot is None else _duration(slot)
    wall_step, step = np.gcd.reduce(by_wall, axis=None), np.gcd.reduce(elapsed, axis=None)
    if slot is None:
        is_steady = step > wall_step or (step == wall_step and length < DAY)
    else:
        is_steady = unit == "second" and (length <= _HOUR or (length < DAY and step > wall_step))
    return float(times.offsets[universal.argmax()]) if is_steady else None


def clock_for(times: Times, gaps: Floats, reading: Reading) -> Clock:
    """Weeks start on Monday, months follow the calendar, and other slots start with the log.

    Unless a slot is given, the times and the `gaps` between each arm's rows must make one plain.
    `gaps` has a row of their starts and a row of their ends.
    """
    first, slot = float(times.values.min()), reading.given.get("slot")
    if not times.are_dates:
        if slot is None and _SERIAL_DATES[0] <= first <= times.values.max() <= _SERIAL_DATES[1]:
            reading.doubt(
                f"The times look like a spreadsheet's day numbers; {_GIVE_SLOT}, such as 7."
            )
        return Clock("number", first, _step(times.values) if slot is None else _number(slot))
    if slot is not None:
        unit, length = _duration(slot)
    elif step := _fine_step(gaps):
        unit, length = "second", step
    else:
        unit, length = _rhythm(np.floor(times.values), np.floor(gaps))
    if length % 1:
        return Clock(unit, first, length, 0, times.date_order)
    first //= 1
    if (unit, length) == ("second", DAY):
        _note_long_gaps(gaps, reading)
    if unit == "month":
        month = int(months_of(np.array([first]))[0] // 1)
        return Clock(unit, month - month % np.gcd(int(length), 12), length, 0, times.date_order)
    start = first - ((first - _A_MONDAY) % _WEEK if length % _WEEK == 0 else first % DAY)
    phases = (np.floor(times.values) - start) % length
    phases -= phases % DAY if length % DAY == 0 else 0
    phase = float(phases[0]) if np.ptp(phases) == 0 else 0
    return Clock(unit, start, length, phase, times.date_order)


def _note_long_gaps(gaps: Floats, reading: Reading) -> None:
    """Say so if a day seems too short a slot."""
    days = (gaps[1] - gaps[0]) / DAY
    if "slot" in reading.given:
        if rhythm := _loose_rhythm(*gaps):
            reading.note(
                f"An arm has at most about one row a {rhythm}, so a fit with --slot {rhythm} may "
                "suit."
            )
    elif days.any() and (usual := np.median(days[days > 0])) >= 5:
        reading.doubt(
            f"A slot was taken to be a day, though an arm's rows are typically {usual:.0f} days "
            f"apart. The budget and the discount are per slot, so {_GIVE_SLOT}."
        )


def _number(slot: object) -> float:
    if isinstance(slot, str) and is_number(slot.strip()):
        slot = float(numbers_in([slot.strip()])[0])
    if isinstance(slot, str) or hasattr(slot, "total_seconds"):
        raise InputError(
            f"the times are numbers, so slot must be a number in their unit, not {shown(slot)}"
        )
    return checks.positive_number("slot", slot)


def _duration(slot: Any) -> tuple[str, float]:
    if hasattr(slot, "total_seconds") and slot.total_seconds() >= MICROSECOND:
        return "second", plain(round(slot.total_seconds(), 6))
    if match := re.fullmatch(r"([1-9][0-9]{0,8})? ?([a-z]+)", cell_text(slot).lower()):
        count, word = int(match[1] or 1), match[2]
        for name in (word, word.removesuffix("s"), word.removesuffix("ly")):
            for unit, sizes in LENGTHS.items():
                if size := sizes.get(_SHORT.get(name, name)):
                    return unit, plain(count * size)
    raise InputError(
        f"the times are dates, so slot must be a length such as day, week, month, 2D or 6h, "
        f"not {shown(slot)}"
    )


def _step(values: Floats) -> float:
    """1 for whole numbers, and the step of any other even grid."""
    if not np.isfinite(values).all():
        raise InputError("a time is too large to be a number")
    if values.min() >= 1e9:
        raise InputError(f"the times look like seconds since 1970; {_GIVE_SLOT}, such as 86400")
    if (values % 1 == 0).all():
        years, parts = np.divmod(values, 100)
        if 1900 < years.min() < years.max() < 2100 and parts.min() >= 1 and parts.max() <= 53:
            raise InputError(
                "the times look like a year and then a month or a week; write them as 2024-03 or "
                "2024-W09, or give --slot 1 if they are plain numbers"
            )
        return 1
    steps = np.diff(np.unique(values.round(9)))
    step = plain(round(float(steps.min()), 9)) if len(steps) else 1
    counts = steps / step
    if len(steps) and (np.abs(counts - counts.round()).max() > ROUNDING or np.median(counts) > 1.5):
        raise InputError(f"the times are not evenly spaced; {_GIVE_SLOT}, such as 1")
    if len(steps) > 20 * np.ptp(values):  # only the rounding of uneven times
        raise InputError(f"the times are finely divided; {_GIVE_SLOT}, such as 1 or {step}")
    return step


def _fine_step(ends: Floats) -> float | None:
    """The step of times that keep to parts of a second. Other such parts are only jitter."""
    if (np.floor(ends) == ends).all() or not (ends := ends[:, ends[1] > ends[0]]).size:
        return None
    gaps = ((ends[1] - ends[0]) / MICROSECOND).round().astype(np.int64)
    step = plain(round(np.gcd.reduce(gaps) * MICROSECOND, 6))
    if step % 1 and step < 60 and 4 * (gaps == np.gcd.reduce(gaps)).sum() >= len(gaps):
        return step
    if np.median(gaps) * MICROSECOND < 0.9 and (ends[0] // 1 == ends[1] // 1).mean() > RARE:
        raise InputError(f"the times are not evenly spaced; {_GIVE_SLOT}, such as 100ms")
    return None


def _rhythm(seconds: Floats, ends: Floats) -> tuple[str, float]:
    """The calendar unit that every gap is a multiple of, or else that the rows keep loosely."""
    days = np.unique(seconds // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    gaps = (ends[1] - ends[0])[ends[1] > ends[0]].astype(np.int64)
    if not (gaps % DAY).any():
        month_ends = (days + _ONE_DAY == months + _ONE_MONTH).all()
        if len(days) > 1 and (len(set(days - months)) == 1 or month_ends):
            apart = np.gcd.reduce(np.diff(months.astype(np.int64)))
            return "month", next(size for size in LENGTHS["month"].values() if apart % size == 0)
        if len(gaps) and not (gaps % _WEEK).any():
            return "second", _WEEK
        return _duration(_loose_rhythm(*ends) or "day")
    if 4 * (gaps == (step := np.gcd.reduce(gaps))).sum() < len(gaps):
        if rhythm := _loose_rhythm(*ends):
            return _duration(rhythm)
        raise InputError(f"the times are not evenly spaced; {_GIVE_SLOT}, such as day or week")
    return "second", int(step)


def _loose_rhythm(starts: Floats, ends: Floats) -> str | None:
    """The unit, week or month, in which an arm has at most about one row, on whichever day.

    Args:
        starts, ends: In seconds, the two ends of each gap between an arm's rows.
    """
    days = (np.array([starts, ends]) // DAY).astype(np.int64)
    days = days[:, days[0] < days[1]]
    gaps = days[1] - days[0]
    if len(gaps) < _LEAST_GAPS or np.gcd.reduce(gaps) % 7 > 1:  # such as every tenth day
        return None
    months = np.diff(days.astype("datetime64[D]").astype("datetime64[M]").astype(int), axis=0)
    if np.median(gaps) > 28 and (months == 1).mean() > 0.5 and (months == 0).mean() <= RARE / 2:
        return "month"
    week, weekday = np.divmod(days + 3, 7)  # 1970 began on a Thursday
    weeks = week[1] - week[0]
    # Rows on days chosen afresh would share a week about half as often as they fall in the next.
    same, following = int((weeks == 0).sum()), int((weeks == 1).sum())
    if following >= max(_LEAST_GAPS, RARE / 2 * len(gaps)) and same <= RARE * following:
        return "week"
    on_working_days = weekday.max() < 5 and len(np.unique(days)) >= _LEAST_WORKING_DAYS
    if on_working_days and not same and np.median(weeks) <= _WEEKS_IN_A_QUARTER:
        return "week"
    return None
