"""Several agents, one for each seed of a method's training, as one result.

All play the same episodes, so the error has a part from the episodes and one from the agents. Their
margins are added in squares, each with its own Student factor, so a few agents give a wide one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmab_env import Instance
from rmab_experiments.evaluate.controlled import sharpest
from rmab_experiments.evaluate.estimates import Curve, Doubt, Estimate, doubted
from rmab_experiments.evaluate.trial import PolicyResult


def over_agents(estimate: Estimate, *groups: Sequence[Estimate]) -> Estimate:
    """An estimate over episodes, widened by the spread within each group of agents."""
    parts = [estimate, *(Estimate.of(np.array([x.mean for x in each])) for each in groups if each)]
    stderr, margin = math.hypot(*(x.stderr for x in parts)), math.hypot(*(x.margin for x in parts))
    factor = margin / stderr if stderr > estimate.stderr else None
    return Estimate(estimate.mean, stderr, estimate.samples, factor=factor)


def pooled(instance: Instance, agents: Sequence[PolicyResult]) -> PolicyResult:
    if len(agents) == 1:
        return agents[0]
    first = min(agents, key=lambda each: each.slots)  # some runs may have been lengthened
    names = "activations", "arm_rewards", *(() if first.counts is None else ("counts",))
    means = {name: np.mean([getattr(x, name) for x in agents], axis=0) for name in names}
    doubt = first.doubt and Doubt(*np.max([x.doubt for x in agents if x.doubt], axis=0).tolist())
    found = sharpest(instance, means["counts"]) if "counts" in means else _mean(agents)
    uses = {key: [x.used[key] for x in agents if x.used] for key in first.used or ()}
    return replace(
        first,
        **vars(over_agents(doubted(found, [doubt]), agents)),
        **means,
        curve=_mean_curve([x.curve for x in agents], first.slots),
        used={key: over_agents(_mean(each), each) for key, each in uses.items()} or None,
        settled=all(x.settled for x in agents),
        doubt=doubt,
        agents=tuple(agents),
    )


def _mean(estimates: Sequence[Estimate]) -> Estimate:
    """Over the episodes alone."""
    return Estimate.of(np.mean([x.samples for x in estimates], axis=0))


def _mean_curve(curves: Sequence[Curve], slots: int) -> Curve:
    """Over the agents, with the most error that their shared episodes can add."""
    count, means = len(curves), np.array([x.means[:slots] for x in curves])
    shared = np.mean([x.stderrs[:slots] for x in curves], axis=0)
    return Curve(count, means.mean(axis=0), count * (means.var(axis=0) + (count - 1) * shared**2))
