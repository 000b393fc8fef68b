"""The `rmab` command. It imports the numerical code only once a command needs it."""

import io
import os
import re
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any

import click

from rmab_experiments.cli.commands import rmab
from rmab_experiments.cli.shared import say

BROKEN_PIPE, BAD_INPUT, INTERRUPTED = 1, 2, 130

_GRACE_SECONDS = 0.7
# How PyTorch, the system, its loader and Python's threads say it, without a MemoryError.
_NO_MEMORY = re.compile(
    "can't allocate memory|cannot allocate memory|not enough memory|bad_alloc|"
    "failed to map segment|can't start new thread",
    re.IGNORECASE,
)


def _say(prefix: str, message: object) -> None:
    """Each question of a message has its own line."""
    say(*re.split("\n(?=- )", f"{prefix}: {message}"))


def _ran_out_of_memory(error: BaseException) -> bool:
    """Also where the failure has been blamed on a policy or a missing package."""
    return any(
        isinstance(each, MemoryError)
        or (isinstance(each, RuntimeError | OSError | ImportError) and _NO_MEMORY.search(str(each)))
        for each in (error, error.__cause__)
    )


def _memory_advice() -> str:
    limit = ""
    if sys.platform != "win32":
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = f"; this process is limited to {allowed / 1e9:.1f} GB (ulimit -v)"
    return (
        f"out of memory{limit}. Use fewer arms, states, slots or episodes, or fewer threads "
        "(RMAB_THREADS=1), or allow more memory"
    )


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return rmab.main(arguments, prog_name="rmab", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        _say("error", " ".join(error.format_message().split()))
        return BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted", err=True)
        return INTERRUPTED
    except Exception as error:
        if _ran_out_of_memory(error):
            _say("error", _memory_advice())
            return BAD_INPUT
        from rmab_env import InputError

        if not isinstance(error, InputError):
            raise
        _say("error", error)
        return BAD_INPUT


def _exit_soon_after_ctrl_c() -> None:
    """Python hears Ctrl-C only between kernels, and Numba's compiler can swallow it.

    A thread hears it at once, gives the command time to unwind, and then ends the process.
    That is safe because every output is written atomically.
    """
    heard, alarm = socket.socketpair()
    alarm.setblocking(False)
    signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with heard, alarm:
            for received in iter(lambda: heard.recv(64), b""):
                if signal.SIGINT in received:
                    time.sleep(_GRACE_SECONDS)
                    os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


class _Stream(io.FileIO):
    """A standard stream that keeps its first failure for later, so that files are still saved."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        if self.failure is None:
            try:
                return super().write(data)
            except OSError as error:
                self.failure = error
        return len(data)


def _guard(name: str, descriptor: int) -> _Stream:
    """Put a `_Stream` beneath sys.stdout or sys.stderr, unless that is a terminal."""
    text = getattr(sys, name)
    if text is None:  # it is closed: let writes fail, and keep other files from taking its number
        os.dup2(os.open(os.devnull, os.O_RDONLY), descriptor)
        os.set_inheritable(descriptor, True)
    stream = _Stream(descriptor, "w", closefd=False)
    if not stream.isatty():
        encoding = getattr(text, "encoding", None)
        text = io.TextIOWrapper(io.BufferedWriter(stream), encoding, line_buffering=True)
        setattr(sys, name, text)
    text.reconfigure(errors="backslashreplace")  # a name that it cannot show is no error
    return stream


def main() -> None:
    # After each call, OpenBLAS's threads spin for 2^28 cycles on the cores that the kernels need.
    # Turning them off would change the last digits of a bound, so they only get less time.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    output, _ = _guard("stdout", 1), _guard("stderr", 2)
    _exit_soon_after_ctrl_c()
    status = run()
    sys.stdout.flush()
    if isinstance(output.failure, BrokenPipeError):  # the reader has had enough, as `head` does
        status = status or BROKEN_PIPE
    elif output.failure:
        _say("error", f"cannot write to standard output: {output.failure.strerror}")
        status = status or BAD_INPUT
    sys.exit(status)
