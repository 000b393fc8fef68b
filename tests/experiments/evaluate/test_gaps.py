import pytest

from rmab_baselines import optimal_value, upper_bound
from rmab_env import InputError, load_instance
from rmab_experiments import compare, study

GAP = ["gap_percent", "gap_margin_percent", "gap_to"]
SMALL = {"seeds": 1, "episodes": 20, "workers": 1}


def test_gaps_from_python_are_the_commands(rmab):
    results = compare("six-arm", ["myopic"], 100, rewards="expected", gaps=True)
    best, own = optimal_value("six-arm"), results["myopic"]
    expected = [100 * (1 - own.mean / best), 100 * own.margin / best, "optimum"]
    printed = rmab("compare six-arm -p myopic --episodes 100 --rewards expected --json").json()
    for row in (results.rows()[0], printed["results"][0]):
        assert [row[key] for key in GAP] == pytest.approx(expected)
    assert repr(results).endswith(f"Gaps are to the exact optimum, {best:.6g}.")
    assert not set(GAP) & set(compare("six-arm", ["myopic"], 100).rows()[0])


def test_a_large_instances_gaps_are_to_its_bound():
    instance = load_instance("conveyor", arms=200, horizon=float("inf"))
    reference = compare(instance, ["random"], 4, slots=2_000, gaps=True).reference
    assert (reference.kind, reference.value) == ("upper bound", upper_bound(instance))


def test_a_study_skips_its_gaps_but_does_not_drop_stored_ones(tmp_path):
    without = study("six-arm", ["myopic"], out=tmp_path, gaps=False, **SMALL)
    assert not set(GAP) & set(without.rows()[0])
    assert without.notes[-1].startswith("1 cells were run")
    assert without.plot().axes[0].get_xlabel() == "discounted reward"
    study("six-arm", ["myopic"], out=tmp_path, gaps=False, **SMALL)
    assert study("six-arm", ["myopic"], out=tmp_path, **SMALL).rows()[0]["gap_to"] == "optimum"
    with pytest.raises(InputError, match="gap_to 'optimum'"):
        study("six-arm", ["myopic"], out=tmp_path, gaps=False, **SMALL)
