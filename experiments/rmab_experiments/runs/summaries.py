"""A folder's summary is replaced only by one that covers all of its results."""

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from rmab_env import InputError
from rmab_env.support.errors import shown
from rmab_env.support.result import Row
from rmab_experiments.reports.report import to_json

_MEASURED = {"mean", "stderr"}


def check_replaceable(
    file: Path,
    settings: Mapping[str, Collection[Any]],
    tables: Mapping[str, list[Row]],
    columns: Mapping[str, Collection[str]],
) -> None:
    """Refuse a run that would drop anything from the summary in `file`.

    Args:
        settings: The values that the run gives to each setting that affects its numbers.
        tables: The rows that it will have, without their results.
        columns: By table, those that identify a row. The default is all but its estimate.
    """
    if not file.exists():
        return
    try:
        old = json.loads(file.read_bytes())
        new = json.loads(to_json(tables))  # so that both are spelt alike
        lost = [{key: old[key]} for key in settings if key in old and old[key] not in settings[key]]
        for name, rows in new.items():
            lost += _missing(old[name], rows, columns.get(name))
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        problem = "cannot be read as a summary"
    else:
        if not lost:
            return
        example = ", ".join(f"{key} {shown(value)}" for key, value in lost[0].items())
        problem = f"has results that this run would not give ({example})"
    raise InputError(
        f"{file} {problem}. Choose another folder, or replace it with --force (force=True)"
    )


def _missing(old: list[Row], new: list[Row], columns: Collection[str] | None) -> list[Row]:
    """The old rows that no new one matches. A new row may have more columns."""

    def spelt(row: Row, keys: Iterable[str]) -> str:
        values = (row.get(key) for key in keys)
        return repr([float(x) if isinstance(x, int) else x for x in values])

    present = dict.fromkeys(key for row in old for key in row)
    keys = [key for key in present if (key in columns if columns else key not in _MEASURED)]
    kept = {spelt(row, keys) for row in new}
    return [{key: row.get(key) for key in keys} for row in old if spelt(row, keys) not in kept]
