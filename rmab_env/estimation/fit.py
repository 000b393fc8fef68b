"""Estimate arms from a log, and say how far to trust them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.estimation import pooling
from rmab_env.estimation.cautions import cautions, is_of_calls_alone
from rmab_env.estimation.drift import allowing_for_time
from rmab_env.estimation.em import Peak, at, highest, normalised
from rmab_env.estimation.fitted import Fitted
from rmab_env.estimation.forecasts import Forecasts
from rmab_env.estimation.likelihood import consecutive_sightings
from rmab_env.estimation.population import Posterior, fit_population
from rmab_env.estimation.problem import FitProblem
from rmab_env.files.logs.reading import read_for
from rmab_env.files.logs.states import places, reward_question
from rmab_env.files.questions import flag
from rmab_env.model.action import TWO_ACTIONS, Action, two_actions
from rmab_env.model.arm import Arm
from rmab_env.model.arm_fields import check_size
from rmab_env.model.from_arrays import arms_from_arrays
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.log import UNSEEN, Log
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_PASS_WORK, MAX_STATES
from rmab_env.support.progress import Progress, reporting, stage
from rmab_env.support.spelling import cell_text
from rmab_env.support.text import counted

_POOLINGS = ("none", "partial", "all")
_ARM_TOLERANCE = 1e-7

Rewards = ArrayLike | Mapping[Any, float]


def fit_arms(
    log: Any,
    reward: Rewards | None = None,
    *,
    pooling: str = "partial",
    prior: float = 0,
    action_effect: bool | None = None,
    passive_reward: Rewards | None = None,
    observation: ArrayLike | None = None,
    observed: bool = False,
    progress: Progress | None = None,
    **reading: Any,
) -> Fitted:
    """Estimate each arm's transition matrices from a log, by maximum likelihood or with a prior.

    Args:
        log: A path, a data frame or a dict of columns, long or wide; or a `Log`.
        reward: What each state pays, by name. If the states are numbers, yes and no, or in a stated
            order, a list serves too, and the default runs evenly from 0 to 1.
        pooling: "none" fits each arm alone, "all" fits one chain to each group, and "partial"
            models how the arms of a group differ, and gives each its posterior mean.
        prior: A number of transitions that is added to the count of every entry.
        action_effect: Whether to fit the active matrix apart from the passive one. The default
            does so if the log records actions. To plan from a log of calls alone, give it.
        passive_reward: What each state pays in a passive slot. The default is `reward` with
            `action_effect`, and otherwise zero.
        observation: A known (K, signals) matrix. The log then holds signals of hidden states.
        observed: Whether the fitted arms' states will be seen before every decision.
        progress: Called with the work under way and the share of it that is done.
        **reading: Any arguments of `read_log`, such as `state="Status"` or `slot="week"`.

    Returns:
        A `Fitted`, with the arms, their intervals and a check on held-out data.

    Raises:
        InputError: If the log cannot be read, no arm is seen twice, or an argument is invalid.
        TooLargeError: If the log has too many states or rows.

    >>> log = {"arm": ["a"] * 9, "time": list(range(9)), "state": [0, 0, 0, 0, 1, 1, 1, 1, 0]}
    >>> fit_arms(log, reward=[0, 1], pooling="all").arms[0].transition.round(2).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """
    checks.one_of("pooling", pooling, _POOLINGS)
    is_zero = isinstance(prior, int | float) and prior == 0
    prior = 0.0 if is_zero else checks.positive_number("prior", prior)
    signals = None if observation is None else _signal_matrix(observation, observed)
    if action_effect is not None:
        action_effect = checks.flag("action_effect", action_effect)
    has_signals = signals is not None
    rewarded = None if has_signals else _names_in(reward)
    with reporting(progress):
        log = read_for(
            log, reading, rewarded=rewarded, action_effect=action_effect, has_signals=has_signals
        )
        effect = log.has_actions if action_effect is None else action_effect
        names = log.states
        if signals is not None:
            log, names = _with_signals(log, signals.shape[1]), tuple(map(str, range(len(signals))))
        problem = FitProblem(log, len(names), effect, signals, prior)
        _check(problem)
        fields, notes = _rewards(names, reward, passive_reward, effect)
        question = "" if has_signals else _reward_question(log, reward, passive_reward)
        if question and effect:
            raise InputError(question)
        if question:
            notes.append(f"Before the arms can be saved or planned with: {question}.")
        fields |= {"observation": signals, "observed": observed}
        fitted = _fit(problem, pooling, names, fields, notes)
    is_open = action_effect is None and is_of_calls_alone(log)
    return replace(fitted, _reward_question=question, _is_effect_open=is_open)


def _fit(
    problem: FitProblem, how: str, states: tuple[str, ...], fields: dict[str, Any], notes: list[str]
) -> Fitted:
    log, posterior, population = problem.log, None, None
    with stage("the groups", 1, 4):
        groups, peaks = _fit_groups(problem)
        problem = allowing_for_time(problem, groups)
    with stage("how arms differ" if how == "partial" else "held-out sightings", 2, 4):
        if how == "partial" or problem.timeline is not None:
            population, forecasts, sampled = fit_population(problem, groups.counts)
            problem = population.problem
        if problem.timeline is not None:
            groups, peaks = _fit_groups(problem)
        forecasts = forecasts if how == "partial" else Forecasts(problem, how)
    with stage("the arms", 3, 4):
        stretches, centres = problem.by_arm(), groups.models[log.group_of]
        if how == "none":
            arms, strength = pooling.fit_alone(problem, stretches, centres, _ARM_TOLERANCE), 0.0
        elif how == "all":
            arms, strength = at(stretches, centres), math.inf
        elif population is not None:
            posterior = Posterior(population, None if population.basis == "traits" else centres)
            arms, strength = at(stretches, posterior.estimate()), posterior.strength()
            if posterior.has_traits:
                groups = groups._replace(models=population.fits[0].traits.average())
            if sampled < len(log.arms):
                notes.append(
                    f"How arms differ was fitted to a sample of {sampled:,} of them. "
                    "Each arm's own rows were all used."
                )
    if stopped := int((~(arms if how == "none" else groups).converged).sum()):
        notes.append(
            f"{counted(stopped, 'fit')} reached the limit of iterations before converging."
        )

    def built(models: Floats, names: tuple[str, ...]) -> Sequence[Arm]:
        matrices, given = problem.by_action(models), dict(fields)
        given |= {"transition": matrices[:, PASSIVE], "active_transition": matrices[:, ACTIVE]}
        further = [
            Action(matrix, fields["reward"], observation=problem.observation)
            for matrix in matrices.swapaxes(0, 1)[ACTIVE + 1 :]
        ]
        if named := None if log.actions == TWO_ACTIONS else log.actions:
            given.setdefault("passive_reward", np.zeros(len(states)))
        actions, observed = [*two_actions(given), *further], fields["observed"]
        start = None if problem.observation is None else models[:, -1]
        return arms_from_arrays(actions, None, start, observed, names, states, named).for_users()

    return Fitted(
        built(arms.models, log.arms),
        states,
        float(arms.log_likelihoods.sum()),
        dict(zip(log.groups, built(groups.models, log.groups), strict=True)),
        strength,
        problem.by_action(arms.counts).sum(axis=3),
        forecasts.held_out(),
        (*log.notes, *notes, *cautions(problem, states, peaks)),
        problem,
        (groups, arms),
        posterior,
        population,
    )


def _fit_groups(problem: FitProblem) -> tuple[Peak, list[Peak]]:
    """The best peak, and all. A row that a group never used is other groups', or other actions'."""
    groups = highest(peaks := pooling.fit_groups(problem))
    totals = groups.counts.sum(axis=0)
    any_action = sum(np.split(totals[:-1], problem.actions))
    others = np.vstack([any_action] * problem.actions + [totals[-1]])
    fallback = normalised(totals, normalised(others, groups.models[0]))
    unused = (groups.counts + problem.prior).sum(axis=2, keepdims=True) == 0
    return groups._replace(models=np.where(unused, fallback, groups.models)), peaks


def _check(problem: FitProblem) -> None:
    log, states = problem.log, problem.states
    if states > MAX_STATES:
        raise TooLargeError(
            f"the log has {states:,} states; the limit is {MAX_STATES}, so merge them into fewer"
        )
    check_size(len(log.arms), states)
    if not consecutive_sightings(log.arm, log.state).size:
        raise InputError("no arm is seen twice, so the log holds no transition to learn from")
    if problem.observation is not None:
        for z in np.intersect1d(np.flatnonzero(~problem.observation.any(axis=0)), log.state):
            raise InputError(
                f"by observation no state shows {shown(log.states[z])}, but the log does"
            )
    if (work := float(len(log.arm) + len(log.arms) * states) * states**2) > MAX_PASS_WORK:
        raise TooLargeError(
            f"one pass over the log takes {work:.0e} operations; the limit is {MAX_PASS_WORK:.0e}. "
            "Use fewer states or rows"
        )


def _signal_matrix(observation: ArrayLike, observed: bool) -> Floats:
    matrix = checks.number_array("observation", observation)
    states = len(matrix) if matrix.ndim else 1
    arm = Arm(np.eye(states), np.zeros(states), observation=matrix, observed=observed)
    return np.array(arm.observation)


def _with_signals(log: Log, signals: int) -> Log:
    """The log with its states numbered as the columns of the signal matrix."""
    numbered = tuple(map(str, range(signals)))
    if len(log.states) == signals:
        return log
    if not set(log.states) <= set(numbered):
        raise InputError(
            f"observation has {signals} columns, but the log shows {shown(list(log.states))}; "
            "give every signal's name, in the order of the columns, as states"
        )
    columns = np.array([*map(int, log.states), UNSEEN])
    return replace(log, states=numbered, state=columns[log.state])


def _names_in(rewards: Any) -> list[str] | None:
    return [cell_text(name) for name, _ in rewards.items()] if hasattr(rewards, "items") else None


def _reward_question(log: Log, reward: Rewards | None, passive: Any) -> str:
    """Empty unless the rewards rest on an order of the states that nobody stated."""
    if log.is_ordered:
        return ""
    if _names_in(reward) is None:
        return f"{reward_question(log.states)} (in Python: reward=, missing=)"
    if passive is None or _names_in(passive) or len(set(passive)) == 1:
        return ""
    by_name = flag("passive_reward", [f"{state}=NUMBER" for state in log.states])
    return f"the states have no order of their own, so give {by_name} (in Python: passive_reward=)"


def _rewards(
    states: tuple[str, ...], reward: Rewards | None, passive: Rewards | None, action_effect: bool
) -> tuple[dict[str, Any], list[str]]:
    notes = []
    if reward is None:
        reward = np.linspace(0, 1, len(states))
        pairs = ", ".join(map("{} = {:.3g}".format, states[:10], reward))
        notes.append(
            f"No reward was given, so it was assumed: {pairs}. Check that before you plan."
        )
    if passive is None and action_effect:
        passive = reward
        notes.append("A state is taken to pay the same whether or not its arm is active.")
    given = {"reward": reward, "passive_reward": passive}
    return {key: _by_state(key, x, states) for key, x in given.items() if x is not None}, notes


def _by_state(field: str, value: Any, states: tuple[str, ...]) -> Floats:
    if (named := _names_in(value)) is not None:
        by_place = dict(zip(places(named, states), dict(value).values(), strict=True))
        if len(named) != len(states) or by_place.keys() != set(range(len(states))):
            raise InputError(
                f"{field} names {shown(named)}, but the states are {shown(list(states))}"
            )
        value = [by_place[n] for n in range(len(states))]
    vector = checks.number_array(field, value)
    if vector.shape != (len(states),):
        raise InputError(f"{field} must have a number for each of the states {shown(list(states))}")
    return vector
