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
from rmab_experiments.cli.shared import choice, option
from rmab_experiments.cli.sweep import sweep

_LEARNING_SLOTS = 2_000
_RULES = ("threshold", "self-consistent")


@click.group(context_settings={"show_default": True, "help_option_names": ["-h", "--help"]})
@click.version_option(package_name="rmab-env")
def rmab() -> None:
    """Simulate, solve and learn partially observable restless bandits.

    To begin, try: rmab compare six-arm

    Most commands take an INSTANCE, which is a name that rmab instances lists, or the path of a
    file of arms (JSON, CSV, Excel or NumPy).
    """


for command in (fit, plan, reproduce, sweep):
    rmab.add_command(command)


@rmab.command()
@shared.policy_option
@shared.trust_option
@option("--episodes", "Episodes per policy.  [default: 10000, fewer if large or endless]", type=int)
@shared.span_options
@shared.seed_option
@shared.rewards_option(None, "  [default: controlled, unless too large]")
@option("--exact", "Compute exact values (small instances only).", is_flag=True)
@shared.gap_option
@shared.one_instance
@shared.output_options()
def compare(policies: list[str], exact: bool, out: str | None, as_json: bool, **flags: Any) -> None:
    """Compare policies by the reward that they earn.

    All policies play the same random episodes of INSTANCE, a shipped name or a file. Without
    --policy, the usual ones that suit it are compared.

    Example: rmab compare six-arm -p myopic,whittle
    """
    from rmab_experiments.evaluate import blocks, comparison, lineup, spans
    from rmab_experiments.reports import compare_report as reports

    episodes, seed, rewards, gap = map(flags.pop, ("episodes", "seed", "rewards", "gap"))
    length = {key: flags.pop(key) for key in ("slots", "burn_in")}
    loaded = shared.load(**flags)
    span = spans.Span.of(loaded, **length)
    if episodes is None:
        episodes = spans.default_episodes(loaded, span, policies)
    if not exact:  # before any policy is built
        blocks.Blocks.of(loaded, episodes, span.slots, seed).check_steps(loaded)
    with shared.working(out) as progress:
        chosen = lineup.named(policies) if policies else lineup.affordable(loaded, progress)
        if exact:
            report = reports.exact_report(loaded, chosen.policies, gap)
        else:
            rewards = rewards or comparison.sharpest_rewards(loaded)
            results = comparison.compare(
                loaded, chosen.policies, episodes, seed, rewards=rewards, gaps=gap, **length
            )
            report = reports.simulation_report(results)
    report.notes.extend(chosen.notes)
    shared.deliver(report, out, as_json)


@rmab.command()
@option(
    "--belief beliefs",
    "Probability of each state, for all arms or for ARM (a name, or @POSITION).  "
    "[default: the initial belief]",
    multiple=True,
    metavar="[ARM=]P0,P1,...",
)
@option(
    "--seen",
    "Set the belief from the last sighting: in STATE, SLOTS slots ago (0 only if observed).",
    multiple=True,
    metavar="[ARM=]STATE:SLOTS",
)
@option(
    "--states-from",
    "Whether --seen counts states from 0 or 1. It is required if the file's headings count "
    "from 1.  [default: 0]",
    type=click.IntRange(0, 1),
    metavar="0|1",
)
@option("--depth", "Depth of the t-step index.", default=5)
@choice("--rule", "How the t-step index is defined.", *_RULES, default=_RULES[0])
@option("--max-age", "Test indexability up to this many slots after a sighting.", default=1_000)
@shared.one_instance
@shared.output_options()
def index(out: str | None, as_json: bool, **flags: Any) -> None:
    """Rank arms by their Whittle index, and test indexability.

    INSTANCE is a shipped name or a file. A file needs a discount, but no budget or horizon. The
    indices ignore any rules.

    Example: rmab index six-arm --seen 2:3
    """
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
    with shared.working(out):
        report = index_report(loaded, chosen, depth, rule, max_age)
    shared.deliver(report, out, as_json)


@rmab.command()
@shared.json_option
def instances(as_json: bool) -> None:
    """List the instances that come with the library."""
    from rmab_env import instance_names, load_instance
    from rmab_env.support.result import Table
    from rmab_experiments.reports.report import Report, instance_settings, rules_text

    rows = [
        instance_settings(each) | {"description": f"{each.description}{rules_text(each)}"}
        for each in map(load_instance, instance_names())
    ]
    note = "A family takes settings after its name: rmab compare adherence:arms=200,seed=1"
    table = Table("instances", rows, "Shipped instances", {"fingerprint": None})
    shared.deliver(Report("instances", {}, [table], [note]), None, as_json)


@rmab.command()
@click.argument("instance")
@click.argument("file")
@shared.force_option("FILE if it exists")
@shared.instance_options
@shared.json_option
def export(instance: str, file: str, force: bool, as_json: bool, **overrides: Any) -> None:
    """Write an instance to a .csv or .json FILE that you can edit.

    If INSTANCE is example-log, it writes a synthetic log as CSV, to try rmab fit and rmab plan on.
    """
    from rmab_env import InputError, save_instance
    from rmab_env.files.paths import checked_path
    from rmab_env.files.questions import flag
    from rmab_env.files.typed_numbers import budget_text
    from rmab_env.suite import example_log
    from rmab_experiments.reports.report import Report, instance_settings

    shared.check_outputs(None, path := checked_path(file), force)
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
        for rule in ("min_rest", "max_rest"):
            if isinstance(slots := getattr(loaded, rule), int):
                flags += f" {flag(rule, slots)}"
        reminder = f"; read it with {flags}" if file.lower().endswith(".csv") else ""
        settings = instance_settings(loaded)
    shared.say(note := f"wrote {file}{reminder}")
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
    "What the agent sees: beliefs, or each arm's last signal and its age, which need no model.",
    type=click.Choice(["beliefs", "history"]),
    default="beliefs",
)
@option("--resample", "Train on new arms of the family in every episode.", is_flag=True)
@option(
    "--steps",
    "Steps to train for.  [default: 1000000 for PPO, 200000 for DQN; for shared, set by the size]",
    type=int,
)
@shared.force_option("the folder's agent if it has one")
@shared.seed_option
@shared.one_instance
@shared.output_options(what="agent.zip and its scores (default: out/INSTANCE-ALGORITHM-SEED)")
def train(algorithm: str, seed: int, out: str | None, as_json: bool, **flags: Any) -> None:
    """Train a reinforcement learning agent, and score it.

    The agent is PPO, DQN (for budget 1 only) or one network that all arms share. It is scored on
    INSTANCE beside three built-in policies. This needs the rl extra.

    Example: rmab train six-arm --algorithm shared
    """
    from rmab_baselines.rl.saved import stable_baselines
    from rmab_env.files.atomic import write_together
    from rmab_env.files.paths import checked_path
    from rmab_env.suite.resampling import Resampler
    from rmab_experiments.evaluate import training
    from rmab_experiments.reports.compare_report import training_report
    from rmab_experiments.reports.report import saved_files

    observations, steps = flags.pop("observations"), flags.pop("steps")
    resample, force = flags.pop("resample"), flags.pop("force")
    loaded = shared.load(**flags)
    source = Resampler(flags.pop("instance"), **flags).at if resample else loaded
    training.check_network(loaded, algorithm, observations, resample)
    stable_baselines()
    stem = re.sub(r"\W+", "-", f"{(loaded.name or '')[:60]}-{algorithm}-{seed}")
    folder = Path("out", stem) if out is None else checked_path(out)
    agent = folder / "agent.zip"
    with shared.working(folder, agent, force) as progress:
        trained = training.train(
            source, algorithm, steps, seed, progress, observations, resample=resample
        )
    with shared.printed_if_unsaved(lambda: training_report(loaded, trained), as_json):
        shared.say(f"saved the agent as {trained.save(agent)}")
    write_together({}, stale=saved_files("train", folder))  # the scores of the agent before
    with shared.working(None):
        report = training_report(loaded, trained)
    shared.deliver(report, folder, as_json)


@rmab.command()
@shared.learner_option
@shared.runs_option(default=20)
@option("--episodes", f"Episodes per run.  [default: enough for {_LEARNING_SLOTS} slots]", type=int)
@shared.span_options
@option("--resample", "Draw new arms of the family for every episode.", is_flag=True)
@shared.reference_option
@shared.trust_option
@shared.seed_option
@shared.one_instance
@shared.output_options()
def learn(learners: list[str], out: str | None, as_json: bool, **flags: Any) -> None:
    """Compare online learners by their regret.

    A learner does not know the transition matrices of INSTANCE. Its regret is the reward that it
    loses over a run, beside a reference policy that knows them.

    Example: rmab learn six-arm -l thompson,plug-in
    """
    from rmab_env.suite.resampling import Resampler
    from rmab_experiments.evaluate.registry import LEARNERS
    from rmab_experiments.evaluate.regret import regret
    from rmab_experiments.reports.compare_report import learn_report

    runs, episodes, seed, reference = map(flags.pop, ("runs", "episodes", "seed", "reference"))
    options = {key: flags.pop(key) for key in ("resample", "slots", "burn_in")}
    loaded, resample = shared.load(**flags), options["resample"]
    if episodes is None:
        episodes = 1 if loaded.is_endless else -(-_LEARNING_SLOTS // loaded.horizon)
    source = Resampler(flags.pop("instance"), **flags).at if resample else loaded
    learners = learners or [name for name in LEARNERS if resample or name != "hierarchical"]
    with shared.working(out):
        regrets = regret(source, learners, runs, episodes, seed, reference, **options)
    shared.deliver(learn_report(regrets), out, as_json)
