import importlib
import os
import subprocess
import sys
import time

import numba
import pytest

from rmab_env.support.compiling import ahead
from rmab_env.support.compiling.progress import reporting_compilation

MODULE = """
from rmab_env.support.compiling.decorators import kernel

@kernel
def harmonic(terms):
    total = 0.0
    for n in range(1, terms + 1):
        total += 1 / n
    return total

def rehearse():
    harmonic(1)
"""


@pytest.mark.parametrize(
    ("threads", "writable", "count"), [("2", True, 1), ("1", True, 0), ("2", False, 0)]
)
def test_one_process_compiles_ahead_if_it_can_help_and_ends_with_the_command(
    monkeypatch, threads, writable, count
):
    started, popen = [], subprocess.Popen

    def recorded(*arguments, **options):
        started.append(popen(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", recorded)
    monkeypatch.setattr(ahead, "cache_is_writable", lambda: writable)
    monkeypatch.setenv("RMAB_THREADS", threads)
    with ahead.compiling_ahead(os.getpid) as start:
        assert not started
        start()
        start()
    assert [process.returncode is not None for process in started] == [True] * count


def test_the_second_process_ends_when_its_parent_dies():
    command = [sys.executable, "-m", ahead.__name__, "signal:pause"]
    assert subprocess.run(command, input=b"", timeout=60, check=False).returncode == 0


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_kernel_compiled_ahead_is_loaded_and_equals_one_compiled_here(folder, monkeypatch):
    (folder / "rehearsed.py").write_text(MODULE)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    monkeypatch.setenv("RMAB_THREADS", "2")
    monkeypatch.setenv("NUMBA_CACHE_DIR", cache := str(folder / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", cache)
    rehearsed, deadline = importlib.import_module("rehearsed"), time.monotonic() + 60
    with ahead.compiling_ahead(rehearsed.rehearse) as start:
        start()
        while not any(map(os.path.getsize, folder.rglob("*.sum"))):
            assert time.monotonic() < deadline
            time.sleep(0.05)
    heard = []
    with reporting_compilation(heard.append):
        assert rehearsed.harmonic(1_000) == numba.njit(rehearsed.harmonic.__wrapped__)(1_000)
    assert heard == []
