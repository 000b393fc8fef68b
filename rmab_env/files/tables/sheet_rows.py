"""The cells of one sheet of an Excel workbook, within limits."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_FILE_BYTES

MAX_UNPACKED_BYTES = MAX_FILE_BYTES
MAX_CELLS = 5_000_000  # blank ones before a row's last included

_SHEET_ROWS = 2**20  # Excel's own limit
_STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_BEYOND_VALUES = re.compile(rb"""[<:](f|mergeCell)[ />]""")


class Uncalculated(str):
    """Stands for a formula whose result the file does not hold. It says where the cell is."""

    __slots__ = ()


def refuse_uncalculated(cells: Iterable[Any]) -> None:
    """For the cells that are used. Such a formula does no harm in any other."""
    for cell in cells:
        if isinstance(cell, Uncalculated):
            raise InputError(
                f"{cell} holds a formula with no stored value; open the workbook in a "
                "spreadsheet program, recalculate and save it, or write the values themselves"
            )


def is_workbook(path: Path) -> bool:
    """Whether the file is a workbook, whatever it is called. A pipe is not looked into."""
    try:
        if not path.is_file():
            return False
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return path.suffix.lower() in (".xlsx", ".xlsm") and _starts_as_zip(path)


def _starts_as_zip(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(2) == b"PK"
    except OSError:
        return False


def read_sheet(path: Path, sheet: str | None = None) -> list[list[Any]]:
    """The rows from the first on, each up to its last filled cell. A blank cell is None.

    Cells are text, numbers, booleans or dates, and a formula is its saved result or else
    `Uncalculated`. Merged cells share their value. The default is the first visible sheet that
    holds anything, with a warning if there are others. Hidden rows are read too.
    """
    with _opened(path) as (book, is_stale):
        if sheet is None:
            sheets = [each for each in book.worksheets if each.sheet_state == "visible"]
        else:
            key = str(sheet).strip().casefold()
            sheets = [each for each in book.worksheets if each.title.strip().casefold() == key][:1]
            if not sheets:
                raise InputError(f"there is no sheet {shown(sheet)}, only {shown(book.sheetnames)}")
        rows: list[list[Any]] = []
        while sheets and not rows:
            name, rows = sheets[0].title, _filled_rows(sheets.pop(0), is_stale)
        others = [each.title for each in sheets if _starts_filled(each)]
    if not rows:
        raise InputError("the workbook is empty" if sheet is None else "the sheet is empty")
    if others:
        warnings.warn(
            f"{path}: the sheet {shown(name)} was read, and not {shown(others)}", stacklevel=2
        )
    return rows


def every_row(path: Path) -> list[list[Any]]:
    """The rows of all sheets, hidden ones too."""
    with _opened(path) as (book, is_stale):
        return [row for sheet in book.worksheets for row in _filled_rows(sheet, is_stale)]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, bool]]:
    """The workbook, and whether it asks to be recalculated."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            archive = zipfile.ZipFile(file)
            # zipfile never yields more than a member declares, so those sizes bound the work.
            if (size := sum(m.file_size for m in archive.infolist())) > MAX_UNPACKED_BYTES:
                raise TooLargeError(
                    f"the workbook unpacks to {size >> 20:,} MB; the limit is "
                    f"{MAX_UNPACKED_BYTES >> 20} MB, so save the sheet as CSV"
                )
            settings = archive.read("xl/workbook.xml")
            usual = _transitional(archive) if _STRICT_NAMESPACE.search(settings) else file
            book = openpyxl.load_workbook(usual, read_only=True, data_only=True, keep_links=False)
            yield book, bool(re.search(rb"""fullCalcOnLoad=["'][1t]""", settings))
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail anywhere in the parsers
        reason = getattr(error, "strerror", None) or "the workbook is damaged"
        raise InputError(f"cannot read it: {reason}") from None


def _filled_rows(sheet: Any, is_stale: bool) -> list[list[Any]]:
    _complete(rows := _rows(sheet), sheet, is_stale)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _transitional(archive: zipfile.ZipFile) -> IO[bytes]:
    """A Strict Open XML workbook in the usual namespaces, which are all that openpyxl knows."""
    usual = rb"http://schemas.openxmlformats.org/\1/2006/"
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in set(archive.namelist()):
            copy.writestr(name, _STRICT_NAMESPACE.sub(usual, archive.read(name)))
    return file


def _complete(rows: list[list[Any]], sheet: Any, is_stale: bool) -> None:
    """Put in the formulas and merged cells that openpyxl leaves blank."""
    from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries
    from openpyxl.xml.functions import iterparse

    with sheet._get_source() as source:
        text = source.read()
    merged, results, number = [], {}, 0
    for _, element in iterparse(io.BytesIO(text)) if _BEYOND_VALUES.search(text) else ():
        if element.tag.endswith("}mergeCell"):
            merged.append(range_boundaries(element.get("ref")))
        elif element.tag.endswith("}row"):
            number, column = int(float(element.get("r", number + 1))), 0
            for cell in element:
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                if cell.find("{*}f") is not None:  # the result of ="" is stored as empty text
                    results[number, column] = cell.findtext("{*}v") or cell.get("t") == "str"
            element.clear()
    # XlsxWriter stores 0 for every result, and asks for the workbook to be recalculated.
    are_placeholders = is_stale and set(results.values()) == {"0"}
    for (row, column), result in results.items():
        if are_placeholders or not result:
            place = f"cell {get_column_letter(column)}{row} of {shown(sheet.title)}"
            _put(rows, row, column, Uncalculated(place))
    _spread(rows, merged)


def _spread(rows: list[list[Any]], merged: list[tuple[int, int, int, int]]) -> None:
    """Copy each merged value into the rows and columns that hold something of their own."""
    if not merged:
        return
    own = [{n for n, cell in enumerate(row, 1) if cell is not None} for row in rows]
    columns, work = set().union(*own), 0
    for left, top, right, bottom in merged:
        if top > len(rows) or left not in own[top - 1]:
            continue
        if len(own[top - 1]) == 1:  # a title or a remark across the table
            right = left
        down = range(top, min(bottom, len(rows)) + 1)
        if (work := work + len(down) * right) > 4 * MAX_CELLS:
            raise TooLargeError("the sheet has too many merged cells; unmerge them")
        for row, column in itertools.product(down, range(left, right + 1)):
            if own[row - 1] and column in columns:
                _put(rows, row, column, rows[top - 1][left - 1])


def _put(rows: list[list[Any]], row: int, column: int, value: Any) -> None:
    cells = rows[row - 1]
    cells += [None] * (column - len(cells))
    cells[column - 1] = value


def _starts_filled(sheet: Any) -> bool:
    corner = sheet.iter_rows(max_row=20, max_col=20, values_only=True)
    return any(cell is not None for row in corner for cell in row)


def _rows(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut the rows short
    rows: list[list[Any]] = []
    cells = 0
    for values in sheet.iter_rows(values_only=True):
        cells += len(values)
        if cells > MAX_CELLS or len(rows) == _SHEET_ROWS:
            raise TooLargeError(
                f"the sheet is over the limit of {MAX_CELLS:,} cells or {_SHEET_ROWS:,} rows, "
                "so save it as CSV"
            )
        row = list(values)
        while row and row[-1] in (None, ""):
            row.pop()
        rows.append(row)
    return rows
