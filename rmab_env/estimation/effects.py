"""The average effect of acting: what it adds to the reward expected in the next slot."""

import itertools
import operator

import numpy as np
from scipy.special import stdtrit

from rmab_env.estimation.population import REFITS, Posterior
from rmab_env.model.action import TWO_ACTIONS
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import shown
from rmab_env.support.result import Row
from rmab_env.support.threads import thread_map

EVERY = "(all)"


def effects(posterior: Posterior, states: tuple[str, ...], rewards: Floats) -> list[Row]:
    """For each active action, a row for its average and one for each group and state."""
    problem, log = posterior.problem, posterior.problem.log
    members = np.bincount(log.group_of, minlength=len(log.groups))

    def averages(models: Floats) -> Floats:
        expected = problem.by_action(models) @ rewards
        by_arm = expected[:, ACTIVE:] - expected[:, PASSIVE, None]
        sums = np.zeros((len(members), *by_arm.shape[1:]))
        np.add.at(sums, log.group_of, by_arm / members[log.group_of, None, None])
        by_action = sums.swapaxes(0, 1).reshape(by_arm.shape[1], -1)
        return np.column_stack([by_arm.mean(axis=(0, 2)), by_action]).ravel()

    def drawn(refit: int) -> Floats:
        return averages(posterior.draw(refit, np.random.default_rng(refit)))

    refits, found = range(1, len(posterior.fits)), averages(posterior.estimate())
    errors = np.array(list(thread_map(drawn, refits))) - found
    freedom, variances = len(refits), np.square(errors).mean(axis=0)
    if len(posterior.fits[0].traits.loadings):  # refits reweigh whole arms, which may be few
        arms = len(log.arms)
        freedom, variances = min(freedom, arms - 1), variances * arms / (arms - 1)
    reach = stdtrit(freedom, 0.975) * np.sqrt(variances)
    places = [(EVERY, EVERY), *itertools.product(log.groups, states)]
    labels = [(action, *place) for action in log.actions[ACTIVE:] for place in places]
    numbers = np.column_stack([found, found - reach, found + reach]).tolist()
    keys = "action", "group", "state", "effect", "low", "high"
    return [
        dict(zip(keys, (*label, *own), strict=True))
        for label, own in zip(labels, numbers, strict=True)
    ]


def verdicts(rows: list[Row]) -> list[str]:
    """Each action's effects in a sentence."""
    by_action = itertools.groupby(rows, operator.itemgetter("action"))
    return [
        _verdict("acting" if name == TWO_ACTIONS[ACTIVE] else shown(name), list(own))
        for name, own in by_action
    ]


def _verdict(action: str, rows: list[Row]) -> str:
    """A single row counts only by Bonferroni's allowance for there being many."""
    overall, widening = rows[0], stdtrit(REFITS, 1 - 0.025 / len(rows)) / stdtrit(REFITS, 0.975)
    size = "{effect:+z.3g} (95% interval {low:z.3g} to {high:z.3g})".format(**overall)
    if not overall["low"] <= 0 <= overall["high"]:
        return f"On average, {action} changes an arm's expected reward in the next slot by {size}."
    if any(abs(row["effect"]) > widening * (row["high"] - row["effect"]) for row in rows):
        return f"In some states or groups {action} has an effect, but not on average: {size}."
    return f"The log does not show that {action} has any effect: the average estimate is {size}."
