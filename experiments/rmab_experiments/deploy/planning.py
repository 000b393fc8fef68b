"""From arms and a log to the list of whom to activate next."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from rmab_env import InputError
from rmab_env.estimation.population import Population
from rmab_env.model.costs import Cost
from rmab_env.support import checks
from rmab_env.support.limits import MAX_EPISODES
from rmab_env.support.progress import Progress, reporting, stage
from rmab_env.support.result import Result, Row, Table
from rmab_experiments.deploy import listing, present
from rmab_experiments.deploy.gain import Scene, gain_in_words, per_slot, with_error_of_fit
from rmab_experiments.deploy.situation import Situation
from rmab_experiments.deploy.source import Source
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.blocks import Blocks
from rmab_experiments.evaluate.estimates import Estimate
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, builder_of, label_of
from rmab_policies import Policy

FORMATS: dict[str, str | None] = {"score": ".4f", "belief": None}

_SHORTENED = "The gain's horizon was shortened to save time; --horizon sets it."
_CROWDED = (
    "No gain is stated, as more arms were activated lately than the budget can serve again within "
    "max_rest."
)
_PART_OF_LOG = (
    "This log has fewer rows for each arm than the fitted one, and the gain counts only the "
    "evidence that it holds. Give the whole log to count all of it."
)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """The result of `plan`: which arms to activate in one slot. It prints as a table.

    Attributes:
        arms: The names of the arms to activate, best first.
        now: The slot, as the log would write it.
        ranking: The rows of all available arms: those of `arms`, and then the others by score.
        gain: The discounted reward above round robin's over the horizon, with its 95% `interval`.
            None if nothing was simulated, or if the fit cannot tell acting from time.
        round_robin: Round robin's own discounted reward.
        settings: The budget, discount and so on that were used.
        notes: What was assumed or left out.
        headlines: What to know before reading the list. They are shown above it.
        columns: The keys of each row.
        includes_fit_error: Whether the gain allows for the error of a fit. If not, it holds only
            if the arms' matrices are exact.

    >>> log = {"arm": ["a", "b", "a", "b"], "time": [0, 0, 1, 1], "state": [0, 1, 0, 1]}
    >>> plan(fit_arms(log, [0, 1], pooling="all"), log, budget=1, episodes=0).actions
    {'b': 'active'}
    """

    arms: list[str]
    now: str | float
    ranking: list[Row]
    gain: Estimate | None
    round_robin: Estimate | None
    settings: dict[str, Any]
    notes: list[str]
    headlines: tuple[str, ...] = ()
    columns: tuple[str, ...] = listing.COLUMNS
    includes_fit_error: bool = False

    @property
    def gain_per_slot(self) -> Estimate | None:
        """The gain in an average slot, where slots are weighted by the discount."""
        settings = self.settings
        return self.gain and per_slot(self.gain, settings["discount"], settings["horizon"])

    @property
    def title(self) -> str:
        """The heading of the list."""
        return f"Activate {len(self.arms):,} of {len(self.ranking):,} arms at {self.now}"

    @property
    def actions(self) -> dict[str, str]:
        """By the name of each arm on the list, the name of the action that it gets."""
        return {row["arm"]: row.get("action", "active") for row in self.rows()}

    def rows(self) -> list[Row]:
        """A row for each arm to activate."""
        return [dict(row) for row in self.ranking[: len(self.arms)]]

    def _shown(self) -> list[Table | str]:
        return [*self.headlines, Table("plan", self.rows(), self.title, FORMATS), *self.notes]


def plan(
    arms: Any,
    log: Any,
    budget: Cost,
    *,
    costs: Any = None,
    now: Any = None,
    unavailable: Any = (),
    drop_after: int | None = None,
    min_rest: int | None = None,
    max_rest: int | None = None,
    policy: PolicyLike | None = None,
    discount: float | None = None,
    horizon: float | None = None,
    at_most: bool | None = None,
    episodes: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **reading: Any,
) -> Plan:
    """Work out each arm's belief from a log, and choose which arms to activate next.

    Args:
        arms: A `Fitted`, an instance, or the path of a file of either.
        log: A path, a data frame, a dict of columns or a `Log`.
        budget: How many arms to activate. With costs, what a slot may spend: a number, or a dict
            by resource.
        costs: By the name of each active action, its cost: a number, or a dict by resource. One
            number serves for all actions. The default keeps the arms' own, which are 1 after a fit.
        now: A time or a date in the slot to plan. The default is the slot after the log's last.
        unavailable: Names to leave out, or the `Path` of a file of them.
        drop_after: Leave out the arms that were not seen in this many of the log's last slots.
        min_rest, max_rest: The fewest and the most slots that an arm rests between actions, as
            counted from the log. The defaults are the instance's. Overdue arms go longest first.
        policy: A name, a `Policy` class or a function of a view. The default is "whittle", or
            "lagrangian" if there are several active actions or resources.
        discount, horizon, at_most: The defaults are the instance's, or else 0.95, 50 and False.
            Without a horizon, the gain is that of the next 50 slots.
        episodes: How many to simulate for the gain over round robin. 0 skips the gain, and the
            default is smaller for larger problems.
        seed: The seed of that simulation, and of a policy's own random numbers.
        progress: Called with the work under way and the share of it that is done.
        **reading: Any arguments of `read_log`, such as `carry=["Phone"]` to add a column of the log
            to the list. By default the log is read in every way as the fitted one was.

    Returns:
        A `Plan`, with the list of arms and its estimated gain over round robin.

    Raises:
        InputError: If the log cannot be read or does not match the arms, an argument is invalid,
            or the budget could never keep `max_rest`.

    >>> log = {"arm": ["a", "b", "a", "b"], "time": [0, 0, 1, 1], "state": [0, 1, 0, 1]}
    >>> fitted = fit_arms(log, reward=[0, 1], pooling="all")
    >>> plan(fitted, log, budget=1, episodes=0).arms
    ['b']
    """
    seed = checks.seed(seed)
    if episodes is not None:
        episodes = checks.whole_number("episodes", episodes, low=0, limit=MAX_EPISODES)
        if episodes == 1:
            raise InputError("one episode gives no interval; use 2 or more, or 0 to skip the gain")
    if drop_after is not None:
        drop_after = checks.whole_number("drop_after", drop_after)
    if policy is not None:
        is_built = isinstance(policy, Policy) or hasattr(policy, "predict")
        if is_built or registry.agent_files(label_of(policy)):
            raise InputError(
                "a built policy or an agent is tied to its own instance, and a plan starts from "
                "other beliefs; give a name, a Policy class or a function of a view"
            )
        builder_of(policy)  # an unknown name is refused before the log is read
    given = {"discount": discount, "horizon": horizon, "at_most": at_most}
    given |= {"min_rest": min_rest, "max_rest": max_rest}
    with reporting(progress):
        with stage("reading", 0, 3), _without_budget_warnings():
            source = Source(arms, budget, costs, given)
            situation = Situation(source, log, reading, now, unavailable, drop_after)
        if policy is None:
            has_one_price = situation.roster.instance.kinds.costs.shape[1:] == (2, 1)
            policy = "whittle" if has_one_price else "lagrangian"
        label, build, now = label_of(policy), builder_of(policy), situation.time
        settings = {"now": now, "budget": source.budget, "policy": label, **source.settings}
        settings |= {
            **source.rests,
            "seed": seed,
            **({"drop_after": drop_after} if drop_after else {}),
        }
        settings["episodes"] = 0
        said = situation.notes, (*listing.headlines(situation),), listing.columns(situation)
        found = Plan([], now, [], None, None, settings, *said)
        if not len(situation.order):
            return found
        instance = situation.instance()
        with _without_budget_warnings(), blamed_on(label):
            with stage(f"preparing {label}", 1, 3):
                if label != "myopic":
                    present.check_noisy_kinds(instance, situation.beliefs)
                if label == "whittle" and (episodes == 0 or horizon is None):
                    instance = present.shortened(instance, is_simulated=episodes != 0)
                start = present.start_of(instance, situation.beliefs, build, seed)
                ranking, chosen = listing.ranking(situation, start)
                found = replace(found, arms=[x["arm"] for x in ranking[:chosen]], ranking=ranking)
                found.notes.extend(listing.remarks(start, ranking, chosen, label))
                found.notes.extend(listing.rule_remarks(ranking, chosen))
            if episodes is None:
                episodes = present.default_episodes(instance, start.policy)
            population = situation.population() if episodes else None
            if population is not None and population.problem.doubt:
                found = replace(found, headlines=(population.problem.doubt, *found.headlines))
            elif episodes and isinstance(instance.max_rest, tuple):
                found.notes.append(_CROWDED)
            elif episodes:
                if instance.horizon < present.gain_slots(settings["horizon"]):
                    found.notes.append(_SHORTENED)
                settings.update(horizon=instance.horizon, episodes=episodes)
                with stage("simulating", 2, 3):
                    found = _with_gain(found, situation, population, start, build)
    return found


@contextlib.contextmanager
def _without_budget_warnings() -> Iterator[None]:
    """For the instances made on the way, so that a plan warns once of an unaffordable action."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*can never be taken")
        yield


def _with_gain(
    found: Plan,
    situation: Situation,
    population: Population | None,
    start: present.Start,
    build: registry.Builder,
) -> Plan:
    episodes, seed = found.settings["episodes"], found.settings["seed"]
    if population is None:
        blocks = Blocks.of(
            start.instance, episodes, present.gain_slots(start.instance.horizon), seed
        )
        own, by_turns = present.beside_round_robin(start, blocks)
        gain, turns = Estimate.of(own - by_turns), Estimate.of(by_turns)
    else:
        history = situation.roster.history.of_arms(situation.order)
        scene = Scene(start.instance, history, situation.slot, population)
        gain, turns = with_error_of_fit(start, scene, build, episodes, seed)
        if situation.lacks_fitted_rows():
            found.notes.append(_PART_OF_LOG)
    has_fit = population is not None
    headline, note = gain_in_words(gain, turns, start.instance, situation.log, has_fit)
    found.notes.append(note)
    said = headline, *found.headlines
    return replace(found, gain=gain, round_robin=turns, includes_fit_error=has_fit, headlines=said)
