"""One cluster for all tests: a scheduler that cannot import rmab-env, and a two-thread worker."""

import json
import os
import pickle
import subprocess
import sys

import pytest
from processes import running, wait_until

from rmab_experiments import compare, study
from rmab_experiments.runs import cluster as on_cluster

pytestmark = pytest.mark.needs("distributed")

WITHOUT_RMAB = """
import runpy, sys
for package in ("env", "policies", "baselines", "experiments"):
    sys.modules[f"rmab_{package}"] = None
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
WORKER = ["distributed.cli.dask_worker", "--no-nanny", *LOOPBACK]

# Its scores depend on all earlier calls, and it lets another thread in during each.
STATEFUL = """
import time, numpy

class Policy:
    rng = numpy.random.default_rng({})

    def __call__(self, view):
        time.sleep(0.01)
        return self.rng.random(view.age.shape)

policy = Policy()
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("worker")
    file = home / "scheduler.json"
    scheduler = ["distributed.cli.dask_scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK]
    with running(sys.executable, "-c", WITHOUT_RMAB, *scheduler, stderr=subprocess.DEVNULL):
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with running(sys.executable, "-m", *WORKER, address, "--nthreads", 2, cwd=home):
            yield f"--scheduler {address}", home


def test_edits_and_threads_leave_the_numbers_of_a_local_sweep(rmab, folder, cluster, monkeypatch):
    scheduler, home = cluster
    line = "sweep six-arm -p own:policy --seeds 4 --episodes 20 --json"
    found = []
    for seed in (1, 2):
        (folder / "own.py").write_text("from other import policy")
        (folder / "other.py").write_text(STATEFUL.format(seed))
        found.append(rmab(f"{line} {scheduler}").json()["cells"])
    assert found[0] != found[1] == rmab(f"{line} --workers 1 --out local").json()["cells"]

    # As on another machine, the worker now cannot read the client's surroundings.
    submit = on_cluster._submit
    monkeypatch.setattr(on_cluster, "_submit", lambda *given: submit(*given[:2], "absent"))
    (home / "own.py").write_text("from other import policy")
    (home / "other.py").write_text(STATEFUL.format(3))
    [failure] = rmab(f"{line} {scheduler}", status=1).json()["failures"]
    assert "other.py was changed during the study, or is not the same" in failure["error"]


def test_a_worker_of_another_version_says_so(rmab, cluster, monkeypatch):
    monkeypatch.setattr("rmab_experiments.runs.cluster.__version__", "9.9")
    report = rmab(f"sweep six-arm -p random --seeds 1 --json {cluster[0]}", status=1).json()
    assert [row["error"].endswith("not 9.9") for row in report["failures"]] == [True, True]


def test_the_scoreboard_runs_there_too(rmab, cluster):
    line = "reproduce agents --task six-arm --method myopic --json"
    assert rmab(f"{line} {cluster[0]}").json() == rmab(f"{line} --out local").json()


@pytest.mark.parametrize("name", [b"rmab_experiments", b"_run_pickled"])
def test_a_worker_without_this_release_says_so(rmab, cluster, monkeypatch, name):
    """The worker is asked for a package, or a function, that it does not have."""

    class Renaming:
        loads = staticmethod(pickle.loads)

        def dumps(self, value):
            return pickle.dumps(value).replace(name, name.upper())

    monkeypatch.setattr(on_cluster, "pickle", Renaming())
    report = rmab(f"sweep six-arm -p random --seeds 1 --json {cluster[0]}", status=1).json()
    assert ["worker lacks rmab-env" in row["error"] for row in report["failures"]] == [True, True]


def test_a_users_client_stays_open_and_its_workers_see_the_present_environment(monkeypatch):
    from distributed import Client

    policies = {"own": lambda view: float(os.environ["WEIGHT"]) * view.age}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        for weight in ("1", "-1"):
            monkeypatch.setenv("WEIGHT", weight)
            found = study("six-arm", policies, seeds=1, episodes=20, scheduler=client)
            assert found.rows()[0]["mean"] == compare("six-arm", policies, 20)["own"].mean
