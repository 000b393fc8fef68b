"""Instances with rules, and a plain transcription of what the rules mean."""

import contextlib
import functools
import itertools
import math
import warnings

import numpy as np
from reference import load_case
from samples import SIGHTS, costly_arm

from rmab_env import Arm, InputError, Instance, load_instance


def rule_cases():
    """The reference instances, each as (instance, optimal value, bound)."""
    return [(load_instance(x["instance"]), x["optimal"], x["bound"]) for x in load_case("rules")]


def ruled_instance(seed, sight=None, *, arms=3, horizon=5):
    """Arms under a random set of rules that can be kept. `sight` is one of SIGHTS, or a mixture."""
    rng = np.random.default_rng(seed)
    while True:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            return _drawn(rng, sight, arms, horizon, has_costs=seed % 3 == 0)


def _drawn(rng, sight, arms, horizon, has_costs):
    def arm():
        own = sight or rng.choice(SIGHTS, p=[0.4, 0.4, 0.1, 0.1])
        made = costly_arm(rng, 2, rng.integers(2, 3 + has_costs), sight=own)
        actions = [x._replace(cost=min(n, 1.5)) for n, x in enumerate(made.actions)]
        if made.observed and rng.random() < 0.3:
            actions[-1] = actions[-1]._replace(allowed=[False, True])
        named = dict(zip(made.action_names, actions, strict=True))
        return Arm.from_actions(named, made.initial_belief, observed=made.observed)

    def some(low, high):
        return rng.integers(low, high, arms if rng.random() < 0.4 else None).tolist()

    rules = {"min_rest": some(0, 3), "max_rest": some(1, 5), "rested": some(0, 3)}
    budget = int(rng.integers(1, 1 + (arms + 1) // 2))
    if horizon < math.inf:
        rules |= {"arrival": some(0, 3), "departure": some(3, horizon + 2)}
        budget = rng.integers(0, 3, horizon).tolist() if rng.random() < 0.3 else budget
    chances = {"max_rest": 0.8, "min_rest": 0.6}
    rules = {name: x for name, x in rules.items() if rng.random() < chances.get(name, 0.3)}
    made = [arm() for _ in range(arms)]
    made[-1] = made[0 if rng.random() < 0.3 else -1]
    return Instance(made, budget, rng.choice([0.8, 1]), horizon, **{"min_rest": 0} | rules)


class PlainRules:
    """An arm's history is (slots rested, ever active)."""

    def __init__(self, instance):
        self.instance, self.arms = instance, range(len(instance.arms))
        self.has_future = functools.cache(self._has_future)
        self.value = functools.cache(self._value)
        first = [self.rule("rested", n, None) for n in self.arms]
        most = [self.rule("max_rest", n, math.inf) for n in self.arms]
        self.start = tuple((min(x or 0, most[n]), x is not None) for n, x in enumerate(first))

    def rule(self, name, n, default):
        given = getattr(self.instance, name)
        given = given[n] if isinstance(given, tuple) else given
        return default if given is None else given

    def is_present(self, n, slot):
        return self.rule("arrival", n, 0) <= slot < self.rule("departure", n, math.inf)

    def permits(self, n, slot, history, action, state=None):
        (rested, was_active), allowed = history, self.instance.arms[n].actions[action].allowed
        if not self.is_present(n, slot):
            return action == 0
        if action == 0:
            return rested < self.rule("max_rest", n, math.inf)
        if allowed is not None and (state is None or not allowed[state]):
            return False
        return not was_active or rested >= self.rule("min_rest", n, 0)

    def fits(self, slot, choice):
        budget = self.instance.budget
        amounts = budget.values() if isinstance(budget, dict) else [budget]
        limits = [x[slot] if isinstance(x, tuple) else x for x in amounts]
        spent = self.instance.kinds.costs[self.instance.kind_of, list(choice)].sum(axis=0)
        return (spent <= np.add(limits, 1e-9)).all()

    def after(self, slot, histories, choice):
        return tuple(
            (0, True) if action else (rested + self.is_present(n, slot), was_active)
            for n, ((rested, was_active), action) in enumerate(zip(histories, choice, strict=True))
        )

    def choices(self, slot, histories, states=None):
        """Those that keep the rules now, and leave a way to keep them whatever the states."""
        own = [
            [
                action
                for action in range(len(self.instance.arms[n].actions))
                if self.permits(n, slot, histories[n], action, states and states[n])
            ]
            for n in self.arms
        ]
        for choice in itertools.product(*own):
            if self.fits(slot, choice) and self.has_future(
                slot + 1, self.after(slot, histories, choice)
            ):
                yield choice

    def _has_future(self, slot, histories):
        return slot == self.instance.horizon or any(True for _ in self.choices(slot, histories))

    def outcomes(self, n, slot, belief, action):
        """An arm's expected reward, and each (probability, next belief)."""
        arm = self.instance.arms[n]
        if not self.is_present(n, slot):
            return 0.0, [(1.0, belief)]
        moves, reward, _, signals, _ = arm.actions[action]
        if signals is None:
            signals = np.eye(arm.states) if action else np.ones((arm.states, 1))
        joints = np.diag(belief @ moves) if arm.observed else (signals.T * belief) @ moves
        following = [(w.sum(), tuple((w / w.sum()).round(14))) for w in joints if w.sum() > 0]
        return reward @ belief, following

    def _value(self, slot, beliefs, histories):
        if slot == self.instance.horizon:
            return 0.0

        def worth(choice):
            each = [self.outcomes(n, slot, beliefs[n], choice[n]) for n in self.arms]
            rewards, laws = zip(*each, strict=True)
            later = self.mean(laws, slot + 1, self.after(slot, histories, choice))
            return sum(rewards) + self.instance.discount * later

        states = [int(np.argmax(belief)) for belief in beliefs]
        return max(map(worth, self.choices(slot, histories, states)))

    def mean(self, laws, slot, histories):
        return sum(
            math.prod(p for p, _ in joint) * self.value(slot, tuple(b for _, b in joint), histories)
            for joint in itertools.product(*laws)
        )

    def optimum(self):
        laws = [
            list(zip(arm.initial_belief, map(tuple, np.eye(arm.states)), strict=True))
            if arm.observed
            else [(1.0, tuple(arm.initial_belief))]
            for arm in self.instance.arms
        ]
        return self.mean(laws, 0, self.start)
