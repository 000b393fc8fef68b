"""Run cells in local processes or on a Dask cluster, yielding each as it finishes."""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from typing import Any

from rmab_env import InputError
from rmab_experiments.sweep.cells import Cell, Outcome, run_cell

Finished = Generator[tuple[Cell, Outcome], None, None]

CONNECT_SECONDS = 10
WORKERLESS_SECONDS = 120

_POLL_SECONDS = 0.2


def _serve_until_closed(lifeline: Connection) -> None:
    """End this worker when the parent closes the pipe or dies, even in the middle of a cell."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # whatever a policy prints must not mix with the report
    threading.Thread(target=watch, daemon=True).start()


def run_locally(cells: Sequence[Cell], workers: int) -> Finished:
    """Each worker is a pool of one, so a policy that kills its process fails that cell alone."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    waiting = list(reversed(cells))
    running: dict[Future[Outcome], tuple[Cell, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                if not idle:
                    idle.append(ProcessPoolExecutor(1, context, _serve_until_closed, (lifeline,)))
                cell, pool = waiting.pop(), idle.pop()
                running[pool.submit(run_cell, cell)] = cell, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                cell, pool = running.pop(future)
                try:
                    outcome = future.result()
                    idle.append(pool)
                except BrokenProcessPool:
                    outcome = {"error": "its worker process died"}
                    pool.shutdown()
                yield cell, outcome
        for pool in idle:
            pool.shutdown()
    finally:
        held.close()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)
        lifeline.close()


def run_on_cluster(cells: Sequence[Cell], address: str) -> Finished:
    """Dask runs a lost worker's cells again elsewhere. Only the client writes files."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; install the cluster extra: pip install ".[cluster]" '
            "in the rmab-env folder"
        ) from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        with client:
            yield from _gather(client, cells)
    except OSError as error:
        raise InputError(f"the scheduler at {address} {error}; run again to resume") from None


def _gather(client: Any, cells: Sequence[Cell]) -> Finished:
    """Polls, as Dask's own waits would hang on a cluster that has lost all its workers."""
    pending = {client.submit(run_cell, cell, pure=False): cell for cell in cells}
    staffed = time.monotonic()
    while pending:
        time.sleep(_POLL_SECONDS)
        for future in [future for future in pending if future.status in ("finished", "error")]:
            try:
                outcome = future.result(timeout=CONNECT_SECONDS)
            except (TimeoutError, CancelledError):  # its worker has just been lost
                continue
            except Exception as error:  # such as a cell that kills every worker it is given
                outcome = {"error": repr(error)}
            yield pending.pop(future), outcome
        if client.status != "running" or any(future.cancelled() for future in pending):
            raise ConnectionError("was lost")
        try:
            if client.nthreads():
                staffed = time.monotonic()
        except Exception as error:  # a closing client fails in many ways
            raise ConnectionError("was lost") from error
        if time.monotonic() - staffed > WORKERLESS_SECONDS:
            raise ConnectionError(f"has had no workers for {WORKERLESS_SECONDS} s")
