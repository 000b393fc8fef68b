"""What agents observe: beliefs, or a history that needs no model. The time left comes last."""

from typing import Any

import numpy as np
from gymnasium import spaces

from rmab_env.envs.counts import Counts, counts_width
from rmab_env.model.instance import Instance
from rmab_env.model.view import View
from rmab_env.support import checks
from rmab_env.support.arrays import Ints, Observations

OBSERVATION_KINDS = ("beliefs", "history")
# Attributes of the observation space. Agents keep that space, and so remember what they saw.
CONTINUING, KIND, RESAMPLED = "rmab_continuing", "rmab_observations", "rmab_resampled"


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
    """Each arm's entries in turn, then the share of the horizon that is left."""
    space = spaces.Box(
        0.0, 1.0, (int(widths(instance, kind, resample).sum()) + 1,), dtype=np.float32
    )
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


def observations_of(
    view: View, continuing: bool = False, kind: str = "beliefs", counts: Counts | None = None
) -> Observations:
    """The observations that the environment gives in the episodes of this view."""
    entries = by_arm(view, kind, counts)
    real = np.arange(entries.shape[2]) < widths(view.instance, kind, counts is not None)[:, None]
    rate = 0.0 if continuing else 1.0 / view.instance.horizon
    clock = np.full(len(view), max(1.0 - view.time * rate, 0.0), dtype=np.float32)
    return np.column_stack([entries[:, real], clock])
