"""Every scalable policy on every family of the suite, small and large."""

import itertools
from typing import NamedTuple

from scipy.special import stdtrit

from rmab_env.support.progress import stage
from rmab_env.support.result import Row, Table
from rmab_experiments.reports.report import Report, grouped
from rmab_experiments.reports.study_report import Study
from rmab_experiments.runs.studies import study

POLICIES = ("random", "myopic", "one-step", "t-step:5", "whittle", "finite-horizon", "lagrangian")


class Size(NamedTuple):
    arms: int
    budget: int
    horizon: int
    episodes: int
    policies: tuple[str, ...]


SIZES = {
    "small": Size(20, 2, 30, 4_000, (*POLICIES, "rollout")),
    "large": Size(1_000, 100, 50, 1_000, POLICIES),
}
BY_ARMS: Row = {
    "instances": ["gilbert-elliott", "adherence"],
    "policies": ["myopic", "whittle", "finite-horizon", "lagrangian"],
    "grid": {"arms": [10, 30, 100, 300, 1_000]},
    "episodes": 200,
}
_DRAWS = 10  # of the arms, at each number of them


def ranking(found: Study, family: str) -> str:
    """From the best: > where the lead over the next is significant, and ~ where it is not.

    Leads are paired by episode, and the 5% level is shared among them (Bonferroni).
    """
    rows = sorted(grouped(found.rows(), "instance")[family], key=lambda row: -row["mean"])
    order = [row["policy"] for row in rows]
    factor = stdtrit(found.settings["episodes"] - 1, 1 - 0.025 / max(len(order) - 1, 1))
    words = order[:1]
    for better, worse in itertools.pairwise(order):
        lead = found.difference(better, worse, instance=family)
        words += [">" if lead.mean > factor * lead.stderr else "~", worse]
    return " ".join(words)


def _row(found: Study, family: str, results: list[Row]) -> Row:
    return {
        "family": family,
        **{each["policy"]: each["gap_percent"] for each in results},
        "margin_percent": max(each["gap_margin_percent"] for each in results),
        "best_margin_percent": max(results, key=lambda each: each["mean"])["gap_margin_percent"],
        "rewards": found.settings["rewards"],
        "ranking": ranking(found, family),
    }


def run(seed: int) -> Report:
    tables, figures = [], {}
    for position, (label, size) in enumerate(SIZES.items()):
        with stage(label, position, len(SIZES) + 1):
            found = study("suite", seeds=[seed], rewards="controlled", **size._asdict())
        rows = [_row(found, *each) for each in grouped(found.rows(), "instance").items()]
        title = (
            f"Gap to the upper bound in percent: {size.arms:,} arms, budget {size.budget}, "
            f"horizon {size.horizon}, {size.episodes:,} episodes"
        )
        formats = dict.fromkeys((*size.policies, "margin_percent"), ".3f")
        tables.append(Table(label, rows, title, formats | {"best_margin_percent": ".4f"}))
        tables.append(Table(f"{label}_results", found.rows()))
        figures[f"leaderboard-{label}"] = found.figures["sweep"]
    with stage("by arms", len(SIZES), len(SIZES) + 1):
        seeds = range(seed * _DRAWS, (seed + 1) * _DRAWS)
        found = study(**BY_ARMS, seeds=seeds, vary_arms=True, rewards="controlled")
    tables.append(Table("by_arms", found.rows()))
    figures["leaderboard-by-arms"] = found.figures["sweep"]
    notes = [
        "The parameters are synthetic. The margins (±) are the widest 95% one in the row, and the "
        "best policy's.",
        "In a ranking, > marks a significant lead over the next policy, paired by episode, at 5% "
        "for the row; ~ marks one that is not.",
    ]
    return Report("leaderboard", {"seed": seed}, tables, notes, figures)
