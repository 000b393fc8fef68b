"""Check the paths that a user gives, and keep outputs away from those that are inputs."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path

from rmab_env.support.errors import InputError, shown

PathLike = str | os.PathLike[str]

_REASONS = {errno.ENAMETOOLONG: "it is too long", errno.ELOOP: "its symbolic links form a loop"}

# The files that this process has taken as inputs, by their real paths, and what each one holds.
INPUTS: dict[Path, str] = {}


def note_input(path: Path, role: str = "input") -> None:
    INPUTS[path.resolve()] = role


def refuse_inputs(targets: Iterable[Path]) -> None:
    """Refuse to write to an input, under whichever name or link it is reached."""
    # Resolving first also finds a file behind a folder that is yet to be made, as in new/../x.
    existing = [path for path in map(checked_path, targets) if path.resolve().exists()]
    for source, role in list(INPUTS.items()):
        if not source.exists():  # it was moved away, so its name is free again
            INPUTS.pop(source, None)
            continue
        for path in existing:
            if path.resolve().samefile(source):
                raise InputError(
                    f"{path} is the {role} itself, which is never overwritten; "
                    "send the output elsewhere"
                )


def checked_path(value: object) -> Path:
    """The path with ~ expanded. It need not exist, and checking it twice changes nothing."""
    try:
        text = os.fsdecode(value)  # type: ignore[arg-type]
    except TypeError:
        raise InputError(f"expected a path, not {shown(value)}") from None
    if not text:
        raise InputError('the path is empty; write "." for the working folder')
    try:
        return _looked_up(text)
    except UnicodeError:
        reason = "it holds a character that no file name can"
    except ValueError:
        reason = "it holds a NUL character"
    except OSError as error:
        reason = _REASONS.get(error.errno or 0, str(error.strerror))
    raise InputError(f"cannot use the path {shown(text)}: {reason}")


def _looked_up(text: str) -> Path:
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises for an unknown user)
    if str(path).startswith("~"):
        if text.startswith("~") and not os.path.lexists(path.parts[0]):
            raise OSError(0, "there is no such user's home; start with ./ if ~ is part of a name")
        path = path.absolute()
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        # The look-up stops at the first missing folder, before any overlong name below it.
        if max(map(len, path.parts)) > 255:
            raise OSError(errno.ENAMETOOLONG, "") from None
    return path
