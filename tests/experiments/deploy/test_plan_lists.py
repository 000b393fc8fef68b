"""What a programme needs of its list: who is on it, its columns, and what it assumes."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rmab_env import Arm, InputError, Instance, fit_arms
from rmab_experiments import plan
from rmab_experiments.cli import run

pytestmark = pytest.mark.usefixtures("folder")

NAMES = ["Ann", "José", "Łucja", "प्रिया"]
PLAN = "plan arms.json --log log.csv --budget 4 --episodes 0"


def calls():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.repeat(NAMES, 20),
            "week": np.tile(np.arange(20), 4),
            "Engaged": rng.choice(["No", "Yes"], 80),
            "Phoned": rng.choice(["no", "yes"], 80),
        }
    )


def fitted_by(rmab, frame, flags=""):
    frame.to_csv("log.csv", index=False)
    return rmab(f"fit log.csv --pooling all --out arms.json --force {flags}")


def test_the_top_says_whether_acting_changes_anything(rmab):
    fitted_by(rmab, calls())
    assert rmab(PLAN).out.startswith("Acting is assumed to change")
    only_calls = calls().query("Phoned == 'yes'").drop(columns="Phoned")
    assert "--action-effect" in fitted_by(rmab, only_calls).out
    for source in ("arms.json", fit_arms(only_calls, pooling="all")):
        with pytest.raises(InputError, match=r"--action-effect.*--no-action-effect"):
            plan(source, only_calls, 1, episodes=0)
    assert "To plan, fit again" not in fitted_by(rmab, only_calls, "--no-action-effect").out
    found = plan("arms.json", only_calls, 1, episodes=0)
    line = found.headlines[0]
    assert "assumed not to change" in line
    assert "--action-effect" in line
    for text in (repr(found), rmab(PLAN).out):
        assert text.startswith(line)
    assert line in rmab(PLAN, "--csv").err.split("Read ")[0]
    assert rmab(PLAN, "--json").json()["headlines"][0] == line
    assert found._repr_html_().index("assumed not") < found._repr_html_().index("<table")


def test_those_who_left_are_flagged_and_can_be_dropped(rmab):
    frame = calls().query("id != 'Ann' or week < 8")
    fitted_by(rmab, frame)
    found = plan("arms.json", frame, 4, episodes=0, now=60)
    assert "may have left: 'Ann'. --drop-after" in found.notes[-1]
    assert [row["arm"] for row in found.ranking if row["note"] == "may have left"] == ["Ann"]
    assert "Ann" in rmab(PLAN, "--drop-after", 13, "--csv").out
    listed = rmab(PLAN, "--drop-after", 12, "--json").json()["plan"]
    assert sorted(row["arm"] for row in listed) == sorted(NAMES[1:])
    assert "Ann" not in plan("arms.json", frame[8:], 4, episodes=0, drop_after=13).arms
    assert "drop_after" in rmab(PLAN, "--drop-after", 0, status=2).err


def test_columns_are_carried_as_their_latest_text(rmab):
    frame = calls().assign(Phone="", age="30")
    frame.loc[[0, 5, 20], "Phone"] = ["0111", "0044 07", "+91 98"]
    fitted_by(rmab, frame[::-1])
    found = plan("arms.json", "log.csv", 4, episodes=0, carry=["phone", "age"])
    phones = dict(zip(NAMES, ["0044 07", "+91 98", "", ""], strict=True))
    assert {row["arm"]: row["Phone"] for row in found.rows()} == phones
    assert {(row["age"], row["log_age"]) for row in found.rows()} == {(1, "30")}
    rows = csv.DictReader(io.StringIO(rmab(PLAN, "--csv", "--carry", "Phone,age").out))
    assert {row["arm"]: row["Phone"] for row in rows} == phones | {"José": "'+91 98"}
    nobody = rmab(PLAN, "--csv", "--carry", "Phone", "--unavailable", ",".join(NAMES))
    assert nobody.out.endswith("belief,Phone,now\n")
    assert "no column is called 'Fax'" in rmab(PLAN, "--carry", "Fax", status=2).err


def test_unavailable_names_count_in_hidden_rows_and_on_other_sheets(rmab):
    fitted_by(rmab, calls())
    book = openpyxl.Workbook()
    for row in [["Name", "Why"], ["ANN", "moved"]]:
        book.active.append(row)
    book.active.row_dimensions[2].hidden = True
    book.create_sheet("Old").append(["ill", None, "jose"])
    book["Old"].sheet_state = "hidden"
    book.save("away.xlsx")
    found = plan("arms.json", "log.csv", 4, unavailable=Path("away.xlsx"), episodes=0)
    assert set(found.arms) == set(NAMES[2:])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_csv_beyond_ascii_is_marked_as_utf8(rmab, monkeypatch, encoding):
    fitted_by(rmab, calls())
    console = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console)
        assert run([*PLAN.split(), "--csv", "--out", "out"]) == 0
    for data in (console.buffer.getvalue(), Path("out/plan.csv").read_bytes()):
        assert data.startswith(b"\xef\xbb\xbfrank,")
    assert set(pd.read_csv(io.BytesIO(console.buffer.getvalue()))["arm"]) == set(NAMES)


def test_a_workbook_keeps_text_as_text(rmab):
    ids = dict(zip(NAMES, ["07700900123", "=1+1", "#N/A x", "Łucja"], strict=True))
    fitted_by(rmab, calls().replace(ids).assign(Phone="#REF!"))
    rmab(PLAN, "--xlsx", "list.xlsx", "--out", "out", "--carry", "Phone")
    for path in map(Path, ("list.xlsx", "out/plan.xlsx")):
        columns = {
            head.value: cells for head, *cells in openpyxl.load_workbook(path).active.columns
        }
        assert {cell.value for cell in columns["arm"]} == set(ids.values())
        texts = columns["arm"] + columns["Phone"]
        assert {(cell.data_type, cell.number_format) for cell in texts} == {("s", "@")}
        assert [cell.value for cell in columns["rank"]] == [1, 2, 3, 4]
        assert sys.platform == "win32" or path.stat().st_mode & 0o077 == 0
    assert "--force" in rmab(PLAN, "--xlsx", "list.xlsx", status=2).err
    assert ".xlsx" in rmab(PLAN, "--xlsx", "list.csv", status=2).err
    before = Path("out/plan.xlsx").read_bytes()
    for output in ("--xlsx out/plan.xlsx --force", "--out out"):
        assert "input" in rmab(f"{PLAN} --unavailable-file out/plan.xlsx {output}", status=2).err
    assert Path("out/plan.xlsx").read_bytes() == before


def test_ids_match_in_spite_of_zeros_and_case_only_where_that_is_certain():
    def named(*ids):
        return calls().replace(dict(zip(NAMES, ids, strict=True))).assign(Name=calls().id)

    fitted = fit_arms(named("013", "ann", "7", "x"), pooling="none")
    same = plan(fitted, named("013", "ann", "7", "x"), 4, episodes=0, carry=["Name"])
    found = plan(fitted, named("13", "ANN", "007", "x"), 4, episodes=0, carry=["Name"])
    assert found.ranking == [x | {"arm": "007"} if x["arm"] == "7" else x for x in same.ranking]
    fitted = fit_arms(named("013", "0013", "a", "b"), pooling="none", lookalikes="apart")
    for later in (named("13", "c", "a", "b"), named("013", "0013", "a", "A")):
        with pytest.raises(InputError, match="--lookalikes apart"):
            plan(fitted, later, 4, episodes=0)
    assert "13" in plan(fitted, named("13", "c", "a", "b"), 4, episodes=0, lookalikes="apart").arms


def test_a_fit_keeps_the_order_of_its_columns_for_later_logs(rmab):
    wide = pd.DataFrame({"id": ["a"], "week1": 1, "week2": 0, "week51": 0, "week52": 1})
    fitted_by(rmab, wide, "--columns week51,week52,week1,week2")
    (row,) = plan("arms.json", wide, 1, episodes=0).rows()
    assert (row["last_state"], row["age"]) == ("0", 1)
    for week in (3, 9):
        (row,) = plan("arms.json", wide.assign(**{f"week{week}": 1}), 1, episodes=0).rows()
        assert (row["last_state"], row["last_time"]) == ("1", week)


def test_a_stored_slot_and_states_stand():
    states = ["No", "No answer", "Y", "Yes"]
    dates = pd.Timestamp("2025-01-06") + pd.to_timedelta([0, 8, 14, 23, 28], "D")
    log = {"id": ["a"] * 5, "date": dates, "state": [*states, "No answer"]}
    fitted = fit_arms(log, pooling="all", action_effect=False, states=states, slot="day")
    fitted.save("arms.json", 1, 0.9, 5)
    assert json.loads(Path("arms.json").read_text())["fit"]["reading"]["states"] == states
    found = plan("arms.json", log, 1, episodes=0)
    assert (found.now, found.ranking[0]["last_state"]) == ("2025-02-04", "No answer")
    by_hand = Instance(
        [Arm(np.full((4, 4), 0.25), range(4), name="a", state_names=states)], 1, 0.9, 5
    )
    found = plan(
        by_hand, log | {"date": pd.date_range("2025-01-06", periods=5, freq="7D")}, 1, episodes=0
    )
    assert found.ranking[0]["last_state"] == "No answer"
    assert "slot (week)" in found.headlines[1]
