"""Number a log's states and names."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from rmab_env.files.logs.context import Reading
from rmab_env.files.tables.table import Cells, listed_rows
from rmab_env.model.log import UNSEEN
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_SIGNALS
from rmab_env.support.spelling import cell_text, is_number, numbers_in
from rmab_env.support.text import counted

_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
NOT_AVAILABLE = frozenset(["na", "n/a", "<na>", "nan", "nat", "null", "\\n", *_SPREADSHEET_ERRORS])

_NOT_A_NUMBER = frozenset(["none", "-", "\u2013", "\u2014", ".", "?"])  # but each can name a state
_NO_AND_YES = (("no", "false", "n", "f", "0"), ("yes", "true", "y", "t", "1"))  # best name first
_UNANSWERED = re.compile(
    r"no answer .+|no (reply|answer|response|contact|data)"
    r"|(did not|didn t|not) (answer(ed)?|pick(ed)? up)"
    r"|not (reached|reachable|available|known|recorded)|un(answered|reachable|known)|missing"
    r"|(left )?voice ?mail|left message|wrong number|(line|number) busy"
)
_OF_ANSWERING = re.compile(r"answer|repl[yi]|respon|reach|contact|pick|available")
_MAX_COMPARED = 30
_DIGITS = re.compile(r"([0-9]+)")


def texts_of(field: str, given: Any) -> list[str] | None:
    """An argument that lists names."""
    if given is None:
        return None
    if isinstance(given, str | bytes | set) or not isinstance(given, Iterable):
        raise InputError(f"{field} must be a list, not {shown(given)}")
    return list(map(cell_text, given))


def _natural(text: str) -> tuple[list[Any], str]:
    parts: list[Any] = _DIGITS.split(text.casefold())
    parts[1::2] = map(int, parts[1::2])
    return parts, text


def in_order(cells: Cells) -> Cells:
    """With its texts sorted, and p2 before p10."""
    order = sorted(range(len(cells.texts)), key=lambda n: _natural(cells.texts[n]))
    return Cells(np.argsort(order)[cells.codes], [cells.texts[n] for n in order])


def note_lookalikes(names: Sequence[str], reading: Reading) -> None:
    first: dict[str, str] = {}
    pairs = [(first.setdefault(name.casefold().lstrip("0"), name), name) for name in names]
    if pairs := [pair for pair in pairs if pair[0] != pair[1]]:
        reading.note(
            f"{counted(len(pairs), 'name')} differed from another only in case or leading zeros, "
            f"as {' and '.join(map(shown, pairs[0]))} do. They were kept apart."
        )


def in_one_case(cells: Cells, reading: Reading) -> Cells:
    """Texts that differ only in case take their commonest spelling."""
    counts = np.bincount(cells.codes, minlength=len(cells.texts)).tolist()
    ranked = sorted(zip(counts, cells.texts, strict=True))
    spelling = {text.casefold(): text for _, text in ranked}
    for count, text in ranked:
        if (name := spelling[text.casefold()]) != text:
            reading.note(f"Read {shown(text)} as {shown(name)} in {counted(count, 'cell')}.")
    return cells.mapped(lambda text: spelling[text.casefold()])


def folding(texts: Collection[str]) -> Callable[[str], str]:
    """What makes spellings of one state equal: its value if it is a number, or else its letters."""
    numeric = [text for text in texts if is_number(text)]
    values = dict(zip(numeric, map(cell_text, (numbers_in(numeric) + 0.0).tolist()), strict=True))
    return lambda text: values.get(text) or unicodedata.normalize("NFKC", text).casefold()


def is_unanswered(text: str) -> bool:
    """Whether it says that nobody was reached, as "No answer" does."""
    return bool(_UNANSWERED.fullmatch(" ".join(re.findall(r"[^\W_]+", text.casefold()))))


def _unanswered(present: list[str], given: list[str] | None) -> list[str]:
    """The texts that show no state, unless being reached is itself what the states record."""
    found = list(filter(is_unanswered, present))
    if given is not None:
        names = {name.casefold() for name in given}
        return [text for text in found if text.casefold() not in names]
    others = {text.casefold() for text in present if text not in found}
    return [] if len(others) < 2 or any(map(_OF_ANSWERING.search, others)) else found


def synonyms(folded: Collection[str]) -> dict[str, str]:
    """For each spelling of yes or of no among these, the best of them that means the same.

    T, F, 0 and 1 count only if there is no third meaning, and a whole word shows what is meant.
    """
    words = {word for family in _NO_AND_YES for word in family}
    if not (words.issuperset(folded) and any(len(text) > 1 for text in folded)):
        words = {"no", "n", "yes", "y"}
    families = [[w for w in family if w in words and w in folded] for family in _NO_AND_YES]
    return {word: family[0] for family in families for word in family}


def doubtful(states: Sequence[str]) -> list[str]:
    """The names that a log would merge or take for gaps, unless they were listed as states."""
    same = synonyms({name.casefold() for name in states})
    merged = [name for name in states if same.get(name.casefold(), "") not in ("", name.casefold())]
    return merged + _unanswered(list(states), None)


def _sorted_states(spelling: dict[str, str]) -> list[str]:
    """The states' names, from the spelling of each folded text."""
    if all(map(is_number, spelling)):
        return sorted(spelling, key=float)
    same = synonyms(spelling)
    names = [name for text, name in spelling.items() if same.get(text, text) == text]
    if len(names) < len(same) == len(spelling):  # "1" must not come before "No"
        return [spelling[text] for text in dict.fromkeys(same.values())]
    return sorted(names, key=_natural)


def numbered_states(
    cells: Cells, rows: Ints, order: list[str] | None, reading: Reading
) -> tuple[Ints, tuple[str, ...]]:
    """Each cell's state or UNSEEN, and the states' names. `order` is the table's own, if any."""
    given, missing = reading.given.get("states", order), reading.given.get("missing", ())
    if len(cells.texts) > MAX_SIGNALS:
        raise TooLargeError(
            f"the log has {len(cells.texts):,} different states, such as {shown(cells.texts[:3])}; "
            "bin them into a few, or name another column with --state"
        )
    fold = folding({*cells.texts, *(given or ()), *missing})
    counts = dict(zip(cells.texts, np.bincount(cells.codes).tolist(), strict=True))
    absent = NOT_AVAILABLE
    if all(is_number(t) or fold(t) in {"", *absent, *_NOT_A_NUMBER} for t in given or cells.texts):
        absent |= _NOT_A_NUMBER if any(map(is_number, cells.texts)) else set()
    absent = absent - set(map(fold, given or ())) | {"", *map(fold, missing)}
    present = sorted((t for t in counts if fold(t) not in absent), key=lambda t: (-counts[t], t))
    written = {fold(text): text for text in reversed(present)}
    count = reading.given.pop("state_count", None)  # if so many are written, each is a state
    if given is None and len(written) == count and not all(map(is_number, written)):
        given = sorted(written.values(), key=_natural)
    is_guessed, unanswered = given is None, _unanswered(present, given)
    present = [text for text in present if text not in unanswered]
    if given is None:
        given = _sorted_states({fold(text): text for text in reversed(present)})  # the commonest
        if unanswered:
            reading.doubt(
                f"Took {', '.join(map(shown, unanswered))} to mean that no state was seen. "
                "Confirm that with --missing, or list every state in --states."
            )
    elif len(set(given)) < len(given) or "" in given:
        raise InputError(f"states must be different names, not {shown(given)}")
    folded = [fold(name) for name in given]
    numbers = dict.fromkeys(counts, UNSEEN)
    same = synonyms({*folded, *map(fold, present)})
    meanings = [same.get(name, name) for name in folded]
    for text in present:
        if text in given:
            numbers[text] = given.index(text)
        elif folded.count(fold(text)) == 1:
            numbers[text] = folded.index(fold(text))
        elif fold(text) in same and same[fold(text)] in meanings:
            numbers[text] = meanings.index(same[fold(text)])
        else:
            raise InputError(
                f"{listed_rows(rows[cells.where(text.__eq__)])}: the state "
                f"{shown(text)} is not one of {shown(given)}; add it to --states or to --missing"
            )
        if text != (name := given[numbers[text]]) and not (is_number(text) and is_number(name)):
            reading.note(f"Read {shown(text)} as {shown(name)} in {counted(counts[text], 'cell')}.")
    if unseen := {text: count for text, count in counts.items() if numbers[text] == UNSEEN}:
        kinds = ", ".join(f"{n:,} {shown(text) if text else 'blank'}" for text, n in unseen.items())
        advice = " If one of those is a state, list it in --states." if any(unseen) else ""
        reading.note(f"Cells that show no state: {kinds}.{advice}")
    state = np.array([numbers[text] for text in cells.texts])[cells.codes]
    totals = np.bincount(state[state != UNSEEN], minlength=len(given)).tolist()
    sighted = ", ".join(f"{shown(name)} {n:,}" for name, n in zip(given[:20], totals, strict=False))
    reading.note(f"Sightings by state: {sighted}{', ...' if len(given) > 20 else '.'}")
    if is_guessed:
        _doubt_strays(given, totals, reading)
    return state, tuple(given)


def _doubt_strays(states: list[str], totals: list[int], reading: Reading) -> None:
    """Warn of states that look like a common one mistyped, or else that stand beside yes and no."""
    words = [(s, n) for s, n in zip(states, totals, strict=True) if not _DIGITS.search(s)]
    is_misspelt = False
    for (rare, few), (common, many) in itertools.permutations(words[:_MAX_COMPARED], 2):
        one, other = rare.casefold(), common.casefold()
        negated = one.endswith(other) or other.endswith(one)  # as in "inactive"
        alike = not negated and difflib.SequenceMatcher(None, one, other).ratio() >= 0.8
        if one == f"{other}." or (4 * few <= many and (alike or other.startswith(one))):
            is_misspelt = True
            reading.doubt(
                f"{shown(rare)} ({counted(few, 'cell')}) was kept as a state apart from "
                f"{shown(common)}. If they are one, correct the log; if not, list both in --states."
            )
    others = [name for name in states if name.casefold() not in ("no", "n", "yes", "y")]
    if others and len(states) - len(others) >= 2 and not is_misspelt:
        reading.doubt(
            f"Beside yes and no, the states include {shown(others)}. Confirm it with --states, or "
            "list in --missing those that mean that no state was seen."
        )
