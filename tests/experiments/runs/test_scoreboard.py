import csv
import dataclasses
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from rmab_baselines import Learner, optimal_value
from rmab_env import load_instance
from rmab_experiments import exact_value
from rmab_experiments.evaluate.regret import episode_returns
from rmab_experiments.runs.scoreboard import options, tables, tuning
from rmab_experiments.runs.scoreboard.methods import METHODS
from rmab_experiments.runs.scoreboard.tables import aggregate
from rmab_experiments.runs.scoreboard.tasks import TASKS
from rmab_experiments.runs.scoreboard.trials import Trial

needs_rl = pytest.mark.needs("stable_baselines3")
SIX = "six-arm-myopic-gap"
OWN = """
import gymnasium
import numpy as np
from rmab_baselines import Learner
from favourite import ARM

class Fixed:
    def __init__(self, env):
        self.width = env.observation_space.shape[0]
        self.scores = getattr(env.action_space, "shape", ())

    def predict(self, seen):
        assert seen.shape[1] == self.width
        if self.scores:
            return np.tile(np.arange(*self.scores) == ARM, (len(seen), 1)).astype(float)
        return np.full(len(seen), ARM)

def train(env, steps, seed):
    copies = gymnasium.make_vec(env.spec, 2)
    assert copies.single_observation_space == env.observation_space
    return Fixed(env)

def stages(env, steps, seed):
    yield from ((done, Fixed(env)) for done in (steps // 2, steps))

def unlucky(env, steps, seed):
    return Fixed(env) if seed else 1 / 0

def peeking(env, steps, seed):
    return lambda view: view.beliefs[..., 0]

def bare(env, steps, seed):
    yield Fixed(env)

def silent(env, steps, seed):
    yield from ()

class Oldest(Learner):
    def scores(self, history):
        return history.age
"""


@pytest.fixture
def own(folder):
    (folder / "own.py").write_text(OWN)
    (folder / "favourite.py").write_text("ARM = 0")


@pytest.fixture
def board(rmab, own, monkeypatch):
    """The command, without the cost of drawing."""
    monkeypatch.setattr("rmab_experiments.reports.plots.rendered", lambda *_: {})
    return lambda line, status=0: rmab(
        f"reproduce agents --json --workers 1 {line}", status=status
    ).json()


@pytest.mark.parametrize("shape", [(1, 3), (2, 3), (6, 3), (5, 10)])
def test_the_aggregate_agrees_with_scipy(shape):
    scores = np.random.default_rng(1).normal(size=shape) + np.arange(shape[0])[:, None]

    def iqm(*rows, axis=-1):
        return stats.trim_mean(np.concatenate(rows, axis=axis), 0.25, axis=axis)

    interval = stats.bootstrap(scores, iqm, method="percentile", random_state=0).confidence_interval
    middle, margin, *ends = aggregate(scores).values()
    assert middle == pytest.approx(iqm(*scores))
    tasks, seeds = shape
    widening = stats.t.ppf(0.975, tasks * (seeds - 1)) / 1.96 * np.sqrt(seeds / (seeds - 1))
    assert 2 * margin == pytest.approx(widening * (interval.high - interval.low), rel=0.06)
    assert ends == [middle - margin, middle + margin]


@pytest.mark.parametrize("seeds", [3, 5])
def test_the_interval_covers_with_few_seeds(seeds):
    rows = map(aggregate, np.random.default_rng(0).normal(size=(300, 1, seeds)))
    assert 0.92 < np.mean([row["low"] < 0 < row["high"] for row in rows]) < 0.99


def test_methods_are_ranked_only_over_tasks_that_all_of_them_ran():
    scores = {"wide": {"a": 0.0, "b": 0.5, "c": 0.7}, "narrow": {"b": 0.6, "c": 0.8}}
    results = [
        {"task": task, "policy": policy, "score": score}
        for policy, by_task in scores.items()
        for task, score in [*by_task.items()] * 3
    ]
    rows = [("".join(x["tasks"]), x["policy"], x["iqm"]) for x in tables.overall_rows(results)]
    expected = [("abc", "wide", 0.44), ("bc", "narrow", 0.7), ("bc", "wide", 0.6)]
    assert rows == [(*names, pytest.approx(iqm)) for *names, iqm in expected]


def test_a_learners_episodes_are_discounted_as_a_policys_are():
    class InTurn(Learner):
        def scores(self, history):
            return np.arange(6) == history.time

    instance = load_instance("six-arm", discount=0.7)
    returns = episode_returns(instance, InTurn, 5, seed=0)
    assert returns == pytest.approx([exact_value(instance, "round-robin")] * 5)


def test_the_command_scores_an_agent_and_keeps_the_released_keys(rmab, own, folder):
    line = "--task six-arm --method optimal,myopic --agent own:stages --workers 1 --seed 1"
    report = rmab(f"reproduce agents --json {line}").json()
    assert report["seed"] == 1
    best, random = optimal_value(SIX), exact_value(SIX, "random")
    value = exact_value(SIX, lambda view: np.tile(np.arange(6) == 0, (len(view), 1)))
    assert [row["training_seed"] for row in report["results"]] == [None] * 6 + [3, 4, 5]
    row = report["results"][-1]
    assert (row["policy"], row["steps"]) == ("own:stages", TASKS["six-arm"].steps)
    assert row["seconds"] > 0
    assert row["value"] == pytest.approx(value)
    assert row["gap_percent"] == pytest.approx(100 * (1 - value / best))
    assert row["score"] == pytest.approx((value - random) / (best - random))
    assert report["scores"][0]["iqm"] == pytest.approx(1)
    assert len(report["learning_curves"]) == 6
    assert {"policy", "training_seed", "steps", "mean", "margin"} < {*report["learning_curves"][0]}
    assert (folder / "out/agents.png").stat().st_size > 0


def test_it_resumes_and_repeats_what_was_edited_or_damaged(board, folder):
    line = "--task six-arm --method myopic --agent own:train"
    first, again = board(line), board(f"{line} --reuse")
    assert again["results"] == first["results"]
    assert again["learning_curves"] == first["learning_curves"]
    assert again["notes"][-1].startswith("0 runs were made, and 6")
    cell = next(x for x in folder.glob("out/agents-cells/*") if "own:train" in x.read_text())
    cell.write_text(cell.read_text().replace("60000,\n    ", '"damaged",'))
    assert board(f"{line} --reuse")["notes"][-1].startswith("1 runs")
    for file, text in [("favourite.py", "ARM = 1"), ("own.py", OWN + "ARM = 2")]:
        (folder / file).write_text(text)
        before, again = again, board(line)
        assert again["notes"][-1].startswith("3 runs")
        assert again["results"][-1]["value"] != before["results"][-1]["value"]
    assert board(f"{line} --effort 2 --reuse --force")["notes"][-1].startswith("3 runs")


def test_another_scoreboard_needs_force_and_a_larger_one_does_not(board, rmab):
    board("--task six-arm --method myopic")
    board("--task six-arm --method myopic,optimal --seeds 4")
    for other in ("myopic --seeds 4", "myopic,optimal", "myopic,optimal --seeds 4 --effort 2"):
        assert "--force" in rmab(f"reproduce agents --task six-arm --method {other}", status=2).err


def test_history_tasks_take_learners_and_show_agents_the_history(board):
    line = "--task six-arm,observed-20,history-20 --method myopic"
    report = board(f"{line} --learner own:Oldest --agent own:train --effort 0.01")
    assert [x["task"] for x in report["scores"] if x["kind"] == "learner"] == [
        "observed-20",
        "history-20",
    ]
    assert [len(row["tasks"]) for row in report["overall"]] == [3, 3, 2, 2, 2]
    row = report["results"][-1]
    curve = report["learning_curves"][-10:]
    assert row["value"] == pytest.approx((curve[-1]["mean"] + curve[-2]["mean"]) / 2)
    assert row["steps"] == curve[-1]["steps"] == 20 * 30


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("unlucky", "ZeroDivisionError"),
        ("peeking", "predict method"),
        ("bare", "must yield (steps so far, agent)"),
        ("silent", "no agent"),
    ],
)
def test_a_failing_agent_is_reported_and_not_scored(board, name, cause):
    report = board(f"--task six-arm --method myopic --agent own:{name}", status=1)
    assert cause in report["failures"][0]["error"]
    assert [row["policy"] for row in report["scores"]] == ["myopic"]


def test_without_the_extra_the_rest_runs(board, rmab, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    monkeypatch.setattr(options, "METHODS", {name: METHODS[name] for name in ("ppo", "q-whittle")})
    report = board("--task history-20 --effort 0.01")
    assert [row["policy"] for row in report["scores"]] == ["q-whittle"]
    assert '".[rl]"' in report["notes"][1]
    assert '".[rl]"' in rmab("reproduce agents --method ppo", status=2).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("noise --quick", "takes only --seed"),
        ("agents --task six", "unknown task"),
        ("agents --method sac", "unknown method"),
        ("agents --agent ppo", "module:function"),
        ("agents --agent own:Oldest", "must be a function"),
        ("agents --learner own:Fixed", "not a learner"),
        ("agents --task six-arm --learner own:Oldest", "it takes observed-20, history-20"),
        ("agents --task six-arm --method average-arm", "it takes new-channels-20"),
        ("tuning --seeds 3", "takes no seeds"),
        ("agents --steps 100", "your own instance"),
        ("agents --instance six-arm --task six-arm", "both a task and an instance"),
        ("agents --instance six-arm --resample", "name of a family"),
        ("agents --instance absent.json", "absent.json"),
        ("agents --seeds 2", "seeds"),
        ("agents --effort nan", "effort"),
        ("agents --effort 1e9", "effort"),
    ],
)
def test_bad_input_is_refused_before_any_run(rmab, own, line, cause):
    assert cause in rmab(f"reproduce {line}", status=2).err


@needs_rl
@pytest.mark.parametrize(("name", "steps"), [("ppo", 4_000), ("dqn", 10_000), ("shared", 1_200)])
def test_each_shipped_agent_beats_random(name, steps):
    trial = Trial(name, "agent", "beliefs", steps, seed=0, exact=True, checkpoints=1)
    outcome = trial.measure(load_instance(SIX))
    value, curve = outcome["mean"], outcome["curve"]
    assert trial.is_sound(outcome)
    random = exact_value(SIX, "random")
    assert value > random + 0.5 * (optimal_value(SIX) - random)
    assert value > curve[0].mean + curve[0].margin  # the untrained network was no better by luck


def test_every_method_with_settings_had_the_same_search_on_other_instances():
    with tuning.SEARCH.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {len(each) for each in tuning.CANDIDATES.values()} == {4}
    assert [(x["task"], x["policy"], x["settings"]) for x in rows] == [
        (task.name, method.name, tuning.settings_text(settings))
        for task in TASKS.values()
        for method in METHODS.values()
        if task.tuned and method.kind != "policy" and method.takes(task)
        for settings in tuning.CANDIDATES[method.name]
    ]
    scored = {x.fingerprint for task in TASKS.values() for x in task.instances}
    practised = {x.fingerprint for t in TASKS.values() for p in t.practice() for x in p.instances}
    assert not scored & practised


def test_the_search_chooses_the_best_candidate_and_the_scoreboard_uses_its_choice(board, rmab):
    line = "--task observed-20 --method optimistic --effort 0.01"
    report = rmab(f"reproduce tuning --json --workers 1 {line}").json()
    assert [x["score"] for x in report["chosen"]] == [max(x["score"] for x in report["search"])]
    assert len({x["score"] for x in report["search"]}) > 1
    settings = tuning.tuned_settings("observed-20", "optimistic")
    assert settings["doubt_resting"] is False
    for flag, used in (("", settings), ("--untuned", {})):
        trial = Trial("optimistic", "learner", "history", 100, 0, False, used)
        value = trial.measure(TASKS["observed-20"].instance)["mean"]
        assert board(f"{line} {flag} --force")["results"][0]["value"] == value


def test_the_late_gain_is_that_of_the_second_half():
    curves = [
        {"task": "a", "policy": "b", "training_seed": seed, "steps": steps, "score": score + seed}
        for seed in range(3)
        for steps, score in [(0, 0.0), (40, 0.4), (60, 0.6), (100, 0.7)]
    ]
    results = [{"task": "a", "policy": "b", "kind": "agent", "score": 0.7, "steps": 100}]
    results = [results[0] | {"value": 7.0}] * 3
    assert tables.score_rows(results, curves)[0]["late_gain"] == pytest.approx(0.2)
    assert tables.score_rows(results, curves[3::4])[0]["late_gain"] is None


@pytest.fixture
def small_new_arms(monkeypatch):
    source = "gilbert-elliott:arms=4,horizon=5,discount=1"
    task = dataclasses.replace(TASKS["new-channels-20"], source=source, draws=3, learner_steps=40)
    monkeypatch.setitem(TASKS, task.name, task)
    return task


def test_new_arms_are_scored_on_the_mean_of_the_draws(board, small_new_arms):
    line = "--task new-channels-20 --method myopic,average-arm,hierarchical --agent own:stages"
    report = board(f"{line} --learner own:Oldest")
    draws, row = small_new_arms.instances, report["results"][0]
    assert report["tasks"][0]["best"] == pytest.approx(np.mean([optimal_value(x) for x in draws]))
    assert report["tasks"][0]["random"] == pytest.approx(
        np.mean([exact_value(x, "random") for x in draws])
    )
    exact = np.mean([exact_value(x, "myopic") for x in draws])
    assert row["value"] == pytest.approx(exact, abs=4 * row["stderr"])
    steps = {x["policy"]: x["steps"] for x in report["scores"]}
    assert (steps["own:Oldest"], steps["hierarchical"]) == (5, 45)  # only the latter trains first


@needs_rl
def test_the_one_file_agent_learns(folder):
    shutil.copy(Path(__file__).parents[3] / "docs/examples/ppo_one_file.py", folder)
    trial = Trial("ppo_one_file:train", "agent", "beliefs", 8_000, seed=0, exact=True)
    random = exact_value(SIX, "random")
    assert trial.measure(load_instance(SIX))["mean"] > (random + optimal_value(SIX)) / 2


def test_the_help_lists_every_task(rmab):
    assert set(TASKS) <= set(rmab("reproduce --help").out.replace(",", " ").split())
