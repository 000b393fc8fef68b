"""The commands on noisy and observed arms, at-most budgets and discount 1."""

import numpy as np
import pandas as pd
import pytest

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance, save_instance
from rmab_experiments import compare
from rmab_experiments.cli.beliefs import chosen_beliefs
from rmab_experiments.evaluate import lineup
from rmab_experiments.reports.index_report import index_report
from rmab_policies import t_step_index, whittle_index, whittle_index_error
from rmab_policies.indices.noisy.index import NoisyIndices

MOVES = [[0.8, 0.2], [0.3, 0.7]]
HIDDEN = Arm(MOVES, [0, 1])
OBSERVED = Arm(MOVES, [-0.5, 1], [0.4, 0.6], observed=True)
NOISY = Arm(MOVES, [0, 1], observation=[[1, 0], [0.1, 0.9]])
# One activation moves it for good to the state that pays.
CURED = Arm(np.eye(2), [0, 1], [0, 1], [[0, 1], [0, 1]], [0, 1], observed=True)


def saved(arms, discount=0.9, file="arms.json", **options):
    save_instance(Instance(arms, 1, discount, 3, **options), file)
    return file


def test_index_gives_each_kind_what_applies_to_it(rmab, folder):
    file = saved([HIDDEN, OBSERVED, NOISY])
    report = rmab(f"index {file} --json --out res").json()
    look, observed, noisy = sorted(report["results"], key=lambda row: row["position"])
    assert look["t_step"] == t_step_index(HIDDEN, look["belief"], 0.9)
    assert (observed["state"], observed["indexable"], observed["t_step"]) == (1, True, None)
    # Where actions do not move the state, the index is the gain.
    assert [row["whittle"] for row in report["states"]] == pytest.approx([-0.5, 1])
    assert noisy["whittle"] == whittle_index(NOISY, noisy["belief"], 0.9)
    assert noisy["estimated_error"] == whittle_index_error(NOISY, noisy["belief"], 0.9)
    assert noisy["indexable"] is noisy["t_step"] is look["estimated_error"] is None
    assert {file.stem for file in (folder / "res").glob("*.png")} == {
        "index-by-age", "index-by-state", "index-by-belief",
    }  # fmt: skip


def test_index_solves_identical_arms_once_and_claims_nothing_of_noisy_ones(rmab, monkeypatch):
    calls = []
    monkeypatch.setattr(NoisyIndices, "error", lambda *given: 0.01)
    monkeypatch.setattr(NoisyIndices, "whittle", lambda *given: calls.append(given) or 0.5)
    printed = rmab(f"index {saved([NOISY] * 4)}").out
    assert len(calls) == 1
    assert "estimated error" in printed
    assert not any(word in printed for word in ("exact", "indexable", "t step", "t-step"))
    monkeypatch.setattr("rmab_experiments.reports.index_report.MAX_NOISY_KINDS", 0)
    with pytest.raises(TooLargeError, match="1 distinct noisy arms"):
        index_report(load_instance("arms.json"), [NOISY.initial_belief] * 4, 5, "threshold", 9)


def test_index_of_an_observed_arm_needs_a_state(rmab):
    line = f"index {saved([OBSERVED])}"
    assert rmab(f"{line} --seen 0:0 --json").json()["results"][0]["whittle"] == pytest.approx(-0.5)
    assert "arm 0: an observed arm's state is known" in rmab(f"{line} --belief .5,.5", status=2).err
    assert "slots ago are 0" in rmab(f"{line} --seen 0:1", status=2).err
    assert "not indexable: state" in rmab("index observed-non-indexable").out


def test_states_go_by_name(folder):
    states = ["$x^$", "up"]
    named = Arm(pd.DataFrame(MOVES, index=states, columns=states), [0, 1], observed=True)
    instance = Instance([named, OBSERVED], 1, 0.9, 3)
    beliefs = chosen_beliefs(instance, [], ["@0=up:0"])
    report = index_report(instance, beliefs, 5, "threshold", 9)
    assert {row["state_name"] for row in report.data()["results"]} == {"up", "1"}
    assert [row["state_name"] for row in report.data()["states"]] == [*states, "0", "1"]
    assert folder / "index-by-state.png" in report.save(folder)
    with pytest.raises(InputError, match="arm 1: it has no state named 'up'"):
        chosen_beliefs(instance, [], ["up:0"])


def test_index_keeps_the_horizon_of_a_family_whose_arms_depend_on_it(rmab):
    assert len(rmab("index bernoulli:arms=3 --json").json()["states"]) == 15 * 16 // 2


def test_index_at_discount_1(rmab):
    line = f"index {saved([HIDDEN, CURED], 1)}"
    report = rmab(f"{line} --json --out res").json()
    look, cured = sorted(report["results"], key=lambda row: row["position"])
    assert look["whittle"] == whittle_index(HIDDEN, look["belief"], 1)
    assert (look["t_step"], look["indexable"], cured["indexable"]) == (None, None, True)
    assert [row["whittle"] for row in report["states"]] == [None, pytest.approx(0)]
    assert "arm 1: the long-run average index is not" in rmab(f"{line} --seen 1=0:0", status=2).err


@pytest.mark.parametrize(
    ("arm", "discount", "left_out"),
    [
        (HIDDEN, 0.9, []),
        (HIDDEN, 1, ["one-step", "t-step:5"]),
        (NOISY, 0.9, ["one-step", "t-step:5"]),
        (OBSERVED, 1, ["one-step", "t-step:5"]),
        (CURED, 1, ["one-step", "t-step:5", "whittle"]),
        (HIDDEN, 1 - 1e-15, ["one-step", "t-step:5", "whittle"]),
    ],
)
def test_a_sweep_leaves_out_what_any_instance_refuses(arm, discount, left_out):
    instances = {
        "a": Instance([HIDDEN], 1, 0.5, 3),
        "b": Instance([arm], 1, discount, 3, at_most=True),
    }
    chosen = lineup.for_study(list(instances.items()))
    assert list(chosen.left_out) == left_out
    assert {*chosen.policies, *left_out} == set(lineup.DEFAULTS)


def test_a_sweep_keeps_apart_the_ways_of_seeing_and_spending(rmab):
    files = [
        saved([OBSERVED] * 2, 1, "exactly.json"),
        saved([OBSERVED] * 2, 1, "at-most.json", at_most=True),
        saved([HIDDEN, NOISY], 0.9, "noisy.json"),
    ]
    report = rmab("sweep --seeds 1 --episodes 50 --workers 1 --json", *files).json()
    assert report["notes"][0].startswith("Left out one-step, t-step:5: the t-step index is not")
    means = {
        row["instance"]: row["mean"] for row in report["results"] if row["policy"] == "whittle"
    }
    assert means == {
        file: compare(file, ["whittle"], 50, rewards="sampled")["whittle"].mean for file in files
    }
    assert len(set(means.values())) == 3


@pytest.mark.needs("stable_baselines3")
@pytest.mark.parametrize(("algorithm", "budget"), [("dqn", 1), ("ppo", 2)])
def test_an_agent_trains_on_every_kind_and_remembers_its_budget_rule(rmab, algorithm, budget):
    import gymnasium
    from stable_baselines3.common.env_checker import check_env

    from rmab_baselines.rl.agents import AgentPolicy
    from rmab_baselines.rl.saved import load_agent

    instance = Instance([HIDDEN, OBSERVED, NOISY], budget, 0.9, 3, at_most=True)
    check_env(gymnasium.make("rmab_env:RestlessBandit-v0", instance=instance))
    save_instance(instance, "arms.json")
    report = rmab(f"train arms.json --algo {algorithm} --steps 200 --out res --json").json()
    assert report["results"][-1]["policy"] == algorithm.upper()
    with pytest.raises(InputError, match="trained to spend at most its budget"):
        AgentPolicy(instance.replace(at_most=False), load_agent("res/agent.zip"))
