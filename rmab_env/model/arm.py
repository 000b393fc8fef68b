"""One arm: a Markov chain, and how it is seen.

An active arm in state s pays `reward[s]`, shows a signal of s and moves by `active_transition`. A
passive arm pays `passive_reward[s]`, shows another and moves by `transition`. By default the first
signal is s itself and the second says nothing, which is the paper's model.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, wraps
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

import numpy as np

from rmab_env.model import arm_fields
from rmab_env.model.action import (
    ARRAY_FIELDS,
    SIGNAL_FIELDS,
    TWO_ACTIONS,
    Action,
    arm_arrays,
    checked_actions,
    two_actions,
)
from rmab_env.model.arm_fields import AsGiven, Field, Parts, default_signals
from rmab_env.model.columns import ArmColumns
from rmab_env.model.costs import Cost, by_resource, checked_cost
from rmab_env.model.kinds import ACTIVE, HIDDEN, NOISY, OBSERVED, PASSIVE, Kinds
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Floats, frozen
from rmab_env.support.containers import state_number
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.labels import Labels

Arguments = ParamSpec("Arguments")
ArmT = TypeVar("ArmT", bound="Arm")


def _keeping_names(init: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Let `dataclasses.replace` hand on an arm's actions and labels, which no argument gives."""

    @wraps(init)
    def construct(*arguments: Any, _named: Any = None, _labels: Any = None, **fields: Any) -> None:
        vars(arguments[0])["_kept"] = _named or {}, _labels
        init(*arguments, **fields)

    return construct


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Arm:
    """One arm of a restless bandit: a Markov chain with K states, its rewards and how it is seen.

    An arm cannot be changed once it is made. `Arm.from_actions` makes one with more than two
    actions, whose fields are then those of the first two. A field may be an array, a dict by state
    (for a matrix, a dict of rows) or a pandas object. The last is matched by label to
    `state_names`, or else to the rows of `transition`.

    Args:
        transition: K-by-K matrix of a passive slot. Row i is the law of the state after i.
        reward: What an active slot pays, by state.
        initial_belief: Law of the first state. The default is the stationary law of `transition`.
        active_transition: K-by-K matrix of an active slot. The default is `transition`.
        passive_reward: What a passive slot pays, by state. The default is zero.
        name: A label for tables, plots and errors.
        observation: K-by-signals matrix. Row s is the law of what an active slot shows in state s,
            before the arm moves. The default shows the state.
        passive_observation: The same for a passive slot. The default shows nothing.
        observed: Whether the state is seen before every decision, the first included.
        state_names: What to call the states, in output, in files and wherever one is given.
        cost: What an activation costs: a number, or a dict by resource. The default is 1.
        allowed: By state, True or False (or 1 or 0): whether an observed arm may be activated
            there. It is kept as None if the arm always may.

    Attributes:
        actions: The matrix, reward, cost and signals of each action, the passive one first.
        action_names: "passive" and "active", unless it was given others.
        has_costs: Whether it has more than two actions, or an activation costs anything but 1.
        is_restricted: Whether some action is not allowed in some state.
        signal_matrices: `observation` and `passive_observation`, where they are not the default.
        state_labels: `state_names`, or else what labelled arrays or headings call the states.
            Neither plays a part in equality or fingerprints.
        omits_passive_reward: Whether it has its own `active_transition`, but was given no
            `passive_reward`.

    Raises:
        InputError: If a shape or a number is invalid, such as a row that does not sum to 1.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> arm.initial_belief
    array([0.75, 0.25])
    """

    transition: Floats
    reward: Floats
    initial_belief: Floats
    active_transition: Floats
    passive_reward: Floats
    name: str | None
    observed: bool = False
    cost: Cost = 1
    state_names: Labels | None = None
    allowed: Flags | None = None
    if TYPE_CHECKING:  # no fields, which `dataclasses.replace` would hand on
        actions: tuple[Action, ...] = dataclasses.field(init=False)
        action_names: Labels = dataclasses.field(init=False)
        has_costs: bool = dataclasses.field(init=False)
        is_restricted: bool = dataclasses.field(init=False)
        signal_matrices: Mapping[str, Floats] = dataclasses.field(init=False)
        state_labels: Labels | None = dataclasses.field(init=False)
        omits_passive_reward: bool = dataclasses.field(init=False)
    else:  # properties, which `dataclasses.replace` keeps only if they are fields
        observation: Floats
        passive_observation: Floats
        _labels: Labels | None
        _named: Mapping[str, Action] | None

    @_keeping_names
    def __init__(
        self,
        transition: Field,
        reward: Field,
        initial_belief: Field | None = None,
        active_transition: Field | None = None,
        passive_reward: Field | None = None,
        name: str | None = None,
        observation: Field | None = None,
        passive_observation: Field | None = None,
        observed: bool = False,
        state_names: Iterable[str] | None = None,
        cost: Cost | None = None,
        allowed: Field | None = None,
    ) -> None:
        actions = two_actions(locals())
        named, labels = vars(self).pop("_kept")
        actions += [*named.values()][ACTIVE + 1 :]
        with _located(name):
            checked = _checked(actions, initial_belief, observed, state_names, (*named,), labels)
            _fill(self, *checked, checks.optional_text("name", name))

    @classmethod
    def from_actions(
        cls,
        actions: Mapping[str, Action],
        initial_belief: Field | None = None,
        observed: bool = False,
        name: str | None = None,
        state_names: Iterable[str] | None = None,
    ) -> Self:
        """An arm with any number of actions, each with its own matrix, reward, cost and signals.

        Args:
            actions: Two or more, by name. The first is passive, and must be free.
            initial_belief: Law of the first state. The default is the passive stationary law.
            observed: The state is seen before every decision, the first included.
            name: A label for tables, plots and errors.
            state_names: What to call the states.

        Returns:
            The arm. The names of its actions play no part in equality or fingerprints.

        Raises:
            InputError: If a matrix, a reward or a cost is invalid. The message names the action.

        >>> arm = Arm.from_actions({
        ...     "wait": Action([[1, 0], [0.2, 0.8]], [0, 1]),
        ...     "call": Action([[0.6, 0.4], [0.1, 0.9]], [0, 1], cost=0.5),
        ...     "visit": Action([[0.1, 0.9], [0, 1]], [0, 1], cost=3),
        ... })
        >>> [action.cost for action in arm.actions]
        [0, 0.5, 3]
        """
        with _located(name):
            named = checked_actions(actions)
            checked = _checked([*named.values()], initial_belief, observed, state_names, (*named,))
            return _fill(cls.__new__(cls), *checked, checks.optional_text("name", name))

    @property
    def _named(self) -> Mapping[str, Action] | None:
        """Its actions by name, unless they are just those that the constructor makes."""
        named = dict(zip(self.action_names, self.actions, strict=True))
        return None if self.action_names == TWO_ACTIONS else named

    @cached_property
    def kinds(self) -> Kinds:
        """Its numbers as kernels read them: the `kinds` of an instance of this arm alone."""
        return ArmColumns.of([parts_of(self)], np.zeros(1, dtype=np.int64)).kinds

    @property
    def observation(self) -> Floats:
        """The law of an active slot's signal in each state, of shape (K, signals)."""
        return self.signal_matrices.get("observation", default_signals(False, self.states))

    @property
    def passive_observation(self) -> Floats:
        """The law of a passive slot's signal in each state, of shape (K, signals)."""
        return self.signal_matrices.get("passive_observation", default_signals(True, self.states))

    @property
    def sight(self) -> int:
        """HIDDEN, NOISY or OBSERVED."""
        is_noisy = any(action.observation is not None for action in self.actions)
        return OBSERVED if self.observed else NOISY if is_noisy else HIDDEN

    @property
    def _labels(self) -> Labels | None:
        """The labels that its own plain arrays would not give a copy."""
        return None if self.state_names else self.state_labels

    @property
    def states(self) -> int:
        """The number of hidden states, K."""
        return len(self.reward)

    def renamed(self, name: str | None) -> Self:
        """A copy with another name. It shares this arm's arrays, so it costs almost no memory.

        Args:
            name: The copy's name.

        Returns:
            The copy.

        Raises:
            InputError: If the name is not text.

        >>> Arm([[1]], [0]).renamed("pump").name
        'pump'
        """
        if checks.optional_text("name", name) == self.name:
            return self
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), digest=self.digest, name=name)
        return copy

    def belief_after(self, state: int | str, slots: int, action: int | str = ACTIVE) -> Floats:
        """The belief when the arm was activated in `state`, `slots` slots ago (1 or more).

        `state` and `action`, the one that it was given then, are positions or names. An observed
        arm is seen now, so its `slots` are 0. A noisy arm's state is never seen.
        """
        if isinstance(action, str):
            action = self.action_names.index(checks.one_of("action", action, self.action_names))
        action, last = checks.whole_number("action", action, low=0), len(self.action_names) - 1
        if not PASSIVE < action <= last:
            raise InputError(f"action must be from 1 to {last}, not {action}; 0 is the passive one")
        if isinstance(state, str):
            state = state_number(state, self.state_labels, self.states)
        state = checks.whole_number("the last state seen", state, low=0)
        if state >= self.states:
            raise InputError(f"there is no state {state}: states are 0 to {self.states - 1}")
        if self.sight == NOISY:
            raise InputError("a noisy arm's belief depends on all its signals; give the belief")
        if self.observed:
            if checks.whole_number("the number of slots ago", slots, low=0):
                raise InputError("an observed arm is seen in every slot, so the slots ago are 0")
            return np.eye(1, self.states, state)[0]
        slots = checks.whole_number("the number of slots ago", slots, limit=10**9)
        moved: Floats = self.actions[action].transition[state]
        belief = moved @ np.linalg.matrix_power(self.transition, slots - 1)
        return belief / belief.sum()

    def content(self) -> bytes:
        """The arm's numbers. Arms with equal content behave alike, whatever their names."""
        parts = [getattr(self, field).tobytes() for field in ARRAY_FIELDS]
        for field, array in self.signal_matrices.items():
            parts += [f"{field}{array.shape}".encode(), array.tobytes()]
        for action in self.actions[ACTIVE + 1 :]:
            for part, array in action._asdict().items():
                if isinstance(array, np.ndarray):
                    parts += [f"further {part}{array.shape}".encode(), array.tobytes()]
        for action in self.actions if self.has_costs else ():
            amounts = by_resource(action.cost).items()
            parts.append(repr(sorted((name, float(x)) for name, x in amounts if x)).encode())
        for n, action in enumerate(self.actions if self.is_restricted else ()):
            if action.allowed is not None:
                parts += [f"allowed {n}".encode(), action.allowed.tobytes()]
        return b"".join(parts) + b"observed" * self.observed

    @cached_property
    def digest(self) -> bytes:
        """A SHA-256 of `content()`, so that copies of a large arm are compared quickly."""
        return hashlib.sha256(self.content()).digest()

    def __repr__(self) -> str:
        if self._named:
            names = ["initial_belief", "observed", "name"]
        else:
            names = [*ARRAY_FIELDS, "name", "observed", *self.signal_matrices]
            names += ["cost"] * self.has_costs + ["allowed"] * self.is_restricted
        if self.state_names:
            names.append("state_names")
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        if self._named:
            return f"{type(self).__qualname__}.from_actions({self._named!r}, {arguments})"
        return f"{type(self).__qualname__}({arguments})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Arm):
            return NotImplemented
        return self.name == other.name and self.digest == other.digest

    def __hash__(self) -> int:
        return hash((self.name, self.digest))

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        has_passive_reward = not self.omits_passive_reward
        given = AsGiven(self.state_labels, self.state_names, has_passive_reward, self.action_names)
        return _unpickled, (type(self), parts_of(self), given, self.name)


def parts_of(arm: Arm) -> Parts:
    return arm.actions, arm.initial_belief, arm.observed


def arm_of(parts: Parts, as_given: AsGiven, name: str | None) -> Arm:
    """An arm of read-only arrays that have already passed its checks."""
    return _fill(Arm.__new__(Arm), parts, as_given, name)


def _checked(
    actions: Sequence[Action],
    initial_belief: Any,
    observed: Any,
    state_names: Any,
    action_names: Labels,
    labels: Labels | None = None,
) -> tuple[Parts, AsGiven]:
    """Check one arm. The actions have no names if they came as the fields of `Arm`."""
    observed = observed is not None and checks.flag("observed", observed)
    given = arm_fields.by_rule(actions, initial_belief, action_names)
    arrays, as_given = arm_fields.read_arrays(given, observed, state_names, action_names, labels)
    costs = [checked_cost(x.cost, n, action_names or TWO_ACTIONS) for n, x in enumerate(actions)]
    return arm_fields.with_defaults(arrays, costs, observed), as_given


def _fill(arm: ArmT, parts: Parts, as_given: AsGiven, name: str | None) -> ArmT:
    """Give a new arm its attributes. Those that are arrays belong to its actions."""
    actions, initial_belief, observed = parts
    passive, active = actions[:2]
    arrays = arm_arrays(actions, initial_belief)
    signals = {field: arrays.pop(field) for field in SIGNAL_FIELDS if field in arrays}
    vars(arm).update(
        arrays,
        name=name,
        observed=observed,
        cost=1 if active.cost == 1 else active.cost,
        state_names=as_given.state_names,
        allowed=active.allowed,
        actions=tuple(actions),
        action_names=as_given.action_names or TWO_ACTIONS,
        has_costs=active.cost != 1 or len(actions) > 2,
        is_restricted=any(action.allowed is not None for action in actions),
        signal_matrices=MappingProxyType(signals),
        state_labels=as_given.state_names or as_given.state_labels,
        omits_passive_reward=not as_given.has_passive_reward
        and active.transition is not passive.transition
        and active.transition.tobytes() != passive.transition.tobytes(),
    )
    return arm


def _unpickled(cls: type[Arm], parts: Parts, as_given: AsGiven, name: str | None) -> Arm:
    def locked(part: Any) -> Any:  # NumPy unpickles arrays as writable
        return frozen(part) if isinstance(part, np.ndarray) else part

    actions, initial_belief, observed = parts
    parts = [Action(*map(locked, action)) for action in actions], locked(initial_belief), observed
    return _fill(cls.__new__(cls), parts, as_given, name)


def _located(name: object) -> AbstractContextManager[None]:
    return nullcontext() if name is None else located(f"arm {shown(name)}")
