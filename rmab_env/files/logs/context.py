"""What every step of reading a log shares."""

from typing import Any


class Reading:
    """The arguments that `read_log` was given, and its notes on what it assumed."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.given = given
        self.notes: list[str] = []
        self.doubts: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)

    def doubt(self, text: str) -> None:
        """Note a guess that could change a result, so that `read_log` also warns of it."""
        self.notes.append(text)
        self.doubts.append(text)
