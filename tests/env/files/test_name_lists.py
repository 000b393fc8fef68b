"""People who must not be called are found wherever a list names them."""

import pytest

from rmab_env import InputError
from rmab_env.files.logs.name_lists import names_in

PEOPLE = ["Ann", "Ann Lee", "Lee, Bo", "p-1", "p-10", "O'Neil", "Zoë", "007", "1", "2", "3"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ANN\nzoe\n", {"Ann", "Zoë"}),
        ("p-10, P-1\n", {"p-1", "p-10"}),
        ("p-10 zoë\no'neil;7\n", {"p-10", "Zoë", "O'Neil", "007"}),
        ("Opted out,Moved away\np-1,Zoë\n,7.0\n", {"p-1", "Zoë", "007"}),
        ("Ann  Lee (moved on 2024-03-01, or 1/2/2024)\n", {"Ann Lee"}),
        ('name\n"Lee, Bo"\n', {"Lee, Bo"}),
        ('note,id\n"call back,Ann\nill,p-1\n', {"Ann", "p-1"}),
        (",id\n0,Ann\n1,3\n2,Zoë\n", {"Ann", "3", "Zoë"}),
        ('"","x"\n"1","Ann"\n"2","Zoë"\n', {"Ann", "Zoë"}),
        ("id,why\n1,ill\n2,moved\n", {"1", "2"}),
        ("id\nAnn\nCy\n", {"Ann", "Cy"}),
        ("\n", set()),
    ],
)
def test_every_known_name_in_a_file_is_found(tmp_path, text, expected):
    (tmp_path / "away.csv").write_text(text, "utf-8")
    assert set(names_in(tmp_path / "away.csv", PEOPLE)) == expected


def test_names_that_are_given_match_in_any_case_and_the_unknown_are_returned():
    assert names_in(["ann", 7, "Cy"], PEOPLE) == ["Ann", "007", "Cy"]


def test_a_file_that_names_nobody_known_is_refused(tmp_path):
    (tmp_path / "away.csv").write_text("phone\n07700900123\n")
    with pytest.raises(InputError, match=r"names none of the arms.*07700900123"):
        names_in(tmp_path / "away.csv", PEOPLE)
