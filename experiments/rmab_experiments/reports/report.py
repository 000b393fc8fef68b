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
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rmab_env import Instance, __version__
from rmab_env.files.atomic import check_targets, write_together
from rmab_env.files.csv_text import csv_text
from rmab_env.files.paths import PathLike, checked_path, refuse_inputs
from rmab_env.files.typed_numbers import brief, budget_text
from rmab_env.support.errors import InputError, located, unknown
from rmab_env.support.result import Result, Row, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1

_ABOUT_PEOPLE = ("fit", "plan")
_WITH_WORKBOOK = ("plan",)  # a spreadsheet would take the ids in its CSV for numbers
# What XML cannot hold, and an underscore that would be taken to start a workbook's escape for that.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# The version, as a CSV file's last heading or in a figure's metadata.
_STAMP = re.compile(rb'\A[^\n]*\bversion\r?\n|"version": "')
_TABLE_KEY = re.compile(rb'\n "(\w+)": \[')  # as `to_json` lays it out


@dataclass(frozen=True, repr=False)
class Report(Result):
    """The result of one command.

    Attributes:
        settings: What it takes to run it again. Every file records them, with the version.
        figures: By file name. They are drawn only if the report is saved. None stands for a figure
            that does not apply this time, so that an earlier report's is removed.
        archive: Bulky data for the saved JSON alone, made on demand.
        headlines: Lines that are shown above the tables.
    """

    name: str
    settings: dict[str, Any]
    tables: list[Table]
    notes: list[str] = field(default_factory=list)
    figures: Mapping[str, Callable[[], Figure] | None] = field(default_factory=dict)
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

    def _shown(self) -> list[Table | str]:
        return [*self.headlines, *self.tables, *self.notes]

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
            name = _csv_name(self.name, table.name) if position else f"{self.name}.csv"
            files[name] = marked_utf8(to_csv(table.rows, self.provenance))
        if self.name in _WITH_WORKBOOK:
            files[f"{self.name}.xlsx"] = to_xlsx(self.rows(), self.provenance)
        for stem, draw in self.figures.items():
            from rmab_experiments.reports.plots import rendered

            try:
                images = rendered(draw, self.provenance) if draw else {}
            except Exception as error:
                message = f"the report was not saved, as drawing {stem} failed: {error!r}"
                raise InputError(message) from error
            files |= {f"{stem}.{suffix}": image for suffix, image in images.items()}
        contents = {folder / name: content for name, content in files.items()}
        stale = [x for x in saved_files(self.name, folder, *self.figures) if x not in contents]
        refuse_inputs([*contents, *stale])
        write_together(contents, self.name in _ABOUT_PEOPLE, stale)
        return list(contents)


def _csv_name(report: str, table: str) -> str:
    return f"{report}-{table.replace('_', '-')}.csv"


def _main_files(name: str, folder: Path) -> list[Path]:
    suffixes = ["json", "csv", "png", "pdf"] + ["xlsx"] * (name in _WITH_WORKBOOK)
    return [folder / f"{name}.{suffix}" for suffix in suffixes]


def check_folder(name: str, folder: Path, *other_outputs: Path) -> None:
    """Refuse, before any work, a folder where the report of this name may meet an input.

    Its further tables are not known yet, so every NAME-*.csv counts as one.
    """
    certain = [*other_outputs, *_main_files(name, folder)]
    refuse_inputs(certain)
    check_targets(certain)
    for table in folder.resolve().glob(f"{name}-*.csv"):
        with located(f"the report's tables are named {name}-*.csv"):
            refuse_inputs([table])
        check_targets([table])


def saved_files(name: str, folder: Path, *figures: str) -> list[Path]:
    """The files of an earlier report, whose JSON names its tables. A user's own lack the stamp."""

    def content(path: Path) -> bytes:
        with contextlib.suppress(OSError):
            if path.is_file():
                return path.read_bytes()
        return b""

    tables = _TABLE_KEY.findall(content(folder / f"{name}.json"))
    paths = {*_main_files(name, folder), *(folder / _csv_name(name, x.decode()) for x in tables)}
    paths |= {folder / f"{stem}.{suffix}" for stem in figures for suffix in ("png", "pdf")}
    return sorted(path for path in paths if _STAMP.search(content(path)))


def grouped(rows: list[Row], *columns: str) -> dict[Any, list[Row]]:
    """The rows by their value in a column, or by a tuple of several, in order of appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(operator.itemgetter(*columns)(row), []).append(row)
    return groups


def instance_settings(instance: Instance) -> dict[str, Any]:
    return {
        "instance": instance.name or "unnamed",
        "fingerprint": instance.fingerprint[:16],
        "arms": len(instance.arms),
        "budget": brief(instance.budget),
        "discount": instance.discount,
        "horizon": instance.horizon,
        **({"at_most": True} if instance.at_most else {}),
        **{name: brief(rule, "arm") for name, rule in instance.rule_settings.items()},
    }


def rules_text(instance: Instance) -> str:
    """The rules as the end of a line, such as ", max_rest 12"."""
    return "".join(f", {name} {brief(x, 'arm')}" for name, x in instance.rule_settings.items())


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(data: Mapping[str, Any]) -> str:
    """Standard JSON, with a line for each row of a table. What is not finite is null."""
    members = (f" {json.dumps(key)}: {_json_member(value)}" for key, value in data.items())
    return "{\n" + ",\n".join(members) + "\n}\n"


def _json_member(value: Any) -> str:
    if isinstance(value, list) and value:
        return "[\n  " + ",\n  ".join(json.dumps(without_nan(row)) for row in value) + "\n ]"
    return json.dumps(without_nan(value), indent=1).replace("\n", "\n ")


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
        filled = without_nan(given := provenance | row) | {"horizon": given.get("horizon")}
        yield [_cell(filled.get(key)) for key in columns]


def _cell(value: Any) -> Any:
    if isinstance(value, dict):  # by resource
        return budget_text(value)
    return " ".join(map(str, value)) if isinstance(value, list) else value
