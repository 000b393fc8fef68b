"""`hierarchical` beside `average-arm` on new arms, where random play is 0 and `whittle` is 1."""

import time

import numpy as np
from timing import show

from rmab_baselines import AverageArm
from rmab_baselines.simple import random_slot_rewards
from rmab_env import load_instance
from rmab_experiments import compare
from rmab_experiments.evaluate.estimates import Estimate
from rmab_experiments.evaluate.regret import returns_on_new_arms

RUNS, TRAINING, SCORED, FIRST_SEED = 8, 60, 40, 10_000


def one_run(family: str, run: int) -> list[float]:
    """The scores of the learner and of the rule, and the learner's seconds of CPU."""
    seeds = FIRST_SEED + (TRAINING + SCORED) * run + np.arange(TRAINING + SCORED)
    instances = [load_instance(family, arms=20, horizon=100, discount=1, seed=s) for s in seeds]
    began = time.process_time()
    learnt = returns_on_new_arms(instances, "hierarchical", run)[TRAINING:].mean()
    seconds, known = time.process_time() - began, []
    for seed, instance in zip(seeds[TRAINING:], instances[TRAINING:], strict=True):
        policies = ["whittle", AverageArm(instance, family)]
        results = compare(instance, policies, 100, seed, rewards="expected")
        known.append([random_slot_rewards(instance).sum(), *(x.mean for x in results.values())])
    random, whittle, average = np.mean(known, axis=0)
    return [*((np.array([learnt, average]) - random) / (whittle - random)), seconds]


def main() -> None:
    for family in ("gilbert-elliott", "adherence"):
        learnt, average, seconds = np.transpose([one_run(family, run) for run in range(RUNS)])
        rows = {"hierarchical": learnt, "average-arm": average, "difference": learnt - average}
        for label, samples in (rows | {"seconds of CPU": seconds}).items():
            estimate = Estimate.of(samples)
            show(f"{family}, {label}", f"{estimate.mean:.3f} ± {estimate.margin:.3f}")


if __name__ == "__main__":
    main()
