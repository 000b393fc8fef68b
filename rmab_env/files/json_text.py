"""JSON as people write it: with comments, notes, and keys in any case."""

import functools
import hashlib
import marshal
import re
from typing import Any

import rapidjson

from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_JSON_LISTS, MAX_JSON_VALUES, MAX_NESTING

Pairs = list[tuple[str, Any]]

_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")  # free text, ignored


def too_deep() -> TooLargeError:
    return TooLargeError(f"the JSON is nested deeper than the limit of {MAX_NESTING}")


def loads(text: str) -> Any:
    """JSON, with the comments and trailing commas of a file that was edited by hand."""
    for marks, what, limit in (("[{", "lists", MAX_JSON_LISTS), (",", "values", MAX_JSON_VALUES)):
        if (count := sum(map(text.count, marks))) > limit:
            raise TooLargeError(f"the file has about {count:,} {what}; the limit is {limit:,}")
    try:
        return _Decoder(parse_mode=rapidjson.PM_COMMENTS | rapidjson.PM_TRAILING_COMMAS)(text)
    except RecursionError:
        raise too_deep() from None
    except InputError:
        raise
    except ValueError as error:
        raise _invalid(text, error) from None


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


class _Decoder(rapidjson.Decoder):
    """Makes a text's objects, innermost first, with plain keys and no notes."""

    def __init__(self, parse_mode: int) -> None:
        self._shared: dict[bytes, dict[str, Any]] = {}

    def start_object(self) -> Pairs:
        return []  # a dict would hide a repeated key

    def end_object(self, pairs: Pairs) -> dict[str, Any]:
        data, has_names = dict[str, Any](), _has_names(pairs)
        for written, value in pairs:
            if (key := written if has_names else _plain(written)) in data:
                raise InputError(f"the key {shown(written)} appears twice in one object")
            if has_names or key.lstrip("_") not in _NOTES:
                data[key] = value
        if "transition" in data or "actions" in data:  # equal arms share their lists
            fields = {key: value for key, value in data.items() if key != "name"}
            content = marshal.dumps(fields, 2)  # later versions mark shared objects
            data |= self._shared.setdefault(hashlib.sha256(content).digest(), fields)
        return data


def _has_names(pairs: Pairs) -> bool:
    """Whether it is a cost or a budget, which holds amounts, or actions, which are objects."""
    kinds = [type(value) for _, value in pairs]
    return list not in kinds and kinds.count(dict) != 1


@functools.lru_cache(maxsize=256)
def _plain(key: str) -> str:
    return "_".join(key.lower().replace("-", " ").split())
