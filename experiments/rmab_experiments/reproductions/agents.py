"""The scoreboard: agents and learners on a fixed set of tasks, beside policies that know them."""

from pathlib import Path
from typing import Any

from rmab_env.support import checks
from rmab_env.support.limits import MAX_SEEDS
from rmab_env.support.result import Row, Table
from rmab_experiments.reports.report import Report
from rmab_experiments.runs.scoreboard import entries, tables
from rmab_experiments.runs.scoreboard.entries import Entry, Run
from rmab_experiments.runs.scoreboard.figure import curves_figure
from rmab_experiments.runs.scoreboard.options import FOLDER, SEEDS, Options
from rmab_experiments.runs.scoreboard.tuning import tuned_settings
from rmab_experiments.runs.summaries import check_replaceable

_SCORES = dict.fromkeys(("iqm", "low", "high", "late_gain", "late_gain_margin"), ".3f")


def run(seed: int, folder: Path | None = None, **flags: Any) -> Report:
    """Run what `folder` lacks, or everything if there is no folder. `flags` are `Options`."""
    options = Options(**flags)
    seeds = checks.whole_number("seeds", options.seeds, SEEDS, MAX_SEEDS)
    seed = checks.whole_number("seed", seed, low=0, limit=2**32 // seeds - 1)
    effort, (pairs, notes) = options.checked_effort(), options.pairs()
    wanted = [
        Entry(task, method, {} if options.untuned else tuned_settings(task.name, method.name), own)
        for task, method in pairs
        for own in range(seeds * seed, seeds * (seed + 1))
    ]
    if folder and not options.force:
        shared: Row = {"effort": [effort], "tuned": [not options.untuned], "seed": [seed]}
        shared["seeds"] = [*range(seeds + 1)]
        rows = [entry.names for entry in wanted]
        check_replaceable(folder / "agents.json", shared, {"results": rows}, {"results": rows[0]})
    runs = entries.finish(wanted, effort, options.runner(folder))
    ran = sum(run.is_new for run in runs)
    notes.append(f"{ran} runs were made, and {len(runs) - ran} were reused from {FOLDER}.")
    settings = {"seed": seed, "seeds": seeds, "effort": effort, "tuned": not options.untuned}
    return _report(runs, settings, notes)


def _report(runs: list[Run], settings: Row, notes: list[str]) -> Report:
    tasks = tables.task_rows({run.entry.task: run.scale for run in runs})
    failed = {run.entry[:2]: run for run in runs if "error" in run.outcome}
    failures = [run.names | run.outcome for run in failed.values()]
    # A method's surviving seeds would flatter it, so it is scored only where all of them finished.
    runs = [run for run in runs if run.entry[:2] not in failed]
    results, curves = tables.result_rows(runs), tables.curve_rows(runs)
    scores = tables.score_rows(results, curves)
    method = (
        "A score is 0 for random, and 1 for the optimum or upper bound. iqm is the interquartile "
        f"mean over {settings['seeds']} seeds a task, and low to high its 95% stratified bootstrap "
        "interval, which is too narrow with few seeds. The late gain is what the second half of "
        "training added: where it is above 0, more effort would raise the score."
    )
    shown = [
        Table("results", results),
        Table("tasks", tasks, "Tasks", {"fingerprint": None}),
        Table("scores", scores, "Scores by task", _SCORES),
        Table("overall", tables.overall_rows(results), "Scores over the same tasks", _SCORES),
        Table("failures", failures, "Failed runs, which the next call tries again"),
        Table("learning_curves", curves),
    ]
    figures = {"agents": lambda: curves_figure(curves, scores)} if curves else {}
    return Report("agents", settings, shown, [method, *notes], figures)
