"""Times as people write them: numbers, numbered labels such as week3, durations and dates."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rmab_env.support.arrays import Floats
from rmab_env.support.spelling import is_number, numbers_in

DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTH_NUMBERS = {name[:end]: n for n, name in enumerate(_MONTHS, 1) for end in range(3, 10)}
# A label, what follows it, and its number. REDCap appends the arm of the study to a visit.
_NUMBERED = re.compile(r"([^\W\d_]\D{0,40}?)([ _.+\u2212\u2013-]*)([0-9]{1,9})(?:_arm_\d+)?")
_COUNTED = re.compile(r"^(\d+)[ _]?(week|wk|month|year|d|hr|min)s?(?=$|_arm_)")
_DURATION = re.compile(
    r"-?\d+ ?(days?|h|hours?|min|minutes?|s|seconds?)|(-?\d+ days?,? \+?)?\d+:.*"
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_TIME_OF_DAY = re.compile(
    r"(?:[ t,]+|(?<=\d{4}):)"  # SAS joins it to the year with a colon
    r"([01]?\d|2[0-4]):([0-5]\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt|([-+])(\d\d):?(\d\d)?)?$"
)
_STAMP_IN_R = re.compile(r"^x(\d{4}\.\d\d\.\d\d)[.t](\d\d)\.(\d\d)\.(\d\d)$")
_ORNAMENT = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|^x(?=\d)")
# Each format, with the order of day and month that it takes for granted.
_FORMATS: dict[str, str | None] = {
    **dict.fromkeys(("%Y-%m-%d", "%Y-%m", "%m-%Y", "%G-w%V-%u", "%d-%b-%Y", "%b-%d-%Y")),
    **dict.fromkeys(("%Y-%b-%d", "%d-%b-%y", "%b-%d-%y", "%b-%Y", "%Y-%b", "%b-%y")),
    **{"%d-%m-%Y": "dmy", "%d-%m-%y": "dmy", "%m-%d-%Y": "mdy", "%m-%d-%y": "mdy"},
    "%y-%m-%d": "ymd",
}


class Times(NamedTuple):
    """Numbers, or in seconds durations or dates. Dates count from 1970 on the local clock."""

    values: Floats
    kind: str  # "number", "duration" or "date"
    label: str = ""  # what the numbers count, if the texts say so
    date_order: str | None = None  # if the texts needed one
    offsets: Floats | None = None  # how many seconds each date is ahead of UTC, if all say so
    # These are as in `Clock`.
    utc_offset: float | None = None
    cycle: int = 0
    labels: tuple[str, ...] = ()


def are_times(texts: Sequence[str]) -> list[str]:
    """For each text on its own "date", "duration", "number", its label (as "week"), or ""."""
    lowered = [text.lower() for text in texts]
    day_of, days, _, _ = _days_and_hours(lowered)
    is_date = np.any([np.isfinite(_seconds(days, form)) for form in _FORMATS], axis=0)[day_of]

    def kind(text: str, could_be_date: bool) -> str:
        if is_number(text):
            return "date" if _COMPACT_DATE.fullmatch(text) else "number"
        if could_be_date:
            return "date"
        return "duration" if _DURATION.fullmatch(text) else _label(text)[0]

    return list(map(kind, lowered, is_date))


def read_times(texts: Sequence[str], date_order: str | None = None) -> list[Times]:
    """Every way to read all the texts alike: none, one, or one for each order of day and month."""
    import pandas as pd

    # A log of timestamps has as many texts as rows, so those of ISO with no zone go first.
    may_be_iso = texts[0][4:5] == "-" and set(map(len, texts)) <= {10, 16, 19}
    if may_be_iso and np.isfinite(seconds := _seconds(texts, "ISO8601")).all():
        return [Times(seconds, "date")]
    if all(map(is_number, texts)) and not all(map(_COMPACT_DATE.fullmatch, texts)):
        return [Times(numbers_in(texts), "number")]
    texts = [text.lower() for text in texts]
    if all(map(_DURATION.fullmatch, texts)):
        in_full = [text + ":00" * (text.count(":") == 1) for text in texts]
        seconds = np.asarray(pd.to_timedelta(in_full, errors="coerce") / pd.Timedelta(seconds=1))
        return [Times(seconds, "duration")] if np.isfinite(seconds).all() else []
    return list(_dates(texts, date_order)) or _numbered(texts)


def _label(text: str) -> tuple[str, str, int]:
    """What a text counts or else "", what stands between that and its number, and the number."""
    if text in _MONTH_NUMBERS:
        return "month", "", _MONTH_NUMBERS[text]
    match = _NUMBERED.fullmatch(_COUNTED.sub(r"\2 \1", text))
    if not match or match[1] in _MONTH_NUMBERS:
        return "", "", 0
    return match[1], match[2], int(match[3])


def _numbered(texts: Sequence[str]) -> list[Times]:
    """The numbers of one label. "Day -7" is -7, but "week-1" is 1.

    A hyphen that touches the label is a minus only beside a Day0 or a Day7, and so is the dot that
    R makes of one.
    """
    labels, joints, numbers = zip(*map(_label, texts), strict=True)
    if len(set(labels)) > 1 or not labels[0]:
        return []
    at_zero = {joint for joint, number in zip(joints, numbers, strict=True) if not number}
    some_are_bare = bool({"", "+"} & set(joints))

    def sign(joint: str) -> int:
        before, last = joint[:-1], joint[-1:]
        if last in ("-", "\u2013"):
            return -1 if before or some_are_bare or at_zero - {last} else 1
        return -1 if last == "\u2212" or (last == "." and before in at_zero) else 1

    return [Times(np.array(numbers, dtype=float) * list(map(sign, joints)), "number", labels[0])]


def _dates(texts: Sequence[str], date_order: str | None) -> Iterator[Times]:
    """The dates by each format that fits all of them, and that gives other dates than the rest."""
    day_of, days, within, zones = _days_and_hours(texts)
    offsets, found = None if np.isnan(zones).any() else zones, set()
    # Nobody writes 24/03/01 for the first of March.
    orders = [date_order] if date_order else DATE_ORDERS[: 2 + ("-" in texts[0][:8])]
    for form, order in _FORMATS.items():
        if order not in (None, *orders) or np.isnan(seconds := _seconds(days, form)).any():
            continue
        if form == "%b-%y" and len(days) > 1 and np.median(np.diff(np.sort(seconds))) > 100 * DAY:
            continue  # in Nov-23, Nov-30 the numbers may well be days
        if seconds.tobytes() not in found:
            found.add(seconds.tobytes())
            yield Times(seconds[day_of] + within, "date", "", order, offsets)
        if order is None:
            return


def _days_and_hours(texts: Sequence[str]) -> tuple[Any, list[str], Floats, Floats]:
    """Each text's place among the days, those days, its seconds into the day, and its zone's."""
    days: dict[str, int] = {}
    day_of, within = np.empty(len(texts), dtype=int), np.zeros(len(texts))
    zones = np.full(len(texts), np.nan)
    for n, written in enumerate(texts):
        text = _STAMP_IN_R.sub(r"\1 \2:\3:\4", written) if written[:1] == "x" else written
        if ":" in text and (match := _TIME_OF_DAY.search(text)):
            hour, minute, second, half, zone, sign, hours_ahead, minutes_ahead = match.groups("0")
            hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
            within[n] = 3600 * hours + 60 * int(minute) + float(second.replace(",", "."))
            if zone != "0":
                zones[n] = int(f"{sign}60") * (60 * int(hours_ahead) + int(minutes_ahead))
            text = text[: match.start()]
        day_of[n] = days.setdefault(text, len(days))
    return day_of, list(map(_plain_day, days)), within, zones


def _plain_day(text: str) -> str:
    """With hyphens between its parts. A week, a quarter or a period of pandas is its first day."""
    text = _ORNAMENT.sub("", text)
    text = re.sub(r"(?<![a-z])(week|wk)(?![a-z])", "w", text)
    text = re.sub(r"[a-z]{4,}", lambda x: x[0][:3] if x[0] in _MONTH_NUMBERS else "?", text)
    text = re.sub(r"[-/.,_' 年月日]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)", "-", text).strip("-")
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"^(\d{4}-\d\d-\d\d)-\d{4}-\d\d-\d\d$", r"\1", text)
    text = re.sub(r"^([qwm]-\d\d?)-(\d{4})$", r"\2-\1", text).replace("-m-", "-")
    text = re.sub(r"^(\d{4})-q-([1-4])$", lambda q: f"{q[1]}-{3 * int(q[2]) - 2}", text)
    text = re.sub(r"^(\d{4})-w-(\d\d?)$", r"\1-w\2-1", text)
    return text if re.search(r"\d", text) else ""  # pandas takes "now" for a date


def _seconds(texts: Sequence[str], form: str) -> Floats:
    """Seconds since 1970, or NaN where a text is not in this format."""
    import pandas as pd

    if not any(texts):  # as for most headings, where trying each format would outweigh a small fit
        return np.full(len(texts), np.nan)
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None)
    seconds = dates.to_numpy().astype("datetime64[s]").astype(np.int64)
    return np.where(dates.year >= 1000, seconds, np.nan)  # %Y would take 24 for the year 24
