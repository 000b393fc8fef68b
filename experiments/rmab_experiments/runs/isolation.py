"""Let one worker run many cells of users' code, each as the user's own process would run it.

A user's modules are imported anew for each cell, and given the values that the user assigned to
them in memory. Installed libraries stay loaded, as they are what makes a new process slow.
"""

import contextlib
import gc
import importlib
import io
import pickle
import random
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from rmab_env import InputError
from rmab_experiments.evaluate.registry import is_library, package_of
from rmab_experiments.runs.digests import digest_of, fingerprint
from rmab_experiments.runs.processes import Workers

Place = tuple[str, ...]  # a module's name, perhaps one of its classes, and an attribute
Hashes = dict[Place, str | None]

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random

# By module: its spec, which a reload replaces, and its file's values when a study first met it.
# An edit to the file since then must not make the old values look as if they had been assigned.
_as_imported: dict[str, tuple[object, Hashes]] = {}


@contextlib.contextmanager
def isolated(packages: Collection[str], seed: int = 0) -> Iterator[Callable[[], list[str]]]:
    """Run a user's code in a worker. It gives a function that lists their modules imported so far.

    Args:
        packages: Those that are the user's even if they are installed.
        seed: For the global random generators, which would otherwise go on from the last cell.
    """
    loaded = set(map(package_of, sys.modules))

    def users_modules() -> list[str]:
        new = [name for name in sys.modules.copy() if package_of(name) not in loaded]
        libraries = {package_of(name) for name in new if is_library(name)}.difference(packages)
        return [name for name in new if package_of(name) not in libraries]

    sys.path.insert(0, str(Path.cwd()))
    importlib.invalidate_caches()
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed % 2**32)
    gc.freeze()  # the two searches below then meet only the objects that are made from here on
    try:
        with warnings.catch_warnings(), np.errstate():
            yield users_modules
    finally:
        _flush_open_files()
        for name in users_modules():
            del sys.modules[name]
        gc.collect()
        gc.unfreeze()


def _flush_open_files() -> None:
    """The garbage collector may close a file before its buffer, and lose what that holds."""
    for each in [sys.stdout, *gc.get_objects()]:
        if issubclass(type(each), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):  # it is closed already
                each.flush()


class UsersModules:
    """The user's modules that some code imports, as they were when the study began.

    Attributes:
        package: That of the code itself.
        assigned: The hashes of the data that differ in this process from what their files give.
    """

    def __init__(self, package: str) -> None:
        self.package = package
        self.assigned: list[str] = []
        self._files: dict[str, str | None] = {}
        self._pickled_values = pickle.dumps({})
        self._settings: dict[str, str] = {}

    def learn_from(self, load: Callable[[], Any], workers: Workers) -> Any:
        """Call `load` in a worker, note the modules that it imports, and give its result."""
        held = (x for x in sys.modules.copy() if package_of(x) == self.package or not is_library(x))
        self._settings = {name: _settings_hash(name) for name in held}
        result, self._files, in_files = workers.run_users_code(self._surveyed, load)
        values = {}
        for name, in_file in in_files.items():
            spec = sys.modules[name].__spec__
            if name not in _as_imported or _as_imported[name][0] is not spec:
                _as_imported[name] = spec, in_file
            for place, value in _values_in(name).items():
                if _hash(value) != _as_imported[name][1].get(place, "absent"):
                    values[place] = value
        if unsendable := [".".join(place) for place in values if _hash(values[place]) is None]:
            raise InputError(
                f"{unsendable[0]} was assigned in memory, and cannot be pickled for a worker; "
                "set it in the module's file"
            )
        self._pickled_values = cloudpickle.dumps(values)
        self.assigned = [fingerprint(each) for each in values.items() if not callable(each[1])]
        return result

    def _surveyed(self, load: Callable[[], Any]) -> tuple[Any, dict[str, Any], dict[str, Hashes]]:
        with isolated([self.package]) as users_modules:
            result, files, in_files = load(), {}, {}
            for name in users_modules():
                files[name] = _file_digest(name)
                if name in self._settings:
                    in_files[name] = {place: _hash(x) for place, x in _values_in(name).items()}
                # Python would go on using the bytecode of a file edited within the same second.
                cached = getattr(sys.modules[name].__spec__, "cached", None)
                if cached and cached != sys.modules[name].__file__:
                    with contextlib.suppress(OSError):
                        Path(cached).unlink()
        return result, files, in_files

    def assign(self) -> None:
        """In a worker, repeat the user's assignments. As for the user, imports come first."""
        values = pickle.loads(self._pickled_values)
        for name in self._files if values else ():
            importlib.import_module(name)
        for (name, *kind, attribute), value in values.items():
            module = sys.modules[name]
            setattr(getattr(module, *kind) if kind else module, attribute, value)

    def check_unchanged(self, imported: Collection[str]) -> None:
        """In a worker, refuse a cell that ran other code than the study began with."""
        for name in imported:
            if name in self._files:
                if _file_digest(name) != self._files[name]:
                    raise changed(sys.modules[name].__file__)
            elif name in self._settings and _settings_hash(name) != self._settings[name]:
                raise InputError(
                    f"the module {name} has other values in memory than in its file, and is "
                    "imported too late for a worker to get them; import it outside any function"
                )


def changed(file: str | None) -> InputError:
    return InputError(
        f"{file} was changed during the study, or is not the same on a worker as where the study "
        "was started"
    )


def _file_digest(module: str) -> str | None:
    return digest_of(getattr(sys.modules[module], "__file__", None))


def _values_in(module: str) -> dict[Place, Any]:
    """The attributes of a module and of its classes, but for Python's own and random generators."""
    owners: dict[Place, Any] = {(module,): sys.modules[module]}
    for name, value in vars(sys.modules[module]).items():
        if isinstance(value, type) and value.__module__ == module:
            owners[module, name] = value
    return {
        (*place, name): value
        for place, owner in owners.items()
        for name, value in vars(owner).items()
        if not (name.startswith("__") or isinstance(value, _GENERATORS))
    }


def _settings_hash(module: str) -> str:
    """Of its numbers and texts alone, which is quick enough for every module of the user's."""
    values = _values_in(module).items()
    return fingerprint(repr([each for each in values if type(each[1]) in (bool, int, float, str)]))


def _hash(value: object) -> str | None:
    try:
        return fingerprint(value)
    except Exception:  # pickling fails in many ways
        return None
