"""The arms that a plan is made for: from a fit, an instance or a file, with their costs."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rmab_env import Arm, InputError, Instance, load_instance
from rmab_env.estimation.cautions import CALLS_ALONE
from rmab_env.estimation.fitted import Fitted, stored_fit
from rmab_env.estimation.stored import StoredFit, load_fit
from rmab_env.model.arms import Arms
from rmab_env.model.costs import Cost, checked_amounts
from rmab_env.model.kinds import NOISY
from rmab_env.model.rules import checked_rule
from rmab_env.suite.catalog import ANY_BUDGET, is_shipped
from rmab_env.support import checks
from rmab_env.support.errors import located, shown, unknown
from rmab_env.support.spelling import cell_text

_DEFAULTS: dict[str, Any] = {"discount": 0.95, "horizon": 50}
_RESTS = ("min_rest", "max_rest")


class Source:
    """What `plan` was told of the arms, checked.

    Attributes:
        groups, reading: As in `StoredFit`. They are empty unless the arms come from a fit.
        stored: A function that gives the `StoredFit`, whose population may have to be fitted first.
        has_effect: Whether acting changes how some arm moves.
        counts_arms: Whether the budget is a count, which may exceed the number of arms.
        settings: The discount, the horizon and `at_most`: as `given`, or else the source's own.
        rests: Likewise `min_rest` and `max_rest`, or nothing if there is neither.
    """

    stored: Callable[[], StoredFit]

    def __init__(self, source: Any, budget: Cost, costs: Any, given: dict[str, Any]) -> None:
        given = {key: value for key, value in given.items() if value is not None}
        own = _DEFAULTS | {"at_most": False} | dict.fromkeys(_RESTS)
        if isinstance(source, Fitted):
            self.arms, stored = source.arms, stored_fit(source, with_error=False)
            self.stored = lambda: stored_fit(source)
        else:
            loaded, stored = _loaded(source, budget if costs is None else ANY_BUDGET, given)
            self.arms, self.stored = loaded.arms, lambda: stored
            own = {key: getattr(loaded, key) for key in own}
        self.groups, self.reading = stored.groups, stored.reading
        self.has_effect = any(
            (x.transition != arm.transition).any() for arm in self.arms for x in arm.actions[1:]
        )
        if stored.is_effect_open and not self.has_effect:
            raise InputError(CALLS_ALONE)
        self.costs = costs
        if costs is not None:
            with located("costs"):
                self._set_costs(costs)
        budget = checks.scalar(budget)
        is_count = not (isinstance(budget, Mapping) or (isinstance(budget, float) and budget % 1))
        self.counts_arms = is_count and Arms.of(self.arms).has_unit_costs
        check = checks.whole_number if self.counts_arms else checked_amounts
        self.budget: Any = check("budget", budget)
        rests = {key: _checked_rest(key, (own | given)[key]) for key in _RESTS}
        self.rests = rests if any(x is not None for x in rests.values()) else {}
        is_ceiling = own["at_most"] or not self.counts_arms or bool(self.rests)
        chosen = own | {"at_most": is_ceiling} | given
        self.settings: dict[str, Any] = {
            "discount": checks.discount_factor(chosen["discount"]),
            "horizon": checks.horizon(chosen["horizon"]),
            "at_most": checks.flag("at_most", chosen["at_most"]),
        }

    def _set_costs(self, costs: Any) -> None:
        """`costs` is one number for every active action, or a dict of each one's by its name."""
        known = dict.fromkeys(name for arm in self.arms for name in arm.action_names)
        for name in costs if isinstance(costs, Mapping) else ():
            if name not in known:
                raise unknown("action", name, known)
        self.arms = [_with_costs(arm, costs) for arm in self.arms]
        self.groups = {name: _with_costs(arm, costs) for name, arm in self.groups.items()}

    def implied_reading(self) -> dict[str, Any]:
        """The arms' actions if they have several, and their states unless they show signals."""
        arms = self.arms
        actions = [*dict.fromkeys(name for arm in arms for name in arm.action_names[1:])]
        reading = {"actions": [arms[0].action_names[0], *actions]} if len(actions) > 1 else {}
        if not any(arm.sight == NOISY for arm in arms):
            labels = dict.fromkeys(arm.state_labels or range(arm.states) for arm in arms)
            reading["states"] = [*dict.fromkeys(cell_text(x) for own in labels for x in own)]
        return reading


def _checked_rest(name: str, slots: Any) -> Any:
    if np.ndim(slots):
        raise InputError(f"a plan takes one {name} for all arms, so give it as a number")
    return checked_rule(name, slots, [None])


def _loaded(source: Any, budget: Any, given: Mapping[str, Any]) -> tuple[Instance, StoredFit]:
    is_path = isinstance(source, str | os.PathLike) and not is_shipped(source)
    is_json = is_path and os.fsdecode(source).lower().endswith(".json")
    settings = {key: given.get(key) for key in _DEFAULTS}
    if not (is_json or isinstance(source, Instance) or is_shipped(source)):
        own = source if isinstance(source, Mapping) else {}  # it may hold arms alone
        settings = {key: given.get(key, own.get(key, value)) for key, value in _DEFAULTS.items()}
    if isinstance(budget, Mapping):  # it says how a table's headings spell the resources
        settings["at_most"] = True
    else:  # the plan's own may exceed the number of arms
        budget = None if is_shipped(source) else ANY_BUDGET
    loaded = load_instance(source, budget=budget, **settings)
    return loaded, (load_fit(source, loaded) if is_json else None) or StoredFit({}, {})


def _with_costs(arm: Arm, costs: Any) -> Arm:
    passive, *active = arm.action_names
    given = {passive: 0, **(costs if isinstance(costs, Mapping) else dict.fromkeys(active, costs))}
    for name in active:
        if given.get(name) is None:
            raise InputError(f"arm {shown(arm.name)}: action {shown(name)}: its cost is missing")
    actions = {
        name: action._replace(cost=given[name])
        for name, action in zip(arm.action_names, arm.actions, strict=True)
    }
    names = None if arm.state_labels is None else map(str, arm.state_labels)
    return Arm.from_actions(actions, arm.initial_belief, arm.observed, arm.name, names)
