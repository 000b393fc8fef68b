"""Find the policy or the learner that a name, class, function or object stands for."""

from __future__ import annotations

import functools
import importlib
import numbers
import os
import re
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import rmab_baselines as baselines
from rmab_baselines import Hierarchical, Learner, Optimistic, PlugIn, QWhittle, Task, Thompson
from rmab_baselines.learners.learner import task_of
from rmab_baselines.rl.agents import AgentPolicy
from rmab_baselines.rl.saved import load_agent, load_statistics
from rmab_env import InputError, Instance, View, load_instance
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.errors import located, shown, unknown
from rmab_env.support.spelling import parse_number
from rmab_experiments.evaluate.auto import Auto
from rmab_policies import FiniteHorizon, Policy, Rollout, TStep, Whittle
from rmab_policies.indices.hidden.reduction import whittle_discount
from rmab_policies.indices.hidden.t_step import checked_settings
from rmab_policies.policy import FunctionPolicy

PolicyLike = Any  # see `make_policy`
Builder = Callable[[Instance], Policy]
LearnerLike = Any  # see `regret`
LearnerFactory = Callable[[Task, np.random.Generator], Learner]

OUR_PACKAGES = ("rmab_env", "rmab_policies", "rmab_baselines", "rmab_experiments")

_STANDARD_LIBRARY, _COMPILED = sysconfig.get_path("stdlib"), tuple(EXTENSION_SUFFIXES)
_path_lock = threading.Lock()
_trusted = ContextVar("trusted", default=False)

_BUILT_IN: dict[str, Builder] = {
    "random": baselines.Random,
    "round-robin": baselines.RoundRobin,
    "myopic": baselines.Myopic,
    "one-step": functools.partial(TStep, depth=1),
    "whittle": Whittle,
    "average-arm": baselines.AverageArm,
    "finite-horizon": FiniteHorizon,
    "rollout": Rollout,
    "lagrangian": baselines.Lagrangian,
    "lp-update": baselines.LPUpdate,
    "ftva": baselines.FTVA,
    "id": baselines.IDPolicy,
    "auto": Auto,
    "optimal": baselines.Optimal,
}
_EXAMPLES = ("t-step:5", "t-step:5:discount=0.99", "whittle:discount=0.99", "module:attribute")
LEARNERS: dict[str, type[Learner]] = {
    str(each.name): each for each in (Thompson, PlugIn, Optimistic, QWhittle, Hierarchical)
}


def make_policy(policy: PolicyLike, instance: InstanceLike, *, trust: bool = False) -> Policy:
    """Build a policy for an instance.

    Args:
        policy: A built-in name such as "myopic" or "t-step:5", "module:attribute", the path of a
            saved agent, a `Policy` class or object, a function from a `View` to scores, or an
            object with a Stable-Baselines3 style `predict`. `functools.partial` sets the other
            arguments of a class or a function.
        instance: An `Instance`, a shipped name or a path.
        trust: Whether a saved agent or its statistics may be unpickled, which can run any code. An
            agent that `train` made needs no trust.

    Returns:
        The `Policy`, whose `act` plays it in an environment.

    Raises:
        InputError: If the policy is unknown, or does not suit the instance.

    >>> make_policy("t-step:3", "six-arm").depth
    3
    """
    with trusting(trust):
        build, instance = builder_of(policy), load_instance(instance)
        with blamed_on(label_of(policy)):
            return build(instance)


@contextmanager
def trusting(trust: bool) -> Iterator[None]:
    """If `trust` is true, let this thread unpickle the files that name agents, within the block."""
    token = _trusted.set(checks.flag("trust", trust) or _trusted.get())
    try:
        yield
    finally:
        _trusted.reset(token)


def with_present_trust(work: Callable[..., Any]) -> Callable[..., Any]:
    """`work`, which takes its caller's trust in files along to another thread or process."""
    return functools.partial(_call_trusting, _trusted.get(), work)


def _call_trusting(trust: bool, work: Callable[..., Any], *arguments: Any) -> Any:
    with trusting(trust):
        return work(*arguments)


def label_of(policy: PolicyLike) -> str:
    """The name that results give a policy."""
    if isinstance(policy, str | os.PathLike):
        return str(policy)
    for attribute in ("name", "__name__"):
        if isinstance(name := getattr(policy, attribute, None), str):
            return name
    if isinstance(policy, functools.partial):
        named = (f"{key}={_argument_label(value)}" for key, value in policy.keywords.items())
        return f"{label_of(policy.func)}({', '.join([*map(_argument_label, policy.args), *named])})"
    return type(policy).__name__


def _argument_label(value: object) -> str:
    """Short, and the same in every run, so never a repr that may hold an address."""
    if value is None or isinstance(value, numbers.Number):
        return str(value)
    if isinstance(value, list | tuple) and all(isinstance(x, numbers.Number) for x in value):
        return shown(value)
    return shown(value) if isinstance(value, str) else label_of(value)


def class_behind(given: object) -> type | None:
    """The class that was given, bare or within `functools.partial`."""
    while isinstance(given, functools.partial):
        given = given.func
    return given if isinstance(given, type) else None


def builder_of(policy: PolicyLike) -> Builder:
    """Find a policy without building it, so that a wrong name is caught before any work."""
    kind = class_behind(policy)
    if (isinstance(policy, str) and policy in LEARNERS) or (kind and issubclass(kind, Learner)):
        raise InputError(
            f"{shown(policy)} is no policy: it is a learner, so give it to regret or rmab learn"
        )
    if isinstance(policy, str | os.PathLike):
        return _builder_by_name(str(policy))
    if isinstance(policy, Policy):
        return functools.partial(_fitted, policy)
    if kind and issubclass(kind, Policy):
        return policy
    if hasattr(policy, "as_policy") and not kind:  # a shared agent
        return functools.partial(policy.as_policy)
    if hasattr(policy, "predict") and not kind:
        return functools.partial(AgentPolicy, agent=policy)
    if (torch := sys.modules.get("torch")) and isinstance(policy, torch.nn.Module):
        return functools.partial(_TorchPolicy, function=policy)
    if callable(policy) and not isinstance(policy, type):
        return functools.partial(FunctionPolicy, function=policy)
    raise InputError(
        f"{shown(policy)} is not a policy: give a name, a Policy class or object, a function of "
        "a view, or an object with a predict method"
    )


class _TorchPolicy(FunctionPolicy):
    """A module may be a function of a view, but most are networks that expect observations."""

    def scores(self, view: View) -> ArrayLike:
        try:
            return super().scores(view)
        except Exception as error:
            raise InputError(
                "a torch module is called with a view, not a tensor. If it maps observations to "
                "a score for each arm, wrap it as an agent: types.SimpleNamespace(predict=lambda "
                "observations: module(torch.as_tensor(observations)).numpy(force=True)). "
                f"It raised {type(error).__name__}: {error}"
            ) from error


def _fitted(policy: Policy, instance: Instance) -> Policy:
    policy.check_fits(instance)
    return policy


def _builder_by_name(name: str) -> Builder:
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if files := agent_files(name):
        agent = load_agent(files[0], trust=_trusted.get())
        if not files[1:]:
            return builder_of(agent)
        statistics = load_statistics(files[1], agent, _trusted.get())
        return functools.partial(AgentPolicy, agent=agent, statistics=statistics)
    index, has_discount, text = name.partition(":discount=")
    if has_discount and (index in ("whittle", "one-step") or index.startswith("t-step")):
        with located(f"policy {shown(name)}"):
            discount = whittle_discount(parse_number(text, {"."}))
        build: Callable[..., Policy] = _builder_by_name(index)
        return functools.partial(build, discount=discount)
    head, _, rest = name.partition(":")
    if head == "t-step":
        depth, _, rule = rest.partition(":")
        with located(f"policy {shown(name)}"):
            if not depth.isdecimal() or len(depth) > 20:
                raise InputError("give a depth, as in t-step:5 or t-step:5:self-consistent")
            settings = checked_settings(int(depth), rule or "threshold")
        return functools.partial(TStep, depth=settings[0], rule=settings[1])
    if module_of(name):
        with blamed_on(name):
            found = imported(head, rest)
            if isinstance(found, str):
                raise InputError(f"it is the text {shown(found)}, not a policy")
            return builder_of(found)
    raise unknown("policy", name, [*_BUILT_IN, *_EXAMPLES])


def learner_factory(learner: LearnerLike) -> LearnerFactory:
    if isinstance(learner, str):
        if learner in LEARNERS:
            return LEARNERS[learner]
        if not is_import_path(learner):
            raise unknown("learner", learner, [*LEARNERS, "module:attribute"])
        with blamed_on(learner, "learner"):
            learner = imported(*learner.split(":"))
    if isinstance(learner, Learner):
        raise InputError("give the learner's class, not an object: each run needs a new one")
    kind = class_behind(learner)
    if not callable(learner) or (kind and not issubclass(kind, Learner)):
        raise InputError(
            f"{shown(learner)} is not a learner: give a name, a Learner class, or a function of "
            "(task, rng) that makes one. A policy knows the matrices, so it can be the reference"
        )
    return learner


def new_learner(factory: LearnerFactory, instance: Instance, seed: list[int]) -> Learner:
    learner = factory(task_of(instance), np.random.default_rng(seed))
    if not isinstance(learner, Learner):
        raise InputError(f"it made {shown(learner)}, not a Learner")
    return learner


def agent_files(name: str) -> list[str]:
    """The files in "agent.zip" or "agent.zip+statistics.pkl". Any other name has none."""
    if name.lower().endswith(".zip"):
        return [name]
    both = re.fullmatch(r"(.*\.zip)\+(.+)", name, re.IGNORECASE)
    return list(both.groups()) if both else []


def is_import_path(name: str) -> bool:
    module, _, attribute = name.partition(":")
    return all(part.isidentifier() for part in [*module.split("."), *attribute.split(".")])


def module_of(name: str) -> str | None:
    """The module in "module:attribute". None for any other name, such as a misspelt t-step."""
    module = name.partition(":")[0]
    is_other = agent_files(name) or module.lower().replace("_", "") == "tstep"
    return module if is_import_path(name) and not is_other else None


def package_of(module: str | None) -> str:
    return (module or "").partition(".")[0]


def is_library(module: str | None) -> bool:
    """Whether a loaded module is ours, Python's, installed or compiled, and so not a user's own."""
    spec = getattr(sys.modules.get(module or ""), "__spec__", None)
    if not isinstance(spec, ModuleSpec) or package_of(module) in (
        *OUR_PACKAGES,
        "stable_baselines3",
    ):
        return True
    if not spec.has_location:  # it is built in, unless it is a folder without `__init__.py`
        return spec.submodule_search_locations is None
    file = str(spec.origin)
    is_installed = "site-packages" in file or "dist-packages" in file
    return is_installed or file.startswith(_STANDARD_LIBRARY) or file.endswith(_COMPILED)


@contextmanager
def _working_folder_first() -> Iterator[None]:
    """As for `python -m`, the user's folder comes first. A console script does not put it there."""
    folder = str(Path.cwd())
    with _path_lock:
        # A new list, as another thread may be in the middle of an import.
        outer, sys.path = sys.path, [folder, *sys.path]
    try:
        yield
    finally:
        with _path_lock:
            path = sys.path.copy()
            with suppress(ValueError):
                path.remove(folder)
            outer[:] = path
            sys.path = outer


def imported(module: str, attribute: str) -> Any:
    try:
        with _working_folder_first():
            importlib.invalidate_caches()
            found: Any = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise InputError(f"there is no module {module!r} here or on the Python path") from None
    for part in attribute.split("."):
        if not hasattr(found, part):
            raise unknown("attribute", part, [name for name in dir(found) if name[0] != "_"])
        found = getattr(found, part)
    return found


@contextmanager
def blamed_on(label: str, kind: str = "policy") -> Iterator[None]:
    """Report any failure as that of the named policy. The original error is kept as the cause."""
    with located(f"{kind} {shown(label)}"):
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            raise InputError(f"{type(error).__name__}: {error} ({place})") from error
