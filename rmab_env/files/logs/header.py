"""Find the header among a file's rows, and bring one of several levels down to one."""

import itertools
import re
import statistics
from dataclasses import replace
from typing import Any

import numpy as np

from rmab_env.files.logs.column_order import passes_new_year
from rmab_env.files.logs.headings import ROLES, is_of_states, is_usual, key_of, roles_of
from rmab_env.files.tables.grid import Grid
from rmab_env.files.tables.table import CellTable, listed_rows
from rmab_env.files.tables.workbook import refuse_uncalculated
from rmab_env.model.times import are_dates
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text, is_number, numbers_in
from rmab_env.support.text import counted

_SAMPLE_ROWS = 60
_YEAR = re.compile(r"(19|20)\d\d")
_PARTS_OF_A_YEAR = {"quarter": ("Q", 4), "month": ("", 12), "week": ("W", 53)}

Sample = list[list[str]]


def below_header(grid: Grid) -> CellTable:
    """The table in a file. One that has no header gets numbers for headings."""
    import pandas as pd

    codes, values = grid.encoded()
    used, rows = codes.any(axis=0), np.flatnonzero(codes.any(axis=1))
    if not len(rows):
        raise InputError("the file is empty")
    codes = codes if used.all() else codes[:, used]
    sample = [list(map(cell_text, values[codes[row]])) for row in rows[:_SAMPLE_ROWS]]
    above, depth, levels, names = _header(sample)
    header, body, headings = rows[above], rows[above + depth :], levels.pop()
    refuse_uncalculated(values[codes[rows[above : above + depth]]].ravel())
    headings[0] = headings[0].lstrip("# ")  # as NumPy writes a header
    repeated = body[(codes == codes[header]).all(axis=1)[body]] if depth else body[:0]
    if codes.shape[1] == 1 and len(repeated):
        raise InputError(
            f"the first row must be a heading, such as state, not {shown(headings[0])}"
        )
    alone = body[codes[:, 1:].max(axis=1, initial=0)[body] == 0]
    comments = alone[[str(cell).startswith(("#", "```")) for cell in values[codes[alone, 0]]]]
    skipped = np.concatenate([rows[:above], repeated, comments])
    body = body[~np.isin(body, skipped)]
    if not headings[-1] and not levels and len(beyond := body[codes[body, -1] > 0]):
        if len(beyond) < len(body) / 2 or not headings[0]:
            raise InputError(
                f"row {beyond[0] + 1} has more cells than the header; put quotes around a cell "
                "that holds the delimiter, and give every column a heading"
            )
        if len(beyond) == len(body) == len(set(codes[body, 0])):  # R gives row names no heading
            headings = ["", *headings[:-1]]
    if codes.shape[1] == 1 and len(body):  # an empty line is then a blank cell
        body = np.setdiff1d(np.arange(body[0], body[-1] + 1), skipped)
    notes = [] if depth else ["There is no header, so the columns are numbered from 0."]
    if len(skipped):
        where = listed_rows(skipped + 1)
        notes.append(
            f"Skipped {counted(len(skipped), 'row')} of titles, comments or headings: {where}."
        )
    frame = pd.DataFrame(codes[body], copy=False)
    return CellTable(headings, frame, body + 1, notes, values, levels, names)


def _header(sample: Sample) -> tuple[int, int, Sample, list[str]]:
    """How many rows are above it and in it, its levels of headings, and what those are called."""
    if headings := _without_header(sample):
        return 0, 0, [headings], []
    above = _header_position(sample)
    top, *below = sample[above:]
    levels = [top, below.pop(0)] if below and _is_second_level(top, below) else [top]
    # pandas puts each level's name before it, and the names of the index in a row of their own.
    index = list(itertools.takewhile(bool, below[0])) if below else []
    is_alone = 0 < len(index) < len(top) - 1 and not any(below[0][len(index) :])
    if is_alone and (len(levels) > 1 or (above and is_usual(index[-1]) and is_usual(top[0]))):
        names = [level[len(index) - 1] for level in levels]
        return above, len(levels) + 1, [index + level[len(index) :] for level in levels], names
    if len(names := [level[0] for level in levels]) == len(set(names) - {""}) > 1:
        return above, len(levels), [["", *level[1:]] for level in levels], names
    return above, len(levels), levels, []


def _without_header(sample: Sample) -> list[str] | None:
    """Numbers for headings, if the first row holds states as the others do."""
    (first, *top), below = sample[0], sample[1:]
    cells, states = list(filter(None, top)), {text for row in below for text in row[1:]}
    if not cells or any(map(is_usual, sample[0][:_SAMPLE_ROWS])):
        return None
    if len(set(cells)) < len(cells):
        is_body = 2 * sum(text in states for text in cells) > len(cells)
        is_body &= not _is_second_level(sample[0], below)
    else:
        rises = all(map(is_number, cells)) and (np.diff(numbers_in([*cells])) > 0).all()
        is_body = not rises and states.issuperset([first, *cells]) and bool(first)
    if not is_body:
        return None
    ids = {row[0] for row in sample}
    has_ids = len(ids) == len(sample) and len(ids - states - set(top)) > 1
    return [""] * has_ids + [str(n) for n in range(len(top) + 1 - has_ids)]


def _header_position(sample: Sample) -> int:
    """The first row with two usual headings, or that is as long as most."""
    reaches = [max((n for n, text in enumerate(row) if text), default=0) for row in sample]
    usual = max(statistics.median_low(reaches), min(1, max(reaches)))
    named = [sum(map(is_usual, row[:_SAMPLE_ROWS])) > 1 for row in sample]
    one_short = reaches[0] == usual - 1 > 0 and min(reaches[1:], default=0) == usual
    if one_short and all(sample[0][:usual]) and not any(named):
        return 0  # above row names
    first = next((n for n, reach in enumerate(reaches) if reach >= usual or named[n]), 0)
    # Merged captions may stand above groups of a long log's columns.
    top, below = sample[first], sample[first + 1 : first + 2]
    is_caption = any(a == b != "" for a, b in itertools.pairwise(top)) and below
    return first + bool(is_caption and named[first + 1] and len(set(below[0])) == len(top))


def _is_second_level(top: list[str], below: Sample) -> bool:
    """Whether the next row tells repeated headings apart, and starts as no row of a log does."""
    if not below:
        return False
    second = below[0]
    pairs = [(a, b) for a, b in zip(top[1:], second[1:], strict=True) if a]
    if not len({a for a, _ in pairs}) < len(pairs) == len(set(pairs)):
        return False
    above_names = len(below) > 1 and not any(below[1][1:])
    is_named = is_usual(second[0]) and (not top[0] or is_usual(top[0]))
    return second[0] in ("", top[0]) or above_names or is_named


def one_level(table: CellTable, given: dict[str, Any]) -> CellTable:
    """A level that lists states and actions makes the table long. Other levels are joined."""
    if not table.upper_levels:
        return table
    levels = [*table.upper_levels, table.headings]
    names = table.level_names or [""] * len(levels)
    columns = list(zip(*levels, strict=True))
    nested = [n for n, parts in enumerate(columns) if all(parts) and _is_nested(n, columns)]
    headings = [next(filter(None, reversed(parts)), "") for parts in columns]
    varying = {k: [x[n] for n in nested] for k, x in enumerate(levels)}
    varying = {k: texts for k, texts in varying.items() if len(set(texts)) > 1}
    variables: dict[int, str] = {}
    for k, texts in varying.items():
        is_repeated = len(varying) > 1 and len(set(texts)) < len(texts)
        if is_repeated and any(is_of_states(x) or x == given.get("state") for x in set(texts)):
            variables = dict(zip(nested, varying.pop(k), strict=True))
            break
    if varying:
        joined = _joined(list(varying.values()), names[max(varying)])
        for n, heading in zip(nested, joined, strict=True):
            headings[n] = heading
    table = replace(table, headings=headings, upper_levels=[])
    return _long(table, variables, given) if variables else table


def _is_nested(column: int, columns: list[tuple[str, ...]]) -> bool:
    """Whether it has more than one heading merged downwards. Month 1 may have a week 1."""
    return len(set(columns[column])) > 1 or columns[column][0].isdecimal()


def _joined(levels: list[list[str]], name: str) -> list[str]:
    """Dates if the levels make them, and else the last level if it tells the columns apart."""
    last = levels[-1]
    is_distinct = len(set(last)) == len(last)
    if len(levels) == 1 or (is_distinct and (passes_new_year(last) or all(are_dates(last)))):
        return last
    dates = [" ".join(parts) for parts in zip(*levels, strict=True)]
    if all(map(_YEAR.fullmatch, levels[0])) and len(levels) == 2 and all(map(str.isdecimal, last)):
        fitting = (part for part in _PARTS_OF_A_YEAR.values() if max(map(int, last)) <= part[1])
        mark, _ = _PARTS_OF_A_YEAR.get(key_of(name)) or next(fitting, ("", 0))
        dates = [f"{year}-{mark}{number}" for year, number in zip(*levels, strict=True)]
    if all(are_dates(dates)):
        return dates
    return last if is_distinct else ["/".join(parts) for parts in zip(*levels, strict=True)]


def _long(table: CellTable, variables: dict[int, str], given: dict[str, Any]) -> CellTable:
    """A row for each row and each heading, with a column for each variable."""
    import pandas as pd

    lead = [n for n in range(len(table.headings)) if n not in variables]
    named = {role: given[role] for role in ROLES[:2] if given.get(role) in table.headings}
    found = roles_of(table, named, ROLES[:2], list(variables))
    across = "arm" if found.keys() == {"time"} else "time"
    headings = [table.headings[n] for n in lead]
    if not found and lead:
        headings[-1] = "arm"
    frame = table.frame.set_axis(range(len(table.headings)), axis=1)
    if table.values is not None:
        frame = pd.DataFrame(table.values[frame.to_numpy()])
    blocks: dict[str, dict[int, str]] = {}
    for n, variable in variables.items():
        blocks.setdefault(table.headings[n], {})[n] = variable
    parts = [frame[lead + list(own)].rename(columns=own) for own in blocks.values()]
    long = pd.concat(parts, ignore_index=True)
    long.insert(0, -1, np.repeat(list(blocks), len(frame)))
    order = np.arange(len(long)).reshape(len(blocks), -1).T.ravel()  # rows stay in their order
    headings = [given.get(across, across), *headings, *long.columns[len(lead) + 1 :]]
    return CellTable(headings, long.iloc[order], table.rows.repeat(len(blocks)), table.notes)
