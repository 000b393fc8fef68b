"""Score methods over several seeds. `rmab reproduce agents` is this from the shell."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rmab_env.files.paths import PathLike, checked_path
from rmab_env.support import checks
from rmab_env.support.limits import MAX_SEEDS
from rmab_env.support.progress import Progress, reporting
from rmab_env.support.result import Row
from rmab_experiments.reports.report import check_folder
from rmab_experiments.runs.scoreboard import entries
from rmab_experiments.runs.scoreboard.entries import Entry
from rmab_experiments.runs.scoreboard.options import FOLDER, SEEDS, Options
from rmab_experiments.runs.scoreboard.result import Scoreboard, scoreboard_of
from rmab_experiments.runs.scoreboard.tables import task_settings
from rmab_experiments.runs.scoreboard.tuning import tuned_settings
from rmab_experiments.runs.summaries import check_replaceable


def scoreboard(
    instance: Any = None,
    methods: Any = None,
    seeds: int = 5,
    steps: int | None = None,
    out: PathLike | None = None,
    *,
    observations: str | None = None,
    resample: bool = False,
    draws: int | None = None,
    tasks: str | Sequence[str] = (),
    effort: float = 1.0,
    untuned: bool = False,
    seed: int = 0,
    reuse: bool = False,
    force: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Scoreboard:
    """Train each method with several seeds, and score it from 0 for random to 1 for the best.

    Args:
        instance: A name, a path, an `Instance`, or a family as a function of `seed`. Or a list of
            those, or a dict that names them. With no instance and no `tasks`, all tasks are run.
        methods: A list, or a dict that labels them. Each is a function of `(env, steps, seed)`
            that returns an agent with `predict`, or yields `(steps so far, agent)`; "ppo", "dqn"
            or "shared"; a learner; or a policy. The default is the built-in ones that apply.
        seeds: The runs of each method, at least 3.
        steps: The slots of training. The default is 60,000, and 10,000 for a learner.
        out, reuse, force, workers, scheduler, progress: As in `study`.
        observations: What agents see: "beliefs", the default, or "history".
        resample: Take a name as a family, and train on new arms in every episode.
        draws: A family is scored on so many instances, from seed 0 on. The default is 100.
        tasks: Shipped tasks by name. Each has its own steps, observations and draws.
        effort: Multiplies all steps.
        untuned: Give built-in methods their defaults on the shipped tasks, as on any other.
        seed: Selects another set of seeds.

    Returns:
        A `Scoreboard`. A method with a failed run gets no score there, and gives a warning.

    Raises:
        InputError: If an argument is invalid, an instance has no bound above random play, or
            `out` holds another scoreboard.

    >>> board = scoreboard("six-arm", ["whittle", "plug-in"], seeds=3, steps=200)
    >>> [row["policy"] for row in board.rows()]
    ['whittle', 'plug-in']
    """
    folder = None if out is None else checked_path(out)
    design = instance, methods, tasks, seeds, steps, observations, resample, draws, effort, untuned
    with reporting(progress):
        found = scored(Options(*design, reuse, force, workers, scheduler), seed, folder)
    if folder:
        found.save(folder)
    if failures := found.rows("failures"):
        message = f'some runs failed; see rows("failures"). The first: {failures[0]["error"]}'
        warnings.warn(message, stacklevel=2)
    return found


def scored(options: Options, seed: int, folder: Path | None) -> Scoreboard:
    """Run what `folder` lacks, or everything if there is no folder."""
    seeds = checks.whole_number("seeds", options.seeds, SEEDS, MAX_SEEDS)
    seed = checks.whole_number("seed", seed, low=0, limit=2**32 // seeds - 1)
    effort, (pairs, notes) = options.checked_effort(), options.pairs()
    tuned = not checks.flag("untuned", options.untuned)
    wanted = [
        Entry(task, x, tuned_settings(task.name, x.shipped) if tuned and task.tuned else {}, own)
        for task, x in pairs
        for own in range(seeds * seed, seeds * (seed + 1))
    ]
    if folder:
        check_folder("agents", folder)
    if folder and not checks.flag("force", options.force):
        shared: Row = {"effort": [effort], "tuned": [tuned], "seed": [seed]}
        shared["seeds"] = [*range(seeds + 1)]
        rows = {"results": [x.names for x in wanted], "tasks": [task_settings(x) for x, _ in pairs]}
        same = ("task", "fingerprint", "observations", "steps", "draws")
        columns = {"results": rows["results"][0], "tasks": same}
        check_replaceable(folder / "agents.json", shared, rows, columns)
    runs = entries.finish(wanted, effort, options.runner(folder))
    if folder:
        ran = sum(run.is_new for run in runs)
        notes.append(f"{ran} runs were made, and {len(runs) - ran} were reused from {FOLDER}.")
    return scoreboard_of(
        runs, {"seed": seed, "seeds": seeds, "effort": effort, "tuned": tuned}, notes
    )
