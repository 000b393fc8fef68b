"""How sharp the estimates are, and how often their intervals cover the exact value with no horizon.

python estimators.py [SEEDS [CASE...]]
"""

import functools
import math
import sys

import numpy as np
from timing import show

from rmab_baselines.bound.losses import Losses
from rmab_env import Arm, Instance, load_instance
from rmab_env.suite.families import FAMILIES
from rmab_experiments import compare, exact_value, make_policy
from rmab_experiments.evaluate.blocks import Blocks
from rmab_experiments.evaluate.mixing import mixing_of
from rmab_experiments.evaluate.spans import RUNS, Span
from rmab_experiments.evaluate.trial import PolicyResult, Trial
from rmab_policies import Policy


def variances() -> None:
    """How much less the estimate of `lagrangian` varies than with sampled rewards, at 20 arms."""
    for family in FAMILIES:
        sampled, expected, controlled = (
            compare(family, ["lagrangian"], rewards=rewards)["lagrangian"].stderr ** 2
            for rewards in ("sampled", "expected", "controlled")
        )
        show(
            family, f"expected {sampled / expected:,.1f}x, controlled {sampled / controlled:,.0f}x"
        )


def three_arms(passive: list, active: list, discount: float = 1.0) -> Instance:
    """Observed arms that start in state 0, and pay twice as much when active."""
    reward = np.linspace(1, 0, len(passive))
    fields = {"active_transition": active, "passive_reward": reward / 2, "observed": True}
    arm = Arm(passive, reward, initial_belief=np.eye(len(passive))[0], **fields)
    return Instance([arm] * 3, 1, discount, math.inf)


def slow(chance: float, discount: float = 1.0) -> Instance:
    passive, active = ([[1 - chance, chance], [back, 1 - back]] for back in (chance / 2, chance))
    return three_arms(passive, active, discount)


def cases() -> dict[str, Instance]:
    fork = [[0.5, 0.4, 0.1], [0, 1, 0], [0, 0, 1]]
    cycle = np.roll(np.eye(7), 1, axis=1)
    return {
        "whittle-cycle": load_instance("whittle-cycle", arms=5, horizon=math.inf),
        "circulant": load_instance("circulant", arms=5, horizon=math.inf),
        "quick": slow(0.2),
        "slow-100": slow(1e-2),
        "slow-1000": slow(1e-3),
        "slow-10000": slow(1e-4),
        "absorbing": three_arms(fork, [[0.5, 0.48, 0.02], *fork[1:]]),
        "periodic": three_arms(cycle, (cycle + np.roll(cycle, 1, axis=1)) / 2),
        "discounted": slow(1e-2, 0.95),
    }


def results_of(instance: Instance, controlled: bool, count: int) -> list[PolicyResult]:
    """As from so many calls of `compare` with 20 runs of `myopic`. All are simulated together."""
    policy, span = make_policy("myopic", instance), Span.of(instance)
    settings = (
        instance,
        Blocks(RUNS * count, span.slots, 0, RUNS * count),
        "sampled",
        Losses(instance) if controlled else None,
        mixing_of(instance) if instance.is_averaged else None,
    )
    played = functools.cache(Trial(*settings).played)

    class Part(Trial):
        def played(self, policy: Policy, span: Span) -> tuple:
            sums, curve, used = played(policy, span)
            return sums[..., first : first + RUNS], curve, used

    results = []
    for first in range(0, RUNS * count, RUNS):  # noqa: B007
        results.append(Part(*settings).result(policy, span, may_lengthen=True))
    return results


def coverage(name: str, instance: Instance, seeds: int) -> None:
    exact = exact_value(instance, "myopic")
    for rewards in ("sampled", "controlled"):
        results = results_of(instance, rewards == "controlled", seeds)
        covered = sum(abs(x.mean - exact) <= x.margin for x in results)
        margin, slots = np.median([(x.margin, x.slots) for x in results], axis=0)
        show(
            f"{name}, {rewards}: {exact:.4f} ± {margin:.2g} in {slots:,.0f} slots",
            f"covered {covered} of {seeds}, unsettled {sum(not x.settled for x in results)}",
        )


def main(seeds: str = "200", *names: str) -> None:
    if not names:
        variances()
    for name, instance in cases().items():
        if not names or name in names:
            coverage(name, instance, int(seeds))


if __name__ == "__main__":
    main(*sys.argv[1:])
