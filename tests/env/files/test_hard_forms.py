"""Merged cells, formulas, levels of headings, signs, zones and other libraries' values."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from rmab_env import (
    Arm,
    InputError,
    Instance,
    TooLargeError,
    load_instance,
    read_log,
    save_instance,
)
from rmab_env.files.logs.name_lists import names_in

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error::UserWarning")]

SETTINGS = {"budget": 1, "discount": 0.9, "horizon": 4}
STATES, ACTIONS = [[0, 1, 1, 0], [1, 1, 0, 0]], [[1, 0, 0, 1], [0, 1, 0, 0]]
LONG = pd.DataFrame({"arm": np.repeat(["a", "b"], 4), "time": [1, 2, 3, 5] * 2}).assign(
    state=np.ravel(STATES), action=np.ravel(ACTIONS)
)
HEADINGS = [f"transition_{i}_{j}" for i in "01" for j in "01"] + ["reward_0", "reward_1"]
NUMBERS = [[0.75, 0.25, 0.125, 0.875, 0, 1.5], [0.5, 0.5, 0.25, 0.75, 0, 2]]


def arms(*names):
    rows = zip(NUMBERS, names, strict=True)
    return tuple(Arm([row[:2], row[2:4]], row[4:], name=name) for row, name in rows)


def load(source, **options):
    return load_instance(source, **SETTINGS, **options).arms


def containers(frame):
    frame.to_excel("table.xlsx")
    frame.to_csv("table.csv")
    return frame, "table.xlsx", "table.csv"


def check(log, slots=(0, 1, 2, 4), names=("a", "b")):
    assert (log.arms, log.slot.tolist()) == (names, [*slots] * 2)
    assert log.state.reshape(2, 4).tolist() == STATES


def sheet(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("table.xlsx")
    return "table.xlsx"


def rewritten(*changes):
    with zipfile.ZipFile("table.xlsx") as old, zipfile.ZipFile("new.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for before, after in changes:
                text = text.replace(before, after)
            new.writestr(name, text)
    return "new.xlsx"


def test_merged_cells_share_their_value():
    for source in containers(LONG.set_index(["arm", "time"])):
        check(read_log(source))
    index = pd.MultiIndex.from_product([["x"], [5, 7]])
    for source in containers(pd.DataFrame(NUMBERS, index, HEADINGS).iloc[[0, 1]]):
        assert load(source) == arms("5", "7")
    rows = [["Pumps"], ["name", *HEADINGS], ["a", *NUMBERS[0]], ["b", *NUMBERS[1]]]
    assert load(sheet(rows, ["A1:G1", "F3:F4"])) == arms("a", "b")
    rows = [["Who", None, "What", None], list(LONG), *LONG.to_numpy().tolist()]
    check(read_log(sheet(rows, ["A1:B1", "C1:D1"])))


@pytest.mark.parametrize("index", ["arm", "time"])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_level_of_states_and_actions(index, swapped):
    wide = LONG.pivot(index=index, columns="time" if index == "arm" else "arm")
    for source in containers(wide.swaplevel(axis=1).sort_index(axis=1) if swapped else wide):
        check(log := read_log(source))
        assert log.action.reshape(2, 4).tolist() == ACTIONS
    for source in containers(wide[["state"]]):
        check(read_log(source))


def test_a_note_names_each_row_once():
    wide = LONG.assign(action=LONG.action.replace(0, None)).pivot(index="arm", columns="time")
    assert "Took 5 blank actions as passive: rows 0 and 1." in read_log(wide).notes


@pytest.mark.parametrize(
    "levels", [([2023, 2023, 2024, 2024], [3, 12, 3, 4]), (["n", "n", "s", "s"], list("pqpq"))]
)
def test_other_levels_in_a_log_are_refused(levels):
    columns = pd.MultiIndex.from_arrays(levels, names=["year", "month"])
    for source in containers(pd.DataFrame(STATES, pd.Index(["a", "b"], name="id"), columns)):
        with pytest.raises(InputError, match=r"have levels.*Join them"):
            read_log(source)


def test_levels_of_an_arms_fields():
    for parts in (2, 3):
        levels = [(*x.split("_", parts - 1), "")[:parts] for x in HEADINGS]
        frame = pd.DataFrame(
            NUMBERS, pd.Index(["a", "b"], name="name"), pd.MultiIndex.from_tuples(levels)
        )
        for source in containers(frame):
            assert load(source) == arms("a", "b")


def test_a_formula_needs_a_stored_value_if_it_is_used():
    rows = [["name", *HEADINGS, "note"], ["a", *NUMBERS[0], "=1+1"], ["b", *NUMBERS[1]]]
    assert load(sheet(rows)) == arms("a", "b")
    rows[2][6] = "=1+1"
    with pytest.raises(InputError, match=r"row 3, column 'reward_1'.* no stored value"):
        load(sheet(rows))
    assert load(rewritten(("<v></v>", "<v>2</v>"))) == arms("a", "b")
    with pytest.raises(InputError, match=r"row 3.* no stored value"):  # as XlsxWriter leaves it
        load(rewritten(("<v></v>", "<v>0</v>")))
    with pytest.raises(InputError, match=r"row 2, column 2.* no stored value"):
        load(sheet([[0.5, 0.5], [0.25, "=1-A2"]]), reward=[0, 1])
    with pytest.raises(InputError, match="row 3: the action is a formula"):
        read_log(sheet([list(LONG), ["a", 1, 0, 1], ["a", 2, 1, "=D2"]]))
    assert read_log("table.xlsx", action="none").state.tolist() == [0, 1]
    with pytest.raises(InputError, match="no stored value"):
        names_in(Path(sheet([["a"], ["=A1"]])), {"a"})


def test_a_strict_workbook():
    usual, strict = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    parts = ("spreadsheetml", "officeDocument", "drawingml")
    changes = [(f"{usual}/{part}/2006/", f"{strict}/{part}/") for part in parts]
    LONG.set_index(["arm", "time"]).to_excel("table.xlsx")
    check(read_log(rewritten(*changes, ("<workbook ", '<workbook conformance="strict" '))))


def test_a_wide_frame_keeps_the_order_of_its_categories():
    levels = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    named = LONG.assign(state=LONG.state.map({0: "low", 1: "mid"}).astype(levels))
    for index, columns in (("arm", "time"), ("time", "arm")):
        for values in (["state"], ["state", "action"]):
            wide = named.set_index([index, columns])[values].unstack()
            check(log := read_log(wide))
            assert log.states == ("low", "mid", "high")
    order = ["spring", "summer", "autumn", "winter"]
    seasons = pd.CategoricalIndex(order, order, ordered=True)
    wide = pd.DataFrame(STATES, pd.Index(["a", "b"], name="arm"), seasons)
    check(read_log(wide[sorted(order)]), range(4))


def test_nulls_of_arrow_are_blanks():
    arrow = pytest.importorskip("pyarrow")
    table = arrow.table({"time": [1, 2, 3], "state": ["low", None, "high"]})
    for source in (table, {x: table[x] for x in table.column_names}):
        log = read_log(source)
        assert (log.states, log.state.tolist()) == (("high", "low"), [1, -1, 0])
    columns = pd.DataFrame(NUMBERS, columns=HEADINGS).to_dict("list") | {"name": ["a", None]}
    assert load(arrow.table(columns)) == arms("a", None)
    assert names_in(arrow.array(["a", None]), {"a"}) == ["a"]


@pytest.mark.parametrize("form", ["%g", "%s", ["%d"] + ["%.4f"] * 6])
@pytest.mark.parametrize("heading", ["name", "patient_id"])
def test_savetxt_keeps_numeric_names(form, heading):
    table = np.column_stack([[17, 5], NUMBERS])
    np.savetxt("arms.csv", table, form, ",", header=",".join([heading, *HEADINGS]))
    assert load("arms.csv") == arms("17", "5")


def test_what_loadmat_gives():
    matrices = np.array(NUMBERS)[:, :4].reshape(2, 2, 2)
    names = np.array(["a", "b"], dtype=object)
    scipy.io.savemat(
        "a.mat", {"transition": matrices, "reward": [0, 2], "names": names, **SETTINGS}
    )
    loaded = load_instance(scipy.io.loadmat("a.mat"))
    assert (loaded.arms[1], loaded.horizon) == (arms("a", "b")[1], 4)


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_copies_of_an_arm_are_held_once(suffix):
    rng = np.random.default_rng(0)
    matrix = rng.dirichlet(np.ones(20), 20)
    given = [Arm(matrix, np.arange(20) * (n % 2), name=f"p{n}") for n in range(6)]
    save_instance(Instance(given, **SETTINGS), f"arms.{suffix}")
    loaded = load(f"arms.{suffix}")
    assert list(loaded) == given
    assert len({id(arm.transition) for arm in loaded}) == 2


def test_an_observed_arm_of_many_states():
    matrix, reward = np.roll(np.eye(800), 1, axis=1), np.arange(800)
    frame = pd.DataFrame(matrix.astype(int)).assign(reward=reward, belief=matrix[0])
    frame.to_csv("arm.csv")
    instance = load_instance("arm.csv", observed=True, **SETTINGS)
    assert instance.arms[0] == Arm(matrix, reward, matrix[0], observed=True)
    with pytest.raises(TooLargeError, match="save it as JSON"):
        save_instance(instance, "saved.csv")
