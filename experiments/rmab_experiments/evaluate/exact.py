"""A policy's value without sampling: follow every outcome, merging those with equal futures."""

from __future__ import annotations

import math

import numpy as np

from rmab_baselines import Optimal, Random
from rmab_baselines.simple import random_slot_rewards
from rmab_env import InputError, Instance, TooLargeError, load_instance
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
from rmab_experiments.evaluate.leaks import WAY_ON, Snapshot, snapshot_of
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, label_of, make_policy
from rmab_policies import Policy
from rmab_policies.policy import choice_of

_SLOT_OVERHEAD = 1e4  # in entries: what a slot costs however few its branches
_SLOTS_KEPT, _BRANCHES_KEPT = 200, 64  # to ask a user's policy again


def exact_value(instance: InstanceLike, policy: PolicyLike, *, trust: bool = False) -> float:
    """Compute a policy's expected discounted reward exactly, by following every outcome.

    Args:
        instance: An `Instance`, a shipped name or a path.
        policy: Anything that `make_policy` takes.
        trust: Whether a saved agent that `train` did not make may be unpickled.

    Returns:
        The expected discounted reward over the horizon.

    Raises:
        InputError: If the policy chooses by memory, by other state or at random. "random" is
            allowed.
        TooLargeError: If the tree of outcomes is too large.

    >>> round(exact_value("six-arm", "t-step:5"), 3)
    5.101
    """
    instance = load_instance(instance)
    built = playing(make_policy(policy, instance, trust=trust))
    if type(built) is Optimal:
        return built.value
    with blamed_on(label_of(policy)):
        return instance.discounted(exact_slot_rewards(instance, built))


def exact_slot_rewards(instance: Instance, policy: Policy) -> Floats:
    """The expected undiscounted reward of each slot."""
    if policy.new_memory(1) is not None:
        raise InputError(
            "it keeps memory, so episodes that look alike cannot be merged for an exact "
            "evaluation; simulate it with compare"
        )
    if type(policy) is Random or budget_of(instance).is_forced:
        return random_slot_rewards(instance)
    belief_entries = len(instance.arms) * instance.kinds.rewards.shape[2]
    if count_openings(instance) * belief_entries > MAX_EXACT_SLOT_ENTRIES:
        raise _too_large(0)
    _, _, weights, view = openings(instance)
    rewards = np.empty(instance.horizon)
    spent, before, asked = 0.0, snapshot_of(policy), []
    for time in range(instance.horizon):
        chosen = choice_of(policy, view)
        if before and time < _SLOTS_KEPT:
            kept = np.arange(0, len(view), math.ceil(len(view) / _BRANCHES_KEPT))
            asked.append((view.take(kept), chosen[kept], len(kept) == len(view)))
        rewards[time] = weights @ slot_rewards(view, chosen)
        if view.slots_left == 1:
            break
        entries = count_branches(view, chosen) * belief_entries
        spent += entries + _SLOT_OVERHEAD
        # Trees seldom narrow, so the slots to come are taken to cost no less than this one.
        expected = spent + (view.slots_left - 2) * (entries + _SLOT_OVERHEAD)
        if entries > MAX_EXACT_SLOT_ENTRIES or expected > MAX_EXACT_ENTRIES:
            raise _too_large(time + 1)
        parent, child, probability, view = branch(view, chosen)
        weights = np.bincount(child, weights[parent] * probability).astype(float)
    if before and not Snapshot(policy).may_differ_from(before):
        # A network's last digits, and so its ties, can depend on the size of the batch.
        asked = [(view, chosen, True) for view, chosen, is_whole in asked[:4] if is_whole]
    for view, chosen, _ in reversed(asked):
        if not np.array_equal(choice_of(policy, view), chosen):
            raise InputError(
                f"it chose differently when it was shown slot {view.time + 1} again, so it keeps "
                "state or draws random numbers, and has no exact evaluation. Simulate it with "
                f"compare. {WAY_ON}"
            )
    return rewards


def _too_large(slot: int) -> TooLargeError:
    return TooLargeError(
        f"its tree of outcomes is too large for exact evaluation by slot {slot} (the limit is "
        f"{MAX_EXACT_SLOT_ENTRIES:.0e} belief entries in a slot and {MAX_EXACT_ENTRIES:.0e} in "
        "all). Simulate it with compare, or shorten the horizon"
    )
