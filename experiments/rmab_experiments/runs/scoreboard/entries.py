"""Run methods on tasks, and scale what they earn into scores."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_env import InputError, Instance
from rmab_env.support.result import Row
from rmab_experiments.evaluate.gaps import Reference, reference_for
from rmab_experiments.runs.cells import Cell
from rmab_experiments.runs.jobs import Best, Outcome
from rmab_experiments.runs.players import Player
from rmab_experiments.runs.runner import Runner
from rmab_experiments.runs.scoreboard.methods import Method, check
from rmab_experiments.runs.scoreboard.tasks import ScoredTask
from rmab_experiments.runs.scoreboard.trials import Trial, random_values
from rmab_experiments.runs.scoreboard.tuning import Settings

_SAME = 1e-6  # of the size of the values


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

    def cell(self, effort: float, policy: Player, family: Player | None) -> Cell:
        """A `family` is given if it is a user's function."""
        task, kind = self.task, self.method.kind
        slots = {"policy": 0, "agent": task.steps, "learner": task.learner_steps}[kind]
        steps = math.ceil(effort * slots)
        given = task.observations, steps, self.seed, task.exact, self.settings, task.checkpoints
        new_arms = family.stored_name if family else task.source, task.instances
        trial = Trial(policy.stored_name, kind, *given, *(new_arms if task.draws else ()))
        return Cell(task.instance, trial, policy=policy, **({"family": family} if family else {}))


@dataclass(frozen=True)
class _SharedBest(Best):
    """That of one of several instances, which share the work that one would get."""

    instances: int

    def measure(self, instance: Instance) -> Outcome:
        return reference_for(instance, 1 / self.instances)._asdict()


class Scale(NamedTuple):
    """The values that score 0 and 1, as means over a task's instances."""

    random: float
    best: Reference

    @classmethod
    def of(cls, task: ScoredTask, bests: Sequence[Outcome]) -> "Scale":
        for best in bests:
            if "error" in best or best["kind"] is None:
                cause = best.get("error") or best["note"]
                raise InputError(f"a score needs the optimum or bound of {task.name}. {cause}")
        random = float(random_values(task.instances).mean())
        value = float(np.mean([best["value"] for best in bests]))
        if value - random <= _SAME * abs(value):
            raise InputError(f"no policy beats random on {task.name}, so there is no score")
        loosest = next((x for x in bests if x["kind"] != "optimum"), bests[0])
        return cls(random, Reference(**loosest)._replace(value=value))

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
    tasks, workers = dict.fromkeys(entry.task for entry in entries), runner.workers
    bests = {x: [Cell(each, _SharedBest(len(x.instances))) for each in x.instances] for x in tasks}
    with workers:
        players = {
            x: Player(x.given, workers, functools.partial(check, x.kind)).given({}, workers)
            for x in dict.fromkeys(entry.method for entry in entries)
        }
        families = {
            x: Player(x.source, workers, callable).given({}, workers)
            for x in tasks
            if callable(x.source)
        }
        outcomes = runner.finish(cell for group in bests.values() for cell in group)
        scales = {x: Scale.of(x, [outcomes[cell.key] for cell in bests[x]]) for x in tasks}
        cells = [x.cell(effort, players[x.method], families.get(x.task)) for x in entries]
        outcomes = runner.finish(cells)
    return [
        Run(entry, scales[entry.task], outcomes[cell.key], cell.key in runner.ran)
        for entry, cell in zip(entries, cells, strict=True)
    ]
