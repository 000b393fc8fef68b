"""The one form of an instance's numbers: columns over its distinct arms, and each arm's row."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from rmab_env.model.action import Action
from rmab_env.model.arm_fields import Parts, check_size, differ_from_default
from rmab_env.model.costs import UNNAMED, Amounts, Cost, by_resource
from rmab_env.model.kinds import ACTIVE, HIDDEN, NEVER, NOISY, OBSERVED, PASSIVE, Kinds, cutoffs_of
from rmab_env.support.arrays import Flags, Floats, Ints, frozen
from rmab_env.support.errors import TooLargeError
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_MATRIX_ENTRIES, MAX_RESOURCES

_ENTRIES_AT_A_TIME = 2**20


@dataclass(frozen=True, eq=False)
class ArmColumns:
    """Read-only arrays, laid out as in `Kinds`. Equal arms give equal arrays, however they came."""

    kind_of: Ints  # (arms,)
    moves: Floats
    rewards: Floats
    states: Ints
    sights: Ints
    own_signals: Floats  # (kinds, actions, K, most signals) the matrices that are no default
    own_signal_counts: Ints  # (kinds, actions) their widths, and 0 for a default
    action_counts: Ints
    costs: Floats
    resources: Labels  # those of the last axis of `costs`: sorted, and each used by some action
    allowed: Flags | None = None  # (kinds, actions, K), true on padding; None if all would be true

    def __post_init__(self) -> None:
        vars(self).update({name: frozen(array) for name, array in self.arrays().items()})

    @classmethod
    def of(cls, arms: Sequence[Parts], kind_of: Ints) -> Self:
        """From the parts of each distinct arm, or from one set of parts that holds them all."""
        shape = int(kind_of.max()) + 1, max(len(actions) for actions, _, _ in arms)
        width = max(initial_belief.shape[-1] for _, initial_belief, _ in arms)
        check_size(shape[0], width, shape[1])
        moves, rewards = np.zeros((*shape, width + 1, width)), np.zeros((*shape, width))
        states, sights, action_counts = (np.empty(shape[0], np.int64) for _ in range(3))
        counts, signals = np.zeros(shape, np.int16), []
        allowed = np.ones(rewards.shape, dtype=bool)
        costs: dict[str, Floats] = defaultdict(lambda: np.zeros(shape))
        for row, (actions, initial_belief, observed) in enumerate(arms):
            rows = row if len(arms) > 1 else slice(None)
            states[rows] = size = initial_belief.shape[-1]
            sights[rows] = HIDDEN + (OBSERVED - HIDDEN) * observed
            moves[rows, ACTIVE, NEVER, :size] = initial_belief
            action_counts[rows] = len(actions)
            for action, (transition, reward, cost, matrix, flags) in enumerate(actions):
                moves[rows, action, :size, :size] = transition
                rewards[rows, action, :size] = reward
                if flags is not None:
                    allowed[rows, action, :size] = flags
                for resource, amount in by_resource(cost).items() if action else ():
                    costs[resource][rows, action] = amount
                if matrix is not None and np.any(is_own := differ_from_default(action, matrix)):
                    counts[rows, action] = is_own * matrix.shape[-1]
                    signals.append((rows, action, matrix))
            if len(costs) > MAX_RESOURCES + 1:  # one may be the unnamed
                raise TooLargeError(
                    f"the costs name more resources than the limit, {MAX_RESOURCES}"
                )
        own = np.zeros(_signals_shape(rewards, counts))
        for rows, action, matrix in signals:
            own[rows, action, : matrix.shape[-2], : matrix.shape[-1]] = matrix
        if signals:
            own[counts == 0] = 0.0
            sights[counts.any(axis=1)] = NOISY
        _pad_actions(action_counts, moves, rewards)
        resources = tuple(sorted(name for name, amounts in costs.items() if amounts.any()))
        stacked = np.zeros((*shape, len(resources)))
        for column, resource in enumerate(resources):
            stacked[..., column] = costs[resource]
        arrays = kind_of, moves, rewards, states, sights, own, counts, action_counts, stacked
        return cls(*arrays, resources, _restricting(allowed))

    @cached_property
    def has_unit_costs(self) -> bool:
        """Whether every arm has two actions, of which the active one costs 1."""
        is_plain = self.resources == (UNNAMED,) and self.costs.shape[1] == 2
        return is_plain and bool((self.costs[:, ACTIVE] == 1).all())

    @cached_property
    def first_arms(self) -> Ints:
        """(kinds,) the first arm of each kind."""
        most_so_far = np.maximum.accumulate(self.kind_of)
        return frozen(most_so_far.searchsorted(np.arange(len(self.states))))

    @cached_property
    def kinds(self) -> Kinds:
        """The columns, with what kernels need to draw from them."""
        counts = np.ones(self.own_signal_counts.shape, dtype=np.int64)
        counts[:, ACTIVE:] = np.where(self.sights == OBSERVED, 1, self.states)[:, None]
        np.copyto(counts, self.own_signal_counts, where=self.own_signal_counts > 0)
        shape = _signals_shape(self.rewards, counts)
        # Many arms with the same default signals share one copy of them.
        share = np.prod(shape) > _ENTRIES_AT_A_TIME and (self.sights == HIDDEN).all()
        share &= (self.action_counts == shape[1]).all()
        laws = self._signal_laws(1 if share else shape[0], shape[-1])
        _pad_actions(self.action_counts, counts, laws)
        signals = [frozen(laws), frozen(cutoffs_of(laws))]
        laws, cutoffs = [np.broadcast_to(x, shape) for x in signals] if share else signals
        columns = self.moves, frozen(cutoffs_of(self.moves)), self.rewards, self.states, self.sights
        return Kinds(*columns, laws, cutoffs, frozen(counts), self.costs, self.action_counts)

    def _signal_laws(self, kinds: int, signals: int) -> Floats:
        """Those of the first `kinds` rows, with the defaults filled in."""
        _, actions, width, widest_own = self.own_signals.shape
        laws, shows = np.zeros((kinds, actions, width, signals)), self.sights[:kinds] != OBSERVED
        laws[shows, PASSIVE, :, 0], laws[shows, ACTIVE:] = 1.0, np.eye(width, signals)
        if widest_own:
            is_own = self.own_signal_counts > 0
            laws[is_own] = 0.0
            laws[is_own, :, :widest_own] = self.own_signals[is_own]
            padding = (self.sights == NOISY)[:, None] & (np.arange(width) >= self.states[:, None])
            laws.transpose(0, 2, 1, 3)[padding] = 0.0
        return laws

    def parts(self, rows: int | Ints, costs: Sequence[Cost] = ()) -> Parts:
        """The parts of one kind, or along a first axis those of some kinds of one shape."""
        first = rows if isinstance(rows, int) else rows.item(0)
        size, actions = self.states.item(first), []
        counts = self.own_signal_counts[first, : self.action_counts.item(first)].tolist()
        for n, count in enumerate(counts):
            signals = frozen(self.own_signals[rows, n, :size, :count].copy()) if count else None
            moves, rewards = self.moves[rows, n, :size, :size], self.rewards[rows, n, :size]
            allowed = None if self.allowed is None else _restricting(self.allowed[rows, n, :size])
            actions.append(Action(moves, rewards, costs[n] if costs else None, signals, allowed))
        return actions, self.moves[rows, ACTIVE, NEVER, :size], self.sights.item(first) == OBSERVED

    def by_shape(self, rows: Ints) -> Iterator[Ints]:
        """The places in `rows` of each set of kinds that agree in their sight and their shapes."""
        sizes = [self.states, self.sights, self.action_counts, *self.own_signal_counts.T]
        if self.allowed is not None:
            sizes.extend(np.all(self.allowed, axis=2).T)
        shapes, is_left = np.array([column[rows] for column in sizes]), np.ones(len(rows), bool)
        while is_left.any():
            is_alike = (shapes == shapes[:, is_left.argmax(), None]).all(axis=0)
            yield np.flatnonzero(is_alike)
            is_left &= ~is_alike

    def costs_of(self, kind: int) -> list[Cost]:
        """What each of a kind's actions costs, as `Action` takes it."""
        if self.has_unit_costs:
            return [0, 1]
        rows = self.costs[kind, : self.action_counts.item(kind)].tolist()
        if self.resources in ((), (UNNAMED,)):
            return [sum(row) for row in rows]
        used = [{name: x for name, x in zip(self.resources, row, strict=True) if x} for row in rows]
        return [cost.get(UNNAMED, Amounts(cost) or 0) for cost in used]

    def take(self, positions: Ints) -> "ArmColumns":
        """The columns of some arms of one size, without the kinds and signals that they lack."""
        rows, first, kind_of = np.unique(
            self.kind_of[positions], return_index=True, return_inverse=True
        )
        order = np.argsort(first)
        taken = {name: x[rows[order]] for name, x in self.arrays().items() if name != "kind_of"}
        used = taken["costs"].any(axis=(0, 1))
        taken["costs"] = taken["costs"][..., used].copy()
        taken["own_signals"] = taken["own_signals"][..., : taken["own_signal_counts"].max()].copy()
        if self.allowed is not None:
            taken["allowed"] = _restricting(taken["allowed"])
        resources = tuple(compress(self.resources, used))
        return replace(self, kind_of=np.argsort(order)[kind_of], resources=resources, **taken)

    def arrays(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: x for name, x in values.items() if isinstance(x, np.ndarray)}

    def equals(self, other: "ArmColumns") -> bool:
        """Whether the arms have the same numbers, bit for bit."""
        if (self.allowed is None) != (other.allowed is None):
            return False
        same_bits = (
            np.array_equal(ours.view(f"i{ours.itemsize}"), theirs.view(f"i{theirs.itemsize}"))
            for ours, theirs in zip(self.arrays().values(), other.arrays().values(), strict=True)
        )
        return self is other or (self.resources == other.resources and all(same_bits))

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        # Through the constructor, because NumPy unpickles arrays as writable.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


def _restricting(allowed: Flags) -> Flags | None:
    return None if allowed.all() else allowed


def _pad_actions(action_counts: Ints, *columns: Any) -> None:
    """Fill the actions that a kind lacks with its passive one."""
    for action in range(action_counts.min(), action_counts.max()):
        for column in columns:
            column[action_counts <= action, action] = column[action_counts <= action, PASSIVE]


def _signals_shape(rewards: Floats, counts: Ints) -> tuple[int, ...]:
    kinds, _, width = rewards.shape
    if (entries := kinds * width * (most := int(counts.max()))) > MAX_MATRIX_ENTRIES:
        raise TooLargeError(
            f"the signals need {entries:,} matrix entries; the limit is {MAX_MATRIX_ENTRIES:,}, "
            "so use fewer distinct arms or fewer signals"
        )
    return (*rewards.shape, most)
