"""The learning curves, a panel for each task."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rmab_env.support.result import Row
from rmab_experiments.evaluate import drawing
from rmab_experiments.reports.report import grouped
from rmab_experiments.runs.scoreboard.tables import interquartile_mean

_LEVELS = {"myopic": ":", "whittle": "--"}


def _plot_seeds(ax: Axes, points: list[Row], colour: str, marker: str) -> Line2D:
    """The interquartile mean over seeds, in a band from the lowest to the highest."""
    runs = grouped(points, "training_seed").values()
    by_seed = [sorted((point["steps"], point["score"]) for point in run) for run in runs]
    steps = np.unique([point["steps"] for point in points])
    steps = steps[steps > 0] if steps.any() else steps  # the axis is logarithmic
    scores = np.stack([np.interp(steps, *np.transpose(run)) for run in by_seed], 1)
    ax.fill_between(steps, scores.min(1), scores.max(1), color=colour, alpha=0.15, linewidth=0)
    style = {"marker": marker, "markersize": 3, "markerfacecolor": "none", "linewidth": 1.2}
    return ax.plot(steps, interquartile_mean(scores), color=colour, **style)[0]  # type: ignore[arg-type]


def curves_figure(curves: list[Row], scores: list[Row]) -> Figure:
    by_task = grouped(curves, "task")
    styles = zip(itertools.cycle(drawing.COLOURS), itertools.cycle("osD^vPX"))
    methods = dict(zip(grouped(curves, "policy"), styles, strict=False))
    lines, levels = {}, {}

    def plot(ax: Axes, task: str) -> None:
        for name, points in grouped(by_task[task], "policy").items():
            lines[name] = _plot_seeds(ax, points, *methods[name])
        for row in scores:
            if row["task"] == task and (name := row["policy"]) in _LEVELS:
                levels[name] = ax.axhline(row["iqm"], color="grey", ls=_LEVELS[name], linewidth=1)
        ax.set(title=task, xscale="log", xlabel="slots of experience", ylabel="score")
        ax.set_ylim(min(ax.get_ylim()[0], -0.05), max(ax.get_ylim()[1], 1.05))

    figure = drawing.panels(plot, by_task, (3.4, 2.7))()
    lines |= levels
    labels = [drawing.plain(name, 24) for name in lines]
    figure.legend(
        lines.values(), labels, loc="outside upper center", ncols=3 * min(len(by_task), 3)
    )
    return figure
