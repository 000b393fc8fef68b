"""The manual's snippets run, and its links hold."""

import re
import shlex
from pathlib import Path

import pytest

from rmab_experiments.cli.commands import rmab as command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
NEEDS_RL = re.compile(r"stable_baselines3|rmab train|agent\.zip")
COVERED_ELSEWHERE = re.compile(r"reproduce all|--scheduler")


def snippets(page):
    """(file name, language, code), with a shell block split into its rmab commands."""
    for file, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "sh":
            yield from (("", "sh", line) for line in code.splitlines() if line.startswith("rmab "))
        else:
            yield file, language, code


def cases():
    for page in PAGES:
        for rl in sorted({bool(NEEDS_RL.search(code)) for _, _, code in snippets(page)}):
            marks = [pytest.mark.needs("stable_baselines3")] if rl else []
            yield pytest.param(page, rl, marks=marks, id=page.stem + "-rl" * rl)


def drawn_only(draw, provenance):
    """Writing a figure's files takes far longer than drawing it, and other tests do that."""
    draw()
    return {}


@pytest.mark.parametrize(("page", "rl"), list(cases()))
def test_snippets_run(page, rl, rmab, folder, monkeypatch):
    # Scoring would take far longer than the little training that is done here.
    monkeypatch.setattr("rmab_experiments.evaluate.training._CHECKPOINTS", 2)
    monkeypatch.setattr("rmab_experiments.evaluate.training._SCORING_ARM_STEPS", 1e5)
    monkeypatch.setattr("rmab_experiments.deploy.present._EPISODES", (20, 32))
    monkeypatch.setattr("rmab_experiments.reports.compare_report.default_episodes", lambda _: 100)
    monkeypatch.setattr("rmab_experiments.cli.commands._LEARNING_SLOTS", 60)
    monkeypatch.setattr("rmab_experiments.reports.plots.rendered", drawn_only)
    names = {}
    for file, language, code in snippets(page):
        if bool(NEEDS_RL.search(code)) != rl:
            continue
        if file:
            (folder / file).write_text(code, encoding="utf-8")
        elif language == "python":
            brief = re.sub(r"\.learn\([\d_]+\)", ".learn(500)", code)
            exec(compile(brief, page.name, "exec"), names)
        else:
            assert language == "sh"
            _, name, *arguments = shlex.split(code, comments=True)
            if COVERED_ELSEWHERE.search(code):
                command.commands[name].make_context(name, arguments)
            else:
                rmab(name, *arguments, *(["--steps", 500] if name == "train" else []))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
