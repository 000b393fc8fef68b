"""Match a log's arms and states to a model's, by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rmab_env.beliefs.bayes import noisy_arms
from rmab_env.beliefs.from_log import LoggedRows, signal_actions
from rmab_env.files.logs.names import by_likeness, likeness
from rmab_env.files.logs.states import places
from rmab_env.model.arm import Arm
from rmab_env.model.costs import Cost
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import NOISY, PASSIVE
from rmab_env.model.log import UNSEEN, Log
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import counted, listed

_NO_SUCH = -2


class Roster(NamedTuple):
    """A model's arms, followed by those that only the log has.

    Attributes:
        instance: Holds the arms. Its settings mean nothing.
        history: The log's rows for them.
        log_rows: Each of those rows' position in the log.
        of_log: For each arm of the log, its position here, or -1 if it was left out.
    """

    instance: Instance
    names: list[str]
    history: LoggedRows
    log_rows: Ints
    of_log: Ints
    notes: list[str]


def roster_of(
    model: Sequence[Arm],
    groups: Mapping[str, Arm],
    log: Log,
    signals: Sequence[str],
    budget: Cost,
    lookalikes: str | None,
) -> Roster:
    """A new arm gets its group's pooled arm.

    Args:
        signals: The names of the columns of signal matrices.
        budget: Any that names the resources of the arms' costs.
        lookalikes: What the user said of ids that differ only in case or leading zeros.
    """
    arms, notes = list(model), []
    names = [arm.name or f"arm {n}" for n, arm in enumerate(arms)]
    numbers = {cell_text(name): n for n, name in enumerate(names)}
    if len(numbers) < len(names):
        twice = next(name for n, name in enumerate(names) if numbers[cell_text(name)] != n)
        raise InputError(f"two arms are called {shown(twice)}, so the log cannot tell them apart")
    numbers = {str(n): n for n, arm in enumerate(arms) if not arm.name} | numbers
    if lookalikes != "apart" and (respelt := _respelt(numbers, log.arms, lookalikes == "merge")):
        first = next(iter(respelt))
        notes.append(
            f"Matched {counted(len(respelt), 'id')} of the log in spite of case or leading zeros, "
            f"such as {shown(first)} to {shown(names[respelt[first]])}."
        )
        numbers |= respelt
        for name, n in respelt.items():
            names[n] = max(names[n], name, key=len)  # whichever kept its zeros
    only = next(iter(groups.values())) if len(groups) == 1 else None
    pooled = [groups.get(group, only) for group in log.groups]
    of_log, strangers = np.array([numbers.get(name, -1) for name in log.arms]), []
    for n in np.flatnonzero(of_log < 0).tolist():
        if (arm := pooled[log.group_of[n]]) is None:
            strangers.append(log.arms[n])
        else:
            of_log[n] = len(arms)
            arms.append(arm)
            names.append(log.arms[n])
    if len(strangers) == len(log.arms):
        raise InputError(
            f"the log's arms are {listed(log.arms)}, and none is among the arms, {listed(names)}"
        )
    if strangers:
        why = f"in none of the groups {listed(list(groups))}" if groups else "without a model"
        notes.append(
            f"Left out {counted(len(strangers), 'new arm')} of the log, {why}: "
            f"{listed(strangers)}. Fit again to include them."
        )
    instance, arm_of = Instance(arms, budget, 1, 1), of_log[log.arm]
    rows = np.flatnonzero(arm_of >= 0)
    rows = rows[np.argsort(arm_of[rows], kind="stable")]
    history = LoggedRows(arm_of[rows], log.slot[rows], log.state[rows], log.action[rows])
    history = history._replace(action=_own_actions(instance, names, history, log))
    history = history._replace(shown=_renumbered(instance, names, history, log, tuple(signals)))
    return Roster(instance, names, history, rows, of_log, notes)


def _respelt(numbers: Mapping[str, int], ids: Sequence[str], may_merge: bool) -> dict[str, int]:
    """By id, the arms that the log writes in another case, or with other leading zeros."""
    if not (unmatched := [name for name in ids if name not in numbers]):
        return {}
    known, logged = by_likeness(numbers), by_likeness(ids)
    spelling_matters = len(known) < len(numbers) and not may_merge
    found = {}
    for name in unmatched:
        if alike := known.get(likeness(name)):
            if spelling_matters or len(alike) > 1 or len(logged[likeness(name)]) > 1:
                raise InputError(
                    f"the log's id {shown(name)} differs from {listed(alike)} only in case or "
                    "leading zeros, which also tell some arms apart. Write the ids as the arms "
                    "have them, or give --lookalikes apart if it is a new arm "
                    "(in Python: lookalikes=)"
                )
            found[name] = numbers[alike[0]]
    return found


def _own_actions(instance: Instance, names: list[str], history: LoggedRows, log: Log) -> Ints:
    """Each row's action, as its arm numbers it. With one active action, names do not matter."""
    if len(log.actions) == instance.kinds.rewards.shape[1] == 2:
        return history.action
    namings, naming_of = _distinct(map(instance.action_names, range(len(names))))
    table = [[PASSIVE, *_places(log.actions[1:], own)] for own in namings]
    numbers = np.array(table)[naming_of[history.arm], history.action]
    for row in np.flatnonzero(numbers == _NO_SUCH)[:1].tolist():
        n = history.arm[row]
        raise InputError(
            f"at {log.clock.time_of(history.slot[row])} the log gives {shown(names[n])} the action "
            f"{shown(log.actions[history.action[row]])}, but its actions are "
            f"{listed(instance.action_names(n))}"
        )
    return numbers


def _choices(arm: Arm, count: int, signals: tuple[str, ...], log: Log) -> Sequence[str | int]:
    """What the log may call each of `count` states or signals."""
    if arm.sight == NOISY and len(signals) == count:
        return signals
    if arm.sight == NOISY and (count != arm.states or all(map(str.isdecimal, log.states))):
        return range(count)
    return arm.state_labels or range(count)


def _renumbered(
    instance: Instance, names: list[str], history: LoggedRows, log: Log, signals: tuple[str, ...]
) -> Ints:
    """What each row showed, as its arm numbers it. Anything that the arm cannot show is refused."""
    noisy, read_by = noisy_arms(instance), signal_actions(instance, history)
    kinds, kind_of = instance.kinds, instance.kind_of
    counts = np.where(noisy[:, None], kinds.signal_counts[kind_of], kinds.states[kind_of, None])
    namings, naming_of = _distinct(
        _choices(arm, count, signals, log)
        for arm, own in zip(instance.arms, counts.tolist(), strict=True)
        for count in own
    )
    naming_of = naming_of.reshape(counts.shape)[history.arm, read_by]
    texts = [list(map(cell_text, naming)) for naming in namings]
    table = [[*_places(log.states, own), UNSEEN] for own in texts]
    numbers = np.array(table)[naming_of, history.shown]

    def refusal(row: int, reason: str) -> InputError:
        slot = history.slot[row] - (log.state_seen == "after")
        return InputError(
            f"at {log.clock.time_of(slot)} the log shows "
            f"{shown(names[history.arm[row]])} as {shown(log.states[history.shown[row]])}, {reason}"
        )

    for row in np.flatnonzero(numbers == _NO_SUCH)[:1].tolist():
        what = "signals" if noisy[history.arm[row]] else "states"
        raise refusal(
            row,
            f"but its {what} are {listed(texts[naming_of[row]])}. Correct the log, or list the "
            "value in --missing (missing= in Python)",
        )
    rows = np.flatnonzero(noisy[history.arm] & (numbers != UNSEEN))
    possible = kinds.signal_laws[kind_of[history.arm[rows]], read_by[rows], :, numbers[rows]]
    for row in rows[~possible.any(axis=1)][:1].tolist():
        raise refusal(row, "which by its signal matrix no state shows")
    return numbers


def _distinct(values: Iterable[Any]) -> tuple[list[Any], Ints]:
    """The different values, and each one's position among them."""
    found: dict[Any, int] = {}
    positions = [found.setdefault(value, len(found)) for value in values]
    return list(found), np.array(positions)


def _places(texts: Sequence[str], names: Sequence[str]) -> list[int]:
    return [_NO_SUCH if n is None else n for n in places(texts, names)]
