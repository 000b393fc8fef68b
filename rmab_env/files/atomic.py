"""Write files whole or not at all."""

import contextlib
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

from rmab_env.files.paths import PathLike, checked_path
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


def check_targets(targets: Iterable[Path]) -> None:
    """Refuse a target that is not a plain file, and two targets that are one file."""
    seen: dict[Path, Path] = {}
    for path in map(checked_path, targets):
        file = path.resolve()
        if any(each.exists() and not each.is_file() for each in (path, file)):
            what = "a folder" if file.is_dir() else "a pipe or a device"
            raise InputError(f"cannot write {path}: it is {what}")
        if file in seen:
            raise InputError(f"{path} would overwrite {seen[file]}, which is also an output")
        seen[file] = path


def write_atomically(target: PathLike, content: str | bytes, private: bool = False) -> Path:
    """Replace the file in one step, so that a crash leaves the old one or the new one.

    A file keeps its permissions, and a symbolic link is written through. With ``private``, a new
    file can be read by its owner alone.
    """
    path = checked_path(target)
    write_together({path: content}, private)
    return path


def write_together(
    contents: Mapping[Path, str | bytes], private: bool = False, stale: Iterable[Path] = ()
) -> None:
    """Write each file as `write_atomically` does and remove the stale ones, or change nothing."""
    check_targets(contents)
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            file = path.resolve()
            drafts[file] = writable_folder(file.parent) / _hidden_name("partial")
            try:
                _write_draft(drafts[file], file, content, private)
            except OSError as error:
                raise InputError(f"cannot write {path}: {error.strerror}") from None
        try:
            _swap(drafts, list(stale))
        except OSError as error:
            names = ", ".join(map(str, contents)) or error.filename
            raise InputError(f"cannot replace {names}: {error.strerror}") from None
    finally:
        _remove(drafts.values())


def _hidden_name(suffix: str) -> str:
    return f".{secrets.token_hex(8)}.{suffix}"


def _write_draft(draft: Path, target: Path, content: str | bytes, private: bool) -> None:
    """The draft has its final permissions before it has any content."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    is_new = not target.exists()
    mode = 0o666 if is_new and not private else 0o600
    with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
        if not is_new and sys.platform != "win32":
            old = target.stat()
            # If the group cannot be kept, its permissions must not pass to another group.
            with contextlib.suppress(OSError):
                os.chown(draft, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
                shutil.copystat(target, draft)
                os.utime(draft)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _swap(drafts: Mapping[Path, Path], stale: list[Path]) -> None:
    """Every old file leaves before a new one arrives, so that not even a crash mixes the two."""
    arrivals = [(draft, file) for file, draft in drafts.items()]
    if len(arrivals) == 1 and not stale:
        Path.replace(*arrivals[0])
        return
    old = filter(Path.exists, [*stale, *drafts])
    backups = {file: file.with_name(_hidden_name("old")) for file in old}
    moves = [*backups.items(), *arrivals]
    try:
        for source, destination in moves:
            source.replace(destination)
    except BaseException:  # Ctrl-C too
        for source, destination in reversed(moves):
            if not os.path.lexists(source):
                destination.replace(source)
        raise
    _remove(backups.values())


def _remove(files: Iterable[Path]) -> None:
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()
