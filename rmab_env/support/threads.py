"""Spread compiled work over the cores.

Each call has its own pool, so no thread outlives it and the process may fork afterwards.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import numba

from rmab_env.support.errors import InputError, shown
from rmab_env.support.progress import report

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_BETWEEN_CALLS = 0.5
_worker = threading.local()


def thread_count() -> int:
    """`RMAB_THREADS` if set, else the cores that this process may use."""
    setting = os.environ.get("RMAB_THREADS", "")
    if not setting:
        return int(numba.config.NUMBA_NUM_THREADS)
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"RMAB_THREADS must be a positive whole number, not {shown(setting)}")
    return int(setting)


def stop_if_cancelled() -> None:
    """Call between kernels: Ctrl-C reaches only the main thread, and workers learn of it here."""
    cancelled = getattr(_worker, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Keep all work on the calling thread, as when each core already has a process."""
    outer = vars(_worker).copy()
    vars(_worker).setdefault("cancelled", None)
    try:
        yield
    finally:
        vars(_worker).clear()
        vars(_worker).update(outer)


def thread_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    while_waiting: Callable[[], None] = lambda: None,
) -> Iterator[Result]:
    """`map` on all cores, in order, holding few results at a time. Nested calls run in place."""
    if len(items) < 2 or hasattr(_worker, "cancelled") or (threads := thread_count()) == 1:
        for item in items:
            stop_if_cancelled()
            yield function(item)
        return

    cancelled = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "cancelled", cancelled))
    pending: deque[Future[Result]] = deque()
    try:
        for submitted, item in enumerate(items, start=1):
            pending.append(pool.submit(function, item))
            while len(pending) > (4 * threads if submitted < len(items) else 0):
                if wait([pending[0]], _SECONDS_BETWEEN_CALLS).done:
                    yield pending.popleft().result()
                else:
                    while_waiting()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def reported_map(
    label: str, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """`thread_map`, with a report of progress after each item."""
    results = []
    for result in thread_map(function, items):
        results.append(result)
        report(label, len(results) / len(items))
    return results


def thread_each(function: Callable[[Item], object], items: Sequence[Item]) -> None:
    """`thread_map` for functions that write their results in place."""
    deque(thread_map(function, items), maxlen=0)


def spans(count: int, size: float) -> list[slice]:
    """Consecutive slices of about `size` that cover `range(count)`."""
    step = max(1, int(size))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
