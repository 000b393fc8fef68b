"""One slot of the dynamics with every outcome enumerated, for evaluation without sampling."""

from typing import NamedTuple

import numpy as np

from rmab_env.beliefs.bayes import noisy_arms, signal_chances
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, NEVER
from rmab_env.model.view import View, extras_of, simulated_view
from rmab_env.simulation.dynamics import Simulator
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.row_set import RowSet

_SAME_BELIEF = 1e-13


class Branches(NamedTuple):
    """Branch i leads from episode `parent[i]` to episode `child[i]` of the following view."""

    parent: Ints
    child: Ints
    probability: Floats
    following: View


def initial_view(instance: Instance) -> View:
    """The view that an episode starts from: the only one, unless some arm is observed."""
    simulator = Simulator(instance, 1, np.random.default_rng(0))
    simulator.reset()
    return simulator.view()


def count_openings(instance: Instance) -> float:
    """How many branches `openings` would make."""
    return _count(_first_laws(initial_view(instance)))


def openings(instance: Instance) -> Branches:
    """Every view that an episode can start from."""
    view = initial_view(instance)
    parent, probability, states = _product(_first_laws(view))
    known, view = view.age[0] == 0, view.take(parent)
    beliefs, last_state = view.beliefs.copy(), view.last_state.copy()
    beliefs[:, known] = states[..., None] == np.arange(beliefs.shape[2])
    last_state[:, known] = states
    view = simulated_view(instance, beliefs, last_state, view.age, 0, None, *extras_of(view))
    return Branches(parent, np.arange(len(parent)), probability, view)


def slot_rewards(view: View, chosen: Ints) -> Floats:
    """(episodes,) the expected reward of this slot."""
    instance = view.instance
    rewards = np.zeros(view.age.shape)
    for action, paid in enumerate(instance.kinds.rewards.swapaxes(0, 1)):
        means = np.einsum("enk,nk->en", view.beliefs, instance.by_arm(paid))
        np.copyto(rewards, means, where=chosen == action)
    is_paid = instance.rules.present(view.time) if instance.rules else True
    return np.asarray(rewards.sum(axis=1, where=is_paid))


def distinct_episodes(view: View, by_last_action: bool = False) -> RowSet:
    """Episodes that a policy cannot tell apart have the same future."""
    rows = view.age * (int(view.last_state.max()) + 2) + view.last_state
    if by_last_action:
        rows = np.hstack([rows, np.asarray(view.last_action, np.int32)])
    if view.rested is not None:
        rows = np.hstack([rows, view.rested])
    if (noisy := noisy_arms(view.instance)).any():
        rounded = np.rint(view.beliefs[:, noisy].reshape(len(view), -1) / _SAME_BELIEF)
        rows = np.hstack([rows, rounded.astype(np.int64, order="C").view(np.int32)])
    return RowSet(rows)


def count_branches(view: View, chosen: Ints) -> float:
    """How many branches `branch` would make."""
    return _count(_signal_laws(view, chosen))


def branch(view: View, chosen: Ints, by_last_action: bool = False) -> Branches:
    """Every set of signals that the arms can show, with equal futures merged.

    Unless `by_last_action`, merging ignores the last action, so the following view has none.
    """
    parent, probability, shown = _product(_signal_laws(view, chosen))
    # The simulator's draws move only the hidden states, which are dropped.
    simulator = Simulator(view.instance, len(parent), np.random.default_rng(0))
    hidden = np.zeros((len(parent), len(view.instance.arms)), dtype=np.int32)
    simulator.resume(view.take(parent), hidden)
    simulator.step_showing(chosen[parent], shown)
    outcomes = simulator.view()
    if not by_last_action:
        vars(outcomes)["_last_action"] = None
    distinct = distinct_episodes(outcomes, by_last_action)
    return Branches(parent, distinct.numbers, probability, outcomes.take(distinct.first))


def _first_laws(view: View) -> Floats:
    """(1, arms, K) the initial beliefs of the arms whose state an opening view shows."""
    instance = view.instance
    return instance.kinds.moves[None, instance.kind_of[view.age[0] == 0], ACTIVE, NEVER]


def _signal_laws(view: View, chosen: Ints) -> Floats:
    """(episodes, arms, signals) the laws of what arms show; in the paper's model, chosen arms."""
    if not view.instance.is_general:
        return view.beliefs[chosen.astype(bool)].reshape(len(view), -1, view.beliefs.shape[2])
    laws = signal_chances(view, chosen)
    if view.instance.rules:
        laws[:, ~view.instance.rules.present(view.time)] = np.eye(1, laws.shape[2])
    return laws


def _count(laws: Floats) -> float:
    with np.errstate(over="ignore"):
        return float(np.count_nonzero(laws, axis=2).prod(axis=1, dtype=float).sum())


def _product(laws: Floats) -> tuple[Ints, Floats, Ints]:
    """Each episode's joint outcomes of independent laws: the episode, the chance, the outcomes."""
    parent, probability = np.arange(len(laws)), np.ones(len(laws))
    shown = laws.argmax(axis=2).astype(np.int32)
    for column in np.flatnonzero((np.count_nonzero(laws, axis=2) > 1).any(axis=0)).tolist():
        own = laws[parent, column]
        rows, signals = np.nonzero(own)
        parent, shown = parent[rows], shown[rows]
        probability, shown[:, column] = probability[rows] * own[rows, signals], signals
    return parent, probability, shown
