"""`rmab fit`: from a log to a file of arms."""

import csv
import functools
from typing import Any

import click

from rmab_experiments.cli import shared
from rmab_experiments.cli.shared import choice, option

READING = (
    *("arm", "time", "state", "action", "group", "layout", "columns", "states", "missing"),
    *("actions", "state_seen", "slot", "round_gaps", "date_order", "times", "first_time"),
    *("keep_far_dates", "repeats", "incomplete_rows", "lookalikes", "encoding", "sheet"),
)


def comma_names(_: click.Context, __: click.Parameter, text: str) -> list[str]:
    try:
        return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        raise click.BadParameter("separate the values by commas, on one line") from None


def _matrix(_: click.Context, flag: click.Parameter, text: str) -> list[list[float]]:
    from rmab_env.support.errors import located
    from rmab_env.support.spelling import parse_number

    with located(flag.opts[0]):
        return [[parse_number(x.strip(), {"."}) for x in row.split(",")] for row in text.split(";")]


def _column(role: str, what: str) -> shared.Decorator:
    text = f"The log's column of {what}, or none.  [default: as the headings show]"
    return option(f"--{role}", text, metavar="COLUMN")


_names = functools.partial(option, callback=comma_names, metavar="A,B")


@click.command()
@click.argument("log")
@option("--out", "Save the fitted arms in this file.", metavar="FILE.json")
@shared.force_option("that file if it exists")
@shared.reward_option(
    "--reward",
    "What each state pays, as 0,1 or low=0,high=1.  "
    "[default: evenly from 0 to 1, if the states have an order]",
)
@shared.reward_option(
    "--passive-reward",
    "Reward of a passive arm.  [default: as --reward with an action effect, and otherwise 0]",
)
@option(
    "--pooling",
    "Fit each arm alone (none), shrink it toward its group (partial), or fit only groups (all).",
    type=click.Choice(["none", "partial", "all"]),
    default="partial",
)
@option("--prior", "Pseudo-count added to every transition's count.", type=float, default=0.0)
@option(
    "--action-effect/--no-action-effect",
    "Whether acting changes how an arm moves.  [default: yes if the log has actions]",
)
@option(
    "--observation",
    "If the log holds noisy signals: their known probabilities, with a row for each hidden state.",
    callback=_matrix,
    metavar="'0.9,0.1;0.2,0.8'",
)
@option("--observed", "Mark the arms as fully observed when they are played.", is_flag=True)
@_column("arm", "arms' names")
@_column("time", "times")
@_column("state", "states")
@_column("action", "actions")
@_column("group", "groups")
@option(
    "--layout",
    "Shape of the log; long has a row for each sighting.  [default: as the headings show]",
    type=click.Choice(["long", "row-per-arm", "row-per-slot"]),
)
@_names("--columns", "In a wide log, the columns that hold states, in order.")
@_names("--states", "The states' names, from the worst to the best.")
@_names("--missing", "Values which mean that no state was seen.")
@_names("--actions", "The actions' names, with the passive action first.")
@choice("--state-seen", "Whether a row's state precedes its action's effect.", "before", "after")
@option("--slot", "A slot's length: week, 2D, month, or a number.", metavar="LENGTH")
@option("--round-gaps", "Round the gaps between an arm's rows to 1 or more slots.", is_flag=True)
@choice("--date-order", "How to read a date such as 01/02/24.", "dmy", "mdy", "ymd")
@_names("--times", "Labels such as Baseline, in the order of time.")
@option("--first-time", "The log's first week or month, if it passes a new year.", metavar="TIME")
@option("--keep-far-dates", "Confirm a few dates that are far from all others.", is_flag=True)
@choice("--repeats", "Which of an arm's rows in one slot counts.", "first", "last")
@choice(
    "--incomplete-rows",
    "For a row with no arm or time; fill repeats the cell above.",
    "fill",
    "drop",
)
@choice("--lookalikes", "For ids that differ only in case or leading zeros.", "merge", "apart")
@shared.encoding_option
@option("--sheet", "A workbook's sheet, several separated by commas, or all.", metavar="NAME")
@option("--budget", "Budget to save with the arms.  [default: a tenth of the arms]", type=int)
@option("--discount", "Discount factor to save with the arms.", type=float, default=0.95)
@shared.horizon_option("Horizon to save with the arms.", default=50)
@option("--report folder", "Write the report here as JSON and CSV.", metavar="FOLDER")
@shared.json_option
def fit(
    log: str, out: str | None, force: bool, folder: str | None, as_json: bool, **options: Any
) -> None:
    """Estimate each arm's transition matrices from a log.

    LOG is a CSV or Excel file that records which arm was seen in which state, and when.

    Example: rmab fit calls.csv --reward ill=0,well=1 --out arms.json
    """
    from rmab_env import Arm, Instance, fit_arms
    from rmab_env.estimation.stored import check_storable, fit_path
    from rmab_env.files.logs.reading import read_for
    from rmab_experiments.reports.fit_report import fit_report

    target = None if out is None else fit_path(out)
    budget, discount, horizon = map(options.pop, ("budget", "discount", "horizon"))
    reading = {key: options.pop(key) for key in READING}
    signals, passive_reward = options["observation"], options["passive_reward"]
    with shared.working(folder, target, force):
        is_by_name = isinstance(options["reward"], dict) and not signals
        read = read_for(
            log,
            reading,
            rewarded=list(options["reward"]) if is_by_name else None,
            action_effect=options["action_effect"],
            is_saved=out is not None,
            has_signals=bool(signals),
        )
        budget = max(1, len(read.arms) // 10) if budget is None else budget
        Instance([Arm([[1]], [0])] * len(read.arms), budget, discount, horizon)  # only to check
        if target:
            effect = options["action_effect"]
            matrices = len(read.actions) if effect or (effect is None and read.has_actions) else 1
            check_storable(len(read.arms), len(signals or read.states), matrices)
        fitted = fit_arms(read, **options)
    settings = {"log": log, "pooling": options["pooling"], "prior": options["prior"]}
    describe = functools.partial(fit_report, fitted, settings, by_arm=as_json or folder is not None)
    if target:  # before the intervals, so that nothing can lose the fit
        with shared.printed_if_unsaved(describe, as_json), shared.working(None) as progress:
            progress("writing the arms", 1)
            fitted.save(target, budget, discount, horizon)
    with shared.working(None):
        report = describe()
    if passive_reward is None and not fitted.action_effect:
        report.notes.append("An arm pays only while it is active; --passive-reward changes that.")
    report.notes.append(
        f"Wrote the arms to {out}, with budget {budget:,}, discount {discount:g} and horizon "
        f"{horizon:,}. --budget, --discount and --horizon change these, now or on later use."
        if target
        else "The arms were not saved; --out arms.json writes them."
    )
    shared.deliver(report, folder, as_json)
