"""The tasks, whose names are stable, and the methods that can take each."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from rmab_env import InputError, Instance, load_instance
from rmab_env.simulation.budget import budget_of
from rmab_experiments.evaluate import registry

Kind = Literal["policy", "agent", "learner"]

_PRACTICE_SEEDS = 1_000, 2_000


@dataclass(frozen=True)
class ScoredTask:
    """An instance, what is seen of it, and how much experience a method gets.

    Attributes:
        steps: Slots of the whole instance for an agent's training.
        learner_steps: The same for a learner, which plays one episode at a time. With 0, the task
            is not for learners.
        exact: Whether a policy's value can be found without sampling.
        draws: If above 0, every episode of training has new arms, from the family that `source`
            names, and methods are scored on so many other sets of arms.
        siblings: The two instances on which settings are tuned, if seeds cannot give them.
        seed: That of the family's arms, or of the first set of them.
        checkpoints: The points of a shipped agent's curve, if not the default of `train`.
    """

    name: str
    source: str
    observations: str
    steps: int
    learner_steps: int = 0
    exact: bool = False
    draws: int = 0
    siblings: tuple[str, ...] = ()
    seed: int = 0
    checkpoints: int | None = None

    @property
    def sources(self) -> list[str]:
        """The names of the instances on which methods are scored."""
        joint = "," if ":" in self.source else ":"
        seeds = range(self.seed, self.seed + max(self.draws, 1))
        return [f"{self.source}{joint}seed={seed}" if seed else self.source for seed in seeds]

    @functools.cached_property
    def instances(self) -> list[Instance]:
        return [load_instance(source) for source in self.sources]

    @property
    def instance(self) -> Instance:
        return self.instances[0]

    def practice(self) -> list["ScoredTask"]:
        """The same task on other instances, for tuning."""
        task = replace(self, draws=self.draws // 2, checkpoints=1)
        if self.siblings:
            return [replace(task, source=source) for source in self.siblings]
        return [replace(task, seed=seed) for seed in _PRACTICE_SEEDS]


_OTHER_SELECTED = "six-arm-separation", "six-arm-separation-2"
_OTHER_CONVEYORS = "conveyor:arms=16,horizon=50", "conveyor:arms=24,horizon=45"
_NEW_ARMS = "arms=20,horizon=100,discount=1"
_RESAMPLED: dict[str, Any] = {"steps": 60_000, "learner_steps": 6_000, "draws": 20}
_CONVEYOR = "conveyor:arms=20,horizon=40"

TASKS = {
    task.name: task
    for task in (
        ScoredTask(
            "six-arm", "six-arm-myopic-gap", "beliefs", 60_000, exact=True, siblings=_OTHER_SELECTED
        ),
        ScoredTask("channels-20", "multi-level-channels", "beliefs", 60_000),
        ScoredTask("adherence-100", "adherence:arms=100", "beliefs", 15_000),
        ScoredTask("noisy-10", "noisy-adherence:arms=10", "beliefs", 60_000),
        ScoredTask("observed-20", _CONVEYOR, "history", 60_000, 10_000, siblings=_OTHER_CONVEYORS),
        ScoredTask("history-20", "multi-level-channels", "history", 60_000, 10_000),
        ScoredTask("outreach-20", "outreach:arms=20", "beliefs", 30_000, checkpoints=6),
        ScoredTask("new-channels-20", f"gilbert-elliott:{_NEW_ARMS}", "history", **_RESAMPLED),
        ScoredTask("new-adherence-20", f"adherence:{_NEW_ARMS}", "history", **_RESAMPLED),
    )
}


class Method(NamedTuple):
    """A policy knows the model, an agent trains on the simulator, and a learner as it plays."""

    name: str
    kind: Kind

    @property
    def is_users(self) -> bool:
        return registry.module_of(self.name) is not None

    def check(self, name: str) -> None:
        """Refuse a user's name that does not lead to a method of this kind. It loads their code."""
        if self.kind == "learner":
            registry.learner_factory(name)
        elif self.is_users:
            with registry.blamed_on(name, "agent"):
                if not callable(found := registry.imported(*name.split(":"))) or isinstance(
                    found, type
                ):
                    raise InputError(
                        "it must be a function of (env, steps, seed) that trains an agent"
                    )

    def takes(self, task: ScoredTask) -> bool:
        if self.name in ("average-arm", "round-robin", "hierarchical"):
            return task.draws > 0
        if self.name == "lagrangian":  # it takes seconds to plan for each set of new arms
            return task.draws == 0
        if self.kind == "learner":
            return task.learner_steps > 0
        if self.name == "DQN":
            return task.instance.budget == 1
        if self.name == "whittle":
            return budget_of(task.instance).units is not None
        return task.exact or self.name not in ("optimal", "t-step:5")


_POLICIES = ("optimal", "whittle", "t-step:5", "myopic", "lagrangian", "average-arm", "round-robin")
METHODS = {
    method.name.lower(): method
    for method in (
        *(Method(name, "policy") for name in _POLICIES),
        *(Method(name, "agent") for name in ("PPO", "DQN", "shared")),
        *(Method(name, "learner") for name in registry.LEARNERS),
    )
}
