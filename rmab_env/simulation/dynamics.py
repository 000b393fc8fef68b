"""The dynamics. Every environment, the harness and exact evaluation step through this module.

An arm pays by its state and action, may show a signal, and moves. Each arm uses one uniform draw
per slot whatever the action, so policies that share a seed share their random numbers. Noisy
signals take their draws from a second stream. `signal_kernels` steps any arm, and
`dynamics_kernels` is the fast path for the paper's model.

A policy with tables reads only the history. So where the beliefs follow from it, they are not
updated until somebody reads them, and are then worked out to the same last bit.
"""

from typing import Any

import numpy as np

from rmab_env.beliefs import bayes
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import OBSERVED, PASSIVE, cutoffs_of
from rmab_env.model.view import View, simulated_view
from rmab_env.simulation import dynamics_kernels, signal_kernels
from rmab_env.simulation.batch import Batch, Draws, laws_of, signal_laws_of
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, TooLargeError
from rmab_env.support.limits import MAX_BATCH_ENTRIES

REWARD_KINDS = ("sampled", "expected")

_ACTION = np.dtype(np.int8)  # as the kernels read it
_NO_BELIEFS = np.zeros((0, 0, 0))


class Simulator:
    """A batch of episodes in lockstep. Callers check choices, and play any number of slots.

    Attributes:
        rewards: (episodes,) total reward of the last slot. Each step overwrites it.
        arm_rewards: (arms, episodes) each arm's part of it.
        observations: (episodes, sum of K + 1) float32 beliefs, if `observed`. The last column is
            `1 - time * clock_rate`.
    """

    def __init__(
        self,
        instance: Instance,
        episodes: int,
        rng: np.random.Generator,
        *,
        rewards: str = "sampled",
        observed: bool = False,
        clock_rate: float = 0.0,
    ) -> None:
        states = instance.kinds.states[instance.kind_of]
        arms, width = len(states), instance.kinds.rewards.shape[2]
        if episodes * arms * width > MAX_BATCH_ENTRIES:
            raise TooLargeError(
                f"{episodes:,} simultaneous episodes hold {episodes * arms * width:,} belief "
                f"entries; the limit is {MAX_BATCH_ENTRIES:,}, so run fewer at a time"
            )
        self.instance = self._truth = instance
        self.time = 0
        self.rewards = np.zeros(episodes)
        self.arm_rewards = np.zeros((arms, episodes))
        self.observations = np.zeros((episodes, states.sum() + 1 if observed else 0), np.float32)
        self._expected = checks.one_of("kind of rewards", rewards, REWARD_KINDS) == "expected"
        self._clock_rate = clock_rate
        self._hidden = np.zeros((arms, episodes), dtype=np.int32)
        self._shape = arms, episodes
        self._history = np.zeros((2, arms, episodes), dtype=np.int32)
        has_rests = instance.rules is not None and instance.rules.has_rests
        self._rested = np.zeros((arms, episodes), dtype=np.int32) if has_rests else None
        self._actions = self._all_passive = np.zeros((arms, episodes), _ACTION)
        self._scratch = np.zeros(width)
        self._resumed = False  # whether the next step starts from given beliefs
        self._tracking = not (instance.kinds.sights == OBSERVED).all()  # steps update the beliefs
        self._beliefs = np.zeros((arms, episodes, width)) if self._tracking else _NO_BELIEFS
        self._choose_kernels()
        self.seed(rng)

    def _choose_kernels(self) -> None:
        """Settle how the arms are stepped, and gather the kernels' arguments."""
        instance = self.instance
        self._general = instance.is_general
        self._laws = tuple(laws_of(instance, self._truth))
        self._hold_beliefs(self._beliefs)
        if self._general:
            self._noisy = bayes.noisy_arms(instance).any()
            self._signals = tuple(signal_laws_of(instance.kinds))

    def _hold_beliefs(self, beliefs: Floats) -> None:
        self._beliefs = beliefs
        outputs = self.rewards, self.arm_rewards, self.observations
        self._batch = tuple(Batch(self._hidden, self._history, beliefs, self._scratch, *outputs))

    def __getstate__(self) -> dict[str, Any]:
        gathered = ("_laws", "_signals", "_batch")
        return {name: value for name, value in vars(self).items() if name not in gathered}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._choose_kernels()

    def seed(self, rng: np.random.Generator) -> None:
        """Draw from `rng` from now on."""
        self.rng = rng
        self._moves = Draws(rng, self._hidden.size)
        if self._general:
            self._signal_draws = Draws(rng.spawn(1)[0], self._hidden.size)

    def reset(self) -> None:
        """Start new episodes from the initial beliefs."""
        self.time, self._resumed, self._actions = 0, False, self._all_passive
        if self._rested is not None and self.instance.rules:
            self._rested[:] = self.instance.rules.rested[:, None]
        if not self._general:
            self._tracking = self._expected or self.observations.size > 0
        signal_kernels.start(self._laws, self._batch, self._moves.uniforms, self._moves.next_slot())

    def resume(self, view: View, hidden: Ints | None = None) -> None:
        """Continue from a view, with these hidden states or with states drawn from its beliefs."""
        self.time, self._tracking, self._resumed = view.time, True, True
        self._history[:] = view.last_state.T, view.age.T
        if self._rested is not None and view.rested is not None:
            self._rested[:] = view.rested.T
        if not self._beliefs.size:
            self._hold_beliefs(np.empty((*self._hidden.shape, len(self._scratch))))
        self._beliefs[:] = view.beliefs.swapaxes(0, 1)
        if hidden is None:
            hidden = drawn_states(view.beliefs, len(view), self.rng)
        self._hidden[:] = hidden.T

    def move_by(self, truth: Instance) -> None:
        """Move the hidden states by other arms of the same sizes. The beliefs stay mistaken."""
        self._truth = truth
        self._choose_kernels()

    def step(self, chosen: Ints) -> None:
        """Play one slot, with a checked choice for each episode."""
        actions = np.ascontiguousarray(chosen.T, _ACTION)
        if actions.shape != self._shape:
            raise InputError(
                f"expected actions for {len(self.rewards)} episodes of {len(self._hidden)} arms, "
                f"not shape {chosen.shape}"
            )
        self.time, self._actions = self.time + 1, actions
        uniforms, draw = self._moves.uniforms, self._moves.next_slot()
        clock = 1.0 - self.time * self._clock_rate
        if self._general:
            signal_draw = self._signal_draws.next_slot() if self._noisy else 0
            draws = uniforms, draw, self._signal_draws.uniforms, signal_draw
            slot = self._expected, self._resumed, clock, self.time - 1
            self._count_rests(actions)
            signal_kernels.advance(self._laws, self._signals, self._batch, actions, draws, slot)
            self._resumed = False
        else:
            laws, batch, tracks, expected = self._laws, self._batch, self._tracking, self._expected
            dynamics_kernels.advance(laws, batch, actions, uniforms, draw, tracks, expected, clock)

    def step_showing(self, chosen: Ints, shown: Ints) -> None:
        """Move the view on as if the arms showed these signals, by episode and arm.

        In the paper's model, `shown` has the chosen arms alone. The hidden states and the rewards
        mean nothing afterwards.
        """
        if not self._general:  # a chosen arm shows its state
            self._hidden.T[chosen.astype(bool)] = shown.ravel()
            self.step(chosen)
            return
        self.time += 1
        self._actions = actions = np.ascontiguousarray(chosen.T, _ACTION)
        shown = np.array(shown.T, np.int32, order="C")
        arms = self._laws, self._signals, self._batch
        signal_kernels.take_signals(*arms, actions, shown, self.time - 1)
        self._count_rests(actions)

    def _count_rests(self, actions: Ints) -> None:
        if self._rested is not None and self.instance.rules:
            self._rested += self.instance.rules.present(self.time - 1)[:, None]
            self._rested *= actions == PASSIVE

    def view(self, stream: np.random.Generator | None = None, *, snapshot: bool = False) -> View:
        """What a policy may see. It is valid until the next step, unless it is a `snapshot`."""
        last_state, age = (self._history.copy() if snapshot else self._history).swapaxes(1, 2)
        beliefs = self._current_beliefs().copy(order="K") if snapshot else self._current_beliefs
        rested = None if self._rested is None else self._rested.T.copy()
        now = self.time, stream, rested, self._actions.T
        return simulated_view(self.instance, beliefs, last_state, age, *now)

    def hidden_states(self) -> Ints:
        """(episodes, arms) the true states, which no policy may see."""
        return self._hidden.T.copy()

    def _current_beliefs(self) -> Floats:
        """(episodes, arms, K) the beliefs, which every later step keeps up to date."""
        if not self._tracking and (self._general or self.time > 0):
            beliefs = np.zeros((*self._hidden.shape, len(self._scratch)))
            if self._general:  # every arm is observed
                np.put_along_axis(beliefs, self._history[0, ..., None], 1.0, axis=2)
            else:
                scratch = np.zeros_like(self._scratch)
                dynamics_kernels.recall_beliefs(self._laws, self._history, scratch, beliefs)
            self._hold_beliefs(beliefs)
        self._tracking = True
        return self._beliefs.swapaxes(0, 1)


def drawn_states(beliefs: Floats, episodes: int, rng: np.random.Generator) -> Ints:
    """(episodes, arms) states drawn from beliefs by arm, which the episodes may share."""
    draws = rng.random((episodes, beliefs.shape[-2], 1))
    return np.asarray((draws >= cutoffs_of(beliefs)).sum(axis=-1))
