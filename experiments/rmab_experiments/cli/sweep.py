"""`rmab sweep`, which is `study` from the shell."""

import ast
import math
from typing import Any

import click

from rmab_experiments.cli import shared
from rmab_experiments.cli.shared import option


def _value(text: str) -> Any:
    """A number, True, False or None as in Python. Anything else is text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return math.inf if text == "inf" else text


def _grid(written: tuple[str, ...], flags: dict[str, Any]) -> dict[str, list[Any]]:
    """The keys of --grid, and the flags that were repeated. A flag given once stays a setting."""
    grid: dict[str, list[Any]] = {}
    for key in ("arms", "budget", "share", "horizon", "discount", "min_rest", "max_rest"):
        if len(values := flags.pop(key)) > 1:
            grid[key] = list(values)
        elif values:
            flags[key] = values[0]
    for key, equals, values in (each.partition("=") for each in written):
        if not equals or flags.get(key) is not None:
            problem = "is also set by its own flag" if equals else "must look like depth=1,2,5"
            raise click.UsageError(f"--grid {key} {problem}")
        grid.setdefault(key, []).extend(_value(value.strip()) for value in values.split(","))
    return grid


@click.command()
@click.argument("sources", metavar="INSTANCE...", nargs=-1, required=True)
@shared.policy_option
@shared.trust_option
@option("--seeds", "Number of seeds, counted from 0.", type=click.IntRange(min=1), default=3)
@option("--vary-arms", "Draw new arms from the family for each seed.", is_flag=True)
@option("--grid", "Try each value of a policy's parameter.", multiple=True, metavar="KEY=V1,V2,...")
@option("--baseline", "Policy to compare the others with.  [default: the first]", metavar="POLICY")
@shared.learner_option
@option(
    "--episodes",
    "Episodes per seed, or per learner's run.  [default: 1000; 20 for a long-run average; or 1]",
    type=int,
)
@shared.span_options
@shared.runs_option(default=10)
@shared.reference_option
@shared.rewards_option("sampled")
@shared.gap_option
@shared.runner_options
@option("--reuse", "Also reuse the stored results of your own code.", is_flag=True)
@shared.force_option("the summary of another study in the folder")
@option("--share", "The budget as a share of the arms.", type=float, multiple=True)
@shared.size_options(multiple=True)
@shared.other_instance_options
@shared.output_options("out/sweep", "the summary and each finished result")
def sweep(sources: list[str], out: str, as_json: bool, **flags: Any) -> int:
    """Run a study: policies or learners over many settings and seeds.

    Repeat --arms, --budget, --share, --horizon, --discount, --min-rest or --max-rest to run every
    combination. An INSTANCE may also be module:function, your own family, or "suite", the
    leaderboard's seven families.

    Each result is stored as it finishes, so the same command resumes an interrupted study. Your own
    policies and learners run again unless you add --reuse. The exit status is 1 if any run failed.

    Example: rmab sweep adherence -p myopic,whittle --arms 10 --arms 100
    """
    from rmab_env.files.paths import checked_path
    from rmab_experiments.runs import studies

    policies = [*flags.pop("policies"), *flags.pop("learners")]
    running = {name: flags.pop(name) for name in ("workers", "scheduler", "reuse", "force")}
    fields = ("seeds", "episodes", "baseline", "vary_arms", "rewards", "runs", "reference")
    sampling = {name: flags.pop(name) for name in (*fields, "slots", "burn_in")}
    sampling["gaps"] = flags.pop("gap")
    grid = _grid(flags.pop("grid"), flags)
    with shared.working(out):
        named = list(dict.fromkeys(policies)) or None
        design = studies.Design(sources, named, grid, overrides=flags, load=shared.load, **sampling)
        report = studies.sweep(design, checked_path(out), **running)
    shared.deliver(report, out, as_json)
    return int(bool(report.rows("failures")))
