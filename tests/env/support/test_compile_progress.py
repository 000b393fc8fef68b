import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from rmab_env.support.compiling import cache
from rmab_env.support.compiling.decorators import kernel, subroutine
from rmab_env.support.compiling.progress import NOTICE, reporting_compilation

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

SCRIPT = """
from numba.core import event
from rmab_env.support.compiling.decorators import kernel
@kernel
def double(x):
    return 2 * x
def compilations(item):
    if item is None:
        return 0
    with event.install_recorder("numba:compile") as recorder:
        assert (double(1), double(1.5)) == (2, 3.0)
    return sum(each.is_start for _, each in recorder.buffer)
def in_workers():  # the first item compiles nothing, so another must bring the notice
    from rmab_experiments.runs.processes import in_processes
    return sum(future.result() for _, future in in_processes(compilations, [None, 0, 1], 2))
"""


def test_workers_compile_each_kernel_once_and_say_so_once_and_a_later_run_is_silent(folder):
    (folder / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    runs = {"in_workers()": ("2\n", f"{NOTICE}\n"), "compilations(0)": ("0\n", "")}
    for call, expected in runs.items():
        command = [sys.executable, "-c", f"import script; print(script.{call})"]
        ended = subprocess.run(
            command, env=environment, capture_output=True, text=True, check=False
        )
        assert (ended.stdout, ended.stderr) == expected


@subroutine
def _inner(x):
    return x + 1


def _outer(x):
    return 2 * _inner(x)


def test_a_listener_hears_the_compiling_of_other_threads_but_not_a_users_own(folder, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))  # Numba reads it again as it compiles
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))
    heard = []
    with reporting_compilation(heard.append):
        assert numba.njit(lambda x: -x)(1) == -1
        assert heard == []
        thread = threading.Thread(target=kernel(_outer), args=[1])
        thread.start()
        thread.join()
    name = "compiling test_compile_progress._outer"
    assert heard == [name, f"{name}, function 1", f"{name}, function 2", None]


def test_a_turn_is_awaited_only_so_long(folder, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))  # Numba reads it again as it compiles
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))
    monkeypatch.setattr(cache, "_SECONDS_TO_WAIT_FOR_A_TURN", 0.1)
    turn = cache.cached_dispatcher(_outer, {})[1]
    with turn(), ThreadPoolExecutor() as threads:
        assert threads.submit(kernel(_outer), 1).result() == 4
