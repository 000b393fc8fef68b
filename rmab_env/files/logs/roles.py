"""Which column of a log holds what. A heading proposes a role, and the cells must bear it out."""

import functools
import re

import numpy as np

from rmab_env.files.logs.columns import Texts, texts_of, where
from rmab_env.files.questions import Reading, flag
from rmab_env.files.tables.cells import Frame
from rmab_env.model.times import are_times
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.text import listed

ROLES = ("arm", "time", "state", "action", "group")
NO_COLUMN = "none"

WHO = (
    "arm|patient|pt|subject|person|participant|individual|beneficiary|user|customer|client|member"
    "|student|machine|device|sensor|channel|unit|asset|item"
)
PERIODS = "time|t|slot|step|period|round|day|week|wk|month|quarter|year|wave|visit|hour"
_CALENDAR = "(iso|epi|mmwr|calendar)?"
# Of headings without case, spaces or punctuation: the usual ones, then the next to try.
_HEADINGS = {
    "arm": (rf"({WHO})(id|no|num|number)?|(p|record|study)?id|({WHO})?name", r".+id"),
    "time": (
        r"date|datetime|timestamp|timestep|year(week|month|quarter)|redcapeventname"
        rf"|{_CALENDAR}({PERIODS})s?(no|num|number|ofyear)?",
        r".+date|date.+",
    ),
    "state": (
        r"states?|status|observation|obs|signal|outcome|result|value|(was|is)?(engaged|engagement"
        r"|adherent|adherence|adhered|compliant|attended|attendance|listened)(level|yn|today)?",
        r".+(state|status|outcome)",
    ),
    "action": (
        r"actions?|activated|acted|treated|treatment|intervention|pulled|(was|is|got)?((tele)?"
        r"phoned|called|contacted|visited|texted|messaged|emailed|reminded|nudged|intervened"
        r"|(phone|service)?calls?(made|placed)?|(sms|text|reminder)sent)(yn|today|thisweek)?",
    ),
    "group": (r"(group|cohort|segment|cluster)(id|name)?",),
    "year": (rf"{_CALENDAR}(year|yr)",),
}
_OF_ROW_NUMBERS = ("", "index", "x", "rownames")  # what pandas and R put above them


def key_of(heading: str) -> str:
    """Without case, spaces, punctuation or a remark in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[][^()\[\]]*[)\]]$", "", heading)).casefold()


def fits_role(heading: str, role: str) -> bool:
    return any(re.fullmatch(names, key_of(heading)) for names in _HEADINGS[role])


def is_usual(heading: str) -> bool:
    return any(re.fullmatch(names[0], key_of(heading)) for names in _HEADINGS.values())


class Roles:
    """A table's columns, by position.

    Attributes:
        found: The column of each role that has one so far.
        settled: The roles that were named, found or asked about.
        index: The last of the unnamed columns that lead the table, if any.
    """

    def __init__(self, table: Frame, reading: Reading) -> None:
        self.table, self.reading = table, reading
        self.keys = list(map(key_of, table.columns))
        self.headings = [heading or f"column {n + 1}" for n, heading in enumerate(table.columns)]
        self.texts = functools.cache(self._texts)
        named = {role: reading.given[role] for role in ROLES if role in reading.given}
        self.settled = set(named)
        self.found = {
            role: self.position(name)
            for role, name in named.items()
            if name != NO_COLUMN or NO_COLUMN in self.keys
        }
        if len(set(self.found.values())) < len(self.found):
            raise InputError("one column is named for two roles")
        leading = next((n for n, key in enumerate(self.keys) if key not in _OF_ROW_NUMBERS), 0)
        self.index = leading - 1 if leading else None

    def _texts(self, column: int) -> Texts:
        return texts_of(self.table.iloc[:, column])

    def position(self, name: str) -> int:
        matches = [n for n, heading in enumerate(self.headings) if heading == name]
        matches = matches or [n for n, key in enumerate(self.keys) if key == key_of(name)]
        if len(matches) != 1:
            what = f"{len(matches)} columns are" if matches else "no column is"
            raise InputError(
                f"{what} called {shown(name)}; the headings are {listed(self.headings, 12)}"
            )
        return matches[0]

    def listed(self, columns: list[int]) -> str:
        return listed([self.headings[n] for n in columns], 12)

    @property
    def unused(self) -> list[int]:
        """The named columns that have no role."""
        first, used = 0 if self.index is None else self.index + 1, set(self.found.values())
        return [n for n in range(first, len(self.keys)) if n not in used]

    @property
    def arms(self) -> Ints:
        """Each row's arm, as a number."""
        if "arm" not in self.found:
            return np.zeros(len(self.table), int)
        return self.texts(self.found["arm"]).codes

    def repeats(self, column: int) -> bool:
        filled = where(self.texts(column), bool)
        return np.bincount(self.texts(column).codes[filled]).max(initial=0) > 1

    def varies(self, column: int, within: Ints | None = None, *, blanks: bool = False) -> bool:
        """Whether it has two values in the rows of one arm, or of one number of `within`."""
        texts, groups = self.texts(column), self.arms if within is None else within
        kept = slice(None) if blanks else where(texts, bool)
        some_value = np.zeros(len(self.table) + 1, int)
        some_value[groups[kept]] = texts.codes[kept]
        return bool((some_value[groups[kept]] != texts.codes[kept]).any())

    def agree(self, one: int, other: int) -> bool:
        """Whether two columns say the same in other words."""
        pairs = (one, other), (other, one)
        return not any(self.varies(a, self.texts(b).codes, blanks=True) for a, b in pairs)

    def holds_dates(self, column: int) -> bool:
        some = [text for text in self.texts(column).categories[:20] if text]
        return set(are_times(some)) == {"date"}

    def proposed(self, role: str) -> list[int]:
        """The unused columns whose headings are usual for the role."""
        unused = self.unused
        if role in self.keys and set(ROLES[:3]) <= set(self.keys):
            return [n for n in unused if self.keys[n] == role]
        for names in _HEADINGS[role]:
            if columns := [n for n in unused if re.fullmatch(names, self.keys[n])]:
                return columns
        return []

    def find(self, role: str, otherwise: str = "") -> None:
        """Give the role its column, or ask which of several it is."""
        if role in self.settled or not (columns := self.proposed(role)):
            return
        if len(columns) > 1:
            columns = self._borne_out(role, columns)
        if len(columns) > 1:
            self.ask(role, columns, otherwise if len(columns) > 2 else "")
        else:
            self.take(role, columns[0])

    def _borne_out(self, role: str, columns: list[int]) -> list[int]:
        if role == "arm":  # an id of the row is none, and a name beside an id says the same
            columns = [n for n in columns if self.repeats(n)] or columns
            return columns[:1] if all(self.agree(n, columns[0]) for n in columns) else columns
        if role != "group":  # such as a date of birth, or the state in an address
            columns = [n for n in columns if self.varies(n, blanks=role == "action")] or columns
        if role == "time":
            columns = [n for n in columns if not fits_role(self.headings[n], "year")] or columns
            columns = [n for n in columns if self.holds_dates(n)] or columns
        return columns

    def take(self, role: str, column: int) -> None:
        self.found[role] = column
        self.settled.add(role)

    def ask(self, role: str, columns: list[int], otherwise: str = "") -> None:
        """Ask which of these columns has the role."""
        self.settled.add(role)
        example = flag(role, self.headings[columns[0]])
        self.reading.ask(
            f"the {role} could be in {self.listed(columns)}. Name its column, as in {example}"
            + f", or {otherwise}" * bool(otherwise)
        )
