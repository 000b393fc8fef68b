import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from processes import RMAB, running, wait_until

from rmab_experiments import compare

GRID = "sweep six-arm adherence:arms=8,horizon=5 --seeds 3 --episodes 200 --json"

# Logs each cell that it plays, and stalls from the third on while the file "hold" exists.
GATED = """
import os, pathlib, time

def policy(view):
    if view.time == 0:
        with open("log", "a") as log:
            print(os.getppid(), file=log)
        for _ in range(2400):
            if not os.path.exists("hold") or len(pathlib.Path("log").read_text().split()) < 3:
                break
            time.sleep(0.05)
    return view.age
"""


def logged(folder):
    return (folder / "log").read_text().split() if (folder / "log").exists() else []


def stored(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.glob("out/sweep/cells/*.json")}


def test_cells_are_comparisons_whatever_the_workers(rmab, folder):
    one, two = (rmab(f"{GRID} -p random,myopic --workers {n} --out run{n}").json() for n in (1, 2))
    assert one == two
    results = [compare("six-arm", ["random"], 200, seed)["random"] for seed in range(3)]
    assert [row["mean"] for row in one["cells"][:3]] == [result.mean for result in results]
    pooled = np.concatenate([result.samples for result in results])
    assert one["results"][0]["mean"] == pytest.approx(pooled.mean())
    assert one["results"][0]["margin"] == pytest.approx(1.96 * pooled.std() / 600**0.5, rel=0.02)
    assert (folder / "run1/sweep.png").exists()


def test_a_killed_sweep_resumes_without_loss_or_repeat(rmab, folder):
    (folder / "gated.py").write_text(GATED)
    (folder / "hold").touch()
    line = f"{GRID} -p gated:policy --workers 1"
    with running(*RMAB, *line.split(), stderr=subprocess.PIPE) as process:
        wait_until(lambda: len(logged(folder)) == 3)
        process.kill()
        process.communicate(timeout=60)  # ends only when the worker has let go of the pipe too
    before = stored(folder)
    assert len(before) == 1 + 2  # the first reference, and two cells
    (folder / "hold").unlink()
    resumed = rmab(f"{line} --reuse").json()
    assert len(logged(folder)) == 3 + 4
    assert before.items() <= stored(folder).items()
    assert resumed["results"] == rmab(f"{line} --out fresh").json()["results"]


@pytest.mark.skipif(os.name == "nt", reason="no process groups")
def test_ctrl_c_ends_a_stalled_cell_and_says_how_to_resume(folder):
    (folder / "gated.py").write_text(GATED)
    (folder / "hold").touch()
    line = f"{GRID} -p gated:policy --workers 1"
    with running(*RMAB, *line.split(), stderr=subprocess.PIPE, start_new_session=True) as process:
        wait_until(lambda: len(logged(folder)) == 3)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        _, errors = process.communicate(timeout=60)
    assert (process.returncode, len(stored(folder))) == (130, 3)
    assert "--reuse" in errors
    assert "Traceback" not in errors


def test_an_unguarded_script_works_where_python_prints_at_start_up(folder):
    (folder / "site").mkdir()
    (folder / "site/sitecustomize.py").write_text("print('hello', flush=True)")
    (folder / "script.py").write_text(
        "from rmab_experiments import study\n"
        "found = study('six-arm', [lambda view: view.age], seeds=1, episodes=20, workers=1)\n"
        "print('mean', found.rows()[0]['mean'])"
    )
    path = os.pathsep.join([str(folder / "site"), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": path}
    output = subprocess.check_output([sys.executable, "script.py"], env=environment, text=True)
    mean = compare("six-arm", {"own": lambda view: view.age}, 20)["own"].mean
    assert output.replace("hello", "").strip() == f"mean {mean}"


def test_cells_of_other_settings_are_never_mixed_in(rmab, folder):
    def reused(extra=""):
        line = f"sweep six-arm -p own:policy --seeds 1 --workers 1 --json --reuse --force {extra}"
        note = rmab(line).json()["notes"][-1]
        return int(note.split(" were reused")[0].split()[-1])

    (folder / "own.py").write_text("def policy(view):\n    return view.age\n")
    assert [reused(), reused(), reused("--episodes 50"), reused("--horizon 3")] == [0, 2, 1, 0]
    (folder / "own.py").write_text("def policy(view):\n    return -view.age\n")
    assert reused() == 1
    for file in folder.glob("out/sweep/cells/*.json"):
        file.write_text(file.read_text()[:40])
    assert reused() == 0


def test_failing_policies_are_reported_and_the_rest_go_on(rmab, folder):
    (folder / "bad.py").write_text(
        "import os\ndef raises(view): 1 / 0\ndef dies(view): os._exit(9)\n"
    )
    report = rmab("sweep six-arm -p bad:dies,bad:raises,myopic --seeds 1 --json", status=1).json()
    assert [row["policy"] for row in report["results"]] == ["myopic"]
    died, raised = (row["error"] for row in report["failures"])
    assert "died" in died
    assert "ZeroDivisionError" in raised
    assert len(stored(folder)) == 2


def test_without_the_extra_it_says_what_to_install(rmab, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert '".[cluster]"' in rmab("sweep six-arm --scheduler 127.0.0.1:1", status=2).err


@pytest.fixture
def cluster(folder):
    """A real scheduler and two worker processes, on loopback."""
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=0, **options) as scheduler:
        command = [
            sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address,
            "--nthreads", 1, "--no-nanny", "--no-dashboard", "--host", "127.0.0.1",
            "--dashboard-address", "127.0.0.1:0",
        ]  # fmt: skip
        one, two = running(*command), running(*command)
        with one as first, two as second:
            wait_until(lambda: len(scheduler.scheduler.workers) == 2)
            yield scheduler, {str(each.pid): each for each in (first, second)}


@pytest.mark.needs("distributed")
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(rmab, folder, cluster):
    scheduler, workers = cluster
    (folder / "gated.py").write_text(GATED)
    (folder / "hold").touch()
    line = f"{GRID} -p gated:policy,random"
    with running(
        *RMAB, *line.split(), "--scheduler", scheduler.scheduler_address, stdout=subprocess.PIPE
    ) as process:
        wait_until(lambda: len(logged(folder)) >= 3)
        victim = workers[logged(folder)[2]]
        victim.kill()
        victim.wait()
        (folder / "hold").unlink()
        output, _ = process.communicate(timeout=240)
    assert process.returncode == 0
    assert len(logged(folder)) > 6  # the lost cell was played again
    assert json.loads(output) == rmab(f"{line} --out local").json()


@pytest.mark.needs("distributed")
def test_a_cluster_without_workers_is_given_up_on(rmab, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("rmab_experiments.runs.cluster.WORKERLESS_SECONDS", 1)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        assert (
            "no workers" in rmab("sweep six-arm --scheduler", empty.scheduler_address, status=2).err
        )


@pytest.mark.needs("distributed")
def test_losing_the_scheduler_ends_the_sweep(folder, cluster):
    scheduler, _ = cluster
    (folder / "gated.py").write_text(GATED)
    (folder / "hold").touch()
    line = f"{GRID} -p gated:policy --scheduler {scheduler.scheduler_address}"
    with running(*RMAB, *line.split(), stderr=subprocess.PIPE) as process:
        wait_until(lambda: len(logged(folder)) >= 3)
        scheduler.close()
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 2
    assert "run again to resume" in errors
