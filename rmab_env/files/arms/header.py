"""The headings of a table of arms: where they are, and which entry of an arm each one names."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from rmab_env.files.typed_numbers import holds_number
from rmab_env.model.costs import UNNAMED
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text

# How many numbers follow each field's name, in the order in which the fields are written.
INDICES = {
    "name": 0,
    "state_name": 1,
    "transition": 2,
    "reward": 1,
    "initial_belief": 1,
    "active_transition": 2,
    "passive_reward": 1,
    "observation": 2,
    "passive_observation": 2,
    "observed": 0,
}
_FIELDS = (
    {field.replace("_", ""): field for field in INDICES}
    | {"arm": "name", "armname": "name", "statenames": "state_name"}
    | {"p": "transition", "belief": "initial_belief"}
)
_NOTE = re.compile(r"#.*|(note|comment|remark)s?|description", re.IGNORECASE)
_INDEX = re.compile(r"|unnamed: .*|index|level_\d+|x(\.\d+)?|\.\.\.\d+|row.?names?", re.IGNORECASE)
_ID = re.compile(r"(?i:(?:^|[\W_])(?:uu)?id$|^id[\W_])|[a-z]I[Dd]$")
# R writes "cost (hours)" as "cost..hours.".
_COST = re.compile(r"(?i)costs?(?:_(.+)|\s*[(\[](.+)[)\]]|\.\.(.+)\.|[\s.:-]++(.+))?")
_MOST_TITLES, _MOST_LEVELS = 100, 3


class Column(NamedTuple):
    field: str  # one of `INDICES`, or "cost", "note", "id", "index" or "unknown"
    numbers: tuple[int, ...] = ()  # states, or a state and a signal, as the heading counts them

    @property
    def heading(self) -> str:
        return "_".join([self.field, *map(str, self.numbers)])


def column_of(heading: str) -> Column:
    """What a heading names, whatever its case and punctuation."""
    heading = heading[:200]
    if _NOTE.fullmatch(heading):
        return Column("note")
    if _INDEX.fullmatch(heading):
        return Column("index")
    if _ID.search(heading):
        return Column("id")
    if resource_in(heading) is not None:
        return Column("cost")
    field, numbers = _FIELDS.get(letters(heading), ""), re.findall(r"[0-9]+", heading)
    if INDICES.get(field) == 2 and len(numbers) == 1:  # p01
        numbers = list(numbers[0])
    if len(numbers) != INDICES.get(field) or "%" in heading:  # a unit would rescale the cells
        return Column("unknown")
    return Column(field, tuple(map(int, numbers)))


def letters(heading: str) -> str:
    return re.sub(r"[\W\d_]", "", unicodedata.normalize("NFKC", heading).lower())


def count_transitions(headings: Iterable[object]) -> int:
    return sum(column_of(cell_text(x).lstrip("# ")).field == "transition" for x in headings)


def find_header(rows: Sequence[Any]) -> tuple[list[str], int] | None:
    """The headings, and the position of the row after them. Only titles may stand above."""
    for start, row in enumerate(rows[:_MOST_TITLES]):
        if 2 * sum(map(holds_number, row)) > len(row):
            break
        # pandas writes levels of headings, such as "reward" above 0 and 1, in rows of their own.
        for end in range(start + 1, min(start + _MOST_LEVELS, len(rows)) + 1):
            levels = [[*map(cell_text, column)] for column in zip(*rows[start:end], strict=True)]
            headings = [" ".join([x, *(y for y in rest if y != x)]).strip() for x, *rest in levels]
            found = count_transitions(x for x, y in zip(headings, row, strict=True) if y != "")
            has_levels = end > start + 1
            if found < (2 if has_levels else 1):
                continue
            if has_levels and end < len(rows) and not any(map(holds_number, rows[end])):
                # The row below the levels names the index.
                return [
                    cell_text(x) or y for x, y in zip(rows[end], headings, strict=True)
                ], end + 1
            return headings, end
    return None


def hint(heading: str) -> str | None:
    """What an unknown heading was probably meant for."""
    word = letters(heading)
    if word in ("budget", "discount", "horizon", "atmost"):
        return f"give it as --{word.replace('atmost', 'at-most')}, or a keyword argument in Python"
    if word in ("cost", "costs"):
        return "an arm has one cost in every state: head it cost, or by resource as in cost_hours"
    if "%" in heading:
        return "put the % sign in the cells, not in the heading"
    for nearest in difflib.get_close_matches(word, _FIELDS, n=1, cutoff=0.75):
        field, numbers = _FIELDS[nearest], [*re.findall(r"[0-9]+", heading), "0", "0"]
        return f"did you mean {'_'.join([field, *numbers[: INDICES[field]]])!r}?"
    return None


def resource_in(heading: object) -> str | None:
    """The resource as it is written, UNNAMED for plain "cost", and None for any other heading."""
    if not (match := _COST.fullmatch(str(heading).strip())):
        return None
    resource = "".join(match.groups("")).strip()
    return None if resource.isdecimal() else resource  # that would be a state or an action


def with_one_cost(entries: Iterable[tuple[Any, Any]], budget: object) -> dict[Any, Any]:
    """The entries as a dict, with those such as cost_hours gathered under "cost".

    A resource is spelt as in the budget, if it differs from just one there in case or punctuation.
    """
    known = list(map(str, budget)) if isinstance(budget, Mapping) else []
    fields, amounts = {}, {}
    for key, value in entries:
        if (resource := resource_in(key)) is None:
            fields[key] = value
            continue
        alike = [name for name in known if _folded(name) == _folded(resource)]
        if (resource := alike[0] if len(alike) == 1 else resource) in amounts:
            raise InputError(f"column {shown(key)} appears twice")
        amounts[resource] = value
    if UNNAMED in amounts and len(amounts) > 1:
        both = f"both cost and {shown(f'cost_{max(amounts)}')}"
        raise InputError(f"there is {both}; give one cost, or one for each resource")
    return fields | {"cost": amounts.get(UNNAMED, amounts)} if amounts else fields


def _folded(name: str) -> str:
    return re.sub(r"[\s_.-]", "", unicodedata.normalize("NFKC", name).casefold())
