"""What a command found, as tables, notes and figures, and its JSON, CSV and image files."""

from __future__ import annotations

import itertools
import json
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rmab_env import Instance, __version__
from rmab_env.files.atomic import write_atomically
from rmab_env.files.csv_text import csv_text
from rmab_env.files.typed_numbers import budget_text
from rmab_env.support.errors import unknown
from rmab_env.support.tabular import Row as Row
from rmab_env.support.tabular import Section, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
MAX_INDENTED_ROWS = 10_000  # a longer table has a row per line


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

    def save(self, folder: Path) -> list[Path]:
        """Write NAME.json, a CSV per table (NAME.csv is the first) and each figure."""
        files: dict[str, str | bytes] = {f"{self.name}.json": to_json(self.data() | self.archive())}
        for position, table in enumerate(self.tables):
            stem = f"{self.name}-{table.name.replace('_', '-')}" if position else self.name
            files[f"{stem}.csv"] = to_csv(table.rows, self.provenance)
        # The numbers are on disk before any figure can fail.
        written = [write_atomically(folder / name, content) for name, content in files.items()]
        for stem, draw in self.figures.items():
            from rmab_experiments.reports.plots import rendered

            for suffix, image in rendered(draw, self.provenance).items():
                written.append(write_atomically(folder / f"{stem}.{suffix}", image))
        return written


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
    columns = list(dict.fromkeys(itertools.chain(*rows, provenance)))
    filled = (_without_nan(provenance | row) for row in rows)
    return csv_text([columns, *([_csv_cell(row.get(key)) for key in columns] for row in filled)])


def _csv_cell(value: Any) -> Any:
    if isinstance(value, dict):  # by resource
        return budget_text(value)
    return " ".join(map(str, value)) if isinstance(value, list) else value
