"""A policy's value without sampling: follow every outcome, merging those with equal futures."""

from __future__ import annotations

import numpy as np

from rmab_baselines import Optimal, Random
from rmab_baselines.simple import random_slot_rewards, random_value
from rmab_env import Instance, TooLargeError, load_instance
from rmab_env.model.view import UnknownLastActionError
from rmab_env.simulation.branching import (
    branch,
    count_branches,
    count_openings,
    openings,
    slot_rewards,
)
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_EXACT_ENTRIES, MAX_EXACT_SLOT_ENTRIES
from rmab_experiments.evaluate.auto import playing
from rmab_experiments.evaluate.exact_chain import SLOT_OVERHEAD, endless_value
from rmab_experiments.evaluate.leaks import Questioner
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, label_of, make_policy
from rmab_policies import Policy


def exact_value(instance: InstanceLike, policy: PolicyLike, *, trust: bool = False) -> float:
    """Compute a policy's expected discounted reward exactly, by following every outcome.

    Args:
        instance: An `Instance`, a shipped name or a path.
        policy: Anything that `make_policy` takes.
        trust: Whether a saved agent that `train` did not make may be unpickled.

    Returns:
        The expected discounted reward. With no horizon and a discount of 1, it is the long-run
        average reward of a slot. With no horizon, it is solved for to within 1e-7 of the rewards'
        range per slot.

    Raises:
        InputError: If the policy chooses by memory, by other state or at random. "random" is
            allowed. With no horizon, also if a policy of your own reads `view.time`.
        TooLargeError: If the tree of outcomes is too large, or for "random" under rules.

    >>> round(exact_value("six-arm", "t-step:5"), 3)
    5.101
    """
    instance = load_instance(instance)
    built = playing(make_policy(policy, instance, trust=trust))
    if type(built) is Optimal:
        return built.value
    with blamed_on(label_of(policy)):
        if not instance.is_endless:
            return instance.discounted(exact_slot_rewards(instance, built))
        if _is_random(instance, built):
            return random_value(instance)
        return endless_value(instance, built)


def _is_random(instance: Instance, policy: Policy) -> bool:
    return type(policy) is Random or budget_of(instance).is_forced


def exact_slot_rewards(instance: Instance, policy: Policy, by_last_action: bool = False) -> Floats:
    """The expected undiscounted reward of each slot."""
    questioner = Questioner(policy)
    if _is_random(instance, policy):
        return random_slot_rewards(instance)
    belief_entries = len(instance.arms) * instance.kinds.rewards.shape[2]
    if count_openings(instance) * belief_entries > MAX_EXACT_SLOT_ENTRIES:
        raise _too_large(0)
    _, _, weights, view = openings(instance)
    rewards = np.empty(instance.horizon)
    spent = 0.0
    for time in range(instance.horizon):
        try:
            chosen = questioner.choice(view)
        except UnknownLastActionError:
            if by_last_action:
                raise
            return exact_slot_rewards(instance, policy, by_last_action=True)
        rewards[time] = weights @ slot_rewards(view, chosen)
        if view.slots_left == 1:
            break
        entries = count_branches(view, chosen) * belief_entries
        spent += entries + SLOT_OVERHEAD
        # Trees seldom narrow, so the slots to come are taken to cost no less than this one.
        expected = spent + (view.slots_left - 2) * (entries + SLOT_OVERHEAD)
        if entries > MAX_EXACT_SLOT_ENTRIES or expected > MAX_EXACT_ENTRIES:
            raise _too_large(time + 1)
        parent, child, probability, view = branch(view, chosen, by_last_action)
        weights = np.bincount(child, weights[parent] * probability).astype(float)
    questioner.check()
    return rewards


def _too_large(slot: int) -> TooLargeError:
    return TooLargeError(
        f"its tree of outcomes is too large for exact evaluation by slot {slot} (the limit is "
        f"{MAX_EXACT_SLOT_ENTRIES:.0e} belief entries in a slot and {MAX_EXACT_ENTRIES:.0e} in "
        "all). Simulate it with compare, or shorten the horizon"
    )
