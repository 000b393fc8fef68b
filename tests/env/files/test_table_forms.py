"""Tables and matrices as pandas, NumPy, R and Excel write them."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance, save_instance

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error")]

SETTINGS = {"budget": 1, "discount": 0.9, "horizon": 4}
HEADINGS = ["transition_0_0", "transition_0_1", "transition_1_0", "transition_1_1"]
HEADINGS += ["reward_0", "reward_1", "initial_belief_0", "initial_belief_1"]
NUMBERS = np.array(
    [
        [0.75, 0.25, 0.125, 0.875, 0, 1.125, 1, 0],
        [0.5, 0.5, 0.25, 0.75, 0, 2, np.nan, np.nan],
        [0.9, 0.1, 0.3, 0.7, -1, 0.5, 0, 1],
    ]
)
FRAME = pd.DataFrame(NUMBERS, columns=HEADINGS)
NAMED = FRAME.assign(name=["a", "b", "c"])
P, B = [[0.7, 0.3], [0.45, 0.55]], [1, 0]


def arm(n, name=None):
    row = NUMBERS[n]
    return Arm(row[:4].reshape(2, 2), row[4:6], None if n == 1 else row[6:], name=name)


def load(source, **options):
    return load_instance(source, **SETTINGS, **options).arms


def read(text, **options):
    Path("arms.csv").write_text(text, encoding="utf-8")
    return load("arms.csv", **options)


def again(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


FRAMES = {
    "plain": (FRAME, [0, 1, 2], [None] * 3),
    "sorted": (NAMED.sort_values("reward_1"), [2, 0, 1], "cab"),
    "filtered": (FRAME[FRAME.reward_1 < 2], [0, 2], "02"),
    "reset twice": (NAMED[::-1].reset_index().reset_index(), [2, 1, 0], "cba"),
    "reset, no names": (FRAME[::-1].reset_index(), [2, 1, 0], "210"),
    "saved thrice": (again(again(NAMED[::-1])), [2, 1, 0], "cba"),
    "named index": (NAMED.set_index("name"), [0, 1, 2], "abc"),
    "text index": (FRAME.set_axis(list("abc")), [0, 1, 2], "abc"),
    "other index": (FRAME.set_axis(list("abc")).rename_axis("pump"), [0, 1, 2], "abc"),
    "joined": (pd.concat({"x": FRAME[:2], "y": FRAME[:1]}), [0, 1, 0], ["x/0", "x/1", "y/0"]),
    "id": (FRAME.assign(patient_id=[7.0, 5.0, 9.0]), [0, 1, 2], "759"),
    "two ids": (FRAME.assign(PatientID=[7, 5, 9], site_id=1), [0, 1, 2], "759"),
    "name and id": (NAMED.assign(id=[7, 5, 9]), [0, 1, 2], "abc"),
    "nullable": (NAMED.convert_dtypes(), [0, 1, 2], "abc"),
    "transposed": (NAMED.set_index("name").T, [0, 1, 2], "abc"),
    "transposed, no names": (FRAME.T, [0, 1, 2], [None] * 3),
}


@pytest.mark.parametrize("form", FRAMES)
def test_data_frames_as_objects_csv_and_workbooks(form):
    frame, rows, names = FRAMES[form]
    expected = tuple(map(arm, rows, names))
    frame.to_excel("arms.xlsx", merge_cells=False)
    assert load(frame) == read(frame.to_csv()) == load("arms.xlsx") == expected


def test_other_tables_in_python():
    expected = tuple(map(arm, range(3), "abc"))
    records = np.array(
        NAMED.to_records(index=False), [*((x, "f8") for x in HEADINGS), ("name", "U1")]
    )
    np.save("records.npy", records)
    nested = pd.DataFrame({"transition": [x.transition for x in expected]}, index=list("abc"))
    nested["reward"] = [x.reward for x in expected]
    nested["initial_belief"] = [[1, 0], np.nan, [0, 1]]
    for source in (NAMED.to_dict("list"), NAMED.to_dict(), records, "records.npy", nested):
        assert load(source) == expected


def test_an_unknown_column_is_a_question_unless_its_words_are_the_only_names():
    for frame in (
        NAMED.assign(region="n").set_index(["region", "name"]),
        FRAME.assign(floor=[3, 4, 5]).set_index("floor"),
        FRAME.assign(floor="top"),
        NAMED.rename(columns={"name": "nmae"}).set_index("nmae"),
    ):
        with pytest.raises(InputError, match=r"unknown column '(region|floor|nmae)'"):
            load(frame)


def test_an_array_in_the_place_of_a_number_is_refused():
    with pytest.raises(InputError, match=r"row 0, column 'p00': .* is not a number"):
        load(pd.DataFrame({"p00": [np.ones(2)], "reward_0": [1]}))


def test_ids_that_could_each_be_the_names_are_joined():
    arms = load(FRAME.assign(id=[1, 2, 3], patient_id=[7, 5, 9]))
    assert [x.name for x in arms] == ["1/7", "2/5", "3/9"]


@pytest.mark.parametrize("heading", ["name", "patient_id", ""])
@pytest.mark.parametrize("damaged", ["4.41207E+13", "4,41207E+13", "1E+15", "#REF!", "#N/A"])
def test_ids_that_a_spreadsheet_damaged_are_refused(heading, damaged):
    frame = FRAME.set_axis(["44120712345678", damaged, "c"]).rename_axis(heading)
    with pytest.raises(InputError, match=f"row 3.*{re.escape(damaged)}.*(lost digits|error)"):
        read(frame.to_csv())
    with pytest.raises(InputError, match="save it as JSON"):
        save_instance(Instance([arm(0, damaged)], **SETTINGS), "saved.csv")


def test_a_row_that_may_be_commented_out_is_a_question():
    text = NAMED.set_index("name").to_csv().replace("initial_belief", "belief")
    for name in ("# b", "#b", "//b"):
        with pytest.raises(InputError, match=r"row 3 .* may be a comment or an arm"):
            read(text.replace("\nb", f"\n{name}"))
    assert read(text.replace("\nb", "\n#2"))[1] == arm(1, "#2")


def test_no_arm_above_the_header_passes_for_a_title():
    header, first, *others = NAMED.to_csv(index=False).splitlines()
    with pytest.raises(InputError, match="found no header"):
        read("\n".join([first, header, *others]))


def test_all_that_is_missing_is_asked_for_at_once():
    for source in (FRAME[HEADINGS[:4]], pd.DataFrame(P), np.array(P)):
        with pytest.raises(InputError, match=r"(?s)--reward 0,1.*--budget 1 --horizon 50"):
            load_instance(source, discount=0.9)


@pytest.mark.parametrize("comments", ["# ", "#", ""])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("ids", [False, True])
def test_savetxt(comments, delimiter, ids):
    table = np.column_stack([[17, 5, 9], NUMBERS]) if ids else NUMBERS
    header = delimiter.join(["patient_id"] * ids + HEADINGS)
    np.savetxt("arms.txt", table, delimiter=delimiter, header=header, comments=comments)
    assert load("arms.txt") == tuple(map(arm, range(3), ["17", "5", "9"] if ids else [None] * 3))


def test_a_column_that_was_commented_out_stays_out():
    assert read(NAMED.set_axis([7, 5, 9]).rename_axis("# name").to_csv())[0] == arm(0, "a")
    header = ",".join(["reward_0", *HEADINGS])
    np.savetxt("arms.csv", np.column_stack([[7, 5, 9], NUMBERS]), delimiter=",", header=header)
    assert load("arms.csv")[0] == arm(0)


R_CSV = """"","name","p.0.0","p.0.1","p.1.0","p.1.1","reward.0","reward.1","belief.0","belief.1"
"3","c",0.9,0.1,0.3,0.7,-1,0.5,0,1
"2","b",0.5,0.5,0.25,0.75,0,2,NA,NA
"""
R_FORMS = {
    "write.csv": R_CSV,
    "write.csv2": R_CSV.replace(",", ";").replace(";0.", ";0,"),
    "write.table": R_CSV[3:].replace(",", " "),
    "write.table with commas": R_CSV[3:],
    "read and written again": R_CSV.replace('""', '"X"'),
    "readr": R_CSV.replace('""', "...1"),
}


@pytest.mark.parametrize("form", R_FORMS)
def test_tables_from_r(form):
    assert read(R_FORMS[form]) == (arm(2, "c"), arm(1, "b"))


MATRIX = ",dry,wet,reward\ndry,0.7,0.3,1\nwet,0.45,0.55,0\n"
LABELLED = {
    "plain": MATRIX,
    "corner": "from\\to" + MATRIX,
    "title": "Weather\n\n" + MATRIX + "# daily, 2020\n",
    "offset": "".join(f",{line}\n" for line in MATRIX.split()),
    "decimal commas": MATRIX.replace(",", ";").replace(".", ","),
    "columns turned": ",Reward,Wet,Dry\ndry,1,30%,70%\nwet,0,55%,45%\n",
    "labels last": "dry,wet,reward,state\n0.7,0.3,1,dry\n0.45,0.55,0,wet\n",
    "notes": ",dry,wet,note,reward,# days\ndry,0.7,0.3,fine,1,9\nwet,0.45,0.55,,0,5\n",
    "reward below": ",wet,dry\ndry,0.3,0.7\nwet,0.55,0.45\nreward,0,1\n",
    "no row labels": "dry,wet,reward\n0.7,0.3,1\n0.45,0.55,0\n",
    "row numbers": '"","dry","wet","reward"\n"1",0.7,0.3,1\n"2",0.45,0.55,0\n',
    "default columns": ",V1,V2,reward\ndry,0.7,0.3,1\nwet,0.45,0.55,0\n",
    "write.table": '"dry" "wet" "reward"\n"dry" 0.7 0.3 1\n"wet" 0.45 0.55 0\n',
    "savetxt": "# dry wet reward\n7.0e-01 3.0e-01 1\n4.5e-01 5.5e-01 0\n",
}


@pytest.mark.parametrize("form", LABELLED)
def test_labelled_matrices(form):
    (loaded,) = read(LABELLED[form])
    assert (loaded, loaded.state_names) == (Arm(P, B), ("dry", "wet"))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0.7,0.3\n0.45,0.55\n", None),
        ("\uff10.7,0.3\n0.45,0.55\n", None),
        (",0.5,1.5\n0.5,0.7,0.3\n1.5,0.45,0.55\n", ("0.5", "1.5")),
        ("0,7;0,3\n0,45;0,55\n", None),
        ("# the matrix by day\n7.0e-01 3.0e-01\n4.5e-01 5.5e-01\n", None),
        (pd.DataFrame(P).to_csv(), None),
        (pd.DataFrame(P).to_csv(index=False), None),
        ('"","V1","V2"\n"1",0.7,0.3\n"2",0.45,0.55\n', None),
        ("dry,0.7,0.3\nwet,0.45,0.55\n", ("dry", "wet")),
        (",1,2\n1,0.7,0.3\n2,0.45,0.55\n", ("1", "2")),
        ('"","X6.","X1.5"\n"1-5",0.3,0.7\n"6+",0.55,0.45\n', ("1-5", "6+")),
    ],
)
def test_matrices_without_rewards(text, names):
    (loaded,) = read(text, reward=B)
    assert (loaded, loaded.state_names) == (Arm(P, B), names)
    with pytest.raises(InputError, match="--reward 0,1"):
        read(text)


def test_a_labelled_matrix_as_a_data_frame_and_on_a_sheet():
    frame = pd.read_csv(io.StringIO(MATRIX), index_col=0)
    with pd.ExcelWriter("book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="Pumps")
        frame.to_excel(book, sheet_name="Weather", startrow=2, startcol=1)
    for (loaded,) in (
        load(frame),
        load(frame.reset_index(names="state")),
        load("book.xlsx", sheet="weather"),
    ):
        assert (loaded, loaded.state_names) == (Arm(P, B), ("dry", "wet"))
    with pytest.raises(InputError, match=r"(?s)--sheet Pumps or --sheet Weather.*--budget"):
        load_instance("book.xlsx")


def test_labels_in_a_sheets_last_column():
    frame = pd.DataFrame(P, columns=["dry", "wet"]).assign(**{"": ["dry", "wet"]})
    frame.to_excel("book.xlsx", index=False)
    assert load("book.xlsx", reward={"wet": 0, "dry": 1}) == (Arm(P, B),)


def test_given_fields_replace_those_of_a_file():
    given = {"reward": {"wet": 5, "dry": 2}, "passive_reward": [1, 1], "observed": True}
    assert read(MATRIX, **given) == (Arm(P, [2, 5], passive_reward=[1, 1], observed=True),)
    assert load(FRAME[HEADINGS[:4]], reward=[0, 2])[1] == arm(1)
    with pytest.raises(InputError, match=r"no rewards.*--reward"):
        load(FRAME[HEADINGS[:4]])
    with pytest.raises(InputError, match="only to your own files"):
        load("six-arm", reward=B)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATRIX.replace(",wet,", ",damp,"), "same labels"),
        (MATRIX.replace("wet", "dry"), "'dry' twice|same labels"),
        pytest.param(f",a,b\n0,1,0\n{'9' * 5000},0,1\n", "same labels", id="long label"),
        (MATRIX.replace("0.3", ""), "row 2, column 'wet': the cell is blank"),
        (MATRIX.replace("0.3", "x"), "row 2, column 'wet': 'x' is not a number"),
        (",wet,dry,reward\n1,0.3,0.7,1\n0,0.55,0.45,0\n", "same labels"),
        ("x,0.2,0.1\n0.5,0.5,0\n0,0,1\n", r"same labels.*'x'|same labels.*'0.2'"),
        (",a,b,reward\na,30,10,1\nb,5,5,0\n", "counts"),
        (MATRIX + "snow,0.5,0.5,0\n", r"rows \['dry', 'wet', 'snow'\] and columns"),
        (",a,b,c\nx,1,0,0\ny,1,0,0\n", "no square matrix"),
        ("0.7,0.3,1\n0.45,0.55,0\n", "found no header"),
        ("a,9,0.7,0.3\nb,9,0.45,0.55\n", "found no header"),
        ("from,to,p\na,a,1\na,b,0\nb,a,1\nb,b,0\n", "Pivot"),
        ("arm,time,state\n1,1,0\n1,2,1\n", "rmab fit"),
        ("arm,time,state\n1,1,0\n1,2,1\n2,1,0\n2,2,1\n", "rmab fit"),
    ],
)
def test_other_tables_are_refused_by_name(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_matrix_past_the_limit():
    np.savetxt("large.txt", np.eye(201), fmt="%d")
    with pytest.raises(TooLargeError, match="201 states"):
        load("large.txt", reward=B)


def test_states_by_name_in_commands(rmab):
    def index(*flags, file="m.csv"):
        return rmab(f"index {file} --discount 0.9 --json", *flags).json()

    Path("m.csv").write_text(MATRIX)
    Path("odd.csv").write_text(MATRIX.replace("wet", ">=1:mm"))
    Path("numbered.csv").write_text(MATRIX.replace("dry", "1").replace("wet", "2"))
    Path("bare.csv").write_text("0.7,0.3\n0.45,0.55\n")

    def indices(*flags, **file):
        return [row["whittle"] for row in index(*flags, **file)["results"]]

    expected = indices("--seen", "1:1")
    assert expected != indices("--seen", "0:1")
    assert indices("--seen", "wet:1") == indices("--belief", "wet:0.55,dry:0.45") == expected
    assert indices("--seen", "@0=>=1:mm:1", file="odd.csv") == expected
    assert indices("--seen", "2:1", file="numbered.csv") == expected
    assert indices("--seen", "1:1", "--states-from", 0, file="numbered.csv") == expected
    assert indices("--seen", "1:1", "--reward", "1,0", file="bare.csv") == expected
    assert indices("--seen", "1:1", "--reward", "wet=0,dry=1") == expected
    assert "--states-from" in rmab("index numbered.csv --discount 0.9 --seen 0:1", status=2).err
    assert "did you mean 'wet'" in rmab("index m.csv --discount 0.9 --seen wett:1", status=2).err
    assert "--reward: 'x'" in rmab("index m.csv --discount 0.9 --reward 1,x", status=2).err
