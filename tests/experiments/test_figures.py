import pytest
from matplotlib import pyplot

from rmab_experiments import compare, study
from rmab_experiments.evaluate import drawing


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
