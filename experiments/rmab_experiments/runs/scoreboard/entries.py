"""Run methods on tasks, and scale what they earn into scores."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmab_env import InputError, Instance
from rmab_env.simulation.budget import budget_of
from rmab_env.support.result import Row
from rmab_experiments.evaluate.comparison import compare
from rmab_experiments.evaluate.gaps import Reference
from rmab_experiments.runs.cells import Cell
from rmab_experiments.runs.jobs import Best, Outcome
from rmab_experiments.runs.players import Player
from rmab_experiments.runs.runner import Runner
from rmab_experiments.runs.scoreboard.tasks import Method, ScoredTask
from rmab_experiments.runs.scoreboard.trials import Trial, random_values
from rmab_experiments.runs.scoreboard.tuning import Settings

_RANDOM_EPISODES = 10_000


class Entry(NamedTuple):
    """A run to be made: one method, with these settings, on one task with one seed."""

    task: ScoredTask
    method: Method
    settings: Settings
    seed: int

    @property
    def names(self) -> Row:
        seed_used = None if self.method.kind == "policy" else self.seed
        return {"task": self.task.name, "policy": self.method.name, "training_seed": seed_used}

    def trial(self, effort: float) -> Trial:
        task, (name, kind) = self.task, self.method
        slots = {"policy": 0, "agent": task.steps, "learner": task.learner_steps}[kind]
        steps = math.ceil(effort * slots)
        given = task.observations, steps, self.seed, task.exact, self.settings, task.checkpoints
        return Trial(name, kind, *given, task.sources if task.draws else [])


def _random_value(instance: Instance) -> float:
    """With costs or rules the exact value is out of reach, so it is simulated, with one seed."""
    if budget_of(instance).units is not None and instance.rules is None:
        return float(random_values([instance])[0])
    return compare(instance, ["random"], _RANDOM_EPISODES, rewards="controlled")["random"].mean


class Scale(NamedTuple):
    """The discounted rewards that score 0 and 1, as means over a task's instances."""

    random: float
    best: Reference

    @classmethod
    def of(cls, instances: Sequence[Instance], bests: Sequence[Outcome]) -> "Scale":
        for instance, best in zip(instances, bests, strict=True):
            if "error" in best:
                raise InputError(f"the optimum or bound of {instance.name} failed: {best['error']}")
        random = np.mean([_random_value(each) for each in instances])
        value = np.mean([best["value"] for best in bests])
        return cls(float(random), Reference(**bests[0])._replace(value=float(value)))

    def score(self, value: float) -> float:
        return (value - self.random) / (self.best.value - self.random)


class Run(NamedTuple):
    """A finished entry. `is_new` is false if its outcome was stored by an earlier call."""

    entry: Entry
    scale: Scale
    outcome: Outcome
    is_new: bool

    @property
    def names(self) -> Row:
        return self.entry.names


def finish(entries: Sequence[Entry], effort: float, runner: Runner) -> list[Run]:
    """Run the entries that the runner lacks, and the optimum or bound of each of their tasks."""
    bests = {
        task: [Cell(instance, Best()) for instance in task.instances]
        for task in dict.fromkeys(entry.task for entry in entries)
    }
    with runner.workers:
        methods = dict.fromkeys(entry.method for entry in entries)
        players = {each: Player(each.name, runner.workers, each.check) for each in methods}
        cells = [Cell(x.task.instance, x.trial(effort), policy=players[x.method]) for x in entries]
        outcomes = runner.finish([*(cell for group in bests.values() for cell in group), *cells])
    scales = {
        task: Scale.of(task.instances, [outcomes[cell.key] for cell in group])
        for task, group in bests.items()
    }
    return [
        Run(entry, scales[entry.task], outcomes[cell.key], cell.key in runner.ran)
        for entry, cell in zip(entries, cells, strict=True)
    ]
