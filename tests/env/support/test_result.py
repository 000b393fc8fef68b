import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from rmab_env import InputError
from rmab_env.support.result import Table
from rmab_experiments import compare
from rmab_experiments.reports.report import Report

MARKUP = "<script>a & b</script>\x1b[2J"


@pytest.fixture(scope="module")
def results():
    return compare("six-arm", {"myopic": "myopic", MARKUP: "random"}, episodes=50)


def test_rows_make_a_data_frame_and_the_mapping_stays(results):
    frame = pd.DataFrame(results.rows()).set_index("policy")
    for name, result in results.items():
        assert frame.loc[name].tolist() == [
            result.mean,
            result.stderr,
            result.margin,
            *result.interval,
        ]
    gap = results.difference("myopic", MARKUP)
    assert pd.DataFrame(gap.rows())["high"].item() == gap.interval[1]
    assert list(results) == np.array(results).tolist() == ["myopic", MARKUP]


def test_text_stays_text_in_a_notebook_and_a_terminal(results):
    page = ElementTree.fromstring(results._repr_html_())
    assert [row[0].text for row in page.iter("tr")] == ["policy", "myopic", repr(MARKUP)[1:-1]]
    _, *lines = repr(results).splitlines()
    assert lines[1].split()[:2] == ["myopic", f"{results['myopic'].mean:.2f}"]
    assert len(set(map(len, lines))) == 1
    assert "\x1b" not in repr(results)


def test_a_column_of_text_is_no_margin_and_markup_is_not_read():
    rows = [{"arm": "[bold]a[/] :smile:", "margin_note": "007", "n": 1}]
    report = Report("r", {}, [Table("plan", rows, "[red]List")])
    assert repr(report).splitlines() == [
        "[red]List",
        "arm                 margin note  n",
        "[bold]a[/] :smile:  007          1",
    ]
    assert r"arm & margin note & n \\" in report.to_latex()


def test_a_report_shows_its_titled_tables_and_notes():
    long = Table("long", [{"n": n, "hidden": 0.5} for n in range(100)], MARKUP, {"hidden": None})
    report = Report("r", {}, [long, Table("files", [{"unshown": 1}])], [MARKUP])
    for text in (repr(report), report._repr_html_()):
        assert "40 more rows" in text
        assert "hidden" not in text
        assert "unshown" not in text
    assert "<script" not in report._repr_html_()
    assert report.rows() == long.rows
    assert report.rows("files") == [{"unshown": 1}]
    with pytest.raises(InputError, match="files"):
        report.rows("file")


def test_a_command_prints_its_tables_without_loading_pandas():
    script = (
        "import sys; from rmab_experiments.cli import run; "
        "sys.exit(run(['instances']) or 'pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
