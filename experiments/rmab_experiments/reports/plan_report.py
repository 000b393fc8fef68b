"""A plan as a command's report."""

from rmab_env.support.result import Table
from rmab_experiments.deploy.planning import FORMATS, Plan
from rmab_experiments.reports.report import Report


def plan_report(plan: Plan, everyone: bool) -> Report:
    rows = plan.rows()
    if everyone:
        rows = [row | {"activate": row["rank"] <= len(plan.arms)} for row in plan.ranking]
    unmarked = {} if any(row["note"] for row in rows) else {"note": None}
    tables = [Table("plan", rows, plan.title, FORMATS | unmarked)]
    if plan.gain and plan.round_robin and (each := plan.gain_per_slot):
        gain = plan.gain.rows()[0] | {"round_robin": plan.round_robin.mean}
        gain |= {f"{key}_per_slot": value for key, value in each.rows()[0].items()}
        tables.append(Table("gain", [gain | {"includes_fit_error": plan.includes_fit_error}]))
    return Report("plan", plan.settings, tables, plan.notes, headlines=plan.headlines)
