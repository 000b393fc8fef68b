"""What the command assumes about files and about references to arms and states."""

import numpy as np
import pytest

from rmab_env import Arm, InputError, Instance, load_instance, save_instance
from rmab_experiments.cli.beliefs import chosen_beliefs

P, A = [[0.75, 0.25], [0.125, 0.875]], [[0.5, 0.5], [0, 1]]
FLAGS = "--budget 1 --discount 0.9 --horizon 3"
FROM_ONE = "name,p11,p12,p21,p22,reward_1,reward_2\nnorth,0.75,0.25,0.125,0.875,0,1\n"


def changed(names, *seen):
    instance = Instance([Arm(P, [0, 1], name=name) for name in names], 1, 0.9, 3)
    chosen = chosen_beliefs(instance, [], [f"{word}=1:1" for word in seen])
    return [n for n, belief in enumerate(chosen) if belief.tolist() == P[1]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("names", "word", "position"),
    [
        ("1245", "5", 3), ("1245", "@3", 3), ("0123", "2", 2), ("abc", "1", 1), ("aab", "@1", 1),
        ([None, None], "arm 1", 1), ([None, None], "1", 1), (["arm 1", "arm 2"], "arm 1", 0),
    ],
)  # fmt: skip
def test_a_clear_reference_changes_one_arm(names, word, position):
    assert changed(names, word) == [position]


@pytest.mark.parametrize(
    ("names", "words", "message"),
    [
        ("1245", ["2"], "ambiguous: give @1 for the arm of that name, or @2"),
        ("1245", ["3"], "ambiguous.*@3"),
        (["arm 1", "arm 2"], ["1"], "ambiguous"),
        (["001", "002"], ["1"], "ambiguous"),
        ("aab", ["a"], "2 arms have that name.*@0, @1"),
        (["arm 1", None], ["arm 1"], "2 arms have that name"),
        ("abc", ["b", "1"], "already sets"),
        ("abc", ["9" * 5000], "unknown arm"),
    ],
)
def test_an_ambiguous_reference_is_refused(names, words, message):
    with pytest.raises(InputError, match=message):
        changed(names, *words)


def test_states_in_a_file_that_counts_from_one(rmab, folder):
    (folder / "arms.csv").write_text(FROM_ONE)
    line = "index arms.csv --discount 0.9 --json --seen"
    assert "--states-from 1" in rmab(line, "1:1", status=2).err
    assert "states are 1 to 2" in rmab(f"{line} 0:1 --states-from 1", status=2).err
    for more, row in (("0:1", 0), ("1:1 --states-from 1", 0), ("1:1 --states-from 0", 1)):
        assert rmab(f"{line} {more}").json()["results"][0]["belief"] == P[row]
    (folder / "arms.csv").write_text(FROM_ONE.replace("0.875", "0.5"))
    assert "headings count from 1" in rmab(line, "0:1", status=2).err


@pytest.mark.parametrize("row", ["# south,0.8,0.2,0.2,0.8,0,1", "#s,.8,.2,.2,.8,-1,.5"])
def test_a_row_that_looks_commented_out_is_a_question(folder, row):
    (folder / "arms.csv").write_text(FROM_ONE + row)
    with pytest.raises(InputError, match=r"row 3 \('#.*may be a comment or an arm"):
        load_instance("arms.csv", budget=1, discount=1, horizon=1)


@pytest.mark.parametrize(
    "line",
    [
        "compare {} -p random --episodes 2 --no-gap",
        "index {}",
        "export {} copy.json --force",
        "sweep {} --episodes 1",
        pytest.param("train {} --steps 0", marks=pytest.mark.needs("stable_baselines3")),
    ],
)
def test_every_command_notes_a_missing_passive_reward(rmab, line):
    status = 2 if line.startswith(("sweep", "train")) else 0  # refused, to save the work
    for passive_reward, notes in ((None, 1), ([0, 0], 0)):
        arms = [Arm(P, [0, 1], None, A, passive_reward)] * 2
        save_instance(Instance(arms, 1, 0.9, 3), "arms.csv")
        said = rmab(line.format(f"arms.csv {FLAGS}"), status=status).err
        assert (
            said.count("'arm 0' and 1 more have active_transition but no passive_reward") == notes
        )


def test_a_reward_flag_needs_its_passive_reward_where_acting_matters(rmab):
    np.save("arms.npy", [[P, A]])
    line = f"export arms.npy arms.json {FLAGS} --axes arm,action,from,to --reward 0,1"
    assert "Add --passive-reward" in rmab(line, status=2).err
    rmab(f"{line} --passive-reward 0,1")
    assert load_instance("arms.json").arms[0].passive_reward.tolist() == [0, 1]


@pytest.mark.parametrize(
    "line",
    [
        "plan arms.json --budget 1 --log january.csv --log february.csv",
        "fit log.csv --missing -1 --missing 99",
        "compare outreach --budget hours=4 --budget cars=1",
    ],
)
def test_a_repeated_flag_whose_values_may_add_up_is_refused(rmab, line):
    assert "give it only once" in rmab(line, status=2).err


def test_a_file_with_a_shipped_name_is_not_passed_over(rmab, folder):
    (folder / "maintenance").write_text(FROM_ONE)
    assert "write ./maintenance" in rmab("index maintenance", status=2).err
    assert "north" in rmab("index ./maintenance --discount 0.9").out
