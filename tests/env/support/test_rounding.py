import json
import math

import numpy as np
import pytest

from rmab_env.support.result import Table
from rmab_env.support.rounding import with_margin
from rmab_experiments.reports.report import Report


@pytest.mark.parametrize(
    ("value", "margin", "text"),
    [
        (6679.73, 18.4, "6680 ± 18"),
        (215574.2, 1234.0, "215600 ± 1200"),
        (0.0546265, 0.00031, "0.05463 ± 0.00031"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (-0.004, 0.5, "0.00 ± 0.50"),
        (1.23456e-12, 2.5e-15, "1.2346e-12 ± 2.5e-15"),
        (1.23456e15, 2.5e12, "1.2346e+15 ± 2.5e+12"),
        (5.123456789, 1e-15, "5.12346"),
        (5.123456789, math.nan, "5.12346"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_value_ends_at_its_margins_second_digit(value, margin, text):
    assert with_margin(value, margin) == text


def test_a_gap_that_is_only_rounding_error_is_zero():
    assert with_margin(-2e-14, 1e-14, ".3f", "%") == "0.000%"


def test_rounding_moves_a_value_by_at_most_a_twentieth_of_its_margin():
    rng = np.random.default_rng(0)
    for scale, share in 10 ** rng.uniform([-20, -8], [20, 2], (2_000, 2)):
        value, margin = scale * rng.choice([-1, 1]), scale * share
        shown = np.array(with_margin(value, margin).split(" ± "), float)
        assert np.abs(shown - [value, margin]).max() <= 0.0503 * margin


def test_tables_are_rounded_and_files_are_not(tmp_path):
    rows = [
        {"mean": 6679.7312, "stderr": 9.2, "margin": 18.4, "each": 0.0546265, "each_margin": 3e-4},
        {"mean": 215574.25, "stderr": 0.0, "margin": 0.0, "each": 0.5, "each_margin": math.nan},
    ]
    report = Report("r", {}, [Table("t", rows, "T", {"mean": "#.6g", "each_margin": None})])
    cells = [line.split() for line in repr(report).splitlines()[2:]]
    assert cells == [["6680", "9", "18", "0.05463"], ["215574", "0", "0", "0.5"]]
    assert "<td>0.05463</td>" in report._repr_html_()
    assert r"$6680$ $\pm$ $18$" in report.to_latex()
    report.save(tmp_path)
    assert json.loads((tmp_path / "r.json").read_text())["t"][0] == rows[0]
    assert "6679.7312,9.2,18.4,0.0546265" in (tmp_path / "r.csv").read_text()


def test_a_margin_with_a_format_keeps_its_estimates_digits():
    table = Table("t", [{"x": 0.61234, "margin": 0.25}], "T", {"x": ".4f", "margin": ".4f"})
    assert [column.cells for column in table.formatted()] == [["0.6123"], ["0.2500"]]
