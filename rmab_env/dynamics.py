"""The dynamics. Every environment, the harness and exact evaluation step through this module.

An active arm pays B[s], reveals s and moves by A, so its next belief is the row A[s]. A passive
arm pays R[s] and moves by P, so its belief w becomes wP. Each arm uses one uniform draw per slot
whatever the action, so policies that share a seed share their random numbers.
"""

import numpy as np

from rmab_env import checks
from rmab_env.arrays import Floats, Ints, Observations, read_only
from rmab_env.compiled import inlined, kernel
from rmab_env.errors import TooLargeError
from rmab_env.instance import Instance
from rmab_env.limits import MAX_BATCH_ENTRIES
from rmab_env.linear import copy, dot, propagate
from rmab_env.packed import ACTIVE, NEVER, PASSIVE, cutoffs_of
from rmab_env.view import View

REWARD_KINDS = ("sampled", "expected")

_SMALLEST_DRAW = 1024  # small batches draw ahead, as a call to NumPy costs more than their step


class Simulator:
    """A batch of episodes in lockstep. Callers check actions and the horizon.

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
        arms, _, width = instance.packed.rewards.shape
        if episodes * arms * width > MAX_BATCH_ENTRIES:
            raise TooLargeError(
                f"{episodes:,} simultaneous episodes hold {episodes * arms * width:,} belief "
                f"entries; the limit is {MAX_BATCH_ENTRIES:,}, so run fewer at a time"
            )
        self.instance = instance
        self.time = 0
        self.rewards = np.zeros(episodes)
        self.arm_rewards = np.zeros((arms, episodes))
        columns = int(instance.packed.states.sum()) + 1 if observed else 0
        self.observations = np.zeros((episodes, columns), dtype=np.float32)
        self._expected = checks.one_of("kind of rewards", rewards, REWARD_KINDS) == "expected"
        self._clock_rate = clock_rate
        self._hidden = np.zeros((arms, episodes), dtype=np.int32)
        self._history = np.zeros((2, arms, episodes), dtype=np.int32)  # last state, age
        self._beliefs = np.zeros((arms, episodes, width))
        self._scratch = np.zeros(width)
        self._draws_per_slot = episodes * arms
        self._uniforms = np.zeros(self._draws_per_slot * (_SMALLEST_DRAW // (episodes * arms) + 1))
        self.seed(rng)

    def seed(self, rng: np.random.Generator) -> None:
        """Draw from `rng` from now on."""
        self.rng = rng
        self._drawn = len(self._uniforms)

    def _draw(self) -> int:
        """Where the next slot's uniforms start."""
        start = self._drawn
        if start == len(self._uniforms):
            self.rng.random(out=self._uniforms)
            start = 0
        self._drawn = start + self._draws_per_slot
        return start

    def reset(self) -> None:
        """Start new episodes from the initial beliefs."""
        self.time = 0
        moves, cutoffs, _, states = self.instance.packed
        _start(
            moves, cutoffs, states, self._hidden, self._history, self._beliefs,
            self._uniforms, self._draw(), self.observations,
        )  # fmt: skip

    def resume(self, view: View, hidden: Ints | None = None) -> None:
        """Continue from a view, with these hidden states or with states drawn from its beliefs."""
        self.time = view.time
        self._history[:] = view.last_state.T, view.age.T
        self._beliefs[:] = view.beliefs.swapaxes(0, 1)
        if hidden is None:
            draws = self.rng.random((*view.age.shape, 1))
            hidden = (draws >= cutoffs_of(view.beliefs)).sum(axis=-1)
        self._hidden[:] = hidden.T

    def step(self, chosen: Ints) -> None:
        """Play one slot. `chosen` is an (episodes, budget) array of distinct arms."""
        self.time += 1
        moves, cutoffs, payouts, states = self.instance.packed
        _advance(
            moves, cutoffs, payouts, states, self._hidden, self._history, self._beliefs,
            self._scratch, chosen, self._uniforms, self._draw(), self._expected, self.rewards,
            self.arm_rewards, self.observations, 1.0 - self.time * self._clock_rate,
        )  # fmt: skip

    def view(self, stream: np.random.Generator | None = None, *, snapshot: bool = False) -> View:
        """What a policy may see. It is valid until the next step, unless it is a `snapshot`."""
        beliefs, history = self._beliefs, self._history
        if snapshot:
            beliefs, history = beliefs.copy(), history.copy()
        last_state, age = read_only(history).swapaxes(1, 2)
        beliefs = read_only(beliefs).swapaxes(0, 1)
        return View(self.instance, beliefs, last_state, age, self.time, stream)


@inlined
def _draw_state(cutoffs: Floats, uniform: float, states: int) -> int:
    state = 0
    for k in range(states - 1):
        state += uniform >= cutoffs[k]
    return state


# The kernels take one arm at a time through all episodes, so its matrices stay in registers, and
# pass the common numbers of states as constants, so the loops over states are unrolled.


@inlined
def _start_arm(
    initial: Floats,
    cutoffs: Floats,
    hidden: Ints,
    beliefs: Floats,
    uniforms: Floats,
    states: int,
) -> None:
    for e in range(len(hidden)):
        hidden[e] = _draw_state(cutoffs, uniforms[e], states)
        copy(initial, beliefs[e], states)


@kernel
def _start(
    moves: Floats,
    cutoffs: Floats,
    states: Ints,
    hidden: Ints,
    history: Ints,
    beliefs: Floats,
    uniforms: Floats,
    draw: int,
    observations: Observations,
) -> None:
    episodes = len(observations)
    for n in range(len(states)):
        arm = (
            moves[n, ACTIVE, NEVER], cutoffs[n, ACTIVE, NEVER], hidden[n], beliefs[n],
            uniforms[draw + n * episodes :],
        )  # fmt: skip
        if states[n] == 3:
            _start_arm(*arm, 3)
        else:
            _start_arm(*arm, states[n])
        for e in range(episodes):
            history[0, n, e] = NEVER
            history[1, n, e] = 1
    _observe(states, beliefs, 1.0, observations)


@inlined
def _advance_arm(
    moves: Floats,
    cutoffs: Floats,
    payouts: Floats,
    hidden: Ints,
    age: Ints,
    beliefs: Floats,
    scratch: Floats,
    uniforms: Floats,
    expected: bool,
    rewards: Floats,
    states: int,
) -> None:
    for e in range(len(hidden)):
        state = np.uint32(hidden[e])  # unsigned indices skip the check for wrap-around
        action = np.uint32(age[e] == 0)
        age[e] += 1
        rewards[e] = (
            dot(beliefs[e], payouts[action], states) if expected else payouts[action, state]
        )
        hidden[e] = _draw_state(cutoffs[action, state], uniforms[e], states)
        propagate(beliefs[e], moves[PASSIVE], scratch, states)
        copy(scratch, beliefs[e], states)


@kernel
def _advance(
    moves: Floats,
    cutoffs: Floats,
    payouts: Floats,
    states: Ints,
    hidden: Ints,
    history: Ints,
    beliefs: Floats,
    scratch: Floats,
    chosen: Ints,
    uniforms: Floats,
    draw: int,
    expected: bool,
    rewards: Floats,
    arm_rewards: Floats,
    observations: Observations,
    clock: float,
) -> None:
    episodes = len(chosen)
    last_state, age = history[0], history[1]
    for e in range(episodes):
        rewards[e] = 0.0
        for n in chosen[e]:
            last_state[n, e] = hidden[n, e]
            age[n, e] = 0
    for n in range(len(states)):
        arm = (
            moves[n], cutoffs[n], payouts[n], hidden[n], age[n], beliefs[n], scratch,
            uniforms[draw + n * episodes :], expected, arm_rewards[n],
        )  # fmt: skip
        if states[n] == 3:
            _advance_arm(*arm, 3)
        elif states[n] == 2:
            _advance_arm(*arm, 2)
        else:
            _advance_arm(*arm, states[n])
        for e in range(episodes):
            rewards[e] += arm_rewards[n, e]
    # Every belief has drifted; the active arms' are now replaced, which spares a branch per arm.
    for e in range(episodes):
        for n in chosen[e]:
            copy(moves[n, ACTIVE, last_state[n, e]], beliefs[n, e], states[n])
    _observe(states, beliefs, max(clock, 0.0), observations)


@inlined
def _observe(states: Ints, beliefs: Floats, clock: float, observations: Observations) -> None:
    if observations.shape[1] == 0:
        return
    column = np.uint32(0)
    for n in range(len(states)):
        for k in range(states[n]):
            for e in range(len(observations)):
                observations[e, column] = beliefs[n, e, k]
            column = np.uint32(column + 1)
    for e in range(len(observations)):
        observations[e, column] = clock
