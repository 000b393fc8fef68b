"""Start, watch and end real processes."""

import contextlib
import signal
import subprocess
import sys
import time

RMAB = [sys.executable, "-m", "rmab_experiments"]


@contextlib.contextmanager
def running(*command, **options):
    # A shell's background job ignores Ctrl-C, and would hand that on. A handler is not handed on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(list(map(str, command)), text=True, **options)
    finally:
        signal.signal(signal.SIGINT, before)
    with process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result
