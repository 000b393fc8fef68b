import math
import shutil
import subprocess

import pytest

from rmab_env import InputError
from rmab_env.support.latex import latex_text
from rmab_env.support.result import Table
from rmab_experiments import compare, study
from rmab_experiments.reports.report import Report

NAMES = ["UCB₁", "Wałęsa", "ε-greedy ± 5% a_b", r"[*] \input{x} $&#~^--", "Nguyễn", "Иван 中"]


def row(policy, arms, gap, margin, gap_to="optimum", **more):
    gaps = {"gap_percent": gap, "gap_margin_percent": margin, "gap_to": gap_to}
    return {"arms": arms, **more, "policy": policy, "mean": 100.0 - gap, "margin": margin} | gaps


def body(rows, point=("arms",), *columns, **options):
    report = Report("r", {}, [Table("t", rows, "T", rivals="policy", point=point)])
    lines = report.to_latex(columns, **options).replace("$", "").splitlines()
    return [line.removesuffix(r" \\") for line in lines if line.endswith(r"\\")]


ROWS = [row("a", 10, 3.14159, 0.25), row("b", 10, 1.5, 0.031), row("a", 100, 0.5, 0.25)]


def test_policies_are_set_against_a_key_with_the_best_in_bold():
    assert body(ROWS, against="arms", bold=True) == [
        r" & \multicolumn{2}{c}{gap to the optimum (\%)}",
        "policy & arms = 10 & arms = 100",
        r"a & 3.14 \pm 0.25 & \mathbf{0.50} \pm 0.25",
        r"b & \mathbf{1.500} \pm 0.031 & --",
    ]
    assert body(ROWS, ["arms"], "mean", against="arms", digits=1, margins=False, bold=True)[2:] == [
        r"a & 96.9 & \mathbf{99.5}",
        r"b & \mathbf{98.5} & --",
    ]


def test_a_margin_is_never_rounded_to_zero_and_an_exact_value_has_none():
    rows = [row("a", 10, 0.0001, 0.001), row("b", 10, 2.0, 0.0), row("c", 10, 3.0, 0.26)]
    assert body(rows, against="arms", digits=1)[2:] == [
        r"a & 0.0 \pm 0.1",
        "b & 2.0",
        r"c & 3.0 \pm 0.3",
    ]


def test_a_setting_of_none_is_not_shown_as_missing():
    rows = [row("a", 5, 1.0, 0.5), row("a", None, math.nan, math.nan)]
    assert body(rows, ["arms"], "arms", "gap_percent")[1:] == ["5 & 1.00", "none & --"]


def test_other_keys_name_the_rows_and_each_point_has_its_own_best():
    rows = [
        row(x, 10, gap, 0.5, rest=rest)
        for rest, x, gap in zip("uuvv", "abab", [1.0, 2.0, 4.0, 3.0], strict=True)
    ]
    assert body(rows, ["arms", "rest"], against="arms", digits=0, margins=False, bold=True)[1:] == [
        "rest & policy & arms = 10",
        r"u & a & \mathbf{1}",
        "u & b & 2",
        "v & a & 4",
        r"v & b & \mathbf{3}",
    ]


def test_a_gap_to_a_bound_has_its_own_heading():
    rows = [row("a", 2, 1.0, 0.5), row("a", 400, 2.0, 0.5, "upper bound")]
    assert (
        body(rows, against="arms")[0] == r" & gap to the optimum (\%) & gap to the upper bound (\%)"
    )


def test_margins_join_on_request_and_an_unknown_gap_is_never_best():
    rows = [row("a", 1, math.nan, math.nan), row("b", 1, 2.0, 0.5)]
    assert body(rows, (), "gap_percent", margins=True, bold=True)[1:] == [
        "--",
        r"\mathbf{2.00} \pm 0.50",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"against": "arm"}, "unknown key"), ({"digits": -1}, "at least 0"), ({"bold": "x"}, "True")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        body(ROWS, **options)


def test_only_a_grid_can_be_set_against():
    with pytest.raises(InputError, match="only a study"):
        compare("six-arm", ["myopic"], 5).to_latex(against="arms")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no TeX")
def test_any_name_compiles_and_stays_text(tmp_path):
    found = study("six-arm", dict.fromkeys(NAMES, "myopic"), {"horizon": [2, 3]}, 1, 5, workers=1)
    codes = [*range(0x500), *range(0x1D00, 0x2300), 0xD800, 0xFB01, 0xFEFF, 0x1F600]
    every = "\n\n".join(
        latex_text("".join(map(chr, codes[n : n + 8]))) for n in range(0, len(codes), 8)
    )
    tables = found.to_latex(against="horizon", bold=True) + found.to_latex()
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + f"\n{tables}\n{every}"
    (tmp_path / "t.tex").write_text(page + r"\end{document}", "utf-8")
    run = {"cwd": tmp_path, "capture_output": True, "encoding": "utf-8", "errors": "replace"}
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "t.tex"], check=False, **run)
    assert done.returncode == 0, [x for x in done.stdout.splitlines() if x.startswith("!")]
    printed = subprocess.run(["pdftotext", "t.pdf", "-"], check=True, **run).stdout
    for text in ("UCB1", "ε-greedy ± 5%", r"\input{x} $&#", "[U+4E2D]"):
        assert text in printed
