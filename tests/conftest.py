import json
import os
import sys
from types import SimpleNamespace

import pytest

from rmab_experiments.cli import run


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder. Modules imported from it are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.fixture
def rmab(folder, capsys):
    """Run the command in this process, and check its exit status."""

    def call(line, *more, status=0):
        capsys.readouterr()
        returned = run([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert returned == status, err
        return SimpleNamespace(out=out, err=err, json=lambda: json.loads(out))

    return call


def pytest_runtest_setup(item):
    """Tests of an extra are skipped without it, except in CI, which must run them."""
    for mark in item.iter_markers("needs"):
        if os.environ.get("RMAB_REQUIRE_EXTRAS"):
            __import__(mark.args[0])
        pytest.importorskip(mark.args[0])
