"""The manual's snippets run, its examples print what they are shown to, and its links hold.

To write the examples' outputs and figures anew:

    RMAB_REMAKE_EXAMPLES=1 pytest tests/test_manual.py -k example
"""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

from rmab_experiments.cli.commands import rmab as command

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted([*ROOT.glob("docs/tutorial.md"), *ROOT.glob("docs/examples/*.md")])
GUIDES = [ROOT / "README.md", *sorted({*ROOT.glob("docs/*.md")} - {*EXAMPLES})]
FIGURES = ROOT / "docs/examples/figures"
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
NEEDS_RL = re.compile(r"stable_baselines3|rmab train|agent\.zip")
COVERED_ELSEWHERE = re.compile(r"reproduce all|--scheduler|--agent ")
# An example's code, and the block of text right after it, which is what it prints.
STEP = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n"
    r"(?:\n(?:<!-- within (?P<within>[\d.]+) -->\n)?```text\n(?P<shown>.*?)```)?",
    re.DOTALL,
)
NUMBER = re.compile(r"(-?\d+\.\d+)")


def snippets(page):
    """(file name, language, code), with a shell block split into its rmab commands."""
    for file, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "sh":
            yield from (("", "sh", line) for line in code.splitlines() if line.startswith("rmab "))
        elif file or language == "python":
            yield file, language, code


def cases():
    for page in GUIDES:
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
    monkeypatch.setattr("rmab_experiments.evaluate.spans.default_episodes", lambda *_: 100)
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
            _, name, *arguments = shlex.split(code, comments=True)
            if COVERED_ELSEWHERE.search(code):
                command.commands[name].make_context(name, arguments)
            else:
                rmab(name, *arguments, *(["--steps", 500] if name == "train" else []))


def agrees(printed, shown, within=0.0):
    """The words are the same, and decimals differ by rounding, or by at most `within`."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(
        abs(float(x) - float(y)) <= max(within, 1.5 * 10 ** -len(y.partition(".")[2]))
        for x, y in zip(ours[1::2], theirs[1::2], strict=True)
    )


def test_outputs_agree_only_up_to_rounding():
    assert agrees("gap  0.124\n", "gap 0.123")
    assert agrees("gap 0.2", "gap 0.123", within=0.1)
    for printed in ("gap 0.125", "gap -0.123", "lead 0.123", "gap 0.123 0.1", "gap nan", ""):
        assert not agrees(printed, "gap 0.123")


def example_cases():
    for page in EXAMPLES:
        rl = NEEDS_RL.search(page.read_text("utf-8"))
        yield pytest.param(
            page, marks=[pytest.mark.needs("stable_baselines3")] if rl else [], id=page.stem
        )


@pytest.mark.parametrize("page", list(example_cases()))
def test_example_prints_and_draws_what_it_shows(page, rmab, folder, capsys):
    """Examples run at full size. Their long commands are only parsed, and show no output."""
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    remake = os.environ.get("RMAB_REMAKE_EXAMPLES")
    pyplot.switch_backend("agg")

    def run(step):
        if step["language"] == "python":
            exec(compile(step["code"], page.name, "exec"), names)
            printed = capsys.readouterr().out
        else:
            printed = ""
            for line in re.findall(r"^rmab .*", step["code"], re.MULTILINE):
                _, name, *arguments = shlex.split(line, comments=True)
                if name == "export":  # later steps read its file
                    rmab(name, *arguments)
                else:
                    command.commands[name].make_context(name, arguments)
        if remake and step["shown"] is not None:
            return text[step.start() : step.start("shown")] + printed + "```"
        assert agrees(printed, step["shown"] or "", float(step["within"] or 0)), printed
        return step[0]

    remade = STEP.sub(run, text)
    pyplot.close("all")
    drawn = sorted(file.name for file in folder.glob("*.png"))
    assert drawn == sorted(re.findall(r"figures/([\w-]+\.png)\)", text))
    if remake:
        page.write_text(remade, "utf-8")
        for name in drawn:
            shutil.copyfile(folder / name, FIGURES / name)


def anchors(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", GUIDES + EXAMPLES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
