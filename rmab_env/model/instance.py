"""A restless bandit: arms, a budget, a discount and a horizon."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.model.action import two_actions
from rmab_env.model.action_arrays import split_by_action
from rmab_env.model.affordable import (
    checked_budget,
    costs_within,
    limits_by_slot,
    resources_of,
    warn_if_unaffordable,
)
from rmab_env.model.arm import Arm
from rmab_env.model.arm_fields import Field
from rmab_env.model.arms import Arms
from rmab_env.model.costs import BudgetLike, by_resource
from rmab_env.model.deadlines import Deadlines
from rmab_env.model.fingerprints import fingerprint_of
from rmab_env.model.from_arrays import arms_from_arrays
from rmab_env.model.kinds import (
    ACTIVE,
    HIDDEN,
    NEVER,
    OBSERVED,
    PASSIVE,
    Kinds,
    PackedArms,
    PackedSignals,
)
from rmab_env.model.rules import RULE_NAMES, UNLIMITED, ByArm, Rules, RuleSettings, checked_rule
from rmab_env.support import checks
from rmab_env.support.arrays import ArrayT, Floats, Ints, frozen
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_MATRIX_ENTRIES


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Instance:
    """A restless bandit problem: its arms, budget, discount and horizon.

    The goal is to maximise the expected sum of `discount**t * reward[t]` over the slots. With
    no horizon and a discount of 1, it is the long-run average reward of a slot instead. An
    instance cannot be changed once it is made, but `replace` makes a changed copy.

    Args:
        arms: The arms. They may differ in their number of states.
        budget: Exactly this many arms are active in every slot. With costs or rules, it is the
            most that a slot may spend: a number, or a dict by resource. A list in place of a
            number gives each slot its own.
        discount: Above 0 and at most 1. The first slot is undiscounted.
        horizon: The number of slots, or `math.inf` for no end.
        name: A label for tables and plots.
        description: One line on what it models or where it comes from.
        at_most: Whether some budget may be left unspent. By default only with costs or rules.
        min_rest: After an activation, an arm is passive for at least this many slots. Like the
            other rules, it is a number, or a list with a number or None for each arm.
        max_rest: An arm is never passive for more slots in a row, counted from its arrival.
        arrival, departure: An arm is present for `arrival <= slot < departure`. An absent arm is
            frozen, pays nothing and cannot act.
        rested: For arms that were active before the first slot, the passive slots since then.

    Attributes:
        has_costs: False only for two actions, activations that cost 1 and a whole budget.
        rules: The rules as arrays by arm, or None if there are none.

    Raises:
        InputError: If a setting is invalid, the budget does not suit the arms, or it is not
            certain that the rules can always be kept.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> Instance([arm] * 6, budget=2, discount=0.95, horizon=10)
    Instance(name=None, arms=<6 arms>, budget=2, discount=0.95, horizon=10)
    """

    arms: tuple[Arm, ...] | Arms
    budget: Any  # an int, unless it `has_costs` or differs by slot
    discount: float
    horizon: Any  # an int, unless it `is_endless`
    name: str | None
    description: str | None
    at_most: bool
    min_rest: ByArm
    max_rest: ByArm
    arrival: ByArm
    departure: ByArm
    rested: ByArm
    if TYPE_CHECKING:  # no field, which `dataclasses.replace` would hand on
        _arms: Arms = dataclasses.field(init=False)
        has_costs: bool = dataclasses.field(init=False)
        rules: Rules | None = dataclasses.field(init=False)
        deadlines: Deadlines | None = dataclasses.field(init=False)

    def __init__(
        self,
        arms: Iterable[Arm],
        budget: BudgetLike,
        discount: float,
        horizon: float,
        name: str | None = None,
        description: str | None = None,
        at_most: bool | None = None,
        min_rest: ArrayLike | None = None,
        max_rest: ArrayLike | None = None,
        arrival: ArrayLike | None = None,
        departure: ArrayLike | None = None,
        rested: ArrayLike | None = None,
    ) -> None:
        arms, horizon = Arms.of(arms), checks.horizon(horizon)
        given = zip(RULE_NAMES, (min_rest, max_rest, arrival, departure, rested), strict=True)
        rules = {rule: checked_rule(rule, value, arms.names) for rule, value in given}
        has_rules = arms.allowed is not None or any(x is not None for x in rules.values())
        budget, has_costs, has_rules, at_most = checked_budget(budget, at_most, arms, has_rules)
        vars(self).update(
            _arms=arms,
            arms=arms.for_users(),
            budget=budget,
            discount=checks.discount_factor(discount),
            horizon=horizon,
            name=checks.optional_text("name", name),
            description=checks.optional_text("description", description),
            at_most=at_most,
            has_costs=has_costs,
            rules=None,
            deadlines=None,
            **rules,
        )
        if has_rules:
            limits = limits_by_slot(budget, horizon)
            vars(self)["rules"] = found = Rules.of(rules, len(arms), horizon, limits, arms.allowed)
            if (found.max_rest < UNLIMITED).any():
                vars(self)["deadlines"] = Deadlines(found, self.kinds, self.kind_of)
        if has_costs:
            warn_if_unaffordable(arms, self._costs, self.limits, self.resources)

    @classmethod
    def from_arrays(
        cls,
        transition: Field,
        reward: Field,
        initial_belief: Field | None = None,
        active_transition: Field | None = None,
        passive_reward: Field | None = None,
        *,
        observation: Field | None = None,
        passive_observation: Field | None = None,
        observed: ArrayLike | None = False,
        state_names: Iterable[str] | None = None,
        cost: Field | None = None,
        allowed: Field | None = None,
        budget: BudgetLike,
        discount: float,
        horizon: float,
        names: Iterable[str | None] | None = None,
        name: str | None = None,
        description: str | None = None,
        at_most: bool | None = None,
        **rules: Unpack[RuleSettings],
    ) -> Self:
        """Make an instance from stacked arrays, which is far faster than making each `Arm`.

        The arguments are those of `Arm` and `Instance`, and `names` are the arms' names. Each array
        has a first axis of arms, or none if all arms share it. All share `state_names`. Above 1,000
        arms, `arms` is a sequence that makes each `Arm` when it is read.

        >>> matrices = np.full((50, 2, 2), 0.5)
        >>> len(Instance.from_arrays(matrices, [0, 1], budget=5, discount=0.9, horizon=10).arms)
        50
        """
        actions = two_actions(locals())
        arms = arms_from_arrays(actions, cost, initial_belief, observed, names, state_names)
        return cls(arms, budget, discount, horizon, name, description, at_most, **rules)

    @classmethod
    def from_action_arrays(
        cls,
        transitions: ArrayLike,
        rewards: ArrayLike,
        costs: Field | None = None,
        *,
        action_names: Iterable[str] | None = None,
        observations: Field | None = None,
        allowed: Field | None = None,
        initial_belief: Field | None = None,
        observed: ArrayLike | None = False,
        state_names: Iterable[str] | None = None,
        budget: BudgetLike,
        discount: float,
        horizon: float,
        names: Iterable[str | None] | None = None,
        name: str | None = None,
        description: str | None = None,
        at_most: bool | None = None,
        **rules: Unpack[RuleSettings],
    ) -> Self:
        """An instance from arrays with an axis of actions, of which the first is passive.

        Each array has a first axis of arms before the shape below, or none if all arms share it.
        The other arguments are those of `from_arrays`.

        Args:
            transitions: (actions, K, K).
            rewards: (actions, K).
            costs: (actions,), or a dict of such arrays by resource. The default is 0 for the
                passive action and 1 for the others.
            action_names: The default is "passive", then "active" or "action 1", "action 2"...
            observations: (actions, K, signals), or a dict by action name of (K, signals) arrays
                for those actions that do not show the default.
            allowed: (actions, K) flags as in `Action`, or a dict by action name of (K,) flags for
                those actions that are restricted.

        Returns:
            The same instance as from a list of `Arm.from_actions`, but far sooner.

        Raises:
            InputError: If a shape or a number is invalid. The message names the arm and the action.

        >>> instance = Instance.from_action_arrays(
        ...     np.full((100, 3, 2, 2), 0.5), [[0, 0], [0, 1], [1, 2]], {"hours": [0, 1, 2.5]},
        ...     budget={"hours": 40}, discount=0.9, horizon=10,
        ... )
        >>> instance.action_names(0), instance.resources
        (('passive', 'action 1', 'action 2'), ('hours',))
        """
        actions, named = split_by_action(transitions, rewards, observations, allowed, action_names)
        arms = arms_from_arrays(actions, costs, initial_belief, observed, names, state_names, named)
        return cls(arms, budget, discount, horizon, name, description, at_most, **rules)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, as in `instance.replace(horizon=10)`."""
        changes.setdefault("arms", self._arms)  # with the columns that it already has
        changes.setdefault("at_most", self.at_most or None)  # new costs may require it
        return dataclasses.replace(self, **changes)

    @property
    def is_endless(self) -> bool:
        """Whether it has no horizon."""
        return bool(self.horizon == math.inf)

    @property
    def is_averaged(self) -> bool:
        """Whether its goal is the long-run average reward of a slot, and not a sum."""
        return self.is_endless and self.discount == 1

    def check_horizon(self, instead: str) -> None:
        """Refuse, on behalf of a method that needs a horizon, if there is none."""
        if self.is_endless:
            raise InputError(f"it needs a horizon, and this instance has none; use {instead}")

    def discounted(self, slot_rewards: Floats) -> float:
        """The discounted sum of a reward per slot."""
        return float(slot_rewards @ self.discount ** np.arange(len(slot_rewards)))

    @property
    def arm_names(self) -> list[str]:
        """Each arm's name, or its position if it has none."""
        return [name or f"arm {position}" for position, name in enumerate(self._arms.names)]

    def action_names(self, arm: int) -> Labels:
        """What the actions of the arm at a position are called, the passive one first."""
        return self._arms.action_names(range(len(self._arms))[arm])

    @property
    def resources(self) -> Labels:
        """The names of the budget's resources, or ("budget",) if it is a number."""
        return resources_of(self.budget)

    @cached_property
    def limits(self) -> Floats:
        """(resources,) how much of each a slot may use, at the most."""
        return frozen(np.array([np.max(x) for x in by_resource(self.budget).values()], dtype=float))

    @cached_property
    def _costs(self) -> Floats:
        return costs_within(self.budget, self._arms) if self.has_costs else self._arms.columns.costs

    @cached_property
    def kinds(self) -> Kinds:
        """The distinct arms as padded, read-only arrays."""
        return self._arms.columns.kinds._replace(costs=self._costs)

    @cached_property
    def kind_of(self) -> Ints:
        """(arms,) each arm's row in `kinds`."""
        return self._arms.columns.kind_of

    @cached_property
    def first_arms(self) -> Ints:
        """(kinds,) the first arm of each kind."""
        return self._arms.columns.first_arms

    def has_same_arms(self, other: Instance) -> bool:
        """Whether the arms of both have the same numbers, whatever their names."""
        return self._arms.columns.equals(other._arms.columns)

    def by_arm(self, column: ArrayT) -> ArrayT:
        """A column of `kinds`, with a row for every arm."""
        if len(column) == len(self.kind_of):
            return column
        if (entries := len(self.kind_of) * column[0].size) > 4 * MAX_MATRIX_ENTRIES:
            raise TooLargeError(
                f"a row for each of {len(self.kind_of):,} arms needs {entries:,} entries; the "
                f"limit is {4 * MAX_MATRIX_ENTRIES:,}, so read instance.kinds and instance.kind_of"
            )
        return cast(ArrayT, frozen(column[self.kind_of]))

    @cached_property
    def packed(self) -> PackedArms:
        """The moves and rewards in `kinds`, with a row for every arm."""
        return PackedArms._make(self.by_arm(getattr(self.kinds, x)) for x in PackedArms._fields)

    @cached_property
    def signals(self) -> PackedSignals:
        """The signals in `kinds`, with a row for every arm."""
        columns = (getattr(self.kinds, f"signal_{x}") for x in PackedSignals._fields[1:])
        return PackedSignals(self.sights, *map(self.by_arm, columns))

    @cached_property
    def sights(self) -> Ints:
        """(arms,) each arm's `sight`."""
        return self.by_arm(self._arms.columns.sights)

    @cached_property
    def signal_counts(self) -> Ints:
        """(arms,) how many values `View.last_state` can take, apart from -1."""
        kinds = self.kinds
        passive, others = kinds.signal_counts[:, PASSIVE], kinds.signal_counts[:, ACTIVE:]
        is_real = np.arange(ACTIVE, ACTIVE + others.shape[1]) < kinds.action_counts[:, None]
        signals = (others * is_real).sum(axis=1) + passive * (passive > 1)
        return self.by_arm(frozen(np.where(kinds.sights == OBSERVED, kinds.states, signals)))

    @cached_property
    def is_general(self) -> bool:
        """Whether it leaves the paper's model by an arm's sight or by `at_most`."""
        return self.at_most or bool((self.sights != HIDDEN).any())

    def part(self, positions: Ints) -> Instance:
        """Some of the arms, in order, for work on single arms. The budget is kept if it fits.

        Of the rules, only the allowed states are kept.
        """
        if len(positions) == len(self.arms) and self.rules is None:
            return self
        arms = self._arms.take(positions)
        arms.checked_limits |= self._arms.checked_limits
        counts_arms = arms.has_unit_costs and not isinstance(self.budget, Mapping)
        most = {name: np.max(x).item() for name, x in by_resource(self.budget).items()}
        budget: Any = most if isinstance(self.budget, Mapping) else max(most.values())
        budget = min(max(budget, 1), len(arms)) if counts_arms else budget
        part = self.replace(arms=arms, budget=budget, **dict.fromkeys(RULE_NAMES))
        vars(part)["longest_stay"] = self.longest_stay  # so that its graph is no larger
        return part

    @cached_property
    def longest_stay(self) -> Any:
        """The most slots that one arm is present for."""
        if self.rules is None or self.is_endless:
            return self.horizon
        return max(1, int((self.rules.departure - self.rules.arrival).max()))

    @property
    def rule_settings(self) -> dict[str, ByArm]:
        """The rests, arrivals and departures that were given, by name."""
        return {name: value for name in RULE_NAMES if (value := getattr(self, name)) is not None}

    @cached_property
    def reward_range(self) -> float:
        """A positive unit for how much one decision matters, whatever constant is added."""
        rewards, states = self.kinds.rewards, self.kinds.states
        real = np.arange(rewards.shape[2]) < states[:, None]
        gains = (rewards[:, ACTIVE:] - rewards[:, PASSIVE, None]).transpose(0, 2, 1)[real]
        resting = (rewards[:, PASSIVE] - rewards[:, PASSIVE, :1])[real]
        return float(max(np.ptp(gains), np.abs(resting).max()) or np.abs(gains).max()) or 1.0

    @cached_property
    def ordinary_range(self) -> float:
        """`reward_range`, without any rewards that dwarf the rest, as a large penalty does."""
        rewards, states = self.kinds.rewards, self.kinds.states
        real = np.arange(rewards.shape[2]) < states[:, None, None]
        rewards = np.where(real, rewards, rewards[..., :1]).reshape(len(rewards), -1)
        # Counting from each arm's reward nearest to 0 removes an offset, and loses no digits.
        nearest = np.take_along_axis(rewards, np.abs(rewards).argmin(axis=1)[:, None], axis=1)
        sizes = np.abs(rewards - nearest)
        sizes = np.unique(sizes[sizes > 1e-15 * np.abs(nearest)])  # a repeated penalty counts once
        if not len(sizes) or self.reward_range <= 1e3 * (small := sizes[len(sizes) // 10]):
            return self.reward_range
        return float(sizes[sizes <= 100 * small][-1])

    @cached_property
    def action_gains(self) -> Floats:
        """(kinds, actions, K) by state, what each action adds to the next slot's passive reward."""
        moves, rewards, states = self.kinds.moves, self.kinds.rewards, self.kinds.states
        real = np.arange(rewards.shape[2]) < states[:, None]
        resting = (rewards[:, PASSIVE] - rewards[:, PASSIVE, :1]) * real  # a constant adds nothing
        gains = np.zeros(rewards.shape)
        for action in range(ACTIVE, rewards.shape[1]):
            effect = moves[:, action, :NEVER] - moves[:, PASSIVE, :NEVER]
            gains[:, action] = np.einsum("nij,nj->ni", effect, resting)
        return frozen(gains)

    @cached_property
    def kind_gains(self) -> Floats:
        """(kinds, K) the `action_gains` of the first active action."""
        return frozen(self.action_gains[:, ACTIVE].copy())

    @cached_property
    def next_slot_gains(self) -> Floats:
        """(arms, K) `kind_gains`, with a row for every arm."""
        return self.by_arm(self.kind_gains)

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of every number in the instance. Only the names of resources play a part."""
        budget = (self.resources, self.limits.tolist()) if self.has_costs else self.budget
        settings: tuple[Any, ...] = budget, self.discount, self.horizon
        if self.rules is not None:
            settings += self.rules.limits.tolist(), self.rule_settings
        return fingerprint_of(self._arms.columns, settings, self.has_costs, self.at_most)

    def _compared(self) -> tuple[Any, ...]:
        settings = self.budget, self.resources, self.discount, self.horizon, self.at_most
        return *settings, self.rule_settings, self._arms

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Instance) or type(other) is not type(self):
            return NotImplemented
        return self._compared() == other._compared()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        budget = self.budget if self.rules is None else shown(self.budget)
        more = {"at_most": True} if self.at_most else {}
        more_text = "".join(f", {key}={shown(x)}" for key, x in (more | self.rule_settings).items())
        return (
            f"Instance(name={self.name!r}, arms=<{len(self.arms)} arms>, budget={budget}, "
            f"discount={self.discount}, horizon={self.horizon}{more_text})"
        )

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        _, *settings = (getattr(self, field.name) for field in dataclasses.fields(self))
        if self.has_costs:
            return _without_warning, (type(self), self.limits.tobytes(), self._arms, *settings)
        return type(self), (self._arms, *settings)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def _without_warning(cls: type[Instance], limits: bytes, arms: Any, *settings: Any) -> Instance:
    """Unpickle an instance with costs, whose maker has already had any warning."""
    arms = Arms.of(arms)
    arms.checked_limits.add(limits)
    return cls(arms, *settings)
