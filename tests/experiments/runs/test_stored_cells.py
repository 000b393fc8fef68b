"""What a sweep reuses or runs again."""

import hashlib
import importlib
import json
import math
import os
import py_compile
import sys

import pytest

from rmab_env import Arm, InputError, Instance, load_instance
from rmab_env.support.progress import reporting
from rmab_experiments import compare
from rmab_experiments.runs import processes, recording, studies
from rmab_experiments.runs.cells import Cell
from rmab_experiments.runs.jobs import Best
from rmab_experiments.runs.runner import Runner
from rmab_experiments.runs.sources import Sources
from rmab_experiments.runs.versions import same_numbers_since

SIX = load_instance("six-arm")
SIGNED = "def policy(view):\n    return {}1 * view.age\n"
MEANS = {
    sign: compare(SIX, {"x": lambda view, by=int(f"{sign}1"): by * view.age}, 20)["x"].mean
    for sign in "+-"
}


@pytest.fixture
def sweep(folder):
    def call(policy="own:policy", seeds=1, progress=None):
        design = studies.Design({"six": SIX}, [policy], seeds=seeds, episodes=20)
        runner = Runner(folder / "cells", workers=1)
        with reporting(progress):
            data = studies.sweep(design, runner).data()
        means = [row["mean"] for row in data["cells"]]
        return means, int(data["notes"][-1].split()[0]), data["failures"]

    return call


def records(folder):
    return {file: json.loads(file.read_text()) for file in folder.glob("cells/*.json")}


@pytest.mark.parametrize(
    ("own", "edited", "text"),
    [
        ("", "own.py", SIGNED),
        ("from other import policy", "other.py", SIGNED),
        ("import sys; sys.path.append('lib')\nfrom other import *", "lib/other.py", SIGNED),
        ("from space.inner.other import policy", "space/inner/other.py", SIGNED),
        ("def policy(view):\n    import other\n    return other.policy(view)", "other.py", SIGNED),
        (
            "import numpy\ndef policy(view):\n    return numpy.loadtxt('weight') * view.age",
            "weight",
            "{}1",
        ),
    ],
)
def test_an_edit_to_any_file_of_a_policy_is_noticed(sweep, folder, own, edited, text):
    assert MEANS["+"] != MEANS["-"]
    (folder / "own.py").write_text(own)
    (folder / edited).parent.mkdir(parents=True, exist_ok=True)
    for sign, run in [("+", 2), ("+", 0), ("-", 1), ("-", 0)]:
        (folder / edited).write_text(text.format(sign))
        assert sweep() == ([MEANS[sign]], run, [])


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


def test_a_policy_leaves_the_path_and_the_folder_as_they_were(sweep, folder):
    (folder / "lib").mkdir()
    moves = "import os, sys\nos.chdir('lib')\nsys.path.insert(0, os.getcwd())\n"
    (folder / "own.py").write_text(moves + SIGNED.format("+"))
    path, entries = sys.path, sys.path.copy()
    assert sweep(seeds=2)[1:] == (3, [])
    assert sys.path is path
    assert (path, folder.cwd()) == (entries, folder)


def test_no_state_passes_between_cells(sweep, folder):
    (folder / "other.py").write_text("import numpy\nrng = numpy.random.default_rng(0)")
    (folder / "own.py").write_text("from other import rng\npolicy = lambda v: rng.random((20, 6))")
    means, _, _ = sweep(seeds=3)
    for file, record in records(folder).items():
        if record["settings"].get("seed") == 2:
            file.unlink()
    assert sweep(seeds=3) == (means, 1, [])


def test_a_users_code_is_never_loaded_in_this_process_and_cannot_end_it(sweep, folder):
    (folder / "own.py").write_text("import os\nos._exit(0)")
    with pytest.raises(InputError, match="ended its process"):
        sweep()


@pytest.mark.parametrize("forks", {processes._FORKS, False})
def test_each_call_of_a_users_has_a_process_and_random_numbers_of_its_own(monkeypatch, forks):
    def draw(_):
        import numpy as np

        return os.getpid(), np.random.random()  # noqa: NPY002

    monkeypatch.setattr(processes, "_FORKS", forks)
    if not forks:
        monkeypatch.setattr(processes, "_idle", [])
    first, second = (processes.in_fresh_process(draw, None) for _ in range(2))
    assert len({*first, *second, os.getpid()}) == 5


@pytest.mark.parametrize("edited", ["own.py", "other.py"])
def test_an_edit_during_a_sweep_fails_the_later_cells(sweep, folder, edited):
    (folder / "own.py").write_text("from other import policy")
    (folder / "other.py").write_text(SIGNED.format("+"))

    def edit(label, _):
        if label.startswith("2 of"):
            (folder / edited).write_text(SIGNED.format("-"))

    means, _, [failure] = sweep(seeds=2, progress=edit)
    assert (means, failure["seeds"]) == ([MEANS["+"]], [1])
    assert "changed during the sweep" in failure["error"]
    assert sweep(seeds=2)[0][0] == MEANS["-"]


@pytest.mark.parametrize("policy", ["own:policy", "random"])
@pytest.mark.parametrize("module", ["planted.inner", "planted.absent.inner", ".planted", 7])
def test_nothing_that_a_cell_names_is_imported(sweep, folder, monkeypatch, policy, module):
    (folder / "own.py").write_text(SIGNED.format("+"))
    (folder / "planted").mkdir()
    (folder / "planted/__init__.py").write_text("open('ran', 'w').close()")
    (folder / "planted/inner.py").touch()
    monkeypatch.syspath_prepend(folder)
    means, _, _ = sweep(policy)
    for file, record in records(folder).items():
        file.write_text(json.dumps(record | {"uses": [[module, "absent.py", "0"]]}))
    assert sweep(policy) == (means, 1, [])
    assert not (folder / "ran").exists()


@pytest.mark.parametrize("regular", [True, False])
def test_a_module_imported_late_is_found_by_name_on_another_machine(sweep, folder, regular):
    (folder / "lib/outer/inner").mkdir(parents=True)
    for package in ["outer", "outer/inner"] if regular else []:
        (folder / "lib" / package / "__init__.py").touch()
    (folder / "own.py").write_text(
        "import sys; sys.path.append('lib')\n"
        "def policy(view):\n    from outer.inner import late\n    return late.policy(view)"
    )
    (folder / "lib/outer/inner/late.py").write_text(SIGNED.format("+"))
    sweep()
    for file, record in records(folder).items():
        uses = [[module, "/elsewhere", digest] for module, _, digest in record["uses"]]
        file.write_text(json.dumps(record | {"uses": uses}))
    assert sweep() == ([MEANS["+"]], 0, [])
    (folder / "lib/outer/inner/late.py").write_text(SIGNED.format("-"))
    assert sweep() == ([MEANS["-"]], 1, [])


@pytest.mark.skipif(os.name == "nt", reason="links need a privilege on Windows")
@pytest.mark.parametrize(
    ("real", "known", "reached", "is_users"),
    [
        ("cellar", "link", "cellar", False),
        ("cellar", "cellar", "link", False),
        ("site-packages", None, "link", False),
        ("my-site-packages-notes", None, "link", True),
    ],
)
def test_a_library_behind_a_link_is_not_the_users(
    folder, monkeypatch, real, known, reached, is_users
):
    (folder / real).mkdir()
    (folder / "link").symlink_to(folder / real)
    if known:
        monkeypatch.setattr(recording, "_LIBRARIES", (*recording._LIBRARIES, str(folder / known)))
    assert recording._is_library(folder / reached) != is_users


def test_an_installed_library_is_not_recorded(sweep, folder, monkeypatch):
    (folder / "site-packages").mkdir()
    (folder / "site-packages/library.py").touch()
    (folder / "own.py").write_text("import library\n" + SIGNED.format("+"))
    monkeypatch.syspath_prepend(folder / "site-packages")
    assert sweep()[0] == [MEANS["+"]]
    assert not any(record["uses"] for record in records(folder).values())


def test_an_agent_replaced_while_it_is_in_use_fails_the_cell(folder):
    def replace(sources):
        with sources.watched():
            (folder / "agent.zip").write_text("new")

    (folder / "agent.zip").write_text("old")
    with pytest.raises(InputError, match="changed during the sweep"):
        processes.in_fresh_process(replace, Sources("agent.zip", check=len))


@pytest.mark.parametrize("value", ["5.1", None, True, [1.0], math.nan, math.inf, 10**400])
def test_damaged_numbers_are_computed_again(sweep, folder, value):
    first = sweep("random")
    for fields in [("mean", "value"), ("stderr", "kind")]:
        for file, record in records(folder).items():
            record["outcome"] |= {field: value for field in fields if field in record["outcome"]}
            file.write_text(json.dumps(record))
        assert sweep("random") == first


@pytest.mark.parametrize(("own", "run"), [(SIGNED.format("+"), 0), ("from other import *", 1)])
def test_released_cells_are_kept_if_one_file_holds_the_policy(sweep, folder, own, run):
    (folder / "own.py").write_bytes(own.encode())
    (folder / "other.py").write_text(SIGNED.format("+"))
    sweep("random")
    settings = {
        "format": 1, "version": "0.1.0", "fingerprint": SIX.fingerprint, "policy": "own:policy",
        "source": hashlib.sha256(own.encode()).hexdigest(), "seed": 0, "episodes": 20,
        "rewards": "sampled",
    }  # fmt: skip
    name = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:32]
    record = {"settings": settings, "outcome": {"mean": MEANS["+"], "stderr": 0.1}}
    (folder / f"cells/{name}.json").write_text(json.dumps(record))
    assert sweep() == ([MEANS["+"]], run, [])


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
    assert Cell(instance, Best(), Sources("myopic")).settings["version"] == version
