"""Every feature's CPU time on one thread, at a usual size and at ten times that in each dimension.

The inputs are random. The rows that start with "shipped" instead run a command, with its default
settings, on each shipped instance. A command's time leaves out "start-up", which has its own row.
A line gives the time, its ratio to that of the usual size, the memory added, and any refusal.
Arguments are patterns that select cases, as in `python features.py bound "shipped compare.*inf"`.
"""

import contextlib
import io
import math
import multiprocessing
import os
import re
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pandas as pd
from environments import ID, stepping
from numba.core import event
from timing import peak_gigabytes, show

import rmab_env as env
import rmab_experiments as experiments
import rmab_policies as policies
from rmab_baselines import optimal_value, upper_bound
from rmab_experiments import cli, compare, exact_value

Job = Callable[[], object]
Settings = dict[str, Any]

CUT_OFF_SECONDS = 20
WEEKS = 40


class Feature(NamedTuple):
    """`prepare(**sizes)` makes the inputs, and returns the job that is timed."""

    prepare: Callable[..., Job]
    sizes: Settings


def drawn(
    arms: int = 50,
    states: int = 3,
    horizon: float = 30,
    actions: int = 2,
    seen: str = "hidden",
    seed: int = 1,
    **settings: Any,
) -> env.Instance:
    """Distinct arms with Dirichlet rows. With over two actions, each has a cost."""
    rng, shape = np.random.default_rng(seed), (arms, actions, states)
    moves = 0.4 * np.eye(states) + 0.6 * rng.dirichlet(np.full(states, 0.5), shape)
    rewards = np.sort(rng.random(shape))
    settings = {"budget": max(1, arms // 10), "discount": 0.95, "horizon": horizon} | settings
    settings["observed"] = seen == "observed"
    if actions > 2:
        costs = rng.uniform(0.1, 1, shape[:2]) * (np.arange(actions) > 0)
        return env.Instance.from_action_arrays(moves, rewards, costs, **settings)
    signals = 0.8 * np.eye(states) + 0.2 / states if seen == "noisy" else None
    return env.Instance.from_arrays(
        moves[:, 0], rewards[:, 1], None, moves[:, 1], observation=signals, **settings
    )


def on_arms(call: Callable[..., object], *arguments: object, **fixed: Any) -> Callable[..., Job]:
    """Prepares `call(instance, *arguments)`. The sizes that `drawn` does not take go to `call`."""

    def prepare(**sizes: int) -> Job:
        own = {key: sizes.pop(key) for key in ("episodes", "slots", "runs") if key in sizes}
        return partial(call, drawn(**sizes, **fixed), *arguments, **own)

    return prepare


def index(function: Callable[..., object], seen: str, *depth: int) -> Callable[..., Job]:
    return on_arms(
        lambda x: [function(arm, np.eye(len(arm.reward)), 0.95, *depth) for arm in x.arms],
        seen=seen,
    )


def like_arms(arms: int, **sizes: int) -> Job:
    one = drawn(1, seen="observed", **sizes)
    return partial(optimal_value, one.replace(arms=list(one.arms) * arms, budget=arms // 2))


def loading(name: str, **sizes: int) -> Job:
    env.save_instance(drawn(**sizes), name)
    return partial(env.load_instance, name, budget=1, discount=0.95, horizon=30)


def environment(copies: int = 0, **sizes: int) -> Job:
    make = partial(gymnasium.make_vec, num_envs=copies) if copies else gymnasium.make
    return stepping(make(ID, instance=drawn(**sizes)), 200 if copies else 2_000)


def agents(instance: env.Instance) -> None:
    game = env.parallel_env(instance)
    for seed in range(10):
        game.reset(seed=seed)
        while game.agents:
            game.step(dict.fromkeys(game.agents, 1))


def write_log(rows: int, states: int = 2, actions: int = 2, seed: int = 1) -> None:
    """Shuffled rows with dates, of arms that differ and are seen in half of the weeks."""
    rng, arms = np.random.default_rng(seed), 2 * rows // WEEKS
    usual = np.eye(states) + rng.dirichlet(np.ones(states), (actions, states))
    moves = rng.gamma(10 * usual, size=(arms, *usual.shape)).cumsum(axis=3)
    acted = rng.integers(actions, size=(arms, WEEKS))
    state = rng.integers(states, size=(arms, WEEKS))
    for week in range(WEEKS - 1):
        laws = moves[np.arange(arms), acted[:, week], state[:, week]]
        state[:, week + 1] = (rng.random((arms, 1)) * laws[:, -1:] > laws).sum(axis=1)
    arm, week = seen = np.nonzero(rng.random(state.shape) < 0.5)
    date = np.datetime64("2024-01-01") + week * np.timedelta64(7, "D")
    columns = {"id": arm, "date": date, "state": state[seen], "action": acted[seen]}
    pd.DataFrame(columns).sample(frac=1, random_state=0).to_csv("log.csv", index=False)


def fitting(**sizes: int) -> Job:
    write_log(**sizes)
    return partial(env.fit_arms, "log.csv")


def planning(rows: int, horizon: int = 50, seed: int = 1) -> Job:
    write_log(rows, seed=seed)
    command("fit log.csv --out arms.json")
    return partial(experiments.plan, "arms.json", "log.csv", 5, horizon=horizon)


def command(line: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if cli.run(line.split()):
            raise env.InputError(line)


def by_command(line: str, write_inputs: Callable[..., object]) -> Callable[..., Job]:
    def prepare(**sizes: Any) -> Job:
        flags = [f"--{key} {sizes.pop(key)}" for key in ("episodes", "runs") if key in sizes]
        write_inputs(**sizes)
        return partial(command, " ".join([line, *flags]))

    return prepare


def start_up(seed: int = 1) -> Job:
    line = [sys.executable, "-m", "rmab_experiments", "compare", "six-arm", "-p", "random"]
    return partial(
        subprocess.run, [*line, "--no-gap", f"--seed={seed}"], capture_output=True, check=True
    )


ARMS = {"arms": 50, "states": 3}
MODEL = ARMS | {"horizon": 30}
PLAY = MODEL | {"episodes": 200}
FEW = {"arms": 4, "states": 3, "horizon": 5}
RUN = ARMS | {"episodes": 20, "slots": 1_000}
STORED, LOG = {"arms": 1_000, "states": 3}, {"rows": 2_000, "states": 2}
ACTIONS = {"actions": 3}
FOR_EVER = {"horizon": math.inf}
AVERAGE = FOR_EVER | {"discount": 1}
RULES = {"min_rest": 2, "max_rest": 20}
CONTROLLED = partial(compare, rewards="controlled")
JSON = partial(loading, "arms.json")

FEATURES = {
    "save json": Feature(on_arms(env.save_instance, "arms.json"), STORED | ACTIONS),
    "save csv": Feature(on_arms(env.save_instance, "arms.csv"), STORED),
    "load json": Feature(JSON, STORED | ACTIONS),
    "load csv": Feature(partial(loading, "arms.csv"), STORED),
    **{
        f"policy {name}": Feature(on_arms(compare, name), PLAY)
        for name in (
            *("random", "round-robin", "myopic", "t-step:5", "whittle", "average-arm"),
            *("finite-horizon", "lagrangian", "auto"),
        )
    },
    **{
        f"policy {name}": Feature(on_arms(compare, name), FEW | {"episodes": 200})
        for name in ("rollout", "lp-update", "optimal")
    },
    "policy with actions": Feature(on_arms(CONTROLLED, "lagrangian"), PLAY | ACTIONS),
    "policy with rules": Feature(on_arms(CONTROLLED, "lagrangian", **RULES), PLAY),
    **{
        f"index whittle, {seen}": Feature(index(policies.whittle_index, seen), ARMS | {"arms": n})
        for seen, n in (("hidden", 50), ("observed", 50), ("noisy", 2))
    },
    "index t-step": Feature(index(policies.t_step_index, "hidden", 5), ARMS),
    "index finite-horizon": Feature(index(policies.finite_horizon_index, "hidden", 30), ARMS),
    "indexability": Feature(
        on_arms(lambda x: [policies.check_indexability(arm, 0.95) for arm in x.arms]), ARMS
    ),
    "bound, hidden": Feature(on_arms(upper_bound), MODEL | ACTIONS),
    "bound, observed": Feature(on_arms(upper_bound, seen="observed"), MODEL | ACTIONS),
    "bound, noisy": Feature(on_arms(upper_bound, seen="noisy"), MODEL | {"arms": 5}),
    "bound, rules": Feature(on_arms(upper_bound, **RULES), MODEL),
    "bound, long run": Feature(on_arms(upper_bound, **AVERAGE), ARMS | ACTIONS),
    "optimum": Feature(on_arms(optimal_value), FEW | ACTIONS),
    "optimum, like arms": Feature(like_arms, {"arms": 10, "horizon": 30}),
    "optimum, long run": Feature(on_arms(optimal_value, **AVERAGE), {"arms": 3, "states": 3}),
    "exact": Feature(on_arms(exact_value, "myopic"), FEW | ACTIONS),
    "exact, long run": Feature(on_arms(exact_value, "myopic", **AVERAGE), {"arms": 3, "states": 3}),
    **{
        f"long run {name}": Feature(on_arms(compare, name, **AVERAGE), RUN)
        for name in ("whittle", "lagrangian", "ftva", "id")
    },
    "trajectories": Feature(on_arms(experiments.trajectories, "myopic"), PLAY),
    "environment": Feature(environment, ARMS | ACTIONS),
    "environment, vector": Feature(environment, ARMS | {"copies": 100}),
    "environment, agents": Feature(on_arms(agents), MODEL),
    "study": Feature(on_arms(experiments.study, ["myopic", "whittle"]), PLAY),
    **{
        f"regret {name}": Feature(
            on_arms(experiments.regret, [name]),
            {"arms": 10, "states": 2, "horizon": 200, "runs": 2},
        )
        for name in ("thompson", "plug-in", "optimistic", "q-whittle", "hierarchical")
    },
    "fit": Feature(fitting, LOG),
    "plan": Feature(planning, {"rows": 2_000, "horizon": 50}),
    "rmab start-up": Feature(start_up, {}),
    "rmab export": Feature(by_command("export arms.json copy.csv", JSON), STORED),
    "rmab compare": Feature(by_command("compare arms.json", JSON), PLAY),
    "rmab index": Feature(by_command("index arms.json", JSON), ARMS),
    "rmab sweep": Feature(by_command("sweep arms.json -p whittle", JSON), PLAY),
    "rmab learn": Feature(by_command("learn arms.json", JSON), {"arms": 10, "runs": 2}),
    "rmab fit": Feature(by_command("fit log.csv --out arms.json", write_log), LOG),
    "rmab plan": Feature(
        by_command("plan arms.json --log log.csv --budget 5", planning), {"rows": 2_000}
    ),
}
SHIPPED = ("compare {}", "index {}", "export {} copy.json", "sweep {}", "learn {}")


def cases() -> Iterator[tuple[str, str, Callable[[], Job]]]:
    """Each case's row, its own label, and what prepares it. A row's usual size comes first."""
    for row, (prepare, sizes) in FEATURES.items():
        yield row, "", partial(prepare, **sizes)
        for key, size in sizes.items():
            yield row, f"{key}={10 * size}", partial(prepare, **sizes | {key: 10 * size})
    for line, name, flag in product(SHIPPED, env.instance_names(), ["", " --horizon inf"]):
        job = partial(command, line.format(name + flag))
        yield f"shipped {line.split()[0]}", name + flag, lambda job=job: job


@contextlib.contextmanager
def in_empty_folder() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


def cpu_seconds() -> float:
    """Of this process, and of the workers that it has ended."""
    used = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(each.ru_utime + each.ru_stime for each in used)


class CutOff(event.Listener):
    """Ends this process, or a worker, once it has used its time. Compiling restarts the clock."""

    has_compiled = False

    def start(self) -> None:
        end = round(time.process_time()) + CUT_OFF_SECONDS
        resource.setrlimit(resource.RLIMIT_CPU, (end, resource.RLIM_INFINITY))

    def on_start(self, _: event.Event) -> None:
        self.has_compiled = True
        self.start()

    on_end = on_start


def run_case(prepare: Callable[[], Job], results: Connection) -> None:
    """Send the seconds and a remark, or None if compiling has spoilt them."""
    event.register("numba:compile", cut_off := CutOff())
    began, held, outcome = cpu_seconds(), peak_gigabytes(), ""
    try:
        job = prepare()
        cut_off.start()
        began = cpu_seconds()
        job()
    except env.InputError:
        outcome = "refused"
    result = cpu_seconds() - began, f"{peak_gigabytes() - held:4.1f} GB  {outcome}"
    results.send(None if cut_off.has_compiled else result)


def measured(prepare: Callable[[], Job]) -> tuple[float, str]:
    """The result of a fork of this process, which has its kernels but leaves it no tables."""
    receiver, sender = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=run_case, args=(prepare, sender))
    with in_empty_folder():
        process.start()
        process.join()
    if receiver.poll():
        return receiver.recv() or measured(prepare)
    if process.exitcode == -signal.SIGXCPU:
        return CUT_OFF_SECONDS, "         cut off"
    return math.nan, "         failed"


@cache
def load_kernels(row: str) -> None:
    """Run a row once on other inputs, whose results no case can reuse."""
    with in_empty_folder():
        if row in FEATURES:
            FEATURES[row].prepare(**FEATURES[row].sizes, seed=0)()
        else:
            command("compare random-mixing:arms=4,horizon=4,seed=1")


def main(patterns: list[str]) -> None:
    os.environ["RMAB_THREADS"] = "1"
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    warnings.simplefilter("ignore")
    usual = {}
    for row, label, prepare in cases():
        if re.search("|".join(patterns), name := f"{row} {label}".strip()):
            load_kernels(row)
            seconds, remark = measured(prepare)
            growth = f"{seconds / usual[row]:.1f}x" if row in usual else ""
            show(name, f"{seconds:7.3f} s {growth:>8}  {remark}".rstrip())
            usual |= {} if label else {row: seconds}


if __name__ == "__main__":
    main(sys.argv[1:])
