"""Choose how strongly to pool, by forecasting each arm's later sightings from its earlier ones."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from rmab_env.estimation import pooling
from rmab_env.estimation.em import highest, normalised
from rmab_env.estimation.likelihood import expected_counts
from rmab_env.estimation.pooling import ROUGH, Strengths
from rmab_env.estimation.problem import FitProblem
from rmab_env.model.log import UNSEEN, Log
from rmab_env.support.arrays import Floats
from rmab_env.support.rounding import with_margin
from rmab_env.support.text import counted
from rmab_env.support.threads import reported_map

_STRENGTHS = (0.5, 1.5, 4.0, 10.0, 25.0, 60.0, 200.0, 1_000.0, math.inf)
_SHARED_STRENGTHS = (1.5, 4.0, 10.0, 25.0, 60.0, math.inf)
_SHARES = (0.2, 0.4, 0.6, 0.8, 1.0)  # of each arm's sightings; each is forecast from the last
_ROWS_FORECAST = 40_000  # a larger log is judged on a sample of its arms
_SMOOTHING = 0.5  # moves added to a row, so that a forecast never rules a move out
# The log-likelihood that a row's own departure must gain, since a list would rank by its noise.
_LEAD_NEEDED = 4.0

Centres = Callable[[FitProblem], Floats]  # each arm's centre, given a part of the log


class HeldOut(NamedTuple):
    """How well a fit to the first four fifths of each arm's log forecasts the last fifth.

    Attributes:
        model: The mean log-likelihood of a held-out sighting under the fit.
        memoryless: The same under a model in which a state says nothing about the next.
        margin: Half the width of the 95% interval of `model - memoryless`. It is NaN for one arm.
        sightings: The number of held-out sightings.

    >>> log = {"arm": ["a"] * 100, "time": list(range(100)), "state": ([0] * 5 + [1] * 5) * 10}
    >>> held_out = fit_arms(log, reward=[0, 1], pooling="all").held_out
    >>> held_out.sightings, held_out.model > held_out.memoryless
    (20, True)
    """

    model: float
    memoryless: float
    margin: float
    sightings: int

    def __str__(self) -> str:
        lead = self.model - self.memoryless
        return (
            f"On {counted(self.sightings, 'held-out sighting')} the mean log-likelihood is "
            f"{self.model:.4f}, against {self.memoryless:.4f} for a model that ignores the last "
            f"state: a lead of {with_margin(lead, self.margin, '.4f')}."
            + " So the log does not show that a state forecasts the next."
            * (lead <= 0 or lead <= self.margin)
        )


class Forecasts:
    """The log-likelihoods of later sightings, under each of several strengths.

    Args:
        how: The pooling, which says what strengths are tried.
        centres_from: Given all of the log but its last fifth, a function for the arms' centres.
            The default takes their groups' models.
    """

    def __init__(
        self,
        problem: FitProblem,
        how: str,
        centres_from: Callable[[FitProblem], Centres] | None = None,
    ) -> None:
        self._tried = _tried(problem, how)
        self._parts = parts = _parts(problem, _SHARES if len(self._tried) > 1 else _SHARES[-2:])
        centres_of = _group_centres if centres_from is None else centres_from(parts[-2])

        def scored(pair: tuple[FitProblem, FitProblem]) -> Floats:
            return _scores(*pair, centres_of(pair[0]), self._tried, problem.prior)

        scores = reported_map("forecasting", scored, list(itertools.pairwise(parts)))
        self._scores = np.stack(scores, axis=1)  # by strengths, share and arm

    def best(self, rng: np.random.Generator | None = None) -> Strengths:
        """The strengths that forecast best. With `rng`, the arms get random weights."""
        scores = self._scores.sum(axis=1)
        weights = 1 if rng is None else rng.exponential(size=scores.shape[1])
        return self._tried[self._position((scores * weights / np.mean(weights)).sum(axis=1))]

    def _position(self, totals: Floats) -> int:
        totals = totals - _LEAD_NEEDED * np.isfinite([each.own for each in self._tried])
        return int(np.flatnonzero(totals >= totals.max() - 1e-6)[-1])

    def held_out(self) -> HeldOut | None:
        """None if the log is too short to hold any of it out."""
        log = self._parts[-1].log
        known, whole = (_frequencies(part.log) for part in self._parts[-2:])
        sightings = (whole - known).sum(axis=1)
        if not (count := int(sightings.sum())):
            return None
        # Both models are chosen without a look at the share that is scored.
        model = self._scores[self._position(self._scores[:, :-1].sum(axis=(1, 2))), -1]
        strength = self._tried[0].own
        if len(self._tried) > 1:
            earlier = _frequencies(self._parts[-3].log)
            strength = max(_STRENGTHS, key=lambda s: _afresh(log, earlier, known, s).sum())
        memoryless = _afresh(log, known, whole, strength)
        lead, margin, arms = model - memoryless, math.nan, np.count_nonzero(sightings)
        if arms > 1:
            residuals = (lead - sightings * lead.sum() / count)[sightings > 0]
            margin = stdtrit(arms - 1, 0.975) * residuals.std(ddof=1) * math.sqrt(arms) / count
        return HeldOut(
            float(model.sum()) / count, float(memoryless.sum()) / count, float(margin), count
        )


def _tried(problem: FitProblem, how: str) -> list[Strengths]:
    if how == "none":
        return [Strengths(own=0.0)]
    if how == "all" or len(problem.log.arms) == len(problem.log.groups):  # each arm is its group
        return [Strengths()]
    shared = _SHARED_STRENGTHS if problem.action_effect else [math.inf]
    return list(itertools.starmap(Strengths, itertools.product(shared, _STRENGTHS)))


def _parts(problem: FitProblem, shares: Sequence[float]) -> list[FitProblem]:
    """For a sample of the arms, the logs of the first shares of each one's sightings."""
    rng, sample = np.random.default_rng(0), problem.sample(_ROWS_FORECAST)
    log, counts = sample.log, sample.sightings()
    seen = log.state != UNSEEN
    earlier = seen.cumsum() - seen - (counts.cumsum() - counts)[log.arm]  # sightings of its arm
    # Rounded at random, so that even an arm with two sightings is at times held out.
    offsets = rng.random(len(log.arms))
    lasts = ((share * (counts - 1) + offsets).astype(int)[log.arm] for share in shares)
    prior = max(problem.prior, _SMOOTHING / problem.states)
    return [
        replace(sample, prior=prior, log=log.take(np.flatnonzero(earlier <= last)))
        for last in lasts
    ]


def _group_centres(part: FitProblem) -> Floats:
    return highest(pooling.fit_groups(part, rough=True)).models[part.log.group_of]


def _scores(
    known: FitProblem, later: FitProblem, centres: Floats, tried: list[Strengths], prior: float
) -> Floats:
    """(strengths, arms) the log-likelihood of what `later` adds, under a fit to `known`."""
    before, after = known.by_arm(), later.by_arm()
    if tried == [Strengths(own=0.0)]:
        fits = [pooling.fit_alone(known, before, centres, ROUGH).models]
    else:
        counts = {
            strength: pooling.fit_near(before, centres, strength, prior, ROUGH).counts + prior
            for strength in set(map(min, tried))
        }
        fits = [pooling.departed(centres, counts[min(each)], *each) for each in tried]
    return np.array([expected_counts(after, m)[0] - expected_counts(before, m)[0] for m in fits])


def _frequencies(log: Log) -> Floats:
    seen, counts = log.state != UNSEEN, np.zeros((len(log.arms), len(log.states)))
    np.add.at(counts, (log.arm[seen], log.state[seen]), 1)
    return counts


def _afresh(log: Log, known: Floats, later: Floats, strength: float) -> Floats:
    """By arm, the log-likelihood of the later sightings if each state is drawn afresh."""
    smoothing = _SMOOTHING / known.shape[1]
    groups = np.full((log.group_of.max() + 1, known.shape[1]), smoothing)
    np.add.at(groups, log.group_of, known)
    laws = normalised(groups, groups)[log.group_of]
    if strength < math.inf:
        laws = normalised(known + (strength * laws if strength else smoothing), laws)
    return ((later - known) * np.log(laws)).sum(axis=1)
