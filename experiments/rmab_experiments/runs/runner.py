"""Run the cells that a folder lacks, in local processes or on a Dask cluster."""

import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from rmab_env.support import checks
from rmab_env.support.progress import report
from rmab_env.support.threads import thread_count
from rmab_experiments.runs.cells import Cell, CellStore, failure, run_cell
from rmab_experiments.runs.cluster import Finished, run_on_cluster
from rmab_experiments.runs.jobs import Outcome
from rmab_experiments.runs.processes import in_processes
from rmab_experiments.runs.sources import differs

MAX_WORKERS = 1_024


class Runner:
    """Runs each cell once. A failure is not stored, so the next run tries it again.

    Args:
        folder: Where finished cells are kept. With None, every cell is run.
        workers: The number of local processes. The default is one per core.
        scheduler: The address of a Dask scheduler, whose workers are used instead.

    Attributes:
        ran: The keys of the cells that were run and not reused.
    """

    def __init__(
        self, folder: Path | None, workers: int | None = None, scheduler: str | None = None
    ) -> None:
        workers = thread_count() if workers is None else workers
        self._workers = checks.whole_number("workers", workers, limit=MAX_WORKERS)
        self._folder, self._scheduler = folder, scheduler
        self.ran: set[str] = set()

    def finish(self, cells: Iterable[Cell]) -> dict[str, Outcome]:
        """Each cell's outcome by its key. Each is stored as soon as it is known."""
        store = None if self._folder is None else CellStore(self._folder)
        wanted = {cell.key: cell for cell in cells}
        outcomes = {key: x for key, cell in wanted.items() if store and (x := store.get(cell))}
        if not (missing := [cell for key, cell in wanted.items() if key not in outcomes]):
            return outcomes

        def report_progress() -> None:
            report(f"{len(outcomes)} of {len(wanted)} cells done", len(outcomes) / len(wanted))

        report_progress()
        with contextlib.closing(self._run(missing)) as finished:
            for cell, outcome in finished:
                if file := cell.first_changed(uses := outcome.pop("uses", ())):
                    outcome = {"error": differs(file)}
                if store and cell.travels and "error" not in outcome:
                    store.put(cell, outcome, uses)
                outcomes[cell.key] = outcome
                self.ran.add(cell.key)
                report_progress()
        return outcomes

    def _run(self, cells: Sequence[Cell]) -> Finished:
        yield from ((cell, run_cell(cell)) for cell in cells if not cell.travels)
        cells = [cell for cell in cells if cell.travels]
        if self._scheduler:
            yield from run_on_cluster(cells, self._scheduler)
            return
        futures = in_processes(run_cell, cells, self._workers, lambda cell: cell.is_users)
        with contextlib.closing(futures):
            for cell, future in futures:
                yield cell, failure(error) if (error := future.exception()) else future.result()
