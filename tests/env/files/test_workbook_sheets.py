import datetime
import io
import zipfile

import openpyxl
import pytest

from rmab_env import InputError, TooLargeError
from rmab_env.files.tables import workbook
from rmab_env.files.tables.workbook import UNCALCULATED, is_workbook, sheet_cells

USUAL, STRICT = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
TO_STRICT = {f"{USUAL}/{x}/2006/": f"{STRICT}/{x}/" for x in ("spreadsheetml", "officeDocument")}


def saved(book, changes=()):
    """The workbook's bytes, with these changes to its XML."""
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for before, after in dict(changes).items():
                text = text.replace(before, after)
            new.writestr(name, text)
    return file.getvalue()


def book_of(*rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    return book


def rows_of(book, changes=()):
    return sheet_cells(saved(book, changes))["Sheet"].to_numpy().tolist()


def test_reads_the_named_sheet_or_all_that_are_filled():
    book = book_of()
    book.create_sheet("Calls")["C3"] = "a"
    book.create_sheet("Notes").append(["none"])
    book["Notes"].sheet_state = "hidden"
    data = saved(book)
    assert is_workbook(data)
    sheets = {name: cells.to_dict() for name, cells in sheet_cells(data).items()}
    assert sheets == {"Calls": {0: {3: "a"}}, "Notes": {0: {1: "none"}}}
    assert list(sheet_cells(data, " notes")) == ["Notes"]
    with pytest.raises(InputError, match="no sheet 'x'"):
        sheet_cells(data, "x")
    with pytest.raises(InputError, match="the sheet is empty"):
        sheet_cells(data, "Sheet")


@pytest.mark.parametrize("changes", [{}, TO_STRICT], ids=["usual", "strict"])
def test_a_cell_becomes_the_text_that_keeps_its_meaning(changes):
    texts = {
        44120712345678: "44120712345678",
        1 / 3: "0.3333333333333333",
        True: "True",
        "007": "007",
        "#REF!": "#REF!",
        "well_x000D_": "well",
        datetime.datetime(2024, 3, 1): "2024-03-01",
        datetime.datetime(2024, 3, 1, 9, 30): "2024-03-01 09:30:00",
        datetime.timedelta(hours=36): "1 days 12:00:00",
    }
    assert rows_of(book_of(list(texts)), changes) == [list(texts.values())]


def test_a_format_keeps_its_leading_zeros():
    book = book_of([], [None, 7, 7, 1234])
    book.active["B2"].number_format = book.active["D2"].number_format = "000"
    assert rows_of(book) == [["007", "7", "1234"]]
    with pytest.raises(InputError, match=r"leading zeros.*ordinary \.xlsx"):
        rows_of(book, TO_STRICT)


def test_merged_cells_share_their_value_but_a_title_does_not():
    book = book_of(["Calls"], ["a", 1], [None, 2], [], ["b", 3], merged=["A1:B1", "A2:A4"])
    assert rows_of(book) == [["Calls", ""], ["a", "1"], ["a", "2"], ["b", "3"]]


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({}, UNCALCULATED),
        ({"<v></v>": "<v>0</v>"}, UNCALCULATED),  # as XlsxWriter leaves it
        ({"<v></v>": "<v>0</v>", 'fullCalcOnLoad="1"': ""}, "0"),
        ({"<v></v>": "<v>2</v>"}, "2"),
        ({'r="B2"': 'r="B2" t="str"'}, ""),
    ],
)
def test_a_formula_is_its_stored_result(changes, text):
    cells = sheet_cells(saved(book_of(["a"], [None, "=1+1"]), changes))["Sheet"]
    assert cells.reindex([1, 2], columns=[0, 1], fill_value="").loc[2, 1] == text


@pytest.mark.parametrize(
    ("before", "added", "limit"),
    [
        ("</cellXfs>", "<xf/>" * 500_000, "styles or settings; the limit is 500,000"),
        ("</row>", "<c/>" * 5_000_000, "empty ones included; the limit is 5,000,000"),
        ("</sheetData>", '<row r="9999"><c r="XFD9999"><v>1</v></c></row>', "limit is 20,000,000"),
    ],
    ids=["styles", "cells", "far"],
)
def test_limits_come_before_parsing(before, added, limit):
    with pytest.raises(TooLargeError, match=limit):
        rows_of(book_of(["a"]), {before: added + before})


def test_the_unpacked_size_is_limited(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(TooLargeError, match="2 MB when unpacked; the limit is 1,"):
        rows_of(book_of(["a"]), {"</row>": " " * 2**20 + "</row>"})


def test_a_cut_workbook_is_called_damaged():
    cut = saved(book_of(["a"]))[:-900]
    assert is_workbook(cut)
    with pytest.raises(InputError, match="damaged"):
        sheet_cells(cut)
