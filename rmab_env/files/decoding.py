"""Turn a file into text, in whichever usual encoding it was saved."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_FILE_BYTES

Note = Callable[[str], object]  # takes a remark for the user

BLANK_BYTES = b" \t\r\n\x00\xef\xbb\xbf\xff\xfe"  # spaces and byte-order marks

# How a file starts. UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-8": rb"\xef\xbb\xbf",
    "utf-16-le": rb"([\t-\xff]\0){2}",
    "utf-16-be": rb"(\0[\t-\xff]){2}",
}
# What other code pages look like when read as Windows-1252: runs of accented letters, symbols or
# capitals inside words, and UTF-8 sequences.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[a-z][À-ÞŠŒŽŸ]|[A-Za-z][¡-¿†‡ˆ‰‹›ƒ˜‚„][a-z]|[£¥¦¨¯³¹][A-Za-z]|[ÂÃ][\xa0-¿]"  # noqa: RUF001
)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise TooLargeError(
            f"the file is over the limit of {MAX_FILE_BYTES >> 20} MB; "
            "keep only what is needed, or pass a data frame or arrays in Python"
        )
    return data


def decoded(data: bytes, encoding: str | None = None, note: Note = warnings.warn) -> str:
    """The text with plain line ends. A byte-order mark overrules `encoding`."""
    known = next((name for name, mark in _MARKS.items() if re.match(mark, data)), encoding)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", errors="replace")
        line = data.count(b"\n", 0, error.start) + 1
        if known:
            raise InputError(f"line {line} is not valid {known}") from None
        if "\0" not in text and ("\ufffd" in text or _NOT_WESTERN.search(text)):
            raise InputError(
                f"line {line} is not UTF-8, and the file does not say which code page it is in. "
                "Save it as UTF-8, or give --encoding (encoding= in Python), such as cp1250, "
                "cp1251, cp1252, mac-roman, shift-jis or gbk"
            ) from None
        if "\0" not in text:  # no file can prove this encoding
            note("The file was read as Windows-1252. If names look wrong, give --encoding.")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"unknown encoding {shown(encoding)}") from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            "the file is not text or an .xlsx workbook. Unpack it if it is compressed, save its "
            "table as CSV or .xlsx, or load it in Python and pass on the data frame or the arrays"
        )
    if not text.strip():
        raise InputError("the file is empty")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
