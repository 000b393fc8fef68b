"""A study's policies and learners, with the parameters that its grid gives them."""

import functools
import inspect
import os
from collections.abc import Mapping
from typing import Any

from rmab_baselines import Learner
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.registry import PolicyLike
from rmab_experiments.runs.objects import ObjectSources, Packed
from rmab_experiments.runs.processes import in_fresh_process
from rmab_experiments.runs.sources import Sources
from rmab_policies import Policy, TStep


def keywords_of(function: Any, skipped: int = 0) -> set[str]:
    """The arguments, after the first few, that can be named and that no `partial` has set."""
    try:
        arguments = list(inspect.signature(function).parameters.values())[skipped:]
    except (TypeError, ValueError):  # it is no function, or a compiled one
        return set()
    named = {x.name for x in arguments if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)}
    return named - set(getattr(function, "keywords", ()))


def _found(policy: PolicyLike) -> Any:
    """The class or function that a name stands for."""
    if not isinstance(policy, str) or registry.is_agent_path(policy):
        return policy
    if registry.module_of(policy):
        return registry.imported(*policy.split(":"))
    return registry.LEARNERS.get(policy) or registry.builder_of(policy)


def _is_learner(policy: PolicyLike) -> bool:
    return issubclass(registry.class_behind(policy) or object, Learner)


def _parameters_of(policy: PolicyLike) -> set[str]:
    found = _found(policy)
    is_built = isinstance(found, Policy) or hasattr(found, "predict")
    return set() if is_built else keywords_of(found, 2 if _is_learner(found) else 1)


def configured(policy: PolicyLike, parameters: Mapping[str, Any]) -> PolicyLike:
    return functools.partial(_found(policy), **parameters) if parameters else policy


class Player:
    """A policy or a learner, by name or as an object. A wrong one is refused before any work."""

    def __init__(self, policy: PolicyLike) -> None:
        policy = os.fspath(policy) if isinstance(policy, os.PathLike) else policy
        self._policy = TStep if isinstance(policy, str) and policy == "t-step" else policy
        if isinstance(self._policy, str):
            self._sources = Sources(policy)
            self.is_learner = self._sources.is_learner
        else:
            self.is_learner = _is_learner(policy)
            (registry.learner_factory if self.is_learner else registry.builder_of)(self._policy)
            self._sources = ObjectSources(
                getattr(getattr(policy, "func", policy), "__module__", "")
            )

    @functools.cached_property
    def parameters(self) -> set[str]:
        """The names of the parameters that a grid can set."""
        if isinstance(self._policy, str) and self._sources.is_users:
            return in_fresh_process(_parameters_of, self._policy)
        return _parameters_of(self._policy)

    def given(self, parameters: Mapping[str, Any]) -> tuple[Sources, Packed | None]:
        """What a cell needs to run it with these parameters. A name alone needs no packing."""
        if isinstance(self._policy, str) and not parameters:
            return self._sources, None
        sources = self._sources if self._sources.is_users else ObjectSources("")
        return sources, Packed((self._policy, dict(sorted(parameters.items()))))
