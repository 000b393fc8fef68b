"""A folder's summary is replaced only by one that covers all of its results."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from rmab_env import InputError
from rmab_env.support.errors import shown
from rmab_env.support.result import Row
from rmab_experiments.reports.report import to_json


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
        lost = [{key: old[key]} for key in settings if key in old and old[key] not in settings[key]]
        for name, rows in json.loads(to_json(tables)).items():  # so that both are spelt alike
            present = {key for row in old[name] for key in row}
            keys = present.intersection(columns.get(name, present)) - {"mean", "stderr"}
            kept = {tuple(map(row.get, keys)) for row in rows}
            missing = (row for row in old[name] if tuple(map(row.get, keys)) not in kept)
            lost += [{key: row[key] for key in row if key in keys} for row in missing]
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
