"""Array type names, and read-only arrays."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Observations = NDArray[np.float32]

ArrayT = TypeVar("ArrayT", bound=NDArray[Any])


def read_only(array: ArrayT) -> ArrayT:
    """A view of the array that refuses writes."""
    view = array.view()
    view.setflags(write=False)
    return view


def frozen(array: ArrayT) -> ArrayT:
    """Lock an array that nothing else refers to, and return a view that cannot be unlocked."""
    array.setflags(write=False)
    return array.view()
