"""JSON as people write it: with comments, notes, and keys in any case."""

import functools
import hashlib
import marshal
import re
from collections.abc import Callable
from typing import Any

import rapidjson

from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_JSON_LISTS, MAX_JSON_VALUES, MAX_NESTING

Pairs = list[tuple[str, Any]]

NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")  # free text, ignored

_BY_NAME = ("actions", "cost", "budget")  # their keys name actions and resources


def digest(values: Any) -> bytes:
    """Equal for equal lists of text and numbers. It tells 0.0 from -0.0, and 1 from True."""
    return hashlib.sha256(marshal.dumps(values, 2)).digest()  # later versions mark shared objects


def too_deep() -> TooLargeError:
    return TooLargeError(f"the JSON is nested deeper than the limit of {MAX_NESTING}")


def loads(text: str) -> Any:
    """JSON, with the comments and trailing commas of a file that was edited by hand."""
    for marks, what, limit in (("[{", "lists", MAX_JSON_LISTS), (",", "values", MAX_JSON_VALUES)):
        if (count := sum(map(text.count, marks))) > limit:
            raise TooLargeError(f"the file has about {count:,} {what}; the limit is {limit:,}")
    objects = _Objects(parse_mode=rapidjson.PM_COMMENTS | rapidjson.PM_TRAILING_COMMAS)
    try:
        data = objects(text)
    except RecursionError:
        raise too_deep() from None
    except InputError:
        raise
    except ValueError as error:
        raise _invalid(text, error) from None
    objects.refuse_repeats()
    return data


def _invalid(text: str, error: ValueError) -> InputError:
    """The parser's error, with a line and a column in place of its count of bytes."""
    if not (found := re.search(r"offset (\d+): (.*)", str(error))):
        return InputError(f"the file is not valid JSON: {error}")
    before = text.encode()[: int(found[1])].decode(errors="ignore")
    line, column = before.count("\n") + 1, len(before) - before.rfind("\n")
    near = text[max(len(before) - 20, 0) : len(before) + 20].strip()
    return InputError(
        f"line {line}, column {column} is not valid JSON: {found[2]} (near {shown(near)})"
    )


class _Objects(rapidjson.Decoder):
    """Makes a text's objects, innermost first, with plain keys and no notes.

    Only its parent shows that an object's keys are names, which must stay as they are written.
    """

    def __init__(self, parse_mode: int) -> None:
        self._shared: dict[bytes, dict[str, Any]] = {}
        # By id, the objects whose keys were changed. Holding each keeps its id its own.
        self._written: dict[int, tuple[dict[str, Any], Pairs]] = {}

    def start_object(self) -> Pairs:
        return []  # a dict would hide a repeated key

    def end_object(self, pairs: Pairs) -> dict[str, Any]:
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
