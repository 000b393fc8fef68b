"""What the user said about a source of arms, and the question for whatever is still missing."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from rmab_env.support.errors import InputError

_EXAMPLES = {"budget": 1, "discount": 0.95, "horizon": 50}


class ReadOptions(NamedTuple):
    replaced: Mapping[str, Any]  # fields of `Arm`, for every arm
    settings: Mapping[str, Any]  # arguments of `Instance`
    encoding: str | None = None
    sheet: str | None = None
    axes: str | Sequence[str] | None = None

    def ask(self, *questions: str, held: Collection[str] = ()) -> None:
        """Raise the questions together, with one for the settings neither given nor `held`."""
        if missing := [key for key in _EXAMPLES if key not in self.settings and key not in held]:
            flags = " ".join(f"--{key} {_EXAMPLES[key]}" for key in missing)
            keywords = ", ".join(f"{key}=" for key in missing)
            advice = f"add your own, as in {flags} ({keywords} in Python)"
            questions += (f"it gives no {', '.join(missing)}; {advice}",)
        if len(questions) > 1:
            raise InputError("\n- ".join(["more is needed to read it:", *questions]))
        if questions:
            raise InputError(questions[0])

    def refuse_axes(self) -> None:
        if self.axes is not None:
            raise InputError("axes applies only to an array of matrices, named transition")


def reward_question(states: int) -> str:
    example = ",".join(map(str, range(states))) if states <= 10 else "0,1,..."
    return (
        "there are matrices but no rewards; give what each state pays, as in "
        f"--reward {example} (reward= in Python)"
    )
