"""A column as categorical text, so that the work on a million cells is done once for each text."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from rmab_env.support.arrays import Flags, Ints
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_CELL_LENGTH
from rmab_env.support.spelling import cell_text

Texts: TypeAlias = Any  # a pandas.Categorical of `cell_text`s, in which a blank is ""


_DIGITS = re.compile(r"([0-9]+)")


def texts_of(cells: Any) -> Texts:
    """The cells of a series or an array. Ordered categories keep their order."""
    import pandas as pd

    if is_ordered := getattr(cells.dtype, "ordered", False):
        codes, values = pd.Categorical(cells).codes, cells.dtype.categories
    else:
        try:
            codes, values = pd.factorize(cells)
        except TypeError:
            raise InputError("a cell holds a list or the like, not one value") from None
    if values.dtype == np.float32:  # whose 0.1 would gain digits as a Python float
        values = np.asarray(values).astype(str)
    # The code of a missing value is -1.
    names = [*map(cell_text, values.tolist()), *[""] * bool((codes < 0).any())]
    if len(longest := max(names, key=len, default="")) > MAX_CELL_LENGTH:
        raise TooLargeError(f"{shown(longest)} is over the limit of {MAX_CELL_LENGTH:,} letters")
    return coded(codes, names, is_ordered)


def coded(codes: Ints, names: Sequence[str], is_ordered: bool = False) -> Texts:
    """The texts `names[code]`, where equal names become one category."""
    import pandas as pd

    merged, distinct = pd.factorize(np.array(names, object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object), is_ordered)


def renamed(texts: Texts, change: Callable[[str], str]) -> Texts:
    return coded(texts.codes, list(map(change, texts.categories)), texts.ordered)


def where(texts: Texts, test: Callable[[str], object]) -> Flags:
    return np.fromiter(map(test, texts.categories.tolist()), bool)[texts.codes]


def by_frequency(texts: Texts) -> dict[str, int]:
    """How often each text occurs, the commonest first."""
    counts = np.bincount(texts.codes, minlength=len(texts.categories)).tolist()
    ranked = sorted(zip(texts.categories, counts, strict=True), key=lambda x: (-x[1], x[0]))
    return {text: count for text, count in ranked if count}


def naturally(text: str) -> tuple[Any, ...]:
    """A key that sorts p2 before p10."""
    if text.isascii() and text.isdigit():  # as most ids are, and far quicker
        return "", int(text), "", -1, text
    parts: list[Any] = _DIGITS.split(text.casefold())
    parts[1::2] = map(int, parts[1::2])
    return *parts, -1, text  # text and numbers alternate, so keys of any lengths compare


def in_order(texts: Texts) -> Texts:
    keys = list(map(naturally, texts.categories.tolist()))
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return texts.from_codes(np.argsort(order)[texts.codes], texts.categories[order])


def without_unused(texts: Texts) -> Texts:
    is_whole = np.bincount(texts.codes, minlength=len(texts.categories)).all()
    return texts if is_whole else texts.remove_unused_categories()
