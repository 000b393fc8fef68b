"""What a user gets from a stored file or from a seed, by public names alone.

`record.py` wrote these answers down with the release installed, and the tests ask again today.
"""

import contextlib
import gzip
import io
import json
import pickle
import shutil
from pathlib import Path

import gymnasium
import numpy as np

import rmab_env
from rmab_env import Arm, load_instance
from rmab_experiments import compare, make_policy, plan
from rmab_experiments.cli import run

STORED = Path(__file__).parent.resolve() / "stored"
ID = "rmab_env:RestlessBandit-v0"

# Each fit's file, and the log that it was fitted to.
FITS = {
    "0.2.0/fit-all.json": "0.2.0/calls.csv",
    "0.2.0/fit-all-noisy.json": "0.2.0/daily.csv",
    "0.2.0/fit-none-without-prior.json": "0.2.0/daily.csv",
    "0.2.0/fit-partial.json": "0.2.0/calls.csv",
    "0.3.0/fit-partial.json": "0.2.0/calls.csv",
    "0.3.0/fit-actions.json": "0.3.0/visits.csv",
    "0.3.0/fit-wide.json": "0.3.0/wide.csv",
}
# Each saved agent, and the instance that it was trained on.
AGENTS = {
    "0.1.0/ppo.zip": "six-arm",
    "0.2.0/shared.zip": str(STORED / "0.2.0/observed.json"),
    "0.3.0/ppo.zip": "outreach:arms=3,horizon=4",
    "0.3.0/dqn.zip": "six-arm",
    "0.3.0/shared.zip": "outreach:arms=3,horizon=4",
}
# Each folder of results, and the command that wrote it.
STUDIES = {
    "0.1.0/sweep": "sweep six-arm maintenance:arms=4,horizon=4 -p random,whittle --seeds 1 "
    "--episodes 50",
    "0.2.0/sweep": "sweep noisy.json at-most.json restart:arms=5,horizon=4 -p myopic,lagrangian "
    "--seeds 2 --episodes 20 --workers 1",
    "0.2.0/sweep-learners": "sweep circulant:arms=5,horizon=10 --seeds 1 --runs 2 --episodes 2 "
    "--workers 1 -l thompson,q-whittle",
    "0.3.0/sweep": "sweep adherence -p round-robin,whittle --arms 4 --arms 6 --horizon 5 "
    "--seeds 2 --vary-arms --episodes 20 --workers 1",
}
REPORTS = {
    "0.2.0/scoreboard": "reproduce agents --workers 1 --effort 0.01 --task six-arm "
    "--task observed-20 --method myopic",
    "0.3.0/compare": "compare six-arm -p myopic,whittle --episodes 300 --rewards sampled",
    "0.3.0/index": "index six-arm",
}
_ARM_FIELDS = (
    "transition reward initial_belief active_transition passive_reward name observation "
    "passive_observation observed state_names"
)


def attributes(value, names):
    return {name: getattr(value, name) for name in names.split()}


def arm_contents(arm):
    actions = {
        name: attributes(action, "transition reward cost observation")
        for name, action in zip(arm.action_names, arm.actions, strict=True)
    }
    return attributes(arm, _ARM_FIELDS) | {"actions": actions}


def contents(stored):
    """All that defines an arm or an instance. Of many arms it lists a few, and sums the rest."""
    if isinstance(stored, Arm):
        return arm_contents(stored)
    arms = [stored.arms[n] for n in range(0, len(stored.arms), 1 + len(stored.arms) // 5)]
    settings = attributes(stored, "budget discount horizon name description at_most")
    return settings | {"arms": list(map(arm_contents, arms)), "sum": arms_checksum(stored)}


def checksum(numbers):
    """A weighted sum, which notices a change of order but not of the last digits."""
    flat = np.ravel(numbers)
    return float(flat @ np.sqrt(1 + np.arange(flat.size)))


def arms_checksum(instance):
    return checksum(
        [
            checksum(arm.initial_belief)
            + checksum([checksum(x.transition) + checksum(x.reward) for x in arm.actions])
            for arm in instance.arms
        ]
    )


def opened(name):
    """The arm or instance in a stored file. A table takes its settings from the JSON beside it."""
    path = STORED / name
    if path.suffix == ".gz":
        return pickle.loads(gzip.decompress(path.read_bytes()))
    if path.suffix == ".csv":
        settings = load_instance(path.with_suffix(".json"))
        return load_instance(path, **attributes(settings, "budget discount horizon at_most"))
    return load_instance(path)


def planned(fit):
    """What a plan knows of each arm. The order among them is the policy's affair."""
    week = plan(STORED / fit, STORED / FITS[fit], 3, policy="myopic", episodes=0)
    keys = "last_state", "last_time", "age", "belief"
    known = {row["arm"]: {key: row[key] for key in keys} for row in week.ranking}
    return {"now": week.now, "arms": known}


def agent_scores(name):
    """What it asks for in an episode of random play. Fitting that to a budget is not its work."""
    env, policy = (
        gymnasium.make(ID, instance=AGENTS[name]),
        make_policy(STORED / name, AGENTS[name]),
    )
    env.reset(seed=3)
    player, scores = make_policy("random", AGENTS[name]), []
    for _ in range(env.unwrapped.instance.horizon):
        scores.append(np.asarray(policy.scores(env.unwrapped.view()), float))
        env.step(player.act(env))
    return scores


def report_of(line, out):
    for word in line.split():
        if (STORED / "0.2.0" / word).is_file():
            shutil.copy(STORED / "0.2.0" / word, word)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert run([*line.split(), "--out", str(out), "--json"]) == 0
    return json.loads(printed.getvalue())


def seeded_arms(name):
    if name == "random_instance":
        return [arms_checksum(rmab_env.random_instance(5, seed=seed)) for seed in (0, 1)]
    try:
        drawn = [load_instance(name, seed=seed) for seed in (0, 1)]
    except rmab_env.InputError:  # it is no family, or draws nothing
        drawn = [load_instance(name)]
    return [[arms_checksum(each), contents(each)["budget"], each.horizon] for each in drawn]


def _by_turn(view):
    """Scores that never tie, and that ignore the beliefs, so only the random numbers matter."""
    return np.broadcast_to(
        np.sin(1 + view.time + 2.0 * np.arange(view.age.shape[1])), view.age.shape
    )


def seeded_returns(name):
    instance, policies = opened(name), {"random": "random"}
    if all(len(arm.actions) == 2 for arm in instance.arms) and "costs" not in name:
        policies |= {"round-robin": "round-robin", "by turn": _by_turn}
    episodes = 2_100 if len(instance.arms) < 10 else 20  # more than one block
    results = compare(instance, policies, episodes, 3)
    return {label: checksum(result.samples) for label, result in results.items()}


def seeded_episodes(name):
    """By slot, checksums of the observations and rewards under fixed actions, across resets."""
    kind, _, source = name.partition(" ")
    options = {"instance": source, "resample": True} if source == "adherence" else {}
    options = options or {"instance": opened(source)}
    if kind == "parallel":
        env, step = rmab_env.parallel_env(shared_reward=False, **options), _step_parallel
    elif kind == "vector":
        env, step = gymnasium.make_vec(ID, 3, **options), _step_gymnasium
    else:
        env, step = gymnasium.make(ID, **options), _step_gymnasium
    env.reset(seed=5)
    sums = []
    for slot in range(9):
        seen, paid, ended = step(env, slot)
        sums.append([checksum(seen), checksum(paid)])
        if ended:
            env.reset()
    return sums


def _step_gymnasium(env, slot):
    space = env.action_space
    if isinstance(space, gymnasium.spaces.Box):  # with ties, and on both sides of 0
        action = (np.indices(space.shape).sum(axis=0) + slot) % 3 / np.float32(2) - 0.25
    else:
        action = np.full(space.shape, slot % 2)
    seen, paid, terminated, truncated, _ = env.step(action)
    return seen, paid, np.ndim(paid) == 0 and (terminated or truncated)


def _step_parallel(env, slot):
    seen, paid, *_ = env.step({agent: (n + slot) % 2 for n, agent in enumerate(env.agents)})
    return np.concatenate(list(seen.values())), list(paid.values()), not env.agents


def plain(value):
    """As JSON would give it back."""

    def converted(item):
        return item.tolist() if hasattr(item, "tolist") else dict(item)

    return json.loads(json.dumps(value, default=converted))


def differences(today, then, tolerance=1e-9, path=""):
    """Where today's plain data departs from a record. It may have more keys and other last bits."""
    if isinstance(then, dict) and isinstance(today, dict):
        found = [f"{path}/{key} is gone" for key in then if key not in today]
        pairs = [(key, today[key], then[key]) for key in then if key in today]
    elif isinstance(then, list) and isinstance(today, list) and len(today) == len(then):
        found, pairs = [], zip(range(len(then)), today, then, strict=True)
    else:
        if isinstance(then, float) and isinstance(today, int | float):
            is_same = np.isclose(today, then, tolerance, tolerance, equal_nan=True)
        else:
            is_same = today == then
        return [] if is_same else [f"{path} is {today!r}, and was {then!r}"]
    for key, new, old in pairs:
        found += differences(new, old, tolerance, f"{path}/{key}")
    return found


def recorded(topic):
    return json.loads((STORED / "answers" / f"{topic}.json").read_text("utf-8"))
