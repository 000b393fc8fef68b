import csv
import datetime
import io
import random

import pandas as pd
import pytest

from rmab_env import InputError, TooLargeError
from rmab_env.files.decoding import decoded
from rmab_env.files.tables import delimited
from rmab_env.files.tables.delimited import text_cells
from rmab_env.files.tables.frames import as_frame, file_cells
from rmab_env.support.spelling import cell_text

ROWS = [["id", "day", "state"], ["a", "1", "low"], ["a", "2", "high"], ["b", "1", "low"]]
TEXT = "".join(",".join(row) + "\n" for row in ROWS)


def rows_of(text):
    return text_cells(text).to_numpy().tolist()


def with_notes(notes, separator=",", column=3):
    """Forty rows, with these notes as they were typed."""
    rows = [[f"p{n}", str(n), "low"] for n in range(40)]
    for n, row in enumerate(rows):
        row.insert(column, notes.get(n, ""))
    header = [*ROWS[0][:column], "note", *ROWS[0][column:]]
    return "".join(separator.join(row) + "\n" for row in [header, *rows])


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", ", ", " ; ", ",\t", "   "])
def test_every_usual_separator(separator):
    assert rows_of(TEXT.replace(",", separator)) == ROWS


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize(
    "title",
    ["Calls", "Calls, spring", "Calls; by day, ward, nurse, and so on\nDraft, 2024", "# a|b"],
)
def test_titles_and_empty_rows_keep_the_rows_numbers(separator, title):
    cells = text_cells(f"{title}\n\n" + TEXT.replace(",", separator) + separator * 2)
    first = title.count("\n") + 3
    assert cells.loc[first:, :2].to_numpy().tolist() == ROWS
    assert cells.index[-4:].tolist() == list(range(first, first + 4))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("state\nlow\n\nvery high\n\n", [["state"], ["low"], [""], ["very high"]]),
        ("0,5;0,5\n0,1;0,9", [["0,5", "0,5"], ["0,1", "0,9"]]),
        ("id,tags\na,x;y\nb,x;z\n", [["id", "tags"], ["a", "x;y"], ["b", "x;z"]]),
        ("sep=;\nid\na,b\n", [["id"], ["a,b"]]),
        (",id,,t,\n,a,,1\n,b\n", [["id", "t"], ["a", "1"], ["b", ""]]),
        ("id,t\na,1,\nb,2,\n", [["id", "t"], ["a", "1"], ["b", "2"]]),
        ('"x" "y"\n"1" 5 6\n"2" 7 8\n', [["", "x", "y"], ["1", "5", "6"], ["2", "7", "8"]]),
        ("# x y\n1 2 \n3 4\n", [["# x", "y"], ["1", "2"], ["3", "4"]]),
        (
            "x,y\n1,2\n# one, two, three",
            [["x", "y", ""], ["1", "2", ""], ["# one", "two", "three"]],
        ),
        (",,\n", []),
    ],
)
def test_forms_of_text(text, rows):
    assert rows_of(text) == rows


@pytest.mark.parametrize("seed", range(20))
def test_what_the_csv_module_wrote_is_read_back(seed):
    choose = random.Random(seed).choice
    notes = [
        "",
        "ok",
        'said "no"',
        "5'3\"",
        "rang, no answer\ntry Monday, Tuesday, or Friday",
        "a;b",
    ]
    rows = [["id", "day", "dose", "note"]]
    rows += [
        [f"p{n % 7}", str(n), choose(["0,5", "1"]), choose(notes)] for n in range(choose([3, 700]))
    ]
    quoting = choose([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    csv.writer(file := io.StringIO(), delimiter=choose(",;\t|"), quoting=quoting).writerows(rows)
    cells = text_cells(decoded(file.getvalue().encode()))
    assert cells.to_numpy().tolist() == rows
    assert cells.index[-1] == len(rows)


@pytest.mark.parametrize("separator", [",", ";", "\t", ", "])
@pytest.mark.parametrize("column", [0, 1, 3])
@pytest.mark.parametrize("closed_in", [4, 5, 39, None])
def test_a_stray_quote_swallows_no_rows(separator, column, closed_in):
    with pytest.raises(InputError, match=r"row 5 opens a quote .* Delete that quote"):
        text_cells(with_notes({3: '"call back', closed_in: "5'3\""}, separator, column))


@pytest.mark.parametrize(
    ("text", "row"),
    [
        (with_notes({0: "one,two"}), 2),
        (with_notes({39: "one, two"}, column=1), 41),
        ("Calls, by day, ward, nurse, and so on\n" + with_notes({5: "one,two"}), 8),
        (TEXT + "a,3,low\n" * 900 + "a,4,0,5\n", 905),
        ("id,day,dose\na,1,0,5\na,2,1,5\n", 2),
    ],
    ids=range(5),
)
def test_a_row_longer_than_the_header_is_refused(text, row):
    with pytest.raises(InputError, match=rf"row {row} has . cells, and the header"):
        text_cells(text)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("a" + "," * 600_000, "columns, .* the limit is 500,000"),
        ("a,b\n" * 20_000 + "," * 20_000, "cells, .* the limit is 50,000,000"),
        ("a" + "\n" * 10_000_001, "rows, .* the limit is 10,000,000"),
    ],
    ids=range(3),
)
def test_limits_of_text(text, limit):
    with pytest.raises(TooLargeError, match=limit):
        text_cells(text)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_usual_encodings(encoding, newline):
    text = TEXT.replace("low", "fermé").replace("high", "à")
    data, notes = text.replace("\n", newline).encode(encoding), []
    cells = file_cells(data, None, None, notes.append)[""]
    assert cells[2].tolist() == ["state", "fermé", "à", "fermé"]
    assert ("Windows-1252" in " ".join(notes)) == (encoding == "cp1252")


@pytest.mark.parametrize(("name", "encoding"), [("Иван", "cp1251"), ("Łódź", "cp1250")])
def test_another_code_page_must_be_named(name, encoding):
    data = f"id\n{name}\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 2 is not UTF-8.*--encoding"):
        decoded(data)
    assert decoded(data, encoding) == f"id\n{name}\n"


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.zip", "csv.xz", "pkl"])
def test_what_is_not_text_gets_one_message(tmp_path, suffix):
    frame, path = pd.DataFrame(ROWS), tmp_path / f"a.{suffix}"
    (frame.to_pickle if suffix == "pkl" else frame.to_csv)(path)
    with pytest.raises(InputError, match=r"not text or an \.xlsx workbook"):
        file_cells(path.read_bytes(), None, None)


def test_frames_of_other_forms():
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    for source in (frame.to_dict("list"), frame.to_dict("records"), frame.to_records(index=False)):
        assert as_frame(source).to_dict("list") == frame.to_dict("list")
    with pytest.raises(TooLargeError, match="rows"):
        as_frame(pd.DataFrame(index=range(10**8)))


def test_the_text_of_a_cell():
    values = ["well_x000D_", "very_x000D_\nwell", "p_x0001", 1.0, datetime.datetime(2024, 3, 1)]
    assert list(map(cell_text, values)) == ["well", "very well", "p_x0001", "1", "2024-03-01"]


@pytest.mark.parametrize("seed", range(10))
def test_both_parsers_split_alike(seed):
    choose = random.Random(seed).choice
    separator = choose(",;\t|")
    cells = ["", " ", "NA", " 007 ", "é", "#1", '"a,;|\nb"', '"a""b"', "5'3\"", '"a" b', "\xa0"]
    rows = [separator.join(choose(cells) for _ in range(choose(range(5)))) for _ in range(200)]
    text = "\n".join([*rows, separator.join("abcd")]) + choose(["", "\n", "\n\n"])
    quickly = delimited._split_quickly(text, separator, 4)
    assert quickly.tolist() == delimited._split(text, separator).tolist()


def test_a_tall_table_with_row_names_and_a_very_wide_one():
    tall = text_cells("x,y\n" + "".join(f"{n},5,6\n" for n in range(1_000)))
    assert tall.loc[:2].to_numpy().tolist() == [["", "x", "y"], ["0", "5", "6"]]
    assert text_cells("a_long_heading," * 10**5 + "\n" + "1," * 10**5).shape == (2, 10**5)
