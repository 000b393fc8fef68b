"""The learning curves, a panel for each task."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

from rmab_env import InputError
from rmab_env.support.result import Row
from rmab_experiments.evaluate import drawing
from rmab_experiments.reports.report import grouped
from rmab_experiments.runs.scoreboard.tables import interquartile_mean

_DASHES = ("--", ":", "-.", "-")


def _plot_seeds(ax: Axes, points: list[Row], colour: str, marker: str) -> Line2D:
    """The interquartile mean over seeds, in a band from the lowest to the highest."""
    runs = grouped(points, "training_seed").values()
    by_seed = [sorted((point["steps"], point["score"]) for point in run) for run in runs]
    steps = np.unique([point["steps"] for point in points])
    steps = steps[steps > 0] if steps.any() else steps  # the axis is logarithmic
    scores = np.stack([np.interp(steps, *np.transpose(run)) for run in by_seed], 1)
    ax.fill_between(steps, scores.min(1), scores.max(1), color=colour, alpha=0.15, linewidth=0)
    ax.vlines(steps[-1], scores[-1].min(), scores[-1].max(), color=colour, linewidth=0.8)
    style = {"marker": marker, "markersize": 3, "markerfacecolor": "none", "linewidth": 1.2}
    return ax.plot(steps, interquartile_mean(scores), color=colour, **style)[0]  # type: ignore[arg-type]


class Curves:
    """Each method keeps its look in every panel. Policies are level lines."""

    def __init__(self, curves: list[Row], scores: list[Row]) -> None:
        self._curves, self._scores = grouped(curves, "task"), grouped(scores, "task")
        if not scores:
            raise InputError('no method has a score; see rows("failures")')
        styles = zip(itertools.cycle(drawing.COLOURS), itertools.cycle("osD^vPX"))
        self._styles = dict(zip(grouped(curves, "policy"), styles, strict=False))
        policies = [*grouped([row for row in scores if row["kind"] == "policy"], "policy")]
        if len(policies) > len(_DASHES):
            policies = [name for name in policies if name in ("myopic", "whittle")]
        self._levels = dict(zip(policies, _DASHES, strict=False))
        self._lines: dict[str, Line2D] = {}

    def _plot(self, ax: Axes, task: str) -> None:
        for name, points in grouped(self._curves.get(task, []), "policy").items():
            self._lines[name] = _plot_seeds(ax, points, *self._styles[name])
        for row in self._scores[task]:
            if dashes := self._levels.get(name := row["policy"]):
                self._lines[name] = ax.axhline(row["iqm"], color="grey", ls=dashes, linewidth=1)
        ax.set(title=drawing.plain(task, 40), xlabel="slots of experience", ylabel="score")
        low = -0.05 if len(self._scores) > 1 else 0.95  # a lone panel need not match others
        ax.set(xscale="log", ylim=(min(ax.get_ylim()[0], low), max(ax.get_ylim()[1], 1.05)))
        steps = (1, 2, 5) if ax.get_xlim()[1] < 100 * ax.get_xlim()[0] else (1,)
        ax.xaxis.set(major_locator=LogLocator(subs=steps), minor_locator=NullLocator())
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))

    def _legend(self) -> tuple[list[Line2D], list[str]]:
        names = sorted(self._lines, key=lambda name: name in self._levels)
        return [self._lines[name] for name in names], [drawing.plain(name, 24) for name in names]

    def figure(self, make: Any = None) -> Figure:
        across = min(len(self._scores), 3)
        size = (3.4, 2.7) if across > 1 else (4.8, 3.4)
        figure = drawing.panels(self._plot, self._scores, size)(make)
        figure.legend(*self._legend(), loc="outside upper center", ncols=max(3, 2 * across - 1))
        return figure

    def draw_on(self, ax: Axes) -> Any:
        if len(self._scores) > 1:
            raise InputError("each task needs a panel of its own, so give no ax")
        self._plot(ax, *self._scores)
        ax.legend(*self._legend())
        return ax.figure
