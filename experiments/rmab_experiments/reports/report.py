"""What a command found, as tables, notes and figures, and its JSON, CSV and image files."""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import json
import math
import operator
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rmab_env import Instance, __version__
from rmab_env.files.atomic import write_together
from rmab_env.files.csv_text import csv_text
from rmab_env.files.paths import PathLike, checked_path, refuse_inputs
from rmab_env.files.typed_numbers import budget_text
from rmab_env.support.errors import InputError, unknown
from rmab_env.support.tabular import Row as Row
from rmab_env.support.tabular import Section, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
MAX_INDENTED_ROWS = 10_000  # a longer table has a row per line

# The tables and figures that a command's report may have, besides those that bear only its name.
# They say which files are at stake before the work starts, and which an earlier report has left.
_COMPARISON = ("curves", "resources", "prices", "slot-prices")
_FURTHER_TABLES = {
    "compare": _COMPARISON,
    "train": (*_COMPARISON, "learning-curve"),
    "learn": ("curves",),
    "index": ("states",),
    "sweep": ("learners", "failures", "cells", "instances"),
    "fit": ("summary", "effects", "arms"),
    "plan": ("gain",),
}
_FURTHER_FIGURES = {"index": ("by-age", "boundaries", "by-state", "by-belief")}
_ABOUT_PEOPLE = ("fit", "plan")
_WITH_WORKBOOK = ("plan",)  # a spreadsheet would take the ids in its CSV for numbers
# What XML cannot hold, and an underscore that would be taken to start a workbook's escape for that.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# The version, as a CSV file's last heading or in a figure's metadata.
_STAMP = re.compile(rb'\A[^\n]*\bversion\r?\n|"version": "')


@dataclass(frozen=True)
class Table:
    """Rows with the same keys.

    Attributes:
        name: Its key in JSON, and part of its CSV file's name.
        title: The heading in the terminal. A table without one goes to files only.
        formats: How the terminal shows each column of floats. None hides the column there.
    """

    name: str
    rows: list[Row]
    title: str | None = None
    formats: Mapping[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """The result of one command.

    Attributes:
        settings: What it takes to run it again. Every file records them, with the version.
        figures: By file name. They are drawn only if the report is saved.
        archive: Bulky data for the saved JSON alone, made on demand.
        headlines: Lines that are shown above the tables.
    """

    name: str
    settings: dict[str, Any]
    tables: list[Table]
    notes: list[str] = field(default_factory=list)
    figures: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)
    archive: Callable[[], dict[str, Any]] = dict
    headlines: tuple[str, ...] = ()

    @property
    def provenance(self) -> dict[str, Any]:
        return {**self.settings, "version": __version__}

    def rows(self, table: str | None = None) -> list[Row]:
        """The rows of the table of this name, or of the first, as `pandas.DataFrame` takes them."""
        for each in self.tables:
            if table in (None, each.name):
                return [dict(row) for row in each.rows]
        if table is None:
            return []
        raise unknown("table", table, [each.name for each in self.tables])

    def _shown(self) -> list[Section | str]:
        tables = (Section(x.title, x.rows, x.formats) for x in self.tables if x.title and x.rows)
        return [*self.headlines, *tables, *self.notes]

    def data(self) -> dict[str, Any]:
        tables = {table.name: table.rows for table in self.tables}
        top = {"headlines": list(self.headlines)} if self.headlines else {}
        return {"format": FORMAT, **self.provenance, **top, **tables, "notes": self.notes}

    def save(self, folder: PathLike) -> list[Path]:
        """Write NAME.json, a CSV per table (NAME.csv is the first) and each figure, or nothing.

        A plan also gets its list as a workbook. They replace the whole of an earlier report of
        this name, but never an input.
        """
        folder = checked_path(folder)
        files: dict[str, str | bytes] = {f"{self.name}.json": to_json(self.data() | self.archive())}
        for position, table in enumerate(self.tables):
            stem = f"{self.name}-{table.name.replace('_', '-')}" if position else self.name
            files[f"{stem}.csv"] = marked_utf8(to_csv(table.rows, self.provenance))
        if self.name in _WITH_WORKBOOK:
            files[f"{self.name}.xlsx"] = to_xlsx(self.rows(), self.provenance)
        for stem, draw in self.figures.items():
            from rmab_experiments.reports.plots import rendered

            try:
                images = rendered(draw, self.provenance)
            except Exception as error:
                message = f"the report was not saved, as drawing {stem} failed: {error!r}"
                raise InputError(message) from error
            files |= {f"{stem}.{suffix}": image for suffix, image in images.items()}
        contents = {folder / name: content for name, content in files.items()}
        stale = saved_files(self.name, folder, apart_from=contents)
        refuse_inputs([*contents, *stale])
        write_together(contents, self.name in _ABOUT_PEOPLE, stale)
        return list(contents)


def possible_files(name: str, folder: Path) -> list[Path]:
    """The files that the report of this name may write."""
    tables = ["", *(f"-{table}" for table in _FURTHER_TABLES.get(name, ()))]
    figures = ["", *(f"-{figure}" for figure in _FURTHER_FIGURES.get(name, ()))]
    endings = [".json", *(f"{table}.csv" for table in tables)]
    endings += [f"{figure}.{suffix}" for figure in figures for suffix in ("png", "pdf")]
    endings += [".xlsx"] * (name in _WITH_WORKBOOK)
    return [folder / f"{name}{ending}" for ending in endings]


def saved_files(name: str, folder: Path, apart_from: Container[Path] = ()) -> list[Path]:
    """The files of an earlier report. A user's own file of such a name lacks the stamp."""
    found = []
    for path in possible_files(name, folder):
        with contextlib.suppress(OSError):
            if path not in apart_from and path.is_file() and _STAMP.search(path.read_bytes()):
                found.append(path)
    return found


def grouped(rows: list[Row], *columns: str) -> dict[Any, list[Row]]:
    """The rows by their value in a column, or by a tuple of several, in order of appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(operator.itemgetter(*columns)(row), []).append(row)
    return groups


def instance_settings(instance: Instance) -> dict[str, Any]:
    budget = instance.budget
    return {
        "instance": instance.name or "unnamed",
        "fingerprint": instance.fingerprint[:16],
        "arms": len(instance.arms),
        "budget": dict(budget) if isinstance(budget, Mapping) else budget,
        "discount": instance.discount,
        "horizon": instance.horizon,
        **({"at_most": True} if instance.at_most else {}),
    }


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(data: Mapping[str, Any]) -> str:
    """Standard JSON: an undefined number is null."""
    members = (f" {json.dumps(key)}: {_json_member(value)}" for key, value in data.items())
    return "{\n" + ",\n".join(members) + "\n}\n"


def _json_member(value: Any) -> str:
    # Indenting takes Python's slow encoder and many times the text's memory.
    if isinstance(value, list) and len(value) > MAX_INDENTED_ROWS:
        return "[\n  " + ",\n  ".join(json.dumps(_without_nan(row)) for row in value) + "\n ]"
    return json.dumps(_without_nan(value), indent=1).replace("\n", "\n ")


def to_csv(rows: list[Row], provenance: dict[str, Any]) -> str:
    """The rows, each followed by the provenance, with text that no spreadsheet runs."""
    return csv_text(_cells(rows, provenance))


def marked_utf8(text: str) -> bytes:
    """Without a byte-order mark, spreadsheets read what is not ASCII in their own code page."""
    return codecs.BOM_UTF8 * (not text.isascii()) + text.encode(errors="backslashreplace")


def to_xlsx(rows: list[Row], provenance: dict[str, Any]) -> bytes:
    """The cells of `to_csv` as a workbook, in which text stays text: 007, and =A1 too."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def as_text(text: str) -> Any:
        cell = WriteOnlyCell(sheet, _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", text))
        cell.data_type, cell.number_format = "s", "@"
        return cell

    for cells in _cells(rows, provenance):
        sheet.append([as_text(x) if isinstance(x, str) else x for x in cells])
    book.save(file := io.BytesIO())
    return file.getvalue()


def _cells(rows: list[Row], provenance: dict[str, Any]) -> Iterator[list[Any]]:
    yield (columns := list(dict.fromkeys(itertools.chain(*rows, provenance))))
    for row in rows:
        filled = _without_nan(provenance | row)
        yield [_cell(filled.get(key)) for key in columns]


def _cell(value: Any) -> Any:
    if isinstance(value, dict):  # by resource
        return budget_text(value)
    return " ".join(map(str, value)) if isinstance(value, list) else value
