"""What users stored opens, whole, in every later release."""

import json
import shutil

import promises
import pytest
from promises import STORED, contents, differences, opened, plain, recorded

from rmab_env import Instance, load_instance, save_instance


@pytest.mark.parametrize(("name", "then"), recorded("instances").items(), ids=lambda x: str(x)[:40])
def test_a_file_or_pickle_of_arms_opens_whole_and_can_be_saved_again(name, then, folder):
    stored = opened(name)
    assert differences(plain(contents(stored)), then) == []
    instance = stored if isinstance(stored, Instance) else None
    if instance is not None:
        save_instance(instance.replace(horizon=instance.horizon), "again.json")
        assert load_instance("again.json") == instance


@pytest.mark.parametrize("fit", promises.FITS)
def test_a_fits_file_reads_its_log_as_it_did(fit):
    assert differences(plain(promises.planned(fit)), recorded("plans")[fit]) == []


@pytest.mark.needs("stable_baselines3")
@pytest.mark.parametrize("name", promises.AGENTS)
def test_a_saved_agent_acts_the_same(name):
    assert differences(plain(promises.agent_scores(name)), recorded("agents")[name], 1e-4) == []


def run_again(name, line, folder):
    """Today's report of a command, in a copy of the folder that it once wrote, and the old one."""
    shutil.copytree(STORED / name, folder / "old")
    (summary,) = (STORED / name).glob("*.json")
    return promises.report_of(line, "old"), json.loads(summary.read_text("utf-8"))


@pytest.mark.parametrize("name", promises.STUDIES)
def test_a_study_resumes_from_its_stored_cells(name, folder):
    today, then = run_again(name, promises.STUDIES[name], folder)
    assert " 0 cells were run" in " " + " ".join(today["notes"])
    assert differences(today["results"], then["results"]) == []


@pytest.mark.parametrize("name", promises.REPORTS)
def test_what_read_a_saved_report_reads_todays(name, folder):
    today, then = run_again(name, promises.REPORTS[name], folder)
    table = next(key for key in ("results", "indices") if key in then)
    assert today["format"] == then["format"]
    assert today[table][0].keys() >= then[table][0].keys()
    if "scoreboard" not in name:  # its runs last for one release, as its methods may change
        assert differences(today[table], then[table], 1e-6) == []
