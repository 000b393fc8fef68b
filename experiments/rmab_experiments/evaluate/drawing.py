"""The look that all figures share, and curves that stay distinct where they coincide.

Matplotlib is slow to load, so it is imported only once something is drawn.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.support.result import Row
from rmab_env.support.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure

Drawing = Callable[..., "Figure"]

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#000000", "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#888888")

_MARKERS = "osD^vPX*"
_DASHES = ("-", (0, (6, 2)), (0, (3, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)))
_MARKERS_PER_CURVE = 12
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse the default Type 3 fonts
    "text.usetex": False,
}


def plain(text: str, width: int = 48) -> str:
    """Users' text in a form that Matplotlib does not read as mathematics."""
    return label(text, width).replace("$", r"\$")


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.8, 3.4), make: Any = None
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, each of `size` inches. By default it needs no display."""
    from matplotlib.figure import Figure

    figure = (make or Figure)(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def panels(
    plot: Callable[[Axes, Any], object],
    subjects: Collection[Any],
    size: tuple[float, float] = (4.8, 3.4),
    columns: int = 3,
    *,
    legend: int = 0,
    title: str = "",
) -> Drawing:
    """A figure, drawn on demand, with `plot(ax, subject)` for each subject.

    Args:
        legend: The number of columns of a legend below all panels, which names the first's curves.
    """

    def draw(make: Any = None) -> Figure:
        across = min(columns, len(subjects))
        figure, axes = new_figure(math.ceil(len(subjects) / across), across, size, make)
        for ax, subject in zip(axes, subjects, strict=False):
            plot(ax, subject)
        for ax in axes[len(subjects) :]:
            ax.set_visible(False)
        if legend:
            below: Row = {"loc": "outside lower center", "ncols": legend, "columnspacing": 1.2}
            figure.legend(handles=axes[0].get_lines(), **below)
        if title:
            figure.suptitle(title)
        return figure

    return draw


def in_pyplot(draw: Drawing) -> Figure:
    """The figure in our look, where a notebook and `pyplot.show` will find it."""
    from matplotlib import pyplot

    with pyplot.rc_context(STYLE):
        return draw(pyplot.figure)


def plot_curves(
    ax: Axes,
    x: ArrayLike,
    curves: Mapping[str, ArrayLike],
    margins: Mapping[str, ArrayLike] | None = None,
    *,
    legend: bool = True,
) -> None:
    """Draw curves over whole numbers, with nested markers that stay distinct where curves coincide.

    Args:
        ax: The Matplotlib axes to draw on.
        x: The positions, which all curves share.
        curves: Each curve's values, by its label.
        margins: By label, half the width of a band around the curve.
        legend: Whether to add a legend.

    >>> plot_curves(plt.gca(), [1, 2, 3], {"mine": [0.2, 0.5, 0.6]})
    """
    from matplotlib.ticker import MaxNLocator

    x = np.asarray(x)
    shared: Row = {"linewidth": 1.2, "markevery": max(1, len(x) // _MARKERS_PER_CURVE)}
    styles = zip(*map(itertools.cycle, (COLOURS, _MARKERS, _DASHES)), strict=False)
    sizes = np.linspace(min(4 + 1.7 * len(curves), 11), 3.5, len(curves))
    lines = []
    for (name, values), (colour, marker, dash), size in zip(
        curves.items(), styles, sizes, strict=False
    ):
        y = np.asarray(values, dtype=float)
        markers: Row = {"marker": marker, "markersize": size, "markerfacecolor": "none"}
        lines += ax.plot(x, y, color=colour, ls=dash, label=plain(name), **markers, **shared)
        if margins is not None and name in margins:
            margin = np.asarray(margins[name], dtype=float)
            ax.fill_between(x, y - margin, y + margin, color=colour, alpha=0.12, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if legend:  # given explicitly, as a label that starts with "_" would otherwise be dropped
        names = [plain(name) for name in curves]
        ax.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), labelspacing=0.8)


def plot_intervals(ax: Axes, estimates: Mapping[str, tuple[float, float]]) -> None:
    """Draw a point and an error bar for each of several estimates.

    Args:
        ax: The Matplotlib axes to draw on.
        estimates: By label, a mean and half the width of its interval.

    >>> plot_intervals(plt.gca(), {"mine": (3.2, 0.1), "theirs": (3.0, 0.2)})
    """
    means, margins = np.array(list(estimates.values()), dtype=float).reshape(-1, 2).T
    rows = range(len(estimates))
    ax.errorbar(
        means, rows, xerr=np.nan_to_num(margins), fmt="o", color=COLOURS[1], capsize=3, ms=4
    )
    ax.set_yticks(rows, [plain(name, 32) for name in estimates])
    ax.set_ylim(len(estimates) - 0.5, -0.5)


def plot_bands(ax: Axes, x: ArrayLike, results: Mapping[str, Any]) -> None:
    """Draw the `curve` of each result, with its 95% band.

    Args:
        ax: The Matplotlib axes to draw on.
        x: The positions of the curves' points.
        results: By label, each `PolicyResult` or `LearnerResult`.

    >>> plot_bands(plt.gca(), range(6), compare("six-arm", ["myopic"], episodes=100))
    """
    means = {name: result.curve.means for name, result in results.items()}
    plot_curves(ax, x, means, {name: result.curve.margins for name, result in results.items()})
