"""Environment steps and `compare` on each kind of arm, beside release 0.2.0.

Times are processor time on one thread. The two versions take turns, and the best of each counts.
Name "steps" or "compare" on the command line to run only that part.
"""

import os
import sys

import numpy as np
from release import RELEASE_0_2, beside_release
from timing import show

COMPARED = (
    "six-arm",
    "gilbert-elliott",
    "age-of-information",
    "deadline-scheduling",
    "restart",
    "noisy-channels",
)
STEPPED = (*COMPARED, "age-of-information:arms=6,budget=1", "noisy-channels:arms=6,budget=1")

# Each snippet leaves in `result`, by instance, the seconds of its parts and the seeded numbers.
_SETUP = """
import time
import gymnasium
from rmab_env import load_instance
from rmab_experiments import compare, make_policy

def best(call, rounds):
    taken = []
    for _ in range(rounds):
        began = time.process_time()
        numbers = call()
        taken.append(time.process_time() - began)
    return min(taken), numbers

def steps(name, count=3_000):
    env = gymnasium.make("rmab_env:RestlessBandit-v0", instance=name).unwrapped
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(count)]

    def run():
        total, _ = 0.0, env.reset(seed=0)
        for action in actions:
            _, reward, ended, _, _ = env.step(action)
            total += reward
            if ended:
                env.reset()
        return total

    seconds, total = best(run, 7)
    return {"a step": seconds / count}, [total]

def comparison(name):
    instance, seconds, means = load_instance(name), {}, []
    names = ["myopic", "random", "finite-horizon", "lagrangian"]
    names += ["whittle"] * (instance.discount < 1)
    compare(instance.replace(horizon=2), names, 2)
    seconds["preparing"], built = best(lambda: [make_policy(x, instance) for x in names], 1)
    for label, policy in zip(names, built):
        seconds[label], results = best(lambda: compare(instance, {label: policy}), 1)
        means.append(results[label].mean)
    return seconds, means
"""


def beside(function: str, instances: tuple[str, ...], turns: int) -> None:
    snippet = f"result = {{name: {function}(name) for name in {instances}}}"
    runs = [beside_release(snippet, _SETUP, commit=RELEASE_0_2) for _ in range(turns)]
    for name in instances:
        parts = runs[0][0].result[name][0]
        taken = [[list(side.result[name][0].values()) for side in run] for run in runs]
        today, released = np.min(taken, axis=0)
        ours, theirs = (side.result[name][1] for side in runs[0])
        agreement = "the same" if np.allclose(ours, theirs, rtol=1e-12, atol=0) else "OTHER"
        times = f"{today.sum():.3g} s, release {released.sum():.3g} s"
        show(name, f"{times}: {released.sum() / today.sum():.1f}x, {agreement} results")
        if len(parts) > 1:
            for part, own, old in zip(parts, today, released, strict=True):
                show(f"    {part}", f"{own:.3g} s, release {old:.3g} s: {old / own:.1f}x")


def main() -> None:
    os.environ.update(RMAB_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    parts = sys.argv[1:] or ["steps", "compare"]
    if "steps" in parts:
        beside("steps", STEPPED, turns=4)
    if "compare" in parts:
        beside("comparison", COMPARED, turns=4)


if __name__ == "__main__":
    main()
