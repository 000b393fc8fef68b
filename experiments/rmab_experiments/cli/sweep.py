"""`rmab sweep`."""

from typing import Any

import click

from rmab_experiments.cli import shared


@click.command()
@click.argument("sources", metavar="INSTANCE...", nargs=-1, required=True)
@shared.policy_option
@click.option("--seeds", type=click.IntRange(min=1), default=3, help="Run seeds 0 to this - 1.")
@shared.learner_option
@click.option("--episodes", type=int, help="Per cell, or per run.  [default: 1000; 1 for learners]")
@shared.runs_option(10)
@shared.reference_option
@shared.rewards_option("sampled")
@shared.runner_options
@shared.instance_options
@shared.output_options("out/sweep", "the finished cells and the summary")
def sweep(sources: list[str], out: str, as_json: bool, **flags: Any) -> int:
    """Run instances by policies or learners by seeds, resumably.

    The name "suite" stands for the leaderboard's seven families.
    The exit status is 1 if any cell failed.
    """
    from rmab_env.files.paths import checked_path
    from rmab_env.suite.families import FAMILIES
    from rmab_experiments.evaluate import lineup
    from rmab_experiments.runs import grid
    from rmab_experiments.runs.runner import Runner

    policies = [*flags.pop("policies"), *flags.pop("learners")]
    sampling = grid.Sampling(*map(flags.pop, grid.Sampling._fields))
    cells = checked_path(out) / "cells"
    runner = Runner(cells, flags.pop("workers"), flags.pop("scheduler"))
    names = [name for source in sources for name in (FAMILIES if source == "suite" else [source])]
    loaded = {name: shared.load(name, **flags) for name in names}
    with shared.working(out) as progress:
        chosen = lineup.named(policies) if policies else lineup.for_sweep(loaded, progress)
        report = grid.sweep(loaded, policies or list(chosen.policies), sampling, runner)
    report.notes[:0] = chosen.notes
    shared.deliver(report, out, as_json)
    return int(bool(report.rows("failures")))
