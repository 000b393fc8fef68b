"""Arms as a table: a row for each arm, and a column for each entry, such as transition_0_1."""

import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from rmab_env.files.arms.header import INDICES, Column, column_of, with_one_cost
from rmab_env.files.arms.names import arm_names, counted_from_one, name_in
from rmab_env.files.questions import ReadOptions, rewards_wanted
from rmab_env.files.typed_numbers import (
    cell_numbers,
    holds_number,
    is_missing,
    parse_flag,
    whole_as_int,
)
from rmab_env.model.arm import Arm
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, TooLargeError, located, shown
from rmab_env.support.limits import MAX_ARMS, MAX_OBSERVED_STATES, MAX_SIGNALS
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import counted

_COMMENT = re.compile(r"\s*(#|//)")
_NO_COMMENT = re.compile(r"#(\d.*|N/A|\S+[!?])")  # a name such as #1, or a spreadsheet's error


def read_arms(cells: Any, headings: list[str], options: ReadOptions) -> list[Arm]:
    """The arms in the cells below a header."""
    columns = _columns(headings, options)
    cells = _rows_of_arms(cells, headings, columns)
    names = arm_names(cells, headings, columns)
    table = _Table(cells, headings, columns, options)
    arms = []
    made: dict[object, Arm] = {}  # so that an arm which the table repeats is checked and held once
    for row, name, numbers, texts in zip(
        cells.index, names, table.numbers, table.texts, strict=True
    ):
        if (key := (numbers.tobytes(), *texts)) not in made:
            with located(f"{cells.index.name} {row}" + f": arm {shown(name)}" * bool(name)):
                made[key] = table.arm(numbers, texts)
        arms.append(made[key].renamed(name))
    return arms


def _columns(headings: list[str], options: ReadOptions) -> list[Column]:
    columns = list(map(column_of, headings))
    # numpy.savetxt puts a "#" before its header, which then does not mark a note.
    if (
        headings[0].startswith("#")
        and (meant := column_of(headings[0].lstrip("# "))) not in columns
    ):
        if meant.field in ("cost", "observed"):
            raise InputError(
                f"the column {shown(headings[0])} may be a note; delete it if so, and otherwise "
                'remove the #, as numpy.savetxt does with comments=""'
            )
        if meant.numbers or meant.field in ("name", "id"):
            columns[0] = meant
    seen = set()
    for heading, column in zip(headings, columns, strict=True):
        if column in seen and column.field in INDICES:
            raise InputError(f"column {shown(heading)} appears twice")
        seen.add(column)
    if not any(column.field == "transition" for column in columns):
        raise InputError("the headings of the transitions start with #, so they are ignored")
    return [Column("note") if column.field in options.replaced else column for column in columns]


def _rows_of_arms(cells: Any, headings: list[str], columns: list[Column]) -> Any:
    """The cells without comments, empty rows and repeats of the header."""
    numeric = [n for n, column in enumerate(columns) if column.field == "transition"]
    is_exported = headings[0] == "name" and "initial_belief_0" in headings  # it has no comments
    front = next(n for n, column in enumerate(columns) if column.numbers)
    unheaded = [n for n in range(front, len(headings)) if not headings[n]]
    is_arm = (cells != "").any(axis=1).to_numpy(copy=True)
    for n, row in enumerate(cells.to_numpy()):
        if row[numeric[-1]] == headings[numeric[-1]]:
            is_arm[n] = False
        elif comment := _COMMENT.match(first := str(row[0])):
            is_arm[n] = any(map(holds_number, row[numeric]))
            if is_arm[n] and not is_exported and not _NO_COMMENT.fullmatch(first):
                raise InputError(
                    f"{cells.index.name} {cells.index[n]} ({shown(first)}) may be a comment or an "
                    f"arm; delete it, or remove its {comment[1]}"
                )
        for place in (place for place in unheaded if is_arm[n] and row[place] != ""):
            raise InputError(
                f"{cells.index.name} {cells.index[n]} has {shown(row[place])} under no heading; "
                "give every column one, and put quotes around a cell that holds the separator"
            )
    if not is_arm.any():
        raise InputError("there are no arms below the header")
    checks.whole_number("the number of arms", is_arm.sum(), limit=MAX_ARMS)
    return cells[is_arm]


class _Table:
    """A table's numbers and texts, and the arm that a row of them makes."""

    def __init__(
        self, cells: Any, headings: list[str], columns: list[Column], options: ReadOptions
    ) -> None:
        self.replaced = options.replaced
        texts = sorted(
            (c, n) for n, c in enumerate(columns) if c.field in ("observed", "state_name")
        )
        entries = [n for n, c in enumerate(columns) if c.numbers and c.field != "state_name"]
        costs = [n for n, column in enumerate(columns) if column.field == "cost"]
        self.text_columns = [column for column, _ in texts]
        self.columns = [columns[n] for n in entries]
        self.headings = [headings[n] for n in entries + costs]
        by_heading = [(headings[n], place) for place, n in enumerate(costs, len(entries))]
        self.costs = with_one_cost(by_heading, options.settings.get("budget")).get("cost")
        self.first_state = min(1, *(n for c in columns for n in _states(c)))
        signals = [c.numbers[1] for c in columns if "observation" in c.field]
        self.first_signal = min([1, *signals])
        states = max(n for c in columns for n in _states(c)) + 1 - self.first_state
        checks.whole_number("the number of states", states, limit=MAX_OBSERVED_STATES)
        if max(signals, default=0) - self.first_signal >= MAX_SIGNALS:
            raise TooLargeError(f"a column is past the limit of {MAX_SIGNALS:,} signals")
        if "reward" not in {*self.replaced, *(column.field for column in columns)}:
            options.ask(f"{rewards_wanted(states)}, or add columns such as reward_0")
        self.numbers = cell_numbers(cells[entries + costs], self.headings)
        self.texts = cells[[n for _, n in texts]].to_numpy().tolist()
        self.places = functools.cache(self._places)

    def arm(self, numbers: Floats, texts: Sequence[Any]) -> Arm:
        fields: dict[str, Any] = {}
        for field, places in self.places(np.isnan(numbers).tobytes()).items():
            fields[field] = numbers[places]
        if isinstance(self.costs, dict):
            fields["cost"] = {x: whole_as_int(numbers.item(n)) for x, n in self.costs.items()}
        elif self.costs is not None:
            fields["cost"] = whole_as_int(numbers.item(self.costs))
        states = len(fields["transition"])
        names: list[str] = []
        for column, text in zip(self.text_columns, texts, strict=True):
            with located(f"column {column.heading}"):
                if column.field == "observed":
                    fields["observed"] = not is_missing(text) and parse_flag(cell_text(text))
                elif len(names) < states or not is_missing(text):
                    names.append(name_in(text))
        if not all(map(is_missing, names)):  # beside others, "none" is a name
            fields["state_names"] = names
        elif self.first_state:
            fields["transition"] = counted_from_one(fields["transition"])
        try:
            return Arm(**fields, **self.replaced)
        except InputError as error:
            remark = " (counting from 0, where the headings count from 1)" * self.first_state
            raise type(error)(f"{error}{remark}") from None

    def _places(self, is_blank: bytes) -> dict[str, Ints]:
        """By field, where its entries stand among the numbers of a row with these blanks."""
        for n in range(len(self.columns), len(is_blank)):
            if is_blank[n]:
                raise InputError(
                    f"column {shown(self.headings[n])} is blank; write 0 if it is free"
                )
        filled = {column: n for n, column in enumerate(self.columns) if not is_blank[n]}
        last = max((n for column in filled for n in _states(column)), default=self.first_state)
        states, places = range(self.first_state, last + 1), {}
        required = [field for field in ("transition", "reward") if field not in self.replaced]
        for field in dict.fromkeys([*required, *(column.field for column in filled)]):
            axes = [states] * INDICES[field]
            if "observation" in field:
                signals = (column.numbers[1] for column in filled if column.field == field)
                axes[1] = range(self.first_signal, max(signals) + 1)
            try:
                found = [filled[Column(field, numbers)] for numbers in itertools.product(*axes)]
            except KeyError as error:
                problem = "blank" if (column := error.args[0]) in self.columns else "missing"
                raise InputError(
                    f"column {column.heading} is {problem}, and this arm has "
                    f"{counted(len(states), 'state')}; write 0 for a zero"
                ) from None
            places[field] = np.reshape(found, [len(axis) for axis in axes])
        return places


def _states(column: Column) -> tuple[int, ...]:
    return column.numbers[:1] if "observation" in column.field else column.numbers
