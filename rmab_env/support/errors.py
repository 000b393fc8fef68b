"""The errors that users' input can cause."""

import difflib
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """An argument or a file is not valid. The message names the cause.

    >>> Arm([[0.5, 0.4], [0, 1]], reward=[0, 1])
    Traceback (most recent call last):
    rmab_env.support.errors.InputError: ...sums to 0.9...
    """


class TooLargeError(InputError):
    """The work would be too large to finish. The message gives the limit and what to do instead.

    >>> load_instance("six-arm", horizon=10**12)
    Traceback (most recent call last):
    rmab_env.support.errors.TooLargeError: ...limit...
    """


@contextmanager
def located(place: str | None) -> Iterator[None]:
    """Prefix any `InputError` with where it arose, such as a file or an arm."""
    try:
        yield
    except InputError as error:
        if place is None:
            raise
        raise type(error)(f"{place}: {error}") from error.__cause__


_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80
_SHORT.maxlevel = 2


def shown(value: object) -> str:
    """A repr short enough for a message, with control characters escaped."""
    return _SHORT.repr(value)


def unknown(kind: str, word: object, known: Iterable[str]) -> InputError:
    """An error for a name that does not exist, with the nearest one that does."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(word)[:80].lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"
    return InputError(f"unknown {kind} {shown(word)}; {hint}")
