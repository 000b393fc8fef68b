"""The length of a log's slots, as it was given or as the times make plain.

`gaps` has two rows: the times at which the gaps between an arm's rows start, and their ends.
"""

import re
from typing import Any

import numpy as np

from rmab_env.model.clock import MICROSECOND, MONTHS, SECONDS, Clock, months_of, plain
from rmab_env.model.times import DAY, Times
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text, is_number, numbers_in

WEEK, A_MONDAY = 7 * DAY, 4 * DAY
_LEAST_GAPS = 3  # fewer could fall in successive weeks by chance
_SHORT = {
    **{"w": "week", "wk": "week", "d": "day", "daily": "day", "h": "hour", "hr": "hour"},
    **{"min": "minute", "s": "second", "sec": "second", "ms": "millisecond", "us": "microsecond"},
    **{"y": "year", "yr": "year", "q": "quarter", "mo": "month"},
}


def named_length(slot: Any) -> tuple[str, float]:
    """The length of "week" or "2D" as "second" or "month" and how many, or else ("", 0)."""
    if hasattr(slot, "total_seconds") and slot.total_seconds() >= MICROSECOND:
        return "second", plain(round(slot.total_seconds(), 6))
    if match := re.fullmatch(r"([1-9][0-9]{0,8})? ?([a-z]+)", cell_text(slot).lower()):
        count, word = int(match[1] or 1), match[2]
        for name in (word, word.removesuffix("s"), word.removesuffix("ly")):
            for unit, sizes in (("second", SECONDS), ("month", MONTHS)):
                if size := sizes.get(_SHORT.get(name, name)):
                    return unit, plain(count * size)
    return "", 0


def clock_for(times: Times, slot: Any) -> Clock:
    """Weeks start on Monday, months follow the calendar, and other slots start with the log."""
    first, (unit, length) = float(times.values.min()), named_length(slot)
    if times.kind == "number":
        label_unit, label_length = named_length(times.label)
        if unit and unit == label_unit:
            slot = length / label_length
        elif isinstance(slot, str) and is_number(slot.strip()):
            slot = float(numbers_in([slot.strip()])[0])
        elif unit or isinstance(slot, str):
            raise InputError(
                f"the times are numbers, so slot must be a number in their unit, not {shown(slot)}"
            )
        length = checks.positive_number("slot", slot)
        return Clock("number", first, length, cycle=times.cycle, labels=times.labels)
    if not unit or (times.kind, unit) == ("duration", "month"):
        raise InputError(
            f"the times are {times.kind}s, so slot must be a length such as day, week, 2D or 6h, "
            f"not {shown(slot)}"
        )
    if times.kind == "duration":
        return Clock("duration", first, length)
    start, phase = first, 0.0
    if unit == "month":
        month = int(months_of(np.array([first]))[0] // 1)
        start = month - month % np.gcd(int(length), 12)
    elif length % 1 == 0:
        start -= (first - A_MONDAY) % WEEK if length % WEEK == 0 else first % DAY
        phases = (np.floor(np.unique(times.values)) - start) % length
        phases -= phases % DAY if length % DAY == 0 else 0
        phase = float(phases[0]) if np.ptp(phases) == 0 else 0
    return Clock(unit, start, length, phase, times.date_order, times.utc_offset)


def common_step(gaps: Floats) -> float:
    """The longest step that every gap is a multiple of, to six decimals."""
    millionths = np.minimum(gaps[1] - gaps[0], 1e12) * 1e6
    return plain(np.gcd.reduce(millionths.round().astype(np.int64)) / 1e6)


def plain_slot(times: Times, gaps: Floats) -> str | float | None:
    """The slot, if the times leave no doubt of it."""
    shortest = common_step(gaps)
    steps = np.isclose(gaps[1] - gaps[0], shortest, rtol=1e-3).sum()
    is_even = 2 * steps >= max(gaps.shape[1], _LEAST_GAPS)
    if times.kind == "number":
        if (np.floor(times.values) != times.values).any():
            return shortest if is_even else None
        return 1 if times.values.min() < 1e9 and shortest <= 1 else None
    if is_even and shortest < DAY:
        return Clock("second", length=shortest).slot
    days = np.floor(gaps / DAY).astype(np.int64)
    lengths, counts = np.unique(days[1] - days[0], return_counts=True)
    if not len(lengths) or (commonest := lengths[counts.argmax()]) == 1:
        return "day"
    if commonest == 0:
        return None
    days, step = days.compress(days[0] < days[1], axis=1), np.gcd.reduce(lengths)
    are_dates = times.kind == "date"
    if are_dates and commonest >= 28 and (name := _whole_months(days)):
        return name
    if step % 7 == 0:
        return "week"
    if are_dates and step == 1 and days.shape[1] >= _LEAST_GAPS:
        if _are_successive((days - A_MONDAY // DAY) // 7):
            return "week"
        if _are_successive(days.astype("datetime64[D]").astype("datetime64[M]").astype(int)):
            return "month"
    return None


def _whole_months(days: Ints) -> str | None:
    """The year, quarter or month that every gap is a multiple of, if there is one."""
    dates, next_dates = days.astype("datetime64[D]"), (days + 1).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day_of_month, is_last = dates - months, next_dates.astype("datetime64[M]") > months
    if not ((day_of_month[0] == day_of_month[1]) | is_last.all(axis=0)).all():
        return None
    step = np.gcd.reduce((months[1] - months[0]).astype(int))
    return next(name for name, size in MONTHS.items() if step % size == 0)


def _are_successive(periods: Ints) -> bool:
    """Whether no gap ends in the week or month in which it starts, and most end in the next."""
    apart = periods[1] - periods[0]
    return bool(apart.all() and (apart == 1).mean() > 0.5)


def likely_slot(times: Times, gaps: Floats) -> str | float:
    """A slot to offer: the step of evenly spaced times, or else a round one near the usual gap."""
    step = common_step(gaps) or 1
    usual = float(np.median(gaps[1] - gaps[0])) if gaps.size else step
    if times.kind == "number":
        return step if usual <= 4 * step else plain(float(f"{usual:.1g}"))
    if usual <= 4 * step:
        return Clock("second", length=step).slot
    sizes = {"year": 365 * DAY, "quarter": 91 * DAY, "month": 30 * DAY} | SECONDS
    return next((name for name, size in sizes.items() if usual >= 0.8 * size), "microsecond")
