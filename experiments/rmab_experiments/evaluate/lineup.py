"""The policies that a command compares when none are named, and why any is left out."""

from collections.abc import Sequence
from typing import NamedTuple

from rmab_env import InputError, Instance
from rmab_env.model.kinds import HIDDEN
from rmab_env.support.errors import located
from rmab_env.support.progress import Progress, reporting, stage
from rmab_experiments.evaluate.comparison import labelled
from rmab_experiments.evaluate.registry import builder_of
from rmab_policies import Policy
from rmab_policies.indices.hidden.reduction import index_discount, whittle_discount
from rmab_policies.indices.whittle import check_rankable

DEFAULTS = ("myopic", "random", "one-step", "t-step:5", "whittle", "finite-horizon", "lagrangian")

_T_STEP = ("one-step", "t-step:5")


class Lineup(NamedTuple):
    policies: dict[str, str | Policy]  # by label
    left_out: dict[str, str]  # the reason, by name

    @property
    def notes(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(name)
        return [f"Left out {', '.join(names)}: {why}." for why, names in by_reason.items()]


def named(policies: list[str]) -> Lineup:
    return Lineup(labelled(policies), {})


def _check_defined(name: str, instance: Instance) -> None:
    if name in (*_T_STEP, "whittle", "finite-horizon"):
        check_rankable(instance)
    if name == "finite-horizon":
        instance.check_horizon("whittle or lagrangian")
    elif name == "whittle":
        whittle_discount(instance.discount)
    elif name in _T_STEP:
        if (instance.sights != HIDDEN).any():
            raise InputError("the t-step index is not defined for noisy or observed arms")
        if instance.discount == 1:
            raise InputError(
                "the t-step index needs a discount below 1; t-step:5:discount=0.99 has its own"
            )
        index_discount(instance.discount)


def applicable(*instances: Instance) -> Lineup:
    """The defaults, by name, that are defined on all the instances. Nothing is built."""
    left_out = {}
    for name in DEFAULTS:
        try:
            for instance in instances:
                _check_defined(name, instance)
        except InputError as error:
            left_out[name] = str(error)
    return Lineup({name: name for name in DEFAULTS if name not in left_out}, left_out)


def for_study(instances: Sequence[tuple[str, Instance]]) -> Lineup:
    """`applicable`, without `whittle` if a long-run average index would fail its cells."""
    policies, left_out = applicable(*(instance for _, instance in instances))
    undiscounted = [(name, instance) for name, instance in instances if instance.discount == 1]
    try:
        # Only computing the index shows whether it is finite.
        for position, (name, instance) in enumerate(undiscounted if "whittle" in policies else []):
            with stage("trying whittle", position, len(undiscounted)), located(name):
                builder_of("whittle")(instance)
    except InputError as error:
        del policies["whittle"]
        left_out["whittle"] = str(error)
    return Lineup(policies, left_out)


def affordable(instance: Instance, progress: Progress) -> Lineup:
    """The defaults, built, without those that refuse the instance."""
    names, left_out = applicable(instance)
    built: dict[str, str | Policy] = {}
    for position, name in enumerate(names):
        try:
            # Preparing is the first half of the progress, as in `compare`.
            with reporting(progress), stage(f"preparing {name}", position, 2 * len(names)):
                built[name] = builder_of(name)(instance)
        except InputError as error:
            left_out[name] = str(error)
    return Lineup(built, left_out)
