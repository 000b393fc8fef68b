"""Run cells on a Dask cluster, yielding each as it finishes."""

import contextlib
import functools
import json
import pickle
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from rmab_env import InputError, __version__
from rmab_experiments.evaluate.registry import with_present_trust
from rmab_experiments.runs.cells import Cell, failure, run_cell
from rmab_experiments.runs.jobs import Outcome
from rmab_experiments.runs.processes import Surroundings, Workers

Finished = Generator[tuple[Cell, Outcome], None, None]

CONNECT_SECONDS = 10
WORKERLESS_SECONDS = 120

_IDLE_SECONDS = 10  # a Dask worker is not told when a study ends

_this_thread = threading.local()


def run_on_cluster(cells: Sequence[Cell], scheduler: Any) -> Finished:
    """Dask runs a lost worker's cells again elsewhere. Only the client writes results."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; install the cluster extra: pip install ".[cluster]" '
            "in the rmab-env folder"
        ) from None
    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = distributed.Client(client, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, TypeError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
            stack.enter_context(client)
        # The environment may hold secrets, so it is left in a private file and never sent.
        surroundings = Path(stack.enter_context(tempfile.TemporaryDirectory()), uuid.uuid4().hex)
        surroundings.write_text(json.dumps([sys.prefix, *Surroundings.now()]))
        pending = {_submit(client, cell, str(surroundings)): cell for cell in cells}
        try:
            client.wait_for_workers(1, timeout=WORKERLESS_SECONDS)
            for future in distributed.as_completed(pending, loop=client.loop):
                yield pending.pop(future), _outcome(future)
        except (CancelledError, OSError) as error:
            is_empty = isinstance(error, TimeoutError)
            problem = f"has had no workers for {WORKERLESS_SECONDS} s" if is_empty else "was lost"
            raise InputError(f"the scheduler {problem}; run again to resume") from None
        finally:
            for future in pending:
                future.release()


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except CancelledError:
        raise
    except (ImportError, AttributeError) as error:  # it could not find `_run_pickled`
        return {"error": f"a worker lacks rmab-env {__version__}; install it ({error})"}
    except Exception as error:
        return failure(error)


class _Call:
    """Makes a call where it is unpickled."""

    def __init__(self, function: Callable[..., Outcome], *arguments: object) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _submit(client: Any, cell: Cell, surroundings: str) -> Any:
    """The scheduler unpickles tasks, so it gets only bytes and a standard-library function."""
    work = with_present_trust(functools.partial(_run, cell, surroundings))
    task = pickle.dumps(_Call(_run_pickled, __version__, pickle.dumps(work)))
    return client.submit(pickle.loads, task, key=f"rmab-{uuid.uuid4().hex}")


def _run_pickled(version: str, pickled: bytes) -> Outcome:
    """The version comes first, as another one may not be able to unpickle the cell."""
    if version != __version__:
        return {"error": f"a worker has rmab-env {__version__}, not {version}"}
    return pickle.loads(pickled)()


def _run(cell: Cell, surroundings: str) -> Outcome:
    if not cell.is_users:
        return run_cell(cell)
    if getattr(_this_thread, "study", None) != surroundings:  # each study has a new process
        if hasattr(_this_thread, "workers"):
            _this_thread.workers.close()
        _this_thread.workers = Workers(1, _clients(Path(surroundings)), _IDLE_SECONDS)
        _this_thread.study = surroundings
    try:
        return _this_thread.workers.run_users_code(run_cell, cell)
    except Exception as error:
        return failure(error)


def _clients(file: Path) -> Surroundings | None:
    """The client's surroundings, if it is on this machine."""
    try:
        prefix, folder, path, environment = json.loads(file.read_text())
    except OSError:
        return None
    return Surroundings(folder, path if prefix == sys.prefix else sys.path, environment)
