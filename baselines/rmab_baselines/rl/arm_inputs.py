"""What the shared network is told of one arm: what changes by the slot, and what is fixed.

Every array is padded to a `Layout`, so that a network serves any arms that fit within it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env import InputError, Instance, View
from rmab_env.envs.counts import Counts
from rmab_env.envs.observations import by_arm
from rmab_env.model.kinds import NEVER, OBSERVED
from rmab_env.support.arrays import Floats, Ints

Inputs = NDArray[np.float32]


class Layout(NamedTuple):
    """The kind of observations, and the most states and signals that an arm may have.

    With costs it also has the most actions of an arm, and the number of resources. `counts` is the
    number of inputs that an arm's counts give, or 0 if none are kept.
    """

    observations: str
    states: int
    signals: int
    actions: int = 2
    resources: int = 0
    counts: int = 0

    @classmethod
    def of(cls, instance: Instance, observations: str, resample: bool = False) -> "Layout":
        states = int(instance.kinds.states.max())
        signals = int(instance.kinds.signal_counts.sum(axis=1).max())
        costs = instance.kinds.costs.shape[1:] if instance.has_costs else ()
        layout = cls(observations, states, max(signals, states + 1), *costs)
        if not (resample and observations == "history"):
            return layout
        nothing_seen = np.full((1, len(instance.arms)), NEVER)
        return layout._replace(counts=_count_inputs(Counts([instance], 1), nothing_seen).shape[2])

    @property
    def slot_width(self) -> int:
        """The length of `slot_inputs` for one arm."""
        if self.observations == "beliefs":
            return self.states + self.actions + 3
        return 2 * self.signals + 1 + self.counts + 4


def counts_after(view: View, counts: Counts | None) -> Counts:
    """A policy's memory of counts, brought up to this view."""
    if counts is None:
        raise InputError("the agent keeps counts, so the view needs its new_memory")
    counts.see(view)
    return counts


def slot_inputs(view: View, layout: Layout, counts: Counts | None = None) -> Inputs:
    """(episodes, arms, width) each arm's own observation, and the clock.

    With "beliefs" that is its belief, and the reward that it expects from each action. With
    "history" it is its last signal, that signal's age and any counts, which need no model.
    """
    inputs = np.zeros((*view.age.shape, layout.slot_width), dtype=np.float32)
    entries = by_arm(view, layout.observations)
    width = entries.shape[2]
    inputs[..., :width] = entries
    if layout.observations == "beliefs":
        inputs[..., layout.states : -3] = view.expected_rewards()
    else:  # the signal again, fading with its age
        faded = entries[..., 1:] * entries[..., :1]
        inputs[..., layout.signals + 1 : layout.signals + width] = faded
        inputs[..., -4] = np.log1p(view.age)
    if counts:
        inputs[..., -4 - layout.counts : -4] = _count_inputs(counts, view.last_state)
    # Values change fastest in the first and the last few slots.
    left = view.slots_left
    inputs[..., -3:] = left / view.instance.horizon, 1 / left, 1 / (view.time + 1)
    return inputs


def _count_inputs(counts: Counts, last_state: Ints) -> Inputs:
    """How often each signal followed each, the same after the last signal alone, and how surely.

    Counts enter as shares that start even, which a small network would be slow to work out.
    """
    pairs, signals = counts.pairs, counts.pairs.shape[-1]
    shares = (pairs + 1) / (np.einsum("...z->...", pairs)[..., None] + signals)
    is_last = last_state[..., None] == np.arange(signals)
    overall = np.einsum("entsz->enz", pairs) + is_last
    parts = (
        shares,
        np.einsum("entsz,ens->entz", shares, is_last.astype(np.float32)),
        (overall + 1) / (np.einsum("enz->en", overall)[..., None] + signals),
        1 / (1 + counts.activations),
        np.log1p(counts.activations),
    )
    return np.concatenate([x.reshape(*last_state.shape, -1) for x in parts], axis=2)


def arm_features(instance: Instance, layout: Layout) -> Inputs:
    """(arms, width) each arm's rewards, any costs and, with "beliefs", its matrices."""
    kinds, size = instance.kinds, layout.states
    parts = [_padded(kinds.rewards, size)]
    if layout.resources:  # the costs, in units of the budget for each arm
        limits = np.where(instance.limits > 0, instance.limits, np.inf)
        parts.append(_padded(kinds.costs * (len(instance.arms) / limits), layout.resources))
    if layout.observations == "beliefs":
        parts += [
            _padded(kinds.moves[:, :, :NEVER], size, size),
            _padded(kinds.signal_laws, size, layout.signals),
            (kinds.sights == OBSERVED)[:, None],
        ]
    return np.concatenate(parts, axis=1, dtype=np.float32)[instance.kind_of]


def _padded(by_action: Floats, *shape: int) -> Inputs:
    """(kinds, actions, ...) padded with zeros to (kinds, actions, *shape), as a row for each."""
    padded = np.zeros((*by_action.shape[:2], *shape), dtype=np.float32)
    padded[tuple(map(slice, by_action.shape))] = by_action
    return padded.reshape(len(padded), -1)
