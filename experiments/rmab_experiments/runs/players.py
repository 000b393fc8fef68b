"""A study's policies and learners, and what a worker needs in order to run one."""

import contextlib
import copy
import functools
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, Self

import cloudpickle
from loky import BrokenProcessPool

from rmab_baselines import Learner
from rmab_env import InputError, __version__
from rmab_env.files.paths import checked_path
from rmab_env.support.errors import shown
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.registry import PolicyLike
from rmab_experiments.runs.digests import digest_of, fingerprint
from rmab_experiments.runs.isolation import isolated, package_of
from rmab_experiments.runs.processes import Workers
from rmab_policies import Policy, TStep

_OURS = {"rmab_policies", "rmab_baselines"}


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
        with registry.blamed_on(policy):
            return registry.imported(*policy.split(":"))
    return registry.LEARNERS.get(policy) or registry.builder_of(policy)


def _is_built_in(value: Any) -> bool:
    """Whether it is made only of plain values and the library's own classes."""
    if isinstance(value, functools.partial):
        value = [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple):
        return all(map(_is_built_in, value))
    if isinstance(value, type):
        return package_of(value.__module__) in _OURS
    return isinstance(value, str | int | float | None)


class Player:
    """A policy or a learner as the run first saw it. A wrong one is refused before any work.

    A user's module or saved agent is loaded only in workers, so this process keeps no old copy.

    Args:
        policy: A name or an object.
        workers: Where to load it.
        check: Refuses a wrong name, in place of the check that it is a policy or a learner.

    Attributes:
        name: As it was given, or "object".
        is_users: Whether its numbers may depend on more than its cells' settings show.
        travels: Whether a worker can be given it. If not, it runs here and is never stored.
        parameters: The names of those that a grid can set.
        digests: Hashes of the file that it names and of its pickle, which name its cells.
    """

    def __init__(
        self, policy: PolicyLike, workers: Workers, check: Callable[[str], object] | None = None
    ) -> None:
        policy = os.fspath(policy) if isinstance(policy, os.PathLike) else policy
        self.name = policy if isinstance(policy, str) else "object"
        self._policy = TStep if self.name == "t-step" else policy
        self._pickled: bytes | None = None
        self._parameters: dict[str, Any] = {}
        self._module_digests: dict[str, str | None] = {}
        self.digests: dict[str, str | None] = {"source": None}
        self.travels, self.is_learner = True, False
        self.parameters: set[str] = set()
        if module := registry.module_of(self.name):
            self.package = package_of(module)
        else:  # an object with `predict` is usually of some library's class
            own = None if hasattr(policy, "predict") else getattr(policy, "func", policy)
            self.package = package_of(getattr(own, "__module__", None) or "")
        if not (module or registry.is_agent_path(self.name)):
            self.is_users = not _is_built_in(policy)
            self._examine(check)
            return
        self.is_users = self.package not in _OURS
        try:
            vars(self).update(vars(workers.run_users_code(self._examined_in_worker, check)))
        except (BrokenProcessPool, SystemExit):
            raise InputError(f"loading {shown(policy)} ended its process") from None

    def _examine(self, check: Callable[[str], object] | None) -> None:
        if check:
            check(self.name)
            return
        found = _found(self._policy)
        self.is_learner = issubclass(registry.class_behind(found) or object, Learner)
        (registry.learner_factory if self.is_learner else registry.builder_of)(self._policy)
        if not (isinstance(found, Policy) or hasattr(found, "predict")):
            self.parameters = keywords_of(found, 2 if self.is_learner else 1)

    def _examined_in_worker(self, check: Callable[[str], object] | None) -> Self:
        with isolated([self.package]) as modules:
            self._examine(check)
            if module := registry.module_of(self.name):
                source = digest_of(getattr(sys.modules[module], "__file__", None) or "")
            else:
                source = self._agent_digest()
        self.digests, self._module_digests = {"source": source}, _first_seen(modules)
        return self

    def given(self, parameters: Mapping[str, Any], workers: Workers) -> Self:
        """A copy with these parameters, ready for cells. A name alone needs no pickle."""
        if isinstance(self._policy, str) and not parameters:
            return self
        ready = copy.copy(self)
        ready._parameters = dict(sorted(parameters.items()))
        ready.is_users = self.is_users or not _is_built_in(list(parameters.values()))
        value = self._policy, ready._parameters
        # `versions.py` knows what changed a built-in name's numbers, but not an object's.
        version = __version__ if self.name == "object" else "0.3.0"
        try:
            ready._pickled, digest = cloudpickle.dumps(value), fingerprint((version, value))
            ready._policy, ready._parameters = None, {}
            if ready.is_users:
                imports = workers.run_users_code(Player._imports_of_pickle, ready)
                ready._module_digests = self._module_digests | imports
        except (Exception, SystemExit):  # pickling fails in many ways
            ready._policy, ready._parameters = value
            ready._pickled, ready.travels, digest = None, False, uuid.uuid4().hex
        ready.digests = {"source": self.digests["source"] or "", "object": digest}
        return ready

    def _imports_of_pickle(self) -> dict[str, str | None]:
        with isolated([self.package]) as modules:
            self.load()
        return _first_seen(modules)

    @property
    def stored_name(self) -> str:
        """What its cells call it."""
        return "object" if self.digests["source"] == "" else self.name

    def load(self) -> PolicyLike:
        """The policy with its parameters. One that travels is a new copy each time."""
        unpickled = self._pickled and pickle.loads(self._pickled)
        policy, parameters = unpickled or (self._policy, self._parameters)
        return functools.partial(_found(policy), **parameters) if parameters else policy

    def check_unchanged(self, modules: Mapping[str, ModuleSpec]) -> None:
        """Refuse a cell that ran other code than the rest, given the modules that it imported."""
        changed = [
            modules[name].origin
            for name, digest in self._module_digests.items()
            if name in modules and digest_of(modules[name].origin or "") != digest
        ]
        if registry.is_agent_path(self.name) and self._agent_digest() != self.digests["source"]:
            changed.append(self.name)
        if changed:
            raise InputError(
                f"{changed[0]} was changed during the sweep, or is not the same on a worker "
                "as where the sweep was started"
            )

    def _agent_digest(self) -> str:
        return "+".join(str(digest_of(checked_path(x))) for x in registry.agent_files(self.name))


def _first_seen(modules: Mapping[str, ModuleSpec]) -> dict[str, str | None]:
    """Each module's hash. Its bytecode is removed, as Python misses an edit within one second."""
    for spec in modules.values():
        if spec.cached and spec.cached != spec.origin:
            with contextlib.suppress(OSError):
                Path(spec.cached).unlink()
    return {name: digest_of(spec.origin or "") for name, spec in modules.items()}
