"""Compiling takes seconds, so it is never silent.

Any thread may be the first to call a kernel, so the listener belongs to the whole process.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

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


def announce(label: str | None) -> None:
    _listeners[-1](label)
