"""Score arms at their present beliefs, and simulate a policy from there beside round robin.

Policies keep tables of the beliefs that follow from the initial ones. So the present beliefs
become the initial beliefs of a new instance, and any policy serves, with its kernels for many arms.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmab_baselines import LPUpdate, Optimal, RoundRobin
from rmab_env import Arm, InputError, Instance, TooLargeError, View
from rmab_env.beliefs.bayes import noisy_arms
from rmab_env.model.arms import Arms
from rmab_env.model.kinds import NEVER, NOISY, OBSERVED, PASSIVE
from rmab_env.model.view import simulated_view
from rmab_env.simulation.budget import budget_at
from rmab_env.simulation.dynamics import Simulator, drawn_states
from rmab_env.simulation.playing import Chooser, returns_after
from rmab_env.support.arrays import Flags, Floats, Ints, frozen
from rmab_env.support.limits import MAX_NOISY_KINDS
from rmab_experiments.deploy.rests import without_end
from rmab_experiments.evaluate.auto import playing
from rmab_experiments.evaluate.blocks import Block, Blocks
from rmab_policies import Policy, Rollout
from rmab_policies.indices.hidden.roots import whittle_work
from rmab_policies.policy import choice_of

_ARM_STEPS, _EPISODES = 2e7, (20, 2_000)  # for the default number of episodes
_INDICES, _FEWEST_SLOTS = 1e6, 4  # of three-state arms, for the default horizon
_COPIES_WORTH_SHARING, _SLOTS_WORTH_SHARING = 20, 10
_SLOTS_WITHOUT_HORIZON = 50
_DERIVED = {name for name, x in vars(Arm).items() if isinstance(x, functools.cached_property)}


class Start(NamedTuple):
    """A policy at the present beliefs, with its scores and its choice there.

    Attributes:
        played: The instance whose rules the choices keep, which outlast the policy's horizon.
        forced: Whether each arm is chosen only to keep `max_rest`.
    """

    instance: Instance
    policy: Policy
    beliefs: Floats
    scores: Floats
    first: Ints
    played: Instance
    forced: Flags


class World(NamedTuple):
    """Arms as they might really be, and the laws of their present states."""

    instance: Instance
    beliefs: Floats


def restarted(arms: Sequence[Arm], beliefs: Floats, horizon: int) -> list[Arm]:
    """The arms with these initial beliefs, but for those whose tables serve any belief.

    Those are observed arms, and the many copies of a noisy arm, which then share one table if the
    horizon is long enough to spread its beliefs.
    """
    columns = Arms.of(arms).columns
    sights, copies = columns.kinds.sights, np.bincount(columns.kind_of)
    shared = (sights == NOISY) & (copies >= _COPIES_WORTH_SHARING)
    kept = (sights == OBSERVED) | (shared & (horizon >= _SLOTS_WORTH_SHARING))
    beliefs, started = frozen(beliefs.copy()), list(arms)
    for n in np.flatnonzero(~kept[columns.kind_of]).tolist():
        arm, started[n] = started[n], Arm.__new__(Arm)  # its numbers have been checked
        fields = {key: value for key, value in vars(arm).items() if key not in _DERIVED}
        vars(started[n]).update(fields, initial_belief=beliefs[n, : arm.states])
    return started


def check_noisy_kinds(instance: Instance, beliefs: Floats) -> None:
    noisy = [x for x in restarted(instance.arms, beliefs, instance.horizon) if x.sight == NOISY]
    if noisy and (kinds := len(Arms.of(noisy).columns.first_arms)) > MAX_NOISY_KINDS:
        raise TooLargeError(
            f"there are {kinds:,} distinct noisy arms to solve; the limit is {MAX_NOISY_KINDS:,}. "
            'Fit with pooling "all", or use the myopic policy'
        )


def unknown_states(instance: Instance, beliefs: Floats) -> Ints:
    """A mask of the observed arms whose state is not known."""
    return (instance.sights == OBSERVED) & (beliefs.max(axis=1) < 1)


def _opening(
    instance: Instance, beliefs: Floats, episodes: int, stream: np.random.Generator | None
) -> View:
    observed = instance.sights == OBSERVED
    history = np.where(observed, beliefs.argmax(axis=1), NEVER), ~observed
    last_state, age = (np.tile(each.astype(np.int32), (episodes, 1)) for each in history)
    rules, beliefs = instance.rules, np.tile(beliefs, (episodes, 1, 1))
    rested = np.tile(rules.rested, (episodes, 1)) if rules and rules.has_rests else None
    return simulated_view(instance, beliefs, last_state, age, 0, stream, rested)


def _seen_as(instance: Instance, view: View) -> View:
    """A view of `without_end(instance)`, as a policy of the instance takes it."""
    if view.instance is instance:
        return view
    rested = view.rested if instance.rules and instance.rules.has_rests else None
    history = view.last_state, view.age, view.time
    return simulated_view(instance, lambda: view.beliefs, *history, view.stream, rested)


def _choice(instance: Instance, policy: Policy, view: View) -> Ints:
    """The policy's choice, or that of its scores where it leaves no room for arms due later."""
    chosen = choice_of(policy, own := _seen_as(instance, view))
    if own is view or (keeps := budget_at(view).keeps_rules(chosen)).all():
        return chosen
    return np.where(keeps[:, None], chosen, budget_at(view).choose(policy.checked_scores(own)))


def _decide(
    instance: Instance, played: Instance, policy: Policy, beliefs: Floats, seed: int
) -> tuple[Floats, Ints]:
    """The scores and the choice. An observed arm in an unknown state gets its mean score.

    It gets only an action that is allowed in every state that it may be in.
    """

    def view_at(known: Floats, of: Instance = instance) -> View:
        return _opening(of, known, 1, np.random.default_rng(seed))

    if not (unknown := unknown_states(instance, beliefs)).any():
        first = _choice(instance, policy, view_at(beliefs, played))
        return policy.checked_scores(view_at(beliefs))[0], first[0]
    if isinstance(playing(policy), Rollout | Optimal | LPUpdate):
        raise InputError(
            f"it needs the state of every observed arm, but {unknown.sum():,} are not known now; "
            "use a policy that scores each arm alone, such as whittle"
        )
    corners, likeliest = np.eye(beliefs.shape[1]), beliefs.argmax(axis=1)
    means = np.zeros(1)
    for state, chances in enumerate(beliefs.T):
        supposed = corners[np.where(chances > 0, state, likeliest)]
        # Transposed, so that the arms come last whether or not there is a score for each action.
        scores = policy.checked_scores(view_at(np.where(unknown[:, None], supposed, beliefs)))[0].T
        means = means + chances * np.where(chances > 0, scores, 0)
    scores = np.ascontiguousarray(np.where(unknown, means, scores).T)
    gains = scores if scores.ndim == 2 else np.column_stack([np.zeros(len(scores)), scores])
    if instance.rules and (allowed := instance.rules.allowed) is not None:
        is_barred = (~allowed[instance.kind_of] & (beliefs > 0)[:, None]).any(axis=2)
        gains = np.where(is_barred, -np.inf, gains)
    return scores, budget_at(view_at(beliefs, played)).choose(gains[None])[0]


def gain_slots(horizon: float) -> int:
    """How many slots a gain is simulated for."""
    return _SLOTS_WITHOUT_HORIZON if horizon == np.inf else int(horizon)


def shortened(instance: Instance, *, is_simulated: bool) -> Instance:
    """With as much of the horizon as a table of Whittle indices covers in a few seconds.

    Unless an arm is noisy, the horizon changes no index, but only the size of that table.
    """
    if noisy_arms(instance).any():
        return instance
    states = instance.kinds.states[instance.kind_of]
    work = (states + 1).sum() * whittle_work(int(states.max())) / whittle_work(3)
    slots = max(_FEWEST_SLOTS, int(_INDICES / work)) if is_simulated else 1
    return instance.replace(horizon=min(gain_slots(instance.horizon), slots))


def default_episodes(instance: Instance, policy: Policy) -> int:
    steps = len(instance.arms) * gain_slots(instance.horizon) * policy.effort
    return int(np.clip(_ARM_STEPS / steps / (10 if instance.is_general else 1), *_EPISODES))


def start_of(
    instance: Instance, beliefs: Floats, build: Callable[[Instance], Policy], seed: int
) -> Start:
    """Build a policy for these arms at these beliefs, and have it choose."""
    instance = instance.replace(arms=restarted(instance.arms, beliefs, instance.horizon))
    policy = build(instance)
    if policy.new_memory(1) is not None:
        raise InputError("it keeps a memory of its own decisions, which a log cannot give")
    scores, first = _decide(instance, played := without_end(instance), policy, beliefs, seed)
    forced = np.zeros(len(first), bool)
    if (budget := budget_at(_opening(played, beliefs, 1, None))).restrictions is not None:
        forced = ~budget.restrictions.allowed[0, :, PASSIVE]
        if budget.restrictions.is_pressing:  # some arms act before they are due
            unpressed = replace(budget, restrictions=None).choose(scores[None])[0]
            forced |= (first != PASSIVE) & (unpressed == PASSIVE)
    return Start(instance, policy, beliefs, scores, first, played, forced)


def beside_round_robin(start: Start, blocks: Blocks, world: World | None = None) -> Floats:
    """(2, episodes) the returns of the first choice followed by the policy, and of round robin.

    Both meet the same random numbers, and neither sees more than the beliefs for its first choice.
    The arms move as the policy believes, unless a `world` is given.
    """
    instance = start.played
    blocks.check_steps(instance, start.policy.effort)

    def play(choose: Chooser, first: Ints, block: Block) -> Floats:
        episodes, rewards = block.episodes, "sampled" if world else "expected"
        simulator = Simulator(instance, episodes, block.dynamics, rewards=rewards)
        hidden = drawn_states(world.beliefs, episodes, block.dynamics) if world else None
        simulator.resume(_opening(instance, start.beliefs, episodes, None), hidden)
        if world:
            simulator.move_by(world.instance)
        first = np.tile(first, (episodes, 1))
        return returns_after(first, simulator, choose, block.slots, block.own)

    own = functools.partial(_choice, start.instance, start.policy)
    robin = functools.partial(choice_of, RoundRobin(instance))
    first_turn = robin(_opening(instance, start.beliefs, 1, None))[0]
    players = [functools.partial(play, *x) for x in [(own, start.first), (robin, first_turn)]]
    return np.concatenate(list(blocks.played_by(players, start.policy.thread_safe))).reshape(2, -1)
