"""Compiling takes seconds, so it is never silent.

Any thread may be the first to call a kernel, so the listener belongs to the whole process.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from numba.core import event

from rmab_env.support.compiling.cache import functions_in

CompileListener = Callable[[str | None], None]  # what is being compiled, or None once it is done

NOTICE = "rmab-env: compiling kernels, which takes some seconds on first use"

notice_given = threading.Event()
_giving = threading.Lock()  # the threads that wait for worker processes may all hear at once


def give_notice(label: str | None) -> None:
    """The listener of a library call: one line for the whole process."""
    with _giving:
        if label is None or notice_given.is_set():
            return
        notice_given.set()
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr may be gone
        sys.stderr.write(f"{NOTICE}\n")
        sys.stderr.flush()


_listeners: list[CompileListener] = [give_notice]


@contextlib.contextmanager
def reporting_compilation(listener: CompileListener) -> Iterator[None]:
    """Tell `listener` of the compiling on all threads, in place of the notice."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class Compilation(event.Listener):  # type: ignore[misc]
    """Counts the functions of one kernel as Numba finishes them."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._functions: Sequence[Any] = ()

    def announce(self) -> None:
        self._functions = self._functions or functions_in(self._kernel)
        done = sum(bool(each.overloads) for each in self._functions if each is not self._kernel)
        module = self._kernel.py_func.__module__.rpartition(".")[2]
        name = f"{module}.{self._kernel.py_func.__name__}"
        _listeners[-1](f"compiling {name}, function {done + 1} of {len(self._functions)}")

    def on_start(self, _: event.Event) -> None:
        self.announce()

    on_end = on_start

    @contextlib.contextmanager
    def reported(self) -> Iterator[None]:
        try:
            with event.install_listener("numba:compile", self):
                yield
        finally:
            if self._functions:
                _listeners[-1](None)
