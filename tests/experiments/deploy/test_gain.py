"""A plan's gain allows for the error of its fit."""

import base64
import json
import zlib

import numpy as np
import pandas as pd
import pytest
from populations import Setting, real_gain, run_programme

from rmab_env import InputError, fit_arms
from rmab_experiments import plan

QUICK = {"horizon": 6, "episodes": 100}


def test_no_gain_is_claimed_where_calls_do_nothing():
    log = run_programme(Setting(0.8, 0, people=300), 0).log
    for pooling in ("partial", "none"):
        fitted = fit_arms(log, pooling=pooling)
        week = plan(fitted, log, 30, **QUICK)
        assert week.gain.interval[0] < 0 < week.gain.interval[1]
        assert week.headlines[0].startswith("The log does not show that the list beats round robin")
    trusting = plan(fitted.instance(30, 0.95, 6), log, 30, **QUICK)
    assert trusting.arms == week.arms
    assert trusting.gain.interval[0] > week.gain.interval[1]
    assert not trusting.includes_fit_error
    assert trusting.headlines[0].startswith("If the arms' matrices are exact")


def test_a_real_gain_is_found_and_not_overstated():
    programme = run_programme(Setting(1.0, 0.8, "types", people=600), 0)
    log = programme.log.assign(
        state=programme.log.state.map({0: "dormant", 1: "engaged"}),
        time=pd.Timestamp("2025-01-06") + pd.to_timedelta(7 * programme.log.time, "D"),
    )
    fitted = fit_arms(log, {"dormant": 0, "engaged": 1})
    week = plan(fitted, log, 60, horizon=10)
    beliefs = [row["belief"] for row in sorted(week.ranking, key=lambda row: int(row["arm"]))]
    real = real_gain(programme, list(fitted.arms), beliefs, week.settings)
    assert 0 < week.gain.interval[0] < real < 2 * week.gain.interval[1]
    assert week.gain_per_slot.mean == pytest.approx(week.gain.mean / sum(0.95 ** np.arange(10)))
    assert "arms in the state 'engaged' per week" in week.headlines[0]


@pytest.fixture(scope="module")
def small():
    log = run_programme(Setting(0.8, 0.8, people=40, weeks=15), 1).log
    return log, fit_arms(log)


@pytest.mark.parametrize(
    "options", [{}, {"observed": True}, {"observation": [[0.9, 0.1], [0.1, 0.9]]}]
)
def test_a_fits_file_gives_the_same_gain_as_the_fit(folder, small, options):
    log = small[0]
    fitted = fit_arms(log, **options)
    fitted.save("arms.json", 4, 0.95, 3)
    later = pd.concat([log[log.time > 10], log.tail(1).assign(arm=99)])  # short, with a newcomer
    from_fit, from_file = (
        plan(arms, later, 4, horizon=3, episodes=50, unavailable=["3"], policy="myopic")
        for arms in (fitted, "arms.json")
    )
    assert from_file.includes_fit_error
    assert from_file.gain.interval == pytest.approx(from_fit.gain.interval)
    assert from_file.gain.stderr > 0


def test_a_sample_of_the_arms_measures_about_the_same_optimism(monkeypatch):
    log = run_programme(Setting(0.8, 0, people=240, weeks=10), 2).log
    fitted = fit_arms(log)
    whole = plan(fitted, log, 24, **QUICK).gain
    monkeypatch.setattr("rmab_experiments.deploy.gain._ARMS_FOR_OPTIMISM", 400)
    sampled = plan(fitted, log, 24, **QUICK).gain
    assert sampled.mean != whole.mean
    assert sampled.mean == pytest.approx(whole.mean, abs=whole.stderr)


def edited(folder, fitted, change):
    fitted.save("arms.json", 4, 0.95, 3)
    data = json.loads((folder / "arms.json").read_text())
    change(data)
    (folder / "arms.json").write_text(json.dumps(data))
    return "arms.json"


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["fit"].pop("population"),
        lambda data: data["arms"].pop(),
        lambda data: data["arms"].reverse(),
        lambda data: data["arms"][0].update(transition=[[0.5, 0.5], [0.5, 0.5]]),
    ],
)
def test_an_older_or_edited_file_gets_a_list_and_a_labelled_gain(folder, small, change):
    week = plan(edited(folder, small[1], change), small[0], 4, episodes=20)
    assert len(week.arms) == 4
    assert week.headlines[0].startswith("If the arms' matrices are exact")


@pytest.mark.parametrize("key", ["means", "loadings", "bumps", "strengths", "groups"])
@pytest.mark.parametrize("damage", ["cut", "shape", np.nan, -1e6])
def test_a_damaged_population_is_refused(folder, small, key, damage):
    def change(data):
        shape, text = array = data["fit"]["population"][key]
        if damage == "cut":
            array[1] = text[:-8]
        elif damage == "shape":
            array[0] = [*shape, 1]
        else:
            values = np.full(shape, damage, "<f8").tobytes()
            array[1] = base64.b64encode(zlib.compress(values)).decode()

    with pytest.raises(InputError, match="is damaged"):
        plan(edited(folder, small[1], change), small[0], 4)
