"""A reading of a log is certain, or it is a question. Questions are gathered and asked together."""

import csv
import io
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rmab_env.support.errors import InputError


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

    def stop_if_asked(self) -> None:
        if not self.questions:
            return
        text = self.questions[0]
        if len(self.questions) > 1:
            text = "\n- ".join([f"{len(self.questions)} things need an answer:", *self.questions])
        if flags := dict.fromkeys(re.findall(r"(?<= --)[a-z-]+", text)):
            keywords = ", ".join(f"{name.replace('-', '_')}=" for name in flags)
            text += f" (in Python: {keywords})"
        raise InputError(text)


def flag(name: str, value: object = None) -> str:
    """An argument of `read_log` as a flag that can be pasted into a shell."""
    switch = f"--{name.replace('_', '-')}"
    if isinstance(value, Sequence) and not isinstance(value, str):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        value = line.getvalue()
    if value is None:
        return switch
    quoted = shlex.quote(text := str(value))
    quoted = f"'{text}'" if quoted.endswith(".") else quoted  # or it passes for a full stop
    return f"{switch}={quoted}" if re.match(r"-(?!\d*$)", text) else f"{switch} {quoted}"
