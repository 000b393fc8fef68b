"""What a scoreboard prints, plots and saves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate import drawing
from rmab_experiments.reports.report import Report
from rmab_experiments.runs.scoreboard import tables
from rmab_experiments.runs.scoreboard.entries import Run
from rmab_experiments.runs.scoreboard.figure import Curves

_HIDDEN = dict.fromkeys(("low", "high", "fingerprint"))


@dataclass(frozen=True, repr=False)
class Scoreboard(Report):
    """The result of `scoreboard`, with a row for each task and method.

    The tables by name are "scores", "overall" (over several tasks), "results" (a row for each
    run), "learning_curves", "tasks" and "failures".

    >>> len(scoreboard("six-arm", ["myopic"], seeds=3).rows("results"))
    3
    """

    def rows(self, table: str | None = None) -> list[Row]:
        """The rows of the table of this name, or the scores, for `pandas.DataFrame`."""
        return super().rows(table or "scores")

    def to_latex(self, columns: Sequence[str] | None = None, **layout: Any) -> str:
        """The scores as LaTeX, with the options of any result, such as `against="task"`."""
        scores = [x._replace(headings={"iqm": "score (IQM)"}) for x in self.tables if x.rivals]
        return Report(self.name, self.settings, scores).to_latex(columns, **layout)

    def plot(self, ax: drawing.Axes | None = None) -> Any:
        """Draw the learning curves, with a band from the lowest seed to the highest.

        Args:
            ax: Matplotlib axes to draw on, if there is one task. The default is a new figure.

        Returns:
            The Matplotlib figure.
        """
        curves = Curves(self.rows("learning_curves"), self.rows())
        return drawing.in_pyplot(curves.figure) if ax is None else curves.draw_on(ax)


def scoreboard_of(runs: list[Run], settings: Row, notes: list[str]) -> Scoreboard:
    tasks = tables.task_rows({run.entry.task: run.scale for run in runs})
    failed = {run.entry[:2]: run for run in runs if "error" in run.outcome}
    failures = [run.names | run.outcome for run in failed.values()]
    # A method's surviving seeds would flatter it, so it is scored only where all of them finished.
    runs = [run for run in runs if run.entry[:2] not in failed]
    results, curves = tables.result_rows(runs), tables.curve_rows(runs)
    scores, overall = tables.score_rows(results, curves), tables.overall_rows(results)
    method = (
        "A score is 0 for random, and 1 for the optimum or upper bound. iqm is the interquartile "
        f"mean of the scores over {settings['seeds']} seeds a task, with a 95% bootstrap margin, "
        "and value is that of the rewards. The late gain is what the second half of training "
        "added: where it is above 0, more effort would raise the score."
    )
    shown = [
        Table("results", results),
        Table("tasks", tasks, "Tasks", _HIDDEN),
        Table("scores", scores, "Scores by task", _HIDDEN, {}, "policy", ["task"]),
        Table("overall", overall, "Scores over the same tasks", _HIDDEN, {}, "policy", ["tasks"]),
        Table("failures", failures, "Failed runs, which the next call tries again"),
        Table("learning_curves", curves),
    ]
    figures = {"agents": Curves(curves, scores).figure} if curves else {}
    return Scoreboard("agents", settings, shown, [method, *notes], figures)
