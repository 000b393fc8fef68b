"""The paper's Algorithm 2 against the exact test, on dense arms and on sparse ones."""

import numpy as np

from rmab_env import Arm
from rmab_env.files import json_format
from rmab_env.suite.generators import random_arm
from rmab_env.support.arrays import Floats
from rmab_env.support.progress import report
from rmab_env.support.result import Row, Table
from rmab_env.support.threads import thread_map
from rmab_experiments.reports.report import Report
from rmab_policies import check_indexability, grid_indexability, indifference_subsidies
from rmab_policies.indices.interface import Verdict

SAMPLES = 2_715
DISCOUNT = 0.99
FAMILIES = (("dense (Dirichlet 1)", 1.0), ("sparse (Dirichlet 0.1)", 0.1))
AGES_TESTED = 200


def _examine(arm: Arm) -> tuple[bool, bool, Verdict]:
    by_grid = grid_indexability(arm, arm.initial_belief, DISCOUNT).indexable
    exactly = len(indifference_subsidies(arm, arm.initial_belief, DISCOUNT)) == 1
    return by_grid, exactly, check_indexability(arm, DISCOUNT, max_age=AGES_TESTED)


def _witness_row(arm: Arm, belief: Floats, subsidies: Floats) -> Row:
    return {"belief": belief.tolist(), "subsidies": subsidies.tolist()} | {
        f"seen_at_depth_{depth}": not grid_indexability(arm, belief, DISCOUNT, max_depth=depth)
        for depth in (30, 300)
    }


def run(seed: int) -> Report:
    rows, witnesses, definitions = [], [], []
    for position, rng in enumerate(np.random.default_rng(seed).spawn(len(FAMILIES))):
        family, concentration = FAMILIES[position]
        arms = [random_arm(rng, concentration=concentration) for _ in range(SAMPLES)]
        counts = dict.fromkeys(("algorithm_2", "exact", "disagree", "exact_at_all_reachable"), 0)
        for number, (by_grid, exactly, verdict) in enumerate(thread_map(_examine, arms)):
            report(f"indexability, {family}", (position + number / SAMPLES) / len(FAMILIES))
            outcomes = by_grid, exactly, by_grid != exactly, verdict.indexable
            for key, outcome in zip(counts, outcomes, strict=True):
                counts[key] += int(outcome)
            if (witness := verdict.witness) is not None:
                found = _witness_row(arms[number], witness.belief, witness.subsidies)
                witnesses.append({"family": family, "arm": number, **found})
                definitions.append(json_format.arm_to_dict(arms[number]))
        rows.append({"family": family, "arms": SAMPLES, **counts})
    style = {"belief": ".3f", "subsidies": ".4f"}
    tables = [
        Table("results", rows, "Random three-state arms that pass each test"),
        Table("witnesses", witnesses, "Counter-examples, and whether Algorithm 2 sees them", style),
    ]
    note = (
        "Algorithm 2 (depths to 30, grid 0.001, tolerance 0.005) and the exact test run at one "
        "uniformly drawn belief per arm. The last column tests every belief that the arm reaches "
        f"within {AGES_TESTED} slots of an observation or of the start."
    )
    settings = {"seed": seed, "discount": DISCOUNT, "max_age": AGES_TESTED}
    archive = {"definitions": definitions}
    return Report("indexability", settings, tables, [note], archive=lambda: archive)
