"""The methods that are scored, and the tasks that each can take."""

import inspect
from dataclasses import dataclass
from typing import Any, Literal

from rmab_baselines import Learner
from rmab_env import InputError
from rmab_env.simulation.budget import budget_of
from rmab_env.support.errors import unknown
from rmab_experiments.evaluate import registry
from rmab_experiments.runs.scoreboard.tasks import ScoredTask

Kind = Literal["policy", "agent", "learner"]

_TRAINS = "it must be a function of (env, steps, seed) that trains an agent"


@dataclass(frozen=True, eq=False)
class Method:
    """A policy knows the model, an agent trains on the simulator, and a learner as it plays."""

    name: str
    kind: Kind
    given: Any  # a name, a function, a class or an object

    @classmethod
    def of(cls, label: str | None, given: Any) -> "Method":
        """A function trains an agent, unless it is a policy, whose first argument is `view`."""
        kind: Kind = "policy"
        if isinstance(given, str):
            if shipped := METHODS.get(given.lower()):
                given, kind = shipped.given, shipped.kind
            elif registry.module_of(given):
                kind = "agent"
        elif own := registry.class_behind(given):
            kind = "learner" if issubclass(own, Learner) else "policy"
        elif callable(given) and not hasattr(given, "predict"):
            kind = "policy" if [*inspect.signature(given).parameters][:1] == ["view"] else "agent"
        return cls(label or registry.label_of(given), kind, given)

    @property
    def shipped(self) -> str:
        """Its name in the library, or "" if it is a user's."""
        is_named = isinstance(self.given, str) and not registry.module_of(self.given)
        return self.given if is_named else ""

    def takes(self, task: ScoredTask) -> bool:
        """Whether it is among the task's usual methods."""
        name, instance = self.shipped, task.instance
        is_plain = budget_of(instance).units is not None
        if self.kind == "learner" and task.draws and instance.is_endless:
            return False
        if name in ("average-arm", "round-robin", "hierarchical"):
            return task.draws > 0 and is_plain
        if name == "lagrangian":  # it is slow to plan for each set of new arms
            return task.draws == 0
        if self.kind == "learner":
            return task.learner_steps > 0 and is_plain
        if name == "DQN":
            return budget_of(instance).units == 1
        if name == "shared":
            return not instance.is_endless and instance.rules is None
        if name == "whittle":
            return is_plain
        return task.exact or name not in ("optimal", "t-step:5")


def check(kind: Kind, given: Any) -> None:
    """Refuse what is not a method of this kind. It loads a user's code."""
    if kind == "learner":
        registry.learner_factory(given)
    elif kind == "policy":
        try:
            registry.builder_of(given)
        except InputError:
            if isinstance(given, str) and ":" not in given and not registry.agent_files(given):
                raise unknown("method", given, [*METHODS, "any policy's name"]) from None
            raise
    elif not (isinstance(given, str) and given.lower() in METHODS):
        with registry.blamed_on(registry.label_of(given), "agent"):
            found = registry.imported(*given.split(":")) if isinstance(given, str) else given
            if isinstance(found, type):
                raise InputError(_TRAINS)
            try:
                inspect.signature(found).bind("env", "steps", "seed")
            except TypeError:
                raise InputError(f"{_TRAINS}. A policy's argument must be named view") from None


_POLICIES = ("optimal", "whittle", "t-step:5", "myopic", "lagrangian", "average-arm", "round-robin")
METHODS = {
    method.name.lower(): method
    for method in (
        *(Method(name, "policy", name) for name in _POLICIES),
        *(Method(name, "agent", name) for name in ("PPO", "DQN", "shared")),
        *(Method(name, "learner", name) for name in registry.LEARNERS),
    )
}
