"""Arrays whose references Numba does not count.

Numba counts a reference for each view of an array, which takes two thirds of the time of a loop
over three-state arms. A kernel's arguments outlive the call, so within it they need no count. The
compiler must see that in each function that is not inlined, so a hot one borrows its arrays anew.
"""

from typing import Any, TypeVar

import numba
from numba.extending import intrinsic, overload

Arrays = TypeVar("Arrays")


def borrowed(arrays: Arrays) -> Arrays:
    """A view of an array that Python passed in, or of each in a tuple. Python must not get it."""
    return arrays


def _pointer(typing_context: Any, interface: Any) -> Any:
    """An array's `ctypes` as a pointer. Numba converts it, since the signature asks for one."""
    pointer = numba.types.CPointer(interface.dtype)
    return pointer(pointer), lambda context, builder, signature, arguments: arguments[0]


def _compiled(arrays: Any) -> Any:
    if isinstance(arrays, numba.types.BaseTuple):  # Numba cannot build a tuple in a loop
        members = "".join(f"borrowed(arrays[{n}]), " for n in range(len(arrays)))
        named = getattr(arrays, "instance_class", None)
        source = f"lambda arrays: {'named' if named else ''}({members})"
        return eval(source, {"borrowed": borrowed, "named": named, "__name__": __name__})
    if isinstance(arrays, numba.types.Array) and arrays.layout == "C":
        return lambda arrays: numba.carray(_as_pointer(arrays.ctypes), arrays.shape)
    return lambda arrays: arrays


_as_pointer = intrinsic(_pointer)
overload(borrowed, {"forceinline": True, "no_cfunc_wrapper": True}, strict=False)(_compiled)
vars(borrowed)["__wrapped__"] = _compiled  # so that the cache's digest covers this code
