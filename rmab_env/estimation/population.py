"""What a log says of its arms, allowing for how they differ, and how sure that is.

A population holds a main fit and refits of it. Under any of them each arm has a posterior, from
which its matrices are estimated or drawn. Draws under the refits therefore vary by all that the log
leaves unknown: about the population, and about each arm within it.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmab_env.beliefs.from_log import LoggedRows
from rmab_env.estimation import pooling
from rmab_env.estimation.forecasts import Centres, Forecasts
from rmab_env.estimation.intervals import logit
from rmab_env.estimation.patterns import ArmEvidence
from rmab_env.estimation.pooling import Strengths
from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.trait_fitting import Fitter
from rmab_env.estimation.traits import Traits
from rmab_env.model.clock import Clock
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import stage
from rmab_env.support.threads import reported_map, spans, thread_map

REFITS = 16

# The spread of 16 refits is itself uncertain by a fifth. A small log can afford more.
_SMALL_LOG, _SMALL_LOG_REFITS = 500, 64  # rows
_UNTESTED_STRENGTH = 10.0  # of a centre that the log cannot vouch for
_WEIGHTS_AT_A_TIME, _FINE_WORK = 2e6, 3e9
_FINE_TIMED = 5_000  # entries of the models of all cells, if each is to have 1,024 points


class Fit(NamedTuple):
    traits: Traits
    strengths: Strengths


class Population(NamedTuple):
    """A log with the fits of how its arms differ. The main fit is first.

    Attributes:
        basis: What the fitted arms were estimated from: their "group" alone, their own "counts"
            as well, or their "traits" too.
    """

    problem: FitProblem
    fits: list[Fit]
    basis: str

    def of_arms(self, places: Ints) -> "Population":
        """These arms, in this order."""
        return self._replace(problem=self.problem.of_arms(places))

    def given(self, rows: LoggedRows, group_of: Ints, clock: Clock) -> "Population":
        """The same fits, for arms with these rows and groups."""
        log = replace(self.problem.log, arms=("",) * len(group_of), group_of=group_of, clock=clock)
        log = replace(log, arm=rows.arm, slot=rows.slot, state=rows.shown, action=rows.action)
        return self._replace(problem=replace(self.problem, log=log))


def fit_population(problem: FitProblem, pooled: Floats) -> tuple[Population, Forecasts, int]:
    """The population, the forecasts that chose its strengths, and how many arms gave its traits.

    `pooled` has each group's expected counts if its arms are taken to be alike. The basis is
    "traits" only if they explain the log better than chance would.
    """
    with stage("traits", 0, 3):
        fitter = Fitter(problem, pooled)
        without = fitter.start._replace(loadings=0 * fitter.start.loadings)
        main, alike = thread_map(fitter.fit, [fitter.start, without])
        lead = fitter.log_likelihood(main) - fitter.log_likelihood(alike)
        has_traits = lead > len(main.loadings) * problem.states * (problem.states - 1)
        fitter.learn_curvature(main)
        main = fitter.fit(main)
        problem = replace(problem, terms=main.terms)

    def centres_from(known: FitProblem) -> Centres:
        traits = fitter.on(known).fit(main)
        return lambda part: ArmPosteriors(part).average(traits)

    with stage("held-out sightings", 1, 3):
        forecasts = Forecasts(problem, "partial", centres_from if has_traits else None)

    def refit(rng: np.random.Generator) -> Fit:
        return Fit(fitter.fit(main, rng), forecasts.best(rng))

    fits = [Fit(main, forecasts.best())]
    is_small = problem.action_effect and len(problem.log.arm) <= _SMALL_LOG
    refits = _SMALL_LOG_REFITS if is_small else REFITS
    with stage("refits", 2, 3):
        fits += reported_map("refitting", refit, np.random.default_rng(0).spawn(refits))
    return Population(problem, fits, "traits" if has_traits else "counts"), forecasts, fitter.arms


class ArmPosteriors:
    """Each arm's posterior over its traits, given its log."""

    def __init__(self, problem: FitProblem) -> None:
        self.problem, self._evidence = problem, ArmEvidence(problem)
        self.is_weighted_down = self._evidence.shares < 1  # its own counts say more than its traits
        group_of = problem.log.group_of
        self._members = {group: np.flatnonzero(group_of == group) for group in np.unique(group_of)}

    def _weights(self, traits: Traits, *, fine: bool = False) -> Iterator[tuple[Ints, Floats, int]]:
        """Some arms of one group, their weights on the points, and the group."""
        table, prior = self._evidence.table(traits, fine=fine), traits.chances(fine=fine)
        for group, members in self._members.items():
            for part in spans(len(members), _WEIGHTS_AT_A_TIME / len(prior)):
                yield members[part], self._evidence.posteriors(table, prior, members[part]), group

    def average(
        self, traits: Traits, of: Callable[[Floats], Floats] | None = None, *, fine: bool = False
    ) -> Floats:
        """(arms, rows, K) the mean of each arm's model, or of a function of its entries."""
        patterns, states = self._evidence.patterns, self.problem.states
        work = (patterns.stops - patterns.starts + states).sum() * states**2 * 1024
        cells = len(self._evidence.design)
        fine = fine and work < _FINE_WORK and (cells - 1) * traits.means.size < _FINE_TIMED
        models = traits.models(fine=fine)
        values = models if of is None else of(models)
        if models.shape[-1] == 1:
            return values[self.problem.log.group_of, ..., 0]
        out = np.empty((len(self.problem.log.arms), *values.shape[1:-1]))
        for arms, weights, group in self._weights(traits, fine=fine):
            out[arms] = np.tensordot(weights, values[group], (1, -1))
        return out

    def draw(self, traits: Traits, rng: np.random.Generator) -> Floats:
        """(arms, rows, K) a model for each arm."""
        models, uniforms = traits.models(), np.empty(len(self.problem.log.arms))
        uniforms[self.problem.shuffled] = rng.random(len(uniforms))
        points = np.zeros(len(uniforms), dtype=int)
        if len(traits.loadings):
            for arms, weights, _ in self._weights(traits):
                points[arms] = (weights.cumsum(axis=1) >= uniforms[arms, None]).argmax(axis=1)
        return models[self.problem.log.group_of, :, :, points]


class Posterior:
    """Each arm's model under a population's fits, which are numbered from 0 for the main one.

    Args:
        centres: The arms' centres under the main fit, if not those that their traits give.
    """

    def __init__(self, population: Population, centres: Floats | None = None) -> None:
        self.problem, self.fits, self._basis = population
        self.by_traits = ArmPosteriors(self.problem)
        self.has_traits = centres is None
        main = self.fits[0].traits
        self.centres = self.by_traits.average(main, fine=True) if centres is None else centres
        self._outliers, self._outliers_counts = pooling.outlying(self.problem, self.centres)

    @functools.cached_property
    def _counts(self) -> Floats:
        """Each arm's moves, with its gaps filled in under the main fit."""
        problem, strength = self.problem, min(self.fits[0].strengths)
        near = pooling.fit_near(problem.by_arm(), self.centres, strength, problem.prior, 1e-6)
        is_outlier = self._outliers[:, None, None] < strength
        return np.where(is_outlier, self._outliers_counts, near.counts) + problem.prior

    def row_strengths(self) -> Floats:
        """By arm, the moves that its centre is worth against both departures, for its intervals."""
        (traits, (shared, own)), log = self.fits[0], self.problem.log
        if not len(traits.loadings) and len(log.arms) > len(log.groups):
            own = min(own, _UNTESTED_STRENGTH)
        capped = np.where(self.by_traits.is_weighted_down, _UNTESTED_STRENGTH, math.inf)
        with np.errstate(divide="ignore"):
            return 1 / (1 / shared + 1 / np.minimum(self._outliers, capped).clip(max=own))

    def strength(self) -> float:
        """The strength of the Dirichlet prior that spreads a group's arms as widely as the fit."""
        (traits, strengths), problem = self.fits[0], self.problem
        share = sum(1 / (1 + each) for each in strengths)  # of the most variance a row can have
        if self.has_traits:
            models = traits.models()[:, : problem.states * problem.fitted_actions]
            mean, square = (each @ traits.chances() for each in (models, models**2))
            share += (square - mean**2).sum() / (mean * (1 - mean)).sum()
        share += np.mean(1 / (1 + self._outliers))
        return float(f"{1 / min(share, 0.9) - 1:.2g}") if share else math.inf

    def estimate(self, fit: int = 0) -> Floats:
        """(arms, rows, K) the posterior means, on the same basis as the fitted arms."""
        traits = self.fits[fit].traits
        if not fit:
            centres = self.centres
        elif self._basis == "traits":
            centres = self.by_traits.average(traits)
        else:
            centres = traits.average()[self.problem.log.group_of]
        return centres if self._basis == "group" else self._departed(centres, fit, None)

    def draw(self, fit: int, rng: np.random.Generator) -> Floats:
        """(arms, rows, K) models that the arms might really have."""
        return self._departed(self.by_traits.draw(self.fits[fit].traits, rng), fit, rng)

    def _departed(self, centres: Floats, fit: int, rng: np.random.Generator | None) -> Floats:
        strengths = self.fits[fit].strengths
        shared, own = strengths.shared, np.minimum(self._outliers, strengths.own)
        if min(shared, own.min()) == math.inf:
            return centres
        order, models = self.problem.shuffled, np.empty_like(centres)
        counts = self._counts[order]
        models[order] = pooling.departed(centres[order], counts, shared, own[order], rng)
        return models

    def log_odds(self) -> tuple[Floats, Floats]:
        """The mean and variance of the log-odds of each entry of the centres, over all fits."""

        def powers(models: Floats) -> Floats:
            return np.stack([odds := logit(models), odds**2], axis=1)

        middle = self.by_traits.average(self.fits[0].traits, powers, fine=True)[:, 0]
        moments = sum(self.by_traits.average(fit.traits, powers) for fit in self.fits[1:])
        mean, square = np.moveaxis(np.divide(moments, len(self.fits) - 1), 1, 0)
        return middle, np.maximum(square - 2 * middle * mean + middle**2, 0)

    def group_log_odds(self) -> tuple[Floats, Floats]:
        """Likewise, for each group's average model."""
        odds = np.array([logit(fit.traits.average()) for fit in self.fits])
        return odds[0], np.square(odds[1:] - odds[0]).mean(axis=0)
