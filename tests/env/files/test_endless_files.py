"""A horizon without end, in files, dicts and names."""

import json
import math

import numpy as np
import pytest

from rmab_env import InputError, instance_names, load_instance, save_instance
from rmab_experiments.runs.grid import StudyGrid

ARM = '"transition": [[0.9, 0.1], [0.2, 0.8]], "reward": [0, 1]'
LAYOUTS = [f'"arms": [{{{ARM}}}]', ARM]


def test_it_is_saved_as_null(tmp_path):
    instance = load_instance("six-arm", horizon=math.inf)
    save_instance(instance, path := tmp_path / "a.json")
    data = json.loads(path.read_text())
    assert data["horizon"] is None
    assert load_instance(path) == load_instance(data) == instance
    assert load_instance(path, horizon=6) == load_instance("six-arm")


@pytest.mark.parametrize("arms", LAYOUTS)
@pytest.mark.parametrize("written", ["null", "Infinity", '"inf"', '" Infinite"'])
def test_it_is_read_as_people_write_it(tmp_path, arms, written):
    path = tmp_path / "a.json"
    path.write_text(f'{{"budget": 1, "discount": 1, "horizon": {written}, {arms}}}')
    assert load_instance(path).is_averaged


@pytest.mark.parametrize("arms", LAYOUTS)
@pytest.mark.parametrize("written", [None, "NaN", "-Infinity", '""', "true", "0"])
def test_nothing_else_is_taken_for_it(tmp_path, arms, written):
    horizon = "" if written is None else f'"horizon": {written}, '
    (path := tmp_path / "a.json").write_text(f'{{"budget": 1, "discount": 1, {horizon}{arms}}}')
    with pytest.raises(InputError, match="horizon"):
        load_instance(path)


def test_a_grid_reads_the_word():
    grid = StudyGrid({"horizon": [5, "inf"]})
    assert [grid.at(point, ["horizon"])["horizon"] for point in grid.points()] == [5, math.inf]


def test_an_archive_holds_it(tmp_path):
    np.savez(path := tmp_path / "a.npz", **json.loads(f"{{{ARM}}}"), horizon=np.inf)
    assert load_instance(path, budget=1, discount=0.9).is_endless


@pytest.mark.parametrize("name", instance_names()[4:])
def test_a_family_has_the_same_arms_without_one(name):
    if name in ("bernoulli", "enrolment"):
        with pytest.raises(InputError, match="needs a horizon"):
            load_instance(f"{name}:horizon=inf")
    else:
        endless = load_instance(name).replace(horizon=math.inf)
        assert load_instance(f"{name}:horizon=Infinity") == endless
