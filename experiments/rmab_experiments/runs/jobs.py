"""What a cell can measure on its instance."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from typing import Any

from rmab_env import Instance
from rmab_experiments.evaluate.by_name import ByName
from rmab_experiments.evaluate.comparison import UNSETTLED, compare
from rmab_experiments.evaluate.estimates import Estimate, pack_residuals, residuals_are_sound
from rmab_experiments.evaluate.gaps import reference_for
from rmab_experiments.evaluate.regret import regret

Outcome = dict[str, Any]  # a job's numbers, in JSON's types, or {"error": message}


def _is_number(value: object) -> bool:
    return isinstance(value, float) and math.isfinite(value)


@dataclass(frozen=True)
class Job(ABC):
    """Its fields are all that its numbers depend on, besides the instance and a user's code.

    They name its stored cells, so renaming or adding a field loses those.
    """

    def key_fields(self) -> dict[str, Any]:
        return asdict(self)

    @abstractmethod
    def measure(self, instance: Instance) -> Outcome: ...

    def is_sound(self, outcome: Outcome) -> bool:
        """Whether a stored outcome is undamaged. Raising an error also means that it is not."""
        mean, stderr = outcome["mean"], outcome["stderr"]
        return _is_number(mean) and _is_number(stderr) and stderr >= 0


@dataclass(frozen=True)
class Best(Job):
    """The instance's optimum or upper bound, as the fields of a `Reference`."""

    def measure(self, instance: Instance) -> Outcome:
        return reference_for(instance)._asdict()

    def is_sound(self, outcome: Outcome) -> bool:
        if outcome.keys() != {"kind", "value", "note"} or not isinstance(outcome["note"], str):
            return False
        if outcome["kind"] is None:
            return math.isnan(outcome["value"])
        return outcome["kind"] in ("optimum", "upper bound") and _is_number(outcome["value"])


@dataclass(frozen=True)
class _Sampled(Job):
    """The mean of some episodes or runs, and the residuals that pair it with another's."""

    policy: Any  # a name; `Cell.measure` puts the policy itself in its place
    seed: int
    episodes: int
    span: dict[str, Any] = field(default_factory=dict, kw_only=True)  # any slots and burn-in given

    def key_fields(self) -> dict[str, Any]:
        return {key: x for key, x in asdict(self).items() if key != "span"} | self.span

    @abstractmethod
    def results(self, instance: Instance) -> ByName[Any]: ...

    def measure(self, instance: Instance) -> Outcome:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", UNSETTLED)  # the study says so, once
            (result,) = self.results(instance).values()
        outcome = {"mean": result.mean, "stderr": result.stderr}
        if getattr(result, "doubt", None):
            outcome |= {"doubt": list(result.doubt), "settled": result.settled}
        if getattr(result, "counts", None) is not None:  # a study chooses among them after pooling
            counts = map(Estimate.of, result.counts)
            outcome["counts"] = [[each.mean, pack_residuals(each)] for each in counts]
        if (served := getattr(result, "activations", None)) is not None:  # Jain's index
            outcome["evenness"] = float(1 / (1 + (served.std() / (served.mean() or 1)) ** 2))
        return outcome | {"residuals": pack_residuals(result)}

    def is_sound(self, outcome: Outcome) -> bool:
        samples = getattr(self, "runs", self.episodes)
        # Earlier releases kept no residuals.
        is_whole = "residuals" not in outcome or residuals_are_sound(outcome["residuals"], samples)
        for mean, residuals in outcome.get("counts", []):
            is_whole &= _is_number(mean) and residuals_are_sound(residuals, samples)
        rare, bias = outcome.get("doubt", (0.0, 0.0))
        is_whole &= _is_number(outcome.get("evenness", 1.0))
        return is_whole and _is_number(rare + bias) and super().is_sound(outcome)


@dataclass(frozen=True)
class PolicyValue(_Sampled):
    rewards: str

    def results(self, instance: Instance) -> ByName[Any]:
        return compare(
            instance, [self.policy], self.episodes, self.seed, rewards=self.rewards, **self.span
        )


@dataclass(frozen=True)
class LearnerRegret(_Sampled):
    runs: int
    reference: Any  # likewise

    def results(self, instance: Instance) -> ByName[Any]:
        return regret(
            instance,
            [self.policy],
            self.runs,
            self.episodes,
            self.seed,
            self.reference,
            **self.span,
        )
