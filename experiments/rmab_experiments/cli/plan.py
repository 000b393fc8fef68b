"""`rmab plan`: from arms and a log to the list of whom to activate next."""

import sys
from pathlib import Path
from typing import Any

import click

from rmab_experiments.cli import shared
from rmab_experiments.cli.fit import READING, comma_names, fit
from rmab_experiments.cli.shared import option


def _headings(context: click.Context, flag: click.Parameter, texts: list[str]) -> list[str]:
    return [name for text in texts for name in comma_names(context, flag, text)]


def _costs(context: click.Context, flag: click.Parameter, texts: list[str]) -> Any:
    amounts = shared.budget(context, flag, written) if (written := ",".join(texts)) else None
    if not isinstance(amounts, dict):
        return amounts
    costs: dict[str, Any] = {}
    for key, amount in amounts.items():
        action, _, resource = key.partition(":")
        if action in costs and not (resource and isinstance(costs[action], dict)):
            raise click.BadParameter(f"give {action} one number, or one for each resource")
        costs[action] = costs.get(action, {}) | {resource: amount} if resource else amount
    return costs


@click.command()
@click.argument("arms")
@option("--log", "The log so far. It is read as the fitted log was.", required=True, metavar="FILE")
@shared.budget_option(
    "How many arms to activate, or with costs what a slot may spend (40, or hours=40,cars=5).",
    required=True,
)
@option(
    "--cost --costs costs",
    "Each action's cost, as text=0.1,visit=3, or by resource, as visit:hours=3,visit:cars=1.",
    multiple=True,
    metavar="ACTION=N,...",
    callback=_costs,
)
@option("--now", "A time in the slot to plan.  [default: the slot after the log]", metavar="TIME")
@option("--unavailable", "Arms to leave out; may be repeated.", multiple=True, metavar="NAME,...")
@option(
    "--unavailable-file files",
    "Arms to leave out: a name on each line, or a table with a column of them.",
    multiple=True,
    metavar="FILE",
)
@option("--drop-after", "Leave out arms not seen in the log's last N slots.", type=int, metavar="N")
@shared.rest_options()
@option(
    "--carry",
    "Columns of the log to add to the list as text, such as a phone number.",
    multiple=True,
    metavar="COLUMN,...",
    callback=_headings,
)
@option(
    "-p --policy",
    "Policy that ranks the arms.  [default: whittle; lagrangian for several actions or resources]",
)
@option("--discount", "Discount factor per slot.  [default: the file's, or 0.95]", type=float)
@shared.horizon_option("Number of slots to look ahead.  [default: the file's, or 50]")
@shared.at_most_option
@option("--episodes", "Episodes to estimate the gain; 0 skips it.  [default: up to 2000]", type=int)
@shared.seed_option
@option("--all everyone", "Also list the arms that are not chosen.", is_flag=True)
@option("--csv as_csv", "Print CSV, with the notes on stderr.", is_flag=True)
@option("--xlsx file", "Write the list as a workbook, where ids stay text.", metavar="FILE.xlsx")
@shared.force_option("that file if it exists")
@shared.output_options(what="JSON, CSV and a workbook")
def plan(arms: str, out: str | None, as_json: bool, as_csv: bool, **options: Any) -> None:
    """List the arms to activate next, given a log.

    ARMS is the file that rmab fit wrote, or any instance with the log's names. The list comes with
    an estimate of what it gains over activating the arms in turn (round robin).

    Example: rmab plan arms.json --log calls.csv --budget 10
    """
    from rmab_env.files.atomic import write_atomically
    from rmab_env.files.csv_text import csv_text
    from rmab_env.files.paths import checked_path
    from rmab_experiments.deploy import planning
    from rmab_experiments.reports.plan_report import plan_report
    from rmab_experiments.reports.report import marked_utf8, to_csv, to_xlsx

    unavailable, files = options.pop("unavailable"), options.pop("files")
    everyone, file, force = map(options.pop, ("everyone", "file", "force"))
    if as_csv and as_json:
        raise click.UsageError("give --csv or --json, not both")
    workbook = None if file is None else checked_path(file)
    if workbook and workbook.suffix.lower() != ".xlsx":
        raise click.UsageError("the name given to --xlsx must end in .xlsx")
    # A switch that is not given stays as it was fitted.
    options |= {name: None for name in READING if options[name] is False}
    absent: list[str | Path] = [name for names in unavailable for name in names.split(",")]
    absent += map(checked_path, files)
    with shared.working(out, workbook, force) as progress:
        found = planning.plan(arms, unavailable=absent, progress=progress, **options)
    report = plan_report(found, everyone)
    if workbook:
        with shared.printed_if_unsaved(lambda: report, as_json):
            write_atomically(workbook, to_xlsx(report.rows(), {"now": found.now}), private=True)
    if not as_csv:
        shared.deliver(report, out, as_json)
        return
    try:
        header = csv_text([[*found.columns, *["activate"] * everyone, "now"]])
        text = to_csv(rows, {"now": found.now}) if (rows := report.rows()) else header
        # Redirected output gets the bytes that a report's file would have.
        is_text = text.isascii() or sys.stdout.isatty() or not hasattr(sys.stdout, "buffer")
        shared.say(*report.headlines)
        click.echo(text if is_text else marked_utf8(text), nl=False)
        shared.say(*report.notes)
    finally:
        shared.save(report, out)


plan.params += [each for each in fit.params if each.name in READING]
