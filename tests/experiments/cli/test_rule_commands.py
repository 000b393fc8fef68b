"""The commands and studies on instances with rules."""

import pytest

from rmab_env import load_instance
from rmab_env.files.typed_numbers import brief
from rmab_experiments import study


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        (12, 12),
        ((2.0, 0, 1.5), "2:0:1.5 by slot"),
        ((3, 1) * 50, "1 to 3 by slot"),
        ((3, None), "3 or none by slot"),
        ((None, None), "none by slot"),
        ({"hours": (4,) * 9, "cars": 1}, {"hours": "4 by slot", "cars": 1}),
    ],
)
def test_settings_in_brief(setting, text):
    assert brief(setting) == text


def test_compare_shows_and_stores_the_rules(rmab):
    line = "compare enrolment:horizon=4 --budget 2,0,1,3 --min-rest 1 -p random --no-gap"
    line += " --episodes 4 --rewards sampled"
    title = "budget 2:0:1:3 by slot, min_rest 1, arrival 0 to 2 by arm"
    assert title in " ".join(rmab(line).out.split())
    stored = rmab(f"{line} --json").json()
    expected = load_instance("enrolment", horizon=4, budget=[2, 0, 1, 3], min_rest=1)
    assert (stored["min_rest"], stored["fingerprint"]) == (1, expected.fingerprint[:16])


def test_export_says_what_a_table_loses(rmab):
    said = rmab("export fair-adherence:horizon=3 a.csv --budget 9:8:9 --min-rest 1").err
    assert "cannot keep min_rest, max_rest" in said
    rmab(f"export a.csv b.json {said.partition('read it with')[2].splitlines()[0]}")
    original = load_instance("fair-adherence:horizon=3,budget=9:8:9,min_rest=1")
    assert load_instance("b.json").fingerprint == original.fingerprint


def test_index_needs_no_budget_for_max_rest(rmab):
    ranked = [
        rmab(f"index {name} --json").json()["results"]
        for name in ("adherence:arms=3", "adherence:arms=3,budget=2,max_rest=1")
    ]
    assert ranked[0] == ranked[1]


def test_rules_are_keys_of_a_grid(rmab):
    settings = {"seeds": 1, "episodes": 4, "workers": 1, "out": "out", "horizon": 8, "share": 0.25}
    rows = study("adherence", ["myopic"], {"max_rest": [3, 5]}, **settings).rows()
    assert [row["max_rest"] for row in rows] == [3, 5]
    assert rows[0]["mean"] != rows[1]["mean"]
    flags = "-p myopic --seeds 1 --episodes 4 --workers 1 --out out --horizon 8 --share 0.25"
    again = rmab(f"sweep adherence --max-rest 3 --max-rest 5 {flags} --json").json()
    assert [row["mean"] for row in again["results"]] == [row["mean"] for row in rows]
    assert again["notes"][-1].startswith("0 cells were run")
