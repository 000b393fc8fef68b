"""Find arms' names in a list or a file, wherever they stand and however they are spelt.

The names are those of people who must not be called, so a doubtful match counts as a match.
"""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from rmab_env.files.decoding import BLANK_BYTES, decoded, read_bytes
from rmab_env.files.paths import PathLike, checked_path
from rmab_env.files.tables.workbook import NO_STORED_VALUE, UNCALCULATED, is_workbook, sheet_cells
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.spelling import cell_text

Words = tuple[str, ...]

# A date, a decimal or an id such as p-17 is one word, and so is each mark between words.
_WORD = re.compile(r"\w+(?:(?:[-.@]|(?<=\d)[/:](?=\d))\w+)*|[^\s\"']")
_PADDING = re.compile(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0$")
_INDEXED = re.compile(r"(\"\")?[,;\t]")  # how pandas and R start a header above row numbers


def names_in(given: Any, known: Collection[str], encoding: str | None = None) -> list[str]:
    """The known names in a name, a `Path`, or a list of either, and the entries that hold none."""
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        raise InputError(f"expected a list of names, such as one column, not {shown(given)}")
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    finder, names = _Finder(known), []
    for item in given if is_list else [given]:
        if isinstance(item, os.PathLike):
            with located(os.fsdecode(item)):
                names += _in_file(item, finder, encoding)
        else:
            names += finder.names_in(cell_text(item)) or [cell_text(item)]
    return list(dict.fromkeys(filter(None, names)))


def _words(text: str) -> Words:
    """Without case, accents, quotes, or the zeros that a spreadsheet adds or drops."""
    letters = unicodedata.normalize("NFKD", cell_text(text)).casefold()
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return tuple(_PADDING.sub("", word) for word in _WORD.findall(bare))


class _Finder:
    def __init__(self, known: Collection[str]) -> None:
        self._names: dict[Words, list[str]] = defaultdict(list)
        for name in known:
            self._names[_words(name)].append(name)
        self._lengths = sorted({*map(len, self._names)} - {0}, reverse=True)

    def names_in(self, text: str) -> list[str]:
        """At each word the longest name counts, so that "Ann Lee" does not also name "Ann"."""
        words, found, reached = _words(text), [], 0
        for start in range(len(words)):
            runs = (words[start : start + length] for length in self._lengths)
            run = next((run for run in runs if run in self._names), ())
            if run and start + len(run) > reached:
                found += self._names[run]
                reached = start + len(run)
        return found


def _in_file(source: PathLike, finder: _Finder, encoding: str | None) -> list[str]:
    lines = [line for line in _lines(source, encoding) if line.strip(",;\t ")]
    if lines and _INDEXED.match(lines[0]):
        lines[1:] = _without_row_numbers(lines[1:])
    found = list(map(finder.names_in, lines))
    if len(lines) > 1 and not any(found):
        raise InputError(
            f"it names none of the arms; its last line is {shown(lines[-1])}. List the names that "
            "the log uses, or leave the file out"
        )
    if len(lines) > 1 and not found[0]:  # a header
        del lines[0], found[0]
    return [name for x, names in zip(lines, found, strict=True) for name in names or [cell_text(x)]]


def _without_row_numbers(lines: list[str]) -> list[str]:
    """They would match arms that are named by number."""
    parts = [re.fullmatch(r'"?(\d+)"?[,;\t](.*)', line) for line in lines]
    numbers = [int(part[1]) if part else -1 for part in parts]
    if numbers in (list(range(first, first + len(lines))) for first in (0, 1)):
        return [part[2] for part in parts if part]
    return lines


def _lines(source: PathLike, encoding: str | None) -> list[str]:
    """Text is not split into cells, so no separator or quote can hide a name."""
    data = read_bytes(checked_path(source))
    if not is_workbook(data):
        return decoded(data, encoding).splitlines() if data.strip(BLANK_BYTES) else []
    rows = [row for cells in sheet_cells(data).values() for row in cells.to_numpy().tolist()]
    if any(UNCALCULATED in row for row in rows):
        raise InputError(f"it has {NO_STORED_VALUE}")
    return list(map(";".join, rows))
