import pickle

import numpy as np
import pytest

from rmab_baselines import FTVA, Lagrangian, Myopic, optimal_value
from rmab_env import Instance, TooLargeError, load_instance, random_instance
from rmab_experiments import Auto, compare, exact_value
from rmab_experiments.evaluate import auto
from rmab_policies import Rollout

pytestmark = pytest.mark.filterwarnings("ignore:Some runs were too short")


@pytest.fixture
def _no_optimum(monkeypatch):
    monkeypatch.setattr(auto, "_OPTIMUM_WORK", 1)


@pytest.mark.parametrize("seed", range(3))
def test_with_costs_on_a_few_arms_it_is_optimal(seed):
    instance = load_instance("random-actions", arms=3, horizon=8, seed=seed)
    assert exact_value(instance, "auto") == optimal_value(instance)


@pytest.mark.usefixtures("_no_optimum")
@pytest.mark.parametrize(
    ("name", "best"), [("conveyor", "whittle"), ("whittle-cycle:arms=200", "lp-update")]
)
def test_it_keeps_up_with_the_best_where_lagrangian_does_not(name, best):
    results = compare(name, ["auto", best, "lagrangian"], 100, rewards="controlled")
    assert results["auto"].mean > 0.995 * results[best].mean > 1.02 * results["lagrangian"].mean
    assert f"auto plays {best}, after pilot episodes against" in repr(results)


def test_with_no_horizon_it_passes_on_the_memory_of_its_choice(monkeypatch):
    monkeypatch.setattr(auto, "_CANDIDATES", (Lagrangian, FTVA))
    policy = pickle.loads(pickle.dumps(Auto("conveyor:arms=100,horizon=inf")))
    results = compare(policy.instance, [policy, "ftva"], 2, slots=100)
    assert np.array_equal(results["auto"].samples, results["ftva"].samples)


@pytest.mark.usefixtures("_no_optimum")
@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1, 1e4)])
def test_units_and_offsets_do_not_hide_a_lead(scale, offset, monkeypatch):
    monkeypatch.setattr(auto, "_CANDIDATES", auto._CANDIDATES[:2])
    arm = (plain := load_instance("conveyor")).arms[0]
    changed = {key: scale * getattr(arm, key) + offset for key in ("reward", "passive_reward")}
    kept = {key: getattr(arm, key) for key in ("transition", "active_transition", "initial_belief")}
    instance = Instance([type(arm)(**kept, **changed, observed=True)] * 30, plain.budget, 1, 100)
    assert Auto(instance).chosen.name == "whittle"


@pytest.mark.usefixtures("_no_optimum")
def test_without_a_bound_the_rewards_decide(monkeypatch):
    def too_large(instance):
        raise TooLargeError("too large")

    monkeypatch.setattr(auto, "Losses", too_large)
    monkeypatch.setattr(auto, "_CANDIDATES", (too_large, Myopic, Lagrangian))
    assert Auto("maintenance:arms=10,horizon=15").chosen.name == "lagrangian"


def test_near_the_bound_no_rival_is_built():
    assert "within 0.1% of the upper bound" in Auto("restart:arms=5000").reason


@pytest.mark.usefixtures("_no_optimum")
def test_a_noisy_arms_losses_are_not_taken_for_the_gap(monkeypatch):
    monkeypatch.setattr(auto, "_CANDIDATES", (Myopic, Lagrangian))
    assert "after pilot episodes" in Auto("noisy-channels:arms=6,horizon=5").reason


@pytest.mark.parametrize("how", ["--exact", "--episodes 10"])
def test_the_command_says_what_it_chose(rmab, how):
    notes = rmab(f"compare six-arm -p auto {how} --json").json()["notes"]
    assert "auto plays optimal, as the instance is small enough to solve." in notes


def test_rollout_gets_no_pilot_on_hidden_arms_with_many_states():
    few, many = (random_instance(8, states=k, horizon=30) for k in (3, 30))
    assert auto._Pilots(few)._affordable_rounds(Rollout(few)) > 0
    assert auto._Pilots(many)._affordable_rounds(Rollout(many)) == 0
