"""A study's seeds pooled into rows, with paired differences, gaps and figures.

Where all seeds have the same arms, an interval is over all their episodes. Where the arms vary,
the episodes of a seed share its arms, so the interval is over the seeds' means.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rmab_env import InputError, Instance
from rmab_env.support.errors import unknown
from rmab_env.support.result import Row, Table
from rmab_env.support.text import counted
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.comparison import FORMATS, per_arm, unsettled_notes
from rmab_experiments.evaluate.controlled import sharpest
from rmab_experiments.evaluate.estimates import (
    Doubt,
    Estimate,
    doubted,
    student_factor,
    unpack_residuals,
)
from rmab_experiments.evaluate.gaps import NO_REFERENCE, Reference
from rmab_experiments.evaluate.spans import objective_of
from rmab_experiments.reports import headlines, study_plots
from rmab_experiments.reports.report import Report, grouped, instance_settings

COLUMNS = {"instance", "policy", "learner", "seeds", "mean", "regret", "stderr", "margin"}
COLUMNS |= {"difference", "difference_margin", "gap_percent", "gap_margin_percent", "gap_to"}
COLUMNS |= {"reference_value", "error", "per_arm", "per_arm_margin", "settled"}
COLUMNS |= {"evenness", "evenness_margin"}

_UNKNOWN = Estimate(math.nan, math.nan, np.empty(0))


class Site(NamedTuple):
    """One instance at one point of the grid. Each list has an entry for each seed."""

    where: Row
    instances: list[Instance]
    outcomes: dict[str | None, list[Row]]  # by policy; None has the optimum or the bound

    @property
    def varies(self) -> bool:
        return len({each.fingerprint for each in self.instances}) > 1

    def finished(self, *labels: str) -> list[int]:
        """The positions of the seeds at which all of these policies have a result."""
        seeds = range(len(self.instances))
        return [n for n in seeds if not any("error" in self.outcomes[x][n] for x in labels)]

    def pooled(self, label: str, samples: int) -> Row:
        """The seeds' estimates as one, where each is the mean of so many samples."""
        results = [self.outcomes[label][n] for n in self.finished(label)]
        count, means = len(results), [result["mean"] for result in results]
        if self.varies:
            found = Estimate.of(np.array(means))
        elif "counts" in results[0] and (count > 1 or "doubt" in results[0]):
            found = self._sharpest(samples, results)
        elif "doubt" in results[0]:
            found = Estimate.of(
                np.hstack([x["mean"] + unpack_residuals(x["residuals"]) for x in results])
            )
        else:
            stderr = math.hypot(*(result["stderr"] for result in results)) / count
            mean, margin = (
                math.fsum(means) / count,
                stderr * student_factor(count * (samples - 1) + 1),
            )
            return {"seeds": count, "mean": mean, "stderr": stderr, "margin": margin}
        found = self._doubted(found, label)
        return {"seeds": count, "mean": found.mean, "stderr": found.stderr, "margin": found.margin}

    def _doubted(self, found: Estimate, *labels: str) -> Estimate:
        """Widened by the mean doubt of each policy's cells, as pooling them removes no bias."""
        doubts = []
        for label in labels:
            if own := [x["doubt"] for x in self.outcomes[label] if "doubt" in x]:
                rare, bias = np.mean(own, axis=0).tolist()
                doubts.append(Doubt(0.0 if self.varies else rare, bias))
        return doubted(found, doubts)

    def _sharpest(self, episodes: int, *policies: Sequence[Row]) -> Estimate:
        """The controlled estimate from all of a policy's cells, or of its lead over a second."""
        counts = [
            np.hstack(
                [[mean + unpack_residuals(x) for mean, x in cell["counts"]] for cell in cells]
            )
            for cells in policies
        ]
        batch = episodes * len(policies[0]) / counts[0].shape[1]
        return sharpest(self.instances[0], counts[0], counts[1] if counts[1:] else None, batch)

    def gap(self, label: str, pooled: Row) -> Row:
        """Where the arms vary, each seed's gap is to its own optimum or bound."""
        seeds, outcomes = self.finished(label), self.outcomes[None]
        best = [NO_REFERENCE if "error" in outcomes[n] else Reference(**outcomes[n]) for n in seeds]
        if not self.varies:
            row = best[0].gap(pooled["mean"], pooled["margin"])
            return row | {"reference_value": best[0].value}
        rows = [x.gap(self.outcomes[label][n]["mean"], 0) for n, x in zip(seeds, best, strict=True)]
        gap, kinds = Estimate.of(np.array([x["gap_percent"] for x in rows])), {x.kind for x in best}
        kind = None if None in kinds else "optimum" if kinds == {"optimum"} else "upper bound"
        row = {"gap_percent": gap.mean, "gap_margin_percent": gap.margin, "gap_to": kind}
        if "doubt" in self.outcomes[label][seeds[0]]:
            biases = [
                x.gap(0, self.outcomes[label][n]["doubt"][1])
                for n, x in zip(seeds, best, strict=True)
            ]
            row["gap_margin_percent"] += float(np.mean([x["gap_margin_percent"] for x in biases]))
        return row | {"reference_value": float(np.mean([each.value for each in best]))}

    def difference(self, first: str, second: str, sampling: Row) -> Estimate:
        """Paired by episode or run, or by seed where the arms vary."""
        paired = self._paired(first, second, sampling)
        return (
            paired
            if first == second or paired is _UNKNOWN
            else self._doubted(paired, first, second)
        )

    def _paired(self, first: str, second: str, sampling: Row) -> Estimate:
        pairs = [
            [self.outcomes[x][n] for x in (first, second)] for n in self.finished(first, second)
        ]
        if not pairs:
            return _UNKNOWN
        leads = np.array([a["mean"] - b["mean"] for a, b in pairs])
        if self.varies:
            return Estimate.of(leads)
        if first != second and all("counts" in each for pair in pairs for each in pair):
            return self._sharpest(sampling["episodes"], *zip(*pairs, strict=True))
        if not all("residuals" in each for pair in pairs for each in pair):
            return Estimate(float(leads.mean()), math.nan, leads)  # an earlier release's cells
        spread = np.array([[unpack_residuals(x["residuals"]) for x in pair] for pair in pairs])
        samples = leads[:, None] + spread[:, 0] - spread[:, 1]
        paired = Estimate.of(samples.ravel())
        return Estimate(float(leads.mean()), paired.stderr, paired.samples)


@dataclass(frozen=True, repr=False)
class Study(Report):
    """The results of `study`, with a row for each instance, point of the grid and policy.

    `rows()` gives the policies' table, or the learners' if there are only learners. The tables
    by name are "results", "learners", "cells" (a row for each seed), "instances" and "failures".
    With no horizon and several numbers of arms, "slopes" has how each policy's gap falls with them.

    >>> study("six-arm", ["myopic"], seeds=2, episodes=20).rows("cells")[1]["seed"]
    1
    """

    sites: Sequence[Site] = ()
    sampling: Mapping[str, Row] = field(default_factory=dict)  # by the policy's label

    def rows(self, table: str | None = None) -> list[Row]:
        """The rows of the table of this name, or the main ones, for `pandas.DataFrame`."""
        only_learners = all("runs" in each for each in self.sampling.values())
        return super().rows(table or ("learners" if only_learners else "results"))

    def difference(self, first: str, second: str, **where: Any) -> Estimate:
        """The first policy's result minus the second's, paired, at one point of the study.

        Args:
            first: A policy's label.
            second: Another's.
            **where: Values of `instance` and of the grid's keys that pick out one point.

        Returns:
            The difference, with its standard error and 95% interval.

        Raises:
            InputError: If a label is unknown, or `where` does not pick out one point.

        >>> from rmab_experiments import study
        >>> found = study("six-arm", ["myopic", "random"], {"horizon": [3, 6]}, episodes=100)
        >>> found.difference("myopic", "random", horizon=6).mean > 0
        True
        """
        for label in {first, second} - set(self.sampling):
            raise unknown("policy", label, list(self.sampling))
        if self.sampling[first] != self.sampling[second]:
            raise InputError("a policy's reward cannot be compared with a learner's regret")
        sites = [site for site in self.sites if where.items() <= site.where.items()]
        if len(sites) != 1:
            keys = ", ".join(self.sites[0].where)
            raise InputError(f"{len(sites)} points match; pick out one by its {keys}")
        return sites[0].difference(first, second, self.sampling[first])

    def plot(self, ax: drawing.Axes | None = None, *, x: str | None = None, y: Any = None) -> Any:
        """Draw each policy's gap against a key of the grid, with 95% intervals.

        There is a panel for each instance and each value of the other keys. An axis is
        logarithmic if its values span a wide range. Against `arms`, it gives each policy's
        slope of log gap on log arms.

        Args:
            ax: Matplotlib axes to draw on, if there is one panel. The default is a new figure.
            x: A key of the grid. The default is `arms`, or else the first with several values.
            y: "gap_percent", "mean", "regret", "difference" or "evenness", or a list of those
                for a panel each. The default is the first of these that is known.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If `x` or `y` is unknown, or one `ax` cannot hold the panels.

        >>> from rmab_experiments import study
        >>> figure = study("six-arm", ["myopic"], {"horizon": [3, 6]}, episodes=100).plot()
        """
        has_learners = any(table.name == "learners" for table in self.tables)
        y = list(y) if isinstance(y, list | tuple) else [y] * (y is not None)
        rows = self.rows("learners" if "regret" in y and has_learners else None)
        chart = study_plots.Chart(rows, list(self.sites[0].where)[1:], x, y, _objective(self.sites))
        return drawing.in_pyplot(chart.figure) if ax is None else chart.draw_on(ax)


def study_report(
    sites: Sequence[Site], seeds: list[int], sampling: Mapping[str, Row], baseline: str | None
) -> Study:
    """`sampling` has each policy's settings by its label. A learner's include its runs."""
    learners = [label for label, settings in sampling.items() if "runs" in settings]
    policies = [label for label in sampling if label not in learners]
    settings: Row = {"seed": seeds}
    tables, notes = [Table("results", [])] if not policies else [], []
    for labels in filter(None, (policies, learners)):
        first = baseline if baseline in labels else labels[0]
        tables.append(_summary(sites, labels, first, sampling[first]))
        notes.append(f"Differences are from {first}, on the same random numbers.")
        settings |= sampling[first] | settings
    if any(site.varies for site in sites):
        notes.append("Where the arms vary by seed, margins (±) give 95% intervals over the seeds.")
    if not all(site.varies for site in sites):
        notes.append("With fixed arms, margins (±) give 95% intervals over all episodes or runs.")
    if settings.get("rewards") == "sampled":
        notes.append("Controlled rewards (--rewards controlled) usually give far smaller margins.")
    keys = list(sites[0].where)[1:]
    rows = tables[0].rows or tables[-1].rows
    figures = (
        {"sweep": study_plots.Chart(rows, keys, objective=_objective(sites)).figure} if rows else {}
    )
    top = (_headline(sites, rows, sampling),) if rows else ()
    notes += unsettled_notes(rows)
    if "arms" in keys and any("per_arm" in row and "gap_to" in row for row in rows):
        tables.append(_slopes(rows, ["instance", *(key for key in keys if key != "arms")]))
    tables += _details(sites, seeds)
    return Study(
        "sweep", settings, tables, notes, figures, headlines=top, sites=sites, sampling=sampling
    )


def _objective(sites: Sequence[Site]) -> str:
    return objective_of(*(site.instances[0] for site in sites))


def _slopes(rows: list[Row], keys: Sequence[str]) -> Table:
    slopes = [
        {key: own[0][key] for key in keys} | slope
        for own in grouped(rows, *keys).values()
        for slope in study_plots.gap_slopes(own)
    ]
    return Table("slopes", slopes, "Slope of log gap on log arms", {"slope": ".3f"})


def _headline(sites: Sequence[Site], rows: list[Row], sampling: Mapping[str, Row]) -> str:
    """Who is best at the one point, or most often where there are several."""
    who = "learner" if "learner" in rows[0] else "policy"
    if len(sites) == 1:
        paired = functools.partial(sites[0].difference, sampling=sampling[rows[0][who]])
        return headlines.best_of(rows, paired)
    points = [[row for row in rows if site.where.items() <= row.items()] for site in sites]
    return headlines.most_often_best(points)


def _summary(sites: Sequence[Site], labels: Collection[str], baseline: str, sampling: Row) -> Table:
    rows, runs = [], sampling.get("runs")
    endless = any(site.instances[0].is_endless for site in sites)
    for site in sites:
        for label in filter(site.finished, labels):
            row = site.pooled(label, runs or sampling["episodes"])
            lead = site.difference(label, baseline, sampling)
            row |= {"difference": lead.mean, "difference_margin": lead.margin}
            if runs:
                named = {"regret" if key == "mean" else key: value for key, value in row.items()}
                rows.append(site.where | {"learner": label} | named)
            else:
                row |= site.gap(label, row) if site.outcomes[None] else {}
                if endless:  # all rows of a table have the same keys
                    settled = all(x.get("settled", True) for x in site.outcomes[label])
                    row |= per_arm(site.instances[0], row["mean"], row["margin"]) | {
                        "settled": settled
                    }
                cells = [site.outcomes[label][n] for n in site.finished(label)]
                even = Estimate.of(np.array([x.get("evenness", math.nan) for x in cells]))
                margin = even.margin if len(cells) > 1 else math.nan  # this NaN keeps rows equal
                row |= {"evenness": even.mean, "evenness_margin": margin}
                rows.append(site.where | {"policy": label} | row)
    over = f"over {counted(len(sites[0].instances), 'seed')} of"
    headings = {key: key.replace("_", " ") for key in sites[0].where}  # so that none is a margin
    if runs:
        title = f"Regret against {sampling['reference']} {over} {counted(runs, 'run')}"
        return Table("learners", rows, title, FORMATS, headings, "learner", list(headings))
    title = f"{_objective(sites).capitalize()} {over} {sampling['episodes']:,} episodes"
    return Table("results", rows, title, FORMATS, headings, "policy", list(headings))


def _details(sites: Sequence[Site], seeds: Sequence[int]) -> list[Table]:
    failures, cells, described = [], [], []
    for site in sites:
        for label, outcomes in site.outcomes.items():
            names = site.where | {"policy": label}
            by_seed = dict(zip(seeds, outcomes, strict=False))
            if failed := [seed for seed, outcome in by_seed.items() if "error" in outcome]:
                failures.append(names | {"seeds": failed} | by_seed[failed[0]])
            cells += [
                names | {"seed": seed, "mean": outcome["mean"], "stderr": outcome["stderr"]}
                for seed, outcome in by_seed.items()
                if "mean" in outcome
            ]
        drawn = site.instances if site.varies else site.instances[:1]
        described += [instance_settings(each) | site.where for each in drawn]
    return [
        Table("failures", failures, "Failed cells, which the next run tries again"),
        Table("cells", cells),
        Table("instances", described),
    ]
