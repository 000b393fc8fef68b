"""The runner's unit of work, and the folder that keeps the finished ones."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rmab_env import InputError, Instance
from rmab_env.files.atomic import writable_folder, write_atomically
from rmab_env.support.threads import on_this_thread
from rmab_experiments.runs.jobs import Job, Outcome
from rmab_experiments.runs.objects import Packed
from rmab_experiments.runs.players import configured
from rmab_experiments.runs.recording import Use
from rmab_experiments.runs.sources import Sources
from rmab_experiments.runs.versions import same_numbers_since

FORMAT = 1


class Cell:
    """One job on one instance.

    Attributes:
        sources: The files behind the job's policy, if it has a policy.
        packed: The policy and its parameters, if a name does not say it all.
        settings: Everything that the numbers depend on and that is known before the cell runs.
            The other files that its policy turns out to use are stored beside the numbers.
    """

    def __init__(
        self,
        instance: Instance,
        job: Job,
        sources: Sources | None = None,
        packed: Packed | None = None,
    ) -> None:
        self.instance, self.job, self.sources, self.packed = instance, job, sources, packed
        self.travels = packed is None or packed.travels
        self.is_users = sources is not None and sources.is_users
        self.settings = {
            "format": FORMAT,
            "version": same_numbers_since(instance, sources.policy if sources else ""),
            "fingerprint": instance.fingerprint,
            **({"source": sources.digest} if sources else {}),
            **({"object": packed.digest} if packed else {}),
            **asdict(job),
        }

    @functools.cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:32]

    def first_changed(self, uses: Sequence[Use]) -> str | None:
        return self.sources.first_changed(uses) if self.sources else None


def run_cell(cell: Cell) -> Outcome:
    """Runs in a worker, a fresh one if the cell is a user's. Under "uses" are their other files.

    A failure comes back as text, as not every error can be pickled.
    """
    is_watched = cell.is_users and cell.travels
    watched = cell.sources.watched() if cell.sources and is_watched else contextlib.nullcontext()
    try:
        with on_this_thread(), watched as uses:
            given: dict[str, Any] = (
                {"policy": configured(*cell.packed.unpack())} if cell.packed else {}
            )
            outcome = (replace(cell.job, **given) if given else cell.job).measure(cell.instance)
    except (Exception, SystemExit) as error:
        return failure(error)
    return outcome | {"uses": uses or []}


def failure(error: BaseException) -> Outcome:
    return {"error": str(error) if isinstance(error, InputError) else repr(error)}


class CellStore:
    """One JSON file per finished cell, named by a hash of its settings. Reading runs no code."""

    def __init__(self, folder: Path) -> None:
        self._folder = writable_folder(folder)

    def get(self, cell: Cell) -> Outcome | None:
        """The stored outcome, or None if it is absent, damaged, or from other sources."""
        try:
            stored = json.loads((self._folder / f"{cell.key}.json").read_bytes())
            outcome = stored["outcome"]
            if "uses" in stored:
                is_current = not cell.first_changed([Use(*use) for use in stored["uses"]])
            else:  # 0.1.0 kept no list
                is_current = cell.sources is None or cell.sources.is_one_file
            is_sound = "error" not in outcome and cell.job.is_sound(outcome)
            return (
                outcome if is_current and is_sound and stored["settings"] == cell.settings else None
            )
        except Exception:  # a damaged file can raise nearly anything
            return None

    def put(self, cell: Cell, outcome: Outcome, uses: Sequence[Use]) -> None:
        record = {
            "instance": cell.instance.name,
            "settings": cell.settings,
            "outcome": outcome,
            "uses": uses,
        }
        write_atomically(self._folder / f"{cell.key}.json", json.dumps(record, indent=1) + "\n")
