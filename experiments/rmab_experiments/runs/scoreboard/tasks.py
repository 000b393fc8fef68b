"""The tasks, whose names are stable, and the methods that can take each."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rmab_env import InputError, Instance, load_instance
from rmab_env.support import checks
from rmab_env.support.errors import shown
from rmab_experiments.evaluate.registry import (
    LEARNERS,
    blamed_on,
    imported,
    learner_factory,
    module_of,
)

Kind = Literal["policy", "agent", "learner"]


@dataclass(frozen=True)
class ScoredTask:
    """An instance, what is seen of it, and how much experience a method gets.

    Attributes:
        steps: Slots of the whole instance for an agent's training.
        learner_steps: The same for a learner, which plays one episode at a time. With 0, the task
            is not for learners.
        exact: Whether a policy's value can be found without sampling.
    """

    name: str
    source: str
    observations: str
    steps: int
    learner_steps: int = 0
    exact: bool = False

    @property
    def instance(self) -> Instance:
        return load_instance(self.source)


TASKS = {
    task.name: task
    for task in (
        ScoredTask("six-arm", "six-arm-myopic-gap", "beliefs", 60_000, exact=True),
        ScoredTask("channels-20", "multi-level-channels", "beliefs", 60_000),
        ScoredTask("adherence-100", "adherence:arms=100", "beliefs", 15_000),
        ScoredTask("noisy-10", "noisy-adherence:arms=10", "beliefs", 60_000),
        ScoredTask("observed-20", "conveyor:arms=20,horizon=40", "history", 60_000, 10_000),
        ScoredTask("history-20", "multi-level-channels", "history", 60_000, 10_000),
    )
}


class Method(NamedTuple):
    """A policy knows the model, an agent trains on the simulator, and a learner as it plays."""

    name: str
    kind: Kind

    @property
    def is_users(self) -> bool:
        return module_of(self.name) is not None

    def check(self, name: str) -> None:
        """Refuse a user's name that does not lead to a method of this kind. It loads their code."""
        if self.kind == "learner":
            learner_factory(name)
        elif self.is_users:
            with blamed_on(name, "agent"):
                if not callable(found := imported(*name.split(":"))) or isinstance(found, type):
                    raise InputError(
                        "it must be a function of (env, steps, seed) that trains an agent"
                    )

    def takes(self, task: ScoredTask) -> bool:
        if self.kind == "learner":
            return task.learner_steps > 0
        if self.name == "DQN":
            return task.instance.budget == 1
        return task.exact or self.name not in ("optimal", "t-step:5")


_POLICIES = ("optimal", "whittle", "t-step:5", "myopic", "lagrangian")
METHODS = {
    method.name.lower(): method
    for method in (
        *(Method(name, "policy") for name in _POLICIES),
        *(Method(name, "agent") for name in ("PPO", "DQN", "shared")),
        *(Method(name, "learner") for name in LEARNERS),
    )
}


def chosen_tasks(names: Iterable[str]) -> list[ScoredTask]:
    """Those named, or else all."""
    return [TASKS[checks.one_of("task", name, TASKS)] for name in dict.fromkeys(names) or TASKS]


def chosen_methods(
    shipped: Iterable[str], agents: Iterable[str], learners: Iterable[str]
) -> list[Method]:
    """The shipped methods that are named, or else all of them, and then the user's."""
    names = [name.lower() for name in shipped] or METHODS
    methods = [METHODS[checks.one_of("method", name, METHODS)] for name in names]
    for name in agents:
        if not module_of(name):
            raise InputError(
                f"give --agent as module:function, not {shown(name)}; --method picks shipped ones"
            )
        methods.append(Method(name, "agent"))
    return list(dict.fromkeys([*methods, *(Method(name, "learner") for name in learners)]))
