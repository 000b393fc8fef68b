"""A cell is named for the first version that gave its numbers, so an upgrade keeps the rest."""

import functools
import re
from collections.abc import Callable

import numpy as np

from rmab_env import Instance
from rmab_env.model.kinds import HIDDEN, PASSIVE
from rmab_env.simulation.budget import budget_of


@functools.lru_cache(1)  # an instance's cells are made one after another
def _next_slot_can_break_ties(instance: Instance) -> bool:
    return any(
        np.ptp(arm.passive_reward) > 0 and not np.array_equal(arm.active_transition, arm.transition)
        for arm in (instance.arms[n] for n in instance.first_arms.tolist())
    )


def _has_extreme_rewards(instance: Instance) -> bool:
    return instance.ordinary_range < instance.reward_range or instance.reward_range < 1e-6


def _has_unaffordable_actions(instance: Instance) -> bool:
    return bool((instance.kinds.costs > instance.limits).any())


def _pays_unseen(instance: Instance) -> bool:
    kinds = instance.kinds
    return bool(kinds.rewards[kinds.sights == HIDDEN, PASSIVE].any())


_PLANNING = r"(?!random$|round-robin$).*"

# Oldest first. A release that changes any cell's numbers adds a row: its version, a pattern for
# the policies' whole names (an optimum or bound has the name ""), and a test of the instance.
_CHANGES: tuple[tuple[str, str, Callable[[Instance], bool]], ...] = (
    ("0.2.0", r"myopic|.+:Myopic", _next_slot_can_break_ties),
    ("0.4.0", _PLANNING, _has_extreme_rewards),
    ("0.4.0", "", _has_unaffordable_actions),
    ("0.4.0", r"(?!$|optimal$)" + _PLANNING, lambda x: budget_of(x).units is None),
    ("0.4.0", r"t-step|.*self-consistent|optimistic|lp-update", lambda instance: True),
    ("0.4.0", r"thompson|plug-in", _pays_unseen),
)


def same_numbers_since(instance: Instance, policy: str = "") -> str:
    for version, policies, affects in reversed(_CHANGES):
        if re.fullmatch(policies, policy) and affects(instance):
            return version
    return "0.1.0"
