import json

import pytest
from samples import small_instance

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance, save_instance
from rmab_env.files import decoding
from rmab_env.files.atomic import write_atomically
from rmab_env.support.spelling import parse_number

SETTINGS = {"budget": 1, "discount": 0.9, "horizon": 4}
ARMS = (
    Arm([[0.75, 0.25], [0.125, 0.875]], [0, 1.5], name="Café"),
    Arm([[0.5, 0.5], [0.25, 0.75]], [0, 2], name="north"),
)
CSV = """name,transition_0_0,transition_0_1,transition_1_0,transition_1_1,reward_0,reward_1
Café,0.75,0.25,0.125,0.875,0,1.5
north,0.5,0.5,0.25,0.75,0,2
"""
JSON = """{"format": 1, "budget": 1, "discount": 0.9, "horizon": 4, "arms": [
  {"name": "Café", "transition": [[0.75, 0.25], [0.125, 0.875]], "reward": [0, 1.5]},
  {"name": "north", "transition": [[0.5, 0.5], [0.25, 0.75]], "reward": [0, 2]}
]}"""
SAMPLES = {"csv": CSV, "json": JSON}


@pytest.fixture
def read(folder):
    def load(suffix, content, **options):
        path = folder / f"arms.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_instance(path, **(SETTINGS if suffix == "csv" else {}), **options)

    return load


@pytest.mark.parametrize("suffix", SAMPLES)
@pytest.mark.parametrize("seed", range(6))
def test_saving_and_loading_loses_no_bit(folder, suffix, seed):
    instance = small_instance(seed).replace(**SETTINGS)
    save_instance(instance, f"saved.{suffix}")
    assert load_instance(f"saved.{suffix}", **SETTINGS) == instance


@pytest.mark.parametrize("suffix", SAMPLES)
def test_awkward_names_survive_and_are_no_formulas(folder, suffix):
    names = [
        "=1+1",
        "'=x",
        "-5",
        "@a",
        'a,"b";c',
        "#1",
        "two\nlines",
        "患者",
        "// no comment",
        "# nor this",
        "007",
    ]
    instance = Instance([Arm([[1]], [1], name=name) for name in names], **SETTINGS)
    save_instance(instance, f"saved.{suffix}")
    assert load_instance(f"saved.{suffix}", **SETTINGS) == instance
    assert "\n=1+1" not in (folder / f"saved.{suffix}").read_text(encoding="utf-8")


@pytest.mark.parametrize("suffix", SAMPLES)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_unicode_forms(read, suffix, encoding, newline):
    assert read(suffix, SAMPLES[suffix].replace("\n", newline).encode(encoding)).arms == ARMS


@pytest.mark.parametrize("suffix", SAMPLES)
def test_a_code_page_other_than_windows_1252_is_a_question(read, suffix):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert read(suffix, SAMPLES[suffix].encode("cp1252")).arms == ARMS
    for name, encoding in (("Двигатель", "cp1251"), ("患者", "shift-jis"), ("Café", "mac-roman")):
        data = SAMPLES[suffix].replace("Café", name).encode(encoding)
        with pytest.raises(InputError, match=r"line 2 is not UTF-8.*--encoding"):
            read(suffix, data)
        assert read(suffix, data, encoding=encoding).arms[0].name == name


CSV_FORMS = {
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CSV.replace("0.75,0.25", '"0,75","0,25"'),
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", " , "),
    "header case": CSV.replace("transition_", "Transition ").replace("name", " NAME"),
    "short header": CSV.replace("transition_0_", "P0").replace("transition_1_", "P1"),
    "states from 1": "name,p11,p12,p21,p22,reward 1,reward 2\n" + CSV.partition("\n")[2],
    "title": "sep=,\nPumps, 2026\n,,,\n\n" + CSV,
    "empty rows": CSV.replace("\n", ",,\n,,,\n\n"),
    "comments": CSV + "# checked, twice\n",
    "padding tabs": CSV.replace(",", ",\t"),
    "percentages": CSV.replace("0.125,0.875", "12.5%,87.5 %"),
    "fractions": CSV.replace("0.75,0.25", "3/4,¼"),
    "notes": CSV.replace("reward_1", "reward_1,# owner").replace("1.5", "1.5,Ann"),
    "remarks": CSV.replace("reward_1", "reward_1,Remarks").replace("north", "\u00a0north"),
    "row numbers": "".join(
        f"{n},{line}\n" for n, line in zip(["", 0, 1], CSV.split(), strict=True)
    ),
}


@pytest.mark.parametrize("form", CSV_FORMS)
def test_spreadsheets_as_people_save_them(read, form):
    assert read("csv", CSV_FORMS[form]).arms == ARMS


@pytest.mark.parametrize(
    "text",
    [
        "// pumps\n" + JSON.replace('"horizon": 4,', '"horizon": 4, /* "slots" */'),
        JSON.replace('"north"', '"north\u00a0", "_comment": "new"'),
        JSON.replace("2]}", "2,],},"),
        JSON.replace("[0.75, 0.25]", '["3/4", "25%"]').replace("0.9", '"0,9"'),
        JSON.replace('"budget": 1', '" Budget": 1.0'),
    ],
)
def test_json_as_people_type_it(read, text):
    assert read("json", text) == Instance(ARMS, **SETTINGS)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("csv", "reward_1", "rewrd_1", "unknown column 'rewrd_1'; did you mean 'reward_1'"),
        ("csv", "reward_1", "reward_1,intial_belief_0", "did you mean 'initial_belief_0'"),
        ("csv", "reward_1", "reward_1,budget", "--budget"),
        ("csv", "reward_1", "reward_1 (%)", "% sign in the cells"),
        ("csv", "reward_1", "reward_0", "appears twice"),
        ("csv", "0.125", "", "row 2: arm 'Café': column transition_1_0 is blank"),
        ("csv", "0.125", "NaN", "row 2: arm 'Café': column transition_1_0 is blank"),
        ("csv", "1.5", '"1.5', "row 2 opens a quote that is never closed"),
        ("csv", "0.125", "01-Aug", "is a date"),
        ("csv", "0.125", "0,125", "row 2 has 8 cells"),
        (
            "csv",
            "0.125",
            "0.025",
            r"row 2: arm 'Café': transition row 1 sums to 0.9",
        ),
        ("csv", CSV.partition("\n")[0], "", "found no header"),
        ("csv", CSV.partition("\n")[2], "", "no arms"),
        (
            "json",
            '"reward"',
            '"rewards"',
            r"arms\[0\]: unknown key 'rewards'; did you mean 'reward'",
        ),
        ("json", '"horizon"', '"horizn"', "did you mean 'horizon'"),
        ("json", '"horizon": 4,', "", "gives no horizon"),
        ("json", '"budget": 1', '"budget": 1, "budget": 2', "appears twice"),
        ("json", '"budget": 1', '"budget": 3', "budget is 3"),
        ("json", '"format": 1', '"format": 5, "new": 0', "format 5.*upgrade"),
        ("json", "0.125", "NaN", r"'Café': transition\[1\]\[0\] is nan"),
        ("json", "0.125", "true", r"transition\[1\]\[0\] is true"),
        ("json", "0.125", "9" * 5000, "line 2, column"),
        ("json", "0.125,", "0.125", "line 2, column"),
        ("json", JSON, "[]", "expected an object"),
        ("json", JSON, "", "empty"),
        ("json", JSON, "[" * 100_000, "deeper than the limit of 16"),
        ("json", "0.125", "[" * 20 + "]" * 20, "deeper than the limit of 16"),
        ("json", "0.125", "0," * 3000 + "0", r"transition\[1\] has 3,002 entries; the limit"),
        ("json", JSON, "[]," * 5_000_001, "lists; the limit"),
        ("csv", "north", "," * 4_000_001, "columns.*the limit"),
        ("csv", CSV, "PK\x03\x04\x00.", "workbook"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_file_and_the_cause(read, suffix, old, new, message):
    with pytest.raises(InputError, match=rf"arms\.{suffix}: .*{message}"):
        read(suffix, SAMPLES[suffix].replace(old, new))


@pytest.mark.parametrize(
    ("cell", "marks", "value"),
    [
        ("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", "", 1.234), ("1.234,5", "", 1234.5),
        ("1,234,567.5", "", 1234567.5), ("1\u00a0234,5", "", 1234.5), ("0,125", "", 0.125),
        ("\u22122.5E-1", "", -0.25), ("(0.5)", "", -0.5), ("7.4%", "", 0.074), (".5", "", 0.5),
        ("=1/3", "", 1 / 3),
    ],
)  # fmt: skip
def test_typed_numbers(cell, marks, value):
    assert parse_number(cell, set(marks)) == value


@pytest.mark.parametrize(
    ("cell", "marks"),
    [
        ("1,234", ""),
        ("1.234", ","),
        ("1,234", ".,"),
        ("1 1/2", ""),
        ("1½", ""),
        ("1/0", ""),
        ("1,2,3", ""),
        ("1_0", ""),
        ("", ""),
    ],
)
def test_doubtful_numbers_are_refused(cell, marks):
    with pytest.raises(InputError):
        parse_number(cell, set(marks))


def test_a_csv_file_needs_its_settings(folder):
    (folder / "arms.csv").write_text(CSV, encoding="utf-8")
    with pytest.raises(InputError, match=r"as in --discount 0.95 --horizon 50"):
        load_instance("arms.csv", budget=1)


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 100)
    with pytest.raises(TooLargeError, match="over the limit"):
        read("json", JSON)


def test_saved_json_is_standard_and_has_a_format(folder):
    save_instance(load_instance("six-arm"), "saved.json")
    assert json.loads((folder / "saved.json").read_text())["format"] == 4


def test_a_failed_write_keeps_the_old_file(folder, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically("result.txt", "old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        write_atomically("result.txt", "new")
    assert [(file.name, file.read_text()) for file in folder.iterdir()] == [("result.txt", "old")]
