"""What agents observe: beliefs, or a history that needs no model. The time left comes last."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from rmab_env.envs.counts import Counts, counts_width
from rmab_env.model.instance import Instance
from rmab_env.model.rules import UNLIMITED
from rmab_env.model.view import View
from rmab_env.support import checks
from rmab_env.support.arrays import Ints, Observations

OBSERVATION_KINDS = ("beliefs", "history")
# Attributes of the observation space. Agents keep that space, and so remember what they saw.
CONTINUING, KIND, RESAMPLED = "rmab_continuing", "rmab_observations", "rmab_resampled"
RULE_ENTRIES = 4  # for each arm


def widths(instance: Instance, kind: str, resample: bool = False) -> Ints:
    """How many entries each arm has. With counts, all are padded to the widest."""
    checks.one_of("kind of observations", kind, OBSERVATION_KINDS)
    if kind == "beliefs":
        return instance.kinds.states[instance.kind_of]
    own = instance.signal_counts + 1
    return np.full_like(own, own.max() + counts_width(instance)) if resample else own


def observation_space(
    instance: Instance, continuing: bool = False, kind: str = "beliefs", resample: bool = False
) -> spaces.Space[Any]:
    """Each arm's entries in turn, any `rule_entries`, and the share of the horizon that is left."""
    entries = int(widths(instance, kind, resample).sum()) + 1
    if instance.rules is not None:
        entries += RULE_ENTRIES * len(instance.arms) + len(instance.limits)
    space = spaces.Box(0.0, 1.0, (entries,), dtype=np.float32)
    vars(space).update({CONTINUING: bool(continuing), KIND: kind, RESAMPLED: bool(resample)})
    return space


def by_arm(view: View, kind: str, counts: Counts | None = None) -> Observations:
    """(episodes, arms, widest) each arm's entries, padded with zeros.

    A history is 1 / (1 + age), then a 1 at the last signal if there was one, then any counts.
    """
    if kind == "beliefs":
        return view.beliefs.astype(np.float32)
    signals = np.arange(view.instance.signal_counts.max())
    entries = np.empty((*view.age.shape, 1 + len(signals)), dtype=np.float32)
    entries[..., 0], entries[..., 1:] = 1 / (1 + view.age), view.last_state[..., None] == signals
    return entries if counts is None else np.concatenate([entries, counts.entries()], axis=2)


def rule_entries(view: View) -> Observations:
    """By episode, what the rules read of each arm in turn, then each budget over its highest.

    An arm has whether it is present, how soon that changes, how long `min_rest` still bars it, and
    how soon `max_rest` makes it due.
    """
    instance, rules, slot = view.instance, view.instance.rules, view.time
    assert rules is not None
    # The horizon is no departure, or a continuing task would see its end.
    leaves = np.where(rules.departure < min(instance.horizon, UNLIMITED), rules.departure, np.inf)
    until_change = np.where(slot < rules.arrival, rules.arrival, leaves) - slot
    present = (rules.arrival <= slot) & (slot < leaves)
    own = np.zeros((len(view), len(present), RULE_ENTRIES), np.float32)
    own[..., 0], own[..., 1] = present, (until_change > 0) / np.maximum(until_change, 1)
    if (rested := view.rested) is not None:
        wait = view.restrictions.waits * present
        own[..., 2] = wait / (1 + wait)
        until_due = np.maximum(rules.max_rest - rested, 0)
        own[..., 3] = (present & (rules.max_rest < UNLIMITED)) / (1 + until_due)
    shares = rules.limits_in(slot) / np.where(instance.limits > 0, instance.limits, 1)
    return np.hstack([own.reshape(len(view), -1), np.tile(shares, (len(view), 1))], dtype=own.dtype)


def observations_of(
    view: View,
    continuing: bool = False,
    kind: str = "beliefs",
    counts: Counts | None = None,
    parts: Sequence[View] = (),
) -> Observations:
    """What the environment gives in a view's episodes. Its `parts` may have rules of their own."""
    entries = by_arm(view, kind, counts)
    real = np.arange(entries.shape[2]) < widths(view.instance, kind, counts is not None)[:, None]
    rate = 0.0 if continuing else 1.0 / view.instance.horizon
    clock = np.full(len(view), max(1.0 - view.time * rate, 0.0), dtype=np.float32)
    ruled = [np.vstack([rule_entries(x) for x in parts or [view]])] if view.instance.rules else []
    return np.column_stack([entries[:, real], *ruled, clock])
