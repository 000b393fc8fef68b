import re

import numpy as np
import pytest
import reference

from rmab_baselines import optimal_value
from rmab_env import Arm, load_instance
from rmab_experiments import compare, exact_value, study
from rmab_experiments.reproductions import (
    convergence,
    indexability,
    leaderboard,
    long_horizon,
    runtime,
    search,
    shortfall,
    six_arm,
)


def shipped_draws():
    return {
        name: int(re.search(r"draw (\d+)", load_instance(name).description)[1])
        for name in search.PATTERNS
    }


def test_shipped_instances_are_the_draws_that_they_name():
    for name, number in shipped_draws().items():
        drawn = search.selected_instance(name, 0, number).packed
        assert load_instance(name).packed.moves == pytest.approx(drawn.moves, abs=1e-14)
        assert load_instance(name).packed.rewards == pytest.approx(drawn.rewards, abs=1e-14)


def test_the_search_prefers_the_shipped_draws():
    samples = np.full((search.DRAWS, 4), 50.0)  # the draws left out here are far from the optimum
    numbers = [*range(30), *shipped_draws().values()]
    draws = [(0, number, search.CONCENTRATION) for number in numbers]
    samples[numbers] = shortfall.gaps(draws, search.POLICIES)
    assert search.select(samples, 0) == shipped_draws()


def test_a_draw_that_is_too_large_is_counted_and_left_out(monkeypatch):
    def refusing_the_first(instance):
        is_first = instance.fingerprint == shortfall.draw(0, 0, 1.0).fingerprint
        return optimal_value(instance, max_work=1 if is_first else 10**6)

    rest = shortfall.gaps([(0, 1, 1.0), (0, 2, 1.0)], ["myopic"])
    monkeypatch.setattr(shortfall, "optimal_value", refusing_the_first)
    (row,) = shortfall.gap_table(["myopic"], 0, {1.0: 3}).rows
    assert (row["drawn"], row["solved"], row["mean_percent"]) == (3, 2, pytest.approx(rest.mean()))


def test_gaps_are_the_same_in_worker_processes(monkeypatch):
    job = [(0, number, 0.3) for number in range(4)], ["myopic", "random"]
    here = shortfall.gaps(*job)
    monkeypatch.setenv("RMAB_THREADS", "2")
    monkeypatch.setattr(shortfall, "_DRAWS_PER_WORKER", 2)
    monkeypatch.setattr(shortfall, "draw", None)  # only another process can draw now
    assert (shortfall.gaps(*job) == here).all()


def test_the_papers_experiments_with_fewer_samples(rmab, folder, monkeypatch):
    for module, samples in ((convergence, 300), (indexability, 3), (runtime, 2)):
        monkeypatch.setattr(module, "SAMPLES", samples)
    monkeypatch.setattr(runtime, "BATCH", 5)
    monkeypatch.setattr(six_arm, "EPISODES", 10_000)
    monkeypatch.setattr(shortfall, "INSTANCES", 2)
    result = rmab("reproduce all --json")
    assert "%" in result.err
    assert all((folder / "out" / f"{name}.pdf").exists() for name in search.PATTERNS)
    reports = result.json()
    check_six_arm_patterns(reports["six-arm"])
    check_tables(reports)


def check_six_arm_patterns(report):
    assert max(abs(row["z"]) for row in report["results"]) < 4
    main, wider, myopic_gap, second = (
        {
            row["policy"]: row["shortfall_percent"]
            for row in report["results"]
            if row["instance"] == name
        }
        for name in search.PATTERNS
    )
    for gaps in (main, wider, myopic_gap, second):
        assert gaps["t-step:2"] == pytest.approx(gaps["t-step:5"], abs=0.1)
        assert -1e-9 < gaps["t-step:5"] < 1
    assert main["t-step:2"] + 1 < main["t-step:1"] < main["myopic"] - 1
    assert wider["t-step:1"] > second["t-step:1"] > 2 * main["t-step:1"]
    assert 8 < myopic_gap["myopic"] < 12
    assert (len(report["curves"]), len(report["unselected"])) == (4 * 5 * 6, 2 * 4)
    at_three = next(row for row in report["curves"] if row["horizon"] == 3)
    assert at_three["average_reward"] == pytest.approx(
        reference.optimum(load_instance("six-arm", horizon=3)) / 3
    )


def check_tables(reports):
    rows = reports["convergence"]["results"]
    hard = [
        row["p90"] for row in rows if (row["samples"], row["against"]) == ("t = 1 inexact", "exact")
    ]
    assert hard[-1] < hard[0] / 5

    for row in reports["high-discount"]["results"]:
        if row["off_by"] is not None:
            differs = row["source"] == "threshold" and row["index"] != "t = 1"
            assert (row["off_by"] > 1e-9) == differs

    assert [row["t"] for row in reports["runtime"]["results"]] == list(range(1, 16))


def test_the_indexability_experiments_witnesses_are_real(monkeypatch):
    monkeypatch.setattr(indexability, "SAMPLES", 160)  # enough for two witnesses
    report = indexability.run(0)
    witnesses = report.data()["witnesses"]
    failed = sum(row["arms"] - row["exact_at_all_reachable"] for row in report.data()["results"])
    assert len(witnesses) == failed > 0
    for witness, arm in zip(witnesses, report.archive()["definitions"], strict=True):
        gap = reference.ExactGap(Arm(**arm), witness["belief"], indexability.DISCOUNT)
        first, second, third = witness["subsidies"][:3]
        assert gap((first + second) / 2) < 0 < gap((second + third) / 2)


def test_the_manuals_experiments_in_small(rmab, monkeypatch):
    monkeypatch.setattr(shortfall, "INSTANCES", 2)
    assert "rollout" in rmab("reproduce shortfall").out
    sizes = {"small": leaderboard.Size(20, 2, 5, 200, ("random", "lagrangian"))}
    monkeypatch.setattr(leaderboard, "SIZES", sizes)
    monkeypatch.setattr(leaderboard, "_DRAWS", 2)
    for key, value in {"policies": ["myopic"], "grid": {"arms": [3, 4]}, "horizon": 3}.items():
        monkeypatch.setitem(leaderboard.BY_ARMS, key, value)
    rows = rmab("reproduce leaderboard --json").json()["small"]
    assert len(rows) == 7
    assert all(-row["margin_percent"] * 2 < row["lagrangian"] < row["random"] for row in rows)
    assert all(row["ranking"] == "lagrangian > random" for row in rows)


def test_a_ranking_marks_only_real_leads():
    policies = ["myopic", "whittle", "t-step:5"]
    found = study("six-arm", policies, seeds=1, episodes=500, rewards="controlled", workers=1)
    assert leaderboard.ranking(found, "six-arm") == "whittle ~ t-step:5 > myopic"


def test_longer_horizons_are_exact_and_stop_where_the_search_does(rmab, monkeypatch):
    def solved_to_seven(instance):
        return optimal_value(instance, max_work=10**6 if instance.horizon <= 7 else 1)

    monkeypatch.setattr(six_arm, "optimal_value", solved_to_seven)
    monkeypatch.setattr(long_horizon, "PATTERNS", ["six-arm"])
    monkeypatch.setattr(long_horizon, "COUNTS", {1.0: 3})
    monkeypatch.setattr(long_horizon, "FEW_ARMS", 2)
    report = rmab("reproduce long-horizon --json").json()
    endless = report["endless"]
    assert all(row["gap_percent"] > -1e-4 for row in endless)
    six = load_instance("six-arm", horizon=1_500)  # what it leaves out is below 3e-5
    (myopic,) = compare(
        six.replace(arms=six.arms[:2]), ["myopic"], 400, rewards="expected"
    ).values()
    assert endless[-1]["value"] == pytest.approx(myopic.mean, abs=4 * myopic.stderr)
    assert [row["solved"] for row in report["unselected"]] == [3] * 4
    assert report["results"][0]["horizon"] == 7
    for row in report["curves"][2::7]:
        value = exact_value(load_instance("six-arm", horizon=3), row["policy"])
        assert row["average_reward"] == pytest.approx(value / 3)
