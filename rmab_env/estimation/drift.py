"""Decide whether a fit needs the terms of `timeline`, and whether they can be told from acting.

The forecast errors of a fit without the terms give the slope and the curvature of the likelihood.
One Newton step then shows what adding the terms would do: to the likelihood, to the effect of each
action, and to that effect's variance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from rmab_env.estimation import pooling
from rmab_env.estimation.em import Peak, highest
from rmab_env.estimation.likelihood import Stretches, expected_counts
from rmab_env.estimation.population import ArmPosteriors
from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.timeline import TERMS, Timeline
from rmab_env.estimation.trait_fitting import Fitter, can_afford_terms
from rmab_env.model.log import UNSEEN
from rmab_env.support.arrays import Floats

ADJUSTED = (
    "The fit allows for change over the calendar and since an arm's first row. Its matrices are "
    "those of the log's end."
)
ENTANGLED = (
    "No effect or gain is stated: the date, or the time since an arm's first row, all but decides "
    "who is activated, so the log cannot tell acting from a change over time. Activate some arms, "
    "and not others, at the same dates and stages."
)
UNAFFORDABLE = (
    "No effect or gain is stated, and the matrices may credit acting with a change over time. The "
    "log mixes the two, and the fit cannot separate them with noisy signals, or with this many "
    "states and groups. Fit fewer states or groups, or a steadier period."
)

_ROWS_SCREENED, _ENTRIES_SCREENED = 200_000, 2e7  # a larger log is judged on a sample of its arms
_CHANCE = 0.001  # of finding drift in a steady log
_MOVED = 0.7  # standard errors of an effect
_BLURRED, _LOST = 1.5, 4.0  # factors on the variance of an effect


class _Step(NamedTuple):
    """What the terms would do."""

    fits_better: bool
    changes_effect: bool
    hides_effect: bool


def allowing_for_time(problem: FitProblem, groups: Peak) -> FitProblem:
    """The problem with a timeline if it needs one, and a doubt if no effect should be stated."""
    log = problem.log
    if not (problem.action_effect and log.has_actions):
        return problem
    exact = problem
    if problem.observation is not None:  # each signal stands for its likeliest state
        states = np.append(problem.observation.argmax(axis=0), UNSEEN)[log.state]
        shown = replace(log, states=("",) * problem.states, state=states)
        exact = replace(problem, log=shown, observation=None)
        groups = highest(pooling.fit_groups(exact, rough=True))
    timeline = Timeline.of(log)
    sample = exact.sample(min(_ROWS_SCREENED, _ENTRIES_SCREENED / groups.models[0].size))
    timed_sample = replace(sample, timeline=timeline)
    if not any(_step(timed_sample, timed_sample.by_group(), groups.models)):
        return problem
    # Arms that differ can look like drift while they settle, so look again with their traits.
    fitter = Fitter(exact, groups.counts)
    models = ArmPosteriors(sample).average(fitter.fit(fitter.start))
    step = _step(timed_sample, timed_sample.by_arm(), models)
    if not any(step):
        return problem
    timed = replace(problem, timeline=timeline, doubt=ENTANGLED if step.hides_effect else "")
    if problem.observation is None and can_afford_terms(timed, fitter.start):
        return timed
    return replace(problem, doubt=timed.doubt or (UNAFFORDABLE if step.changes_effect else ""))


def _step(problem: FitProblem, stretches: Stretches, models: Floats) -> _Step:
    """From the stretches' models. Every coefficient has a standard normal prior."""
    states = problem.states
    if not (count := len(stretches.weights)):
        return _Step(False, False, False)
    models = models.repeat(np.diff(stretches.by_model), axis=0)
    counts = expected_counts(stretches._replace(by_model=np.arange(count + 1)), models)[1]
    errors = problem.by_action(counts - counts.sum(axis=2, keepdims=True) * models)
    errors /= stretches.weights[:, None, None, None]
    # The slopes of each stretch's log-likelihood in a pull toward each state, and toward staying.
    pulls = np.dstack([errors.sum(axis=2), np.trace(errors, axis1=2, axis2=3)])
    common, design = pulls.sum(axis=1), problem.cells[1][stretches.cell]
    by_term = (design[:, :, None] * common[:, None]).reshape(count, -1)
    slopes = np.hstack([pulls[:, 1:].reshape(count, -1), common, by_term])
    slope = stretches.weights @ slopes
    curvature = slopes.T * stretches.weights @ slopes + np.eye(len(slope))

    steady = len(slope) - TERMS * (states + 1)
    before, after = np.linalg.inv(curvature[:steady, :steady]), np.linalg.inv(curvature)
    old, new = before @ slope[:steady], after @ slope
    freedom = (1 - after.diagonal()[steady:]).sum()
    contrasts = np.kron(
        np.eye(problem.actions - 1), np.pad(np.eye(states) - 1 / states, ((0, 0), (0, 1)))
    )
    own = slice(contrasts.shape[1])
    variance, widened = ((contrasts @ x[own, own] * contrasts).sum(axis=1) for x in (before, after))
    has_moved = np.square(contrasts @ (new[own] - old[own])) > _MOVED**2 * variance
    return _Step(
        chdtrc(max(freedom, 1), max(new @ slope - old @ slope[:steady], 0)) < _CHANCE,
        bool((has_moved | (widened > _BLURRED * variance)).any()),
        bool((widened > _LOST * variance).any()),
    )
