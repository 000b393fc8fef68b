"""The runner's unit of work, and the folder that keeps the finished ones."""

import functools
import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from loky import BrokenProcessPool

from rmab_env import InputError, Instance
from rmab_env.files.atomic import writable_folder, write_atomically
from rmab_env.support.threads import on_this_thread
from rmab_experiments.runs.isolation import isolated
from rmab_experiments.runs.jobs import Job, Outcome
from rmab_experiments.runs.players import Player
from rmab_experiments.runs.versions import same_numbers_since

FORMAT = 1


class Cell:
    """One job on one instance.

    Attributes:
        players: By the job's field that each fills: its "policy", and a learner's "reference".
        settings: Everything that a built-in policy's numbers depend on.
    """

    def __init__(self, instance: Instance, job: Job, **players: Player) -> None:
        self.instance, self.job, self.players = instance, job, players
        self.travels = all(each.travels for each in players.values())
        self.is_users = any(each.is_users for each in players.values())
        policy, reference = players.get("policy"), players.get("reference")
        self.settings: dict[str, Any] = {
            "format": FORMAT,
            "version": same_numbers_since(instance, policy.name if policy else ""),
            "fingerprint": instance.fingerprint,
            **(policy.digests if policy else {}),
            **job.key_fields(),
        }
        if reference and any(reference.digests.values()):
            self.settings["reference_digests"] = reference.digests
        if assigned := [x for each in players.values() for x in each.modules.assigned]:
            self.settings["assigned"] = assigned

    @functools.cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:32]

    def measure(self) -> Outcome:
        loaded: dict[str, Any] = {field: player.load() for field, player in self.players.items()}
        with on_this_thread():
            return replace(self.job, **loaded).measure(self.instance)


def run_cell(cell: Cell) -> Outcome:
    """Runs in a worker if the cell travels. A failure is text, as not every error pickles."""
    try:
        if not (cell.is_users and cell.travels):
            return cell.measure()
        players = cell.players.values()
        with isolated([x.modules.package for x in players], cell.settings["seed"]) as imported:
            for player in players:
                player.modules.assign()
            outcome = cell.measure()
            for player in players:
                player.check_unchanged(imported())
            return outcome
    except (Exception, SystemExit) as error:
        return failure(error)


def failure(error: BaseException) -> Outcome:
    if isinstance(error, BrokenProcessPool):
        return {"error": "its worker process died"}
    return {"error": str(error) if isinstance(error, InputError) else repr(error)}


class CellStore:
    """One JSON file per finished cell, named by a hash of its settings. Reading runs no code."""

    def __init__(self, folder: Path) -> None:
        self._folder = writable_folder(folder)

    def _file(self, cell: Cell) -> Path:
        return self._folder / f"{cell.key}.json"

    def get(self, cell: Cell) -> Outcome | None:
        """The stored outcome, or None if it is absent or damaged."""
        try:
            stored = json.loads(self._file(cell).read_bytes())
            outcome = stored["outcome"]
            is_sound = "error" not in outcome and cell.job.is_sound(outcome)
            return outcome if is_sound and stored["settings"] == cell.settings else None
        except Exception:  # a damaged file can raise nearly anything
            return None

    def put(self, cell: Cell, outcome: Outcome) -> None:
        record = {"instance": cell.instance.name, "settings": cell.settings, "outcome": outcome}
        write_atomically(self._file(cell), json.dumps(record, indent=1) + "\n")

    def remove(self, cell: Cell) -> None:
        self._file(cell).unlink(missing_ok=True)
