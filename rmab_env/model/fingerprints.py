"""Hashes of instances. They are stored, so what is hashed for an instance must never change."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from rmab_env.model.action import SIGNAL_FIELDS, arm_arrays
from rmab_env.model.columns import ArmColumns
from rmab_env.support.arrays import Ints
from rmab_env.support.threads import spans

_STATES_HASHED_BY_ARM, _ENTRIES_HASHED_BY_ARM = 200, 50_000_000
_ENTRIES_AT_A_TIME = 2**20
_HASHED_WITH_COSTS = (
    *("kind_of", "moves", "rewards", "states", "sights"),
    *("own_signals", "own_signal_counts", "action_counts", "costs"),
)


def fingerprint_of(columns: ArmColumns, settings: object, has_costs: bool, at_most: bool) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    if columns.allowed is not None:
        digest.update(b"allowed" + columns.kind_of.astype("<i8").tobytes())
        digest.update(columns.allowed.tobytes())
    if has_costs:
        digest.update(repr(columns.resources).encode())
        for name in _HASHED_WITH_COSTS:
            array = getattr(columns, name)
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array, "<f8").data)
        return digest.hexdigest()
    rows, width = columns.kind_of, int(columns.states.max())
    if width > _STATES_HASHED_BY_ARM or len(rows) * width**2 > _ENTRIES_HASHED_BY_ARM:
        # Each kind once, and its K in full. No arm has 0 states, so this starts as no other.
        sizes = np.concatenate([[0, len(rows)], rows, columns.states])
        digest.update(sizes.astype("<i8").tobytes())
        rows = np.arange(len(columns.states))
    for content in _contents(columns, rows):
        digest.update(content)
    digest.update(b"at_most" * at_most)
    return digest.hexdigest()


def _contents(columns: ArmColumns, rows: Ints) -> Iterator[bytes]:
    """The number of states as a byte (its lowest), then `Arm.content()`, for each row."""
    entries = columns.moves[0].size + columns.own_signals[0].size
    for part in spans(len(rows), _ENTRIES_AT_A_TIME / entries):
        some = rows[part]
        found = np.empty(len(some), dtype=object)
        for places in columns.by_shape(some):
            found[places] = _contents_of_one_shape(columns, some[places])
        yield from found.tolist()


def _contents_of_one_shape(columns: ArmColumns, rows: Ints) -> Any:
    def repeated(text: bytes) -> Any:
        return np.broadcast_to(np.frombuffer(text, np.uint8), (len(rows), len(text)))

    actions, initial_belief, observed = columns.parts(rows)
    parts = [repeated(bytes([initial_belief.shape[-1] % 256]))]
    for field, array in arm_arrays(actions, initial_belief).items():
        if field in SIGNAL_FIELDS:
            parts.append(repeated(f"{field}{array.shape[1:]}".encode()))
        parts.append(np.ascontiguousarray(array).reshape(len(rows), -1).view(np.uint8))
    parts.append(repeated(b"observed" * observed))
    joined = np.ascontiguousarray(np.hstack(parts))
    return joined.view(f"V{joined.shape[1]}").ravel().astype(object)
