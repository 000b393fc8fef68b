"""The optimum of random three-state arms beside a search of every choice, and at long horizons."""

import math
import statistics
import sys
import time
from pathlib import Path

from timing import best_seconds, peak_gigabytes, show

from rmab_baselines import optimal_value
from rmab_env import Arm, Instance, TooLargeError, load_instance, random_instance

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
import reference

PATIENCE_SECONDS = 10
POORLY_PRUNED = {
    "2 arms, T = 1,000": random_instance(2, horizon=1_000),
    "6 arms, budget 3, T = 7": random_instance(budget=3, horizon=7),
    "6 near-twins, budget 2, T = 7": load_instance("non-indexable:arms=6,budget=2,horizon=7"),
}
TWO_STATES = Arm([[0.9, 0.1], [0.3, 0.7]], [0, 1], None, [[0.6, 0.4], [0.2, 0.8]], observed=True)
ALIKE_OR_ENDLESS = {
    "50 like arms, T = 100": load_instance("whittle-cycle:arms=50,horizon=100"),
    "50 like arms, no horizon": load_instance("whittle-cycle:arms=50,horizon=inf"),
    "800 like arms, T = 5": Instance([TWO_STATES] * 800, 400, 1, 5),
    "4 hidden arms, no horizon": random_instance(4, horizon=math.inf),
}


def seconds_to_solve(instance: Instance) -> float:
    """Infinite where the search is refused as too large."""
    began = time.perf_counter()
    try:
        optimal_value(instance)
    except TooLargeError:
        return float("inf")
    return time.perf_counter() - began


def beside_plain_search() -> None:
    def ours() -> float:
        return optimal_value(random_instance(horizon=4))

    def plain() -> float:
        return reference.optimum(random_instance(horizon=4))

    own, peer = best_seconds(ours, plain, rounds=3)
    show(
        "6 arms, T = 4",
        f"{1e3 * own:.1f} ms, plain search {peer:.2f} s: {peer / own:.0f}x; "
        f"they differ by {abs(ours() - plain()):.0e}",
    )


def main() -> None:
    beside_plain_search()
    optimal_value(random_instance(2, horizon=300))  # loads the kernels of long horizons
    for what, instance in (POORLY_PRUNED | ALIKE_OR_ENDLESS).items():
        show(what, f"{seconds_to_solve(instance):.2g} s")
    for concentration, horizon in ((1, 10), (0.3, 15), (1, 20)):
        taken = [
            seconds_to_solve(random_instance(concentration=concentration, horizon=horizon, seed=s))
            for s in range(20)
        ]
        quick = sum(seconds < PATIENCE_SECONDS for seconds in taken)
        show(
            f"6 arms, Dirichlet {concentration}, T = {horizon}",
            f"{quick} of 20 within {PATIENCE_SECONDS} s, median {statistics.median(taken):.2g} s, "
            f"peak so far {peak_gigabytes():.2f} GB",
        )


if __name__ == "__main__":
    main()
