import csv
import io
import json
import re
import signal
import subprocess
import sys

import pytest
from PIL import Image
from processes import RMAB, running, wait_until

from rmab_baselines import optimal_value, upper_bound
from rmab_env import Arm, Instance, __version__, instance_names, load_instance, save_instance
from rmab_env.support.rounding import rounded
from rmab_experiments import compare, exact_value
from rmab_experiments.evaluate.drawing import new_figure
from rmab_policies import whittle_index

NAMES = ["[bold]x[/bold]", "$x^$", "=1+1", "_under", "\x1b[31mred", "患者:smile:"]


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_compare_records_what_it_ran(rmab, folder):
    printed = rmab("compare six-arm -p myopic,t-step:5 --episodes 500 --seed 7 --out res").out
    expected = compare("six-arm", ["myopic", "t-step:5"], 500, 7, rewards="controlled")
    assert rounded(expected["myopic"].mean, expected["myopic"].margin) in printed
    assert "exact optimum" in printed
    assert "Rewards are controlled" in printed
    saved = json.loads((folder / "res/compare.json").read_text())
    assert saved["results"][1]["difference"] == expected.difference("t-step:5", "myopic").mean
    assert saved["reference_value"] == optimal_value("six-arm")
    (folder / "again.json").write_text(json.dumps(saved["definition"]))
    assert load_instance("again.json") == load_instance("six-arm")
    with Image.open(folder / "res/compare.png") as image:
        picture = json.loads(image.info["Description"])
    tables = [rows_of(folder / f"res/{name}.csv")[0] for name in ("compare", "compare-curves")]
    for record in (saved, picture, *tables):
        assert (record["instance"], int(record["seed"]), record["version"]) == (
            "six-arm",
            7,
            __version__,
        )


def test_compare_uses_the_bound_where_dp_is_too_large(rmab):
    report = rmab("compare adherence --discount 1 --episodes 50 --json").json()
    loose = upper_bound(load_instance("adherence", discount=1))
    assert max(row["mean"] for row in report["results"]) < report["reference_value"] < loose
    assert {row["gap_to"] for row in report["results"]} == {"upper bound"}


def test_compare_exactly(rmab):
    report = rmab("compare six-arm -p myopic -p optimal --exact --json --out res").json()
    assert report["results"][0]["mean"] == exact_value("six-arm", "myopic")
    assert report["results"][1]["gap_percent"] == 0


def test_json_stays_valid_whatever_a_policy_prints(rmab, folder):
    (folder / "noisy.py").write_text("def policy(view):\n    print('hi')\n    return view.age\n")
    report = rmab("compare six-arm -p noisy:policy --episodes 1 --json --out res").json()
    assert report["results"][0]["stderr"] is None


def test_an_exported_template_reads_back(rmab):
    flags = rmab("export maintenance arms.csv").err.partition("read it with")[2]
    own, shipped = (
        rmab(f"compare {source} -p myopic --episodes 50 --no-gap --json").json()["results"]
        for source in (f"arms.csv {flags}", "maintenance")
    )
    assert own == shipped
    assert "--force" in rmab("export six-arm arms.csv", status=2).err
    assert "indexable" in rmab("index arms.csv --discount 0.9").out


def test_instances_lists_every_name(rmab):
    assert [
        row["instance"] for row in rmab("instances --json").json()["instances"]
    ] == instance_names()


def test_index_at_given_beliefs(rmab, folder):
    arms = load_instance("six-arm").arms
    report = rmab("index six-arm --belief 1=1/2,25%,0.25 --seen 2:3 --json --out res").json()
    indices = [row["whittle"] for row in report["results"]]
    assert indices == sorted(indices, reverse=True)
    for row in report["results"]:
        arm = arms[row["position"]]
        belief = [0.5, 0.25, 0.25] if row["position"] == 1 else arm.belief_after(2, 3)
        assert row["whittle"] == whittle_index(arm, belief, 0.99)
    assert {"index-by-age.png", "index-boundaries.png"} <= {
        f.name for f in (folder / "res").iterdir()
    }


@pytest.mark.parametrize("width", [50, 80])
@pytest.mark.parametrize("line", ["index six-arm", "compare six-arm --episodes 50"])
def test_a_narrow_terminal_breaks_no_number(rmab, monkeypatch, line, width):
    numbers = re.compile(r"\d+\.\d+")
    piped = rmab(line).out
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", str(width))
    shown = rmab(line).out
    assert max(row.count("─") for row in shown.splitlines()) <= width
    assert sorted(numbers.findall(shown)) == sorted(numbers.findall(piped))


def test_index_gives_a_witness(rmab):
    assert "not indexable: belief (0.12, 0.58, 0.3)" in rmab("index non-indexable --arms 1").out


@pytest.mark.filterwarnings("error")
def test_names_stay_text(rmab, folder):
    arms = [
        Arm(arm.transition, arm.reward, name=name)
        for arm, name in zip(load_instance("six-arm").arms, NAMES, strict=True)
    ]
    save_instance(Instance(arms, 1, 0.9, 3, name="=$a^$[red]"), "odd.json")
    printed = rmab("index odd.json --out res").out
    assert "\x1b" not in printed
    assert all(name.replace("\x1b", r"\x1b") in printed for name in NAMES)
    assert "'=1+1" in {row["arm"] for row in rows_of(folder / "res/index.csv")}
    assert "=$a^$[red]" in rmab("compare odd.json -p myopic --episodes 9 --out res").out
    assert rows_of(folder / "res/compare.csv")[0]["instance"] == "'=$a^$[red]"


def test_policy_names_stay_text_in_plots():
    from rmab_experiments.reports import plots

    figure, (ax,) = new_figure()
    plots.plot_slot_rewards(ax, compare("six-arm", dict.fromkeys(NAMES, "myopic"), 5))
    assert plots.rendered(lambda: figure, {"version": "0"})["png"].startswith(b"\x89PNG")
    assert len(ax.get_legend().get_texts()) == len(NAMES)


def test_a_legend_keeps_clear_of_the_footer():
    from matplotlib.image import imread

    from rmab_experiments.reports import plots

    figure, (ax,) = new_figure()
    figure.legend(ax.plot([0, 1], color="red"), ["curve"], loc="outside lower center")
    image = imread(io.BytesIO(plots.rendered(lambda: figure, {"version": "0"})["png"]))
    red_rows = (image[..., 0] - image[..., 1] > 0.5).any(axis=1).nonzero()[0]
    footer_rows = (image[:, -100:, 0] < 0.9).any(axis=1).nonzero()[0][-10:]
    assert red_rows[-1] < footer_rows[0] - 10


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare six-arms", "did you mean 'six-arm'"),
        ("compare six-arm -p whitle", "did you mean 'whittle'"),
        ("compare six-arm --budget 7", "budget is 7"),
        ("compare six-arm --episodes 0", "episodes must be at least 1"),
        ("compare six-arm --episode 5", "--episodes"),
        ("compare six-arm --arms 9", "only to the families"),
        ("compare six-arm --discount 1 -p t-step:5", "discount below 1"),
        ("compare adherence -p optimal", "limit of"),
        ("compare adherence:arms=20000,horizon=1000000", "arm steps; the limit"),
        ("compare .", "cannot read it"),
        ("index six-arm --belief 0.5,0.5", "arm 0: the belief has 2 entries"),
        ("index six-arm --seen 3:1", "no state 3"),
        ("index six-arm --seen 9=0:1", "no arm 9"),
        ("index six-arm --seen 0:0", "at least 1"),
        ("reproduce seven-arm", "six-arm"),
        ("export six-arm arms.xlsx", ".json or .csv"),
        ("sweep six-arm --seeds 1000000", "limit is 100,000"),
    ],
)
def test_bad_input_exits_2_with_one_message(rmab, line, message):
    result = rmab(line, status=2)
    assert result.out == ""
    assert result.err.count("error:") == 1
    assert message in result.err.splitlines()[-1]


@pytest.mark.parametrize(
    "line", ["compare six-arm", "index six-arm", "reproduce six-arm", "sweep six-arm"]
)
def test_an_unwritable_folder_is_found_before_the_work(rmab, folder, line):
    (folder / "file").touch()
    assert rmab(f"{line} --out file/sub", status=2).err.startswith("error: cannot write to folder")


def test_help_loads_no_numerical_code():
    script = (
        "import sys; from rmab_experiments.cli import run; run(['--help']); print(*sys.modules)"
    )
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "reproduce" in words
    assert not {"numpy", "numba", "gymnasium"} & set(words)


def test_ctrl_c_ends_even_work_that_swallows_it(folder):
    (folder / "deaf.py").write_text(
        "import contextlib, pathlib, time\n"
        "def policy(view):\n"
        "    for _ in range(600):\n"
        "        with contextlib.suppress(KeyboardInterrupt):\n"
        "            pathlib.Path('started').touch()\n"
        "            time.sleep(1)\n"
    )
    with running(
        *RMAB, "compare", "six-arm", "-p", "deaf:policy", "--out", "res", stderr=subprocess.PIPE
    ) as process:
        wait_until((folder / "started").exists)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert "Traceback" not in process.stderr.read()
    assert not list((folder / "res").iterdir())


def test_the_default_comparison_has_the_best_policy_and_says_what_it_leaves_out(rmab, monkeypatch):
    line = "compare six-arm --discount 1 --episodes 20 --json"
    report = rmab(line).json()
    names = [row["policy"] for row in report["results"]]
    assert names == ["myopic", "random", "whittle", "finite-horizon", "lagrangian"]
    assert report["notes"][-1].startswith("Left out one-step, t-step:5: the t-step index needs")
    monkeypatch.setattr("rmab_baselines.bound.relaxation.MAX_RELAXED_CELLS", 10)
    report = rmab(line).json()
    assert "Left out lagrangian: the relaxation has" in report["notes"][-1]
    assert report["rewards"] == "expected"
