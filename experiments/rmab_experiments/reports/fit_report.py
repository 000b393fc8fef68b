"""The report of `rmab fit`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rmab_env import TooLargeError
from rmab_env.estimation.fitted import EFFECTS_TITLE, FORMATS, Fitted, premises, verdicts
from rmab_env.support.limits import MAX_ARM_ROWS
from rmab_env.support.result import Row, Table
from rmab_env.support.text import counted
from rmab_experiments.reports.report import Report


def fit_report(fitted: Fitted, settings: dict[str, Any], by_arm: bool) -> Report:
    """The groups' matrices and how far to trust them. `by_arm` adds each arm's, at a cost."""
    log, on_acting = fitted.log, verdicts(fitted)
    notes = [note for note in (*fitted.findings(), *fitted.notes) if note not in on_acting]

    def entries(rows: Callable[..., list[Row]], whose: str) -> list[Row]:
        try:
            return rows()
        except TooLargeError as error:
            notes.append(f"The {whose} have no intervals: {error}.")
            return rows(with_intervals=False)

    held_out = fitted.held_out
    summary = {
        "arms": len(log.arms),
        "sightings": int(np.count_nonzero(log.state >= 0)),
        "states": list(fitted.states),
        "log_likelihood": fitted.log_likelihood,
        "strength": fitted.strength if fitted.strength < math.inf else "infinite",
        "unvisited_rows": int(fitted.unvisited.sum()),
        "held_out_sightings": held_out.sightings if held_out else 0,
        "held_out": held_out.model if held_out else None,
        "held_out_memoryless": held_out.memoryless if held_out else None,
        "lead_margin": held_out.margin if held_out else None,
    }
    headline = (
        f"Fitted {counted(len(log.arms), 'arm')} in {counted(len(log.groups), 'group')} to "
        f"{np.count_nonzero(log.state >= 0):,} sightings of {counted(len(fitted.states), 'state')}."
    )
    title = "Each group's transition probabilities, with 95% intervals"
    tables = [
        Table("groups", entries(fitted.group_rows, "groups"), title, FORMATS),
        Table("summary", [summary]),
    ]
    if fitted.effects:
        tables.append(Table("effects", fitted.effects, EFFECTS_TITLE, FORMATS))
    if by_arm and fitted.unvisited.size * len(fitted.states) > MAX_ARM_ROWS:
        notes.append(
            f"The arms' matrices have over {MAX_ARM_ROWS:,} entries, so they are not listed here. "
            "In Python, fit_arms(...).intervals has their intervals."
        )
    elif by_arm:
        tables.append(Table("arms", entries(fitted.rows, "arms")))
    elif len(log.arms) > len(log.groups):
        notes.append("--json and --report also give each arm's matrices and intervals.")
    fixed = {"slot": log.clock.slot, "action_effect": fitted.action_effect}
    top = (" ".join([headline, *on_acting]), *premises(fitted))
    return Report("fit", settings | fixed, tables, notes, {}, lambda: {"reading": log.reading}, top)
