import gc
import json
import random

import numpy as np
import pytest

from rmab_env import InputError, TooLargeError, load_instance, save_instance
from rmab_env.files import json_format
from rmab_env.files.json_text import loads
from rmab_env.model.arms import Arms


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


def _many_arms(form):
    """Enough distinct arms to be checked together, and some repeats."""
    rng = np.random.default_rng(0)

    def rows(width=3):
        return rng.dirichlet(np.ones(width), 3).round(3).tolist()  # rounded, so they are repaired

    def action(**parts):
        return {"transition": rows(), "reward": rng.random(3).tolist()} | parts

    def with_actions(call, visit):
        return {"actions": {"wait": action(), "call": action(**call), "visit": action(**visit)}}

    arm = {
        "plain": lambda n: action(),
        "noisy": lambda n: action(observation=rows(2), active_transition=rows(), cost=n % 3),
        "labelled": lambda n: action(state_names=[*"abc"], initial_belief=["1/3"] * 3),
        "some observed": lambda n: action(observed=n % 2 == 0, passive_reward=[0, 0, n]),
        "restricted": lambda n: action(observed=True, allowed=[True, n % 2 == 0, True]),
        "actions": lambda n: with_actions({}, {"cost": n / 100}),
        "resources": lambda n: with_actions({"cost": {"hours": 1}}, {"cost": {"cars": n % 2}}),
        "other fields": lambda n: action(**{"passive_reward": [0, 1, 0]} if n % 2 else {}),
        "other labels": lambda n: action(state_names=["a", "b", str(n)]),
        "other sizes": lambda n: action() if n < 119 else {"transition": [[1]], "reward": [1]},
    }[form]
    arms = [*map(arm, range(120))]
    return [fields | {"name": f"p{n}"} for n, fields in enumerate(arms + arms[:5])]


_ALIKE = ["plain", "noisy", "labelled", "some observed", "restricted", "actions", "resources"]


@pytest.mark.parametrize("form", [*_ALIKE, "other fields", "other labels", "other sizes"])
def test_many_arms_are_read_as_each_is_alone(form, tmp_path, monkeypatch):
    budget = {"hours": 3, "cars": 2} if form == "resources" else 3
    data = {"budget": budget, "discount": 0.9, "horizon": 5, "arms": _many_arms(form)}
    (path := tmp_path / "many.json").write_text(json.dumps(data))
    assert isinstance(json_format.from_dict(data, {})["arms"], Arms) == (form in _ALIKE)
    together = load_instance(path)
    monkeypatch.setattr(json_format, "_WORTH_ARRAYS", 1_000)
    alone = load_instance(path)
    assert together == alone
    assert together.fingerprint == alone.fingerprint
    assert json_format.dumps(together) == json_format.dumps(alone)


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        ("transition", [[0.5, 0, 0]] * 3, "row 0 sums to 0.5"),
        ("reward", [0, True, 1], "is true, not a number"),
        ("reward", [0, 1], "has 2 entries"),
        ("reward", [], "has 0 entries"),
        ("cost", -1, "cannot be negative"),
        ("cost", None, "cost is missing"),
        ("cost", {"": 1}, "must name each resource"),
    ],
)
def test_a_wrong_arm_among_many_is_named(part, value, message):
    arms = _many_arms("actions")
    arms[77]["actions"]["visit"][part] = value
    with pytest.raises(InputError, match=rf"arms\[77\]: arm 'p77': .*'visit'.*{message}"):
        load_instance({"arms": arms}, budget=3, discount=0.9, horizon=5)
    assert gc.isenabled()
