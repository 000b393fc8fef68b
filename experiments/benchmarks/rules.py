"""Under each rule, how near `lagrangian` comes to the bound, and `whittle` merely held to it."""

import numpy as np

from rmab_baselines import upper_bound
from rmab_env import load_instance
from rmab_experiments import compare


def main() -> None:
    rng, plain = np.random.default_rng(0), load_instance("adherence", arms=1_000)
    arrival = rng.integers(0, 20, 1_000)
    rules = {
        "min_rest=3": {"min_rest": 3},
        "max_rest=12": {"max_rest": 12},
        "budget by slot": {"budget": [100, 100, 30, 0, 170] * 6},
        "stays of 10 slots": {"arrival": arrival, "departure": arrival + 10, "budget": 35},
    }
    print("Gap to the bound in percent, with its 95% margin")
    for name, rule in rules.items():
        instance = plain.replace(**rule)
        results = compare(instance, ["lagrangian", "whittle"], 200, rewards="controlled")
        bound = upper_bound(instance)
        gaps = (
            f"{label} {100 * (1 - each.mean / bound):.4f} ± {100 * each.margin / bound:.4f}"
            for label, each in results.items()
        )
        print(f"{name:20}", *gaps, sep="   ")


if __name__ == "__main__":
    main()
