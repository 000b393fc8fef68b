"""Number a log's states, and say whether their order means anything."""

import unicodedata
from collections.abc import Callable, Collection, Sequence

import numpy as np

from rmab_env.files.logs.columns import Texts, by_frequency, naturally
from rmab_env.files.questions import Reading, flag
from rmab_env.model.log import UNSEEN
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_SIGNALS
from rmab_env.support.spelling import SPREADSHEET_ERROR, cell_text, is_number, numbers_in
from rmab_env.support.text import counted, listed, listed_rows

NO, YES = ("no", "false", "n", "f", "0"), ("yes", "true", "y", "t", "1")  # the best name first

_NOT_AVAILABLE = ("", "na", "n/a", "<na>", "nan", "nat", "null", "\\n")
_NOT_A_NUMBER = ("none", "-", "\u2013", "\u2014", ".", "?")  # but each can name a state
_RARE = 20  # how many times rarer than 0 and 1 a 2 must be, to be taken for a possible slip


def shows_no_state(text: str) -> bool:
    """Whether it is a blank, or what a program writes for one."""
    return text.casefold() in _NOT_AVAILABLE or bool(SPREADSHEET_ERROR.fullmatch(text))


def folding(texts: Collection[str]) -> Callable[[str], str]:
    """What makes spellings of one thing equal: its value if it is a number, or else its letters."""
    numeric = [text for text in texts if is_number(text)]
    values = dict(zip(numeric, map(cell_text, (numbers_in(numeric) + 0.0).tolist()), strict=True))
    return lambda text: values.get(text) or _letters(text)


def _letters(text: str) -> str:
    """Without case, or a full stop at the end."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".") or text


def _meanings(texts: Collection[str]) -> dict[str, str]:
    """`folding`, with all spellings of yes as "yes" and those of no as "no".

    T, F, 0 and 1 count only if there is no third meaning, and a whole word shows what is meant.
    """
    folded = dict(zip(texts, map(folding(texts), texts), strict=True))
    words = set(folded.values())
    is_yes_or_no = words <= {*NO, *YES} and any(len(word) > 1 for word in words)
    same = dict.fromkeys(NO, "no") | dict.fromkeys(YES, "yes")
    same = same if is_yes_or_no else {"n": "no", "y": "yes"}
    return {text: same.get(word, word) for text, word in folded.items()}


def places(texts: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """For each text, the position of the one name that it spells, or None."""
    everything = {*texts, *names}
    found = list(map({name: n for n, name in enumerate(names)}.get, texts))
    for key in (folding(everything), _meanings(everything).__getitem__):
        keys = list(map(key, names))
        alone = {each: n for n, each in enumerate(keys) if keys.count(each) == 1}
        found = [alone.get(key(x)) if n is None else n for x, n in zip(texts, found, strict=True)]
    return found


def reward_question(states: Sequence[str]) -> str:
    rewards = flag("reward", [f"{state}=NUMBER" for state in states[:50]])
    return (
        f"the states {listed(states, 12)} have no order of their own, so say what each pays: "
        f"{rewards}. If one means that no state was seen, list it in --missing instead"
    )


def numbered_states(
    cells: Texts, rows: Ints, reading: Reading
) -> tuple[Ints, tuple[str, ...], bool]:
    """Each cell's state or UNSEEN, the states' names, and whether they run from worst to best."""
    if len(cells.categories) > MAX_SIGNALS:
        raise TooLargeError(
            f"the log has {len(cells.categories):,} different states, such as "
            f"{listed(cells.categories[:3])}; bin them into a few, or name another --state"
        )
    counts = by_frequency(cells)
    stated = reading.given.get(
        "states", [*filter(None, cells.categories)] if cells.ordered else None
    )
    if stated is not None and (len(set(stated)) < len(stated) or "" in stated):
        raise InputError(f"states must be different names, not {shown(stated)}")
    present = _present(list(counts), stated or reading.rewarded or [], reading)
    names, is_ordered = _found(present) if stated is None else (stated, True)
    numbers = dict(zip(present, places(present, names), strict=True))
    known = stated or reading.rewarded
    by_text = [UNSEEN if numbers.get(text) is None else numbers[text] for text in cells.categories]
    state = np.array(by_text, np.int64)[cells.codes]
    totals = np.bincount(state[state != UNSEEN], minlength=len(names))
    if known is None:
        strays, way_on = _strays(names, totals), flag("states", names)
    else:
        strays = [x for x, n in zip(present, places(present, known), strict=True) if n is None]
        way_on = flag("states", [*known, *strays]) if stated else "a reward for each in --reward"
    if strays:
        others = [name for name in known or names if name not in strays]
        written = [
            x for x, n in zip(present, places(present, strays), strict=True) if n is not None
        ]
        reading.ask(
            f"{listed_rows(rows[cells.isin(written)])}: {listed(strays)} stands beside the states "
            f"{listed(others, 12)}. If it means that no state was seen, give "
            f"{flag('missing', [*reading.given.get('missing', ()), *strays[:50]])}. "
            f"If it is a state, give {way_on}"
        )
    for text, n in numbers.items():
        if n is not None and text != names[n] and not (is_number(text) and is_number(names[n])):
            reading.note(
                f"Read {shown(text)} as {shown(names[n])} in {counted(counts[text], 'cell')}."
            )
    if unseen := [
        f"{n:,} {shown(x) if x else 'blank'}" for x, n in counts.items() if x not in numbers
    ]:
        reading.note(f"Cells that show no state: {', '.join(unseen)}.")
    sighted = ", ".join(f"{shown(name)} {n:,}" for name, n in zip(names[:20], totals, strict=False))
    reading.note(f"Sightings by state: {sighted}{', ...' if len(names) > 20 else '.'}")
    return state, tuple(names), is_ordered or bool(strays and known is None)


def _present(texts: list[str], named: list[str], reading: Reading) -> list[str]:
    """Those of the texts that show a state."""
    missing = reading.given.get("missing", ())
    fold = folding({*texts, *named, *missing})
    absent, kept = set(map(fold, missing)), set(map(fold, named))
    texts = [
        x for x in texts if fold(x) not in absent and (fold(x) in kept or not shows_no_state(x))
    ]
    numeric = [x for x in texts if fold(x) in kept or fold(x) not in _NOT_A_NUMBER]
    return numeric if numeric and all(map(is_number, numeric)) else texts


def _found(present: list[str]) -> tuple[list[str], bool]:
    """The states, each in its best or else commonest spelling, and whether they have an order."""
    meanings = _meanings(present)
    if all(map(is_number, meanings.values())):
        return sorted(set(meanings.values()), key=float), True
    ranks = {word: rank for family in (NO, YES) for rank, word in enumerate(family)}
    best_first = sorted(present, key=lambda text: ranks.get(text.casefold(), len(NO)))
    spelling = {meanings[text]: text for text in reversed(best_first)}
    if spelling.keys() <= {"no", "yes"} or spelling.keys() == {"f", "t"} or len(spelling) == 1:
        return [spelling[meaning] for meaning in sorted(spelling)], True
    return sorted(spelling.values(), key=naturally), False


def _strays(names: list[str], totals: Ints) -> list[str]:
    """What breaks a scale: a word beside numbers or beside yes and no, or a code such as 99."""
    words = [name for name in names if not is_number(name)]
    answers = [
        name for name in words if name.casefold() in ("no", "n", "yes", "y", "true", "false")
    ]
    if len(answers) > 1:
        return [name for name in names if name not in answers]
    if words or len(names) < 3:
        return words if len(names) - len(words) > 1 else []
    gaps = np.diff(numbers_in(names))
    cut = int(gaps.argmax()) + 1
    if gaps.max() >= 1.5 * gaps.min():
        return min(names[cut:], names[:cut], key=len)
    is_lone = names[:2] == ["0", "1"] and len(names) == 3 and totals[2] * _RARE < totals[:2].min()
    return names[:1] if names[:2] == ["-1", "0"] else names[2:] * bool(is_lone)
