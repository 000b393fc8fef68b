import csv
import io
import json
import math
import os
import pickle

import pytest

from rmab_env import Arm, Instance, instance_names, load_instance, save_instance
from rmab_env.files.atomic import write_atomically
from rmab_experiments.reports.report import to_csv, to_json

SETTINGS = {"budget": 1, "discount": 0.9, "horizon": 4}
P, A = [[0.75, 0.25], [0.125, 0.875]], [[0.5, 0.5], [0, 1]]
SUFFIXES = pytest.mark.parametrize("suffix", ["csv", "json"])


@SUFFIXES
def test_the_default_belief_follows_an_edited_matrix(folder, suffix):
    file = folder / f"arms.{suffix}"
    save_instance(Instance([Arm(P, [0, 1]), Arm(P, [0, 1], [1, 0])], **SETTINGS), file)
    file.write_bytes(file.read_bytes().replace(b"0.125", b"0.25").replace(b"0.875", b"0.75"))
    beliefs = [arm.initial_belief.tolist() for arm in load_instance(file, **SETTINGS).arms]
    assert beliefs == [[0.5, 0.5], [1, 0]]


@SUFFIXES
def test_blank_defaults_keep_the_fingerprint(folder, suffix):
    odd = [Arm(P, [0, 1], passive_reward=[-0.0, 0]), Arm(A, [0, 1], None, [A[0], [-0.0, 1]])]
    for instance in [Instance(odd, 1, 1, 1), *map(load_instance, instance_names())]:
        if suffix == "csv" and instance.is_general:
            continue
        save_instance(instance, f"saved.{suffix}")
        settings = {} if instance.has_costs else SETTINGS
        expected, loaded = (
            instance.replace(**settings),
            load_instance(f"saved.{suffix}", **settings),
        )
        assert (loaded, loaded.fingerprint) == (expected, expected.fingerprint)


@SUFFIXES
def test_written_zeros_stay_apart_from_an_omission(folder, suffix):
    arms = [Arm(P, [0, 1], None, A), Arm(P, [0, 1], None, A, [0, 0]), Arm(P, [0, 1], None, P)]
    save_instance(pickle.loads(pickle.dumps(Instance(arms, **SETTINGS))), f"saved.{suffix}")
    loaded = load_instance(f"saved.{suffix}", **SETTINGS)
    assert [arm.omits_passive_reward for arm in loaded.arms] == [True, False, False]


@pytest.mark.parametrize("start", ["", "a"])
@pytest.mark.parametrize("mark", ["\r", "\n", "\r\n", "\t", ";", ",", '",', "\0", "\x0b", "\xa0"])
def test_no_csv_cell_starts_a_formula(folder, start, mark):
    name = f"{start}{mark}=1+1"
    save_instance(Instance([Arm([[1]], [1], name=name)], **SETTINGS), "arms.csv")
    assert load_instance("arms.csv", **SETTINGS).arms[0].name.endswith("=1+1")
    exported = (folder / "arms.csv").read_bytes().decode("utf-8-sig")
    for text in (exported, to_csv([{name: name, "mean": -1.5}], {})):
        for delimiter in ",;\t":
            rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
            assert len(rows) == 2
            assert not [cell for row in rows for cell in row if cell.strip().startswith("=")]
    assert text.endswith(",-1.5\n")


def test_a_table_takes_a_line_per_row_and_holds_the_same_data():
    rows = [{"arm": f"a\n{n}", "low": math.nan} for n in range(100)]
    text = to_json({"rows": rows, "notes": ["x"]})
    assert json.loads(text) == {"rows": [row | {"low": None} for row in rows], "notes": ["x"]}
    assert text.count("\n") < len(rows) + 10


@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o400])
def test_a_replaced_file_keeps_its_mode_and_its_link(folder, mode, private):
    file, link = write_atomically("real/a.txt", "old"), folder / "link.txt"
    file.chmod(mode)
    os.utime(file, (0, 0))
    link.symlink_to(file)
    write_atomically(link, "new", private)
    assert link.is_symlink()
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", mode)
    assert file.stat().st_mtime > 0


def test_private_content_is_never_readable_by_others(folder, monkeypatch):
    modes, real = [], os.open

    def watched(path, *arguments, **options):
        descriptor = real(path, *arguments, **options)
        if str(path).endswith(".partial"):
            modes.append(os.fstat(descriptor).st_mode & 0o777)
        return descriptor

    monkeypatch.setattr(os, "open", watched)
    write_atomically("a.txt", "new", private=True)
    write_atomically("a.txt", "replaced")
    assert modes == [0o600, 0o600]


def test_permissions_do_not_pass_to_another_group(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    write_atomically("a.txt", "old").chmod(0o640)
    monkeypatch.setattr(os, "chown", refuse)
    assert write_atomically("a.txt", "new").stat().st_mode & 0o777 == 0o600
