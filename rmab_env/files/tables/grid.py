"""Rows of typed cells, before any of them is taken for a header."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.files.decoding import read_text
from rmab_env.files.tables.table import check_size
from rmab_env.files.tables.sheet_rows import MAX_CELLS, Uncalculated, is_workbook, read_sheet
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError
from rmab_env.support.limits import MAX_FILE_BYTES
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import from_spreadsheet_text

Row = list[Any]  # of text, numbers, booleans and dates. A blank cell is ""
Merit = Callable[[list[Row]], float]  # how well a text's first rows were split; 0 if it cannot tell

DELIMITERS = "\t;|, "  # commas come late, as they may be decimal marks
WHOLE_LINES = "\x00"  # a delimiter that no decoded text holds
SAMPLE_ROWS = 100

_SAMPLE_CHARACTERS, _ROWS_AT_A_TIME = 2**22, 200
_SEPARATOR_LINE = re.compile(r'"?sep=([\t;,| ])"?[;,]*\n', re.IGNORECASE)
_AS_WRITTEN: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
_AS_WRITTEN |= {"skip_blank_lines": False, "skipinitialspace": True, "low_memory": False}
_END = "\ufeff"  # never in decoded text


class Grid:
    """The cells of a sheet or a data frame. Rows count from 1 in messages, and may be ragged."""

    def __init__(self, rows: Iterable[Iterable[Any]]) -> None:
        self._rows = [["" if cell is None else cell for cell in row] for row in rows]
        width = min(max(map(len, self._rows), default=0), MAX_CELLS // max(len(self._rows), 1))
        for row in self._rows:  # as a spreadsheet's CSV has them
            row.extend([""] * (width - len(row)))

    def rows(self, start: int = 0) -> Iterator[Row]:
        """The rows after the first `start` of `lines`."""
        return iter(self._rows[start:])

    def lines(self) -> Iterator[Row]:
        """Like `rows`, but a stray quote in a title cannot swallow the lines below it."""
        return self.rows()

    def is_quoted(self, line: int) -> bool:
        """Whether the line with this number starts with a quote."""
        return False

    def encoded(self) -> tuple[Ints, NDArray[Any]]:
        """Each cell's position among the distinct values, and those values. The blank is first."""
        numbers: dict[tuple[type, Any], int] = {(str, ""): 0}  # by type, as True is not 1
        rows = [
            [numbers.setdefault((type(x), x), len(numbers)) for x in row] for row in self.rows()
        ]
        check_size(len(rows), width := max(map(len, rows), default=0))
        codes = np.zeros((len(rows), width), np.int64, order="F")  # it is read by column
        for padded, row in zip(codes, rows, strict=True):
            padded[: len(row)] = row
        return codes, np.fromiter((cell for _, cell in numbers), object)


class TextGrid(Grid):
    """Delimited text. It is split anew for each pass, as its cells would take far more memory."""

    def __init__(self, text: str, delimiter: str) -> None:
        self._data = text.encode(errors="surrogatepass")
        self.delimiter = delimiter

    def rows(self, start: int = 0) -> Iterator[Row]:
        # A quote that is never closed would swallow the rows below it, and with them _END.
        reader = self._reader(itertools.chain(itertools.islice(self._text(), start, None), [_END]))
        while rows := _take(reader, _ROWS_AT_A_TIME):
            start += len(rows)
            if rows[-1] == [_END]:
                rows.pop()
            elif rows[-1] and rows[-1][-1].endswith(_END):
                raise InputError(f"row {start} opens a quote that is never closed")
            yield from rows

    def lines(self) -> Iterator[Row]:
        return (_take(self._reader([line.rstrip("\n")]), 1)[0] for line in self._text())

    def is_quoted(self, line: int) -> bool:
        return next(itertools.islice(self._text(), line - 1, None)).startswith('"')

    def encoded(self) -> tuple[Ints, NDArray[Any]]:
        """By the faster parser of pandas, unless a quote is open or a late row is the longest."""
        import pandas as pd

        width = max(map(len, itertools.islice(self.rows(), SAMPLE_ROWS)), default=0)
        check_size(self._data.count(b"\n"), width)
        data = (
            "".join(self._text()).encode(errors="replace") if self.delimiter == " " else self._data
        )
        # A blank first line of the full width makes pandas pad every short row.
        source = io.BytesIO(self.delimiter.join(['""'] * width).encode() + b"\n" + data)
        try:
            frame = pd.read_csv(source, sep=self.delimiter, **_AS_WRITTEN)
        except ValueError:
            return super().encoded()
        codes, values = pd.factorize(frame.to_numpy().ravel("F"))
        return codes.reshape(frame.shape, order="F")[1:], values

    def agreement(self) -> float:
        """How many of the first rows are split, and split alike."""
        rows = _take(filter(None, self._reader(self._text())), 60)
        widths = [len(row) for row in rows if not row[0].startswith("#")]
        split = [width for width in widths if width > 1]
        if self.delimiter == " ":  # a last resort, as names and dates have spaces in them
            return 0.1 if len(split) == len(widths) else 0
        if 2 * len(split) <= len(widths):
            return 0
        return (len(split) + max(Counter(split).values())) / len(widths)

    def _text(self) -> Iterator[str]:
        lines = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", "surrogatepass", newline="\n")
        if self.delimiter != " ":
            return lines
        # The mark that NumPy puts before a header is no cell of its own.
        return (x if '"' in x else x.replace("# ", "#").strip() + "\n" for x in lines)

    def _reader(self, lines: Iterable[str]) -> Iterator[Row]:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)


def _take(reader: Iterator[Row], count: int) -> list[Row]:
    usual = csv.field_size_limit(MAX_FILE_BYTES)  # a column that is not used may hold long notes
    try:
        return list(itertools.islice(reader, count))
    finally:
        csv.field_size_limit(usual)


def text_grid(text: str, merit: Merit | None = None, delimiters: str = DELIMITERS) -> TextGrid:
    """Split by the first delimiter of the highest `merit`, or else by the most regular one."""
    declared = _SEPARATOR_LINE.match(text)
    if declared:
        text = text[declared.end() - 1 :]
    start = text[:_SAMPLE_CHARACTERS]
    if "\t" in start and "\t" not in re.sub("[,;]\t+", "", start):  # the tabs only pad cells
        delimiters = delimiters.replace("\t", "")
    samples = [TextGrid(start, mark) for mark in delimiters if mark in start or mark == WHOLE_LINES]
    if merit is not None:
        merits = [merit(list(itertools.islice(filled(x.lines()), SAMPLE_ROWS))) for x in samples]
        if any(merits):
            return TextGrid(text, samples[merits.index(max(merits))].delimiter)
    elif declared:
        return TextGrid(text, declared[1])
    scores = {sample.delimiter: sample.agreement() for sample in samples}
    best = max("\t;,| ", key=lambda mark: scores.get(mark, 0))
    return TextGrid(text, best if scores.get(best) else ",")


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(str(cell).strip(DELIMITERS) for cell in row))


def file_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    """From a workbook, or from text with any usual delimiter."""
    if is_workbook(path):
        return Grid(read_sheet(path, sheet))
    if sheet is not None:
        raise InputError("sheet applies only to a workbook, and the file is not a workbook")
    return text_grid(read_text(path, encoding))


def numbered(grid: Grid, rows: Iterable[Row], start: int = 0) -> Iterator[tuple[int, Row]]:
    """The rows that hold anything, with their numbers. Cells are floats, integers or bare text."""
    for number, row in enumerate(rows, start + 1):
        if isinstance(grid, TextGrid):
            cells = [from_spreadsheet_text(x) if x[:1] == "'" else x for x in map(str.strip, row)]
        else:
            cells = list(map(_number_or_text, row))
        if cells.count("") < len(cells):
            yield number, cells


def _number_or_text(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if type(cell) in (float, int, Uncalculated):
        return cell
    return cell_text(cell) if isinstance(cell, bytes) else str(cell).strip()
