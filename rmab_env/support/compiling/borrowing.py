"""Arrays whose references Numba does not count.

Numba counts a reference for each view of an array, which takes two thirds of the time of a loop
over three-state arms. A kernel's arguments outlive the call, so within it they need no count. The
compiler must see that in each function that is not inlined, so a hot one borrows its arrays anew.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import intrinsic, overload

Array = TypeVar("Array")


def borrowed(array: Array) -> Array:
    """A view of an array that Python passed in. It must not be returned to Python."""
    return array


def _pointer(typing_context: Any, interface: Any) -> Any:
    """An array's `ctypes` as a pointer. Numba converts it, since the signature asks for one."""
    pointer = numba.types.CPointer(interface.dtype)
    return pointer(pointer), lambda context, builder, signature, arguments: arguments[0]


def _compiled(array: Any) -> Callable[[Any], Any]:
    if array.layout != "C":
        return lambda array: array
    return lambda array: numba.carray(_as_pointer(array.ctypes), array.shape)


_as_pointer = intrinsic(_pointer)
overload(borrowed, {"forceinline": True, "no_cfunc_wrapper": True}, strict=False)(_compiled)
vars(borrowed)["__wrapped__"] = _compiled  # so that the cache's digest covers this code
