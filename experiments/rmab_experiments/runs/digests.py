"""Hashes of files and of Python objects, which name the cells of a user's policy."""

import hashlib
import io
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle


def digest_of(file: str | Path) -> str | None:
    """A file's SHA-256, or None if it cannot be read."""
    try:
        with Path(file).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


class _Repeatable(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out what differs between two runs of one script. Its pickles are only hashed."""

    def persistent_id(self, value: object) -> Any:
        if type(value) in (set, frozenset):  # their order changes from run to run
            return type(value).__name__, sorted(map(fingerprint, value))  # type: ignore[call-overload]
        return None

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, CodeType):  # a notebook's cell has a new file name in each kernel
            placed = value.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
            return self.dispatch_table[CodeType](placed)
        reduced = super().reducer_override(value)
        if isinstance(reduced, tuple) and reduced[0].__name__ == "_make_skeleton_class":
            return reduced[0], reduced[1][:4], *reduced[2:]  # a random identifier comes fifth
        return reduced


def fingerprint(value: object) -> str:
    """A hash of an object: for a script's function or class, its code and the globals it names."""
    stream = io.BytesIO()
    _Repeatable(stream).dump(value)
    return hashlib.sha256(stream.getvalue()).hexdigest()
