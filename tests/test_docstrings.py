"""Every public name is documented, and every `>>>` example in the source runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from matplotlib import pyplot as plt

from rmab_env import InputError, fit_arms, load_instance, read_log
from rmab_env.suite.catalog import Overrides
from rmab_experiments.cli.fit import READING

PACKAGES = [
    importlib.import_module(name)
    for name in ("rmab_env", "rmab_policies", "rmab_baselines", "rmab_experiments")
]
EXPORTED = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
NEED_SB3 = ("rmab_baselines.rl.sb3", "rmab_experiments.evaluate.training")
# They only catch unknown keywords, to refuse them with a suggestion.
CATCH_ALLS = {"read_log": "others", "load_instance": "overrides"}


def sources():
    for package in PACKAGES:
        root = Path(package.__file__).parent
        for file in sorted(root.rglob("*.py")):
            parts = file.relative_to(root.parent).with_suffix("").parts
            yield ".".join(parts), file.read_text("utf-8")


def cases(paths):
    needs = pytest.mark.needs("stable_baselines3")
    return [pytest.param(path, marks=[needs] * path.startswith(NEED_SB3)) for path in paths]


SOURCES = dict(sources())
PUBLIC = [
    *(f"{package.__name__}:{name}" for package in PACKAGES for name in package.__all__),
    "rmab_env.envs.env:RestlessBanditEnv",
    "rmab_env.envs.vector:RestlessBanditVectorEnv",
    "rmab_env.envs.multi_agent:RestlessBanditParallelEnv",
    "rmab_baselines.rl.agents:AgentPolicy",
    "rmab_baselines.rl.sb3:BatchedVecEnv",
    *(
        f"{module}:{name}"
        for module, text in SOURCES.items()
        for name in re.findall(r"^def (plot_\w+)", text, re.MULTILINE)
    ),
]


def names_under(heading, text):
    section = re.search(rf"^{heading}:\n((?: {{4}}.*\n?)+)", text, re.MULTILINE)
    entries = re.findall(r"^ {4}(\S[^:]*):", section[1] if section else "", re.MULTILINE)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


@pytest.mark.parametrize("path", cases(PUBLIC))
def test_a_public_name_has_a_summary_its_arguments_and_an_example(path):
    public = pkgutil.resolve_name(path)
    text = inspect.cleandoc(public.__doc__)
    assert re.match(r".+\.\n\n", text)
    assert "\n>>> " in text
    if inspect.isclass(public) and issubclass(public, Exception):
        return
    signature = inspect.signature(public)
    assert not re.search(r"numpy\.|rmab_\w+\.", str(signature))
    if inspect.isfunction(public):
        assert ("\nReturns:\n" in text) == (signature.return_annotation != "None")
    is_a_result = hasattr(public, "_fields") or (
        inspect.isclass(public) and public.__init__.__code__.co_filename == "<string>"
    )
    if not is_a_result:
        arguments = {name for name in signature.parameters if not name.startswith("_")}
        assert names_under("Args", text) == arguments - {CATCH_ALLS.get(public.__name__)}


@pytest.mark.parametrize("name", cases(name for name, text in SOURCES.items() if ">>> " in text))
def test_the_examples_print_what_they_show(name, folder, monkeypatch):
    """An example may use the exported names, the name that it documents, and three libraries."""
    monkeypatch.setenv("RMAB_THREADS", "1")  # so that the studies share one worker process
    module, report = importlib.import_module(name), []
    given = EXPORTED | {"np": np, "plt": plt, "gymnasium": gymnasium}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS, verbose=False)
    for test in doctest.DocTestFinder().find(module, globs=given):
        if own := test.name.removeprefix(name).lstrip(".").partition(".")[0]:
            test.globs[own] = getattr(module, own)
        runner.run(test, out=report.append)
        plt.close("all")
    assert not runner.failures, "".join(report)
    assert runner.tries == len(re.findall(r"^ *>>> ", SOURCES[name], re.MULTILINE))


def keywords(function):
    return set(function.__kwdefaults__)


def test_the_keywords_that_are_passed_on_are_all_spelt_out():
    assert keywords(load_instance) == set(Overrides.__annotations__)
    assert keywords(read_log) - set(READING) == {"carry"}  # which only a plan takes


def test_a_misspelt_keyword_is_refused_with_a_suggestion():
    with pytest.raises(InputError, match="'horizon'"):
        load_instance("six-arm", horizn=3)
    with pytest.raises(InputError, match="'sheet'"):
        fit_arms({}, shet="a")
