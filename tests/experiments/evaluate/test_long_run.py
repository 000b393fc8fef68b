"""Simulation with no horizon, against closed forms."""

import json
import math

import numpy as np
import pytest

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance
from rmab_experiments import compare, exact_value, regret, study
from rmab_experiments.evaluate.mixing import mixing_of
from rmab_experiments.reports.study_plots import gap_slopes


def unmoved(matrix, reward, arms=3, discount=1):
    """Arms that start in state 0, and pay and move alike under both actions."""
    start = np.eye(len(matrix))[0]
    arm = Arm(matrix, reward, initial_belief=start, passive_reward=reward, observed=True)
    return Instance([arm] * arms, 1, discount, math.inf)


def flipping(chance, **settings):
    return unmoved([[1 - chance, chance], [chance, 1 - chance]], [1, 0], **settings)


def covers(estimate, value):
    return abs(estimate.mean - value) <= estimate.margin


def test_an_average_is_per_slot_and_per_arm():
    results = compare(flipping(0.3), ["myopic", "random"])
    (row, _), result = results.rows(), results["myopic"]
    assert covers(result, 1.5)
    assert result.margin < 0.02
    assert (len(result.samples), len(result.curve.means)) == (20, 5_000)
    assert (row["slots"], row["burn_in"], row["settled"]) == (5_000, 1_000, True)
    assert row["per_arm"] == pytest.approx(result.mean / 3)
    # The actions change nothing, so common random numbers give both the same runs.
    assert results.difference("myopic", "random").samples == pytest.approx(0)


def test_a_discounted_sum_is_cut_where_the_rest_is_negligible():
    steady = unmoved([[1.0]], [2.0], discount=0.9)
    result = compare(steady, ["myopic"], 2)["myopic"]
    assert result.mean == pytest.approx(60, abs=1e-5)
    assert result.settled
    assert covers(result, 60)
    with pytest.warns(UserWarning, match="too short to settle"):
        short = compare(steady, ["myopic"], 50, slots=10)["myopic"]
    assert covers(short, 60)
    assert not short.settled


@pytest.mark.parametrize(("period", "slots"), [(2, 1_004), (7, 2_503), (33, None)])
def test_a_cycle_need_not_divide_the_run(period, slots):
    cycle = unmoved(np.roll(np.eye(period), 1, axis=1), np.eye(period)[0], arms=50)
    result = compare(cycle, ["myopic"], slots=slots)["myopic"]
    assert covers(result, 50 / period)
    assert result.margin < 0.02


def test_a_slow_chain_is_lengthened():
    result = compare(unmoved([[0.999, 0.001], [0, 1]], [1, 0]), ["myopic"])["myopic"]
    assert (result.slots, result.settled) == (20_000, True)
    assert covers(result, 0)
    assert result.margin < 0.05


@pytest.mark.parametrize("slots", [None, 500])
def test_a_chain_that_no_run_sees_move_gets_a_wide_interval(slots):
    with pytest.warns(UserWarning, match="too short to settle.*myopic"):
        result = compare(flipping(1e-9), ["myopic"], slots=slots)["myopic"]
    assert result.samples == pytest.approx(3)
    assert covers(result, 1.5)


def test_an_end_that_no_run_met_is_allowed_for():
    gamble = unmoved([[0, 0.99, 0.01], [0, 1, 0], [0, 0, 1]], [0, 1, 0], arms=2)
    result = compare(gamble, ["myopic"], seed=1, slots=200)["myopic"]
    assert result.samples == pytest.approx(2)
    assert covers(result, 1.98)


def test_a_policy_that_settles_late_is_lengthened_or_flagged():
    arms = [Arm([[1.0]], [reward], observed=True) for reward in (0.0, 1.0)]
    instance = Instance(arms, 1, 1, math.inf)

    def late(view):
        return np.tile([view.time < 2_000, view.time >= 2_000], (len(view), 1))

    result = compare(instance, [late])["late"]
    assert (result.mean, result.slots) == (pytest.approx(1), 20_000)
    with pytest.warns(UserWarning, match="late"):
        assert covers(compare(instance, [late], slots=3_000)["late"], 1)


def test_mixing_follows_the_second_eigenvalue_and_ignores_padding():
    slow = flipping(1e-3).arms[0]
    quick = Arm(np.full((3, 3), 1 / 3), [0, 1, 2], observed=True)
    mixing = mixing_of(Instance([slow, slow, quick], 1, 1, math.inf))
    slots = np.array([100.0, 1_000, 3_000])
    assert mixing.distance_at(slots) == pytest.approx(0.998**slots, rel=0.01)
    assert 500 < mixing.memory < 1_000


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({}, {"slots": 10}, "no horizon"),
        ({}, {"burn_in": 1}, "long-run average"),
        ({"horizon": math.inf}, {"burn_in": 1}, "long-run average"),
        ({"horizon": math.inf, "discount": 1}, {"slots": 10, "burn_in": 9}, "includes the burn"),
        ({"horizon": math.inf}, {"slots": 2.5}, "slots"),
    ],
)
@pytest.mark.parametrize(
    ("run", "who"), [(compare, "myopic"), (study, "myopic"), (regret, "plug-in")]
)
def test_a_span_that_does_not_suit_is_refused(run, who, settings, options, message):
    with pytest.raises(InputError, match=message):
        run(load_instance("six-arm", **settings), [who], **options)


def test_a_sum_that_would_take_too_long_is_refused():
    with pytest.raises(TooLargeError, match="discount 1"):
        compare(flipping(0.3, discount=1 - 1e-7), ["myopic"])


def test_slopes_are_those_of_a_power_law():
    rows = [
        {"policy": "p", "arms": n, "gap_percent": n**-0.5, "gap_margin_percent": 0.1 * n**-0.5}
        | {"gap_to": "upper bound"}
        for n in (10, 1_000)
    ]
    rows.append(rows[0] | {"arms": 3, "gap_to": "optimum"})
    rows.append(rows[0] | {"arms": 100, "gap_margin_percent": 1.0})
    (fit,) = gap_slopes(rows)
    assert (fit["slope"], fit["margin"]) == pytest.approx((-0.5, 0.1 * 2**0.5 / math.log(100)))


@pytest.mark.parametrize(("discount", "value"), [(1, 1.5), (0.9, 15 + 1.5 / (1 - 0.9 * 0.4))])
def test_controlled_rewards_have_the_same_mean(discount, value):
    result = compare(flipping(0.3, discount=discount), ["random"], 20, rewards="controlled")
    assert result["random"].mean == pytest.approx(value, abs=1e-4)
    assert covers(result["random"], value)


def test_regret_leaves_out_the_burn_in():
    instance = load_instance("whittle-cycle", arms=4, horizon=math.inf)
    whole, late = (
        regret(instance, ["q-whittle"], 2, slots=200, burn_in=burn_in)["q-whittle"]
        for burn_in in (None, 50)
    )
    assert whole.slots[49] == 50
    assert late.mean == pytest.approx(whole.mean - whole.curve.means[49])


def test_pooling_seeds_does_not_shrink_a_bias():
    with pytest.warns(UserWarning, match="too short to settle"):
        found = study(flipping(1e-9), ["myopic"], seeds=9, episodes=2, slots=10, workers=1)
    (row,) = found.rows()
    assert abs(row["mean"] - 1.5) <= row["margin"]


def strict_json(file):
    return json.loads(file.read_text(), parse_constant=pytest.fail)


def test_a_sweep_is_saved_as_valid_json_and_resumed(rmab, folder):
    command = ["sweep", "whittle-cycle", "-p", "whittle", "--horizon", "inf", "--slots", 300]
    command += ["--arms", 100, "--arms", 300, "--seeds", 1, "--workers", 1, "--out", "o"]
    for _ in range(2):
        rmab(*command)
    files = {file.stem: strict_json(file) for file in (folder / "o").rglob("*.json")}
    saved = files["sweep"]
    assert saved["notes"][-1].startswith("0 cells were run, and 4")
    assert (saved["instances"][0]["horizon"], saved["slots"]) == (None, 300)
    assert saved["results"][1]["per_arm"] == pytest.approx(0.1145, abs=0.002)
    assert [(x["from_arms"], x["to_arms"]) for x in saved["slopes"]] == [(100, 300)]


@pytest.mark.parametrize("span", [["--horizon", 5], ["--horizon", "inf", "--slots", 400]])
def test_nothing_is_discounted_at_discount_1(rmab, folder, span):
    rmab("compare", "whittle-cycle:arms=5", "-p", "myopic", "--episodes", 20, *span, "--out", "o")
    assert "discounted" not in (folder / "o/compare.json").read_text().lower()
    assert strict_json(folder / "o/compare.json")["reference"] == "optimum"


def test_controlled_regret_keeps_the_mean_and_sharpens_the_reward():
    name = "restart:arms=4,horizon=inf"
    plain, controlled = (
        regret(name, ["q-whittle"], runs=30, slots=200, burn_in=50, rewards=kind).reference_reward
        for kind in ("expected", "controlled")
    )
    assert abs(controlled.mean - exact_value(name, "whittle")) < 2 * controlled.margin
    assert controlled.margin < plain.margin
