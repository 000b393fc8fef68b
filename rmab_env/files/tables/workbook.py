"""The cells of an Excel workbook's sheets, within limits.

Calamine reads the values and the merged cells. It shows neither formulas nor number formats, so
the far slower openpyxl goes over a workbook again if it has any that could change a cell's text.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.files.tables.cells import Frame, cells_frame
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import (
    MAX_FILE_BYTES,
    MAX_SHEET_AREA,
    MAX_WORKBOOK_CELLS,
    MAX_WORKBOOK_SETTINGS,
)

UNCALCULATED = "#UNCALCULATED!"  # the text of a formula whose result the file does not hold
NO_STORED_VALUE = "a formula with no stored value; open the workbook in a spreadsheet and save it"

_SETTINGS = ("xl/styles.xml", "xl/workbook.xml", "[Content_Types].xml")
_PADDED = r"0[-\\ 0]*0(?:_.|;@)?"  # a number format that adds zeros, such as 000 or 000-0000


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a zip archive with a workbook's parts, whatever the file is called."""
    return data.startswith(b"PK\x03\x04") and bool(
        re.search(rb"xl/work(book|sheets/\w+)\.xml", data)
    )


def sheet_cells(data: bytes, sheet: str | None = None) -> dict[str, Frame]:
    """The cells of the named sheets, or of all, if they hold anything. Hidden ones count too."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles, which hold no values
            sheets = {name: cells for name, cells in _sheets(data, sheet) if len(cells)}
    except (InputError, MemoryError):
        raise
    except Exception:  # a damaged archive can fail anywhere in the parsers
        raise InputError("cannot read it: the workbook is damaged") from None
    if not sheets:
        raise InputError("the workbook is empty" if sheet is None else "the sheet is empty")
    return sheets


def _sheets(data: bytes, wanted: str | None) -> Iterator[tuple[str, Frame]]:
    import python_calamine as calamine

    archive = zipfile.ZipFile(io.BytesIO(data))
    has_formulas = _checked_for_formulas(archive)
    styles, settings = (archive.read(x) if x in archive.namelist() else b"" for x in _SETTINGS[:2])
    has_padding = bool(re.search(f"""formatCode=["']{_PADDED}["']""".encode(), styles))
    if b"purl.oclc.org/ooxml" in settings:  # only Excel writes this form, and it stores results
        if has_padding:
            raise InputError(
                "the leading zeros of numbers cannot be read from a Strict Open XML workbook; "
                "save it as an ordinary .xlsx workbook"
            )
        has_formulas = False
    written = _as_written(data) if has_formulas or has_padding else None
    is_stale = bool(re.search(rb"""fullCalcOnLoad=["'][1t]""", settings))

    book = calamine.load_workbook(io.BytesIO(data))
    names = [x.name for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
    for name in _named(wanted, names):
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        rows = sheet.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)
        if written is not None:
            _complete(rows, written[name], is_stale)
        texts = np.full((len(rows), max(map(len, rows), default=0)), "", object)
        for number, row in enumerate(rows):
            if row.count(None) < len(row):
                texts[number, : len(row)] = list(map(_text, row))
        _spread(texts, sheet.merged_cell_ranges)
        yield name, cells_frame(texts)


def _named(wanted: str | None, names: list[str]) -> list[str]:
    """The sheets that a name, "all" or names between commas stand for."""
    known = {name.strip().casefold(): name for name in names}
    key = str(wanted).strip().casefold()
    if wanted is None or (key == "all" and key not in known):
        return names
    keys = [key] if key in known else [part.strip() for part in key.split(",")]
    if not known.keys() >= set(keys):
        raise InputError(f"there is no sheet {shown(wanted)}, only {shown(names)}")
    return [known[key] for key in keys]


def _check(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise TooLargeError(
            f"the workbook has {count:,} {what}; the limit is {limit:,}, so save the sheet as CSV"
        )


def _checked_for_formulas(archive: zipfile.ZipFile) -> bool:
    """Check the limits by counting tags, before any parser runs. True if a cell has a formula."""
    from openpyxl.utils import column_index_from_string

    # zipfile never yields more than a member declares, so those sizes bound the work.
    size = sum(member.file_size for member in archive.infolist())
    _check(-(-size // 2**20), MAX_FILE_BYTES >> 20, "MB when unpacked")
    cells, area, has_formulas = 0, 0, False
    for member in archive.infolist():
        xml = archive.read(member)
        if member.filename in _SETTINGS:
            _check(xml.count(b"<"), MAX_WORKBOOK_SETTINGS, "entries in its styles or settings")
        elif found := re.search(rb"(<(?:\w{1,20}:)?)sheetData", xml):
            tag = found[1]
            cells += max(xml.count(tag + b"c", found.end()), xml.count(tag + b"row"))
            _check(cells, MAX_WORKBOOK_CELLS, "cells or more, empty ones included")
            # A sheet is held as one rectangle, so a far cell costs all those before it.
            columns = set(re.findall(rb""" r=["']([A-Z]{1,3})\d[^<>/]*+>""", xml))
            rows = re.findall(rb""" r=["'](\d{1,9})[^<>/]*+>""", xml)
            width = max((column_index_from_string(x.decode()) for x in columns), default=0)
            area += width * max(map(int, rows), default=0)
            _check(area, MAX_SHEET_AREA, "cells from A1 to the last row and column in use")
            has_formulas |= any(tag + ending in xml for ending in (b"f>", b"f ", b"f/"))
    return has_formulas


def _as_written(data: bytes) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)


def _complete(rows: list[list[Any]], written: Any, is_stale: bool) -> None:
    """Put in the leading zeros that a format shows, and mark the formulas that have no result."""
    written.reset_dimensions()  # some programs declare a wrong size, which would cut rows short
    formulas = []
    for row, cells in enumerate(written.iter_rows()):
        for column, cell in enumerate(cells):
            if cell.value is None:
                continue
            rows += ([] for _ in range(row + 1 - len(rows)))
            (values := rows[row]).extend([None] * (column + 1 - len(values)))
            if cell.data_type == "f":
                formulas.append((values, column, values[column]))
            if type(values[column]) is float and re.fullmatch(_PADDED, cell.number_format):
                values[column] = _text(values[column]).zfill(cell.number_format.count("0"))
    # XlsxWriter stores 0 for every result, and asks for the workbook to be recalculated.
    are_placeholders = is_stale and {result for *_, result in formulas} <= {0, None}
    for values, column, result in formulas:
        if result is None or are_placeholders:
            values[column] = UNCALCULATED


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        import pandas as pd

        return str(pd.Timedelta(value))
    return "" if value is None else str(getattr(value, "value", value))  # an error has a value


def _spread(texts: NDArray[Any], merged: list[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """Copy each merged value into the rows and columns that hold something of their own."""
    filled = texts != ""
    in_row, in_column, area = filled.sum(axis=1), filled.any(axis=0), 0
    for (top, left), (bottom, right) in merged:
        if top < len(in_row) and left < len(in_column) and filled[top, left]:
            is_title = in_row[top] == 1  # or a remark across the table
            down, across = slice(top, bottom + 1), slice(left, (left if is_title else right) + 1)
            _check(area := area + texts[down, across].size, MAX_SHEET_AREA, "merged cells")
            texts[down, across][np.outer(in_row[down] > 0, in_column[across])] = texts[top, left]
