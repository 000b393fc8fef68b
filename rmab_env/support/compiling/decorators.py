"""Decorators for Numba kernels, which fill arrays that the caller allocates."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload, register_jitable

from rmab_env.support.collector import collector_paused
from rmab_env.support.compiling.cache import Turn, cached_dispatcher
from rmab_env.support.compiling.progress import announce

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "forceinline": False,  # unless set, a helper inherits it from an `inlined` caller
}

_turns: dict[Any, Turn] = {}  # by each kernel's dispatcher
_this_thread = threading.local()


def subroutine(function: Function, **options: Any) -> Function:
    """Compile a helper into the kernels that call it. Called from Python, it runs as Python."""
    vars(function)["options"] = options = _OPTIONS | options  # for the cache's digest
    # Unlike `njit`, this does not compile a copy for each integer constant passed in.
    return cast(Function, register_jitable(**options)(function))


def inlined(function: Function) -> Function:
    """A `subroutine` small and hot enough to be copied into its callers."""
    return subroutine(function, forceinline=True)


def shared(function: Function) -> Function:
    """A large helper, compiled once for kernels and subroutines alike. Python must not call it."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def spliced(function: Function) -> Function:
    """A thin layer above large helpers, merged into its callers before they are compiled.

    Numba optimises all that a function calls once more at each level of the tree of calls.
    """
    return cast(Function, numba.njit(inline="always")(function))


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk if any cache folder is writable."""
    if numba.config.DISABLE_JIT:
        return function
    run: Callable[..., Any]

    def first_call(*arguments: Any, **keywords: Any) -> Any:
        """Only now are all the helpers defined, whose code names the cache's files."""
        nonlocal run
        dispatcher, turn = cached_dispatcher(function, _OPTIONS)
        _turns[dispatcher] = turn
        run = dispatcher
        return run(*arguments, **keywords)

    run = first_call

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return run(*arguments, **keywords)
        except _NotCompiledError as missing:
            dispatcher, signature = missing.args
        _compile(dispatcher, signature)
        return dispatcher(*arguments, **keywords)

    # To another kernel, this one is a subroutine.
    overload(call, jit_options=_OPTIONS, strict=False)(lambda *arguments, **keywords: function)
    return cast(Function, call)


class _NotCompiledError(Exception):
    """A kernel is in neither memory nor the cache for these types of arguments."""


class _Watcher(event.Listener):  # type: ignore[misc]
    """Stops Numba from compiling a kernel outside `_compile`, and reports its progress inside."""

    def on_start(self, compiling: event.Event) -> None:
        if labels := getattr(_this_thread, "labels", None):
            if compiling.is_start:
                announce(next(labels))
        elif compiling.data["dispatcher"] in _turns:
            raise _NotCompiledError(compiling.data["dispatcher"], compiling.data["args"])

    on_end = on_start  # the listeners that did not hear of the start must not hear of the end


event.register("numba:compile", _Watcher())


@collector_paused()
def _compile(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    function = dispatcher.py_func
    label = f"compiling {function.__module__.rpartition('.')[2]}.{function.__name__}"
    _this_thread.labels = (f"{label}, function {count}" for count in itertools.count(1))
    try:
        announce(label)
        with contextlib.suppress(OSError), _turns[dispatcher]():
            dispatcher.compile(signature)
        with contextlib.suppress(OSError):  # in case the turn failed; a full disk is no obstacle
            dispatcher.compile(signature)
    finally:
        _this_thread.labels = None
        announce(None)
