"""Keep users' text from being read as terminal codes or spreadsheet formulas."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.support.errors import shown

# These would reverse the rest of a table's row, digits included.
_DIRECTION_CODES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_FORMULA = re.compile(r"['\s\x00-\x1f\ufeff]*+[=+\-@]")


def printable(text: str) -> str:
    """The text on one line, with control characters spelt out."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or character in _DIRECTION_CODES
        else character
        for character in text
    )


def label(text: str, width: int = 40) -> str:
    """`printable`, shortened to fit a plot or a column."""
    text = printable(text)
    return text if len(text) <= width else text[: width - 3] + "..."


def counted(count: int, noun: str) -> str:
    """Such as "1 arm" or "2,000 arms"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def typed_name(text: str) -> str | None:
    """A name from a file, without the invisible differences that editors add. None if blank."""
    return text.replace("\u00a0", " ").strip() or None


def spreadsheet_text(text: str) -> str:
    """The text behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_spreadsheet_text(text: str) -> str:
    """The inverse of `spreadsheet_text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:]) else text


def listed(names: Sequence[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + more


def listed_rows(rows: ArrayLike) -> str:
    """The lowest few, each once, as in "rows 2, 7 and 3 more"."""
    distinct = np.unique(rows)
    first = [str(row) for row in distinct[:5]]
    if len(distinct) > len(first):
        first.append(f"{len(distinct) - len(first):,} more")
    return f"row {first[0]}" if len(first) == 1 else f"rows {', '.join(first[:-1])} and {first[-1]}"
