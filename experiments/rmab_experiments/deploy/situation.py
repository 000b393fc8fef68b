"""What a log says at the slot to plan: who is available, and each one's belief."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env import Instance
from rmab_env.beliefs.from_log import beliefs_at, fingerprints, known_by
from rmab_env.estimation.population import Population
from rmab_env.files.logs.name_lists import names_in
from rmab_env.files.logs.reading import read_for
from rmab_env.model.kinds import PASSIVE
from rmab_env.model.log import UNSEEN, Log
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import located
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import counted, listed
from rmab_experiments.deploy.rests import with_rests
from rmab_experiments.deploy.roster import roster_of
from rmab_experiments.deploy.source import Source

_LEAST_SILENCE, _USUAL_GAPS = 4, 0.95
_MOST_ROWS = 0.75  # as a share


class Situation:
    """The arguments after `source` are those of `plan`.

    Attributes:
        lag: By how many slots the log's sightings were moved on from the rows that held them.
        roster: Without the rows that come too late for `slot`.
        order: Its available arms, longest without an activation first, as ties and turns go.
        beliefs: Theirs, in that order.
        rested: Their slots since the last action, or since the first row if not `has_acted`.
        budget: The source's, but for no more arms than are available.
    """

    def __init__(
        self,
        source: Source,
        log: Any,
        reading: dict[str, Any],
        now: Any,
        unavailable: Any,
        drop_after: int | None,
    ) -> None:
        self.source, self.budget = source, source.budget
        self.reading = {key: value for key, value in reading.items() if value is not None}
        stored = {} if isinstance(log, Log) else source.reading or source.implied_reading()
        # The order within a row matters if there is an effect. The states' rewards are known.
        has_effect = source.has_effect and "states" in stored
        self.log = read_for(log, stored | self.reading, action_effect=has_effect)
        self.lag = int(self.log.state_seen == "after")
        lookalikes = (log.reading if isinstance(log, Log) else self.reading).get("lookalikes")
        signals = list(map(cell_text, (source.reading | self.reading).get("states", ())))
        suitable = 1 if source.counts_arms else source.budget
        self.roster = roster_of(source.arms, source.groups, self.log, signals, suitable, lookalikes)
        self.notes = [*self.log.notes, *self.roster.notes]
        self._whole = self.roster.history
        self._row_counts = np.bincount(self._whole.arm, minlength=len(self.roster.names))
        self._stop_at(now)
        self.order = self._available(unavailable, drop_after)
        self.rested, self.has_acted = self._rests()
        instance, count = self.roster.instance, len(self.order)
        states = instance.kinds.states[instance.kind_of[self.order]].max(initial=0)
        self.beliefs = beliefs_at(instance, self.roster.history, self.slot)[self.order, :states]
        if source.counts_arms and self.budget > count:
            self.notes.append(
                f"The budget is {self.budget:,}, but the plan has only "
                f"{counted(count, 'available arm')}."
            )
            self.budget = count

    def _stop_at(self, now: Any) -> None:
        self.slot = self.log.next_slot
        which = "the one after the log's last (--now sets another)"
        if now is not None:
            with located("now"):
                self.slot, which = self.log.clock.slot_of(now), f"which holds {cell_text(now)}"
        self.time, roster = self.log.clock.time_of(self.slot), self.roster
        self.notes.append(f"The plan is for the slot of {self.time}, {which}.")
        kept = known_by(roster.instance, roster.history, self.slot, bool(self.lag))
        if self.lag and self.slot < self.log.next_slot:  # its rows are no longer the file's
            self.notes.append("Left out the rows dated in that slot or later.")
        elif late := int((~kept).sum()):
            self.notes.append(
                f"Left out {late:,} of {counted(len(kept), 'row')}, dated in that slot or later."
            )
        history, rows = roster.history.take(kept), roster.log_rows[kept]
        history.action[history.slot == self.slot] = PASSIVE  # it is yet to be chosen
        self.roster = roster._replace(history=history, log_rows=rows)

    def _available(self, unavailable: Any, drop_after: int | None) -> Ints:
        roster, notes = self.roster, self.notes
        numbers = {cell_text(name): n for n, name in enumerate(roster.names)}
        with located("unavailable"):
            names = names_in(unavailable, numbers, self.reading.get("encoding"))
        if absent := [numbers[name] for name in names if name in numbers]:
            notes.append(f"Left out {counted(len(absent), 'unavailable arm')}.")
        if unknown := [name for name in names if name not in numbers]:
            notes.append(
                f"{counted(len(unknown), 'unavailable name')} matched no arm: {listed(unknown)}."
            )
        if removed := np.flatnonzero(self._row_counts == 0).tolist():
            notes.append(f"Left out {counted(len(removed), 'arm')} with no row in the log.")
        is_silent = (self._silences() >= (drop_after or 0)) & (self._row_counts > 0)
        if drop_after and (gone := np.flatnonzero(is_silent).tolist()):
            notes.append(
                f"Left out {counted(len(gone), 'arm')} not seen in the log's last "
                f"{counted(drop_after, 'slot')}: {listed([roster.names[n] for n in gone])}."
            )
            absent += gone
        history, arms = roster.history, len(numbers)
        last = np.append(history.slot, -math.inf)[history.last(history.action != PASSIVE, arms)]
        order = np.lexsort((fingerprints(history.arm, arms, *history[1:]), last))
        return order[~np.isin(order, absent + removed)]

    def _rests(self) -> tuple[Ints, NDArray[np.bool_]]:
        history, arms = self.roster.history, len(self.roster.names)
        since, last = np.full(arms, self.slot), history.last(history.action != PASSIVE, arms)
        np.minimum.at(since, history.arm, history.slot - self.lag * (history.shown != UNSEEN))
        since[last >= 0] = history.slot[last[last >= 0]] + 1
        return self.slot - since[self.order], last[self.order] >= 0

    def instance(self) -> Instance:
        """The available arms, under any rests."""
        source, own = self.source, [self.roster.instance.arms[n] for n in self.order.tolist()]
        instance = Instance(own, self.budget, **source.settings)
        if not source.rests:
            return instance
        return with_rests(instance, rested=self.rested, has_acted=self.has_acted, **source.rests)

    def _silences(self) -> Floats:
        """(arms,) the slots from each arm's last sighting, or its first row, to the log's end."""
        history, since = self.roster.history, np.full(len(self.roster.names), math.inf)
        if not len(history.slot):
            return np.zeros(len(since))
        is_seen = history.shown != UNSEEN
        counted = is_seen | (np.diff(history.arm, prepend=-1) != 0)
        dated = history.slot - self.lag * is_seen
        end = min(dated.max(), self.log.next_slot - 1)
        np.minimum.at(since, history.arm[counted], end - dated[counted])
        return since

    def lapsed(self) -> NDArray[np.bool_]:
        """(arms,) who has been unseen for longer than nearly every gap that ended in a sighting."""
        history, since = self.roster.history, self._silences()
        seen = history.take(np.flatnonzero(history.shown != UNSEEN))
        gaps = np.diff(seen.slot)[np.diff(seen.arm) == 0]
        usual = np.quantile(gaps, _USUAL_GAPS) if len(gaps) else math.inf
        return np.isfinite(since) & (since > max(usual, _LEAST_SILENCE))

    def population(self) -> Population | None:
        """That of the available arms, given this log. None unless a fit says how sure it is."""
        if (population := self.source.stored().population) is None:
            return None
        numbers = {name: number for number, name in enumerate(self.source.groups)}
        newcomers = self.roster.instance.arms[len(self.source.arms) :]
        joined = np.array([numbers[arm.name or ""] for arm in newcomers], np.int64)
        groups = np.append(population.problem.log.group_of, joined)[self.order]
        return population.given(self._whole.of_arms(self.order), groups, self.log.clock)

    def lacks_fitted_rows(self) -> bool:
        """Whether the log says much less of the fitted arms than the one that they came from."""
        counts = self._row_counts[: len(self.source.arms)]
        return bool(
            counts.sum() < _MOST_ROWS * self.source.stored().rows_per_arm * np.count_nonzero(counts)
        )
