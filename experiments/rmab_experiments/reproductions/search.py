"""The seeded search that selected the four six-arm instances.

The paper does not publish its instances, so these are random draws chosen to show the patterns
that it describes. Seed 0 finds the ones that ship.
"""

import numpy as np

from rmab_env import InputError, Instance
from rmab_env.files import json_format
from rmab_env.support.arrays import Floats
from rmab_env.support.result import Table
from rmab_experiments.reports.report import Report
from rmab_experiments.reproductions.shortfall import draw, gaps
from rmab_policies import TStep, check_indexability

DRAWS = 10_000
CONCENTRATION = 0.3
POLICIES = ("t-step:1", "t-step:2", "t-step:5", "myopic")

PATTERNS = {
    "six-arm": "t = 2 and 5 lead t = 1, which leads myopic",
    "six-arm-separation": "t = 2 and 5 lead t = 1 by more",
    "six-arm-myopic-gap": "t = 2 and 5 lead myopic by about 10%",
    "six-arm-separation-2": "a second lead of t = 2 and 5 over t = 1",
}

_NEAR_OPTIMAL = 1.5  # percent
_COINCIDING = 0.1
_CLEAR_LEAD = 1.0


def _is_tame(instance: Instance) -> bool:
    """Every arm is indexable, as in the paper, and no wild t-step index fakes a separation."""
    tables = [TStep(instance, depth).table for depth in (1, 2, 5)]
    return all(np.abs(table - 0.5).max() <= 0.5 + 1e-9 for table in tables) and all(
        check_indexability(arm, instance.discount) for arm in instance.arms
    )


def select(samples: Floats, seed: int) -> dict[str, int]:
    """The best draw for each pattern, from (draws, POLICIES) gaps in percent."""
    one, two, five, myopic = samples.T
    deep = np.maximum(two, five)
    eligible = (deep <= _NEAR_OPTIMAL) & (np.abs(two - five) <= _COINCIDING)
    eligible &= myopic - deep >= _CLEAR_LEAD
    for number in np.flatnonzero(eligible).tolist():
        eligible[number] = _is_tame(draw(seed, number, CONCENTRATION))
    lead_over_myopic = 100 * (myopic - deep) / (100 - myopic)
    merits = (
        np.minimum(one - deep, myopic - one) - deep / 2,
        one - deep,
        -np.abs(lead_over_myopic - 10) - deep,
        one - deep,
    )
    chosen = {}
    for name, merit in zip(PATTERNS, merits, strict=True):
        if not eligible.any():
            raise InputError("too few draws are near the optimum; try another seed")
        chosen[name] = int(np.where(eligible, merit, -np.inf).argmax())
        eligible[chosen[name]] = False
    return chosen


def selected_instance(name: str, seed: int, number: int) -> Instance:
    description = f"Selected, not typical (draw {number} of {DRAWS:,}): {PATTERNS[name]}"
    return draw(seed, number, CONCENTRATION).replace(name=name, description=description)


def run(seed: int) -> Report:
    draws = [(seed, number, CONCENTRATION) for number in range(DRAWS)]
    samples = gaps(draws, POLICIES)
    chosen = select(samples, seed)
    rows = [
        {"instance": name, "draw": number}
        | dict(zip(POLICIES, samples[number].tolist(), strict=True))
        for name, number in chosen.items()
    ]
    title = f"The draws selected out of {DRAWS:,}, with their gap to the optimum in percent"
    table = Table("selected", rows, title, dict.fromkeys(POLICIES, ".3f"))
    found = [json_format.to_dict(selected_instance(name, seed, chosen[name])) for name in chosen]
    settings = {"seed": seed, "draws": DRAWS}
    return Report("search", settings, [table], archive=lambda: {"definitions": found})
