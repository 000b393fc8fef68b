"""Figures as files, and the drawing functions that the manual lists."""

from __future__ import annotations

import io
import json
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from rmab_experiments.evaluate.comparison import Comparison
from rmab_experiments.evaluate.drawing import (
    STYLE,
    Drawing,
    plain,
    plot_bands,
    plot_curves,
    plot_intervals,
)
from rmab_experiments.evaluate.estimates import student_factor
from rmab_experiments.reports.report import without_nan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_bands", "plot_curves", "plot_intervals", "plot_slot_rewards", "rendered"]

_DPI = 170
_ENDLESS_POINTS = 50


def _fix_layout(figure: Figure) -> Any:
    """Place everything once, not anew for each format, and return the box that holds it all."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(_DPI)
    FigureCanvasAgg(figure)
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
    figure.set_layout_engine(None)
    for legend in figure.legends:  # it would follow the cropped edge down, onto the footer
        legend.set_bbox_to_anchor((0, 0, 1, 1), figure.transFigure)
    return figure.get_tightbbox().padded(0.1)


def rendered(draw: Drawing, provenance: dict[str, Any]) -> dict[str, bytes]:
    """The figure as PNG and PDF. A footer and the metadata say where it came from."""
    import matplotlib

    record = json.dumps(without_nan(provenance))
    metadata: dict[str, dict[str, Any]] = {
        "png": {"Description": record},
        "pdf": {"Subject": record, "CreationDate": None},
    }
    brief = [f"{key} {provenance[key]}" for key in ("instance", "seed") if key in provenance]
    footer = ", ".join([*brief, f"rmab-env {provenance['version']}"])
    images = {}
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure = draw()
        figure.text(1, 0, plain(footer, 120), ha="right", va="top", size=5.5, color="grey")
        box = _fix_layout(figure)
        for suffix, fields in metadata.items():
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=_DPI, bbox_inches=box, metadata=fields)
            images[suffix] = image.getvalue()
    return images


def slot_curves(comparison: Comparison) -> dict[str, tuple[Any, Any, Any]]:
    """By policy, the slots, their mean rewards and their errors. Endless runs are thinned."""
    longest = max(each.slots for each in comparison.values())
    slots = np.arange(1, longest + 1)
    if comparison.instance.is_endless:
        slots = np.unique(np.geomspace(1, longest, _ENDLESS_POINTS).round().astype(int))
    return {
        name: (own := slots[slots <= x.slots], x.curve.means[own - 1], x.curve.stderrs[own - 1])
        for name, x in comparison.items()
    }


def plot_slot_rewards(ax: Axes, comparison: Comparison) -> None:
    """Draw each policy's mean reward slot by slot, with its 95% band.

    Args:
        ax: The Matplotlib axes to draw on.
        comparison: The result of `compare`.

    >>> plot_slot_rewards(plt.gca(), compare("six-arm", ["myopic"], episodes=100))
    """
    curves = slot_curves(comparison)
    slots = max((own for own, _, _ in curves.values()), key=len)
    means, margins = {}, {}
    for name, (own, *columns) in curves.items():  # some runs may have been lengthened
        means[name], errors = np.pad(
            columns, [(0, 0), (0, len(slots) - len(own))], constant_values=np.nan
        )
        margins[name] = student_factor(comparison[name].curve.count) * errors
    plot_curves(ax, slots, means, margins)
    if comparison.instance.is_endless:
        ax.set_xscale("log")
    ax.set(xlabel="slot", ylabel="mean reward in the slot")
