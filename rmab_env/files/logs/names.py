"""Tell a log's arms apart by their ids, and put each in its group."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from rmab_env.files.logs.columns import (
    Texts,
    by_frequency,
    coded,
    in_order,
    renamed,
    where,
    without_unused,
)
from rmab_env.files.questions import Reading, flag
from rmab_env.files.typed_numbers import id_in_full
from rmab_env.support import checks
from rmab_env.support.arrays import Ints
from rmab_env.support.limits import MAX_ARMS
from rmab_env.support.text import counted, listed, listed_rows

ONE_GROUP, NO_GROUP = "all", "(no group)"


def likeness(name: str) -> str:
    """Equal for ids that differ only in what typing or a spreadsheet changes."""
    return name.casefold().lstrip("+0")


def by_likeness(ids: Iterable[str]) -> dict[str, list[str]]:
    spellings = defaultdict(list)
    for name in ids:
        spellings[likeness(name)].append(name)
    return spellings


def arm_names(cells: Texts, rows: Ints, reading: Reading) -> Texts:
    checks.whole_number("the number of arms", len(cells.categories), limit=MAX_ARMS)
    in_full = {name: id_in_full(name) for name in cells.categories.tolist() if "+" in name}
    if in_full:
        cells = renamed(cells, lambda name: in_full.get(name) or name)
    if rounded := [name for name, digits in in_full.items() if digits is None]:
        reading.ask(
            f"{listed_rows(rows[cells.isin(rounded)])}: ids such as {listed(rounded[:1])} were "
            "rounded by a spreadsheet, so different people may share one. Export the log again "
            "with that column as text"
        )
    ids = cells.categories.tolist()
    if len(set(map(likeness, ids))) == len(ids):
        return cells
    spellings = by_likeness(ids)
    alike = [names for names in spellings.values() if len(names) > 1]
    if "lookalikes" not in reading.given:
        reading.ask(
            f"{listed_rows(rows[cells.isin(alike[0][1:])])}: the ids {listed(alike[0])} differ "
            f"only in case or leading zeros ({counted(len(alike), 'such set')}). Give "
            "--lookalikes merge if such ids are one arm, or --lookalikes apart if they are not"
        )
    if reading.given.get("lookalikes") == "merge":
        reading.note(f"Merged {counted(len(alike), 'set')} of ids such as {listed(alike[0])}.")
        counts = by_frequency(cells)
        best = {
            key: max(x, key=lambda name: (len(name), counts[name])) for key, x in spellings.items()
        }
        cells = renamed(cells, lambda name: best[likeness(name)])
    return cells


def latest(cells: Texts, arm: Ints) -> Texts:
    """Each arm's last text that is not blank, or "". The cells are sorted by arm and time."""
    filled, last = np.flatnonzero(where(cells, bool)), np.full(arm[-1] + 1, -1)
    np.maximum.at(last, arm[filled], filled)
    return coded(np.append(cells.codes, -1)[last], [*cells.categories, ""])


def groups_of(cells: Texts | None, arms: Texts, heading: str, reading: Reading) -> Texts:
    """Each arm's group, which is the latest that its rows give. They are sorted as for `latest`."""
    if cells is None:
        return coded(np.zeros(len(arms.categories), int), [ONE_GROUP])
    spelling = {text.casefold(): text for text in reversed(by_frequency(cells))}
    cells = renamed(cells, lambda text: spelling.get(text.casefold(), text))
    groups = latest(cells, arms.codes)
    is_earlier = where(cells, bool) & (cells.codes != groups.codes[arms.codes])
    if moved := list(arms[is_earlier].unique()):
        changed = f"{counted(len(moved), 'arm')} changed group: {listed(moved)}"
        if "group" in reading.given:
            reading.note(f"{changed}. Only the latest group counts.")
        else:
            reading.ask(
                f"{changed}. Give {flag('group', heading)} to count each in its latest group, or "
                f"{flag('group', 'none')}"
            )
    if lacking := int(groups.isin([""]).sum()):
        reading.note(f"Put {counted(lacking, 'arm')} with no group in the group {NO_GROUP}.")
    return in_order(without_unused(renamed(groups, lambda text: text or NO_GROUP)))
