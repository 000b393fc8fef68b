"""Worker processes, for work that threads cannot share and for users' code.

They come from loky, which does not run the user's script again as `multiprocessing` would. Each is
an executor of its own, since a process that dies fails every call of its executor.
"""

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple, Self

from loky import BrokenProcessPool, ProcessPoolExecutor

from rmab_env.support.compiling.progress import give_notice, notice_given, reporting_compilation
from rmab_env.support.threads import Item, Result
from rmab_experiments.evaluate.registry import with_present_trust

_START_WITH = {
    "PYTHONSAFEPATH": "1",  # a file in the working folder must not hide a standard module
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # a large instance is not a leak
    "OPENBLAS_THREAD_TIMEOUT": os.environ.get("OPENBLAS_THREAD_TIMEOUT", "18"),  # as `rmab` does
}

# By its parent's id, a worker that has run no user's code. It lets the next study start at once.
_spare: dict[int, ProcessPoolExecutor] = {}


class Surroundings(NamedTuple):
    """What a call sees besides its arguments. A worker takes them on before each call."""

    folder: str
    path: list[str]
    environment: dict[str, str]

    @classmethod
    def now(cls) -> Self:
        return cls(str(Path.cwd()), [*map(str, sys.path)], dict(os.environ))

    def enter(self) -> None:
        os.chdir(self.folder)
        sys.path[:] = self.path
        os.environ.clear()
        os.environ.update(self.environment)


class Workers:
    """Up to `count` processes, started when they are needed. Leaving the `with` block ends them.

    Args:
        surroundings: Those of every call. The default is the caller's, at the time of the call.
        idle_seconds: How long a process waits for another call. The default is for ever.
    """

    def __init__(
        self, count: int, surroundings: Surroundings | None = None, idle_seconds: int | None = None
    ) -> None:
        self._count, self._surroundings, self._idle_seconds = count, surroundings, idle_seconds
        self._idle: list[ProcessPoolExecutor] = []
        self._ran_users_code = False
        self._scratch = tempfile.TemporaryDirectory()
        self._notice = Path(self._scratch.name, "compiling")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """The processes exit as any program does, so a policy's exit handlers run."""
        # A child of `multiprocessing` would wait for its spare for ever when it exits.
        if self._idle and not self._ran_users_code and multiprocessing.parent_process() is None:
            _spare[os.getpid()] = self._idle.pop()
        with ThreadPoolExecutor(self._count) as threads:
            while self._idle:
                threads.submit(self._idle.pop().shutdown)
        if self._notice.exists():
            notice_given.set()
        self._scratch.cleanup()

    def run_users_code(self, function: Callable[[Item], Result], item: Item) -> Result:
        """`function(item)`. It raises `BrokenProcessPool` if the process dies."""
        self._ran_users_code = True
        [(_, future)] = self.each(function, [item])
        return future.result()

    def each(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Generator[tuple[Item, Future[Result]], None, None]:
        """Each item with its future, as they finish. Closing the generator stops the work."""
        waiting = list(reversed(items))
        running: dict[Future[Result], tuple[Item, ProcessPoolExecutor]] = {}
        try:
            while waiting or running:
                while waiting and len(running) < self._count:
                    item = waiting.pop()
                    future, worker = self._submit(functools.partial(function, item))
                    running[future] = item, worker
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    item, worker = running.pop(future)
                    self._idle.append(worker)
                    yield item, future
        finally:
            for _, worker in running.values():
                worker.shutdown(kill_workers=True)

    def _submit(self, work: Callable[[], Result]) -> tuple[Future[Result], ProcessPoolExecutor]:
        notice = None if notice_given.is_set() else self._notice
        work = with_present_trust(work)
        call = _answer, work, self._surroundings or Surroundings.now(), os.getpid(), notice
        while worker := self._idle.pop() if self._idle else _spare.pop(os.getpid(), None):
            with contextlib.suppress(BrokenProcessPool):
                return worker.submit(*call), worker
        # A daemon, such as a Dask worker, may have no children lest they outlive it. Ours do not.
        multiprocessing.current_process().daemon = False
        worker = ProcessPoolExecutor(
            max_workers=1,
            timeout=self._idle_seconds,
            initializer=signal.signal,  # Ctrl-C is for the parent to act on
            initargs=(signal.SIGINT, signal.SIG_IGN),
            env=_START_WITH,
        )
        return worker.submit(*call), worker


def _answer(
    work: Callable[[], Any], surroundings: Surroundings, parent: int, notice: Path | None
) -> Any:
    """Runs in a worker. Of all that compile, only the one that creates `notice` says so."""

    def tell_of_compiling(label: str | None) -> None:
        if notice and label:
            with contextlib.suppress(OSError):
                notice.touch(exist_ok=False)
                give_notice(label)

    _set_up_worker(parent)
    surroundings.enter()
    with reporting_compilation(tell_of_compiling):
        return work()


@functools.cache
def _set_up_worker(parent: int) -> None:
    def end_with_parent() -> None:
        if sys.platform == "win32":
            multiprocessing.parent_process().join()
        else:
            while os.getppid() == parent:
                time.sleep(0.2)
        os._exit(1)

    os.dup2(2, 1)  # what a policy prints must not mix with a command's JSON
    threading.Thread(target=end_with_parent, daemon=True).start()


def in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], count: int
) -> Generator[tuple[Item, Future[Result]], None, None]:
    """`Workers.each`, for one batch of the library's own work."""
    with Workers(count) as workers:
        yield from workers.each(function, items)
