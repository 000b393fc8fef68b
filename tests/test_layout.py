"""Imports run one way, and the files that describe the project keep up with it."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = (
    "rmab_env/support",
    "rmab_env/model",
    "rmab_env/beliefs",
    "rmab_env/simulation",
    "rmab_env/files",
    "rmab_env/estimation",
    "rmab_env/suite",
    "rmab_env/envs",
    "policies/rmab_policies/indices",
    "policies/rmab_policies",
    "baselines/rmab_baselines",
    "experiments/rmab_experiments/evaluate",
    "experiments/rmab_experiments/deploy",
    "experiments/rmab_experiments/reports",
    "experiments/rmab_experiments/runs",
    "experiments/rmab_experiments/reproductions",
    "experiments/rmab_experiments/cli",
)
PACKAGES = [layer[layer.index("rmab_") :].replace("/", ".") for layer in LAYERS]


def level_of(module):
    """A package's own `__init__` gathers all of its folders, so it ranks with the last of them."""
    within = [n for n, name in enumerate(PACKAGES) if f"{module}.".startswith(f"{name}.")]
    package = module.partition(".")[0]
    return within[0] if within else max(n for n, x in enumerate(PACKAGES) if x.startswith(package))


def own_imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name for name in names if name.startswith("rmab_"))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    files = list((ROOT / layer).rglob("*.py"))
    assert files
    for file in files:
        for name in own_imports(file):
            assert level_of(name) <= LAYERS.index(layer), (file, name)


def test_every_folder_of_the_core_has_a_place():
    found = {file.parent.relative_to(ROOT).as_posix() for file in ROOT.glob("rmab_env/*/*.py")}
    assert found <= set(LAYERS)
    assert [file.name for file in ROOT.glob("rmab_env/*.py")] == ["__init__.py"]


def test_the_reference_lists_every_plot_function():
    source = "".join(file.read_text("utf-8") for file in ROOT.glob("experiments/rmab_*/**/*.py"))
    listed = re.findall(r"\.(plot_\w+)", (ROOT / "docs/reference/plots.rst").read_text("utf-8"))
    assert set(listed) == set(re.findall(r"^def (plot_\w+)", source, re.MULTILINE))


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
