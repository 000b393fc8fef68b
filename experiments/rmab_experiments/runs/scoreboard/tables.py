"""Finished runs as scores: by run, by task and over tasks.

The interquartile mean and its stratified bootstrap follow Agarwal et al., arXiv:2108.13264.
"""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.support.arrays import Floats
from rmab_env.support.result import Row
from rmab_experiments.evaluate.estimates import Estimate, gap_percent, student_factor
from rmab_experiments.reports.report import grouped, instance_settings
from rmab_experiments.runs.scoreboard.entries import Run, Scale
from rmab_experiments.runs.scoreboard.tasks import ScoredTask
from rmab_experiments.runs.scoreboard.trials import Point

_RESAMPLES = 5_000


def interquartile_mean(scores: Floats) -> Floats:
    """Along the last axis, the mean without the lowest and the highest quarter, rounded down."""
    count = scores.shape[-1]
    return np.asarray(np.sort(scores)[..., count // 4 : count - count // 4].mean(axis=-1))


def aggregate(scores: ArrayLike) -> Row:
    """The interquartile mean of (tasks, seeds) scores, with its 95% interval.

    Each task's seeds are resampled apart from the others'. The tasks themselves are fixed. The
    percentile interval is too narrow with few seeds, so it is widened as Student's is for a mean.
    """
    table = np.asarray(scores, dtype=float)
    tasks, seeds = table.shape
    picks = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, tasks, seeds))
    resampled = table[np.arange(tasks)[:, None], picks].reshape(_RESAMPLES, -1)
    middle = float(interquartile_mean(table.ravel()))
    low, high = np.percentile(interquartile_mean(resampled), [2.5, 97.5]).tolist()
    widening = student_factor(tasks * (seeds - 1) + 1) / 1.96 * math.sqrt(seeds / (seeds - 1))
    margin = widening * (high - low) / 2
    return {"iqm": middle, "margin": margin, "low": middle - margin, "high": middle + margin}


def task_settings(task: ScoredTask) -> Row:
    described = {"task": task.name, **instance_settings(task.instance)}
    described |= {} if task.is_users else {"instance": task.source}
    return described | {"observations": task.observations, "steps": task.steps, "draws": task.draws}


def task_rows(scales: dict[ScoredTask, Scale]) -> list[Row]:
    rows = [
        task_settings(task) | {"random": random, "best": best.value, "best_is": best.kind}
        for task, (random, best) in scales.items()
    ]
    unset = dict.fromkeys(key for row in rows for key in row)  # only some tasks have rules
    return [unset | row for row in rows]


def result_rows(runs: list[Run]) -> list[Row]:
    return [
        run.names
        | {
            "kind": run.entry.method.kind,
            "value": run.outcome["mean"],
            "stderr": run.outcome["stderr"],
            "gap_percent": gap_percent(run.outcome["mean"], run.scale.best.value),
            "score": run.scale.score(run.outcome["mean"]),
            "steps": Point(*curve[-1]).steps if (curve := run.outcome["curve"]) else None,
            "seconds": run.outcome["seconds"] if curve else None,
        }
        for run in runs
    ]


def curve_rows(runs: list[Run]) -> list[Row]:
    return [
        run.names | point._asdict() | {"score": run.scale.score(point.mean)}
        for run in runs
        for point in map(Point._make, run.outcome["curve"])
    ]


def _late_gain(curves: list[Row]) -> Row:
    """What the second half of training added to the score. It is about 0 for a level curve."""
    gains = []
    for points in grouped(curves, "training_seed").values():
        steps, scores = np.transpose([(point["steps"], point["score"]) for point in points])
        gains.append(scores[-1] - np.interp(steps[-1] / 2, steps, scores))
    if len(curves) == len(gains):  # one point for each seed, or none
        return dict.fromkeys(("late_gain", "late_gain_margin"))
    gain = Estimate.of(np.array(gains))
    return {"late_gain": gain.mean, "late_gain_margin": gain.margin}


def _value(results: list[Row]) -> Row:
    found = aggregate([[row["value"] for row in results]])
    return {"value": found["iqm"], "value_margin": found["margin"]}


def score_rows(results: list[Row], curves: list[Row]) -> list[Row]:
    """A row for each task and method, over its seeds."""
    points = grouped(curves, "task", "policy")
    return [
        {"task": task, "policy": policy, "kind": rows[0]["kind"]}
        | aggregate([[row["score"] for row in rows]])
        | _value(rows)
        | {"steps": max(row["steps"] or 0 for row in rows) or None}
        | _late_gain(points.get((task, policy), []))
        for (task, policy), rows in grouped(results, "task", "policy").items()
    ]


def overall_rows(results: list[Row]) -> list[Row]:
    """For each set of tasks that some method ran, every method that ran them all, best first.

    Aggregates over different tasks cannot be compared, so each set is a ranking of its own.
    """
    groups, ran = grouped(results, "task", "policy"), defaultdict(list)
    for task, policy in groups:
        ran[policy].append(task)
    sets = dict.fromkeys(tuple(tasks) for tasks in ran.values() if len(tasks) > 1)
    rows = []
    for tasks in sorted(sets, key=len, reverse=True):
        ranking: list[Row] = [
            {"tasks": list(tasks), "policy": policy}
            | aggregate([[row["score"] for row in groups[x, policy]] for x in tasks])
            for policy in ran
            if set(tasks) <= set(ran[policy])
        ]
        rows += sorted(ranking, key=lambda row: -row["iqm"])
    return rows
