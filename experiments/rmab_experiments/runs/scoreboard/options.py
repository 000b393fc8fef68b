"""What a scoreboard is asked for, and the work that this selects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rmab_baselines.rl.saved import stable_baselines
from rmab_env import InputError
from rmab_env.envs.observations import OBSERVATION_KINDS
from rmab_env.support import checks
from rmab_env.support.errors import shown
from rmab_env.support.limits import MAX_DRAWS, MAX_EFFORT, MAX_TRAINING_STEPS
from rmab_experiments.evaluate.comparison import labelled
from rmab_experiments.evaluate.registry import module_of
from rmab_experiments.runs.grid import by_name
from rmab_experiments.runs.runner import Runner
from rmab_experiments.runs.scoreboard.methods import METHODS, Method
from rmab_experiments.runs.scoreboard.tasks import DRAWS, LEARNER_STEPS, STEPS, TASKS, ScoredTask

SEEDS = 3
FOLDER = "agents-cells"


class Options(NamedTuple):
    """The arguments of `scoreboard`, and the command's flags that add a user's code by name."""

    instance: Any = None
    methods: Any = None
    tasks: str | Sequence[str] = ()
    seeds: int = SEEDS
    steps: int | None = None
    observations: str | None = None
    resample: bool = False
    draws: int | None = None
    effort: float = 1.0
    untuned: bool = False
    reuse: bool = False
    force: bool = False
    workers: int | None = None
    scheduler: Any = None
    agents: Sequence[str] = ()
    learners: Sequence[str] = ()

    def checked_effort(self) -> float:
        if checks.positive_number("effort", self.effort) > MAX_EFFORT:
            raise InputError(f"effort must be at most {MAX_EFFORT:,}, not {self.effort:g}")
        return self.effort

    def runner(self, folder: Path | None) -> Runner:
        return Runner(folder and folder / FOLDER, self.workers, self.scheduler, self.reuse)

    def pairs(self) -> tuple[list[tuple[ScoredTask, Method]], list[str]]:
        """Each task with each method that takes it, and a note if some were left out."""
        tasks, (methods, notes), pairs = self._tasks(), self._runnable(self._methods()), set()
        for method in methods:
            is_named = self.methods is not None or not method.shipped
            own = {(x, method) for x in tasks if (is_named and x.is_users) or method.takes(x)}
            if is_named and not own:
                fitting = ", ".join(name for name, task in TASKS.items() if method.takes(task))
                raise InputError(f"{method.name} takes none of these tasks; it takes {fitting}")
            pairs |= own
        return [(task, each) for task in tasks for each in methods if (task, each) in pairs], notes

    def _tasks(self) -> list[ScoredTask]:
        """The shipped tasks that are named, and then the user's. With neither, all the shipped."""
        own = by_name(self.instance) if self.instance is not None else {}
        if not own and (self.observations or self.resample or self.steps or self.draws):
            raise InputError(
                "steps, observations, resample and draws are for your own instance; a shipped "
                "task has its own, and effort scales its steps"
            )
        names = dict.fromkeys([self.tasks] if isinstance(self.tasks, str) else self.tasks)
        if twice := [name for name in own if name in names]:
            raise InputError(f"{twice[0]} names both a task and an instance; score them apart")
        shipped = [TASKS[checks.one_of("task", x, TASKS)] for x in names or ([] if own else TASKS)]
        return [*shipped, *(self._own_task(*each) for each in own.items())]

    def _own_task(self, name: str, source: Any) -> ScoredTask:
        seen = checks.one_of("observations", self.observations or "beliefs", OBSERVATION_KINDS)
        task = ScoredTask(name, source, seen, STEPS, LEARNER_STEPS, tuned=False, is_users=True)
        if self.steps is not None:
            steps = checks.whole_number("steps", self.steps, limit=MAX_TRAINING_STEPS)
            task = replace(task, steps=steps, learner_steps=steps)
        if checks.flag("resample", self.resample) or callable(source) or self.draws is not None:
            draws = DRAWS if self.draws is None else self.draws
            task = replace(task, draws=checks.whole_number("draws", draws, 2, MAX_DRAWS))
        return task

    def _methods(self) -> list[Method]:
        """Those that are given, or else all the shipped ones, and then those of the flags."""
        has_labels, methods = isinstance(self.methods, Mapping), {}
        for label, given in labelled([*METHODS] if self.methods is None else self.methods).items():
            method = Method.of(None if isinstance(given, str) and not has_labels else label, given)
            methods[method.name] = method
        for name in self.agents:
            if not module_of(name):
                raise InputError(
                    f"give --agent as module:function, not {shown(name)}; "
                    "--method picks shipped ones"
                )
            methods[name] = Method(name, "agent", name)
        methods |= {name: Method(name, "learner", name) for name in self.learners}
        return list(methods.values())

    def _runnable(self, methods: list[Method]) -> tuple[list[Method], list[str]]:
        """Without the rl extra, the shipped agents are left out, or refused if they were named."""
        others = [method for method in methods if method.kind != "agent" or not method.shipped]
        try:
            if others != methods:
                stable_baselines()
        except InputError as error:
            if self.methods is not None:
                raise
            return others, [f"The shipped agents were left out: {error}."]
        return methods, []
