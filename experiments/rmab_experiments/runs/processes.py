"""Worker processes that never outlive their parent, for work that threads cannot share.

A process ends once it has run a user's code, so no module or state of theirs reaches a later call.
On Linux its successor is forked from a process that has only imported the library, which is quick.
The workers are plain subprocesses, as `multiprocessing` runs the user's script again in each, and
cannot be used on a Dask worker.
"""

import atexit
import contextlib
import functools
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import IO, Any, NamedTuple

import cloudpickle
import numpy as np
from numba.core.registry import cpu_target

from rmab_env import InputError
from rmab_env.support.compiling.progress import give_notice, notice_given, reporting_compilation
from rmab_env.support.threads import Item, Result

_START = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")  # as the command does
forks, *sys.path[:] = sys.argv[1:]
del sys.argv[1:]
import rmab_experiments.runs.cells
rmab_experiments.runs.processes.serve(forks == "True")
"""
_FORKS = sys.platform == "linux"  # Windows cannot fork, and the libraries of macOS forbid it
_COMPILING = "compiling"  # sent before an answer, so that the parent says it once for all workers

_idle: list["_Worker"] = []


class WorkerDiedError(InputError):
    """A process ended in the middle of a call."""


class _Request(NamedTuple):
    """A call, and the surroundings of its caller, which may be newer than the worker."""

    work: bytes
    is_users: bool
    folder: Path
    path: list[str]
    environment: dict[str, str]

    @classmethod
    def of(cls, work: Callable[[], object], is_users: bool) -> "_Request":
        surroundings = Path.cwd(), sys.path.copy(), dict(os.environ)
        return cls(cloudpickle.dumps(work), is_users, *surroundings)

    def answer(self) -> bytes:
        try:
            os.chdir(self.folder)
            sys.path[:] = self.path
            os.environ.clear()
            os.environ.update(self.environment)
            return pickle.dumps((pickle.loads(self.work)(), None))
        except Exception as error:
            return pickle.dumps((None, error))


def _send(message: object, stream: IO[bytes]) -> None:
    pickle.dump(message, stream)
    stream.flush()


def serve(forks: bool) -> None:
    """A worker's life. It ends when standard input closes, even in the middle of a call."""
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever a policy prints must not mix with the answers
    requests: queue.SimpleQueue[_Request] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(Exception):
            for request in iter(lambda: pickle.load(incoming), None):
                requests.put(request)
        os._exit(1)

    def tell_of_compiling(label: str | None) -> None:
        if label is not None and not notice_given.is_set():
            notice_given.set()
            _send(_COMPILING, outgoing)

    cpu_target.target_context.refresh()  # Numba's set-up, which each fork would repeat
    while forks and (child := os.fork()):
        with contextlib.suppress(OSError):
            if os.waitpid(child, 0)[1] == 0:
                _send(None, outgoing)  # the next request will reach a new process
                continue
        os._exit(1)
    np.random.seed()  # noqa: NPY002 (or every fork would draw the same numbers from it)
    threading.Thread(target=listen, daemon=True).start()
    for request in iter(requests.get, None):
        with reporting_compilation(tell_of_compiling):
            answer = request.answer()
        sys.stdout.flush()
        _send(answer, outgoing)
        if request.is_users:
            os._exit(0)


class _Worker:
    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", _START, str(_FORKS), *map(str, sys.path)]
        self._process: Any = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    @classmethod
    def take(cls) -> "_Worker":
        """An idle worker, or else a new one."""
        with contextlib.suppress(IndexError):
            while (worker := _idle.pop())._process.poll() is not None:
                worker.end()
            return worker
        return cls()

    def call(self, request: _Request) -> Any:
        """The call's result. Afterwards the worker is idle, or has ended."""
        answer, is_ready = None, False
        try:
            with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
                _send(request, self._process.stdin)
                if answer := self._answer():
                    is_ready = not request.is_users or pickle.load(self._process.stdout) is None
        finally:
            if is_ready:
                _idle.append(self)
            else:
                self.end()
        if answer is None:
            raise WorkerDiedError("its worker process died")
        result, error = pickle.loads(answer)
        if error is not None:
            raise error
        return result

    def _answer(self) -> Any:
        if (message := pickle.load(self._process.stdout)) != _COMPILING:
            return message
        give_notice(message)
        return pickle.load(self._process.stdout)

    def end(self) -> None:
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.wait()
        self._process.stdout.close()


@atexit.register
def end_idle_workers(keep: int = 0) -> None:
    while len(_idle) > keep:
        _idle.pop().end()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_idle.clear)  # they answer to the parent alone


def in_fresh_process(function: Callable[[Item], Result], item: Item) -> Result:
    """`function(item)`, in a process that runs no other code of a user's before or after it."""
    request = _Request.of(functools.partial(function, item), is_users=True)
    return _Worker.take().call(request)


def in_processes(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int,
    is_users: Callable[[Item], bool] = lambda _: False,
) -> Generator[tuple[Item, Future[Result]], None, None]:
    """Each item with its finished future, as they finish. Closing the generator stops the work.

    An item that kills its process fails alone. One worker stays, so the next call starts at once.
    """
    waiting = list(reversed(items))
    running: dict[Future[Result], tuple[Item, _Worker]] = {}
    with ThreadPoolExecutor(workers) as threads:
        try:
            while waiting or running:
                while waiting and len(running) < workers:
                    item = waiting.pop()
                    request = _Request.of(functools.partial(function, item), is_users(item))
                    worker = _Worker.take()
                    running[threads.submit(worker.call, request)] = item, worker
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future)[0], future
        finally:
            for _, worker in running.values():
                worker.end()
            end_idle_workers(keep=1)
