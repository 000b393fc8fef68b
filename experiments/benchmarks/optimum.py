"""The optimum of random three-state arms beside a search of every choice, and its reach."""

import statistics
import sys
import time
from pathlib import Path

from timing import best_seconds, peak_gigabytes, show

from rmab_baselines import optimal_value
from rmab_env import Instance, TooLargeError, random_instance

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
import reference

PATIENCE_SECONDS = 10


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
