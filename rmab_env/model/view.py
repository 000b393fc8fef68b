"""What a policy may know: beliefs, a summary of the observations, and the time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.restrictions import Restrictions
from rmab_env.support.arrays import Floats, Ints, read_only
from rmab_env.support.errors import InputError, shown


class UnknownLastActionError(InputError):
    """A policy read the last action from a view that has none, as when episodes were merged."""


@dataclass(frozen=True, eq=False)
class View:
    """What a policy sees when it decides: a batch of episodes, all at the same slot.

    The simulator makes views, and an environment's `view()` returns one. None holds a hidden state.

    Attributes:
        instance: The instance that is being played.
        beliefs: (episodes, arms, K) laws of the current states, zero-padded to the largest K.
        last_state: (episodes, arms) what was last seen, or -1 if nothing: a state, or a noisy
            arm's signal. These are numbered through the active actions in order and then the
            passive one, so a hidden arm of K states has `(action - 1) * K + state`.
        age: (episodes, arms) slots since then: 1 right after it, `time + 1` if there was nothing,
            and 0 for an observed arm. Slots in which an arm is absent do not count.
        time: The number of slots already played.
        stream: The random generator that `rng` returns, if there is one.
        memory: What the policy's `new_memory` made for these episodes.
        rested: (episodes, arms) the passive slots since each arm's last activation or its arrival.
            It is None unless the instance has a `min_rest` or a `max_rest`.
        last_action: (episodes, arms) each arm's action in the slot before, or 0 in the first.
        simulated: Whether the simulator made it. Policies check any other before they use it.

    >>> env = gymnasium.make("rmab_env:RestlessBandit-v0", instance="six-arm")
    >>> observation, info = env.reset(seed=0)
    >>> env.unwrapped.view().beliefs.shape
    (1, 6, 3)
    """

    instance: Instance
    beliefs: Floats
    last_state: Ints
    age: Ints
    time: int
    stream: np.random.Generator | None = None
    memory: Any = field(default=None, repr=False)
    rested: Ints | None = field(default=None, repr=False)
    # Unlike a default, a factory leaves no class attribute that would hide `__getattr__`.
    last_action: Ints | None = field(default_factory=lambda: None, repr=False)
    simulated: bool = field(default=False, init=False, repr=False)

    if not TYPE_CHECKING:  # a type checker would let any misspelt attribute pass

        def __getattr__(self, name: str) -> Floats:
            if name == "last_action":
                if self._last_action is None:
                    raise UnknownLastActionError(
                        "it reads view.last_action, which is not known here"
                    )
                return read_only(self._last_action.astype(np.int64))
            if name != "beliefs" or "_find_beliefs" not in vars(self):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return vars(self).setdefault(name, read_only(self._find_beliefs()))

    def __getstate__(self) -> dict[str, object]:
        # A copy's arrays can be written to, and it must not hold the simulator's hidden states.
        state = vars(self) | {"beliefs": self.beliefs, "simulated": False}
        state.pop("_find_beliefs", None)
        state.pop("restrictions", None)
        return state

    def __len__(self) -> int:
        return len(self.age if self.simulated else self.beliefs)

    @property
    def slots_left(self) -> Any:
        """The slots still to play, this one included: an int, or `math.inf` with no horizon."""
        return self.instance.horizon - self.time

    @cached_property
    def restrictions(self) -> Restrictions:
        """What the rules allow now, if the instance has any."""
        return Restrictions(self.instance, self.time, self.last_state, self.rested)

    @property
    def allowed(self) -> NDArray[np.bool_]:
        """(episodes, arms, actions) whether the arm has the action, and the rules let it be taken.

        Under `max_rest`, a choice must also leave room for the arms that will soon be due.
        """
        instance = self.instance
        allowed = np.arange(instance.kinds.rewards.shape[1]) < instance.kinds.action_counts[:, None]
        allowed = self.restrictions.allowed if instance.rules else allowed[instance.kind_of]
        return np.broadcast_to(allowed, (len(self), *allowed.shape[-2:]))

    @property
    def rng(self) -> np.random.Generator:
        """The seeded stream for a policy's own randomness, apart from that of the dynamics."""
        if self.stream is None:
            raise InputError(
                "it draws random numbers here, so it has no exact evaluation; "
                "simulate it with compare, or give a View of your own a stream"
            )
        return self.stream

    def expected_reward(self, *, active: bool) -> Floats:
        """(episodes, arms) expected reward of each arm in this slot, if active or if passive."""
        rewards = self.instance.kinds.rewards[:, ACTIVE if active else PASSIVE]
        return np.einsum("enk,nk->en", self.beliefs, self.instance.by_arm(rewards))

    def expected_rewards(self) -> Floats:
        """(episodes, arms, actions) expected reward of each arm in this slot, by action."""
        rewards = self.instance.by_arm(self.instance.kinds.rewards)
        return np.einsum("enk,nak->ena", self.beliefs, rewards)

    def take(self, episodes: Ints | slice) -> View:
        """The view of some of the episodes."""
        beliefs = np.asarray(self.beliefs)[episodes]
        last_state, age = np.asarray(self.last_state)[episodes], np.asarray(self.age)[episodes]
        if age.shape[1:] != np.shape(self.age)[1:]:
            raise InputError(f"take a slice or a list of episodes, not {shown(episodes)}")
        rested, last = (x if x is None else np.asarray(x)[episodes] for x in extras_of(self))
        make = simulated_view if self.simulated and len(age) else View
        return make(
            self.instance,
            beliefs,
            last_state,
            age,
            self.time,
            self.stream,
            rested=rested,
            last_action=last,
        )


def extras_of(view: View) -> tuple[Ints | None, Ints | None]:
    """Its `rested` and its `last_action`, if it has them."""
    return view.rested, vars(view).get("last_action", vars(view).get("_last_action"))


def simulated_view(
    instance: Instance,
    beliefs: Floats | Callable[[], Floats],
    last_state: Ints,
    age: Ints,
    time: int,
    stream: np.random.Generator | None,
    rested: Ints | None = None,
    last_action: Ints | None = None,
) -> View:
    """A view that kernels read unchecked. Beliefs given as a function are found when first read."""
    view = View.__new__(View)
    vars(view).update(
        {"_find_beliefs": beliefs} if callable(beliefs) else {"beliefs": read_only(beliefs)},
        instance=instance,
        last_state=read_only(last_state),
        age=read_only(age),
        time=time,
        stream=stream,
        rested=None if rested is None else read_only(rested),
        _last_action=last_action,
        simulated=True,
    )
    return view
