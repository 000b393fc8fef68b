"""JSON as people write it: with comments, notes, and keys in any case."""

import functools
import hashlib
import json
import marshal
import re
from collections.abc import Callable
from typing import Any

from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_JSON_LISTS, MAX_JSON_VALUES, MAX_NESTING

Pairs = list[tuple[str, Any]]

NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")  # free text, ignored

_BY_NAME = ("actions", "cost", "budget")  # their keys name actions and resources
_HAND_EDITED = 2**21  # characters
# The closing quote is optional, so that an open string costs one pass and not one per quote.
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"({_STRING})|,(?=\s*+[\]}}])")


def digest(values: Any) -> bytes:
    """Equal for equal lists of text and numbers. It tells 0.0 from -0.0, and 1 from True."""
    return hashlib.sha256(marshal.dumps(values, 2)).digest()  # later versions mark shared objects


def too_deep() -> TooLargeError:
    return TooLargeError(f"the JSON is nested deeper than the limit of {MAX_NESTING}")


def loads(text: str) -> Any:
    """JSON, with the comments and trailing commas of a file small enough to be edited by hand."""
    for marks, what, limit in (("[{", "lists", MAX_JSON_LISTS), (",", "values", MAX_JSON_VALUES)):
        if (count := sum(map(text.count, marks))) > limit:
            raise TooLargeError(f"the file has about {count:,} {what}; the limit is {limit:,}")
    if len(text) <= _HAND_EDITED:
        for leniency in (_COMMENT, _TRAILING_COMMA):
            # Blanked out in place, so that errors give the right line and column.
            text = leniency.sub(lambda match: match[1] or re.sub(r".", " ", match[0]), text)
    objects = _Objects()
    try:
        data = json.loads(text, object_pairs_hook=objects.make)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20].strip()
        raise InputError(
            f"line {error.lineno}, column {error.colno} is not valid JSON: {error.msg} "
            f"(near {shown(near)})"
        ) from None
    except RecursionError:
        raise too_deep() from None
    except InputError:
        raise
    except ValueError:  # Python's own limit on the digits of an integer
        raise InputError("a number has thousands of digits") from None
    objects.refuse_repeats()
    return data


class _Objects:
    """Makes a text's objects, innermost first, with plain keys and no notes.

    Only its parent shows that an object's keys are names, which must stay as they are written.
    """

    def __init__(self) -> None:
        self._shared: dict[bytes, dict[str, Any]] = {}
        # By id, the objects whose keys were changed. Holding each keeps its id its own.
        self._written: dict[int, tuple[dict[str, Any], Pairs]] = {}

    def make(self, pairs: Pairs) -> dict[str, Any]:
        data = {key: x for written, x in pairs if (key := _plain(written)).lstrip("_") not in NOTES}
        for key in _BY_NAME:
            if key in data and (found := self._written.pop(id(data[key]), None)):
                _refuse_repeats(found[1], str)
                data[key] = dict(found[1])
        if list(data) != [written for written, _ in pairs]:
            if isinstance(data.get("transition"), list):  # surely no names, so nothing need be kept
                _refuse_repeats(pairs, _plain)
            else:
                self._written[id(data)] = data, pairs
        if "transition" in data or "actions" in data:  # equal arms share their lists
            fields = {key: value for key, value in data.items() if key != "name"}
            data |= self._shared.setdefault(digest(fields), fields)
        return data

    def refuse_repeats(self) -> None:
        for _, pairs in self._written.values():
            _refuse_repeats(pairs, _plain)


@functools.lru_cache(maxsize=256)
def _plain(key: str) -> str:
    return "_".join(key.lower().replace("-", " ").split())


def _refuse_repeats(pairs: Pairs, meaning: Callable[[str], str]) -> None:
    seen = set()
    for written, _ in pairs:
        if (key := meaning(written)) in seen:
            raise InputError(f"the key {shown(written)} appears twice in one object")
        if meaning is str or key.lstrip("_") not in NOTES:
            seen.add(key)
