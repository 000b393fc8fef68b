import io

import numpy as np
import pandas as pd
import pytest

from rmab_env import InputError, TooLargeError, fit_arms, read_log

pytestmark = pytest.mark.filterwarnings("error:.*timedelta:DeprecationWarning")

LONG = """arm,time,state
p2,1,low
p2,2,high
p2,4,high
p10,1,high
p10,3,low
p10,4,low
"""
ENTRIES = [
    ("p2", 0, "low"), ("p2", 1, "high"), ("p2", 3, "high"),
    ("p10", 0, "high"), ("p10", 2, "low"), ("p10", 3, "low"),
]  # fmt: skip
FRAME = pd.read_csv(io.StringIO(LONG))
DATED = FRAME.assign(time=pd.Timestamp("2024-02-21") + pd.to_timedelta(7 * FRAME.time - 7, "D"))


def entries(log):
    rows = zip(log.arm, log.slot, log.state, strict=True)
    return [(log.arms[n], slot, log.states[s]) for n, slot, s in rows if s >= 0]


@pytest.fixture
def read(tmp_path):
    def from_text(text, saved_as="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(saved_as))
        return read_log(tmp_path / "log.csv", **options)

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG.replace(",", ";").replace("\n", "\r\n"),
        LONG.replace(",", "\t"),
        LONG.replace(",", " "),
        LONG.replace(",", " , "),
        LONG.replace("\n", ",,\n"),
        "sep=|\n" + LONG.replace(",", "|"),
        "Calls, spring\n\n# by hand\n" + LONG + "\n,,\n# end\n",
        "# " + LONG,
        LONG.replace("p2,2", "p\uff12\u200b,\uff12"),
        LONG.replace("p10,1", "arm,time,state\np10,1"),
        LONG.replace("arm,time,state", "Patient ID,Week,Status"),
        LONG.replace("p2,2,high", "p2,2.0,HIGH"),
        FRAME.sample(frac=1, random_state=0).to_csv(),
        FRAME.to_csv(index_label=False),
        FRAME.assign(status="x", age=3).to_csv(index=False),
        DATED.to_csv(index=False),
        *(
            DATED.to_csv(index=False, date_format=style)
            for style in (
                "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d-%b-%y", "%A, %B %d, %Y", "%Y%m%d",
                "%Y-%m-%dT09:30:00.5+02:00", "%G-W%V", "%Y-%m-%d 08:15:00", "%m/%d/%Y 1:05 PM",
            )
        ),
        "id,age,week1,week2,week3,week4\np2,50,low,high,,high\np10,61,high,NA,low,low\n",
        "farm,1,2,3,4\np2,low,high,,high\np10,high,,low,low\nSource: a survey\n",
        "week,p2,p10\n1,low,high\n2,high,\n4,high,low\n3,,low\n",
        DATED.pivot(index="arm", columns="time", values="state").rename_axis(None).to_csv(),
        DATED.pivot(index="time", columns="arm", values="state")[["p2", "p10"]].to_csv(),
    ],
)  # fmt: skip
def test_every_form_of_file_gives_the_same_log(read, text):
    assert entries(read(text)) == ENTRIES


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME.iloc[::-1].astype("category"),
        FRAME.convert_dtypes(),
        FRAME.assign(time=FRAME.time.astype("float32")),
        FRAME.set_index(["arm", "time"]).state,
        DATED.assign(time=DATED.time.dt.date),
        DATED.assign(time=DATED.time.dt.to_period("W")),
        DATED.assign(time=DATED.time.dt.tz_localize("America/New_York")),
        DATED.pivot(index="arm", columns="time"),
        FRAME.pivot(index="time", columns="arm", values="state")[["p2", "p10"]],
    ],
    ids=range(12),
)
def test_every_form_of_frame_gives_the_same_log(source):
    assert entries(read_log(source)) == ENTRIES


def test_workbooks_and_encodings(tmp_path, read):
    DATED.to_excel(tmp_path / "log.xlsx", sheet_name="Calls", startrow=2, startcol=1, index=False)
    assert entries(read_log(tmp_path / "log.xlsx", sheet="calls")) == ENTRIES
    assert entries(read(LONG, "utf-16")) == ENTRIES
    assert "Łoś" in read(LONG.replace("p2", "Łoś"), "cp1250", encoding="cp1250").arms


def test_a_complete_log_is_fitted_by_its_counts():
    fitted = fit_arms({"rain": list("ddwdwwwdd")}, {"w": 1, "d": 0})
    assert fitted.arms[0].state_names == ("d", "w")
    assert fitted.arms[0].transition == pytest.approx(np.full((2, 2), 0.5))
    rows = pd.DataFrame(fitted.rows()).set_index(["from", "to"])
    assert rows.visits["d", "w"] == pytest.approx(4)
    assert rows.low["d", "w"] == fitted.intervals[0, 0, 0, 1, 0] < 0.5


def test_names_are_kept_as_text(read):
    text = "arm,time,state\nNA,1,None\nNA,2,Mild\n007,1,Mild\n7,1,NA\nNone,1,None\n"
    log = read(text, lookalikes="apart")
    assert (log.arms, log.states) == (("007", "7", "NA", "None"), ("Mild", "None"))
    assert "1 'NA'" in " ".join(log.notes)
    assert read("arm,t,state\nZo\u00eb,1,a\nZoe\u0308,2,b\n").arms == ("Zo\u00eb",)
    assert read("state\nNA\nEU\n", states=["NA", "EU"]).state.tolist() == [0, 1]
    assert read("state\nAa\naa\nAA\n", states=["AA", "Aa", "aa"]).state.tolist() == [1, 2, 0]


def test_states_sort_as_numbers_or_as_given(read):
    log = read_log({"state": ["10", 5.0, "05", -5, "None", 99, 0]}, missing=[99])
    assert (log.states, log.state.tolist()) == (("-5", "0", "5", "10"), [3, 2, 2, 0, -1, -1, 1])
    ordered = pd.Categorical(FRAME.state, ["low", "mid", "high"], ordered=True)
    assert read_log(FRAME.assign(state=ordered)).states == ("low", "mid", "high")
    assert read("t,a,b\n1,0,0E+00\n2,1,1E+00\n").states == ("0", "1")
    assert read_log({"state": ["+", "-", "+"]}).states == ("+", "-")


def test_actions_and_groups(read):
    log = read("id,day,state,called,cohort\na,1,0,Yes,x\na,2,,1,\na,3,1,,X\nb,1,1,no,\n")
    assert (log.action.tolist(), log.state.tolist()) == ([1, 1, 0, 0], [0, -1, 1, 1])
    assert log.has_actions
    assert [log.groups[g] for g in log.group_of] == ["X", "(no group)"]


def test_an_action_is_read_by_its_value(read):
    log = read("id,day,state,action\na,1,0,1.000000000000000000e+00\na,2,1,0E+00\na,3,1,1.00\n")
    assert log.action.tolist() == [1, 0, 1]


def test_whatever_is_left_out_is_counted(read):
    log = read("Title\n" + LONG + ",5,low\np2,,low\np2,1,low\np3,2,\n", incomplete_rows="drop")
    assert entries(log) == ENTRIES
    assert log.arms == ("p2", "p3", "p10")
    for part in (
        "headings: row 1.",
        "row 9 with no arm. Left out row 10 with no time.",
        "was: row 11.",
        "1 blank",
    ):
        assert part in " ".join(log.notes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG + "p2,2,low\n", {}, r"rows 3 and 8: 'p2' has different states"),
        ("id,date,time,state\na,1,1,x\n", {}, "could be in 'date', 'time'.*--time"),
        ("who,when,state\na,1,x\na,2,x\nb,1,y\nb,2,x\n", {}, "(?s)--arm who.*--time"),
        ("code,rain\n1,dry\n2,wet\n", {}, "--state"),
        ("date,heat,rain\n1,20,dry\n2,21,wet\n", {}, "--state"),
        ("a,1,low\na,2,high\n", {}, "must be a heading"),
        ("a,1,0\na,2,1\na,3,1\n", {}, "must be a heading"),
        ("t,a,b,note\n1,0,1,ok\n2,1,0,late\n", {}, "'note' holds other values.*--columns"),
        ("t,a,b,note\n1,0,1,ok\n2,1,0,\n", {}, "'note' holds other values"),
        ("dry\nwet\ndry\n", {}, "must be a heading"),
        ("arm,time,state\n", {}, "no rows"),
        (LONG + "Lee, Ann,5,low\n", {}, "row 8 has 4 cells"),
        (LONG + "p2,1,low\n" * 99 + "Lee, Ann,5,low\n", {}, "row 107 has 4 cells"),
        (LONG + '"p3,5,low\np3,6,low\n', {}, "row 8 opens a quote"),
        (LONG, {"states": ["low"]}, "rows 3, 4 and 5: 'high' stands beside"),
        (LONG, {"states": "low"}, "must be a list"),
        (LONG, {"state": "mood"}, "no column is called 'mood'"),
        (LONG, {"slots": 1}, "did you mean 'slot'"),
        ("t,state,action\n1,a,2\n2,a,yes\n", {}, "row 2: the action '2'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_wrong_or_ambiguous_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_too_many_states_are_refused():
    with pytest.raises(TooLargeError, match="different states"):
        read_log({"state": np.arange(2_000)})
