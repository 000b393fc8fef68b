"""Progress on standard error."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console

from rmab_env.support.compiling.ahead import compiling_ahead
from rmab_env.support.compiling.progress import reporting_compilation
from rmab_env.support.progress import Progress, reporting
from rmab_env.support.text import printable

_SECONDS_BETWEEN_LINES = 2.0


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Show every report, and any compiling: as a bar on a terminal, and in lines anywhere else."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    display = _bar if console.is_terminal else _lines
    with display(console) as show, compiling_ahead(_rehearse) as compile_ahead:
        latest = "", 0.0

        def on_report(label: str, share: float) -> None:
            nonlocal latest
            latest = printable(label), share
            show(*latest)

        def on_compile(what: str | None) -> None:
            compile_ahead()
            label, share = latest
            show(": ".join(filter(None, [label, what])) or "working", share)

        with reporting(on_report), reporting_compilation(on_compile):
            yield on_report


def _rehearse() -> None:
    """The steps of `rmab compare`, in an order that seldom waits for the command's own process."""
    from rmab_baselines import optimal_value
    from rmab_env import load_instance
    from rmab_experiments.evaluate.comparison import compare
    from rmab_experiments.evaluate.registry import builder_of

    instance = load_instance("six-arm")
    compare(instance, ["myopic"], 2)
    builder_of("whittle")(instance)
    optimal_value(instance)
    compare(instance, ["myopic", "lagrangian", "finite-horizon"], 2, rewards="controlled")


@contextmanager
def _bar(console: Console) -> Iterator[Progress]:
    columns = (
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
    )
    with rich.progress.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda label, share: bar.update(task, description=label, completed=share)


@contextmanager
def _lines(console: Console) -> Iterator[Progress]:
    """The first report at once, and then the latest at intervals, even if no other follows it."""
    latest = printed = ""
    ended, printing = threading.Event(), threading.Lock()

    def print_news() -> None:
        nonlocal printed
        with printing:
            if latest != printed:
                printed = latest
                console.print(printed, soft_wrap=True)

    def keep_printing() -> None:
        while not ended.wait(_SECONDS_BETWEEN_LINES):
            print_news()

    def show(label: str, share: float) -> None:
        nonlocal latest
        latest = f"{share:4.0%} {label}"
        if not printed:
            print_news()

    printer = threading.Thread(target=keep_printing, daemon=True)
    printer.start()
    try:
        yield show
    finally:
        ended.set()
        printer.join()
