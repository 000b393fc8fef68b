"""`rmab reproduce`."""

import importlib
from typing import Any

import click

from rmab_experiments.cli import shared
from rmab_experiments.cli.shared import option
from rmab_experiments.reproductions import MANUAL, PAPER, RESUMABLE

_QUICK_TASKS = ["six-arm", "adherence-100", "history-20"]


@click.command()
@click.argument(
    "experiment", metavar="EXPERIMENT", type=click.Choice([*PAPER, "all", *MANUAL, *RESUMABLE])
)
@shared.seed_option
@shared.output_options("out")
@option("--instance", "Score on this name or file. Repeat it for more.", multiple=True)
@shared.names_option("--task tasks", "Only these tasks.")
@shared.names_option("--method methods", "Only these shipped methods or policies.")
@shared.names_option("--agent agents", "Add your function of (env, steps, seed).", "MODULE:NAME")
@shared.names_option("--learner learners", "Add your learner.", "MODULE:CLASS")
@option("--seeds", "Runs of a method on a task.  [default: 3]", type=int)
@option("--steps", "Slots of training on your instance.  [default: 60000]", type=int)
@shared.choice("--observations", "What agents see of your instance.", "beliefs", "history")
@shared.switch("--resample", "Take your instance as a family, with new arms in every episode.")
@option("--draws", "The family's instances to score on.  [default: 100]", type=int)
@option("--effort", "Multiplies every training budget.  [default: 1]", type=float)
@option("--quick", "Default to three tasks, at a quarter of the effort.", is_flag=True)
@shared.switch("--untuned", "Give methods their default settings.")
@shared.runner_options
@shared.switch("--reuse", "Also reuse your own code's stored runs.")
@shared.switch("--force", "Replace another scoreboard's summary.")
def reproduce(experiment: str, seed: int, out: str, as_json: bool, **flags: Any) -> int:
    """Run an experiment of the paper or of the manual.

    \b
    The paper's:
      six-arm        the four figures, beside unselected instances
      convergence    the error of the t-step index by depth
      high-discount  three arms at discount 0.9999
      indexability   Algorithm 2 against the exact test
      runtime        the time per index by depth
      all            these five
    The manual's:
      long-horizon   the six-arm comparison out to horizon 20, and three arms for ever
      search         the search that selected the six-arm instances
      shortfall      horizon-aware policies on unselected instances
      leaderboard    every policy on the suite
      classics       long-run policies beside published figures
      bernoulli      Zhang and Frazier's bounds, and the gap by number of arms
      noise          what wrong signals cost
      agents         the scoreboard of agents and learners, which resumes
      tuning         the search that chose their settings

    \b
    The scoreboard's tasks:
      six-arm, channels-20, adherence-100, noisy-10, observed-20, history-20,
      outreach-20, long-run-20, fair-20, new-channels-20, new-adherence-20

    The options from --instance on are the scoreboard's. Its exit status is 1 if any run failed.
    """
    from rmab_env.files.paths import checked_path
    from rmab_experiments.reports.report import to_json

    quick = flags.pop("quick")
    flags = {name: value for name, value in flags.items() if value not in (None, [], ())}
    if quick:
        flags = {"effort": 0.25, "tasks": [] if "instance" in flags else _QUICK_TASKS} | flags
    if experiment in RESUMABLE:
        flags["folder"] = checked_path(out)
    elif flags:
        raise click.UsageError(f"{experiment} takes only --seed, --out and --json")
    collected = {}
    for name in PAPER if experiment == "all" else [experiment]:
        module = importlib.import_module(f"rmab_experiments.reproductions.{name.replace('-', '_')}")
        with shared.working(out):
            report = module.run(seed, **flags)
        if experiment == "all" and as_json:
            shared.save(report, out)
            collected[name] = report.data()
        else:
            shared.deliver(report, out, as_json)
    if collected:
        click.echo(to_json(collected), nl=False)
    return int(bool(report.data().get("failures")))
