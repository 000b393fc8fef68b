"""One arm as a square matrix: bare, or with its states as labels and columns such as reward."""

import re
from typing import Any

import numpy as np

from rmab_env.files.arms.header import column_of, letters
from rmab_env.files.arms.names import counted_from_one, name_in
from rmab_env.files.questions import ReadOptions, rewards_wanted
from rmab_env.files.typed_numbers import cell_numbers, holds_number
from rmab_env.model.arm import Arm
from rmab_env.support import checks
from rmab_env.support.errors import InputError, shown
from rmab_env.support.labels import Labels, label_text, same_states
from rmab_env.support.limits import MAX_OBSERVED_STATES
from rmab_env.support.spelling import cell_text

_VECTORS = {
    "reward": "reward",
    "rewards": "reward",
    "passivereward": "passive_reward",
    "initialbelief": "initial_belief",
    "belief": "initial_belief",
}
_DEFAULT_LABEL = re.compile(r"(?:V|X|X?\.*|Var|Unnamed: )([0-9]{1,4})")  # of pandas and R


def read_arm(cells: Any, options: ReadOptions) -> Arm:
    """The arm whose matrix the cells hold."""
    if min(cells.shape) < 2 or len(cells) > 2 * MAX_OBSERVED_STATES:
        raise _no_matrix(cells.iloc[:, 0], cells.iloc[0])
    cells, headings, labels = _labelled(cells)
    across, down = (
        [n for n, x in enumerate(side) if not _vector(x)] for side in (headings, labels)
    )
    checks.whole_number("the number of states", len(down), limit=MAX_OBSERVED_STATES)
    sides = tuple(labels[n] for n in down), tuple(headings[n] for n in across)
    names, order = _states(*sides)
    across = [across[n] for n in order]
    titles = [heading or n + 1 for n, heading in zip(cells.columns, headings, strict=True)]
    numbers = cell_numbers(cells, titles)
    parts = [("transition", down, across)]
    parts += [(_vector(x), down, [n]) for n, x in enumerate(headings) if _vector(x)]
    parts += [(_vector(x), [n], across) for n, x in enumerate(labels) if _vector(x)]
    fields: dict[str, Any] = {}
    for field, rows, columns in parts:
        if field in fields:
            raise InputError(f"{field} appears twice")
        block = numbers[np.ix_(rows, columns)]
        for i, j in np.argwhere(np.isnan(block))[:1]:
            place = f"row {cells.index[rows[i]]}, column {shown(titles[columns[j]])}"
            raise InputError(f"{place}: the cell is blank; write 0 for a zero")
        fields[field] = block if field == "transition" else block.ravel()
    if names is None and 1 in map(_first_number, sides):
        fields["transition"] = counted_from_one(fields["transition"])
    fields |= options.replaced
    reward = fields.pop("reward", None)
    arm = Arm(**fields, reward=np.zeros(len(down)) if reward is None else reward, state_names=names)
    if reward is None:  # asked only now that the numbers are known to be a matrix
        options.ask(f"{rewards_wanted(len(down))}, or add a column headed reward")
    return arm


def _vector(label: str) -> str:
    return _VECTORS.get(letters(label), "")


def _labelled(cells: Any) -> tuple[Any, list[str], list[str]]:
    """The cells of numbers, their headings and their rows' labels. Absent labels are blank."""
    top = [cell_text(cell) for cell in cells.iloc[0]]
    height = sum(not _vector(str(cell)) for cell in cells.iloc[:, 0])
    if holds_number(top[0]):
        has_header = height > len(top) and _first_number(tuple(top)) is not None
    else:
        has_header = height >= len(top)
    if has_header or not all(holds_number(cell) or not cell for cell in top[1:]):
        cells, top[0] = cells.iloc[1:], top[0].lstrip("# ")  # numpy.savetxt's mark
    else:
        top = [""] * len(top)
    headings = {n: x for n, x in zip(cells, top, strict=True) if column_of(x).field != "note"}
    states = [n for n, heading in headings.items() if not _vector(heading)]
    words = [n for n in states if not any(map(holds_number, cells[n]))]
    height = sum(not _vector(str(cell)) for cell in cells[(words or [*cells])[0]])
    # The columns that a square has no room for label its rows, or are a data frame's index.
    spare = [*dict.fromkeys(words + states)][: max(len(states) - height, 0)]
    place = (words or spare[::-1] or [None])[0]
    labels = [""] * len(cells) if place is None else [label_text(name_in(x)) for x in cells[place]]
    indices = [n for n in spare if any(top) and column_of(headings[n]).field == "index"]
    indices = [n for n in indices if all(cell_text(x).isdecimal() for x in cells[n])]
    is_square = len(states) - len(spare) == height > 0 and {*words} <= {*spare} <= {place, *indices}
    if not is_square or (spare and not any(top) and not words):
        raise _no_matrix(
            labels if any(labels) else cells.iloc[:, 0], top if any(top) else cells.iloc[0]
        )
    kept = [n for n in headings if n not in spare]
    return cells[kept], [label_text(name_in(headings[n])) for n in kept], labels


def _first_number(labels: Labels) -> int | None:
    """0 or 1 if the labels only count from there."""
    numbers = [int(match[1]) if (match := _DEFAULT_LABEL.fullmatch(x)) else None for x in labels]
    return next((n for n in (0, 1) if numbers == list(range(n, n + len(labels)))), None)


def _states(rows: Labels, columns: Labels) -> tuple[Labels | None, list[int]]:
    """The states' names, and where each row's state stands among the columns."""
    as_given = list(range(len(rows)))
    named = [side for side in (rows, columns) if any(side) and _first_number(side) is None]
    if not named:
        return rows if rows == columns and rows[0] == "1" else None, as_given
    in_r = tuple(re.sub(r"\W", ".", x if x[:1].isalpha() else f"X{x}") for x in rows)
    if all(rows) and (order := same_states(columns, rows) or same_states(columns, in_r)):
        return rows, order
    if len(named) == 2 or {*rows} & {*columns}:
        raise _no_matrix(rows, columns)
    return named[0], as_given


def _no_matrix(rows: Any, columns: Any) -> InputError:
    return InputError(
        "found no header such as name, transition_0_0, transition_0_1, reward_0, and no square "
        f"matrix with the same labels on both sides, in {len(rows):,} rows {shown(list(rows))} and "
        f"columns {shown(list(columns))}. rmab export gilbert-elliott template.csv writes an "
        "example. Pivot a table that has a row for each transition, and give a log to rmab fit"
    )
