"""The sentences that lead a report: who did best, and by how much."""

import collections
import math
from collections.abc import Callable

from rmab_env.support.result import Row
from rmab_env.support.rounding import with_margin
from rmab_experiments.evaluate.estimates import Estimate

Difference = Callable[[str, str], Estimate]  # the first's result minus the second's, paired

_ROUNDING = 1e-12  # as a share of the result


def best_of(rows: list[Row], difference: Difference | None) -> str:
    """The best policy or learner of a table, and its lead. Exact values have no `difference`."""
    if "learner" in rows[0]:
        best, *others = sorted(rows, key=lambda row: row["regret"])
        has = "has the lowest regret," if others else "has a regret of"
        text = f"{best['learner']} {has} {with_margin(best['regret'], best['margin'])}."
    else:
        best, *others = sorted(rows, key=lambda row: -row["mean"])
        text = f"{best['policy']} earns {'the most, ' * bool(others)}{_reward(best)}."
    return f"{text} {_beside(best, others[0], difference)}" if others else text


def agent_beside_best(rows: list[Row], difference: Difference) -> str:
    """The agent, whose row is the last, beside the best of the policies."""
    *others, agent = rows
    rival = max(others, key=lambda row: row["mean"])
    return f"{agent['policy']} earns {_reward(agent)}. {_beside(agent, rival, difference)}"


def most_often_best(points: list[list[Row]]) -> str:
    """Who has the best estimate at the most points of a study. A tie counts for all in it."""
    wins: collections.Counter[str] = collections.Counter()
    for rows in filter(None, points):
        who, what, sign = _columns(rows[0])
        top = max(sign * row[what] for row in rows)
        wins.update(row[who] for row in rows if top - sign * row[what] <= _ROUNDING * abs(top))
    (name, most), *others = wins.most_common()
    rest = "".join(f", {other} at {count:,}" for other, count in others)
    return (
        f"{name} has the best estimate at {most:,} of the {len(points):,} settings{rest}. The "
        "table's margins show which differences exceed the sampling error."
    )


def _columns(row: Row) -> tuple[str, str, int]:
    """The keys of a row's name and result, and the sign that makes a higher result better."""
    return ("learner", "regret", -1) if "learner" in row else ("policy", "mean", 1)


def _reward(row: Row) -> str:
    text, gap = with_margin(row["mean"], row.get("margin", 0)), row.get("gap_percent", math.nan)
    if not math.isfinite(gap):
        return text
    percent = with_margin(gap, row.get("gap_margin_percent", 0), ".3f", "%")
    return f"{text}, with a gap of {percent} to the {row['gap_to']}"


def _beside(own: Row, other: Row, difference: Difference | None) -> str:
    who, what, sign = _columns(own)
    lead, rival = sign * (own[what] - other[what]), other[who]
    if abs(lead) <= _ROUNDING * abs(own[what]):
        return f"It ties with {rival}."
    margin = 0.0
    if difference:  # a paired estimate can be sharper than the difference of two means
        paired = difference(own[who], rival)
        lead, margin = sign * paired.mean if math.isfinite(paired.mean) else lead, paired.margin
    amount = with_margin(abs(lead), margin, ".4g")
    text = f"It {'leads' if lead > 0 else 'trails'} {rival} by {amount}"
    if math.isnan(margin):
        return f"{text}, but the error of that difference is unknown."
    return f"{text}, which is within the sampling error." if abs(lead) <= margin else f"{text}."
