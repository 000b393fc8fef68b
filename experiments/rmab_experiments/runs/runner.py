"""Run the cells that a folder lacks, in local processes or on a Dask cluster."""

import contextlib
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rmab_env.support import checks
from rmab_env.support.limits import MAX_WORKERS
from rmab_env.support.progress import report
from rmab_env.support.threads import thread_count
from rmab_experiments.runs.cells import Cell, CellStore, failure, run_cell
from rmab_experiments.runs.cluster import Finished, run_on_cluster
from rmab_experiments.runs.jobs import Outcome
from rmab_experiments.runs.processes import Workers

_HOW_TO_RESUME = (
    "The finished cells are stored. To resume with those of your own code too, pass --reuse "
    "(reuse=True), provided that the code, its data and the environment have not changed."
)


class Runner:
    """Runs each cell once. A failure is not stored, so the next run tries it again.

    Args:
        folder: Where finished cells are kept. With None, every cell is run.
        workers: The number of local processes. The default is one per core.
        scheduler: A Dask client or a scheduler's address, whose workers are used instead.
        reuse: Whether stored cells of a user's code are taken. Nothing shows if they are stale.

    Attributes:
        workers: The local processes. Use the runner within `with runner.workers`.
        ran: The keys of the cells that were run and not reused.
    """

    def __init__(
        self,
        folder: Path | None,
        workers: int | None = None,
        scheduler: Any = None,
        reuse: bool = False,
    ) -> None:
        workers = thread_count() if workers is None else workers
        self._folder, self._scheduler, self._reuse = folder, scheduler, checks.flag("reuse", reuse)
        self.workers = Workers(checks.whole_number("workers", workers, limit=MAX_WORKERS))
        self.ran: set[str] = set()

    def finish(self, cells: Iterable[Cell]) -> dict[str, Outcome]:
        """Each cell's outcome by its key. Each is stored as soon as it is known."""
        store = None if self._folder is None else CellStore(self._folder)
        wanted = {cell.key: cell for cell in cells}
        reusable = (cell for cell in wanted.values() if self._reuse or not cell.is_users)
        outcomes = {cell.key: x for cell in reusable if store and (x := store.get(cell))}
        if not (missing := [cell for key, cell in wanted.items() if key not in outcomes]):
            return outcomes

        def report_progress() -> None:
            report(f"{len(outcomes)} of {len(wanted)} cells done", len(outcomes) / len(wanted))

        superseded = [cell for cell in missing if cell.is_users]
        try:
            report_progress()
            with contextlib.closing(self._run(missing)) as finished:
                for cell, outcome in finished:
                    if store and cell.travels and "error" not in outcome:
                        # Or resuming this run with `reuse` would mix in an earlier one's cells.
                        while cell.is_users and superseded:
                            store.remove(superseded.pop())
                        store.put(cell, outcome)
                    outcomes[cell.key] = outcome
                    self.ran.add(cell.key)
                    report_progress()
        except BaseException:
            if store and any(cell.is_users for cell in wanted.values()):
                print(_HOW_TO_RESUME, file=sys.stderr)
            raise
        return outcomes

    def _run(self, cells: Sequence[Cell]) -> Finished:
        yield from ((cell, run_cell(cell)) for cell in cells if not cell.travels)
        cells = [cell for cell in cells if cell.travels]
        if self._scheduler:
            yield from run_on_cluster(cells, self._scheduler)
            return
        with contextlib.closing(self.workers.each(run_cell, cells)) as futures:
            for cell, future in futures:
                yield cell, failure(error) if (error := future.exception()) else future.result()
