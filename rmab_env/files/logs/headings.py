"""Find which column of a table has which role, and note those that are left unused."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmab_env.files.logs.actions import are_actions
from rmab_env.files.logs.context import Reading
from rmab_env.files.tables.table import CellTable, listed
from rmab_env.model.times import are_dates
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text

ROLES = ("arm", "time", "state", "action", "group")
NO_COLUMN = "none"

WHO = (
    "arm|patient|pt|subject|person|participant|individual|beneficiary|user|customer|client|member"
    "|student|machine|device|sensor|channel|unit|asset|item"
)
PERIODS = "time|t|slot|step|period|round|day|week|wk|month|quarter|year|wave|visit|hour"
# Of headings without case, spaces or punctuation: the usual names, then those tried next.
_NAMES = {
    "arm": (rf"({WHO})(id|no|num|number)?|pid", rf"id|({WHO})?name", r".+id"),
    "time": (
        r"time|t|slot|date|datetime|timestamp|timestep",
        rf"({PERIODS})s?(no|num|number)?",
        r".+date|date.+",
    ),
    "state": (r"states?|status", r"observation|obs|signal|outcome|value", r".+(state|status)"),
    "action": (r"actions?|activated|acted|called|contacted|treated|intervention|pulled", "active"),
    "group": (r"(group|cohort|segment|cluster)(id|name)?",),
}
# Less usual headings, which count only where a role has no column and one alone fits.
ACTION_HEADING = re.compile(
    r"(was|is|got)?((tele)?phoned|rang|rung|called|contacted|visited|texted|messaged|emailed"
    r"|reminded|nudged|intervened|(phone|service)?calls?(made|placed)?|(sms|text|reminder)sent)"
    r"(yn|yesno|today|thisweek)?"
)
STATE_HEADING = re.compile(
    r"(was|is)?(engaged|engagement|adherent|adherence|adhered|compliant|attended|attendance"
    r"|listened)(level|yn|yesno|today|thisweek)?"
)
_GROUP_HEADING = re.compile(
    r"group|cohort|segment|cluster|(category|band|tier|stratum|region|district|site|clinic)$"
)
_SAMPLE_ROWS, _MAX_GROUPS = 5_000, 100
_WITHOUT = {
    "arm": "all rows are taken to be of one arm",
    "time": "an arm's rows are taken as successive slots",
    "action": "each sighting is taken as an activation, by default with no effect",
    "group": "all arms are in one group",
}


def key_of(heading: str) -> str:
    """Without case, spaces, punctuation or a remark in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[][^()\[\]]*[)\]]$", "", heading)).casefold()


def flag(name: str) -> str:
    return f"--{name} ({name}= in Python)"


def listed_headings(headings: Sequence[str]) -> str:
    return listed(headings, 12)


def headed(table: CellTable, columns: Sequence[int], names: re.Pattern[str]) -> list[int]:
    return [n for n in columns if names.fullmatch(key_of(table.headings[n]))]


def is_usual(heading: str) -> bool:
    return any(
        re.fullmatch(names, key_of(heading)) for each in _NAMES.values() for names in each[:2]
    )


def is_of_states(heading: str) -> bool:
    key = key_of(heading)
    return any(re.fullmatch(names, key) for names in (*_NAMES["state"], STATE_HEADING.pattern))


def position(table: CellTable, name: object) -> int:
    text = cell_text(name)
    matches = [n for n, heading in enumerate(table.headings) if heading == text] or [
        n for n, heading in enumerate(table.headings) if key_of(heading) == key_of(text)
    ]
    if len(matches) != 1:
        what = f"{len(matches)} columns are" if matches else "no column is"
        raise InputError(
            f"{what} called {shown(name)}; the headings are {listed_headings(table.headings)}"
        )
    return matches[0]


def roles_of(
    table: CellTable, named: dict[str, object], roles: Sequence[str], reserved: Sequence[int]
) -> dict[str, int]:
    keys = list(map(key_of, table.headings))
    found = {
        role: position(table, name)
        for role, name in named.items()
        if name != NO_COLUMN or NO_COLUMN in keys
    }
    if len({*found.values(), *reserved}) < len(found) + len(reserved):
        raise InputError("one column is named twice")
    is_plain = all(keys.count(role) == 1 for role in ROLES[:3])
    for rank in range(3):
        for role in roles:
            if role in found or role in named or rank >= len(_NAMES[role]):
                continue
            names = re.compile(role if is_plain and role in keys else _NAMES[role][rank])
            taken = {*found.values(), *reserved}
            matches = [n for n, key in enumerate(keys) if names.fullmatch(key) and n not in taken]
            if len(matches) > 1:
                choices = listed_headings([table.headings[n] for n in matches])
                raise InputError(f"the {role} could be in {choices}; say which with {flag(role)}")
            if matches:
                found[role] = matches[0]
    return found


def doubt_unused(table: CellTable, unused: list[int], lacking: list[str], reading: Reading) -> None:
    """For each lacking role that the user did not turn off, name the columns that could fill it."""
    if not (roles := [role for role in lacking if role not in reading.given]):
        return
    sample, count = table, len(table.rows)
    if count > _SAMPLE_ROWS:
        rows = np.random.default_rng(0).choice(count, _SAMPLE_ROWS, replace=False)
        sample = replace(table, frame=table.frame.iloc[rows])
    columns = []
    for n in unused:
        with contextlib.suppress(InputError):  # a column that is not used need not be readable
            if values := list(filter(None, sample.cells(n).texts)):
                columns.append((table.headings[n], values))
    for role in roles:
        if fitting := [x for x, values in columns if _could_fill(role, key_of(x), values, count)]:
            reading.doubt(
                f"No column is used for the {role}, so {_WITHOUT[role]}. It could be in "
                f"{listed_headings(fitting)}: name it with {flag(role)}, or give --{role} none."
            )


def _could_fill(role: str, key: str, values: list[str], rows: int) -> bool:
    if role == "action":
        return are_actions(values) or bool(ACTION_HEADING.fullmatch(key))
    if role == "group":
        return bool(_GROUP_HEADING.search(key)) and 1 < len(values) <= _MAX_GROUPS
    dated = all(are_dates(values[:20]))
    return dated if role == "time" else not dated and 1 < len(values) <= rows / 2
