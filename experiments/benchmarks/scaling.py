"""Large instances on all cores: loading, tables of indices, simulating, and a million arms."""

from collections.abc import Callable

import numpy as np
from timing import best_seconds, peak_gigabytes, show

from rmab_env import Arm, Instance, load_instance, random_instance
from rmab_experiments import compare
from rmab_policies import Whittle, whittle_index


def measure(what: str, call: Callable[[], object], rounds: int = 3) -> None:
    (seconds,) = best_seconds(call, rounds=rounds)
    show(what, f"{seconds:.2g} s, peak so far {peak_gigabytes():.2f} GB")


def simulating() -> None:
    instance = random_instance(10_000, budget=1_000, horizon=100)
    policy = Whittle(instance)
    measure(
        "whittle: 10,000 arms, 100 slots, 100 episodes",
        lambda: compare(instance, [policy], episodes=100),
    )


def many_small_arms() -> None:
    name = "adherence:arms=100000"
    measure(f"loading {name}", lambda: load_instance(name))
    measure("loading it and its whittle tables", lambda: Whittle(load_instance(name)))


def one_large_arm() -> None:
    moves = np.diag([0.25] * 49, 1) + np.diag([0.05] * 49, -1)
    moves += np.diag(1 - moves.sum(axis=1))
    beliefs = np.vstack([np.linalg.matrix_power(moves, age) for age in range(1, 51)])
    measure(
        "50-state queue, beliefs to age 50",
        lambda: whittle_index(Arm(moves, np.linspace(0, 1, 50)), beliefs, 0.99),
    )


def a_million_arms() -> None:
    good = np.random.default_rng(0).uniform([0.05, 0.6], [0.4, 0.95], size=(1_000_000, 2))
    transition = np.stack([1 - good, good], axis=2)

    def run() -> None:
        arms = Instance.from_arrays(transition, [0, 1], budget=100_000, discount=0.95, horizon=50)
        compare(arms, ["whittle"], episodes=10)

    measure("a million arms: arrays, tables, 50 slots, 10 episodes", run, rounds=1)


if __name__ == "__main__":
    simulating()
    many_small_arms()
    one_large_arm()
    a_million_arms()
