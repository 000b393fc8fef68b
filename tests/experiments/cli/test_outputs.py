"""No command loses an input, a result or half of a report."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from processes import RMAB

from rmab_env import InputError, load_instance, save_instance
from rmab_env.support.result import Table
from rmab_experiments import study
from rmab_experiments.reports.report import Report, saved_files

FLAGS = "--budget 1 --discount 0.9 --horizon 3"
QUICK = "-p random --episodes 2 --no-gap"
LOG = "arm,time,state\n" + "".join(f"{a},{t},{t // 2 % 2}\n" for a in "ab" for t in range(9))
RL = pytest.mark.needs("stable_baselines3")


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def report(number, *tables, **figures):
    rows = [{"mean": number}]
    return Report("compare", {}, [Table(x, rows) for x in ("results", *tables)], figures=figures)


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize(
    ("line", "output"),
    [
        (f"index {{}} {FLAGS} --out .", "index.csv"),
        (f"compare {{}} {FLAGS} --out new/..", "compare-curves.csv"),
        (f"sweep six-arm {{}} {FLAGS} --out .", "sweep-cells.csv"),
        (f"learn {{}} {FLAGS} --out ~", "learn.csv"),
        (f"export {{}} new/../x.csv {FLAGS} --force", "x.csv"),
        pytest.param(f"train {{}} {FLAGS} --out . --force", "train.csv", marks=RL),
        ("sweep six-arm -p myopic,agent.zip+{} --out .", "sweep.csv"),
        ("fit {} --report .", "fit-arms.csv"),
        ("plan six-arm --log {} --budget 1 --out .", "plan.csv"),
        ("plan six-arm --log log.csv --unavailable-file ~/{} --budget 1 --out .", "plan.csv"),
    ],
)
def test_an_input_is_refused_as_an_output_before_any_work(
    rmab, folder, monkeypatch, line, output, link
):
    monkeypatch.setenv("HOME", str(folder))
    source = "mine.csv" if link else output
    save_instance(load_instance("six-arm"), source)
    if link:
        link(source, output)
    before = files_in(folder)
    (said,) = rmab(line.format(source), status=2).err.splitlines()
    assert "never overwritten" in said
    assert files_in(folder) == before


def test_a_study_keeps_its_input_but_a_user_may_replace_it(folder):
    save_instance(load_instance("six-arm"), "sweep.csv")
    before, settings = files_in(folder), {"budget": 1, "discount": 0.9, "horizon": 2}
    with pytest.raises(InputError, match="never overwritten"):
        study("sweep.csv", ["random"], seeds=1, episodes=2, workers=1, out=".", **settings)
    assert files_in(folder) == before
    save_instance(load_instance("six-arm"), "mine.json")
    save_instance(load_instance("mine.json", budget=2), "mine.json")
    assert load_instance("mine.json").budget == 2


def test_the_name_of_an_input_is_free_once_it_has_moved(folder):
    save_instance(load_instance("six-arm"), "compare.json")
    load_instance("compare.json")
    shutil.move("compare.json", "mine.json")
    assert report(1).save(folder) == report(2).save(folder)


@RL
def test_a_second_agent_needs_force(rmab, folder, monkeypatch):
    line = "train six-arm --horizon 2 --algorithm dqn --steps 8 --out run"
    monkeypatch.setattr("rmab_experiments.evaluate.training._CHECKPOINTS", 1)
    monkeypatch.setattr("rmab_experiments.evaluate.training._SCORING_ARM_STEPS", 100)
    rmab(line)
    first = files_in(folder / "run")
    assert rmab(line, status=2).err == "error: run/agent.zip exists; pass --force to replace it\n"
    assert files_in(folder / "run") == first
    monkeypatch.setattr("rmab_experiments.reports.plots.rendered", lambda *_: 1 / 0)
    assert "DQN" in rmab(f"{line} --force --seed 1", status=2).out
    (second,) = files_in(folder / "run").items()  # without the first agent's scores
    assert second[0] == "agent.zip"
    assert second[1] != first["agent.zip"]


@pytest.mark.parametrize(
    "line",
    [
        "compare knapsack -p lagrangian --horizon 2 --episodes 2 --no-gap",
        "index six-arm",
        "learn six-arm -l plug-in --runs 2 --episodes 1",
        "sweep six-arm -p random -l plug-in --seeds 1 --runs 2 --episodes 2 --workers 1",
    ],
)
def test_every_file_of_a_report_is_found_by_the_next(rmab, monkeypatch, line):
    monkeypatch.setattr(
        "rmab_experiments.reports.plots.rendered", lambda *_: {"png": b'"version": "'}
    )
    rmab(f"{line} --out res")
    figures = ["index-by-age", "index-boundaries"]
    assert sorted(Path("res").glob("*.*")) == saved_files(line.split()[0], Path("res"), *figures)


def test_figures_and_tables_that_no_longer_apply_are_removed(rmab, folder, monkeypatch):
    monkeypatch.setattr(
        "rmab_experiments.reports.plots.rendered", lambda *_: {"png": b'"version": "'}
    )
    rmab("index age-of-information --out .")
    assert {"index-states.csv", "index-by-state.png"} < set(files_in(folder))
    rmab("index six-arm --out .")
    figures = {"index-by-age.png", "index-boundaries.png"}
    assert set(files_in(folder)) == {"index.json", "index.csv", *figures}


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("call", "turn"), [*(("fsync", n) for n in range(3)), *(("replace", n) for n in range(6))]
)
def test_a_failure_at_any_step_leaves_the_earlier_report(folder, monkeypatch, call, turn, error):
    report(1, "prices").save(folder)
    before, real, turns = files_in(folder), getattr(os, call), iter(range(99))

    def failing(*arguments):
        if next(turns) == turn:
            raise error
        real(*arguments)

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(InputError if isinstance(error, OSError) else KeyboardInterrupt):
        report(2, "curves").save(folder)
    assert files_in(folder) == before


def test_a_folder_in_the_way_leaves_the_earlier_report(rmab, folder):
    report(1).save(folder)
    before = files_in(folder)
    (folder / "compare-curves.csv").mkdir()
    with pytest.raises(InputError, match="it is a folder"):
        report(2, "curves").save(folder)
    assert rmab("compare six-arm --out .", status=2).err.startswith("error: cannot write")
    assert files_in(folder) == before


def test_a_failing_figure_saves_nothing_but_prints_the_results(rmab, folder, monkeypatch):
    report(1).save(folder)
    before = files_in(folder)
    monkeypatch.setattr("rmab_experiments.reports.plots.rendered", lambda *_: 1 / 0)
    done = rmab(f"compare six-arm {QUICK} --out . --json", status=2)
    assert done.json()["results"][0]["policy"] == "random"
    assert "was not saved" in done.err
    assert files_in(folder) == before


def test_stale_files_go_and_a_users_own_stay(rmab, folder):
    rmab(f"compare six-arm {QUICK} --out .")
    shutil.copy("compare.csv", "compare-old.csv")
    (folder / "compare-prices.csv").write_text("shop,price\n")
    report(2).save(folder)
    assert set(files_in(folder)) == {
        "compare.json", "compare.csv", "compare-old.csv", "compare-prices.csv"
    }  # fmt: skip


def test_reports_about_people_are_private(rmab, folder):
    (folder / "log.csv").write_text(LOG)
    rmab("fit log.csv --pooling all --out arms.json --report res")
    rmab("plan arms.json --log log.csv --budget 1 --episodes 0 --csv --out res")
    modes = {path.name: path.stat().st_mode & 0o777 for path in (folder / "res").iterdir()}
    assert modes["fit-arms.csv"] == modes["plan.csv"] == 0o600
    assert set(modes.values()) == {0o600}


def test_a_fit_that_cannot_be_saved_is_still_printed(rmab, folder, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (folder / "log.csv").write_text(LOG)
    monkeypatch.setattr(os, "fsync", full_disk)
    done = rmab("fit log.csv --pooling all --out arms.json --json", status=2)
    assert done.json()["summary"][0]["arms"] == 2
    assert "No space" in done.err


def shell(line, **streams):
    command = ["sh", "-c", f'"$@" {line}', "sh", *RMAB]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, check=False, **streams)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("line", ["--help >/dev/full", ">/dev/full", "fit --help >&-"])
def test_an_unusable_standard_output_gets_one_message(line):
    done = shell(line)
    assert done.returncode == 2
    assert done.stderr.startswith("error: cannot write to standard output")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize("errors", ["", "2>&1", "2>&-"])
def test_a_broken_pipe_is_quiet_and_the_files_are_saved(folder, errors):
    (folder / "log.csv").write_text(LOG)
    reader, writer = os.pipe()
    os.close(reader)
    done = shell(f"fit log.csv --pooling all --report res {errors}", stdout=writer)
    os.close(writer)
    assert done.returncode == 1
    assert "error" not in done.stderr.lower()
    assert (folder / "res/fit.json").exists()
