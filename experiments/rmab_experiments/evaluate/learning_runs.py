"""Play runs of episodes, by learners or by a policy, on the same arms or on new ones.

Runs go in lockstep blocks, each with its own streams, as episodes do in `compare`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rmab_baselines.learners.learner import History, Learner, task_of
from rmab_baselines.simple import random_worths
from rmab_env import InputError, Instance, View
from rmab_env.model.kinds import NEVER, PASSIVE
from rmab_env.simulation.budget import budget_at
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import block_streams, play
from rmab_env.simulation.selection import checked_scores
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import report, reporting
from rmab_env.support.threads import on_this_thread, spans
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.leaks import Replay
from rmab_experiments.evaluate.registry import Builder, LearnerFactory
from rmab_policies import Policy
from rmab_policies.policy import choice_of

_RUNS_PER_BLOCK = 50


class ReferencePlayer:
    """A policy that is told the matrices of every instance that it meets."""

    def __init__(self, build: Builder, runs: int, rng: Generator, replay: Replay | None) -> None:
        self._build, self._runs, self._rng, self._replay = build, runs, rng, replay

    def meet(self, instance: Instance) -> None:
        self._policy = self._build(instance)

    def episode(self, simulator: Simulator) -> Iterator[tuple[int, Ints]]:
        memory = self._policy.new_memory(self._runs)
        replay, self._replay = self._replay, None  # it watches the first episode

        def choose(view: View) -> Ints:
            chosen = choice_of(self._policy, view, memory)
            if replay:
                replay.note(view, chosen)
            return chosen

        return play(simulator, choose, simulator.instance.horizon, self._rng)


class Learners:
    """A learner for each run of a block. They get copies, which lead back to nothing."""

    def __init__(self, make: LearnerFactory, runs: int, rng: Generator) -> None:
        self._make, self._runs, self._rng = make, runs, rng
        self._learners: list[Learner] = []

    def meet(self, instance: Instance) -> None:
        """Start on new arms, with whatever the learners carry over."""
        # Seeded by numbers, as a spawned stream would give away the seed of the dynamics.
        seeds = self._rng.integers(2**63, size=(self._runs, 2)).tolist()
        carried = [each.carried_to(task_of(instance)) for each in self._learners]
        self._learners = [
            registry.new_learner(self._make, instance, seed) if each is None else each
            for each, seed in itertools.zip_longest(carried, seeds)
        ]
        if not all(isinstance(each, Learner) for each in self._learners):
            raise InputError("carried_to must return a Learner or None")

    def _choose(self, view: View) -> Ints:
        rows = zip(view.last_state, view.age, strict=True)
        self._histories = [History(last.copy(), age.copy(), view.time) for last, age in rows]
        raw = [
            each.scores(seen) for each, seen in zip(self._learners, self._histories, strict=True)
        ]
        budget = budget_at(view)
        for scores in raw:
            if np.shape(scores) != budget.score_shape:
                checked_scores(scores, budget.score_shape)
        return budget.choose(checked_scores(raw, (len(view), *budget.score_shape)))

    def episode(self, simulator: Simulator) -> Iterator[tuple[int, Ints]]:
        """As `play`, and each learner learns from what each slot showed."""
        for time, chosen in play(simulator, self._choose, simulator.instance.horizon):
            active, view = chosen != PASSIVE, simulator.view()
            signals = np.where(view.age <= 1, view.last_state, -1)
            for run, learner in enumerate(self._learners):
                learner.learn(self._histories[run], active[run].copy(), signals[run].copy())
            yield time, chosen


class _Luck:
    """What the signals of an episode's slots were worth, beyond what was expected of them.

    The mean is zero whatever a state is taken to be worth, so taking it off a reward only removes
    noise. The worths of random play remove much of it, at a tiny part of the cost of the bound's.
    """

    def __init__(self, simulator: Simulator) -> None:
        instance, self._simulator = simulator.instance, simulator
        self._moves = instance.by_arm(instance.kinds.moves)[:, :, :NEVER]
        rewards, share = instance.by_arm(instance.kinds.rewards), instance.budget / len(self._moves)
        reach = min(instance.discount, 1 - 1 / instance.horizon)
        self._worths = reach * random_worths(self._moves, rewards, share, reach)
        self._beliefs = simulator.view().beliefs.copy()

    def of(self, chosen: Ints) -> Floats:
        """(runs,) the luck of the slot just played."""
        before, self._beliefs = self._beliefs, self._simulator.view().beliefs.copy()
        expected = np.einsum("eni,enij->enj", before, self._moves[range(len(self._moves)), chosen])
        return np.asarray(np.einsum("enk,nk->e", self._beliefs - expected, self._worths))


_Player = ReferencePlayer | Learners


@dataclass(frozen=True)
class RunPlan:
    """Runs of episodes. With `new_arms`, which gives a run's instances, a block is a single run."""

    instance: Instance
    runs: int
    episodes: int
    seed: int
    marks: Ints
    discounted: bool = False  # from the start of each episode
    new_arms: Callable[[int], Iterable[Instance]] | None = None
    controlled: bool = False

    @on_this_thread()  # the learners' plans are too small to share
    def play(self, new_player: Callable[[int, Generator], _Player]) -> Floats:
        """(runs, marks) the reward so far. `new_player` takes a block's runs and its stream."""
        earned, slots = np.empty((self.runs, len(self.marks))), int(self.marks[-1])
        blocks = spans(self.runs, 1 if self.new_arms else _RUNS_PER_BLOCK)
        for number, part in enumerate(blocks):
            count, (dynamics, own) = part.stop - part.start, block_streams(self.seed, number)
            played = self._rewards(new_player(count, own), self._episodes(number, count, dynamics))
            total, mark = np.zeros(count), 0
            for slot in range(1, slots + 1):
                with reporting(_ignore):
                    total += next(played)
                if slot == self.marks[mark]:
                    earned[part, mark], mark = total, mark + 1
                    report(f"slot {slot:,}", (number + slot / slots) / len(blocks))
        return earned

    def play_policy(self, build: Builder) -> Floats:
        """`play` for a policy, which is refused if one episode changes how it plays another."""
        first = next(iter(self.new_arms(0))) if self.new_arms else self.instance
        policy = build(first)
        batches = self.episodes * math.ceil(self.runs / _RUNS_PER_BLOCK)
        replay = Replay(policy, first, self.seed, batches)
        unwatched = iter([replay])

        def policy_for(instance: Instance) -> Policy:
            return policy if instance.fingerprint == first.fingerprint else build(instance)

        earned = self.play(
            lambda runs, rng: ReferencePlayer(policy_for, runs, rng, next(unwatched, None))
        )
        replay.check()
        return earned

    def _episodes(self, block: int, runs: int, rng: Generator) -> Iterator[Simulator]:
        """The simulator of each episode. It is the same one for as long as the arms are."""
        simulate = functools.partial(Simulator, episodes=runs, rng=rng, rewards="expected")
        if self.new_arms:
            return map(simulate, self.new_arms(block))
        return itertools.repeat(simulate(self.instance), self.episodes)

    def _rewards(self, player: _Player, episodes: Iterable[Simulator]) -> Iterator[Floats]:
        """The rewards of each slot of each episode in turn."""
        last = None
        for simulator in episodes:
            if simulator is not last:
                player.meet(simulator.instance)
            last, discount = simulator, simulator.instance.discount if self.discounted else 1.0
            simulator.reset()
            luck = _Luck(simulator) if self.controlled else None
            for time, chosen in player.episode(simulator):
                yield discount**time * (simulator.rewards - (luck.of(chosen) if luck else 0))


def _ignore(label: str, share: float) -> None:
    """The steps of a learner's own plans are no news."""
