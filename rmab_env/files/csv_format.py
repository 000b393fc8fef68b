"""Write arms as a spreadsheet: a row for each arm, and a column for each entry."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from rmab_env.files.arm_records import arm_records
from rmab_env.files.arms.header import INDICES, Column, column_of, resource_in
from rmab_env.files.arms.names import name_in
from rmab_env.files.csv_text import csv_text
from rmab_env.files.tables.cells import check_size
from rmab_env.model.costs import UNNAMED, by_resource
from rmab_env.model.instance import Instance
from rmab_env.support.errors import InputError, TooLargeError, located, shown
from rmab_env.support.limits import MAX_COLUMNS
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import printable

_AS_JSON = "a table could not be read back, so save it as JSON"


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
        if "allowed" in arm:
            raise InputError(f"a table cannot hold allowed, of {shown(name)}; save it as JSON")
        with located(_AS_JSON):
            for text in (name, *arm.get("state_names", ())):
                name_in(text)
        if "state_names" in arm:
            arm["state_name"] = arm.pop("state_names")
    costs = [by_resource(arm.pop("cost", 1)) for arm in arms]
    resources = _resources(costs)
    columns: list[Column] = []
    for field, indices in INDICES.items():
        given, shape = [arm[field] for arm in arms if field in arm], (widest,) * indices
        if given and "observation" in field:
            shape = max(map(len, given)), max(len(x[0]) for x in given)
        # A template always has columns for the name and the belief, to fill in or leave blank.
        if given or field in ("name", "initial_belief"):
            columns += [Column(field, numbers) for numbers in np.ndindex(shape)]

    def row(arm: dict[str, Any], cost: Mapping[str, float]) -> list[object]:
        cells = {
            Column(field, index): value
            for field, values in arm.items()
            for index, value in np.ndenumerate(np.array(values, dtype=object))
        }
        return [*map(cells.get, columns), *(cost.get(resource, 0) for resource in resources)]

    headings = [*(column.heading for column in columns), *map(_cost_heading, resources)]
    with located(_AS_JSON):
        check_size(1 + len(arms), len(headings))
    return csv_text(itertools.chain([headings], map(row, arms, costs)), "\r\n")


def _resources(costs: list[Mapping[str, float]]) -> list[str]:
    """Those that need a column."""
    if all(cost == {UNNAMED: 1} for cost in costs):
        return []
    used = list(dict.fromkeys(name for cost in costs for name in cost if cost[name]))
    for name in used:
        cell = _cost_heading(name)
        if column_of(cell).field != "cost" or resource_in(cell_text(printable(cell))) != name:
            raise InputError(f"no heading can name the resource {shown(name)}; save it as JSON")
    return used or [UNNAMED]


def _cost_heading(resource: str) -> str:
    return f"cost_{resource}" if resource else "cost"
