"""The flags of `rmab reproduce agents`, and the work that they select."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rmab_baselines.rl.saved import stable_baselines
from rmab_env import InputError
from rmab_env.support import checks
from rmab_env.support.errors import shown
from rmab_env.support.limits import MAX_EFFORT
from rmab_experiments.evaluate.registry import module_of
from rmab_experiments.runs.runner import Runner
from rmab_experiments.runs.scoreboard.tasks import METHODS, TASKS, Method, ScoredTask

SEEDS = 3
FOLDER = "agents-cells"


class Options(NamedTuple):
    """With no `tasks` or `methods`, all the shipped ones are meant."""

    tasks: Sequence[str] = ()
    methods: Sequence[str] = ()
    agents: Sequence[str] = ()
    learners: Sequence[str] = ()
    seeds: int = SEEDS
    effort: float = 1.0
    workers: int | None = None
    scheduler: str | None = None
    untuned: bool = False
    reuse: bool = False
    force: bool = False

    def checked_effort(self) -> float:
        if checks.positive_number("effort", self.effort) > MAX_EFFORT:
            raise InputError(f"effort must be at most {MAX_EFFORT:,}, not {self.effort:g}")
        return self.effort

    def runner(self, folder: Path | None) -> Runner:
        return Runner(folder and folder / FOLDER, self.workers, self.scheduler, self.reuse)

    def pairs(self) -> tuple[list[tuple[ScoredTask, Method]], list[str]]:
        """Each task with each method that takes it, and a note if some were left out."""
        names = dict.fromkeys(self.tasks) or TASKS
        tasks = [TASKS[checks.one_of("task", name, TASKS)] for name in names]
        methods, notes = self._runnable(self._methods())
        for method in methods:
            if (self.methods or method.is_users) and not any(map(method.takes, tasks)):
                fitting = ", ".join(name for name, task in TASKS.items() if method.takes(task))
                raise InputError(f"{method.name} takes none of these tasks; it takes {fitting}")
        return [(task, each) for task in tasks for each in methods if each.takes(task)], notes

    def _methods(self) -> list[Method]:
        """The shipped methods, and then the user's."""
        names = [name.lower() for name in self.methods] or METHODS
        methods = [METHODS[checks.one_of("method", name, METHODS)] for name in names]
        for name in self.agents:
            if not module_of(name):
                raise InputError(
                    f"give --agent as module:function, not {shown(name)}; "
                    "--method picks shipped ones"
                )
            methods.append(Method(name, "agent"))
        return list(dict.fromkeys([*methods, *(Method(name, "learner") for name in self.learners)]))

    def _runnable(self, methods: list[Method]) -> tuple[list[Method], list[str]]:
        """Without the rl extra, the shipped agents are left out, or refused if they were named."""
        others = [method for method in methods if method.kind != "agent" or method.is_users]
        try:
            if others != methods:
                stable_baselines()
        except InputError as error:
            if self.methods:
                raise
            return others, [f"The shipped agents were left out: {error}."]
        return methods, []
