"""One policy's part of a comparison: play its episodes, count them, and judge the estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rmab_baselines import Lagrangian
from rmab_baselines.bound.losses import Losses
from rmab_env import Instance, View
from rmab_env.model.kinds import OBSERVED
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_experiments.evaluate.auto import playing
from rmab_experiments.evaluate.blocks import Block, Blocks
from rmab_experiments.evaluate.controlled import (
    CONTROLLED,
    EXPECTED,
    SAMPLED,
    PayingSimulator,
    sharpest,
)
from rmab_experiments.evaluate.estimates import Curve, Doubt, Estimate, doubted
from rmab_experiments.evaluate.leaks import Replay
from rmab_experiments.evaluate.mixing import Mixing
from rmab_experiments.evaluate.spans import (
    NEGLIGIBLE,
    Span,
    drift_of,
)
from rmab_policies import Policy


@dataclass(frozen=True)
class PolicyResult(Estimate):
    """One policy's result in a `Comparison`: an `Estimate` of its value, and more.

    Attributes:
        curve: The plain reward slot by slot, as a `Curve`.
        activations: (arms,) how often each arm was active: the mean count in an episode, or with
            no horizon the share of the slots.
        arm_rewards: (arms,) each arm's mean plain reward: discounted over an episode, or with no
            horizon in a slot.
        slots: How many slots each episode lasted. A long-run average leaves out the first
            `burn_in` of them.
        settled: With no horizon, whether the runs were long enough. If not, the interval is wider.
        doubt: With no horizon, what the interval allows for besides the spread of the samples.
        reason: For `auto`, a sentence that says which policy it played.
        used: With costs, how much of each resource the policy used in a slot, on average.
        prices: With costs, `lagrangian`'s price of each resource in each slot. It is what one more
            unit in that slot would add to the upper bound, before discounting.
        counts: With controlled rewards, (3, episodes) the returns counted by losses, by expected
            rewards and by sampled ones. `samples` is the row that gave the estimate.
        agents: For a list of agents, each one's own result. All else is then their mean.

    >>> result = compare("six-arm", ["myopic"], episodes=1_000)["myopic"]
    >>> round(result.mean, 2), round(result.margin, 2)
    (4.89, 0.04)
    """

    curve: Curve = field(repr=False, compare=False)
    activations: Floats = field(repr=False, compare=False)
    arm_rewards: Floats = field(repr=False, compare=False)
    used: dict[str, Estimate] | None = field(default=None, repr=False, compare=False)
    prices: dict[str, Floats] | None = field(default=None, repr=False, compare=False)
    counts: Floats | None = field(default=None, repr=False, compare=False)
    slots: int = field(default=0, repr=False)
    burn_in: int = field(default=0, repr=False)
    settled: bool = field(default=True, repr=False)
    doubt: Doubt | None = field(default=None, repr=False)
    reason: str = field(default="", repr=False)
    agents: tuple[PolicyResult, ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class Trial:
    """What the simulations of all policies share."""

    instance: Instance
    blocks: Blocks
    rewards: str
    losses: Losses | None
    mixing: Mixing | None  # for a long-run average

    def result(self, policy: Policy, span: Span, may_lengthen: bool) -> PolicyResult:
        """The result over this span, or over the first longer one that settles."""
        instance, mixing = self.instance, self.mixing
        sums, curve, used, by_arm = self.played(policy, span)
        counts, doubt, settled = sums[0], None, True
        found = sharpest(instance, counts) if self.losses else Estimate.of(counts[0])
        if instance.is_endless:
            doubt = span.doubt(instance, mixing)
            tolerance = Doubt(doubt.rare, 0.0).widened(found).stderr / 2
            settled = doubt.bias <= max(NEGLIGIBLE * instance.reward_range, tolerance)
        if doubt and mixing:
            drift, early_drift = (drift_of(changes, doubt.rare) for changes in sums[1:])
            longer = span.longer(len(found.samples) * len(instance.arms) * policy.effort)
            if may_lengthen and longer:
                would_help = longer[-1].doubt(instance, mixing).bias < doubt.bias / 2
                if drift or early_drift or (would_help and not settled):
                    return self.result(policy, longer[0], may_lengthen)
            doubt, settled = span.doubt(instance, mixing, drift), settled and not drift
        stderr = doubted(found, [doubt]).stderr
        result = PolicyResult(found.mean, stderr, found.samples, curve, by_arm[0], by_arm[1])
        result = replace(result, settled=settled, doubt=doubt, **span._asdict())
        if resources := instance.resources if instance.has_costs else ():
            # Most episodes may use the same amount, and a few differ by about one action's cost.
            rare = np.minimum(instance.kinds.costs.max(axis=(0, 1)), instance.limits) / span.slots
            use = map(Estimate.of, used.T, rare.tolist())
            result = replace(result, used=dict(zip(resources, use, strict=True)))
        if resources and isinstance(priced := playing(policy), Lagrangian):
            prices = dict(zip(resources, priced.prices.T.copy(), strict=True))
            result = replace(result, prices=prices)
        return replace(result, counts=counts) if self.losses else result

    def played(self, policy: Policy, span: Span) -> tuple[Floats, Curve, Floats, Floats]:
        """The sums by `span.weights`, way of counting and episode; the curve; episodes' costs.

        Last come the arms' mean activations and rewards, as (2, arms).
        """
        instance, losses = self.instance, self.losses
        blocks, weights = self.blocks._replace(slots=span.slots), span.weights(instance)
        replay = Replay(policy, instance, blocks)
        resources = instance.resources if instance.has_costs else ()  # a count of arms is no news
        all_seen = (instance.kinds.sights == OBSERVED).all()  # so sampled rewards are the expected
        shares = weights[0] if instance.is_averaged else np.ones(span.slots)  # in the mean use
        of_arms = [shares / shares.sum()] * 2 if instance.is_endless else [shares, weights[0]]
        arm_weights = np.column_stack(of_arms)

        def play(block: Block) -> tuple[Floats, Curve, Floats, Floats]:
            episodes, policy_choice = block.episodes, replay.chooser(policy, block)
            kind = "expected" if losses else self.rewards
            simulator = PayingSimulator(instance, episodes, block.dynamics, rewards=kind)
            simulator.reset()
            earned = np.zeros((3 if losses else 1, episodes))  # in a slot, by way of counting
            sums = np.zeros((len(weights), *earned.shape))
            means, squares = np.empty((2, block.slots))
            used, by_arm = np.zeros((episodes, len(resources))), np.zeros((2, len(instance.arms)))

            def choose(view: View) -> Ints:
                chosen = policy_choice(view)
                if losses and view.time >= span.burn_in // 2:
                    earned[CONTROLLED] = -losses.of(view, chosen)
                    if not all_seen:
                        earned[SAMPLED] = simulator.payouts(chosen)
                return chosen

            paid_rows = slice(EXPECTED, None if all_seen else SAMPLED) if losses else 0
            for time, chosen in block.play(simulator, choose):
                if resources:
                    used += shares[time] * budget_of(instance, time).used(chosen)
                simulator.add_by_arm(arm_weights[time], by_arm)
                earned[paid_rows] = simulator.rewards
                sums += weights[:, time, None, None] * earned
                means[time] = simulator.rewards.sum() / episodes
                squares[time] = np.square(simulator.rewards - means[time]).sum()
            if losses:
                sums[0, CONTROLLED] += losses.dual
            return sums, Curve(episodes, means, squares), used / shares.sum(), by_arm

        sums, used, curve = [], [], Curve(0, np.zeros(span.slots), np.zeros(span.slots))
        by_arm = np.zeros((2, len(instance.arms)))
        for own_sums, own_curve, own_use, own_arms in blocks.played_by([play], policy.thread_safe):
            by_arm += own_arms
            sums.append(own_sums)
            used.append(own_use)
            curve = curve.merged(own_curve)
        replay.check()
        return np.concatenate(sums, axis=2), curve, np.vstack(used), by_arm / blocks.episodes
