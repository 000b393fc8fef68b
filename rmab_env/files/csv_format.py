"""Write arms as a spreadsheet: a row for each arm, and a column for each entry."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from rmab_env.files.arm_records import arm_records
from rmab_env.files.arms.cost_columns import cost_heading, resource_in
from rmab_env.files.arms.header import (
    COST,
    INDICES,
    MAX_COLUMNS,
    ArmColumn,
    columns_of,
    field_in,
    heading,
)
from rmab_env.files.csv_text import csv_text
from rmab_env.model.arm_fields import ARRAY_FIELDS, SIGNAL_FIELDS
from rmab_env.model.costs import UNNAMED, by_resource
from rmab_env.model.instance import Instance
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_CSV_LINE_LENGTH
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import printable


def dumps(instance: Instance) -> str:
    """CSV text. Cells are blank past an arm's own states, and for fields at their default."""
    widest = int(instance.kinds.states.max())
    if widest**2 > MAX_COLUMNS:
        raise TooLargeError(f"a row cannot hold an arm of {widest:,} states; save it as JSON")
    arms = arm_records(instance.arms, editable=True)
    for name, arm in zip(instance.arm_names, arms, strict=True):
        if "actions" in arm:
            raise InputError(
                f"{shown(name)} has the actions {shown(list(arm['actions']))}, but a table holds "
                "only a passive and an active one, without names; save it as JSON"
            )
        if "state_names" in arm:
            arm["state_name"] = arm.pop("state_names")
    costs = [by_resource(arm.pop("cost", 1)) for arm in arms]
    resources = _resources(costs)
    columns: list[ArmColumn] = []
    for field in ("name", "state_name", *ARRAY_FIELDS, *SIGNAL_FIELDS, "observed"):
        given = [arm[field] for arm in arms if field in arm]
        # A template always has columns for the name and the belief, to fill in or leave blank.
        if given and field in SIGNAL_FIELDS:
            columns += columns_of(field, (max(map(len, given)), max(len(x[0]) for x in given)))
        elif given or field in ("name", "initial_belief"):
            columns += columns_of(field, (widest,) * INDICES[field])

    def row(arm: dict[str, Any], cost: Mapping[str, float]) -> list[object]:
        cells = {
            ArmColumn(field, index): value
            for field, values in arm.items()
            for index, value in np.ndenumerate(np.array(values, dtype=object))
        }
        return [*map(cells.get, columns), *(cost.get(resource, 0) for resource in resources)]

    headings = [*map(heading, columns), *map(cost_heading, resources)]
    text = csv_text(itertools.chain([headings], map(row, arms, costs)), "\r\n")
    if len(headings) > MAX_COLUMNS or max(map(len, text.split("\r\n"))) > MAX_CSV_LINE_LENGTH:
        raise TooLargeError(
            f"a row would pass the limit of {MAX_COLUMNS:,} columns or {MAX_CSV_LINE_LENGTH:,} "
            "characters; save it as JSON"
        )
    return text


def _resources(costs: list[Mapping[str, float]]) -> list[str]:
    """Those that need a column."""
    if all(cost == {UNNAMED: 1} for cost in costs):
        return []
    used = list(dict.fromkeys(name for cost in costs for name in cost if cost[name]))
    for name in used:
        cell = cost_heading(name)
        if field_in(cell) != COST or resource_in(cell_text(printable(cell))) != name:
            raise InputError(f"no heading can name the resource {shown(name)}; save it as JSON")
    return used or [UNNAMED]
