"""What a sweep reuses or runs again."""

import hashlib
import importlib
import io
import json
import math
import os
import py_compile
import sys
import threading

import pytest

from rmab_env import Arm, InputError, Instance, load_instance
from rmab_env.support.progress import reporting
from rmab_experiments import compare
from rmab_experiments.runs import studies
from rmab_experiments.runs.cells import Cell
from rmab_experiments.runs.jobs import Best
from rmab_experiments.runs.players import Player
from rmab_experiments.runs.processes import Workers
from rmab_experiments.runs.versions import same_numbers_since

SIX = load_instance("six-arm")
SIGNED = "def policy(view):\n    return {}1 * view.age\n"
MEANS = {
    sign: compare(SIX, {"x": lambda view, by=int(f"{sign}1"): by * view.age}, 20)["x"].mean
    for sign in "+-"
}


@pytest.fixture
def sweep(folder):
    def call(policy="own:policy", seeds=1, progress=None, workers=1, reuse=False):
        design = studies.Design({"six": SIX}, [policy], seeds=seeds, episodes=20)
        with reporting(progress):
            data = studies.sweep(design, folder, workers=workers, reuse=reuse).data()
        means = [row["mean"] for row in data["cells"]]
        return means, int(data["notes"][-1].split()[0]), data["failures"]

    return call


def records(folder):
    return {file: json.loads(file.read_text()) for file in folder.glob("cells/*.json")}


def test_a_users_policy_meets_the_present_code_data_and_environment(sweep, folder, monkeypatch):
    assert MEANS["+"] != MEANS["-"]
    (folder / "own.py").write_text(
        "import os, numpy\n"
        "WEIGHT = numpy.loadtxt('weight') * float(os.environ['WEIGHT'])\n"
        "def policy(view):\n    import other\n    return WEIGHT * other.policy(view)"
    )
    for signs, expected, run in [
        ("+++", "+", 2),
        ("-++", "-", 1),
        ("--+", "+", 1),
        ("---", "-", 1),
    ]:
        (folder / "weight").write_text(f"{signs[0]}1")
        monkeypatch.setenv("WEIGHT", f"{signs[1]}1")
        (folder / "other.py").write_text(SIGNED.format(signs[2]))
        assert sweep() == ([MEANS[expected]], run, [])
    assert sweep(reuse=True) == ([MEANS["-"]], 0, [])


def test_resuming_never_mixes_in_the_cells_of_an_earlier_run(sweep, monkeypatch, capsys):
    def policy(view):
        return float(os.environ["WEIGHT"]) * view.age

    def interrupt(label, _):
        if label.startswith("2 of"):
            raise KeyboardInterrupt

    monkeypatch.setenv("WEIGHT", "1")
    sweep(policy, seeds=2)
    monkeypatch.setenv("WEIGHT", "-1")
    with pytest.raises(KeyboardInterrupt):
        sweep(policy, seeds=2, progress=interrupt)
    assert "--reuse (reuse=True)" in capsys.readouterr().err
    means = [compare(SIX, [policy], 20, seed)["policy"].mean for seed in range(2)]
    assert sweep(policy, seeds=2, reuse=True) == (means, 1, [])


def test_neither_an_old_import_nor_an_old_pyc_is_used(sweep, folder, monkeypatch):
    file = folder / "own.py"
    file.write_text(SIGNED.format("+"))
    py_compile.compile(file, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
    monkeypatch.syspath_prepend(folder)
    old, stamp, path = importlib.import_module("own"), file.stat(), sys.path.copy()
    file.write_text(SIGNED.format("-"))
    os.utime(file, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert sweep()[0] == [MEANS["-"]]
    assert sys.modules["own"] is old
    assert sys.path == path


ASSIGNABLE = """
import other
WEIGHT, SETTINGS, UNSET = 1, {"weight": 1}, object()
log = open("log", "a")

class Kept:
    weight = 1

def policy(view, unset=UNSET):
    assert unset is UNSET
    return WEIGHT * SETTINGS["weight"] * Kept.weight * other.sign() * view.age
"""


@pytest.fixture
def imported(folder, monkeypatch):
    def load(own):
        (folder / "own.py").write_text(own)
        (folder / "other.py").write_text("SIGN = 1\ndef sign():\n    return SIGN")
        return importlib.import_module("own"), importlib.import_module("other")

    monkeypatch.syspath_prepend(folder)
    yield load
    getattr(sys.modules.pop("own"), "log", io.StringIO()).close()
    del sys.modules["other"]


@pytest.mark.parametrize("by_name", [True, False])
def test_values_assigned_in_memory_reach_the_workers(sweep, imported, by_name):
    own, other = imported(ASSIGNABLE)
    policy = "own:policy" if by_name else own.policy
    for assign, sign in [
        (lambda: setattr(own, "WEIGHT", -1), "-"),
        (lambda: own.SETTINGS.update(weight=-1), "+"),
        (lambda: setattr(own.Kept, "weight", -1), "-"),
        (lambda: setattr(other, "SIGN", -1), "+"),
    ]:
        assign()
        assert sweep(policy, reuse=True)[0] == [MEANS[sign]]
    other.sign = lambda: 1
    assert sweep(policy)[0] == [MEANS["-"]]


def test_a_value_that_cannot_reach_the_workers_is_refused(sweep, imported):
    own, other = imported("def policy(view):\n    import other\n    return other.SIGN * view.age")
    assert sweep()[0] == [MEANS["+"]]
    other.SIGN = -1
    assert "other values in memory" in sweep()[2][0]["error"]
    own.lock = threading.Lock()
    with pytest.raises(InputError, match=r"own\.lock was assigned in memory"):
        sweep()


def test_a_policy_leaves_the_path_and_the_folder_as_they_were(sweep, folder):
    (folder / "lib").mkdir()
    moves = "import os, sys\nos.chdir('lib')\nsys.path.insert(0, os.getcwd())\n"
    (folder / "own.py").write_text(moves + SIGNED.format("+"))
    path, entries = sys.path, sys.path.copy()
    assert sweep(seeds=2)[1:] == (3, [])
    assert sys.path is path
    assert (path, folder.cwd()) == (entries, folder)


def test_cells_share_a_process_but_no_state_and_their_files_are_flushed(sweep, folder):
    (folder / "space").mkdir()
    (folder / "space/other.py").write_text("import numpy\nrng = numpy.random.default_rng(0)")
    (folder / "own.py").write_text(
        "import os, numpy\nfrom space.other import rng\nlog = open('log', 'a')\n"
        "def policy(view):\n    print(os.getpid(), file=log)\n"
        "    return rng.random((20, 6)) + numpy.random.random((20, 6))"
    )
    means, _, _ = sweep(seeds=3)
    processes = (folder / "log").read_text().split()
    assert len(processes) >= 3 * SIX.horizon  # some slots are played twice, to check the policy
    assert len(set(processes)) == 1
    assert sweep(seeds=[2, 1, 0], workers=2)[0] == means[::-1]


def test_a_scripts_class_keeps_no_state_between_cells(sweep, folder):
    class Counting:
        def __call__(self, view):
            type(self).calls = getattr(self, "calls", 0) + 1
            with (folder / "calls").open("a") as file:
                print(self.calls, file=file)
            return view.age

    assert sweep(Counting(), seeds=[1, 0])[0][1] == MEANS["+"]
    assert (folder / "calls").read_text().split().count("1") == 2


def test_a_users_code_is_never_loaded_in_this_process_and_cannot_end_it(sweep, folder):
    (folder / "own.py").write_text("import os\nos._exit(0)")
    with pytest.raises(InputError, match="ended its process"):
        sweep()


@pytest.mark.parametrize("edited", ["own.py", "other.py"])
def test_an_edit_during_a_sweep_fails_the_later_cells(sweep, folder, edited):
    (folder / "own.py").write_text("from other import policy")
    (folder / "other.py").write_text(SIGNED.format("+"))

    def edit(label, _):
        if label.startswith("2 of"):
            (folder / edited).write_text(SIGNED.format("-"))

    means, _, [failure] = sweep(seeds=2, progress=edit)
    assert (means, failure["seeds"]) == ([MEANS["+"]], [1])
    assert "changed during the study" in failure["error"]
    assert sweep(seeds=2)[0][0] == MEANS["-"]


def test_an_installed_library_stays_loaded_unless_it_holds_the_policy(sweep, folder, monkeypatch):
    installed, note = folder / "site-packages", "open('log', 'a').write(__name__ + ' ')\n"
    installed.mkdir()
    (installed / "library.py").write_text(note)
    (installed / "own.py").write_text("import library\n" + note + SIGNED.format("+"))
    monkeypatch.syspath_prepend(installed)
    assert sweep(seeds=2)[0][0] == MEANS["+"]
    assert (folder / "log").read_text().split() == ["library", "own", "own", "own"]


def test_an_agent_replaced_while_it_is_in_use_fails_the_cell(folder):
    (folder / "agent.zip").write_text("old")
    with Workers(1) as workers:
        player = Player("agent.zip", workers, check=len)
    player.check_unchanged({})
    (folder / "agent.zip").write_text("new")
    with pytest.raises(InputError, match="changed during the study"):
        player.check_unchanged({})


@pytest.mark.parametrize("value", ["5.1", None, True, [1.0], math.nan, math.inf, 10**400])
def test_damaged_numbers_are_computed_again(sweep, folder, value):
    first = sweep("random")
    for fields in [("mean", "value"), ("stderr", "kind")]:
        for file, record in records(folder).items():
            record["outcome"] |= {field: value for field in fields if field in record["outcome"]}
            file.write_text(json.dumps(record))
        assert sweep("random") == first


def test_a_released_cell_of_a_users_policy_is_found(sweep, folder):
    own = SIGNED.format("+")
    (folder / "own.py").write_bytes(own.encode())
    sweep("random")
    settings = {
        "format": 1, "version": "0.1.0", "fingerprint": SIX.fingerprint, "policy": "own:policy",
        "source": hashlib.sha256(own.encode()).hexdigest(), "seed": 0, "episodes": 20,
        "rewards": "sampled",
    }  # fmt: skip
    name = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:32]
    record = {"settings": settings, "outcome": {"mean": MEANS["+"], "stderr": 0.1}}
    (folder / f"cells/{name}.json").write_text(json.dumps(record))
    assert sweep(reuse=True) == ([MEANS["+"]], 0, [])


MOVED = {"active_transition": [[0.1, 0.9], [0.1, 0.9]]}
PAID = {"passive_reward": [0, 1]}


@pytest.mark.parametrize(
    ("arms", "version"),
    [
        ([{}, MOVED | PAID], "0.2.0"),
        ([{}, {}], "0.1.0"),
        ([MOVED, PAID], "0.1.0"),
        ([{}, MOVED | {"passive_reward": [2, 2]}], "0.1.0"),
    ],
)
def test_only_the_myopic_cells_whose_ties_changed_are_renamed(arms, version):
    instance = Instance([Arm([[0.8, 0.2], [0.3, 0.7]], [0, 1], **x) for x in arms], 1, 0.9, 3)
    for policy in ("myopic", "rmab_baselines:Myopic"):
        assert same_numbers_since(instance, policy) == version
    for other in ("whittle", "myopic_like:policy"):
        assert same_numbers_since(instance, other) == "0.1.0"
    assert Cell(instance, Best()).settings["version"] == "0.1.0"
    with Workers(1) as workers:
        myopic = Player("myopic", workers)
    assert Cell(instance, Best(), policy=myopic).settings["version"] == version
