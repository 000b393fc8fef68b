"""Episodes that each draw their own arms. They are stepped as one episode of a long instance."""

import dataclasses

import numpy as np

from rmab_env.model.instance import Instance
from rmab_env.model.view import View, extras_of, simulated_view
from rmab_env.simulation.dynamics import REWARD_KINDS, Simulator
from rmab_env.suite.resampling import Resampler
from rmab_env.support import checks
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import TooLargeError
from rmab_env.support.limits import MAX_ARMS


class FreshArms:
    """Takes the place of a `Simulator`, and draws new arms for every episode at each reset.

    Attributes:
        instances: Each episode's own.
        long: The simulator of one episode of all their arms in turn, from the first reset on.
    """

    def __init__(
        self, family: Resampler, episodes: int, rng: np.random.Generator, *, rewards: str
    ) -> None:
        if (arms := episodes * len(family.example.arms)) > MAX_ARMS:
            raise TooLargeError(
                f"{episodes:,} simultaneous episodes draw {arms:,} arms; the limit is "
                f"{MAX_ARMS:,}, so run fewer at a time"
            )
        self.instances, self.rng, self.time = [family.example] * episodes, rng, 0
        self.arm_rewards = np.zeros((len(family.example.arms), episodes))
        self.rewards = np.zeros(episodes)
        self._family, self._paying = family, checks.one_of("kind of rewards", rewards, REWARD_KINDS)

    def seed(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def reset(self) -> None:
        self.instances = [self._family.draw(self.rng) for _ in self.instances]
        # A stream of its own, so that the next arms do not depend on how long these were played.
        dynamics = np.random.default_rng(self.rng.integers(2**63))
        self.long = Simulator(_joined(self.instances), 1, dynamics, rewards=self._paying)
        self.long.reset()
        self.time = 0

    def step(self, chosen: Ints) -> None:
        episodes = len(self.instances)
        self.long.step(chosen.reshape(1, -1))
        self.time, self.arm_rewards = self.long.time, self.long.arm_rewards.reshape(episodes, -1).T
        self.rewards = self.arm_rewards.sum(axis=0)

    def view(self, stream: np.random.Generator | None = None, *, snapshot: bool = False) -> View:
        """A row for each episode. Its `instance` is that of the first, whose shape all share."""
        long, shape = self.long.view(stream, snapshot=snapshot), self.arm_rewards.T.shape
        history = long.last_state.reshape(shape), long.age.reshape(shape), self.time
        extras = (x if x is None else x.reshape(shape) for x in extras_of(long))
        return simulated_view(
            self.instances[0], lambda: long.beliefs.reshape(*shape, -1), *history, stream, *extras
        )

    def views(self) -> list[View]:
        """Each episode's view of its own instance."""
        whole, own = self.view(), enumerate(self.instances)
        return [dataclasses.replace(whole.take(slice(n, n + 1)), instance=x) for n, x in own]


def _joined(instances: list[Instance]) -> Instance:
    """One instance of all the arms. The simulator reads no budget, and only counts the rests."""
    first, *others = instances
    if not others:
        return first
    arms = [arm for each in instances for arm in each.arms]
    if not (rules := [each.rules for each in instances if each.rules]):
        return first.replace(arms=arms)
    stays = {
        name: np.hstack([np.broadcast_to(getattr(x, name), len(x.arms)) for x in instances])
        for name in ("arrival", "departure")
    }
    rested = [
        n if was else None for x in rules for n, was in zip(x.rested, x.was_active, strict=True)
    ]
    counts_rests = int(any(x.has_rests for x in rules))
    return first.replace(arms=arms, min_rest=counts_rests, max_rest=None, rested=rested, **stays)
