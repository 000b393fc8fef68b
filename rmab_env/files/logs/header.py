"""From a file or a data frame to a table with one row of headings, indexed by row number."""

import os
import re
from typing import Any

import numpy as np

from rmab_env.files.decoding import read_bytes
from rmab_env.files.logs.roles import fits_role, is_usual, key_of
from rmab_env.files.paths import checked_path
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.files.tables.frames import as_frame, file_cells
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import counted, listed, listed_rows

_SAMPLE_ROWS, _MOST_CAPTIONS = 60, 4
_UNNAMED = re.compile(r"^Unnamed: \d+(_level_\d)?$")

Rows = list[list[str]]


def table_of(source: Any, reading: Reading) -> Frame:
    """Its `attrs["is_ordered"]` says whether the user's own categories put its columns in order."""
    import pandas as pd

    if not isinstance(source, str | bytes | os.PathLike):
        return _of_frame(as_frame(source), reading)
    sheets = _chosen_sheets(source, reading)
    tables = [_below_header(cells, reading) for cells in sheets.values()]
    if len(tables) == 1:
        return tables[0]
    spelling = {key_of(heading): heading for heading in tables[0]}
    for name, table in zip(sheets, tables, strict=True):
        if sorted(map(key_of, table)) != sorted(spelling):
            raise InputError(
                f"the sheet {shown(name)} has the headings {listed([*table])}, unlike the first; "
                f"name the sheets of the log, as in {flag('sheet', 'Q1,Q2')}"
            )
    reading.note(f"Read the sheets {listed([*sheets])} as one log.")
    return pd.concat([table.rename(columns=lambda x: spelling[key_of(x)]) for table in tables])


def _chosen_sheets(source: Any, reading: Reading) -> dict[str, Frame]:
    data, wanted = read_bytes(checked_path(source)), reading.given.get("sheet") or None
    sheets = file_cells(data, reading.given.get("encoding"), wanted, reading.note)
    tables = {name: cells for name, cells in sheets.items() if cells.shape[1] > 1}
    if wanted in (None, "all") and 0 < len(tables) < len(sheets):
        reading.note(f"Skipped the lone column on {listed([*sheets.keys() - tables.keys()])}.")
        sheets = tables
    if wanted or len(sheets) == 1:
        return sheets
    largest = max(sheets, key=lambda name: sheets[name].size)
    reading.ask(
        f"the workbook has the sheets {listed([*sheets], 12)}. Give {flag('sheet', largest)} "
        f"for one of them, or {flag('sheet', 'all')} if the log runs through them all"
    )
    return {largest: sheets[largest]}


def _of_frame(frame: Frame, reading: Reading) -> Frame:
    """With its index as its first columns, unless that only counts the rows."""
    import pandas as pd

    if is_ordered := getattr(frame.columns, "ordered", False):
        frame = frame.sort_index(axis=1)
    columns, lead = frame.columns, []
    levels = [
        [_UNNAMED.sub("", cell_text(heading)) for heading in columns.get_level_values(n)]
        for n in range(columns.nlevels)
    ]
    if any(frame.index.names) or not isinstance(frame.index, pd.RangeIndex):
        lead = ["" if name in levels[-1] else name for name in map(cell_text, frame.index.names)]
        frame = frame.set_axis(range(len(columns)), axis=1).reset_index(allow_duplicates=True)
    levels = [lead + level for level in levels]
    names = list(map(cell_text, columns.names))
    table = _with_headings(frame.reset_index(drop=True), levels, names, reading)
    table.attrs = {"is_ordered": is_ordered}
    return table


def _below_header(cells: Frame, reading: Reading) -> Frame:
    sample = [list(map(cell_text, row)) for row in cells.iloc[:_SAMPLE_ROWS].to_numpy().tolist()]
    above, depth, levels, names = _header(sample)
    body, header = cells.iloc[above + depth :], cells.iloc[above]
    starts = body[0].unique()
    marks = [header[0], *(text for text in starts if text[:2] == "# ")]
    marked = body[body[0].isin(marks)]
    repeats = (marked == header).all(axis=1)
    is_alike = (marked[0] == header[0]) & (~repeats | (len(header) == 1))
    if header[0] and is_alike.any():
        raise InputError(
            f"row {cells.index[above]} must be a heading for each column, such as id,date,state, "
            f"but it starts with {shown(header[0])}, as row {is_alike.idxmax()} does"
        )
    comments = (marked.iloc[:, 1:] == "").all(axis=1) & (marked[0] != "")
    if len(skipped := cells.index[:above].append(marked.index[repeats | comments])):
        reading.note(
            f"Skipped {counted(len(skipped), 'row')} of titles, comments or headings: "
            f"{listed_rows(skipped)}."
        )
        body = body.drop(index=skipped, errors="ignore")
    named = max((n for level in levels for n, heading in enumerate(level) if heading), default=0)
    if len(beyond := body.index[(body.iloc[:, named + 1 :] != "").any(axis=1)]):
        raise InputError(
            f"row {beyond[0]} has more cells than the header; put quotes around a cell that holds "
            "the separator, and give every column a heading"
        )
    levels[-1][0] = levels[-1][0].removeprefix("#").strip()  # as NumPy writes a header
    return _with_headings(body, levels, names, reading)


def _header(sample: Rows) -> tuple[int, int, Rows, list[str]]:
    """How many rows are above it and in it, its levels of headings, and what those are called."""
    reaches = [max((n for n, text in enumerate(row) if text), default=0) for row in sample]
    usual_reach = max(np.quantile(reaches, 0.5, method="lower"), min(1, max(reaches)))
    above = next(n for n, reach in enumerate(reaches) if reach >= usual_reach)
    top, *below = sample[above:]
    levels = [top, below.pop(0)] if _is_second_level(top, below) else [top]
    # pandas puts each level's name before it, and the names of the index in a row of their own.
    index = below[0][: below[0].index("")] if below and "" in below[0] else []
    is_alone = index and not any(below[0][len(index) :])
    if is_alone and (len(levels) > 1 or (above and is_usual(index[-1]) and is_usual(top[0]))):
        names = [level[len(index) - 1] for level in levels]
        return above, len(levels) + 1, [index + level[len(index) :] for level in levels], names
    if len(levels) > 1 and top[0] not in ("", levels[1][0]) and levels[1][0]:
        return above, 2, [["", *level[1:]] for level in levels], [top[0], levels[1][0]]
    if len(levels) > 1:
        return above, 2, levels, ["", ""]
    # A title or captions may be as wide as the table, but the header has more usual headings.
    usual = [_usual_headings(sample[n:]) for n in range(min(above + _MOST_CAPTIONS, len(sample)))]
    above = usual.index(max(usual)) if max(usual) > 1 else above
    return above, 1, [sample[above]], [""]


def _usual_headings(rows: Rows) -> int:
    """How many the first row has. A word that recurs below it, such as "called", is a value."""
    below = {text for row in rows if row != rows[0] for text in row}
    return sum(map(is_usual, set(rows[0][:_SAMPLE_ROWS]) - below))


def _is_second_level(top: list[str], below: Rows) -> bool:
    """Whether the next row tells repeated headings apart, and starts as no row of a log does."""
    second = below[0] if below else top
    pairs = [(a, b) for a, b in zip(top[1:], second[1:], strict=True) if a]
    if not len({a for a, _ in pairs}) < len(pairs) == len(set(pairs)):
        return False
    is_above_names = len(below) > 1 and not any(below[1][1:])
    is_named = is_usual(second[0]) and (not top[0] or is_usual(top[0]))
    return second[0] in ("", top[0]) or is_above_names or is_named


def _with_headings(body: Frame, levels: Rows, names: list[str], reading: Reading) -> Frame:
    """Headings of two levels, as `pivot` makes them, give a long table."""
    import pandas as pd

    columns = list(zip(*levels, strict=True))
    # A heading that stands beside the levels has a blank above it, or is merged downwards.
    nested = [n for n, x in enumerate(columns) if all(x) and (len({*x}) > 1 or x[0].isdecimal())]
    headings = [next(filter(None, reversed(parts)), "") for parts in columns]
    if len(levels) == 1 or not nested:
        return body.set_axis(headings, axis=1)
    parts = [[level[n] for n in nested] for level in levels]
    state = reading.given.get("state")
    has_states = [any(fits_role(text, "state") or text == state for text in {*x}) for x in parts]
    if len(levels) > 2 or not any(has_states):
        raise InputError(
            f"the headings have levels, such as {shown(columns[nested[0]])}, but not one of state "
            "and action and one of times or arms. Join them into one row, as in 2024-W13 or "
            "north/pump1, or stack the table so that it has a row for each sighting"
        )
    variables, across = parts if has_states[0] else parts[::-1]
    lead = body.iloc[:, np.setdiff1d(range(len(columns)), nested)]
    lead.columns = [heading for n, heading in enumerate(headings) if n not in set(nested)]
    roles = {role for role in ("arm", "time") for x in lead if fits_role(x, role)}
    if not roles and len(lead.columns) and "arm" not in reading.given:
        lead.columns = [*lead.columns[:-1], "arm"]
    name, role = names[has_states[0]], "arm" if roles == {"time"} else "time"
    heading = name if fits_role(name, role) else role
    wide = body.iloc[:, nested].reset_index(drop=True)
    wide.columns = pd.MultiIndex.from_arrays([variables, across], names=[None, heading])
    if wide.columns.has_duplicates:
        twice = wide.columns[wide.columns.duplicated()][0]
        raise InputError(f"two columns are headed {shown(twice)}")
    long = wide.stack(heading, future_stack=True).reset_index(heading)
    lead = lead.iloc[long.index]
    return pd.concat([lead, long.set_axis(lead.index)], axis=1)
