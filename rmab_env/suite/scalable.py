"""Every name that scales: the suite, families seen in other ways, and published arms."""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rmab_env.model.arm import Arm
from rmab_env.model.arm_fields import check_count
from rmab_env.model.instance import Instance
from rmab_env.suite.action_families import ACTION_FAMILIES
from rmab_env.suite.families import FAMILIES, GENERAL_FAMILIES, RULED_FAMILIES, Family, member
from rmab_env.support import checks
from rmab_env.support.errors import InputError
from rmab_env.support.limits import MAX_OBSERVED_STATES

_CLASSICS = json.loads((Path(__file__).parent / "data" / "classics.json").read_bytes())
_LONGEST_BERNOULLI = (math.isqrt(8 * MAX_OBSERVED_STATES + 1) - 1) // 2  # H (H + 1) / 2 states


def _classic_instance(
    name: str,
    arms: int = 30,
    budget: int | None = None,
    discount: float = 1.0,
    horizon: float = 100,
    seed: int = 0,
    **rules: Any,
) -> Instance:
    """Copies of a published arm, so no seed changes it. The default budget is the source's."""
    classic = _bernoulli(horizon) if name == "bernoulli" else _CLASSICS[name]
    arms = checks.whole_number("arms", arms)
    check_count(arms)
    checks.seed(seed)
    if budget is None:
        budget = max(1, int(np.rint(arms * classic["active_share"])))
    description = f"Published observed arms. {classic['source']}"
    copies = [Arm(**classic["arm"])] * arms
    return Instance(copies, budget, discount, horizon, name, description, **rules)


def _bernoulli(horizon: float) -> dict[str, Any]:
    """A coin with a uniform prior, as an entry of `_CLASSICS`.

    A state is the successes and failures so far. Those of the last slot have no successors.
    """
    if checks.horizon(horizon) == math.inf:
        raise InputError("it needs a horizon, as its states count the pulls; try conveyor instead")
    horizon = checks.whole_number("horizon", horizon, limit=_LONGEST_BERNOULLI)
    pulls, successes = np.tril_indices(horizon)  # the states, in this order
    chance = (successes + 1) / (pulls + 2)
    frozen = np.eye(len(pulls))
    pulled = frozen.copy()
    early = np.flatnonzero(pulls < horizon - 1)
    after_failure = early + pulls[early] + 1
    pulled[early, early] = 0.0
    pulled[early, after_failure] = 1 - chance[early]
    pulled[early, after_failure + 1] = chance[early]
    arm = {
        "transition": frozen,
        "reward": chance,
        "initial_belief": frozen[0],
        "active_transition": pulled,
        "passive_reward": np.zeros(len(pulls)),
        "observed": True,
        "state_names": [f"{won} of {total}" for won, total in zip(successes, pulls, strict=True)],
    }
    return {"source": "Zhang and Frazier, arXiv:2107.11911", "active_share": 1 / 3, "arm": arm}


def _drawn(families: dict[str, Family]) -> dict[str, Callable[..., Instance]]:
    return {name: functools.partial(member, family, name) for name, family in families.items()}


SCALABLE: dict[str, Callable[..., Instance]] = {
    **_drawn(FAMILIES | GENERAL_FAMILIES),
    **{name: functools.partial(_classic_instance, name) for name in _CLASSICS},
    "bernoulli": functools.partial(_classic_instance, "bernoulli", horizon=15),
    **_drawn(ACTION_FAMILIES | RULED_FAMILIES),
}
