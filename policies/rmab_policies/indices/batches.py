"""Run an index kernel over many beliefs: deduplicated, on all cores, interruptibly."""

import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, cast

import numpy as np

from rmab_env import TooLargeError
from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.decorators import Function
from rmab_env.support.limits import MAX_INDEX_WORK, MAX_WORK_PER_INDEX
from rmab_env.support.row_set import RowSet
from rmab_env.support.threads import reported_map, spans, stop_if_cancelled, thread_count

LABEL = "indices"  # of progress reports

_WORK_WORTH_A_THREAD = 1e7
_WORK_PER_REPORT = 2e8
_PARTS_PER_THREAD = 16
_BELIEFS_WORTH_MERGING = 1_000
_SECONDS_PER_CALL = 0.02


def check_work(work: float) -> None:
    if work > MAX_INDEX_WORK:
        raise TooLargeError(
            f"these indices take about {work:.0e} operations; the limit is {MAX_INDEX_WORK:.0e}. "
            "Use fewer beliefs (a shorter horizon), a smaller depth, or the myopic policy"
        )


def map_beliefs(
    indices_of: Callable[[Floats], Floats],
    beliefs: Floats,
    work_per_belief: float,
    sort_by: Floats | None = None,
) -> Floats:
    """Apply a function of (count, K) beliefs to (..., K) of them. One belief gives a scalar.

    Threads get beliefs whose products with `sort_by` are close.
    """
    rows = beliefs.reshape(-1, beliefs.shape[-1])
    work = len(rows) * work_per_belief
    check_work(work)

    def once_per_belief(part: slice) -> Floats:
        if part.stop - part.start < _BELIEFS_WORTH_MERGING:
            return indices_of(rows[part])
        distinct = RowSet(rows[part].view(np.int32))
        return indices_of(rows[part][distinct.first])[distinct.numbers]

    if work < _WORK_WORTH_A_THREAD:
        return once_per_belief(slice(0, len(rows))).reshape(beliefs.shape[:-1])[()]
    order = slice(None) if sort_by is None else np.argsort(rows @ sort_by)
    rows, threads = rows[order], thread_count()
    each = min(1 + work // (threads * _WORK_PER_REPORT), _PARTS_PER_THREAD)
    parts = spans(len(rows), len(rows) / (threads * each) + 1)
    indices = np.empty(len(rows))
    indices[order] = np.concatenate(reported_map(LABEL, once_per_belief, parts))
    return indices.reshape(beliefs.shape[:-1])[()]


def shared_cache(entries: int) -> Callable[[Function], Function]:
    """Keep the latest results. Threads that ask for the same one wait for the first to make it."""

    def decorate(function: Function) -> Function:
        remembered = functools.lru_cache(entries)(function)
        lock_for = functools.lru_cache(entries)(lambda *key: threading.Lock())

        def cached(*key: Hashable) -> Any:
            with lock_for(*key):
                return remembered(*key)

        return cast(Function, cached)

    return decorate


def paced(
    work_per_item: float, count: int, done: Callable[[], int] | None = None
) -> Iterator[slice]:
    """The items for each call of a kernel, until `count` are done.

    Where a call may stop early, `done` says how far it came.

    Ctrl-C is heard only between kernels, and a sticky arm costs a thousand times more than a
    mixing one, so the slices start short and follow the time that the calls take.
    """
    if work_per_item > MAX_WORK_PER_INDEX:
        raise TooLargeError(
            f"one index takes about {work_per_item:.0e} operations; the limit is "
            f"{MAX_WORK_PER_INDEX:.0e}. Use a smaller depth, or the exact whittle_index"
        )
    allowance = max(1, int(1e6 / work_per_item))
    start = 0
    while start < count:
        stop_if_cancelled()
        began = time.perf_counter()
        yield slice(start, start + allowance)
        start = done() if done else start + allowance
        quick = time.perf_counter() - began < _SECONDS_PER_CALL
        allowance = min(2 * allowance, 2**20) if quick else max(1, allowance // 2)
