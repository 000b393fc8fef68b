"""List what a table says of each arm at each time, whether it is long or wide."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rmab_env.files.logs.columns import Texts, coded, in_order, texts_of
from rmab_env.files.logs.roles import NO_COLUMN, PERIODS, ROLES, WHO, Roles, key_of
from rmab_env.files.logs.states import folding, shows_no_state
from rmab_env.files.questions import flag
from rmab_env.files.tables.cells import Frame
from rmab_env.model.times import are_times
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.limits import MAX_LOGGED_ACTIONS
from rmab_env.support.spelling import is_number
from rmab_env.support.text import counted, listed

LAYOUTS = LONG, ROW_PER_ARM, ROW_PER_SLOT = "long", "row-per-arm", "row-per-slot"

_OF_TIMES = re.compile(rf"date|({PERIODS}|state|status|w|d|m)s?")
_FOLLOWS_ITS_ACTION = re.compile(
    r"outcome|result|respon|repl[yi]|answer|success|conver[st]|reward|after|next|follow|post"
    r"|^(new|end|final)"
)
_OF_CONTACT = re.compile(r"call|phoned|contacted|outreach|sent\b|remind|interven|treat|dose")
_IF_WIDE = f"for a wide log give {flag('layout', ROW_PER_ARM)} or {flag('layout', ROW_PER_SLOT)}"
_WITHOUT = {
    "arm": "all rows are of one arm",
    "time": "an arm's rows are successive slots",
    "action": "the log records no actions",
}


def entries_of(roles: Roles) -> Frame:
    """A categorical column for each role that is known, indexed by row number."""
    import pandas as pd

    if roles.table.empty:
        raise InputError("there are no rows below the header")
    roles.find("arm")
    layout = _layout(roles)
    columns, rows = _long(roles) if layout == LONG else _wide(roles, layout == ROW_PER_ARM)
    entries = pd.DataFrame(columns, roles.table.index[rows]).assign(position=rows)
    heading = roles.headings[roles.found["time"]] if "time" in roles.found else ""
    entries.attrs = {"layout": layout, "heading": heading}
    return entries


def _timed(roles: Roles) -> dict[str, list[int]]:
    """The sets of columns whose headings are dates, numbers, or one label with numbers.

    The likeliest to hold the states comes first.
    """
    columns, families = roles.unused, defaultdict(list)
    for n, kind in zip(columns, are_times([roles.headings[n] for n in columns]), strict=True):
        families[key_of(kind)].append(n)
    ranked = sorted(families, key=lambda x: (not _OF_TIMES.fullmatch(x), -len(families[x])))
    return {kind: families[kind] for kind in ranked if kind and len(families[kind]) > 1}


def _layout(roles: Roles) -> str:
    given, timed = roles.reading.given, _timed(roles)
    if "layout" in given or given.keys() & {"state", "action"}:
        return given.get("layout", LONG)
    if "arm" in roles.found:
        are_times_named = timed or roles.table.attrs.get("is_ordered") or "times" in given
        is_wide = "columns" in given or (are_times_named and not roles.repeats(roles.found["arm"]))
        return ROW_PER_ARM if is_wide else LONG
    if "columns" not in given and (roles.proposed("state") or roles.proposed("action")):
        return LONG
    times = [roles.found["time"]] if "time" in roles.found else roles.proposed("time")
    if not times and roles.index is not None and roles.holds_dates(roles.index):
        times = [roles.index]
    if times:
        is_wide = len({*roles.unused} - {*times}) > 1 and not roles.repeats(times[0])
        return ROW_PER_SLOT if is_wide or "columns" in given else LONG
    kind, members = next(iter(timed.items()), ("", [0]))
    first = 0 if roles.index is None else roles.index
    has_names = first < members[0] and not all(map(is_number, roles.texts(first).categories))
    if re.fullmatch(WHO, kind):
        return ROW_PER_SLOT
    are_times_named = _OF_TIMES.fullmatch(kind) or (has_names and not roles.repeats(first))
    return ROW_PER_ARM if are_times_named or ("columns" in given and not kind) else LONG


def _long(roles: Roles) -> tuple[dict[str, Texts], Ints]:
    found, reading, count = roles.found, roles.reading, len(roles.table)
    dates = _dates_in_parts(roles)
    for role in (*ROLES[1:], "year"):
        roles.find(role, _IF_WIDE if role == "state" else "")
    if "time" not in roles.settled and roles.index is not None and roles.holds_dates(roles.index):
        roles.take("time", roles.index)
    _settle_state(roles)
    _doubt_if_constant(roles, "action", lambda n: _could_be_actions(roles, n))
    _ask_about_spare_columns(roles)
    _ask_about_order(roles)
    columns = {role: roles.texts(n) for role, n in found.items()} | dates
    used = ", ".join(f"{role} from {shown(roles.headings[n])}" for role, n in found.items())
    _note_columns(roles, f"with {used}", roles.unused)
    is_absent = {role: role not in roles.settled or role in reading.given for role in _WITHOUT}
    if "arm" not in found and is_absent["arm"]:
        name = roles.headings[found["state"]] if "state" in found else "arm"
        columns["arm"] = coded(np.zeros(count, int), [name])
        reading.note(f"There is no column of arms, so {_WITHOUT['arm']}.")
    if "time" not in found and is_absent["time"]:
        columns["time"] = texts_of(roles.table.groupby(roles.arms).cumcount())
        reading.note(f"There is no column of times, so {_WITHOUT['time']}.")
    return columns, np.arange(count)


def _dates_in_parts(roles: Roles) -> dict[str, Texts]:
    """The times, if they are in columns headed year, month and day."""
    parts = {roles.keys[n]: n for n in roles.unused if roles.keys[n] in ("year", "month", "day")}
    if "time" in roles.found:
        parts[roles.keys[roles.found["time"]]] = roles.found["time"]
    if parts.keys() != {"year", "month", "day"} or roles.reading.given.get("time") == NO_COLUMN:
        return {}
    if "time" not in roles.found and any(map(roles.holds_dates, roles.proposed("time"))):
        return {}
    year, month, day = (np.asarray(roles.texts(parts[x])) for x in ("year", "month", "day"))
    dates = texts_of(np.where(day == "", "", year + "-" + month + "-" + day))
    if are_times(dates.categories).count("date") <= len(dates.categories) / 2:
        return {}
    for role, part in ("time", "day"), ("year", "year"), ("month", "month"):
        roles.take(role, parts[part])
    return {"time": dates}


def _readable(roles: Roles, columns: list[int]) -> list[int]:
    """A column that is not used need not be readable."""
    kept = []
    for n in columns:
        with contextlib.suppress(InputError):
            kept += [n] * any(roles.texts(n).categories)
    return kept


def _doubt_if_constant(roles: Roles, role: str, could_be: Callable[[int], bool]) -> None:
    """Ask if no arm ever changes in the column that its heading chose, and another one could do."""
    is_by_heading = role in roles.found and role not in roles.reading.given and roles.unused
    if not is_by_heading or roles.varies(roles.found[role], blanks=role == "action"):
        return
    if others := list(filter(could_be, _readable(roles, roles.unused))):
        roles.ask(role, [*others, roles.found.pop(role)])


def _settle_state(roles: Roles) -> None:
    if "state" in roles.settled:
        _doubt_if_constant(roles, "state", roles.varies)
    elif len(roles.unused) == 1:
        roles.take("state", roles.unused[0])
    else:
        varying = [n for n in _readable(roles, roles.unused) if roles.varies(n)]
        roles.ask("state", varying or roles.unused or list(roles.found.values()), _IF_WIDE)


def _ask_about_spare_columns(roles: Roles) -> None:
    """A role is taken to have no column only if no unused column could have it."""
    if roles.settled.issuperset(_WITHOUT):
        return
    spare = _readable(roles, roles.unused)
    if roles.index is not None and roles.index not in roles.found.values():
        counts = [list(map(str, range(first, first + len(roles.table)))) for first in (0, 1)]
        spare += [roles.index] * (list(roles.texts(roles.index).categories) not in counts)
    if "state" in roles.found and "time" not in roles.found:
        spare = [n for n in spare if not roles.agree(n, roles.found["state"])]
    tests = {
        "arm": lambda n: roles.repeats(n) and len(roles.texts(n).categories) > 1,
        "time": roles.varies,
        "action": lambda n: n != roles.index and _could_be_actions(roles, n),
    }
    for role, test in tests.items():
        if role not in roles.settled and (columns := list(filter(test, spare))):
            roles.ask(role, columns, f"give {flag(role, NO_COLUMN)} if {_WITHOUT[role]}")


def _could_be_actions(roles: Roles, column: int) -> bool:
    """Whether it has a few values that come and go, unlike a count or the mark of a first row."""
    texts, arms = roles.texts(column), roles.arms
    if not roles.varies(column, blanks=True):
        return False
    if _OF_CONTACT.search(roles.headings[column].casefold()) and texts.isin(["", "0", "NA"]).any():
        return True  # such as the date or the length of a call
    if len(texts.categories) > MAX_LOGGED_ACTIONS:
        return False
    order = np.argsort(arms, kind="stable")
    is_same_arm = np.diff(arms[order]) == 0
    if len(texts.categories) > 2:
        steps = np.diff(in_order(texts).codes[order])[is_same_arm]
        return bool(steps.min() < 0 < steps.max())
    is_first = np.append(True, ~is_same_arm)
    return not np.array_equal(is_first, texts.codes[order] == texts.codes[order[0]])


def _ask_about_order(roles: Roles) -> None:
    reading, heading = roles.reading, roles.headings[roles.found.get("state", 0)]
    is_absent = "action" not in roles.settled or reading.given.get("action") == NO_COLUMN
    is_open = "state" in roles.found and "state_seen" not in reading.given
    matters = reading.action_effect or not is_absent
    if is_open and matters and _FOLLOWS_ITS_ACTION.search(heading.casefold()):
        reading.ask(
            f"{shown(heading)} may be what followed the action in its row. If so, give "
            f"{flag('state_seen', 'after')}. If it was seen before the action took effect, give "
            f"{flag('state_seen', 'before')}"
        )


def _note_columns(roles: Roles, how: str, ignored: list[int]) -> None:
    carried = set(map(roles.position, roles.reading.given.get("carry", ())))
    notes = [f"Read {counted(len(roles.table), 'row')}, {how}."]
    if ignored := [n for n in ignored if n not in carried]:
        notes.append(f"Ignored {counted(len(ignored), 'column')}: {roles.listed(ignored)}.")
    roles.reading.notes[:0] = notes


def _wide(roles: Roles, by_arm: bool) -> tuple[dict[str, Texts], Ints]:
    given, count = roles.reading.given, len(roles.table)
    if given.keys() & {"state", "action"}:
        raise InputError("a wide log has no column of states or of actions; its cells are states")
    own, other = ("arm", "time") if by_arm else ("time", "arm")
    roles.find("group" if by_arm else "time")
    chosen = _state_columns(roles, by_arm)
    before = [n for n in roles.unused if n < min(chosen)]
    if own not in roles.settled and (roles.index is not None or before):
        if before and (len(before) > 1 or roles.repeats(before[0])):
            roles.ask(own, before, f"give {flag(own, NO_COLUMN)} to number the rows")
        else:
            roles.take(own, before[0] if before else roles.index or 0)
    cells = roles.table.iloc[:, chosen]
    states = texts_of(cells.to_numpy(object).ravel())
    if len(kinds := set(cells.dtypes)) == 1 and getattr(kind := kinds.pop(), "ordered", False):
        states = texts_of(cells.stack(future_stack=True).astype(kind))
    ignored = sorted({*roles.unused} - {*chosen})
    if "columns" not in given:
        _ask_about_columns(roles, chosen, states, ignored)
    how = f"one for each {'arm' if by_arm else 'slot'}, with states in {len(chosen):,} columns"
    _note_columns(roles, how, ignored)
    rows, across = np.divmod(np.arange(count * len(chosen)), len(chosen))
    headings = [roles.headings[n] for n in chosen]
    is_ordered = by_arm and ("columns" in given or not all(are_times(headings)))
    is_ordered |= by_arm and bool(roles.table.attrs.get("is_ordered") or "times" in given)
    columns = {role: roles.texts(n)[rows] for role, n in roles.found.items() if role != other}
    columns.setdefault(own, coded(rows, list(map(str, range(count)))))
    return columns | {other: coded(across, headings, is_ordered), "state": states}, rows


def _state_columns(roles: Roles, by_arm: bool) -> list[int]:
    given, timed = roles.reading.given, next(iter(_timed(roles).values()), [])
    if "columns" in given:
        chosen = list(map(roles.position, given["columns"]))
    elif by_arm and "times" in given:  # a later log may have gained columns on the right
        chosen = [roles.position(name) for name in given["times"] if name in roles.headings]
        chosen += [n for n in timed if n > max(chosen, default=-1)]
    else:
        chosen = timed if by_arm and timed else roles.unused
    headings = [roles.headings[n] for n in chosen]
    if not chosen or len(set(headings)) < len(headings) or {*chosen} & {*roles.found.values()}:
        raise InputError(
            "the first row must give each column of states a heading of its own, but they are "
            f"{listed(headings or roles.headings, 12)}"
        )
    return chosen


def _ask_about_columns(roles: Roles, chosen: list[int], states: Texts, ignored: list[int]) -> None:
    """Ask if an ignored column holds only states, or a chosen one mostly values of its own."""
    fold = folding(states.categories)
    meanings = coded(states.codes, list(map(fold, states.categories)))
    is_state = ~np.array(list(map(shows_no_state, meanings.categories)))
    occurs = np.zeros((len(is_state), len(chosen)), bool)
    occurs[meanings.codes, np.arange(len(meanings)) % len(chosen)] = True
    occurs, known = occurs[is_state], {"", *meanings.categories}
    is_own = occurs.sum(axis=1) == 1
    own, common = occurs[is_own].sum(axis=0), occurs[~is_own].sum(axis=0)
    is_odd = (own > 1) & (own >= common) | (own > 0) & (common == 0) & (len(chosen) > 2)
    is_odd &= not all(are_times([roles.headings[n] for n in chosen]))
    odd = np.compress(is_odd, chosen).tolist()
    missed = [
        n
        for n in _readable(roles, ignored)
        if all(x.casefold() in known or shows_no_state(x) for x in roles.texts(n).categories)
    ]
    if odd or missed:
        apart = {*odd}.union(*(x for x in _timed(roles).values() if x != chosen))
        likely = [roles.headings[n] for n in sorted({*chosen, *missed} - apart or chosen)]
        cause = "other values than the rest" if odd else "states too, or something like them"
        roles.reading.ask(
            f"{roles.listed(odd or missed)} holds {cause}. List the columns of states in "
            f"order, as in {flag('columns', likely[:200])}, or for a long log name its --state"
        )
        if odd:
            roles.reading.stop_if_asked()  # its values would raise false questions about states
