"""The look that all figures share, and curves that stay distinct where they coincide.

Matplotlib is slow to load, so it is imported only once something is drawn.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.support.arrays import Floats
from rmab_env.support.result import Row
from rmab_env.support.rounding import with_margin
from rmab_env.support.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure

Drawing = Callable[..., "Figure"]

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#000000", "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#888888")

_MARKERS = "osD^vPX*<>h"
_DASHES = ("-", (0, (6, 2)), (0, (3, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)))
_MARKERS_PER_CURVE = 8
_FAR_BEHIND = 8  # times the spread of the better half
_NO_GAP = 1e-6  # in percent; an exact gap below this is rounding error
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
        legend: The most columns of a legend below all panels, which names the first's curves.
    """

    def draw(make: Any = None) -> Figure:
        across = min(columns, len(subjects))
        figure, axes = new_figure(math.ceil(len(subjects) / across), across, size, make)
        for ax, subject in zip(axes, subjects, strict=False):
            plot(ax, subject)
        for ax in axes[len(subjects) :]:
            ax.set_visible(False)
        if legend:
            _legend_below(figure, axes[0].get_lines(), legend)
        if title:
            figure.suptitle(title)
        return figure

    return draw


def _legend_below(figure: Figure, lines: list[Any], most_columns: int) -> None:
    """As many columns as fit the figure, which grows so that its panels keep their height."""
    for columns in range(most_columns, 0, -1):
        legend = figure.legend(
            handles=lines, loc="outside lower center", ncols=columns, columnspacing=1.2
        )
        box = legend.get_window_extent()
        if box.width <= figure.bbox.width or columns == 1:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)


def in_pyplot(draw: Drawing) -> Figure:
    """The figure in our look, where a notebook and `pyplot.show` will find it."""
    from matplotlib import pyplot

    with pyplot.rc_context(STYLE):
        figure: Any = draw(pyplot.figure)
    figure.savefig = functools.partial(_save_in_style, figure)
    return figure


def _save_in_style(figure: Figure, *file: Any, **options: Any) -> None:
    """Matplotlib chooses the type of a PDF's fonts only when it saves."""
    from matplotlib import pyplot

    with pyplot.rc_context(STYLE):
        type(figure).savefig(figure, *file, **options)


def plot_curves(
    ax: Axes,
    x: ArrayLike,
    curves: Mapping[str, ArrayLike],
    margins: Mapping[str, ArrayLike] | None = None,
    *,
    legend: bool = True,
) -> None:
    """Draw curves over whole numbers, with markers that stay distinct where curves coincide.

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
    every = max(1, len(x) // _MARKERS_PER_CURVE)
    styles = zip(*map(itertools.cycle, (COLOURS, _MARKERS, _DASHES)), strict=False)
    # Markers take turns along a long curve. On a short one they must share points, so they nest.
    sizes = np.linspace(min(3 + len(curves), 7) if every == 1 else 4, 3, len(curves))
    lines = []
    for n, (name, values) in enumerate(curves.items()):
        y, (colour, marker, dash) = np.asarray(values, dtype=float), next(styles)
        markers: Row = {"marker": marker, "ms": sizes[n], "mew": 0.8, "mfc": "none"}
        markers["markevery"] = (n * every // len(curves), every)
        lines += ax.plot(x, y, color=colour, ls=dash, lw=1.2, label=plain(name), **markers)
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


def draw_policies(ax: Axes, rows: list[Row], objective: str) -> None:
    """Each policy's gap if that is known, and otherwise its mean."""
    if math.isfinite(rows[0].get("gap_percent", math.nan)):
        draw_estimates(ax, rows, "policy", "gap_percent", "gap_margin_percent", gap_title(rows))
    else:
        draw_estimates(ax, rows, "policy", "mean", "margin", objective)


def draw_estimates(ax: Axes, rows: list[Row], who: str, key: str, margin: str, title: str) -> None:
    """Each row's interval, with its numbers beside it, as close ones look alike."""
    estimates = {row[who]: (row[key], row.get(margin, 0.0)) for row in rows}
    plot_intervals(ax, estimates)
    ax.set_xlabel(title)
    exact, unit = (".3f", "%") if key == "gap_percent" else (".6g", "")
    if unit:
        scale_gaps(ax, "x", rows)
    if not ax.figure.get_layout_engine():  # a user's plain figure would cut the numbers off
        return
    if key == "mean":
        _zoom_to_leaders(ax, *np.nan_to_num(list(estimates.values())).T)
    texts = [with_margin(*each, exact, unit).replace("%", "") for each in estimates.values()]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(range(len(texts)), texts, size=7.5, color="dimgrey")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)


def _zoom_to_leaders(ax: Axes, means: Floats, margins: Floats) -> None:
    """A mean far behind the better half becomes an arrow at the edge, so that it sets no scale."""
    lows, top = means - margins, (means + margins).max()
    far = top - (means + margins) > _FAR_BEHIND * (top - np.median(lows))
    edge = top - 1.15 * (top - lows[~far].min())
    if far.any() and not math.isclose(edge, top):
        ax.plot([edge] * far.sum(), np.flatnonzero(far), "<", color=COLOURS[1])
        ax.dataLim.intervalx = edge, top  # unlike fixed limits, this widens for a user's lines


def gap_title(rows: list[Row]) -> str:
    kinds = sorted({row["gap_to"] or "upper bound" for row in rows})
    return f"gap to the {' or '.join(kinds)} (%)"


def scale_gaps(ax: Any, axis: str, rows: list[Row]) -> None:
    """A log axis, where a poor policy would otherwise squeeze the good ones into a point.

    If an interval reaches zero, the axis is linear near it.
    """
    gaps, margins = np.nan_to_num(
        [[row.get(key, 0.0) for row in rows] for key in ("gap_percent", "gap_margin_percent")]
    )
    sizes = np.maximum(np.abs(gaps), margins)
    least = sizes[sizes > _NO_GAP].min(initial=math.inf)
    if gaps.max() < 4 * least:
        return
    low, high = (gaps - margins).min(), (gaps + margins).max()
    set_scale, powers = getattr(ax, f"set_{axis}scale"), 10.0 ** np.arange(-7, 10)
    if low > _NO_GAP:
        set_scale("log")
        low = max(low, least / 3)
        steps = [1, 2, 5] if high < 100 * low else [1, 3] if high < 3_000 * low else [1]
        ticks = np.outer(powers, steps).ravel()
        low = min(ticks[ticks <= low].max(), low / 1.2)  # so that the best has a label below it
    else:
        linear = powers[powers >= max(least, -gaps.min())].min()  # noise below 0 gets no decades
        set_scale("symlog", linthresh=linear, linscale=0.7)
        ticks = np.outer(powers[powers >= linear], [0.5, 1, 2] if high < 30 * linear else [1])
        ticks = np.hstack([-ticks.ravel(), 0, ticks.ravel()])
        low = 1.2 * max(low, -linear) - linear / 10
    getattr(ax, f"set_{axis}ticks")(ticks, [f"{tick:g}" for tick in ticks])
    getattr(ax, f"set_{axis}ticks")([], minor=True)
    ax.set(**{f"{axis}lim": (low, 1.4 * high)})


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
