"""Hashes of files and of Python objects, which name the cells of a user's policy."""

import enum
import hashlib
import io
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle


def digest_of(file: str | Path | None) -> str | None:
    """A file's SHA-256, or None if it cannot be read."""
    try:
        with Path(file or "").open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


class _Repeatable(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out what differs between two runs of one script. Its pickles are only hashed."""

    def persistent_id(self, value: Any) -> Any:
        if type(value) in (set, frozenset):  # their order changes from run to run
            return type(value).__name__, sorted(map(fingerprint, value))
        if isinstance(value, CodeType):  # a notebook's cell has a new file name in each kernel
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        return None

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_class = isinstance(value, type) and not issubclass(value, enum.Enum)
        if is_class and reduced is not NotImplemented:  # its arguments hold a random identifier
            return tuple, (value.__name__, value.__bases__), *reduced[2:3]
        return reduced


def fingerprint(value: object) -> str:
    """A hash of an object: for a script's function or class, its code and the globals it names."""
    stream = io.BytesIO()
    _Repeatable(stream).dump(value)
    return hashlib.sha256(stream.getvalue()).hexdigest()
