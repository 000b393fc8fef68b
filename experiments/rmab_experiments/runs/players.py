"""A study's policies and learners, and what a worker needs in order to run one."""

import copy
import functools
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import cloudpickle
from loky import BrokenProcessPool

from rmab_baselines import Learner
from rmab_env import InputError, __version__
from rmab_env.files.paths import checked_path
from rmab_env.support.errors import shown
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.registry import OUR_PACKAGES, PolicyLike, package_of
from rmab_experiments.runs.digests import digest_of, fingerprint
from rmab_experiments.runs.isolation import UsersModules, changed
from rmab_experiments.runs.processes import Workers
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
    if not isinstance(policy, str) or registry.agent_files(policy):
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
        return package_of(value.__module__) in OUR_PACKAGES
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
        modules: The user's that it imports.
    """

    def __init__(
        self, policy: PolicyLike, workers: Workers, check: Callable[[Any], object] | None = None
    ) -> None:
        policy = os.fspath(policy) if isinstance(policy, os.PathLike) else policy
        self.name = policy if isinstance(policy, str) else "object"
        self._given: Any = TStep if self.name == "t-step" else policy, {}  # or its pickle
        module = registry.module_of(self.name)
        # An object with `predict` is usually of some library's class.
        own = None if hasattr(policy, "predict") else getattr(policy, "func", policy)
        self.modules = UsersModules(package_of(module or getattr(own, "__module__", None)))
        examine = functools.partial(_examined, self._given[0], check)
        if module or registry.agent_files(self.name):
            self.is_users = self.modules.package not in OUR_PACKAGES
            try:
                found = self.modules.learn_from(examine, workers)
            except (BrokenProcessPool, SystemExit):
                raise InputError(f"loading {shown(policy)} ended its process") from None
        else:
            self.is_users, found = not _is_built_in(policy), examine()
        self.is_learner, self.parameters, source = found
        self.travels, self.digests = True, {"source": source}

    def given(self, parameters: Mapping[str, Any], workers: Workers) -> Self:
        """A copy with these parameters, ready for cells. A name alone needs no pickle."""
        if isinstance(self._given[0], str) and not parameters:
            return self
        ready, value = copy.copy(self), (self._given[0], dict(sorted(parameters.items())))
        ready.is_users = self.is_users or not _is_built_in(list(parameters.values()))
        # `versions.py` knows what changed a built-in name's numbers, but not an object's.
        version = __version__ if self.name == "object" else "0.3.0"
        try:
            ready._given, digest = cloudpickle.dumps(value), fingerprint((version, value))
            if ready.is_users:
                ready.modules = UsersModules(self.modules.package)
                ready.modules.learn_from(ready._try_loading, workers)
        except (Exception, SystemExit):  # pickling fails in many ways
            ready._given, ready.travels, digest = value, False, uuid.uuid4().hex
        ready.digests = {"source": self.digests["source"] or "", "object": digest}
        return ready

    def _try_loading(self) -> None:
        self.load()

    @property
    def stored_name(self) -> str:
        """What its cells call it."""
        return "object" if self.digests["source"] == "" else self.name

    def load(self) -> PolicyLike:
        """The policy with its parameters. One that travels is a new copy each time."""
        given = self._given
        policy, parameters = pickle.loads(given) if isinstance(given, bytes) else given
        return functools.partial(_found(policy), **parameters) if parameters else policy

    def check_unchanged(self, imported: Collection[str]) -> None:
        """Refuse a cell that ran other code than the rest, given the modules that it imported."""
        self.modules.check_unchanged(imported)
        if registry.agent_files(self.name) and _source_of(self.name) != self.digests["source"]:
            raise changed(self.name)


def _examined(
    policy: PolicyLike, check: Callable[[Any], object] | None
) -> tuple[bool, set[str], str | None]:
    """Whether it is a learner, the parameters that it takes, and the hash of its files."""
    if check:
        check(policy)
        return False, set(), _source_of(policy) if isinstance(policy, str) else None
    found = _found(policy)
    is_learner = issubclass(registry.class_behind(found) or object, Learner)
    (registry.learner_factory if is_learner else registry.builder_of)(policy)
    is_built = isinstance(found, Policy) or hasattr(found, "predict")
    parameters = set() if is_built else keywords_of(found, 2 if is_learner else 1)
    return is_learner, parameters, _source_of(policy) if isinstance(policy, str) else None


def _source_of(name: str) -> str | None:
    if module := registry.module_of(name):
        return digest_of(getattr(sys.modules[module], "__file__", None))
    return "+".join(str(digest_of(checked_path(x))) for x in registry.agent_files(name)) or None
