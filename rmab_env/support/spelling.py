"""Values as people type them: text with stray spaces, and 0.25, 0,25, 25%, 1/4 or 1,234.5."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, shown
from rmab_env.support.text import from_spreadsheet_text

SPREADSHEET_ERROR = re.compile(
    r"#[¡¿]?[\w/]+[!?]|#N/[AD]|#NV|#GETTING_DATA|#{3,}|Err:\d{3}", re.IGNORECASE
)

_LONGEST = 400
_PLAIN = re.compile(r"-?(?:0\.[0-9]+|[0-9]+|[0-9]\.[0-9]{4,}(?:e[+-][0-9]{2})?)")
_NUMBER = re.compile(r"([+-]?)([0-9.,' ]*[0-9][.,]?)(e[+-]?[0-9]{1,3})?")
_DECIMAL = re.compile(r"[0-9]*[.,]?[0-9]*")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}.*|\d{1,2}[-. ]+[a-z]{3}\.?|[a-z]{3}[- ]\d{1,2}")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2044": "/", "\u2019": "'"})
_SURE_MARK = re.compile(
    r"(?<![0-9.,])(?:0?([.,])[0-9]+|[0-9]+([.,])(?:[0-9]{1,2}|[0-9]{4,}))(?![0-9.,])"
)
_ONLY_DIGITS = re.compile(r"[-+\u2212]?[0-9,' ]*[.,]?[0-9]+(e[-+]?[0-9]+)?", re.IGNORECASE)
_PLAINER = {0x200B: "", 0xFF0E: ".", **{0xFF10 + n: str(n) for n in range(10)}}  # full-width digits
_ESCAPED_SPACE = re.compile("_x000[9AD]_", re.IGNORECASE)  # a tab or line end from a workbook
_POINT_ZERO = re.compile(r"(-?[0-9]+)[.,]0")


def cell_text(value: object) -> str:
    """A value as it would be typed, without stray spaces. 1.0 is "1", and a date is ISO 8601."""
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value).translate(_PLAINER)
        text = " ".join((_ESCAPED_SPACE.sub(" ", value) if "_x" in value else value).split())
        if text[:1] == "'":
            text = from_spreadsheet_text(text)
    elif isinstance(value, datetime.datetime):
        text = value.isoformat(" ").removesuffix(" 00:00:00")
    elif isinstance(value, bytes):
        text = value.decode(errors="backslashreplace").strip()
    elif hasattr(value, "as_py"):  # a scalar of Arrow, which may be null
        return cell_text(value.as_py())
    else:
        text = "" if value is None else str(value)
    return (
        match[1] if text[-2:] in (".0", ",0") and (match := _POINT_ZERO.fullmatch(text)) else text
    )


def is_number(text: str) -> bool:
    return bool(_ONLY_DIGITS.fullmatch(text))


def numbers_in(texts: Sequence[str]) -> Floats:
    try:
        return np.array(texts, dtype=float)
    except ValueError:
        marks = decimal_marks(texts)
        return np.array([parse_number(text, marks) for text in texts])


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Which of "." and "," the cells use where it can only be a decimal mark."""
    return {match[1] or match[2] for cell in cells if (match := _SURE_MARK.search(cell[:_LONGEST]))}


def parse_number(cell: str, marks: set[str]) -> float:
    """The number in a cell. The file's `decimal_marks` settle what 1,234 means."""
    if len(cell) > _LONGEST:
        raise InputError(f"{shown(cell)} is too long for a number")
    if _PLAIN.fullmatch(cell):
        return float(cell)
    if any(unicodedata.category(character) == "No" for character in cell.strip()[1:]):
        raise InputError(f"{shown(cell)} is not a number")  # 1½ and 10² would fold to 11/2 and 102
    text = unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).lower().strip()
    text = text.removeprefix("'").removeprefix("=").strip('" ')
    if _DATE.fullmatch(text):
        raise InputError(
            f"{shown(cell)} is a date; a spreadsheet makes one of a fraction such as 1/3, "
            "so type =1/3 there"
        )
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1]
    top, slash, bottom = text.removesuffix("%").partition("/")
    value = _decimal(top, cell, marks)
    if slash:
        if not (divisor := _decimal(bottom, cell, marks)):
            raise InputError(f"{shown(cell)} divides by zero")
        value /= divisor
    return float(value / 100 if text.endswith("%") else value)


def _decimal(text: str, cell: str, marks: set[str]) -> Decimal:
    match = _NUMBER.fullmatch(text.strip())
    digits = match[2].strip() if match else "?"
    grouped, decimal = _GROUPED.fullmatch(digits), _DECIMAL.fullmatch(digits)
    if match is None or not (grouped or decimal):
        raise InputError(f"{shown(cell)} is not a number")
    if grouped and decimal:  # as in 1,234 or 1.234
        mark = grouped[1]
        if marks == {mark} or (mark == "." and "," not in marks):
            grouped = None
        elif mark == "." or marks != {"."}:
            raise InputError(
                f"{shown(cell)} is ambiguous: {mark!r} may mark decimals or thousands. "
                "Use one decimal mark throughout, and no thousands separator"
            )
    if grouped:
        digits = digits.replace(grouped[1], "")
    return Decimal(match[1] + digits.replace(",", ".") + (match[3] or ""))
