"""Policies and parameters that are Python objects, as from a script or a notebook.

Their cells run from a pickle in a fresh process. So the numbers depend only on that pickle, whose
hash names the cell, and on the files that the process uses, which are recorded as for any policy.
"""

import hashlib
import io
import pickle
import sys
import uuid
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from rmab_env import __version__
from rmab_experiments.runs.processes import in_fresh_process
from rmab_experiments.runs.recording import FileRecorder
from rmab_experiments.runs.sources import Sources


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
    _Repeatable(stream).dump((__version__, value))
    return hashlib.sha256(stream.getvalue()).hexdigest()


class Packed:
    """An object as it was when the study began.

    Attributes:
        travels: Whether another process can be given it. If not, its cells run in this process
            and are never stored, since nothing would show that it had changed.
    """

    def __init__(self, value: object) -> None:
        try:
            self._pickled, self.digest = cloudpickle.dumps(value), fingerprint(value)
            self.travels = in_fresh_process(_loads, self._pickled)
        except Exception:  # pickling fails in many ways
            self.travels = False
        if not self.travels:
            self._value, self.digest = value, uuid.uuid4().hex

    def unpack(self) -> Any:
        return pickle.loads(self._pickled) if self.travels else self._value


def _loads(pickled: bytes) -> bool:
    pickle.loads(pickled)
    return True


class ObjectSources(Sources):
    """No file is named, so a cell lists all that it uses. `module` is the object's own."""

    def __init__(self, module: str | None) -> None:
        super().__init__("object", check=str)
        self.is_users, self.digest, self._package = True, "", (module or "").partition(".")[0]
        self._path = [str(Path(entry).absolute()) for entry in (".", *sys.path)]

    def _recorder(self) -> FileRecorder:
        return FileRecorder(self._package)
