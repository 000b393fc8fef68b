"""What the benchmarks share: fair timing, and one way to print a result."""

import math
import resource
import sys
import time
from collections.abc import Callable


def best_seconds(*calls: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each call's best time. Calls take turns, so a busy spell slows them all, after a warm-up."""
    best = [math.inf] * len(calls)
    for call in calls:
        call()
    for _ in range(rounds):
        for position, call in enumerate(calls):
            began = time.perf_counter()
            call()
            best[position] = min(best[position], time.perf_counter() - began)
    return best


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def show(what: str, result: str) -> None:
    print(f"{what:<58} {result}", flush=True)
