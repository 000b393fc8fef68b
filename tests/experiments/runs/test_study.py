"""`study`, and the same from `rmab sweep`."""

import functools
import os
import threading

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

from rmab_env import InputError, load_instance
from rmab_env.support.rounding import with_margin
from rmab_experiments import Estimate, compare, regret, study
from rmab_experiments.evaluate.estimates import pack_residuals, unpack_residuals
from rmab_experiments.evaluate.gaps import reference_for
from rmab_experiments.runs.digests import fingerprint
from rmab_policies import TStep

small = functools.partial(study, seeds=1, episodes=20, workers=1)

SCRIPT = """
import helper
from rmab_policies import Policy

class Own(Policy):
    def scores(self, view):
        return WEIGHT * view.age

policies = [Own, lambda view: helper.SIGN * view.age]
"""


@pytest.fixture(autouse=True)
def no_images(monkeypatch):
    monkeypatch.setattr("rmab_experiments.reports.plots.rendered", lambda *_: {})
    yield
    pyplot.close("all")


def channels(arms, seed):
    return load_instance("gilbert-elliott", arms=arms, seed=seed, horizon=3)


@pytest.mark.parametrize("rewards", ["sampled", "controlled"])
def test_rows_are_comparisons_with_paired_differences(rewards):
    grid = {"arms": np.array([4, 8]), "share": 0.25}
    found = small(
        "adherence", ["random", "myopic"], grid, baseline="myopic", rewards=rewards, horizon=3
    )
    for row in found.rows():
        instance = load_instance("adherence", arms=row["arms"], budget=row["arms"] // 4, horizon=3)
        direct = compare(instance, ["random", "myopic"], 20, rewards=rewards)
        lead = direct.difference(row["policy"], "myopic")
        assert row["mean"] == direct[row["policy"]].mean
        assert (row["difference"], row["difference_margin"]) == pytest.approx(
            (lead.mean, lead.margin)
        )
    assert [row["arms"] for row in found.rows()] == [4, 4, 8, 8]


def test_where_seeds_vary_the_arms_intervals_are_over_seeds():
    first, row = small(channels, ["random", "myopic"], {"arms": [4]}, seeds=4).rows()
    results = [compare(channels(4, seed), ["random", "myopic"], 20, seed) for seed in range(4)]
    means = np.array([[each["random"].mean, each["myopic"].mean] for each in results])
    best = np.array([reference_for(channels(4, seed)).value for seed in range(4)])
    for value, margin, samples in [
        ("mean", "margin", means[:, 1]),
        ("difference", "difference_margin", means[:, 1] - means[:, 0]),
        ("gap_percent", "gap_margin_percent", 100 * (1 - means[:, 1] / best)),
    ]:
        interval = stats.ttest_1samp(samples, 0).confidence_interval()
        assert (row[value] - row[margin], row[value] + row[margin]) == pytest.approx(interval)
    named = small("gilbert-elliott", ["random"], {"arms": [4]}, seeds=4, vary_arms=True, horizon=3)
    assert named.rows()[0]["mean"] == first["mean"]


def test_the_command_is_the_same_study_with_a_policys_own_parameter(rmab, folder):
    grid = {"horizon": [3, 4], "depth": [1, 3]}
    found = small("six-arm", ["myopic", "t-step"], grid, out="both")
    assert found.notes[-1].startswith("8 cells were run")  # myopic and the optimum ignore the depth
    line = "sweep six-arm -p myopic,t-step --horizon 3 --horizon 4 --grid depth=1,3 --seeds 1"
    report = rmab(f"{line} --episodes 20 --out both --json").json()
    assert report["results"] == [row | {"evenness_margin": None} for row in found.rows()]
    assert report["notes"][-1].startswith("0 cells were run")
    deep = compare(load_instance("six-arm", horizon=4), [functools.partial(TStep, depth=3)], 20)
    assert found.rows()[-1]["mean"] == next(iter(deep.values())).mean
    panels = found.plot(x="depth").axes
    assert [ax.get_title() for ax in panels] == ["six-arm, horizon 3", "six-arm, horizon 4"]
    assert panels[1].lines[1].get_ydata()[-1] == found.rows()[-1]["gap_percent"]


def test_the_command_takes_a_users_family_and_parameters(rmab, folder):
    (folder / "own.py").write_text(
        "from rmab_env import load_instance\n"
        "def family(slots): return load_instance('six-arm', horizon=slots)\n"
        "def policy(view, sign): return sign * view.age\n"
    )
    line = "sweep own:family -p own:policy --grid slots=3 --grid sign=1,-1 --seeds 1 --episodes 20"
    for row in rmab(f"{line} --workers 1 --json").json()["results"]:
        own = {"x": lambda view, sign=row["sign"]: sign * view.age}
        assert row["mean"] == compare(load_instance("six-arm", horizon=3), own, 20)["x"].mean


def test_a_notebooks_objects_are_reused_only_if_asked_and_unedited(folder, monkeypatch):
    def run(weight, sign, file, reuse=False):
        (folder / "helper.py").write_text(f"SIGN = {sign}")
        names = {"__name__": "__main__", "WEIGHT": weight}
        exec(compile(SCRIPT, file, "exec"), names)
        found = small("six-arm", names["policies"], out="out", reuse=reuse)
        return *(row["mean"] for row in found.rows()), int(found.notes[-1].split()[0])

    monkeypatch.syspath_prepend(folder)
    up, down = (compare("six-arm", {"x": lambda v, s=s: s * v.age}, 20)["x"].mean for s in (1, -1))
    assert run(1, 1, "cell-1") == (up, up, 3)
    assert run(1, -1, "cell-2") == (up, down, 2)
    assert run(-1, -1, "cell-3", reuse=True) == (down, down, 1)
    assert fingerprint({0, 8}) == fingerprint({8, 0}) != fingerprint({0, 9})


@pytest.mark.parametrize(
    "other",
    [
        {"instances": "adherence"},
        {"policies": {"renamed": "t-step"}},
        {"seeds": [1]},
        {"episodes": 30},
        {"rewards": "expected"},
        {"horizon": 4},
        {"grid": {"depth": [2]}},
        {"grid": None},
    ],
)
def test_another_study_replaces_a_summary_only_by_force(folder, other):
    first = {"instances": "six-arm", "policies": ["t-step"], "grid": {"depth": [1]}, "horizon": 3}
    small(**first, out="out")
    before = {file: file.read_bytes() for file in folder.rglob("*.json")}
    with pytest.raises(InputError, match=r"sweep\.json has results .* --force"):
        small(**first | other, out="out")
    assert {file: file.read_bytes() for file in folder.rglob("*.json")} == before
    small(**first | other, out="out", force=True)
    assert (folder / "out/sweep.json").read_bytes() != before[folder / "out/sweep.json"]


def test_a_study_that_only_adds_needs_no_force(folder):
    small("six-arm", ["myopic"], horizon=3, out="out")
    found = small("six-arm", ["random", "myopic"], {"horizon": [2, 3]}, seeds=2, out="out")
    assert found.notes[-1].startswith("8 cells were run, and 2 were reused")
    (folder / "out/sweep.json").write_text("[1]")
    with pytest.raises(InputError, match="cannot be read as a summary"):
        small("six-arm", ["myopic"], out="out")


def test_a_users_reference_runs_again(folder, monkeypatch):
    def weighted(view):
        return float(os.environ["WEIGHT"]) * view.expected_reward(active=True)

    for weight in ("1", "-1"):
        monkeypatch.setenv("WEIGHT", weight)
        found = small("six-arm", ["q-whittle"], episodes=1, runs=2, reference=weighted, out="out")
        direct = regret("six-arm", ["q-whittle"], 2, reference=weighted)
        assert found.rows()[0]["regret"] == direct["q-whittle"].mean


def test_what_cannot_be_pickled_is_run_again(folder):
    lock, signs = threading.Lock(), [1]

    def policy(view):
        with lock:
            return signs[0] * view.age

    for signs[0] in (1, -1):
        found = small("six-arm", [policy], out="out")
        assert found.rows()[0]["mean"] == compare("six-arm", [policy], 20)["policy"].mean
    assert "cannot be pickled" in found.notes[0]
    assert len(list(folder.glob("out/cells/*"))) == 1  # the optimum


def test_a_failure_is_a_warning_and_the_rest_remain():
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        found = small("six-arm", [lambda _: 1 / 0, "random"])
    assert [row["policy"] for row in found.rows()] == ["random"]


def test_learners_are_paired_by_run_and_plotted():
    instance, names = "circulant:arms=5,horizon=10", ["q-whittle", "plug-in"]
    found, direct = small(instance, names, episodes=1, runs=3), regret(instance, names, 3)
    lead = direct.difference("plug-in", "q-whittle")
    assert found.rows()[1]["difference_margin"] == pytest.approx(lead.margin, rel=1e-5)
    assert found.plot().axes[0].get_xlabel() == "regret"
    assert direct.plot().axes[0].lines[1].get_ydata()[-1] == pytest.approx(direct["plug-in"].mean)


@pytest.mark.parametrize("count", [5_001, 7_500, 40_000])
def test_batches_keep_the_standard_error(count):
    estimate = Estimate.of(np.random.default_rng(count).exponential(size=count) + 1e6)
    kept = Estimate.of(unpack_residuals(pack_residuals(estimate)))
    assert kept.stderr == pytest.approx(estimate.stderr, rel=0.03)


def test_a_margin_in_latex_joins_only_its_own_estimate():
    results = regret("six-arm", ["thompson"], runs=3)
    row = results.rows()[0]
    joined = f"${with_margin(row['regret'], row['margin'])}$".replace(" ± ", r"$ $\pm$ $")
    assert joined in results.to_latex()
    assert joined in results.to_latex(["regret", "stderr", "margin"])
    apart = results.to_latex(["regret", "reward_margin"])
    assert r"regret & reward margin \\" in apart
    assert r"\pm" not in apart
    assert repr(results).splitlines()[1].split()[:3] == ["learner", "regret", "±"]


def test_greek_letters_in_latex_become_its_own_symbols():
    table = compare("six-arm", {"ε-greedy, λ ≥ 1 !`": "random"}, 5).to_latex()
    assert r"$\varepsilon$-greedy, $\lambda$ $\geq$ 1 !\textasciigrave{} &" in table


def test_names_stay_text_in_latex_and_in_plots():
    name = r"[a_b] & 5% $\x$"
    found = small("gilbert-elliott", {name: "random"}, {"arms": [2, 20]}, horizon=2)
    row = found.rows()[0]
    table = found.to_latex(["policy", "arms", "mean", "margin"]).splitlines()
    assert table[1:5] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"policy & arms & mean \\",
        r"\midrule",
    ]
    escaped = r"{[}a\_b] \& 5\% \$\textbackslash{}x\$"
    assert table[5] == rf"{escaped} & $2$ & ${row['mean']:.2f}$ $\pm$ ${row['margin']:.2f}$ \\"
    assert escaped in compare("six-arm", {name: "random"}, 5).to_latex()
    figure = found.plot()
    figure.draw_without_rendering()
    assert figure.axes[0].get_xscale() == "log"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"arm": [5]}}, "unknown key of the grid 'arm'"),
        ({"grid": {"arms": []}}, "one or more"),
        ({"grid": {"arms": [5, 5]}}, "all differ"),
        ({"grid": {"seed": [1, 2]}}, "vary_arms"),
        ({"grid": {"share": [0.5]}, "budget": 2}, "not both"),
        ({"grid": [10]}, "a grid looks like"),
        ({"arms": [5, 10]}, 'use grid={"arms": '),
        ({"baseline": "whittle"}, "unknown baseline"),
        ({"seeds": [1, 1]}, "all differ"),
        ({"seeds": 10**30}, "limit is 100,000"),
        ({"instances": channels}, "arms"),
        ({"instances": lambda: 3}, "not an Instance"),
        ({"instances": "inspection:arms=20", "grid": {"share": [0.5], "arms": 20}}, "with costs"),
        ({"policies": [3]}, "not a policy"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message):
    with pytest.raises(InputError, match=message):
        small(**{"instances": "adherence", "policies": ["random"]} | arguments)


@pytest.mark.parametrize("flags", ["--arms 10 --arms 4", "--arms 4 --exactly --at-most"])
def test_a_repeated_flag_keeps_its_last_value_with_a_warning(rmab, flags):
    done = rmab(f"export adherence a.json --json {flags}")
    assert flags.split()[2] in done.err
    assert "takes one value here" in done.err
    assert done.json()["arms"] == 4


def test_gaps_to_an_optimum_and_to_a_bound_are_told_apart():
    found = study("adherence", ["myopic"], {"arms": [2, 400]}, seeds=1, episodes=4, horizon=3)
    assert [row["gap_to"] for row in found.rows()] == ["optimum", "upper bound"]
    assert "upper bound" in found.to_latex(["arms", "gap_percent"])
    assert found.plot().axes[0].get_ylabel() == "gap to the optimum (grey) or bound (%)"
