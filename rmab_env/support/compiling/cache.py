"""Numba's cache on disk, made safe against stale, damaged and half-written files.

Numba checks only a kernel's own file, so it would keep running an old helper from another. But it
names its files after the function, and so a digest of all the code goes into the function's name.
"""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args, get_type_hints

import numba
import numpy as np

Turn = Callable[[], contextlib.AbstractContextManager[None]]

_SECONDS_TO_WAIT_FOR_A_TURN = 60


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _ingredients(value: Any, seen: set[Any], names: tuple[str, ...] = ()) -> Iterator[object]:
    """What compiling reads: bytecode, constants and named tuples' fields, through every helper.

    They come from memory, as the files may have been replaced since they were imported.
    """
    value = getattr(value, "__wrapped__", value)
    parts: Any = get_args(value)
    if isinstance(value, FunctionType | type):
        if value in seen or value.__module__.startswith(("builtins", "numba", "numpy")):
            return
        seen.add(value)
        yield value.__name__, getattr(value, "_fields", None), getattr(value, "options", None)
        parts = [*get_type_hints(value).values()]  # the annotations lead to the named tuples
        if isinstance(value, FunctionType):
            names, scope = _names(value.__code__), value.__globals__
            parts += [value.__code__, value.__defaults__, *map(scope.get, names)]
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        parts = value.co_consts
    elif isinstance(value, ModuleType):
        members = map(vars(value).get, names)
        parts = [member for member in members if not isinstance(member, ModuleType)]
    elif not parts and not callable(value):
        yield value.tolist() if isinstance(value, np.ndarray) else value
    for part in parts:
        yield from _ingredients(part, seen, names)


def _names(code: CodeType) -> tuple[str, ...]:
    return sum(map(_names, filter(inspect.iscode, code.co_consts)), code.co_names)


def cached_dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> tuple[Any, Turn]:
    """Numba's dispatcher for a kernel, and the turn to take when it compiles."""
    try:
        source = Path(inspect.getfile(function))
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT)
        tools = _digest(sys.version, numba.__version__, np.__version__, settings)
        code = _digest(source.read_bytes(), options, *_ingredients(function, set()))
        function.__qualname__ = f"{function.__name__}.{tools}.{code}"
        dispatcher = numba.njit(cache=True, **options)(function)
        files = Path(dispatcher.stats.cache_path, f"{source.stem}.{function.__qualname__}")
        if not _is_whole(files):
            with _turn(files):
                pass  # a turn starts by deleting what is damaged
    except (OSError, RuntimeError):  # no folder is writable, or the damage cannot be removed
        return numba.njit(**options)(function), contextlib.nullcontext
    return dispatcher, functools.partial(_turn, files)


@contextlib.contextmanager
def _turn(files: Path) -> Iterator[None]:
    """Write a kernel's files while no other process does, which can then load them.

    `files` is how their paths begin. Outdated and damaged ones are deleted first.
    """
    import filelock  # slow to import, and a run that compiles nothing does not need it

    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, NotImplementedError):  # too long a wait, or no locks
            lock = filelock.FileLock(files.with_suffix(".lock"), _SECONDS_TO_WAIT_FOR_A_TURN)
            held.enter_context(lock)
        is_whole = _is_whole(files)
        for file in files.parent.glob(f"{files.stem}.*.*"):  # of any code, by the same tools
            if not (is_whole and file.name.startswith(files.name)):
                file.unlink(missing_ok=True)
        yield
        Path(f"{files}.sum").write_bytes(_checksum(files))


def _checksum(files: Path) -> bytes:
    paths = sorted(files.parent.glob(f"{files.name}*.nb[ic]"))
    return b"".join(hashlib.sha256(path.read_bytes()).digest() for path in paths)


def _is_whole(files: Path) -> bool:
    """Numba trusts its files, so a damaged one could crash the process."""
    stored = Path(f"{files}.sum")
    return _checksum(files) == (stored.read_bytes() if stored.exists() else b"")


def cache_is_writable() -> bool:
    try:
        numba.njit(cache=True)(cache_is_writable)
    except (OSError, RuntimeError):
        return False
    return True
