"""Between a log's own times and numbered slots."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmab_env.model.times import DAY, read_times
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_SLOTS
from rmab_env.support.spelling import cell_text

MICROSECOND = 1e-6  # a float holds no finer part of today's seconds since 1970
_ROUNDING = 1e-6  # of a slot, so that 0.3 is in slot 3 at a length of 0.1
# The lengths that have names.
MONTHS: dict[str, float] = {"year": 12, "quarter": 3, "month": 1}
SECONDS: dict[str, float] = {
    **{"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1},
    **{"millisecond": 1e-3, "microsecond": MICROSECOND},
}


@dataclass(frozen=True)
class Clock:
    """Slot n starts at `start + n * length`.

    Attributes:
        unit: "number", "duration" in seconds, or for dates "second" or "month" since 1970.
        phase: How far into its slot every row is, if all agree. Slots are shown at that point.
        date_order: How the log writes its dates, if that matters.
        utc_offset: If the clocks changed during the log, and its slots run on regardless, how many
            seconds all its times are taken to be ahead of UTC.
        cycle: The week or month after which the log's numbers start again at 1, or else 0.
        labels: The log's times, if they are no more than labels. They stand for 0, 1 and so on.
    """

    unit: str = "number"
    start: float = 0
    length: float = 1
    phase: float = 0
    date_order: str | None = None
    utc_offset: float | None = None
    cycle: int = 0
    labels: tuple[str, ...] = ()

    @property
    def slot(self) -> str | float:
        """The length, as `read_log` takes it."""
        if self.unit == "number":
            return plain(self.length)
        sizes = MONTHS if self.unit == "month" else SECONDS
        counts = {name: round(self.length / size, 7) for name, size in sizes.items()}
        name, count = next((name, n) for name, n in counts.items() if n and n % 1 == 0)
        return name if count == 1 else f"{count:.0f} {name}s"

    def slot_of(self, time: Any) -> int:
        """The slot that holds a time, which is written as the log or `time_of` writes it."""
        return int(self.slots(np.array([self._value_of(cell_text(time))]))[0])

    def _value_of(self, text: str) -> float:
        if self.labels:
            places = {label.lower(): n for n, label in enumerate(self.labels)}
            beyond = None if text.lower() in places else re.fullmatch(r"(.+) ([-+]\d{1,9})", text)
            label, steps = beyond.groups() if beyond else (text, 0)
            if label.lower() in places:
                return places[label.lower()] + int(steps)
        kind = self.unit if self.unit in ("number", "duration") else "date"
        readings = [] if self.labels else read_times([text], self.date_order)
        if len(readings) != 1 or readings[0].kind != kind:
            raise InputError(
                f"the log's times are {'label' if self.labels else kind}s such as "
                f"{shown(self.time_of(0))}, so write {shown(text)} like that"
            )
        value, offsets = float(readings[0].values[0]), readings[0].offsets
        if self.utc_offset is not None and offsets is not None:
            return value - offsets[0] + self.utc_offset
        if self.cycle and value <= self.cycle:
            return self.start + (value - self.start) % self.cycle
        return value

    def time_of(self, slot: int) -> str | float:
        """A slot as a number, a label, a duration or an ISO date.

        Weeks or months that pass a new year count on past it once they would repeat the log's.
        """
        import pandas as pd

        at = self.start + self.phase + int(slot) * self.length
        if self.labels:
            nearest = min(max(int(at), 0), len(self.labels) - 1)
            return self.labels[nearest] + (f" {int(at) - nearest:+}" if int(at) != nearest else "")
        if self.unit == "number":
            return plain((at - 1) % self.cycle + 1 if 0 <= at - self.start < self.cycle else at)
        if self.unit == "month":
            return str(np.datetime64(round(at), "M"))
        microseconds = int(at // 1) * 10**6 + round(at % 1 * 10**6)
        if self.unit == "duration":
            return str(pd.Timedelta(microseconds, "us"))
        unit: Any = "us" if self.length % 1 else "D" if self.length % DAY == 0 else "s"
        text = str(np.datetime_as_string(np.datetime64(microseconds, "us"), unit)).replace("T", " ")
        if self.utc_offset is None or unit == "D":
            return text
        hours, minutes = divmod(round(abs(self.utc_offset) / 60), 60)
        return f"{text}{'-' if self.utc_offset < 0 else '+'}{hours:02}:{minutes:02}"

    def positions(self, values: Floats) -> Floats:
        """Times in slots, with fractions."""
        in_unit = months_of(values) if self.unit == "month" else values
        with np.errstate(all="ignore"):
            found = (in_unit - self.start) / self.length
        if not (np.abs(found) <= MAX_SLOTS).all():
            raise TooLargeError(f"the times span over {MAX_SLOTS:,} slots; use a longer slot")
        return found

    def slots(self, values: Floats) -> Ints:
        slack = _ROUNDING if self.unit == "number" else 0
        if self.unit != "number" and self.length % 1:
            slack = MICROSECOND / 2 / self.length
        return np.floor(self.positions(values) + slack).astype(np.int64)


def plain(number: float) -> float:
    return int(number) if number % 1 == 0 else float(f"{number:.12g}")


def months_of(seconds: Floats) -> Floats:
    """Months since 1970, with fractions."""
    month = seconds.astype("datetime64[s]").astype("datetime64[M]")
    first, after = (
        x.astype("datetime64[s]").astype(float) for x in (month, month + np.timedelta64(1, "M"))
    )
    return month.astype(float) + (seconds - first) / (after - first)
