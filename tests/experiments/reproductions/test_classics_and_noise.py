import pytest

from rmab_experiments.reproductions import classics, noise


def test_the_long_run_gives_the_published_figures(monkeypatch, folder):
    monkeypatch.setattr(classics, "INSTANCES", ("whittle-cycle",))
    monkeypatch.setattr(classics, "ARMS", (10, 1_000))
    shorter = {"episodes": 3, "slots": 300, "burn_in": 100, "workers": 1}
    monkeypatch.setattr(classics, "SAMPLING", classics.SAMPLING | shorter)
    report = classics.run(0)
    published = report.rows("published")
    assert [row["policy"] for row in published] == ["lagrangian", "ftva", "id"]
    for row in published:
        assert row["per_arm"] == pytest.approx(row["published"], abs=5e-4)
    few, many = report.rows("gaps")
    assert (few["gap_to"], many["gap_to"]) == ("optimum", "upper bound")
    assert 0 < many["lp-update"] < 1 < 7 < many["whittle"]
    knapsack, assortment = report.rows("with_costs")
    assert [knapsack["optimum"], assortment["optimum"]] == pytest.approx([49, 46.7232], abs=1e-9)
    for row in (knapsack, assortment):
        assert row["bound"] == pytest.approx(row["published_bound"], rel=1e-4)
    assert folder / "classics.png" in report.save(folder)


def test_ignoring_noise_loses_only_if_there_is_some(monkeypatch, folder):
    monkeypatch.setattr(noise, "INSTANCE", "gilbert-elliott:arms=5,horizon=6")
    monkeypatch.setattr(noise, "ERRORS", (0, 40))
    report = noise.run(0)
    clear, noisy = report.data()["results"]
    assert clear["lead"] == 0
    assert noisy["lead"] > noisy["lead_margin"]
    assert noisy["aware"] < clear["aware"]
    assert folder / "noise.png" in report.save(folder)
