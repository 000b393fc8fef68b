"""A study's rows as panels of curves over one key of its grid, or of intervals if it has none."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rmab_env import InputError
from rmab_env.support import checks
from rmab_env.support.result import Row
from rmab_env.support.rounding import with_margin
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.drawing import plain
from rmab_experiments.reports.report import grouped

_PANELS_SHOWN = 24
_TICKS_SHOWN = 8
_SLOPES_INSIDE = 3
_GAP_MARGIN = "gap_margin_percent"
_MARGINS = {
    "gap_percent": _GAP_MARGIN,
    "mean": "margin",
    "regret": "margin",
    "difference": "difference_margin",
    "evenness": "evenness_margin",
}


def gap_slopes(rows: list[Row]) -> list[Row]:
    """Each policy's least-squares slope of log gap on log arms, from rows that differ in arms.

    It takes the gaps that exceed their margins, and have the same reference as with the most arms.
    Its margin is that which the gaps' own margins give it.
    """
    slopes, reference = [], max(rows, key=lambda row: row["arms"])["gap_to"]
    clear = [x for x in rows if x["gap_to"] == reference and x["gap_percent"] > x[_GAP_MARGIN]]
    for policy, own in grouped(clear, "policy").items():
        if len(own) > 1:
            arms, gaps, margins = np.array(
                [[row[key] for row in own] for key in ("arms", "gap_percent", _GAP_MARGIN)]
            )
            centred = np.log(arms) - np.log(arms).mean()
            weights = centred / (centred @ centred)
            slope, margin = weights @ np.log(gaps), np.linalg.norm(weights * margins / gaps)
            slopes.append(
                {"policy": policy, "slope": float(slope), "margin": float(margin)}
                | {"from_arms": int(arms.min()), "to_arms": int(arms.max()), "gap_to": reference}
            )
    return slopes


class Chart:
    """The arguments are those of `Study.plot`, with the rows, the grid's keys and a mean's name."""

    def __init__(
        self,
        rows: list[Row],
        keys: Sequence[str] = (),
        x: str | None = None,
        y: Sequence[str] = (),
        objective: str = "reward",
    ) -> None:
        self._labels = {"mean": objective, "difference": "difference from the baseline"}
        if not rows:
            raise InputError("there is nothing to plot, as every cell failed")
        varied = [key for key in keys if len(grouped(rows, key)) > 1]
        self._x = next(iter(sorted(varied, key=lambda key: key != "arms")), None)
        if x is not None:
            self._x = checks.one_of("key of the grid", x, keys)
        known = [column for column in _MARGINS if column in rows[0]]
        self._ys = [checks.one_of("column", each, known) for each in y] or [""]
        self._who = "policy" if "policy" in rows[0] else "learner"
        self._names = list(grouped(rows, self._who))
        self._others = [key for key in varied if key != self._x]
        groups = grouped(rows, "instance", *self._others).values()
        self._panels = [(own, each) for own in groups for each in self._ys][:_PANELS_SHOWN]

    def figure(self, make: Any = None) -> "drawing.Figure":
        columns, curves = 4 if len(self._panels) > 6 else 3, len(self._names) * bool(self._x)
        # Many slopes would cover the curves, so they stand beside a wider panel.
        has_slopes = self._x == "arms" and any(y in ("", "gap_percent") for y in self._ys)
        beside = has_slopes and curves > _SLOPES_INSIDE
        size = (4.2 + 1.8 * beside, 3.2) if self._x else (4.4, 1 + 0.2 * len(self._names))
        draw = functools.partial(self._draw, beside=beside)
        legend = min(curves, 2 * min(len(self._panels), columns) + 1)
        return drawing.panels(draw, self._panels, size, columns, legend=legend)(make)

    def draw_on(self, ax: "drawing.Axes") -> Any:
        if len(self._panels) > 1:
            raise InputError(f"this study needs {len(self._panels)} panels, so leave out ax")
        self._draw(ax, self._panels[0])
        if self._x:
            ax.legend(handles=ax.get_lines())
        return ax.figure

    def _draw(self, ax: "drawing.Axes", panel: tuple[list[Row], str], beside: bool = False) -> None:
        rows, y = panel
        known = (key for key in _MARGINS if not any(math.isnan(x.get(key, math.nan)) for x in rows))
        y = y or next(known)
        is_gap = y == "gap_percent"
        label = drawing.gap_title(rows) if is_gap else self._labels.get(y, y)
        settings = (f"{key} {rows[0][key]}" for key in self._others)
        ax.set_title(plain(", ".join([rows[0]["instance"], *settings])))
        if not self._x:
            drawing.draw_estimates(ax, rows, self._who, y, _MARGINS[y], label)
            return
        self._draw_curves(ax, rows, self._x, y)
        ax.set(xlabel=plain(self._x.replace("_", " ")), ylabel=label)
        if is_gap:
            drawing.scale_gaps(ax, "y", rows)
        if is_gap and self._x == "arms":
            self._write_slopes(ax, rows, beside)
            solved = [row["arms"] for row in rows if row["gap_to"] == "optimum"]
            if 0 < len(solved) < len(rows):  # a curve jumps where its reference changes
                ax.axvspan(min(solved) / 1.2, max(solved) * 1.2, color="#F0F0F0", zorder=0)
                ax.set_ylabel("gap to the optimum (grey) or bound (%)")

    def _write_slopes(self, ax: "drawing.Axes", rows: list[Row], beside: bool) -> None:
        from matplotlib.legend import Legend

        if fits := gap_slopes(rows):
            lines = [ax.get_lines()[self._names.index(fit["policy"])] for fit in fits]
            form = "{} ({from_arms:,} to {to_arms:,})"
            texts = [form.format(with_margin(x["slope"], x["margin"], ".2f"), **x) for x in fits]
            place: Row = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
            look: Row = {"fontsize": 7, "title_fontsize": 7, "labelspacing": 0.2} | place
            ax.add_artist(Legend(ax, lines, texts, title="slope (arms)", **look)).set_clip_on(False)

    def _draw_curves(self, ax: "drawing.Axes", rows: list[Row], x: str, y: str) -> None:
        ticks = list(grouped(rows, x))
        is_numeric = all(type(tick) in (int, float) and math.isfinite(tick) for tick in ticks)
        ticks = sorted(ticks) if is_numeric else ticks
        found = {(row[self._who], row[x]): row for row in rows}
        values, margins = (
            {
                name: [found.get((name, tick), {}).get(key, math.nan) for tick in ticks]
                for name in self._names
            }
            for key in (y, _MARGINS[y])
        )
        places = ticks if is_numeric else list(range(len(ticks)))
        drawing.plot_curves(ax, places, values, margins, legend=False)
        if is_numeric and 0 < 10 * ticks[0] <= ticks[-1]:
            ax.set_xscale("log")
        step = math.ceil(len(ticks) / _TICKS_SHOWN) if is_numeric else 1
        names = [plain("none" if tick is None else str(tick), 16) for tick in ticks]
        ax.set_xticks(places[::step], names[::step])
        ax.set_xticks([], minor=True)
