import json
import random

import pytest

from rmab_env import InputError, TooLargeError, load_instance, save_instance
from rmab_env.files.json_text import loads


def test_comments_trailing_commas_and_notes_are_left_out():
    text = '// arms\n{"Name": "a // b", /* "x" */ "note": 1, "Initial belief": [1, 0,],}'
    assert loads(text) == {"name": "a // b", "initial_belief": [1, 0]}


def test_names_of_actions_resources_and_states_stay_as_written():
    actions = {"Wait": {"reward": {"Very dry": 1, "note": 0}, "transition": [1]}, "Note": {}}
    data = {"budget": {"Cars": 1, "cars": 2}, "arms": [{"actions": actions}]}
    assert loads(json.dumps(data).replace("actions", "Actions")) == data


def test_numbers_lose_no_bit():
    draw = random.Random(0)
    numbers = [draw.random() * 10.0 ** draw.randint(-320, 300) for _ in range(2_000)]
    assert loads(json.dumps([*numbers, 2**70])) == [*numbers, 2**70]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('// é\n{"患者": 1\n  "b": 2}', "line 3, column 3 is not valid JSON"),
        ('{"患者" 1}', "line 1, column 7"),
        ('{"a": [1], "A": 2}', "'A' appears twice"),
        ('{"actions": {"a": 1, "a": 2}}', "'a' appears twice"),
        ("[" + "9" * 5_000 + "]", "line 1, column 2"),
    ],
    ids=range(5),
)
def test_faults_name_their_place(text, message):
    with pytest.raises(InputError, match=message):
        loads(text)


@pytest.mark.parametrize("opening", ["[", '{"a":'])
def test_deep_nesting_is_refused(opening):
    with pytest.raises(TooLargeError, match="nested deeper"):
        loads(opening * 100_000)


def test_the_newest_format_is_written_and_every_format_opens(tmp_path):
    save_instance(instance := load_instance("six-arm"), path := tmp_path / "a.json")
    data = json.loads(path.read_text())
    assert data["format"] == 4
    for version in (1, 2, 3):
        path.write_text(json.dumps(data | {"format": version}))
        assert load_instance(path) == instance
