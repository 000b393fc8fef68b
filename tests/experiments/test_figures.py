import io
import itertools
import pickle

import pytest
from matplotlib import pyplot

from rmab_experiments import compare, study
from rmab_experiments.evaluate import drawing
from rmab_experiments.reports.compare_report import simulation_report
from rmab_experiments.runs.scoreboard.figure import Curves


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("gaps", "margin"),
    [([0.3, 0.6, 40], 0.01), ([0.005, 0.1, 40], 0.02), ([-1e-14, 0.1, 40], 0), ([2, 4, 9], 0.1)],
)
def test_good_policies_stay_apart_beside_a_poor_one_and_between_labels(gaps, margin):
    rows = [
        {"policy": str(gap), "gap_percent": gap, "gap_margin_percent": margin, "gap_to": "optimum"}
        for gap in gaps
    ]
    _, (ax,) = drawing.new_figure()
    drawing.draw_policies(ax, rows, "reward")
    across = (ax.transData - ax.transAxes).transform([(gap, 0) for gap in gaps])[:, 0]
    assert 0 < across[0] < across[1] - 0.1 < across[2] < 1
    assert any(ax.get_xlim()[0] <= tick <= gaps[0] + 1e-9 for tick in ax.get_xticks())


def test_a_comparison_with_gaps_draws_them():
    figure = compare("six-arm", ["myopic", "random"], 50, gaps=True).plot()
    assert figure.axes[0].get_xlabel() == "gap to the optimum (%)"


def test_a_study_s_legends_fit_its_figure():
    policies = {f"a policy with a rather long name, {n}": "random" for n in range(5)}
    figure = study("gilbert-elliott", policies, {"arms": [2, 3]}, 1, horizon=3, workers=1).plot()
    figure.draw_without_rendering()
    legends = [*figure.legends, *figure.axes[0].artists]
    assert len(legends) == 2
    for legend in legends:
        box = legend.get_window_extent()
        assert figure.bbox.contains(*box.min)
        assert figure.bbox.contains(*box.max)
        assert not box.overlaps(figure.axes[0].bbox)


def test_noise_below_zero_takes_little_of_an_axis_of_gaps():
    pairs = (-0.09, 0.6), (0, 0.001), (3, 0.1), (47, 0.2)
    rows = [{"gap_percent": gap, "gap_margin_percent": margin} for gap, margin in pairs]
    _, (ax,) = drawing.new_figure()
    drawing.scale_gaps(ax, "x", rows)
    least, zero = (ax.transData - ax.transAxes).transform([(-0.09, 0), (0, 0)])[:, 0]
    assert 0 < least < zero < 0.25


@pytest.mark.parametrize(
    ("means", "arrows"), [([5, 5.1, 5.2, 1], [3]), ([5, 4, 3, 1], []), ([5, 1], [])]
)
def test_a_mean_far_behind_is_an_arrow_and_sets_no_scale(means, arrows):
    _, (ax,) = drawing.new_figure()
    drawing.draw_policies(ax, [{"policy": str(x), "mean": x, "margin": 0.01} for x in means], "")
    assert [n for n, mean in enumerate(means) if mean < ax.get_xlim()[0]] == arrows
    assert [n for x in ax.get_lines() if x.get_marker() == "<" for n in x.get_ydata()] == arrows
    ax.axvline(7)
    assert ax.get_xlim()[1] > 7


@pytest.mark.parametrize("others", [["myopic"], ["myopic", "whittle"]])
def test_random_gives_way_to_several_curves_by_slot(others):
    figure = simulation_report(compare("six-arm", [*others, "random"], 5)).figures["compare"]()
    assert [x.get_label() for x in figure.axes[1].get_lines()] == [*others, "random"][:2]


def test_a_study_draws_several_columns_and_saves_fonts_that_journals_take():
    found = study("six-arm", ["myopic"], {"horizon": [2, 3]}, 2, 5, gaps=False, workers=1)
    figure, file = found.plot(y=["mean", "evenness"]), io.BytesIO()
    drawn = [ax.get_lines()[0].get_ydata().tolist() for ax in figure.axes]
    assert drawn == [[row[key] for row in found.rows()] for key in ("mean", "evenness")]
    pickle.loads(pickle.dumps(figure)).savefig(file, format="pdf")
    assert b"/FontFile2" in file.getvalue()
    assert b"/Type3" not in file.getvalue()


@pytest.mark.parametrize("steps", [[3_000, 30_000], [5_500, 9_000], [100, 10**6], [60_000]])
def test_a_learning_curve_s_steps_have_labels_that_stay_apart(steps):
    names = {"task": "t", "policy": "p", "kind": "agent", "training_seed": 0, "score": 0.5}
    figure = Curves([names | {"steps": each} for each in steps], [names]).figure()
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_xlim()
    labels = figure.axes[0].get_xticklabels(which="both")
    boxes = [x.get_window_extent() for x in labels if low <= x.get_position()[0] <= high]
    assert len(boxes) > 1
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
