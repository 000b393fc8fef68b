"""Write files whole or not at all."""

import contextlib
import os
import secrets
import tempfile
from functools import partial
from pathlib import Path

from rmab_env.files.paths import PathLike as PathLike
from rmab_env.files.paths import checked_path
from rmab_env.support.errors import InputError


def writable_folder(folder: PathLike) -> Path:
    """Create the folder if need be and prove that it takes files, before any work is spent."""
    path = checked_path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path):
            return path
    except FileExistsError:
        raise InputError(f"cannot write to folder {path}: it is a file") from None
    except OSError as error:
        raise InputError(f"cannot write to folder {path}: {error.strerror}") from None


def write_atomically(target: PathLike, content: str | bytes, private: bool = False) -> Path:
    """Replace the file in one step, so that a crash leaves the old one or the new one.

    With ``private``, a new file can be read by its owner alone.
    """
    path = checked_path(target)
    if path.exists() and not path.is_file():
        what = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"cannot write {path}: it is {what}")
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    temporary = writable_folder(path.parent) / f".{secrets.token_hex(8)}.partial"
    try:
        mode = 0o600 if private else 0o666
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    return path
