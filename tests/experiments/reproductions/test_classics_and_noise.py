import pytest

from rmab_experiments.reproductions import classics, noise


def test_lp_update_holds_up_where_whittle_cycles(monkeypatch, folder):
    monkeypatch.setattr(classics, "ARMS", (1_000,))
    monkeypatch.setattr(classics, "HORIZON", 30)
    report = classics.run(0)
    whittle, update = report.data()["results"][:2]
    assert whittle["reward"] < update["reward"] <= update["bound"]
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
