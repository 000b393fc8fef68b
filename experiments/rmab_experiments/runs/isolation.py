"""Let one worker run many cells of users' code, without any of them affecting the next.

A user's modules are forgotten after each cell, so the next imports them anew. Installed libraries
and the compiled kernels stay loaded, and they are what makes a new process slow.
"""

import contextlib
import gc
import importlib
import io
import random
import sys
import sysconfig
import warnings
from collections.abc import Collection, Iterator
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from pathlib import Path

import numpy as np

_NEVER_USERS = {"torch", "stable_baselines3", "sb3_contrib"}  # even if run from a checkout
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


@contextlib.contextmanager
def isolated(packages: Collection[str], seed: int = 0) -> Iterator[dict[str, ModuleSpec]]:
    """Run a user's code in a worker. Afterwards the dict holds their modules that it imported.

    Args:
        packages: Those that are the user's even if they are installed.
        seed: For the global random generators, which would otherwise go on from the last cell.
    """
    loaded = {package_of(name) for name in sys.modules}
    modules: dict[str, ModuleSpec] = {}
    sys.path.insert(0, str(Path.cwd()))
    importlib.invalidate_caches()
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed % 2**32)
    gc.freeze()  # the two searches below then meet only the objects that are made from here on
    try:
        with warnings.catch_warnings(), np.errstate():
            yield modules
    finally:
        _flush_open_files()
        modules |= _users_modules(loaded | _NEVER_USERS, packages)
        for name in modules:
            del sys.modules[name]
        gc.collect()
        gc.unfreeze()


def package_of(module: str) -> str:
    return module.partition(".")[0]


def _flush_open_files() -> None:
    """The garbage collector may close a file before its buffer, and lose what that holds."""
    for each in [sys.stdout, *gc.get_objects()]:
        if issubclass(type(each), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):  # it is closed already
                each.flush()


def _users_modules(others: set[str], packages: Collection[str]) -> dict[str, ModuleSpec]:
    specs = {
        name: spec
        for name, module in sys.modules.copy().items()
        if package_of(name) not in others
        and isinstance(spec := getattr(module, "__spec__", None), ModuleSpec)
    }
    # Most compiled libraries cannot be imported twice, wherever they are kept.
    libraries = {
        package_of(name)
        for name, spec in specs.items()
        if isinstance(spec.loader, ExtensionFileLoader) or _is_installed(spec)
    }
    return {
        name: spec
        for name, spec in specs.items()
        if package_of(name) in packages or package_of(name) not in libraries
    }


def _is_installed(spec: ModuleSpec) -> bool:
    if not spec.has_location:  # it is built in, unless it is a folder without `__init__.py`
        return spec.submodule_search_locations is None
    file = Path(str(spec.origin))
    is_package = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    return is_package or file.is_relative_to(_STANDARD_LIBRARY)
