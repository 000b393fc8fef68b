"""The one loop over blocks of episodes, for `compare`, `regret` and a plan's gain.

The episodes of a block are played in lockstep. Block i has its own streams, spawned from the seed,
so every player meets the same draws on any number of threads.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

from rmab_env import Instance, TooLargeError
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import Chooser, block_streams, play
from rmab_env.support.arrays import Ints
from rmab_env.support.limits import MAX_ARM_STEPS
from rmab_env.support.progress import report
from rmab_env.support.threads import thread_map

Played = TypeVar("Played")

_WORTH_A_THREAD = 2**15  # belief entries in a slot
_REPORTS_PER_BLOCK = 100


class Block(NamedTuple):
    """Some episodes, with the random streams of their dynamics and of their player."""

    number: int
    episodes: int
    slots: int
    dynamics: np.random.Generator
    own: np.random.Generator
    note: Callable[[int], None] = lambda slot: None  # told how far the episodes are

    def play(self, simulator: Simulator, choose: Chooser) -> Iterator[tuple[int, Ints]]:
        """After each slot, its number and its choices."""
        for slot, chosen in play(simulator, choose, self.slots, self.own):
            if slot % (1 + self.slots // _REPORTS_PER_BLOCK) == 0:
                self.note(slot)
            yield slot, chosen


class Blocks(NamedTuple):
    """Episodes, in blocks of `size`. Each lasts `slots`, whatever horizon its player plans for."""

    episodes: int
    slots: int
    seed: int | list[int]
    size: int

    @classmethod
    def of(cls, instance: Instance, episodes: int, slots: int, seed: int | list[int]) -> Self:
        """Blocks that are small enough to fit the cache, but large enough to share each fetch."""
        entries = len(instance.arms) * instance.kinds.rewards.shape[2]
        size = max(1, min(max(2**18 // entries, 16), 2**23 // entries, 2048))
        if instance.is_endless and episodes * entries > 2 * _WORTH_A_THREAD:
            # A few long runs make an even number of equal blocks, so that no core waits.
            size = math.ceil(episodes / (2 * math.ceil(episodes / size / 2)))
        return cls(episodes, slots, seed, size)

    @property
    def number(self) -> int:
        return math.ceil(self.episodes / self.size)

    def check_steps(self, instance: Instance, effort: float = 1.0) -> None:
        """Refuse what would take too long for a policy with this `effort`."""
        steps = float(self.episodes) * self.slots * len(instance.arms) * effort
        if steps > MAX_ARM_STEPS:
            raise TooLargeError(
                f"{self.episodes:,} episodes take {steps:.1e} arm steps; the limit is "
                f"{MAX_ARM_STEPS:.0e}. Use fewer episodes or shorter ones, or spread seeds "
                "over a study"
            )

    def block(self, number: int) -> Block:
        episodes = min(self.size, self.episodes - number * self.size)
        dynamics, own = block_streams(self.seed, number)
        return Block(number, episodes, self.slots, dynamics, own)

    def played_by(
        self, players: Sequence[Callable[[Block], Played]], thread_safe: bool
    ) -> Iterator[Played]:
        """What the first player makes of each block in turn, and then the next player."""
        jobs = list(itertools.product(players, range(self.number)))
        places, reached, awaited = range(len(jobs)), [0] * len(jobs), 0

        def tell(place: int = 0, slot: int = 0) -> None:
            """Nobody listens on a worker, so the calling thread also tells while it waits."""
            if slot:
                reached[place] = slot
            label = f"block {awaited + 1:,} of {len(jobs):,}, slot {reached[awaited]:,}"
            report(label, (awaited + reached[awaited] / self.slots) / len(jobs))

        def run(place: int) -> Played:
            player, number = jobs[place]
            return player(self.block(number)._replace(note=lambda slot: tell(place, slot)))

        for played in thread_map(run, places, tell) if thread_safe else map(run, places):
            yield played
            tell(awaited, self.slots)
            awaited += 1
