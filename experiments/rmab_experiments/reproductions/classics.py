"""Our figures beside published ones, on instances that defeat priority rules or have costs."""

import math

from rmab_baselines import optimal_value, upper_bound
from rmab_env.support.result import Row, Table
from rmab_experiments.evaluate.comparison import unsettled_notes
from rmab_experiments.reports.report import Report, grouped
from rmab_experiments.runs.studies import study

# Reward per arm and slot, by arms, from the results saved with the code of Hong et al.
PUBLISHED = {
    ("whittle-cycle", "lagrangian"): {100: 0.11543, 1_000: 0.11423},
    ("whittle-cycle", "ftva"): {100: 0.11820, 1_000: 0.12191},
    ("whittle-cycle", "id"): {100: 0.11900, 1_000: 0.12230},
    ("conveyor", "lagrangian"): {100: 0.00002, 1_000: 0.00002},
    ("conveyor", "ftva"): {100: 0.01081, 1_000: 0.01194},
}
# The INFORMS tutorial code of Cire, Nadarajah, Pakiman and Soheili: the bound and the optimum.
PUBLISHED_WITH_COSTS = {"knapsack": (69.667, 49.0), "assortment": (50.4157, 46.7232)}
INSTANCES = ("whittle-cycle", "conveyor")
POLICIES = ("whittle", "lagrangian", "ftva", "id", "lp-update")
ARMS = (10, 30, 100, 300, 1_000)
SAMPLING: Row = {"episodes": 8, "slots": 2_000, "burn_in": 500, "rewards": "controlled"}


def _beside_published(rows: list[Row]) -> Table:
    pairs = [
        {key: row[key] for key in ("instance", "policy", "arms", "per_arm", "per_arm_margin")}
        | {"published": published}
        for row in rows
        if (published := PUBLISHED.get((row["instance"], row["policy"]), {}).get(row["arms"]))
    ]
    title = "Reward per arm and slot: beside Hong et al. (arXiv:2306.00196 and 2402.05689)"
    formats = dict.fromkeys(("per_arm", "per_arm_margin", "published"), ".5f")
    return Table("published", pairs, title, formats)


def _gaps(rows: list[Row]) -> Table:
    gaps = []
    for (name, arms, reference), own in grouped(rows, "instance", "arms", "gap_to").items():
        gaps.append({"instance": name, "arms": arms, "gap_to": reference})
        for row in own:
            policy, margin = row["policy"], row["gap_margin_percent"]
            gaps[-1] |= {policy: row["gap_percent"], f"{policy}_margin": margin}
    formats = {key: ".2f" for policy in POLICIES for key in (policy, f"{policy}_margin")}
    return Table("gaps", gaps, "Gap in the long run, in percent", formats)


def _with_costs() -> Table:
    rows: list[Row] = [
        {"instance": name, "bound": upper_bound(name), "published_bound": bound}
        | {"optimum": optimal_value(name), "published_optimum": optimum}
        for name, (bound, optimum) in PUBLISHED_WITH_COSTS.items()
    ]
    title = "Two resources: beside the tutorial of Cire, Nadarajah, Pakiman and Soheili"
    return Table("with_costs", rows, title)


def run(seed: int) -> Report:
    found = study(INSTANCES, POLICIES, {"arms": ARMS}, [seed], horizon=math.inf, **SAMPLING)
    rows = found.rows()
    return Report(
        "classics",
        {"seed": seed, **SAMPLING},
        [Table("results", rows), _beside_published(rows), _gaps(rows), _with_costs()],
        ["Margins (±) give 95% intervals. lagrangian is LP-priority.", *unsettled_notes(rows)],
        {"classics": found.figures["sweep"]},
    )
