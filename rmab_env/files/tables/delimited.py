"""The cells of CSV and other delimited text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.files.tables.cells import Frame, cells_frame, check_size
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_CELLS, MAX_COLUMNS, MAX_FILE_BYTES

_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _LONGEST_SAMPLE = 200, 2**20, 2**24
_DECLARED = re.compile(r'"?sep=([\t;,| ])"?[;,]*(?=\n)', re.IGNORECASE)
_COMMENT = re.compile(r"#(?!\w*\d)|//")  # but #1 is a name
_QUOTED = re.compile(r'(?<![^\n\t;|, ])"(?:[^"]++|"")*+"(?![^\n\t;|, ])')
_UNUSED = "\ufeff"  # decoded text never holds it


def text_cells(text: str) -> Frame:
    """Every cell as text, whichever usual separator the text has."""
    if declared := _DECLARED.match(text):
        text = text[declared.end() :]
    sample = _sample(text)
    separator = declared[1] if declared else _separator(sample)
    widths = [_width(line, separator) for line in sample]
    check_size(lines := text.count("\n") + (not text.endswith("\n")), max(widths))
    texts = _split_quickly(text, separator, max(widths)) if lines > max(widths) * 100 else None
    if texts is None:
        texts = _split(text, separator)
    prose = _prose(sample, separator)
    if len(texts) < lines:
        _refuse_stray_quotes(texts, separator, is_spaced=prose is None)
    _align_with_header(texts, np.minimum(widths, texts.shape[1]), separator, prose or set())
    return cells_frame(texts)


def _sample(text: str) -> list[str]:
    """The first rows, in which every separator counts, as the quoted cells are masked."""
    end = text.find("\n", _SAMPLE_CHARACTERS)
    start = text[: min(len(text) if end < 0 else end, _LONGEST_SAMPLE)]
    start = re.sub("([,;])\t+", r"\1 ", start)  # such tabs only pad cells
    return _QUOTED.sub("x", start).split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]


def _width(line: str, separator: str) -> int:
    if separator == " ":
        return len(line.removeprefix("# ").split(maxsplit=MAX_COLUMNS))
    return line.count(separator) + 1


def _most_common(widths: Iterable[int]) -> tuple[int, int]:
    """How many rows have the commonest width, and that width."""
    return max(((count, width) for width, count in Counter(widths).items()), default=(0, 0))


def _separator(sample: list[str]) -> str:
    """The one that splits the longest run of lines, and of those the one that splits most alike.

    `csv.Sniffer` needs nearly all lines to agree, which titles and ragged rows prevent.
    """
    lines = [line for line in sample if line.strip()]
    lines = [line for line in lines if not _COMMENT.match(line)] or lines

    def merit(separator: str) -> tuple[bool, bool, int, int]:
        widths = [_width(line, separator) for line in lines]
        runs = [list(run) for split, run in itertools.groupby(widths, lambda n: n > 1) if split]
        run = max(runs, key=len, default=[])
        alike, width = _most_common(run)
        most = 2 * len(run) > len(lines)
        if separator == " ":  # a last resort, as names and dates have spaces in them
            is_titled = most and width > 2 and any(map(str.isdigit, lines[-1]))
            return len(run) == len(lines) or is_titled, False, 0, 0
        return most, most, len(run) if len(run) > 1 or separator == "," else -1, alike

    return max("\t;|, ", key=merit)  # commas come late, as they may be decimal marks


def _split(text: str, separator: str) -> NDArray[Any]:
    """The cells without the spaces around them, padded to one width."""
    if separator != " " and text.count(separator) > MAX_CELLS:
        raise TooLargeError(f"the table is over the limit of {MAX_CELLS:,} cells")
    data = io.BytesIO(text.encode(errors="surrogatepass"))
    lines: Iterable[str] = io.TextIOWrapper(data, "utf-8", "surrogatepass", newline="\n")
    if separator == " ":  # the mark that NumPy puts before a header is no cell of its own
        lines = (re.sub("^# +", "#" + _UNUSED, line.strip()) + "\n" for line in lines)
    # A quote that is never closed swallows this last line, which is otherwise a row of its own.
    lines = itertools.chain(lines, [_UNUSED])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    parts, widths, widest, last = [], list[int](), 0, [_UNUSED]
    usual = csv.field_size_limit(MAX_FILE_BYTES)  # a column that is not used may hold long notes
    try:
        while rows := list(itertools.islice(reader, 1 + min(len(widths), 500))):
            widths += map(len, rows)
            widest, last = max(widest, *map(len, rows)), rows[-1]
            check_size(len(widths) - 1, widest)
            parts.append(_stripped(np.fromiter(itertools.chain.from_iterable(rows), object)))
    finally:
        csv.field_size_limit(usual)
    if last != [_UNUSED]:
        raise _stray_quote(len(widths), "is never closed")
    texts = np.full((len(widths), widest), "", object)
    texts[np.arange(widest) < np.array(widths)[:, None]] = np.concatenate(parts)
    if separator == " ":
        texts[:, 0] = [cell.replace(_UNUSED, " ") for cell in texts[:, 0]]
    return texts[:-1]


def _split_quickly(text: str, separator: str, width: int) -> NDArray[Any] | None:
    """`_split` by pandas, for a tall table. None if a quote is open or a row exceeds `width`."""
    import pandas as pd

    if separator == " ":
        return None
    options = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    first = separator.join(['""'] * width) + "\n"  # of the full width, so short rows are padded
    try:
        data = io.BytesIO((first + text).encode())
        frame = pd.read_csv(data, sep=separator, skipinitialspace=True, low_memory=False, **options)
    except ValueError:
        return None
    texts = frame.to_numpy(copy=True)[1:]
    if any(space in text for space in " \t\xa0".replace(separator, "")):
        return np.array([_stripped(column) for column in texts.T]).T
    return texts


def _stripped(cells: NDArray[Any]) -> NDArray[Any]:
    """Equal cells come to share one string, which keeps a large log small."""
    import pandas as pd

    codes, distinct = pd.factorize(cells)
    return np.fromiter(map(str.strip, distinct), object)[codes]


def _stray_quote(row: int, outcome: str) -> InputError:
    return InputError(
        f"row {row} opens a quote that {outcome}. Delete that quote, or if the cell is meant to "
        "have several lines, save the table as .xlsx or pass a data frame"
    )


def _prose(sample: list[str], separator: str) -> set[int] | None:
    """The first lines that have a space after each separator. None if the table's own rows do."""
    split = {n: line for n, line in enumerate(sample) if separator in line}
    prose = {n for n, line in split.items() if not re.search(re.escape(separator) + r"\S", line)}
    return None if len(prose) > 0.9 * len(split) else prose


def _refuse_stray_quotes(texts: NDArray[Any], separator: str, is_spaced: bool) -> None:
    """A cell of several lines is a note, unless it has the separators of whole rows in it."""
    filled = texts != ""
    is_usual = 2 * filled.sum(axis=0) > filled.any(axis=1).sum()
    in_a_row = is_usual.sum() - is_usual  # at the least, apart from the cell itself
    for place, cell in enumerate(texts.flat):
        if "\n" in cell:
            row, column = divmod(place, texts.shape[1])
            lines = [line for line in cell.split("\n") if line.strip(separator)]
            count = cell.count(separator) - (0 if is_spaced else cell.count(separator + " "))
            if count >= in_a_row[column] * max(len(lines) // 2, 1):
                raise _stray_quote(row + 1, f"takes in the rows below it, as in {shown(cell)}")


def _align_with_header(texts: NDArray[Any], widths: Ints, separator: str, prose: set[int]) -> None:
    """Give R's header the cell that it lacks, and refuse any other row that outruns the header."""
    rows = [n for n, row in enumerate(texts[: len(widths)]) if any(row) and n not in prose]
    if not rows:
        return
    _, width = _most_common(widths[rows].tolist())
    # A title has fewer cells than the table, unless it is spaces that separate them.
    first = int(np.argmax(widths[rows] == width if separator == " " else widths[rows] >= width))
    header, above, body = rows[first], rows[max(first - 1, 0)], texts[rows[first:], :width]
    if widths[above] < width and not _COMMENT.match(texts[above, 0]):
        has_row_names = len(set(body[:, 0])) == len(body) and any(body[:, -1])
        if widths[above] == width - 1 and has_row_names:
            texts[above, :width] = ["", *texts[above, : width - 1]]
        elif 2 * widths[above] > width and separator != " " and _are_data(body[:2]):
            header = above
    for row in np.flatnonzero((texts[:, widths[header] :] != "").any(axis=1)):
        if row > header and not _COMMENT.match(texts[row, 0]):
            count = np.flatnonzero(texts[row] != "")[-1] + 1
            raise InputError(
                f"row {row + 1} has {count:,} cells, and the header in row {header + 1} has "
                f"{widths[header]:,}. Put quotes around any cell that holds {shown(separator)}, or "
                "give every column a heading"
            )


def _are_data(rows: NDArray[Any]) -> bool:
    """Whether the rows have digits in the same columns, so that the first is no header."""
    digits = [[any(map(str.isdigit, cell)) for cell in row] for row in rows]
    return any(digits[0]) and digits[0] == digits[-1]
