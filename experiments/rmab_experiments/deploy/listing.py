"""A plan's list, and what is said about it."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from rmab_env.beliefs.bayes import noisy_arms
from rmab_env.estimation.cautions import ORDERS
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.log import UNSEEN
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import shown
from rmab_env.support.result import Row
from rmab_env.support.text import counted, listed
from rmab_experiments.deploy import present
from rmab_experiments.deploy.situation import Situation
from rmab_experiments.deploy.source import Source

COLUMNS = ("rank", "arm", "score", "last_state", "last_time", "age", "note", "belief")
LAPSED = "may have left"

# What the reports put beside the list's own columns.
_BESIDE = (
    "activate now budget policy discount horizon at_most seed drop_after episodes version "
    "min_rest max_rest"
)
_BY_RULE = {  # what is said of a rule's mark, by whether the arm is on the list
    ("overdue", True): "Listed as they have rested for longer than max_rest",
    ("due", True): "Listed as they have rested for max_rest",
    ("due soon", True): "Listed early, so that max_rest can be kept in later slots",
    ("overdue", False): "Still overdue, as the budget went to those that have waited longer",
    ("due", False): "Due now, but left for a later slot, as the budget is spent",
    ("resting", False): "Held back by min_rest",
}


def columns(situation: Situation) -> tuple[str, ...]:
    """The list's own, then those carried from the log, with log_ before a heading that is taken."""
    names = list(COLUMNS)
    if not situation.source.counts_arms:
        names.insert(names.index("score"), "action")
    for heading, _ in situation.log.carried:
        name = heading
        while name in names or name in _BESIDE.split():
            name = f"log_{name}"
        names.append(name)
    return tuple(names)


def _scores_by_arm(start: present.Start, actions: Ints) -> Floats:
    """With a score for each action: that of the one that an arm gets, or else of its best."""
    if start.scores.ndim == 1:
        return start.scores
    gains, instance = start.scores - start.scores[:, PASSIVE, None], start.instance
    offered = np.arange(gains.shape[1]) < instance.kinds.action_counts[instance.kind_of, None]
    best = np.where(offered, gains, -np.inf)[:, ACTIVE:].max(axis=1)
    return np.where(actions == PASSIVE, best, gains[np.arange(len(gains)), actions])


def _rule_marks(situation: Situation, start: present.Start) -> list[str]:
    """For each available arm, what the rests say of it, if anything."""
    rests, rested = situation.source.rests, situation.rested
    most = math.inf if rests.get("max_rest") is None else rests["max_rest"]
    marks = {"overdue": rested > most, "due": rested == most, "due soon": start.forced}
    marks["resting"] = situation.has_acted & (rested < (rests.get("min_rest") or 0))
    return list(np.select(list(marks.values()), list(marks), "").tolist())


def rule_remarks(ranking: list[Row], chosen: int) -> list[str]:
    found = collections.Counter((x["note"].split(", ")[0], x["rank"] <= chosen) for x in ranking)
    return [
        f"{text}: {counted(found[key], 'arm')}." for key, text in _BY_RULE.items() if found[key]
    ]


def ranking(situation: Situation, start: present.Start) -> tuple[list[Row], int]:
    """A row for each available arm, and how many of them are chosen. Those come first."""
    log, roster, instance = situation.log, situation.roster, start.instance
    actions = start.first
    scores = _scores_by_arm(start, actions)
    places = np.lexsort((-scores, actions == PASSIVE))
    last = roster.history.last(roster.history.shown != UNSEEN, len(roster.names))
    seen, lapsed = np.append(roster.log_rows, -1)[last], situation.lapsed()
    dated = log.slot[seen] - situation.lag
    times = {slot: log.clock.time_of(slot) for slot in np.unique(dated).tolist()}
    carried = [dict(zip(roster.of_log.tolist(), texts, strict=True)) for _, texts in log.carried]
    keys, sizes = columns(situation), instance.kinds.states[instance.kind_of]
    rows: list[Row] = []
    by_rule = _rule_marks(situation, start)
    for place, n in zip(places.tolist(), situation.order[places].tolist(), strict=True):
        name, row, slot = roster.names[n], seen.item(n), dated.item(n)
        action = [instance.action_names(place)[actions[place]]] * ("action" in keys[:3])
        sighting = log.states[log.state[row]], times[slot], situation.slot - slot
        marks = {"new": n >= len(situation.source.arms), "never seen": row < 0, LAPSED: lapsed[n]}
        cells = [len(rows) + 1, name, *action, scores.item(place)]
        cells += sighting if row >= 0 else [None] * 3
        cells.append(", ".join(filter(None, [by_rule[place], *filter(marks.get, marks)])))
        cells.append(start.beliefs[place, : sizes[place]].tolist())
        cells += [texts[n] for texts in carried]
        rows.append(dict(zip(keys, cells, strict=True)))
    return rows, int(np.count_nonzero(actions))


def remarks(start: present.Start, ranking: list[Row], chosen: int, policy: str) -> list[str]:
    instance, beliefs = start.instance, start.beliefs
    is_whittle, cut = policy == "whittle", ranking[chosen - 1]["score"]
    what = "the Whittle index" if is_whittle else f"that of the policy {policy}"
    at = "" if ":discount=" in policy else f", at discount {instance.discount:g}"
    notes = [f"The score is {what}{at}. Age is in slots."]
    if (budget := budget_of(instance)).units is None:
        used = budget.used(start.first[None])[0]
        amounts = zip(used, instance.limits, instance.resources, strict=True)
        spent = ", ".join(f"{own:,g} of {limit:,g} ({name})" for own, limit, name in amounts)
        given = collections.Counter(row["action"] for row in ranking[:chosen])
        tally = "".join(f" {shown(name)} goes to {counted(n, 'arm')}." for name, n in given.items())
        notes.append(f"Actions are chosen by score for their cost. The list uses {spent}.{tally}")
    elif chosen < instance.budget:
        why = "No other arm may act and" if instance.rules else f"Only {counted(chosen, 'arm')}"
        notes.append(f"{why} scored above 0, so some budget is unspent.")
    counts = {
        "New, and modelled by the group's average arm": sum(
            "new" in row["note"] for row in ranking
        ),
        "Never seen, and started from the initial belief": sum(
            row["age"] is None for row in ranking
        ),
        f"Unseen for unusually long, and {LAPSED}": sum(LAPSED in row["note"] for row in ranking),
        "Observed, but without a state in the log for this slot, and so scored by the mean over "
        "the belief (a heuristic)": present.unknown_states(instance, beliefs).sum(),
        "Noisy, and so ranked by an approximate index": is_whittle * noisy_arms(instance).sum(),
        "Left off in a tie, which goes to the arm longest without an activation": sum(
            row["score"] == cut and "resting" not in row["note"]
            for row in ranking[chosen:]
            if chosen and not start.forced.any()
        ),
    }
    notes += [f"{text}: {counted(count, 'arm')}." for text, count in counts.items() if count]
    if lapsed := [row["arm"] for row in ranking[:chosen] if LAPSED in row["note"]]:
        notes.append(
            f"The list has {counted(len(lapsed), 'arm')} that {LAPSED}: {listed(lapsed)}. "
            "--drop-after N (drop_after= in Python) leaves out those not seen in the log's last N "
            "slots."
        )
    return notes


def headlines(situation: Situation) -> Iterator[str]:
    """What was assumed of the arms, and could make the whole list wrong."""
    source, log = situation.source, situation.log
    yield _assumption(source, log.has_actions)
    if log.has_actions or source.has_effect:
        yield ORDERS[log.state_seen]
    if log.clock.unit != "number" and not (source.reading or situation.reading.get("slot")):
        yield (
            f"The matrices are taken to be for the log's slot ({log.clock.slot}). If they are for "
            "another, give --slot (slot= in Python)."
        )
    if source.groups and source.costs is None and len(log.actions) > 2:
        yield "Every action is taken to cost 1. --cost (costs= in Python) sets others."


def _assumption(source: Source, has_actions: bool) -> str:
    """Whether acting is assumed to change anything, and how to say otherwise."""
    arms, is_fitted = source.arms, bool(source.groups)
    if source.has_effect:
        if not is_fitted:
            return "Acting is assumed to change an arm's next state, as its actions' matrices say."
        return (
            "Acting is assumed to change an arm's next state, as fitted from the log. If it only "
            "shows the state, fit again with --no-action-effect (action_effect=False in Python)."
        )
    text = "Acting is assumed not to change an arm's next state"
    if any((arm.reward != arm.passive_reward).any() for arm in arms):
        text += ", so the list favours the arms that pay most while active, not those in most need"
    if not is_fitted:
        return f"{text}. If acting helps, give the arms an active_transition and a passive_reward."
    column = "" if has_actions else ", and with --action if only some rows are activations"
    return (
        f"{text}. If acting helps, fit again with --action-effect (action_effect=True in "
        f"Python){column}."
    )
