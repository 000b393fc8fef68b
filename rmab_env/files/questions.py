"""A reading is certain, or it is a question. Questions are gathered and asked together."""

import csv
import io
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rmab_env.support.errors import InputError

_EXAMPLES = {"budget": 1, "discount": 0.95, "horizon": 50}


class ReadOptions(NamedTuple):
    """What the user said about a source of arms."""

    replaced: Mapping[str, Any]  # fields of `Arm`, for every arm
    settings: Mapping[str, Any]  # arguments of `Instance`
    encoding: str | None = None
    sheet: str | None = None
    axes: str | Sequence[str] | None = None

    def ask(self, *questions: str, held: Collection[str] = ()) -> None:
        """Raise the questions together, with one for the settings neither given nor `held`."""
        if missing := [key for key in _EXAMPLES if key not in self.settings and key not in held]:
            flags = " ".join(flag(key, _EXAMPLES[key]) for key in missing)
            questions += (f"it gives no {', '.join(missing)}; add your own, as in {flags}",)
        if questions:
            raise _error(questions)

    def refuse_axes(self) -> None:
        if self.axes is not None:
            raise InputError("axes applies only to an array of matrices, named transition")


@dataclass
class Reading:
    """What every step of reading a log shares.

    Attributes:
        given: The arguments of `read_log`.
        rewarded: The states to which a fit gives rewards by name.
        action_effect: Whether a fit gives actions an effect. None if it does so if there are any.
        is_saved: Whether a fit will be saved, and so needs rewards even without an effect.
        has_signals: Whether a fit takes the states for signals, which it matches by their order.
    """

    given: dict[str, Any]
    rewarded: list[str] | None = None
    action_effect: bool | None = False
    is_saved: bool = False
    has_signals: bool = False
    notes: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def ask(self, text: str) -> None:
        self.questions.append(text.rstrip("."))

    def last_question(self, text: str) -> InputError:
        """The error that asks all so far, and one without whose answer nothing more can be read."""
        self.ask(text)
        return _error(self.questions)

    def stop_if_asked(self) -> None:
        if self.questions:
            raise _error(self.questions)


def _error(questions: Sequence[str]) -> InputError:
    lead = [f"{len(questions)} things need an answer:"] if len(questions) > 1 else []
    text = "\n- ".join([*lead, *questions])
    if flags := dict.fromkeys(re.findall(r"(?<= --)[a-z-]+", text)):
        keywords = ", ".join(f"{name.replace('-', '_')}=" for name in flags)
        text += f" (in Python: {keywords})"
    return InputError(text)


def rewards_wanted(states: int) -> str:
    example = ",".join(map(str, range(states))) if states <= 10 else "0,1,..."
    return f"there are matrices but no rewards; give what each state pays, as in --reward {example}"


def flag(name: str, value: object = None) -> str:
    """A keyword argument as a flag that can be pasted into a shell."""
    switch = f"--{name.replace('_', '-')}"
    if isinstance(value, Sequence) and not isinstance(value, str):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        value = line.getvalue()
    if value is None:
        return switch
    quoted = shlex.quote(text := str(value))
    quoted = f"'{text}'" if quoted.endswith(".") else quoted  # or it passes for a full stop
    return f"{switch}={quoted}" if re.match(r"-(?!\d*$)", text) else f"{switch} {quoted}"
