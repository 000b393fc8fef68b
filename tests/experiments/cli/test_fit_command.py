import pandas as pd
import pytest

from rmab_env import load_instance
from rmab_env.estimation import intervals, stored

LOG = "patient_id,date,status,cohort\n" + "".join(
    f"{arm},2024-01-{1 + 7 * week:02},{'ill' if state == 'i' else 'well'},{group}\n"
    for arm, group, states in (("ann", "x", "iiww"), ("bo", "x", "wi.w"), ("cy", "y", "wwii"))
    for week, state in enumerate(states)
    if state != "."
)


@pytest.fixture(autouse=True)
def log(folder):
    (folder / "log.csv").write_text(LOG)


def test_the_file_has_the_arms_the_groups_and_the_reading(rmab):
    out = rmab("fit log.csv --out arms.json --pooling none --reward well=2,ill=-1").out
    assert "held-out" in out
    assert "budget 1, discount 0.95 and horizon 50" in out
    fit = stored.load_fit("arms.json", instance := load_instance("arms.json"))
    assert instance.arm_names == ["ann", "bo", "cy"]
    assert instance.arms[0].state_names == ("ill", "well")
    assert instance.arms[0].reward.tolist() == [-1, 2]
    assert instance.arms[0].transition.ravel() == pytest.approx([0.5, 0.5, 0, 1])
    assert fit.groups["y"].transition.ravel() == pytest.approx([1, 0, 0.5, 0.5])
    assert fit.reading == {"states": ["ill", "well"], "slot": "week", "state_seen": "before"}
    assert "myopic" in rmab("compare arms.json -p myopic --episodes 10 --no-gap").out


def test_json_and_csv_have_each_arms_intervals(rmab):
    data = rmab("fit log.csv --json --report out --action-effect --reward ill=0,well=1").json()
    assert len(data["arms"]) == len(pd.read_csv("out/fit-arms.csv")) == 3 * 2 * 4
    assert all(row["low"] <= row["probability"] <= row["high"] for row in data["arms"])
    assert data["summary"][0]["sightings"] == 11
    assert any("causal" in note for note in data["notes"])


def test_a_signal_matrix_is_kept(rmab):
    rmab("fit log.csv --out arms.json --observation 0.9,0.1;0.2,0.8 --states ill,well")
    assert load_instance("arms.json").arms[0].observation.tolist() == [[0.9, 0.1], [0.2, 0.8]]


def test_costly_intervals_do_not_lose_the_fit(rmab, monkeypatch):
    monkeypatch.setattr(intervals, "MAX_INTERVAL_WORK", 0)
    data = rmab("fit log.csv --out arms.json --json --states ill,well").json()
    assert data["groups"][0]["low"] is data["arms"][0]["low"] is None
    assert any("no intervals" in note for note in data["notes"])
    assert len(load_instance("arms.json").arms) == 3


def test_nothing_is_overwritten_unasked(rmab, folder):
    (folder / "arms.json").write_text("mine")
    (folder / "link.json").symlink_to("log.csv")
    (folder / "fit.csv").write_text(LOG)
    assert "--force" in rmab("fit absent.csv --out arms.json", status=2).err
    assert "the log itself" in rmab("fit log.csv --out link.json --force", status=2).err
    assert "the log itself" in rmab("fit fit.csv --report .", status=2).err
    assert "would overwrite" in rmab("fit log.csv --report . --out fit.json", status=2).err
    assert (folder / "arms.json").read_text() == "mine"
    rmab("fit log.csv --out arms.json --force --budget 2 --states ill,well")
    assert load_instance("arms.json").budget == 2


def test_a_file_too_large_to_open_is_refused(rmab, monkeypatch):
    monkeypatch.setattr(stored, "MAX_FILE_BYTES", 100)
    assert (
        "as JSON; the limit" in rmab("fit log.csv --out arms.json --states ill,well", status=2).err
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out arms.txt", "must end in .json"),
        ("--reward ill=0,1", "name each state once"),
        ("--reward 0,x", "not a number"),
        ("--reward 0,1,2", "a number for each"),
        ("--observation 1,0;1", "ragged"),
        ("--budget 4", "budget"),
        ("--prior -1", "prior"),
    ],
)
def test_bad_flags(rmab, flags, message):
    assert message in rmab(f"fit log.csv --states ill,well {flags}", status=2).err
