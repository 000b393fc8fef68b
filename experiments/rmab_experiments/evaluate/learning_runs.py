"""Play runs of episodes, by learners or by a policy, on the same arms or on new ones."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rmab_baselines.learners.learner import History, Learner, task_of
from rmab_baselines.simple import random_worths
from rmab_env import InputError, Instance, View
from rmab_env.model.kinds import NEVER, PASSIVE
from rmab_env.simulation.budget import budget_at
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.selection import checked_scores
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_env.support.progress import report, reporting
from rmab_env.support.threads import on_this_thread
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.blocks import Block, Blocks
from rmab_experiments.evaluate.leaks import Replay
from rmab_experiments.evaluate.registry import Builder, LearnerFactory
from rmab_policies import Policy

_RUNS_PER_BLOCK = 50
_LONG_RUN = 100  # the slots over which a state's worth is summed, if there is no horizon


class _Reference:
    """A policy that is told the matrices of every instance that it meets."""

    def __init__(self, build: Builder, replay: Replay) -> None:
        self._build, self._replay = build, replay

    def meet(self, instance: Instance, block: Block) -> None:
        self._policy = self._build(instance)

    def episode(self, simulator: Simulator, block: Block) -> Iterator[tuple[int, Ints]]:
        return block.play(simulator, self._replay.chooser(self._policy, block))


class _Learners:
    """A learner for each run of a block. They get copies, which lead back to nothing."""

    def __init__(self, make: LearnerFactory) -> None:
        self._make = make
        self._learners: list[Learner] = []

    def meet(self, instance: Instance, block: Block) -> None:
        """Start on new arms, with whatever the learners carry over."""
        # Seeded by numbers, as a spawned stream would give away the seed of the dynamics.
        seeds = block.own.integers(2**63, size=(block.episodes, 2)).tolist()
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

    def episode(self, simulator: Simulator, block: Block) -> Iterator[tuple[int, Ints]]:
        """As `Block.play`, and each learner learns from what each slot showed."""
        for time, chosen in block.play(simulator, self._choose):
            active, view = chosen != PASSIVE, simulator.view()
            signals = np.where((view.age <= 1) & _present(view.instance, time), view.last_state, -1)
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
        rewards = instance.by_arm(instance.kinds.rewards)
        share = task_of(instance).budget / len(rewards)
        reach = min(
            instance.discount, 1 - 1 / (_LONG_RUN if instance.is_endless else instance.horizon)
        )
        self._worths = reach * random_worths(self._moves, rewards, share, reach)
        self._beliefs = simulator.view().beliefs.copy()

    def of(self, chosen: Ints) -> Floats:
        """(runs,) the luck of the slot just played."""
        before, self._beliefs = self._beliefs, self._simulator.view().beliefs.copy()
        expected = np.einsum("eni,enij->enj", before, self._moves[range(len(self._moves)), chosen])
        present = _present(self._simulator.instance, self._simulator.time - 1)
        worths = self._worths * present[:, None]
        return np.asarray(np.einsum("enk,nk->e", self._beliefs - expected, worths))


@dataclass(frozen=True)
class RunPlan:
    """Runs of episodes. With `new_arms`, which gives a run's instances, a block is a single run.

    Attributes:
        marks: The numbers of slots after which the reward so far is noted. The last ends a run.
    """

    instance: Instance
    runs: int
    episodes: int
    seed: int
    marks: Ints
    discounted: bool = False  # from the start of each episode
    new_arms: Callable[[int], Iterable[Instance]] | None = None
    controlled: bool = False
    slots: int | None = None  # of an episode with no horizon

    @property
    def _blocks(self) -> Blocks:
        size = 1 if self.new_arms else _RUNS_PER_BLOCK
        return Blocks(self.runs, self.slots or self.instance.horizon, self.seed, size)

    def play_learner(self, make: LearnerFactory) -> Floats:
        """(runs, marks) the reward so far."""
        return self._play(lambda: _Learners(make))

    def play_policy(self, build: Builder) -> Floats:
        """The same for a policy, which is refused if one episode changes how it plays another."""
        first = next(iter(self.new_arms(0))) if self.new_arms else self.instance
        policy = build(first)
        replay = Replay(policy, first, self._blocks, self.episodes)

        def policy_for(instance: Instance) -> Policy:
            return policy if instance.fingerprint == first.fingerprint else build(instance)

        earned = self._play(lambda: _Reference(policy_for, replay))
        replay.check()
        return earned

    @on_this_thread()  # the learners' plans are too small to share
    def _play(self, new_player: Callable[[], _Reference | _Learners]) -> Floats:
        def play(block: Block) -> Floats:
            rewards = self._rewards(new_player(), block)
            total, earned = np.zeros(block.episodes), []
            for start, end in itertools.pairwise([0, *self.marks.tolist()]):
                with reporting(_ignore):
                    total = sum(itertools.islice(rewards, end - start), total)
                earned.append(total)
                report(f"slot {end:,}", (block.number + end / self.marks[-1]) / self._blocks.number)
            return np.transpose(earned)

        return np.vstack(list(self._blocks.played_by([play], thread_safe=False)))

    def _rewards(self, player: _Reference | _Learners, block: Block) -> Iterator[Floats]:
        """The rewards of each slot of each episode in turn."""
        repeats = 1 if self.new_arms else self.episodes
        for instance in self.new_arms(block.number) if self.new_arms else [self.instance]:
            simulator = Simulator(instance, block.episodes, block.dynamics, rewards="expected")
            discount = instance.discount if self.discounted else 1.0
            own = block._replace(slots=self.slots or instance.horizon)
            player.meet(instance, block)
            for _ in range(repeats):
                simulator.reset()
                luck = _Luck(simulator) if self.controlled else None
                for time, chosen in player.episode(simulator, own):
                    yield discount**time * (simulator.rewards - (luck.of(chosen) if luck else 0))


def _present(instance: Instance, slot: int) -> Flags:
    return instance.rules.present(slot) if instance.rules else np.ones(len(instance.arms), bool)


def _ignore(label: str, share: float) -> None:
    """The steps of a learner's own plans are no news."""
