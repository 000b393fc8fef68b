"""Each command's arguments, and the call that does its work."""

import re
import shlex
from pathlib import Path
from typing import Any

import click

from rmab_experiments.cli import shared
from rmab_experiments.cli.fit import fit
from rmab_experiments.cli.plan import plan
from rmab_experiments.cli.reproduce import reproduce
from rmab_experiments.cli.shared import option
from rmab_experiments.cli.sweep import sweep

_LEARNING_SLOTS = 2_000


@click.group(
    cls=shared.Commands,
    context_settings={"show_default": True, "help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="rmab-env")
def rmab() -> None:
    """Partially observable restless bandits.

    INSTANCE is a shipped name (see rmab instances), or the path of a JSON or CSV file.
    """


for command in (fit, plan, reproduce, sweep):
    rmab.add_command(command)


@rmab.command()
@shared.policy_option
@click.option("--episodes", type=int, help="Episodes per policy.  [default: 10000, fewer if large]")
@shared.seed_option
@shared.rewards_option(None, "  [default: the last that the size allows]")
@click.option("--exact", is_flag=True, help="Evaluate without sampling, on a small instance.")
@click.option("--gap/--no-gap", default=True, help="Compute the optimum or the upper bound.")
@shared.one_instance
@shared.output_options()
def compare(policies: list[str], exact: bool, out: str | None, as_json: bool, **flags: Any) -> None:
    """Compare policies on common random numbers."""
    from rmab_experiments.evaluate import comparison, lineup
    from rmab_experiments.reports import compare_report as reports

    episodes, seed, rewards, gap = map(flags.pop, ("episodes", "seed", "rewards", "gap"))
    loaded = shared.load(**flags)
    if episodes is None:
        episodes = reports.default_episodes(loaded)
        if "lp-update" in policies:  # it solves a programme per episode and slot
            episodes = min(episodes, 20)
    if not exact:  # before any policy is built
        comparison.check_steps(loaded, episodes)
    with shared.working(out) as progress:
        chosen = lineup.named(policies) if policies else lineup.affordable(loaded, progress)
        if exact:
            values = reports.exact_values(loaded, chosen.policies, progress)
        else:
            rewards = rewards or comparison.sharpest_rewards(loaded)
            results = comparison.compare(loaded, chosen.policies, episodes, seed, rewards=rewards)
        reference = reports.reference_for(loaded) if gap else reports.NO_REFERENCE
    if exact:
        report = reports.exact_report(loaded, values, reference)
    else:
        report = reports.simulation_report(results, reference)
    report.notes.extend(chosen.notes)
    shared.deliver(report, out, as_json)


@rmab.command()
@option(
    "--belief beliefs",
    "A belief for one arm (a name, or @POSITION) or for all. Default: the initial ones.",
    multiple=True,
    metavar="[ARM=]P0,P1,...",
)
@option(
    "--seen",
    "Last seen in STATE, SLOTS slots ago (1 or more; 0 for an observed arm).",
    multiple=True,
    metavar="[ARM=]STATE:SLOTS",
)
@option(
    "--states-from",
    "The number of the first state in --seen. Default: 0; needed if headings count from 1.",
    type=click.IntRange(0, 1),
    metavar="0|1",
)
@click.option("--depth", type=int, default=5, help="Depth of the t-step index.")
@click.option("--rule", type=click.Choice(["threshold", "self-consistent"]), default="threshold")
@option("--max-age", "Slots that the indexability test follows.", default=1_000)
@shared.one_instance
@shared.output_options()
def index(out: str | None, as_json: bool, **flags: Any) -> None:
    """Rank arms by their index, and test indexability."""
    from rmab_env.suite.catalog import ANY_BUDGET, is_shipped
    from rmab_experiments.cli.beliefs import chosen_beliefs
    from rmab_experiments.reports.index_report import index_report

    depth, rule, max_age = map(flags.pop, ("depth", "rule", "max_age"))
    given = [flags.pop(name) for name in ("beliefs", "seen", "states_from")]
    # A file needs only --discount. A family keeps its horizon, on which its arms may depend.
    if flags["budget"] is None:
        flags["budget"] = ANY_BUDGET
    if flags["horizon"] is None and not is_shipped(flags["instance"]):
        flags["horizon"] = 1
    loaded = shared.load(**flags)
    chosen = chosen_beliefs(loaded, *given)
    with shared.working(out) as progress:
        report = index_report(loaded, chosen, depth, rule, max_age, progress)
    shared.deliver(report, out, as_json)


@rmab.command()
@shared.json_option
def instances(as_json: bool) -> None:
    """List the instances that ship."""
    from rmab_env import instance_names, load_instance
    from rmab_env.files.typed_numbers import budget_text
    from rmab_experiments.reports.report import Report, Table, instance_settings

    rows = [
        instance_settings(each) | {"description": each.description}
        for each in map(load_instance, instance_names())
    ]
    for row in rows:
        if isinstance(row["budget"], dict) and not as_json:
            row["budget"] = budget_text(row["budget"])
    note = "A family scales: rmab compare adherence:arms=200,budget=10,horizon=50,seed=1"
    table = Table("instances", rows, "Shipped instances", {"fingerprint": None})
    shared.deliver(Report("instances", {}, [table], [note]), None, as_json)


@rmab.command()
@click.argument("instance")
@click.argument("file")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@shared.instance_options
@shared.json_option
def export(instance: str, file: str, force: bool, as_json: bool, **overrides: Any) -> None:
    """Write an instance to a .csv or .json FILE, as a template.

    The name example-log writes a synthetic log for rmab fit and rmab plan, as CSV.
    """
    from rmab_env import InputError, save_instance
    from rmab_env.files.paths import checked_path
    from rmab_env.files.typed_numbers import budget_text
    from rmab_env.suite import example_log
    from rmab_env.support.text import printable
    from rmab_experiments.reports.report import Report, instance_settings

    if ((path := checked_path(file)).is_file() or path.is_symlink()) and not force:
        raise InputError(f"{file} exists; pass --force to replace it")
    if instance == example_log.NAME:
        if any(value is not None for value in overrides.values()):
            raise InputError(f"{instance} takes no settings")
        example_log.save(path)
        settings, reminder = {"instance": instance}, ", a synthetic log"
    else:
        loaded = shared.load(instance, **overrides)
        save_instance(loaded, file)
        flags = f"--budget {shlex.quote(budget_text(loaded.budget))} --discount {loaded.discount}"
        flags += f" --horizon {loaded.horizon}{' --at-most' * loaded.at_most}"
        reminder = f"; read it with {flags}" if file.lower().endswith(".csv") else ""
        settings = instance_settings(loaded)
    click.echo(note := printable(f"wrote {file}{reminder}"), err=True)
    if as_json:
        shared.deliver(Report("export", {"file": file} | settings, [], [note]), None, as_json)


@rmab.command()
@option(
    "--algorithm --algo algorithm",
    "The agent to train.",
    type=click.Choice(["ppo", "dqn", "shared"], case_sensitive=False),
    default="ppo",
)
@option(
    "--observations",
    "History is each arm's last signal and its age, which need no model.",
    type=click.Choice(["beliefs", "history"]),
    default="beliefs",
)
@option("--resample", "Train on new arms of the family in every episode.", is_flag=True)
@option(
    "--steps",
    "Environment steps.  [default: PPO 1000000, DQN 200000, shared by the instance's size]",
    type=int,
)
@shared.seed_option
@shared.one_instance
@shared.output_options(
    what="agent.zip and the learning curve (default: out/INSTANCE-ALGORITHM-SEED)"
)
def train(algorithm: str, seed: int, out: str | None, as_json: bool, **flags: Any) -> None:
    """Train PPO, DQN (budget 1) or one network shared by all arms, and score it."""
    from rmab_baselines.rl.agents import stable_baselines
    from rmab_env.files.paths import checked_path
    from rmab_env.suite.resampling import Resampler
    from rmab_experiments.evaluate import training
    from rmab_experiments.reports.compare_report import training_report

    observations, steps, resample = map(flags.pop, ("observations", "steps", "resample"))
    loaded = shared.load(**flags)
    source = Resampler(flags.pop("instance"), **flags).at if resample else loaded
    training.check_network(loaded, algorithm, observations, resample)
    stable_baselines()
    stem = re.sub(r"\W+", "-", f"{(loaded.name or '')[:60]}-{algorithm}-{seed}")
    folder = Path("out", stem) if out is None else checked_path(out)
    with shared.working(folder) as progress:
        trained = training.train(
            source, algorithm, steps, seed, progress, observations, resample=resample
        )
        click.echo(f"saved the agent as {trained.save(folder / 'agent.zip')}", err=True)
        report = training_report(loaded, trained)
    shared.deliver(report, folder, as_json)


@rmab.command()
@shared.learner_option
@shared.runs_option(20)
@click.option(
    "--episodes", type=int, help=f"Episodes per run.  [default: enough for {_LEARNING_SLOTS} slots]"
)
@option("--resample", "Draw new arms of the family for every episode.", is_flag=True)
@shared.reference_option
@shared.seed_option
@shared.one_instance
@shared.output_options()
def learn(
    learners: list[str], resample: bool, out: str | None, as_json: bool, **flags: Any
) -> None:
    """Compare learners, which do not know the matrices, by their regret."""
    from rmab_env.suite.resampling import Resampler
    from rmab_experiments.evaluate.registry import LEARNERS
    from rmab_experiments.evaluate.regret import regret
    from rmab_experiments.reports.compare_report import learn_report

    runs, episodes, seed, reference = map(flags.pop, ("runs", "episodes", "seed", "reference"))
    loaded = shared.load(**flags)
    episodes = -(-_LEARNING_SLOTS // loaded.horizon) if episodes is None else episodes
    source = Resampler(flags.pop("instance"), **flags).at if resample else loaded
    learners = learners or [name for name in LEARNERS if resample or name != "hierarchical"]
    with shared.working(out):
        regrets = regret(source, learners, runs, episodes, seed, reference, resample=resample)
    shared.deliver(learn_report(regrets), out, as_json)
