"""The search that chose each method's settings for the scoreboard."""

import statistics
from pathlib import Path
from typing import Any

from rmab_env import InputError
from rmab_env.support.result import Row, Table
from rmab_experiments.reports.report import Report, grouped
from rmab_experiments.runs.scoreboard import entries
from rmab_experiments.runs.scoreboard.entries import Entry
from rmab_experiments.runs.scoreboard.options import Options
from rmab_experiments.runs.scoreboard.tuning import CANDIDATES, best_rows, settings_text
from rmab_experiments.runs.summaries import check_replaceable


def run(seed: int, folder: Path | None = None, **flags: Any) -> Report:
    """Try every candidate on the practice instances of each task. `flags` are `Options`."""
    if refused := flags.keys() & {"instance", "agents", "learners", "seeds", "untuned"}:
        raise InputError(
            f"the search tunes the shipped methods once, so it takes no {min(refused)}"
        )
    options = Options(**flags)
    pairs, notes = options.pairs()
    pairs = [(task, method) for task, method in pairs if task.tuned or options.tasks]
    wanted = [
        Entry(practice, method, settings, 2 * seed + number)
        for task, method in pairs
        for settings in CANDIDATES.get(method.name, [])
        for number, practice in enumerate(task.practice())
    ]
    if folder and not options.force:
        shared: Row = {"effort": [options.checked_effort()], "seed": [seed]}
        tried, names = {"search": [x.names for x in wanted]}, {"search": ("task", "policy")}
        check_replaceable(folder / "tuning.json", shared, tried, names)
    runs = entries.finish(wanted, options.checked_effort(), options.runner(folder))
    rows = []
    for (task, method, settings, _), scale, outcome, _ in runs:
        if "error" in outcome:
            raise InputError(f"{method.name} failed on {task.source}: {outcome['error']}")
        rows.append(
            {"task": task.name, "policy": method.name}
            | {"candidate": CANDIDATES[method.name].index(settings)}
            | {"settings": settings_text(settings)}
            | {"score": scale.score(outcome["mean"])}
        )
    search = [
        group[0] | {"score": round(statistics.fmean(row["score"] for row in group), 4)}
        for group in grouped(rows, "task", "policy", "candidate").values()
    ]
    method_note = (
        "A score is the mean of two runs, on instances that the scoreboard does not use. The best "
        "of several noisy scores is too high, so quote the scoreboard's."
    )
    tables = [Table("search", search), Table("chosen", best_rows(search), "The chosen settings")]
    return Report("tuning", {"seed": seed, "effort": options.effort}, tables, [method_note, *notes])
