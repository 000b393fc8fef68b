"""The tasks, whose names are stable."""

import functools
from dataclasses import dataclass, replace
from typing import Any

from rmab_env import Instance, load_instance
from rmab_env.suite.resampling import Resampler

STEPS, LEARNER_STEPS, DRAWS = 60_000, 10_000, 100

_PRACTICE_SEEDS, _PRACTICE_DRAWS = (1_000, 2_000), 10


@dataclass(frozen=True, eq=False)
class ScoredTask:
    """An instance, what is seen of it, and how much experience a method gets.

    Attributes:
        source: An instance in any form or, with `draws`, a family.
        steps: Slots of the whole instance for an agent's training.
        learner_steps: The same for a learner, which plays one episode at a time. With 0, the task
            is not for learners.
        exact: Whether a policy's value can be found without sampling.
        draws: If above 0, every episode of training has new arms, and methods are scored on so
            many other sets of arms.
        siblings: The two instances on which settings are tuned, if seeds cannot give them.
        seed: That of the family's arms, or of the first set of them.
        checkpoints: The points of a shipped agent's curve, if not the default of `train`.
        tuned: Whether the published search chose its methods' settings.
    """

    name: str
    source: Any
    observations: str
    steps: int = STEPS
    learner_steps: int = 0
    exact: bool = False
    draws: int = 0
    siblings: tuple[str, ...] = ()
    seed: int = 0
    checkpoints: int | None = None
    tuned: bool = True
    is_users: bool = False

    @functools.cached_property
    def instances(self) -> list[Instance]:
        """Those on which methods are scored."""
        if self.draws:
            return [*map(Resampler(self.source).at, range(self.seed, self.seed + self.draws))]
        return [load_instance(self.source, seed=self.seed or None)]

    @property
    def instance(self) -> Instance:
        return self.instances[0]

    def practice(self) -> list["ScoredTask"]:
        """The same task on other instances, for tuning."""
        task = replace(self, draws=min(self.draws, _PRACTICE_DRAWS), checkpoints=1)
        if self.siblings:
            return [replace(task, source=source) for source in self.siblings]
        return [replace(task, seed=seed) for seed in _PRACTICE_SEEDS]


_OTHER_SELECTED = "six-arm-separation", "six-arm-separation-2"
_OTHER_CONVEYORS = "conveyor:arms=16,horizon=50", "conveyor:arms=24,horizon=45"
_NEW_ARMS = "arms=20,horizon=100,discount=1"
_RESAMPLED: dict[str, Any] = {"learner_steps": 6_000, "draws": DRAWS}
_UNTUNED: dict[str, Any] = {"checkpoints": 6, "tuned": False}
_CONVEYOR = "conveyor:arms=20,horizon=40"
_ENDLESS = "adherence:arms=20,horizon=inf,discount=1"

TASKS = {
    task.name: task
    for task in (
        ScoredTask(
            "six-arm", "six-arm-myopic-gap", "beliefs", exact=True, siblings=_OTHER_SELECTED
        ),
        ScoredTask("channels-20", "multi-level-channels", "beliefs"),
        ScoredTask("adherence-100", "adherence:arms=100", "beliefs", 15_000),
        ScoredTask("noisy-10", "noisy-adherence:arms=10", "beliefs"),
        ScoredTask(
            "observed-20", _CONVEYOR, "history", STEPS, LEARNER_STEPS, siblings=_OTHER_CONVEYORS
        ),
        ScoredTask("history-20", "multi-level-channels", "history", STEPS, LEARNER_STEPS),
        ScoredTask("outreach-20", "outreach:arms=20", "beliefs", 30_000, checkpoints=6),
        ScoredTask("long-run-20", _ENDLESS, "history", STEPS, LEARNER_STEPS, **_UNTUNED),
        ScoredTask("fair-20", "fair-adherence:arms=20", "beliefs", **_UNTUNED),
        ScoredTask("new-channels-20", f"gilbert-elliott:{_NEW_ARMS}", "history", **_RESAMPLED),
        ScoredTask("new-adherence-20", f"adherence:{_NEW_ARMS}", "history", **_RESAMPLED),
    )
}
