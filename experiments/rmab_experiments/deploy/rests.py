"""Carry the rests that a log shows into an instance, which takes only what it can keep."""

from typing import Any

import numpy as np

from rmab_env import Instance
from rmab_env.support.arrays import Flags, Ints


def without_end(instance: Instance) -> Instance:
    """The instance in which arms that come due after the horizon still need their places."""
    return instance if instance.max_rest is None else instance.replace(horizon=np.inf)


def with_rests(
    instance: Instance, min_rest: Any, max_rest: Any, rested: Ints, has_acted: Flags | bool = True
) -> Instance:
    """The instance under these rules, or a refusal if its budget could never keep them.

    Arms that cannot all be served in time queue for the budget, the longest rested first, and each
    comes due when its place does. One whose place is beyond a whole `max_rest` is given none.
    """
    queue = np.argsort(-rested, kind="stable")
    # An instance counts rests from an action, so a first action is freed by a longer rest.
    rested = np.where(has_acted, rested, rested.clip(min=min_rest or 0))
    rules = {"min_rest": min_rest, "at_most": instance.at_most}
    if max_rest is None:
        return instance.replace(**rules, rested=rested.clip(max=min_rest))
    ruled = instance.replace(**rules, max_rest=max_rest, horizon=np.inf)
    assert ruled.deadlines is not None
    places, queue = ruled.deadlines.places.item(), queue[np.argsort(-rested[queue], kind="stable")]
    soonest = ((min_rest or 0) - rested).clip(min=0)
    for ahead, behind in zip(queue, queue[places:], strict=False):
        soonest[behind] = max(soonest[behind], soonest[ahead] + 1)
    rested = np.minimum(rested, max_rest - soonest)
    most = np.where(rested < 0, np.inf, max_rest) if (rested < 0).any() else max_rest
    return ruled.replace(max_rest=most, rested=rested.clip(min=0), horizon=instance.horizon)
