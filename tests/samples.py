"""Seeded arms and instances of every awkward kind."""

import numpy as np
from reference import load_case

from rmab_env import Arm, Instance

CHAIN_KINDS = (
    "mixing", "sparse", "sticky", "very-sticky", "frozen", "periodic", "nearly-periodic",
    "absorbing", "blocks",
)  # fmt: skip


def chain(rng, kind, states):
    rows = rng.dirichlet(np.full(states, 0.15 if kind == "sparse" else 1.0), size=states)
    identity = np.eye(states)
    if kind in ("sticky", "very-sticky", "frozen"):
        leak = {"sticky": 0.05, "very-sticky": 10 ** rng.uniform(-7, -3), "frozen": 0}[kind]
        return (1 - leak) * identity + leak * rows
    if kind in ("periodic", "nearly-periodic"):
        leak = 0 if kind == "periodic" else 10 ** rng.uniform(-6, -2)
        return (1 - leak) * identity[rng.permutation(states)] + leak * rows
    if kind == "absorbing":
        rows[0] = identity[0]
    if kind == "blocks":
        group = np.arange(states) % 2
        rows = np.where(group[:, None] == group, rows, 1e-4 * rows)
    return rows / rows.sum(axis=1, keepdims=True)


def sample_arm(rng, states=3, kind="mixing", general=False):
    extra = {}
    if general:
        extra = {
            "active_transition": chain(rng, "sparse", states),
            "passive_reward": rng.uniform(-0.5, 0.5, states),
        }
    reward = rng.random(states)
    reward[0], reward[-1] = 0, 1
    return Arm(chain(rng, kind, states), reward, rng.dirichlet(np.ones(states)), **extra)


def small_instance(seed):
    """Two to four arms of mixed size, kind and model, with any budget."""
    rng = np.random.default_rng(seed)
    arms = [
        sample_arm(rng, rng.integers(1, 4), rng.choice(CHAIN_KINDS), general=seed % 2 == 1)
        for _ in range(rng.integers(2, 5))
    ]
    budget = rng.integers(1, len(arms) + (seed % 4 == 0))
    return Instance(arms, budget, rng.choice([0.7, 0.95]), horizon=rng.integers(2, 5))


def high_discount_arms():
    case = load_case("high-discount")
    return [
        Arm(np.array(matrix) / 144, case["reward"], belief)
        for matrix, belief in zip(case["transition_times_144"], case["beliefs"], strict=True)
    ]
