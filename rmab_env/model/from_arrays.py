"""Many arms from their arrays. What the arms repeat is copied and checked once."""

import bisect
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rmab_env.model import arm_fields
from rmab_env.model.action import TWO_ACTIONS, Action
from rmab_env.model.action_arrays import check_costs, cost_array
from rmab_env.model.arm_fields import Rule, check_count, check_size
from rmab_env.model.arms import Arms, Names
from rmab_env.model.columns import ArmColumns
from rmab_env.model.kinds import ACTIVE
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.containers import nested_shape
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_MATRIX_ENTRIES
from rmab_env.support.row_set import RowSet

_ENTRIES_WORTH_SAVING = 2**22
_COSTS = Rule(ACTIVE, "cost", "cost", 2, False)  # those of all actions, as one array


def arms_from_arrays(
    actions: Sequence[Action],
    costs: Any = None,
    initial_belief: Any = None,
    observed: Any = False,
    names: Iterable[str | None] | None = None,
    state_names: Iterable[str] | None = None,
    action_names: Labels | None = None,
) -> Arms:
    """Check arms whose arrays each have a first axis of arms, or are shared by all.

    `costs` are those of the active action, or with `action_names` have a last axis of actions.
    """
    observed, given, rows_of = _flags(observed), {}, {}
    for rule, value in arm_fields.by_rule(actions, initial_belief, action_names).items():
        given[rule], rows_of[rule] = _without_repeats(rule.axes, value)
    arrays, as_given = arm_fields.read_arrays(
        given, bool(observed.all()), state_names, action_names, many=True
    )
    arrays[_COSTS], resources = cost_array(costs, action_names)
    row_of = {
        rule: np.arange(len(array)) if (rows := rows_of.get(rule)) is None else rows
        for rule, array in arrays.items()
        if array.ndim > rule.axes
    }
    counts = {rule.title: len(rows) for rule, rows in row_of.items()}
    names = _checked_names(names, counts | ({"observed": len(observed)} if observed.ndim else {}))
    observed = np.broadcast_to(observed, len(names))

    def check(rule: Rule, array: Floats, observed: Any) -> None:
        if rule is _COSTS:
            check_costs(array, resources, action_names or TWO_ACTIONS)
        else:
            arm_fields.check_values(rule, array, observed)

    _check_arms(check, arrays, row_of, observed, names)
    first, kind_of = _grouped(arrays, row_of, observed)
    check_size(len(first), next(iter(arrays.values())).shape[-1], len(actions))
    for rule, rows in row_of.items():
        if len(arrays[rule]) == 1:
            arrays[rule] = arrays[rule][0]
        elif min(len(first), len(arrays[rule])) < len(names):
            arrays[rule] = arrays[rule][rows[first]]
    by_action = np.moveaxis(arrays.pop(_COSTS), (-2, -1), (0, 1))
    amounts = (dict(zip(resources, cost, strict=True)) for cost in by_action)
    parts = arm_fields.with_defaults(arrays, amounts, observed[first])
    return Arms(ArmColumns.of([parts], kind_of), names, as_given)


def _flags(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == bool and value.ndim < 2:
        return value
    if isinstance(value, str) or not np.iterable(value):
        return np.array(value is not None and checks.flag("observed", value))
    return np.array([checks.flag(f"observed[{n}]", x) for n, x in enumerate(value)], dtype=bool)


def _without_repeats(axes: int, value: Any) -> tuple[Any, Ints | None]:
    """A field by arm without the repeats that would be costly to copy, and then each arm's row."""
    shape = nested_shape(value)
    is_by_arm = isinstance(value, list | tuple | np.ndarray) and len(shape) == axes + 1
    if not is_by_arm or math.prod(shape) < _ENTRIES_WORTH_SAVING:
        return value, None
    check_count(len(value))
    is_array = isinstance(value, np.ndarray)
    if is_array and value.strides[0] == 0:
        return value[:1], np.zeros(len(value), dtype=np.int64)
    if is_array and value.size <= MAX_MATRIX_ENTRIES:
        return value, None
    entries = list(value)
    rows: dict[object, int] = {}
    row_by_id: dict[int, int] = {}
    distinct: list[Any] = []
    for identity, entry in {id(entry): entry for entry in entries}.items():
        key = _numbers_key(entry) if math.prod(shape) > MAX_MATRIX_ENTRIES else identity
        row_by_id[identity] = rows.setdefault(key, len(rows))
        if len(rows) > len(distinct):
            distinct.append(entry)
            if len(distinct) * shape[1] ** 2 > MAX_MATRIX_ENTRIES:
                check_size(len(value), shape[1])  # it refuses
    return distinct, np.array([row_by_id[id(entry)] for entry in entries])


def _numbers_key(entry: Any) -> object:
    """Equal for plain arrays with the same numbers. Any other object equals only itself."""
    if type(entry) is not np.ndarray or entry.dtype.kind not in "fiu":
        return id(entry)
    return entry.shape, entry.dtype, hashlib.sha256(entry.tobytes()).digest()


def _checked_names(names: Iterable[str | None] | None, counts: dict[str, int]) -> Names:
    """A name or None for each arm, if all fields agree on how many there are."""
    if names is not None:
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise InputError(f"names must be a list of each arm's name, not {shown(names)}")
        names = tuple(checks.optional_text(f"names[{n}]", name) for n, name in enumerate(names))
        counts["names"] = len(names)
    first, count = next(iter(counts.items()), ("", 1))
    for field, own in counts.items():
        if own != count:
            raise InputError(f"{field} has {own:,} arms, but {first} has {count:,}")
    if not count:
        raise InputError(f"{first} is empty; an instance needs at least one arm")
    check_count(count)
    return names or (None,) * count


def _check_arms(
    check: Callable[[Rule, Floats, Any], None],
    arrays: Mapping[Rule, Floats],
    row_of: Mapping[Rule, Ints],
    observed: Any,
    names: Names,
) -> None:
    """Check the values of all arms at once. The first wrong arm is then checked alone."""

    def has_fault(count: int) -> bool:
        """Whether one of the first `count` arms is wrong."""
        try:
            for rule, array in arrays.items():
                if rule in row_of:
                    rows = row_of[rule][:count]  # they are numbered in order of first appearance
                    seen = np.zeros(rows.max() + 1, dtype=bool)
                    seen[rows[observed[:count]]] = True
                    check(rule, array[: len(seen)], seen)
                else:
                    check(rule, array, observed[:count])
        except InputError:
            return True
        return False

    if has_fault(len(names)):
        n = bisect.bisect_left(range(1, len(names) + 1), True, key=has_fault)
        with located(f"arm {n if names[n] is None else shown(names[n])}"):
            for rule, array in arrays.items():
                own = array[row_of[rule][n]] if rule in row_of else array
                check(rule, own, observed[n])


def _grouped(
    arrays: Mapping[Rule, Floats], row_of: Mapping[Rule, Ints], observed: Any
) -> tuple[Ints, Ints]:
    """The first arm of each kind, and each arm's kind."""
    for rule in row_of:
        if rule.part == "observation":  # a default is the same kind if written with -0.0
            arrays[rule][~arm_fields.differ_from_default(rule.action, arrays[rule])] += 0.0
    flat = {rule: arrays[rule].reshape(len(arrays[rule]), -1) for rule in row_of}
    if any(len(rows) == len(observed) and _surely_distinct(rows) for rows in flat.values()):
        return np.arange(len(observed)), np.arange(len(observed))
    numbers = [RowSet(rows.view(np.int32)).numbers[row_of[rule]] for rule, rows in flat.items()]
    kinds = RowSet(np.column_stack([observed, *numbers]))
    return kinds.first, kinds.numbers


def _surely_distinct(rows: Floats) -> bool:
    """Whether no two rows have the same checksum, which is far quicker to tell than their kinds."""
    checksums = np.sort(rows.view(np.uint64) @ np.arange(1, 2 * rows.shape[1], 2, dtype=np.uint64))
    return bool(np.diff(checksums).all())
