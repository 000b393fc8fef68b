"""Read .npy and .npz files, within limits and never through a pickle."""

import io
import math
import zipfile
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from rmab_env.support import checks
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.limits import MAX_ARRAYS, MAX_MATRIX_ENTRIES, MAX_UNPACKED_BYTES


def is_npy(data: bytes) -> bool:
    return data.startswith(npy.MAGIC_PREFIX)


def is_npz(data: bytes) -> bool:
    """Whether it is an archive that starts with an array."""
    name = data[30 : 30 + int.from_bytes(data[26:28], "little")]
    return data.startswith(b"PK\x03\x04") and name.endswith(b".npy")


def read_npy(data: bytes) -> NDArray[Any]:
    try:  # NumPy reserves the memory that a header claims, but fills only what the file holds
        array = npy.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception:  # the header is Python's syntax, and can fail anywhere in its parser
        raise InputError(
            "the array is damaged, or holds Python objects as a pickle, which is never opened "
            "because it can run code. Save numbers as .astype(float) and text as .astype(str), a "
            "dict with numpy.savez(file, **dict), and arms of different sizes as CSV or JSON"
        ) from None
    # With an axis of length 0 the file is small, but the others would still be walked.
    entries = math.prod(max(length, 1) for length in array.shape)
    checks.whole_number("the number of entries", entries, limit=MAX_MATRIX_ENTRIES)
    return array


def read_npz(data: bytes) -> dict[str, NDArray[Any]]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            checks.whole_number("the number of arrays", len(members), limit=MAX_ARRAYS)
            size = sum(member.file_size for member in members)
            checks.whole_number("the unpacked size in bytes", size, 0, MAX_UNPACKED_BYTES)
            # Only for these does zipfile unpack no more than it is asked for.
            if {x.compress_type for x in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise InputError("the archive is not packed as numpy.savez packs them")
            arrays = {}
            for member in members:
                key = member.filename.removesuffix(".npy")
                with located(shown(key)), archive.open(member) as file:
                    arrays[key] = read_npy(file.read(member.file_size))
            return arrays
    except InputError:
        raise
    except Exception:  # a damaged archive can fail anywhere in zipfile and zlib
        raise InputError("cannot read it: the archive of arrays is damaged") from None
