"""The commands on instances with costs."""

import csv

import pytest

from rmab_env import Arm, Instance, load_instance, save_instance
from rmab_env.files.typed_numbers import budget_text, parse_budget

P = [[0.75, 0.25], [0.5, 0.5]]


@pytest.mark.parametrize(
    "budget", [3, 2.5, [2, 0], {"hours": [40, 1.5], "cars": 0.5}, {'a, "b"': 1, "=x:y": 2}]
)
def test_a_budget_is_read_as_it_is_written(budget):
    assert repr(parse_budget(budget_text(budget))) == repr(budget)


@pytest.fixture
def priced(folder):
    arms = [Arm(P, [0, n], cost={"hours": n / 2, "cars": 1}) for n in (1, 2, 3)]
    save_instance(instance := Instance(arms, {"hours": 2, "cars": 2}, 0.9, 3), "priced.json")
    return instance


def test_export_says_how_to_read_a_table_again(rmab, priced):
    reminder = rmab("export priced.json a.csv --budget hours=2.5,cars=2").err
    rmab(f"export a.csv b.json {reminder.partition('read it with')[2]}")
    assert load_instance("b.json") == priced.replace(budget={"hours": 2.5, "cars": 2})
    assert "save it as JSON" in rmab("export outreach c.csv", status=2).err
    assert "name each resource" in rmab("export outreach c.json --budget hours=2,5", status=2).err


def test_a_sweep_mixes_instances_with_and_without_costs(rmab, folder, priced):
    flags = "-p random --seeds 1 --episodes 4 --horizon 2 --workers 1 --out out --json"
    report = rmab(f"sweep priced.json six-arm {flags}").json()
    assert [row["budget"] for row in report["instances"]] == [priced.budget, 1]
    with (folder / "out" / "sweep-instances.csv").open() as file:
        rows = [(row["budget"], row["at_most"]) for row in csv.DictReader(file)]
    assert rows == [("hours=2,cars=2", "True"), ("1", "")]
    other = rmab(f"sweep priced.json --budget hours=3,cars=2 --force {flags}").json()
    assert "0 were reused" in other["notes"][-1]


def test_index_needs_no_budget(rmab, priced):
    arms = [Arm(P, [0, n], cost={"hours": 5 * n}) for n in (1, 2)]
    save_instance(Instance(arms, {"hours": 10}, 0.9, 3), "a.csv")
    shown = rmab("index a.csv --discount 0.9")
    assert "whittle" in shown.out
    assert "warning" not in shown.err
