"""The paper's three-arm table at discount 0.9999, by both t-step rules.

The paper omits its matrices. These are reconstructed: they were found by searching positive
rational matrices with P^2 = 1 pi for the published values.
"""

import numpy as np

from rmab_env import Arm
from rmab_env.support.result import Row, Table
from rmab_experiments.reports.report import Report
from rmab_policies import t_step_index, whittle_index

DISCOUNT = 0.9999
MATRICES_TIMES_144 = (
    ((28, 56, 60), (13, 26, 105), (18, 36, 90)),
    ((15, 38, 91), (12, 40, 92), (21, 34, 89)),
    ((40, 80, 24), (34, 68, 42), (36, 72, 36)),
)
BELIEFS = ((0.1, 0.3, 0.6), (0.1, 0.3, 0.6), (0.2, 0.6, 0.2))
# Jia and Liu's numbers, by depth; None is the exact index.
PUBLISHED = {
    None: (667771 / 875548, 823331 / 1085924, 109999 / 215554),
    1: (0.7195963682, 0.7500332014, 0.5000105161),
    2: (0.7536549707, 0.7503561253, 0.5030864197),
    3: (0.7626891958, 0.7565743293, 0.5103083218),
    4: (0.7626891958, 0.7581745846, 0.5103083218),
}

_COLUMNS = ("arm_1", "arm_2", "arm_3")


def _row(depth: int | None, source: str, values: list[float]) -> Row:
    compared = source != "published" and depth in PUBLISHED
    return {
        "index": "exact" if depth is None else f"t = {depth}",
        "source": source,
        **dict(zip(_COLUMNS, map(float, values), strict=True)),
        "order": ">".join(str(arm + 1) for arm in np.argsort(values)[::-1]),
        "off_by": float(np.abs(np.subtract(values, PUBLISHED[depth])).max()) if compared else None,
    }


def run(seed: int) -> Report:
    matrices = np.array(MATRICES_TIMES_144) / 144
    arms = [Arm(each, [0, 0.5, 1], belief) for each, belief in zip(matrices, BELIEFS, strict=True)]
    exact = [float(whittle_index(arm, arm.initial_belief, DISCOUNT)) for arm in arms]
    rows = [_row(None, "published", list(PUBLISHED[None])), _row(None, "whittle_index", exact)]
    for depth in range(1, 7):
        if depth in PUBLISHED:
            rows.append(_row(depth, "published", list(PUBLISHED[depth])))
        for rule in ("self-consistent", "threshold"):
            values = [float(t_step_index(a, a.initial_belief, DISCOUNT, depth, rule)) for a in arms]
            rows.append(_row(depth, rule, values))
    formats = dict.fromkeys(_COLUMNS, ".10f") | {"off_by": ".1e"}
    table = Table("results", rows, f"Indices at discount {DISCOUNT}", formats)
    note = (
        "The paper omits the matrices; these are reconstructed from its numbers. 'Off by' is the "
        "largest distance from the published row. The threshold rule is Algorithm 1 as printed."
    )
    return Report("high-discount", {"discount": DISCOUNT}, [table], [note])
