"""Fresh draws of a family's arms, for agents and learners that must cope with new ones."""

import inspect
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from rmab_env.model.instance import Instance
from rmab_env.suite.catalog import InstanceLike, Overrides, load_instance
from rmab_env.suite.scalable import SCALABLE
from rmab_env.support import checks
from rmab_env.support.errors import InputError, shown

FamilyLike = str | Callable[..., InstanceLike]

_FIRST_SEED = 2**32  # smaller seeds are left for the instances that people name and score on
_SEEDS_TRIED = 20  # before a family is taken to ignore its seed


class Resampler:
    """Draws instances of one family, which differ only in their arms' numbers and rules.

    Args:
        source: A family's name, as in "adherence:arms=20", or a function of `seed` that returns an
            instance.
        overrides: Passed to `load_instance`, such as `horizon=20`.

    Attributes:
        example: The instance of that name, or the function's at seed 0.

    Raises:
        InputError: If the source is a single instance or a file, or no seed changes its arms.

    >>> family = Resampler("adherence", arms=5)
    >>> drawn = family.draw(np.random.default_rng(0))
    >>> len(drawn.arms), drawn == family.example
    (5, False)
    """

    def __init__(self, source: InstanceLike | FamilyLike, **overrides: Unpack[Overrides]) -> None:
        if callable(source):
            try:
                inspect.signature(source).bind(seed=0)
            except (TypeError, ValueError) as error:
                raise InputError(f"a family must be a function of `seed` alone: {error}") from None
        elif not (isinstance(source, str) and source.partition(":")[0] in SCALABLE):
            what = "an Instance" if isinstance(source, Instance) else shown(source)
            raise InputError(
                'resampling needs the name of a family, such as "adherence", or a function of '
                f"`seed`, and {what} is neither; `rmab instances` lists the families"
            )
        self._source, self._overrides = source, overrides
        self.example = self.at(overrides.get("seed"))
        others = (self.at(_FIRST_SEED + n) for n in range(_SEEDS_TRIED))
        rules = self.example.rule_settings
        if all(self.example.has_same_arms(x) and x.rule_settings == rules for x in others):
            raise InputError(f"no seed changes the arms of {shown(source)}, so it has no new ones")

    def at(self, seed: int | None) -> Instance:
        """The family's instance with this seed."""
        overrides = self._overrides.copy()
        overrides["seed"] = None if callable(self._source) else seed
        source = self._source(seed=seed or 0) if callable(self._source) else self._source
        return load_instance(source, **overrides)

    def draw(self, rng: np.random.Generator) -> Instance:
        """A new instance, whose seed is at least 2**32. One of another shape is refused."""
        seed = int(rng.integers(_FIRST_SEED, 2**63))
        drawn, usual = self.at(seed), _shape_of(self.example)
        for what, value in _shape_of(drawn).items():
            if value != usual[what]:
                raise InputError(f"seed {seed} changes the {what}, which all draws must share")
        return drawn


def source_of(
    source: InstanceLike | FamilyLike, resample: bool, **overrides: Unpack[Overrides]
) -> Instance | Resampler:
    """The family if arms are to be resampled, and otherwise the one instance."""
    if checks.flag("resample", resample):
        return Resampler(source, **overrides)
    if callable(source):
        raise InputError(f"{shown(source)} is a function, which needs resample=True")
    return load_instance(source, **overrides)


def _shape_of(instance: Instance) -> dict[str, Any]:
    """All that the spaces of an environment, and the limits of its slots, depend on."""
    kinds, rows = instance.kinds, instance.kind_of
    return {
        "number of arms": len(rows),
        "numbers of states": kinds.states[rows].tolist(),
        "numbers of actions": kinds.action_counts[rows].tolist(),
        "kinds of signals": (instance.sights.tolist(), kinds.signal_counts[rows].tolist()),
        "use of rules": instance.rules is not None,
        "budget": (instance.budget, instance.resources, instance.at_most, instance.has_costs),
        "horizon": instance.horizon,
        "discount": instance.discount,
    }
