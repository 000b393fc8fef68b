"""The options and the output that the commands have in common."""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from rmab_env import Instance
    from rmab_env.support.progress import Progress
    from rmab_experiments.reports.report import Report

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_OUTPUT_PARAMETERS = ("out", "file", "folder")


def option(names: str, text: str, **settings: Any) -> Decorator:
    """An option with this help. Its flags, and any name of its own, are separated by spaces."""
    default = settings.get("default")
    if not (settings.get("multiple") or settings.get("is_flag") or isinstance(default, bool)):
        callback = functools.partial(_one_value, settings.get("callback"))
        defaults = [] if default is None else [default]
        settings |= {"multiple": True, "callback": callback, "default": defaults}
    return click.option(*names.split(), help=text, **settings)


def _one_value(read: Any, context: click.Context, flag: click.Parameter, values: Any) -> Any:
    """A later number or choice overrides an earlier one, as in any command, but with a warning.

    Two files, names or lists may well be meant to add up, so they are refused.
    """
    if len(set(values)) > 1:
        problem = f"{'/'.join([*flag.opts, *flag.secondary_opts])} takes one value here"
        if flag.type is click.STRING:
            raise click.UsageError(f"{problem}, so give it only once")
        warnings.warn(f"{problem}, so the last is used", stacklevel=2)
    value = values[-1] if values else None
    return read(context, flag, value) if read and value is not None else value


def switch(names: str, text: str) -> Decorator:
    """A flag that is None unless it is given, so that it overrides nothing."""
    return option(names, text, is_flag=True, default=None)


def choice(names: str, text: str, *choices: str, **settings: Any) -> Decorator:
    return option(names, text, type=click.Choice(choices), **settings)


def force_option(what: str) -> Decorator:
    return option("--force", f"Replace {what}.", is_flag=True)


def names_option(names: str, text: str, metavar: str = "NAME") -> Decorator:
    text = f"{text} Repeat it, or separate names by commas."
    return option(names, text, multiple=True, callback=_split_commas, metavar=metavar)


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _split_commas(_: click.Context, __: click.Parameter, values: Iterable[str]) -> list[str]:
    groups = ([value] if os.path.isfile(value) else value.split(",") for value in values)  # noqa: PTH113
    return [name.strip() for group in groups for name in group]


def budget(context: click.Context, option: click.Parameter, text: Any, each: bool = False) -> Any:
    """Read an amount or one per resource. With `each`, read one per state or action instead."""
    if isinstance(text, tuple):  # a flag that may be repeated
        return tuple(budget(context, option, one, each) for one in text)
    from rmab_env.files.typed_numbers import parse_budget, parse_by_state
    from rmab_env.support.errors import located

    with located(option.opts[0]):
        return parse_by_state(text, "=") if each else parse_budget(text)


def _horizon(text: Any) -> Any:
    from rmab_env.files.typed_numbers import parse_horizon

    return parse_horizon(text)


def _cost(context: click.Context, option: click.Parameter, text: str) -> Any:
    return budget(context, option, text, each="," in text and "=" not in text)


def _trust(context: click.Context, _: click.Parameter, trust: bool) -> None:
    if trust:
        from rmab_experiments.evaluate.registry import trusting

        context.with_resource(trusting(True))


by_state = functools.partial(budget, each=True)
budget_option = functools.partial(option, "--budget", metavar="N|NAME=N,...", callback=budget)
horizon_option = functools.partial(option, "--horizon", metavar="N|inf", type=_horizon)
reward_option = functools.partial(option, metavar="R0,R1,...", callback=by_state)
encoding_option = option("--encoding", "Code page of a file that is not Unicode, such as cp1250.")
at_most_option = option(
    "--at-most/--exactly", "Whether part of the budget may go unspent.  [default: the instance's]"
)


def size_options(multiple: bool = False) -> Decorator:
    """The settings of an instance that a study can take several values of."""
    spend = "Arms to activate per slot; with costs, what a slot may spend (2.5 or hours=40,cars=5)."
    spend += " A list (2:0:1) gives each slot its own."
    own = " [default: the instance's]"
    return _together(
        budget_option(f"{spend} {own}", multiple=multiple),
        option("--discount", f"Discount factor per slot. {own}", type=float, multiple=multiple),
        horizon_option(f"Number of slots in an episode, or inf. {own}", multiple=multiple),
        option("--arms", "Number of arms, if INSTANCE is a family.", type=int, multiple=multiple),
        rest_options(multiple),
    )


def rest_options(multiple: bool = False) -> Decorator:
    own = " [default: the instance's]"
    rest = functools.partial(option, type=_horizon, multiple=multiple)
    return _together(
        rest("--min-rest", f"Fewest passive slots after an activation. {own}", metavar="N"),
        rest("--max-rest", f"Most passive slots in a row. {own}", metavar="N|inf"),
    )


other_instance_options = _together(
    at_most_option,
    encoding_option,
    reward_option("--reward", "An active arm's reward by state (0,1 or dry=0,wet=1), for a file."),
    reward_option("--passive-reward", "A passive arm's reward by state, in the same form."),
    option(
        "--cost",
        "Cost of an activation (2.5 or hours=2,cars=1), for all arms of a file. If the file is an "
        "array with an axis of actions, list each action's cost (0,1,2.5).",
        metavar="COST",
        callback=_cost,
    ),
    switch("--observed", "Treat all arms of a file as fully observed."),
    option("--sheet", "Sheet to read, if a workbook has several."),
    option("--axes", "Order of the axes in an array file, such as arm,action,from,to."),
)
instance_options = _together(size_options(), other_instance_options)
one_instance = _together(click.argument("instance"), instance_options)
policy_option = names_option(
    "-p --policy --policies policies",
    "Policy to run: auto, random, round-robin, myopic, one-step, t-step:N, whittle, average-arm, "
    "finite-horizon, rollout, lagrangian, lp-update, ftva, id or optimal; your own, as "
    "module:attribute; or a saved agent, as AGENT.zip[+STATISTICS.pkl]. An index can have its own "
    "discount, as in whittle:discount=0.99.",
)
learner_option = names_option(
    "-l --learner --learners learners",
    "Learner to run: thompson, plug-in, optimistic, q-whittle or hierarchical; or your own, as "
    "module:Class.",
)
reference_option = option(
    "--reference", "Policy that regret is measured against.", default="whittle", metavar="POLICY"
)
gap_option = option(
    "--gap/--no-gap", "Report each gap to the optimum, or to an upper bound.", default=True
)
trust_option = option(
    "--trust",
    "Let a saved agent that rmab train did not write be unpickled, which can run any code.",
    is_flag=True,
    expose_value=False,
    callback=_trust,
)
runner_options = _together(
    option("--workers", "Number of worker processes.  [default: one per core]", type=int),
    option("--scheduler", "Run on the Dask cluster at this address.", metavar="ADDRESS"),
)
span_options = _together(
    option(
        "--slots", "With no horizon, the slots to play.  [default: 5000, or as needed]", type=int
    ),
    option(
        "--burn-in",
        "First slots to leave out of a long-run average.  [default: a fifth; 0 for learners]",
        type=int,
    ),
)
runs_option = functools.partial(option, "--runs", "Independent runs per learner.", type=int)
seed_option = option("--seed", "Random seed.", type=click.IntRange(min=0), default=0)
json_option = option("--json as_json", "Print JSON instead of tables.", is_flag=True)


def rewards_option(default: str | None, note: str = "") -> Decorator:
    text = (
        "How to estimate the reward. All three ways have the same mean; expected has a smaller "
        f"error than sampled, and controlled usually has the smallest.{note}"
    )
    return choice("--rewards", text, "sampled", "expected", "controlled", default=default)


def output_options(default: str | None = None, what: str = "JSON, CSV and plots") -> Decorator:
    out = option("--out", f"Write {what} here.", metavar="FOLDER", default=default)
    return _together(out, json_option)


def load(instance: str, **overrides: Any) -> "Instance":
    """Load a command's instance, unless its name or its rewards could mean two things."""
    from rmab_env.suite.catalog import is_shipped, load_instance
    from rmab_env.support.errors import InputError, shown

    if is_shipped(instance) and os.path.isfile(instance) and Path(instance).stat().st_size:  # noqa: PTH113
        raise InputError(
            f"{instance} is both a shipped instance and a file here; write ./{instance} for the "
            "file, or rename it"
        )
    loaded = load_instance(instance, **overrides)
    own_arms = () if is_shipped(instance) else loaded.arms
    if omitting := [n for n, arm in enumerate(own_arms) if arm.omits_passive_reward]:
        if overrides.get("reward") is not None:
            raise InputError(
                f"{instance}: acting changes how the arms move, and --reward is only what an "
                "active arm pays. Add --passive-reward: the same numbers if a state pays whether "
                "or not its arm is active, or else zeros"
            )
        # A file's own rewards keep the meaning that they had when it was stored, which is Arm's.
        first, others = shown(loaded.arm_names[omitting[0]]), len(omitting) - 1
        subject = f"{first} and {others:,} more have" if others else f"{first} has"
        warnings.warn(
            f"{instance}: {subject} active_transition but no passive_reward, so a passive slot "
            "pays 0. If a state pays whether or not its arm is active, repeat reward as "
            "passive_reward (or --passive-reward); if 0 is meant, write the zeros",
            stacklevel=2,
        )
    return loaded


def check_outputs(folder: str | Path | None, file: Path | None = None, force: bool = False) -> None:
    """Refuse, before any work, what the running command could not or must not write.

    Its report goes to `folder`. Its `file`, if it makes one, replaces another only by `force`.
    """
    from rmab_env import InputError
    from rmab_env.files.atomic import check_targets, writable_folder
    from rmab_env.files.paths import checked_path, refuse_inputs
    from rmab_experiments.reports.report import check_folder

    context = click.get_current_context()
    _note_inputs(context.params)
    targets = [file] if file else []
    refuse_inputs(targets)
    check_targets(targets)
    if folder is not None:
        check_folder(context.command.name or "", checked_path(folder), *targets)
    if file and os.path.lexists(file.parent.resolve() / file.name) and not force:
        raise InputError(f"{file} exists; pass --force to replace it")
    if folder is not None:
        writable_folder(folder)
    if file:
        writable_folder(file.resolve().parent)


def _note_inputs(parameters: dict[str, Any]) -> None:
    """A command's inputs are all the files that its arguments name, other than as outputs."""
    from rmab_env.files.paths import INPUTS, note_input
    from rmab_experiments.evaluate.registry import agent_files

    INPUTS.clear()
    for name, value in parameters.items():
        for text in value if isinstance(value, list | tuple) else [value]:
            if isinstance(text, str) and name not in _OUTPUT_PARAMETERS:
                for path in map(os.path.expanduser, [text, *agent_files(text)]):
                    if os.path.isfile(path):  # noqa: PTH113 (Path's raises for a long text)
                        note_input(Path(path), name if name in ("instance", "log") else "input")


@contextlib.contextmanager
def working(
    out: str | Path | None, file: Path | None = None, force: bool = False
) -> Iterator["Progress"]:
    """Check the outputs first, then show progress. What a policy prints goes to stderr."""
    from rmab_experiments.cli.progress import progress_display

    check_outputs(out, file, force)
    with contextlib.redirect_stdout(sys.stderr), progress_display() as progress:
        yield progress


def deliver(report: "Report", out: str | Path | None, as_json: bool) -> None:
    """Print the report and save it. A failure of one does not lose the other."""
    from rmab_experiments.reports.report import to_json
    from rmab_experiments.reports.terminal import print_report

    try:
        if as_json:
            click.echo(to_json(report.data()), nl=False)
        else:
            print_report(report)
    finally:
        save(report, out)


@contextlib.contextmanager
def printed_if_unsaved(report: Callable[[], "Report"], as_json: bool) -> Iterator[None]:
    """If a fit or an agent cannot be saved, still print what was found, and save no report."""
    from rmab_env import InputError

    try:
        yield
    except InputError:
        with working(None):
            found = report()
        deliver(found, None, as_json)
        raise


def save(report: "Report", out: str | Path | None) -> None:
    if out is not None:
        say(f"wrote {len(report.save(out))} files to {out}")


def say(*lines: str) -> None:
    """Write to standard error, where users' text must not pass for terminal codes."""
    from rmab_env.support.text import printable

    click.echo("\n".join(map(printable, lines)), err=True)
