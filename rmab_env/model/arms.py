"""The arms of an instance: their columns, their names, and a view of both as `Arm`s."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from rmab_env.model.action import TWO_ACTIONS
from rmab_env.model.arm import Arm, arm_of, parts_of
from rmab_env.model.arm_fields import AsGiven, check_count
from rmab_env.model.columns import ArmColumns
from rmab_env.support.arrays import Flags, Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_MATRIX_ENTRIES

Names = tuple[str | None, ...]

_TUPLE_UP_TO = 1_000  # arms; more are made only when they are read


class Arms(Sequence[Arm]):
    """Behaves as the tuple of its arms. An `Arm` that was not given is made when it is read."""

    def __init__(
        self, columns: ArmColumns | None, names: Names, source: tuple[Arm, ...] | AsGiven
    ) -> None:
        """`source` is the `Arm`s that were given, or what their fields said beyond the numbers."""
        if columns is not None:
            self.columns = columns
        self.names, self._source = names, source
        self._made: dict[tuple[int, str | None], Arm] = {}
        self.checked_limits: set[bytes] = set()  # so that copies of an instance do not warn again

    @classmethod
    def of(cls, given: Iterable[Arm]) -> "Arms":
        if isinstance(given, Arms):
            return given
        if not isinstance(given, Iterable):
            raise InputError(f"arms must be a list of Arm objects, not {shown(given)}")
        if not (listed := tuple(given)):
            raise InputError("arms is empty; an instance needs at least one arm")
        for position, arm in enumerate(listed):
            if not isinstance(arm, Arm):
                raise InputError(f"arms[{position}] is {shown(arm)}, not an Arm")
        check_count(len(listed))
        may_not_fit = len(listed) * max([arm.states for arm in listed]) ** 2 > MAX_MATRIX_ENTRIES
        columns = _columns_of(listed) if may_not_fit else None
        return cls(columns, tuple([arm.name for arm in listed]), listed)

    def action_names(self, n: int) -> Labels:
        if isinstance(self._source, AsGiven):
            return self._source.action_names or TWO_ACTIONS
        return self._source[n].action_names

    def place_of(self, is_meant: Any) -> str:
        """The first arm and action at which a (kinds, actions) mask holds, for a message."""
        kind, action = np.argwhere(is_meant)[0]
        n = self.columns.first_arms.item(kind)
        arm = n if self.names[n] is None else shown(self.names[n])
        return f"arm {arm}: action {shown(self.action_names(n)[action])}"

    @cached_property
    def has_unit_costs(self) -> bool:
        """Whether every arm has two actions, of which the active one costs 1."""
        if isinstance(self._source, AsGiven):
            return self.columns.has_unit_costs
        return not any(arm.has_costs for arm in self._source)

    @cached_property
    def allowed(self) -> Flags | None:
        """(kinds, actions, K) where each action may be taken, or None if all may everywhere."""
        if isinstance(self._source, AsGiven) or any(arm.is_restricted for arm in self._source):
            return self.columns.allowed
        return None

    @cached_property
    def columns(self) -> ArmColumns:
        return _columns_of(self.for_users())

    def for_users(self) -> "tuple[Arm, ...] | Arms":
        """A real tuple, as programs may ask for its type, unless that would make many `Arm`s."""
        if not isinstance(self._source, AsGiven):
            return self._source
        return self if len(self) > _TUPLE_UP_TO else tuple(self)

    def take(self, positions: Ints) -> "Arms":
        places, source = positions.tolist(), self._source
        if not isinstance(source, AsGiven) or not places:
            return Arms.of([self[n] for n in places])
        return Arms(self.columns.take(positions), tuple(self.names[n] for n in places), source)

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, position: int) -> Arm: ...
    @overload
    def __getitem__(self, position: slice) -> tuple[Arm, ...]: ...
    def __getitem__(self, position: int | slice) -> Arm | tuple[Arm, ...]:
        found = range(len(self))[position]
        return self._arm(found) if isinstance(found, int) else tuple(map(self._arm, found))

    def __iter__(self) -> Iterator[Arm]:
        return map(self._arm, range(len(self)))

    def _arm(self, n: int) -> Arm:
        if not isinstance(self._source, AsGiven):
            return self._source[n]
        key = kind, name = self.columns.kind_of.item(n), self.names[n]
        if key not in self._made:
            parts = self.columns.parts(kind, self.columns.costs_of(kind))
            self._made.setdefault(key, arm_of(parts, self._source, name))
        return self._made[key]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, tuple):
            return len(self) == len(other) and tuple(self) == other
        if not isinstance(other, Arms):
            return NotImplemented
        return self.names == other.names and self.columns.equals(other.columns)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __add__(self, other: Iterable[Arm]) -> tuple[Arm, ...]:
        return (*self, *other)

    def __radd__(self, other: Iterable[Arm]) -> tuple[Arm, ...]:
        return (*other, *self)

    def __mul__(self, copies: int) -> tuple[Arm, ...]:
        return tuple(self) * copies

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<{len(self)} arms>"

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        if isinstance(self._source, AsGiven):
            return type(self), (self.columns, self.names, self._source)
        # For each arm the first that it is a `renamed` copy of, so that a pickle holds one.
        first: dict[object, Arm] = {}
        keys = ((id(arm.reward), arm.digest, arm.state_labels, arm.action_names) for arm in self)
        return _renamed_copies, (list(map(first.setdefault, keys, self)), self.names)


def _renamed_copies(originals: list[Arm], names: Names) -> tuple[Arm, ...]:
    return tuple(map(Arm.renamed, originals, names))


def _columns_of(arms: Sequence[Arm]) -> ArmColumns:
    distinct = {arm.digest: arm for arm in arms}
    rows = {digest: row for row, digest in enumerate(distinct)}
    kind_of = np.array([rows[arm.digest] for arm in arms])
    return ArmColumns.of([*map(parts_of, distinct.values())], kind_of)
