"""Plain transcriptions of the definitions. They share no code with the library."""

import functools
import itertools
import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np


def load_case(name):
    return json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text())


def t_step_gap(arm, belief, discount, depth, subsidy):
    """r[t, m] by the paper's recursion for Q and J."""

    def action_values(x, slots):
        x = np.array(x)
        after = [value(tuple(row), slots - 1) for row in arm.active_transition]
        active = x @ arm.reward + discount * x @ after
        drifted = tuple(x @ arm.transition)
        return active, subsidy + x @ arm.passive_reward + discount * value(drifted, slots - 1)

    @functools.cache
    def value(x, slots):
        return max(action_values(x, slots)) if slots else 0.0

    active, passive = action_values(belief, depth)
    return active - passive


def bisect(function, low, high, steps=60):
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) > 0 else (low, middle)
    return (low + high) / 2


def finite_horizon_index(arm, belief, discount, depth, interval=(-20, 20)):
    return bisect(lambda m: t_step_gap(arm, belief, discount, depth, m), *interval)


def algorithm_1(arm, belief, discount, depth, longest=150):
    """The paper's Algorithm 1 and closed form, for its own model with rewards from 0 to 1."""
    P, B, w = arm.transition, arm.reward, np.asarray(belief)
    subsidy = finite_horizon_index(arm, w, discount, depth, (0, 1))

    def f_and_g(x):
        for wait in range(longest):
            if t_step_gap(arm, x, discount, depth, subsidy) > 1e-11:
                return (1 - discount**wait) / (1 - discount), discount**wait * x
            x = x @ P
        return 1 / (1 - discount), 0 * x

    F, G = map(np.array, zip(*map(f_and_g, P), strict=True))
    f, g = f_and_g(w @ P)
    identity = np.eye(len(B))
    H = np.linalg.inv(identity - discount * G)
    top = w @ B - discount * g @ (identity + discount * H @ G) @ B + discount * w @ H @ G @ B
    return top / (1 + discount * f + discount * (discount * g - w) @ H @ F)


class ExactGap:
    """Active minus passive value at a belief: policy iteration over every waiting time.

    It works in extended precision, and follows each chain until the discount is below 1e-16.
    """

    def __init__(self, arm, belief, discount):
        wide = np.longdouble
        self.discount, self.reward = wide(discount), arm.reward.astype(wide)
        length = math.ceil(math.log(1e-16) / math.log(discount))
        chains = np.vstack([arm.active_transition, belief]).astype(wide)[:, None]
        power = arm.transition.astype(wide)
        while chains.shape[1] < length:
            power /= power.sum(axis=1, keepdims=True)
            chains, power = np.concatenate([chains, chains @ power], axis=1), power @ power
        chains = chains[:, :length] / chains[:, :length].sum(axis=2, keepdims=True)
        weights = self.discount ** np.arange(length)
        self.chains = chains * weights[:, None]
        resting = self.chains @ arm.passive_reward.astype(wide)
        self.rest_rewards = resting.cumsum(axis=1) - resting
        self.rest_slots = weights.cumsum() - weights
        self.waits = np.zeros(len(self.reward), dtype=int)

    def __call__(self, subsidy):
        states = np.arange(len(self.reward))
        rests = self.rest_rewards + subsidy * self.rest_slots
        for _ in range(200):
            weights = self.chains[states, self.waits]
            matrix = np.eye(len(states)) - self.discount * weights
            earned = rests[states, self.waits] + weights @ self.reward
            values = np.zeros_like(earned)
            for _ in range(3):  # iterative refinement, as LAPACK has no extended precision
                residual = (earned - matrix @ values).astype(float)
                values = values + np.linalg.solve(matrix.astype(float), residual)
            options = rests + self.chains @ (self.reward + self.discount * values)
            better = options[:-1].max(axis=1) > options[states, self.waits] + 1e-13
            if not better.any():
                return float(options[-1, 0] - options[-1, 1:].max())
            self.waits = np.where(better, options[:-1].argmax(axis=1), self.waits)
        raise AssertionError("the reference did not converge")


def signal_matrices(arm, active):
    """M[z][s, s']: the chance of signal z and of moving to s'."""
    T, states = arm.active_transition if active else arm.transition, np.eye(len(arm.reward))
    if arm.observed:
        return [T * shown for shown in states]
    return [T * law[:, None] for law in (arm.observation if active else arm.passive_observation).T]


def arm_outcomes(arm, belief, active):
    """Each possible signal's (probability, next belief)."""
    joints = [np.asarray(belief) @ M for M in signal_matrices(arm, active)]
    return [(w.sum(), tuple((w / w.sum()).round(14))) for w in joints if w.sum() > 0]


def outcomes(instance, beliefs, chosen):
    """The slot's expected reward, and each (probability, next beliefs)."""
    reward, futures = 0.0, []
    for n, (arm, belief) in enumerate(zip(instance.arms, beliefs, strict=True)):
        reward += np.dot(belief, arm.reward if n in chosen else arm.passive_reward)
        futures.append(arm_outcomes(arm, belief, n in chosen))
    return reward, [
        (math.prod(p for p, _ in future), tuple(b for _, b in future))
        for future in itertools.product(*futures)
    ]


def openings(instance):
    """Each (probability, first beliefs). An observed arm's first state is seen."""
    laws = [
        list(zip(arm.initial_belief, map(tuple, np.eye(arm.states)), strict=True))
        if arm.observed
        else [(1.0, tuple(arm.initial_belief))]
        for arm in instance.arms
    ]
    joint = itertools.product(*laws)
    return [(math.prod(p for p, _ in each), tuple(b for _, b in each)) for each in joint]


def all_actions(instance):
    sizes = range(0 if instance.at_most else instance.budget, instance.budget + 1)
    return [a for size in sizes for a in itertools.combinations(range(len(instance.arms)), size)]


def tree_search(instance, actions_at):
    """Q(beliefs, time, action) when the best of `actions_at(beliefs, time)` is taken afterwards."""

    def action_value(beliefs, time, chosen):
        reward, futures = outcomes(instance, beliefs, chosen)
        return reward + instance.discount * sum(p * value(b, time + 1) for p, b in futures if p)

    @functools.cache
    def value(beliefs, time):
        if time == instance.horizon:
            return 0.0
        return max(action_value(beliefs, time, chosen) for chosen in actions_at(beliefs, time))

    return action_value


def tree_value(instance, actions_at):
    action_value = tree_search(instance, actions_at)
    return sum(
        p * max(action_value(start, 0, chosen) for chosen in actions_at(start, 0))
        for p, start in openings(instance)
    )


def optimum(instance):
    return tree_value(instance, lambda beliefs, time: all_actions(instance))


def exact_optimum(instance):
    """Backward induction in fractions, so without rounding. It takes costs in one resource."""
    exact = np.vectorize(Fraction, otypes=[object])
    arms, limit = instance.arms, Fraction(instance.budget)

    def split(joints):
        return [(w.sum(), tuple(w / w.sum())) for w in joints if w.sum() > 0]

    @functools.cache
    def step(n, a, belief):
        arm, belief = arms[n], np.array(belief)
        action = arm.actions[a]
        moves = exact(action.transition)
        if arm.observed:
            joints = np.diag(belief @ moves)
        else:
            default = np.eye(arm.states) if a else np.ones((arm.states, 1))
            shown = default if action.observation is None else action.observation
            joints = exact(shown).T * belief @ moves
        total = joints.sum()
        return belief @ exact(action.reward), split(joints / total)

    def fits(choice):
        spent = sum(Fraction(arms[n].actions[a].cost) for n, a in enumerate(choice))
        return spent <= limit if instance.at_most else spent == limit

    choices = list(filter(fits, itertools.product(*(range(len(arm.actions)) for arm in arms))))

    def mean(laws, time):
        joint = (zip(*each, strict=True) for each in itertools.product(*laws))
        return sum(math.prod(chances) * value(beliefs, time) for chances, beliefs in joint)

    @functools.cache
    def value(beliefs, time):
        def of(choice):
            paid, laws = zip(*map(step, range(len(arms)), choice, beliefs), strict=True)
            later = mean(laws, time + 1) if time + 1 < instance.horizon else 0
            return sum(paid) + Fraction(instance.discount) * later

        return max(map(of, choices))

    starts = [exact(arm.initial_belief) for arm in arms]
    firsts = [np.diag(w) if arm.observed else w[None] for arm, w in zip(arms, starts, strict=True)]
    return float(mean([split(first / first.sum()) for first in firsts], 0))


def ranking_by(instance, score):
    """`actions_at` for the policy that activates the arms with the top score(arm, belief, time)."""

    @functools.cache
    def scored(n, belief, time):
        return score(instance.arms[n], np.array(belief), time)

    def actions_at(beliefs, time):
        order = sorted(range(len(beliefs)), key=lambda n: -scored(n, beliefs[n], time))
        worthwhile = [n for n in order if not instance.at_most or scored(n, beliefs[n], time) > 0]
        return [tuple(worthwhile[: instance.budget])]

    return actions_at
