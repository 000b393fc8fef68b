"""What a plan gains over round robin, allowing for the error of the fit that it rests on.

The plan is played in worlds whose matrices are drawn from the fit's posterior, while it keeps the
beliefs of its own estimates. The spread of its gain over worlds drawn under the refits gives the
interval. A plan also favours whatever the fit overrates. That optimism is measured by making a plan
from each refit, and seeing how much less it gains under the main fit than under its own. Such a
plan uses traits only if the real one does, which would otherwise be charged for errors it avoids.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from rmab_baselines import Myopic
from rmab_env import Instance
from rmab_env.beliefs.from_log import LoggedRows, beliefs_at
from rmab_env.estimation.population import REFITS, Population, Posterior
from rmab_env.model.costs import Cost
from rmab_env.model.kinds import ACTIVE, OBSERVED
from rmab_env.model.log import Log
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import shown
from rmab_env.support.progress import stage
from rmab_env.support.rounding import last_place
from rmab_env.support.text import counted
from rmab_experiments.deploy import present
from rmab_experiments.deploy.present import Start, World
from rmab_experiments.deploy.rests import with_rests, without_end
from rmab_experiments.evaluate.blocks import Blocks
from rmab_experiments.evaluate.estimates import Estimate
from rmab_policies import IndexPolicy, Policy

_ARMS_FOR_OPTIMISM, _FEWEST_ARMS = 8_000, 100  # the first is divided by the square of the states


class Scene(NamedTuple):
    """The arms to choose from, with their rows of the log and their fit, at the slot `now`."""

    instance: Instance
    history: LoggedRows
    now: int
    population: Population

    def part(self, arms: Ints) -> "Scene":
        """Some of the arms, with their share of the budget."""
        own, share = self.instance, len(arms) / len(self.instance.arms)
        if (deadlines := without_end(own).deadlines) and isinstance(own.max_rest, int):
            share = max(share, math.ceil(len(arms) / (own.max_rest + 1)) / deadlines.places.item())
        budget: Cost = max(1, round(own.limits[0] * share))
        if budget_of(own).units is None:  # what could be afforded still can
            dearest = np.minimum(own.kinds.costs.max(axis=(0, 1)), own.limits)
            budget = dict(zip(own.resources, np.maximum(own.limits * share, dearest), strict=True))
            budget = budget if isinstance(own.budget, Mapping) else budget["budget"]
        instance = own.part(arms).replace(budget=budget)
        if own.rested is not None:
            rested = np.array(own.rested)[arms]
            instance = with_rests(instance, own.min_rest, own.max_rest, rested)
        return Scene(instance, self.history.of_arms(arms), self.now, self.population.of_arms(arms))

    def world(self, models: Floats, *, noisy: bool = True) -> World:
        """The arms as they would be with these matrices, or with exact signals too."""
        own, problem = self.instance, self.population.problem
        costs = np.moveaxis(own.kinds.costs[own.kind_of], -1, 0)
        by_resource = dict(zip(own.resources, costs, strict=True))
        settings = "budget", "discount", "horizon", "at_most", *own.rule_settings
        with_signals = functools.partial(
            Instance.from_action_arrays,
            problem.by_action(models),
            own.kinds.rewards[own.kind_of],
            by_resource if isinstance(own.budget, Mapping) else costs[0],
            action_names=(actions := problem.log.actions),
            initial_belief=models[:, -1],
            observed=own.sights == OBSERVED,
            **{key: getattr(own, key) for key in settings},
        )
        instance = with_signals(observations=dict.fromkeys(actions[ACTIVE:], problem.observation))
        beliefs = beliefs_at(instance, self.history, self.now)
        if problem.observation is not None and not noisy:
            instance = with_signals(observations=None)
        return World(instance, beliefs)


def with_error_of_fit(
    start: Start, scene: Scene, build: Callable[[Instance], Policy], episodes: int, seed: int
) -> tuple[Estimate, Estimate]:
    """The discounted gain, and round robin's return. About `episodes` are played for each score."""
    refits = min(len(scene.population.fits) - 1, REFITS)
    episodes = max(2, math.ceil(episodes / refits))
    slots = present.gain_slots(scene.instance.horizon)
    Blocks(4 * refits * episodes, slots, seed, 1).check_steps(scene.instance, start.policy.effort)
    arms, states = len(scene.instance.arms), scene.population.problem.states
    posterior, size = Posterior(scene.population), _ARMS_FOR_OPTIMISM // states**2
    # Policies without an index take far longer to build.
    size = max(_FEWEST_ARMS, size if isinstance(start.policy, IndexPolicy | Myopic) else size // 10)

    def worlds(scene: Scene, posterior: Posterior, refit: int) -> list[World]:
        """Under the main fit and under a refit, from the same random numbers."""
        draws = (posterior.draw(fit, np.random.default_rng([seed, refit])) for fit in (0, refit))
        return [scene.world(models) for models in draws]

    def returns(start: Start, worlds: list[World], refit: int) -> Floats:
        """(worlds, 2) the mean return of the plan, and of round robin."""
        blocks = Blocks.of(start.instance, episodes, slots, [seed, refit])
        return np.mean([present.beside_round_robin(start, blocks, each) for each in worlds], axis=2)

    scores, optimism = np.empty((refits, 2, 2)), np.empty(refits)
    for refit in range(1, refits + 1):
        with stage("the fit's error", refit - 1, refits):
            drawn = worlds(scene, posterior, refit)
            scores[refit - 1] = returns(start, drawn, refit)
            sample, sample_posterior = scene, posterior
            if arms > size:
                some = np.random.default_rng([seed, refit]).choice(arms, size, replace=False)
                sample = scene.part(np.sort(some))
                drawn = worlds(sample, sample_posterior := Posterior(sample.population), refit)
            # Solving noisy arms again for every refit would take minutes.
            known = sample.world(sample_posterior.estimate(refit), noisy=False)
            replanned = present.start_of(known.instance, known.beliefs, build, seed)
            under_main, under_own = returns(replanned, drawn, refit) @ [1, -1]
            optimism[refit - 1] = (under_own - under_main) * arms / len(sample.instance.arms)
    gains = scores @ [1, -1]
    return _estimate(gains[:, 0] - optimism, gains[:, 1]), _estimate(*scores[:, :, 1].T)


def _estimate(centres: Floats, spread: Floats) -> Estimate:
    """The mean of `centres`, as uncertain as one of `spread`. Its samples are those, moved."""
    mean = float(centres.mean())
    stderr = math.sqrt(spread.var(ddof=1) + centres.var(ddof=1) / len(centres))
    return Estimate(mean, stderr, spread - spread.mean() + mean)


def per_slot(total: Estimate, discount: float, horizon: float) -> Estimate:
    """A discounted total as the constant amount in each slot that would add up to it."""
    horizon = present.gain_slots(horizon)
    slots = (1 - discount**horizon) / (1 - discount) if discount < 1 else horizon
    return Estimate(total.mean / slots, total.stderr / slots, total.samples / slots)


def gain_in_words(
    gain: Estimate, turns: Estimate, instance: Instance, log: Log, has_fit: bool
) -> tuple[str, str]:
    """The gain in a slot, to lead with, and a note on the discounted total."""
    each = per_slot(gain, instance.discount, instance.horizon)
    is_named = log.clock.unit != "number" and str(log.clock.slot).isalpha()
    slot = log.clock.slot if is_named else "slot"
    amount = f"{_rounded(each)} {_unit_of_reward(instance)} per {slot} ({_interval(each)})"
    if not has_fit:
        headline = (
            f"If the arms' matrices are exact, planning in this way gains {amount} over round "
            "robin. If they are estimates, the real gain can be far less, or none: plan from what "
            "rmab fit (fit_arms in Python) gives today, which allows for their error."
        )
    elif gain.interval[0] > 0:
        headline = f"Compared with round robin, planning in this way gains about {amount}."
    else:
        headline = (
            "The log does not show that the list beats round robin. The estimated gain is "
            f"{amount}."
        )
    covers = (
        "The gain allows for errors in the fit, which lead a plan to favour overrated arms."
        if has_fit
        else f"The interval covers only the error of simulating {len(gain.samples):,} episodes."
    )
    slots = present.gain_slots(instance.horizon)
    summed = "discounted" if instance.discount < 1 else "total"
    return headline, (
        f"Over {counted(slots, 'slot')}, the gain on the available arms adds up to "
        f"{_rounded(gain)} in {summed} reward ({_interval(gain)}), where round robin earns "
        f"{turns.mean:,.6g}. {covers}"
    )


def _unit_of_reward(instance: Instance) -> str:
    """Where the reward counts the arms in one state, say so."""
    rewards, labels = instance.kinds.rewards, instance.arms[0].state_labels
    first = rewards[0, ACTIVE]
    if labels and set(first) == {0, 1} and first.sum() == 1 and (rewards == first).all():
        return f"arms in the state {shown(labels[first.argmax()])}"
    return "in reward"


def _rounded(estimate: Estimate, value: float | None = None) -> str:
    """The mean or another value, to about the second digit of the margin."""
    digits = last_place(estimate.margin) if estimate.margin > 1e-9 else 3
    return f"{estimate.mean if value is None else value:z,.{max(digits, 0)}f}"


def _interval(estimate: Estimate) -> str:
    return "95% interval " + " to ".join(_rounded(estimate, end) for end in estimate.interval)
