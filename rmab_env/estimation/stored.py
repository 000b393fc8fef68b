"""A fit as an instance file, with what a plan needs: its groups, its reading and its error.

The error is kept as the population's fits. No arm's rows are kept, since a plan has the log, and
those in a file of release 0.3.0 go unread. An array is its shape, then its little-endian float64
values, compressed by zlib, in base 64.
"""

import base64
import math
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rmab_env.estimation.pooling import Strengths
from rmab_env.estimation.population import Fit, Population
from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.timeline import TERMS, Timeline
from rmab_env.estimation.traits import BUMPS, Traits
from rmab_env.files import json_format
from rmab_env.files.atomic import write_atomically
from rmab_env.files.decoding import decoded, read_bytes
from rmab_env.files.paths import PathLike, checked_path
from rmab_env.model.arm import Arm
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import NEVER
from rmab_env.model.log import Log
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, TooLargeError, located
from rmab_env.support.limits import (
    MAX_FILE_BYTES,
    MAX_LOGGED_ACTIONS,
    MAX_STORED_FITS,
    MAX_STORED_TRAITS,
)

_ARM_BYTES, _NUMBER_BYTES = 130, 22
_OF_ONE_FILE = ("columns", "encoding", "sheet")  # a later log may well differ in these
_LARGEST_LOGIT, _LARGEST_SHIFT = 1e3, 100  # past which their exponentials would overflow
_ARRAYS = ("means", "loadings", "bumps", "strengths", "groups")


class StoredFit(NamedTuple):
    """The "fit" key of an instance file.

    Attributes:
        groups: By name, the arm that serves for a new member.
        reading: Arguments of `read_log`.
        is_effect_open: Whether the log held calls alone, and nobody said if they have an effect.
        population: None in a file of release 0.2.0, or in one whose matrices were edited.
        rows_per_arm: The mean, in the log that was fitted.
    """

    groups: dict[str, Arm]
    reading: dict[str, Any]
    is_effect_open: bool = False
    population: Population | None = None
    rows_per_arm: float = 0


def fit_path(path: PathLike) -> Path:
    if (checked := checked_path(path)).suffix.lower() != ".json":
        raise InputError(f"{checked}: the name must end in .json")
    return checked


def check_storable(arms: int, states: int, matrices: int) -> None:
    """Refuse a file that would be too large to open again."""
    _check_size(arms * (_ARM_BYTES + _NUMBER_BYTES * states * (matrices * states + 2)))


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise TooLargeError(
            f"the arms would take about {size >> 20:,} MB as JSON; the limit is "
            f"{MAX_FILE_BYTES >> 20} MB. Use fewer states, or keep the fit in Python"
        )


def save_fit(instance: Instance, fit: StoredFit, path: PathLike) -> None:
    path, first = fit_path(path), instance.arms[0]
    matrices = 1 + (first.active_transition != first.transition).any()
    check_storable(len(instance.arms), first.states, matrices)
    groups = [json_format.editable_arm(arm) for arm in fit.groups.values()]
    reading = {key: value for key, value in fit.reading.items() if key not in _OF_ONE_FILE}
    if fit.is_effect_open:
        reading["is_effect_open"] = True
    kept: dict[str, Any] = {"reading": reading, "groups": groups}
    if fit.population is not None:
        packed = _packed_population(fit.population, instance)
        kept["population"] = packed | {"rows_per_arm": fit.rows_per_arm}
    text = json_format.dumps(instance, kept)
    _check_size(len(text))
    write_atomically(path, text, private=True)


def load_fit(source: PathLike, instance: Instance) -> StoredFit | None:
    """What the file of this instance keeps. None unless `save_fit` wrote it."""
    path = checked_path(source)
    if path.suffix.lower() != ".json" or not path.is_file():
        return None
    with located(os.fsdecode(source)):
        if (found := json_format.parse_fit(decoded(read_bytes(path)))) is None:
            return None
        arms, reading, packed = found
        groups = {arm.name or str(n): arm for n, arm in enumerate(arms)}
        is_effect_open = bool(reading.pop("is_effect_open", False))
        fit = StoredFit(groups, _migrated(reading), is_effect_open)
        try:
            if packed is None or abs(packed["checksum"] - _checksum(instance)) > 1e-7:
                return fit
            population = _population(packed, instance, tuple(groups))
            if "rows" in packed:
                packed["rows_per_arm"] = packed["rows"][0][1] / len(instance.arms)
            return fit._replace(population=population, rows_per_arm=float(packed["rows_per_arm"]))
        except (ValueError, TypeError, LookupError, OverflowError, zlib.error):
            raise InputError(
                'the "population" under "fit" is damaged. Fit the log again, or delete that key to '
                "plan without the fit's error"
            ) from None


def _migrated(reading: dict[str, Any]) -> dict[str, Any]:
    """A reading of release 0.3.0 or earlier, in today's arguments."""
    renamed = {"times" if key == "column_order" else key: value for key, value in reading.items()}
    renamed.pop("state_count", None)
    return {"state_seen": "before"} | renamed


def _packed_population(population: Population, instance: Instance) -> dict[str, Any]:
    problem, (traits, strengths) = population.problem, zip(*population.fits, strict=True)
    *arrays, terms = zip(*traits, strict=True)
    timed = {"timeline": list(map(float, problem.timeline or ())), "terms": _packed(terms)}
    return {
        "checksum": _checksum(instance),
        "action_effect": problem.action_effect,
        "prior": problem.prior,
        "observation": None if problem.observation is None else problem.observation.tolist(),
        "doubt": problem.doubt,
        "basis": population.basis,
        **dict(zip(_ARRAYS, map(_packed, [*arrays, strengths, problem.log.group_of]), strict=True)),
        **(timed if problem.timeline else {}),
    }


def _population(data: Any, instance: Instance, groups: tuple[str, ...]) -> Population:
    """Kernels will read all of this, so any value out of place raises ValueError."""
    means, loadings, bumps, strengths, group_of = (_unpacked(*data[key]) for key in _ARRAYS)
    arms, states, fits = len(instance.arms), instance.arms[0].states, len(strengths)
    observation = None if data["observation"] is None else instance.arms[0].observation
    signals, prior = states if observation is None else observation.shape[1], float(data["prior"])
    actions, effect = instance.action_names(0), bool(data["action_effect"])
    shape = (len(actions) if effect else 2) * states + 1, states
    timeline = Timeline(*map(float, data["timeline"])) if "timeline" in data else None
    terms = _unpacked(*data["terms"]) if timeline else np.empty((fits, 0, states, states))
    if not (
        np.isin(group_of, np.arange(len(groups))).all()
        and len(actions) <= MAX_LOGGED_ACTIONS
        and 3 <= fits <= MAX_STORED_FITS
        and (group_of.shape, strengths.shape) == ((arms,), (fits, 2))
        and means.shape == (fits, len(groups), *shape)
        and loadings.shape[:1] + loadings.shape[2:] == (fits, *shape)
        and loadings.shape[1] <= MAX_STORED_TRAITS
        and np.abs(np.append(means.max(axis=3), loadings)).max() < _LARGEST_LOGIT
        and bumps.shape == (fits, BUMPS)
        and strengths.min() > 0
        and terms.shape == (fits, TERMS if timeline else 0, states, states)
        and np.abs(np.append(bumps, terms)).max() < _LARGEST_SHIFT
        and (timeline is None or (np.isfinite(timeline).all() and observation is None))
        and 0 <= prior < math.inf
    ):
        raise ValueError
    names, no_rows = (("",) * arms, ("",) * signals, groups), (np.empty(0, dtype=np.int64),) * 4
    log = Log(*names, group_of.astype(np.int64), *no_rows, True, actions=actions)
    traits, pairs = map(Traits, means, loadings, bumps, terms), map(Strengths._make, strengths)
    doubt = str(data.get("doubt", ""))
    problem = FitProblem(log, states, effect, observation, prior, timeline, terms[0], doubt=doubt)
    return Population(problem, list(map(Fit, traits, pairs)), data.get("basis", "traits"))


def _checksum(instance: Instance) -> float:
    """It changes with any matrix, or with the order of the arms, but not with their rounding."""
    matrices = instance.kinds.moves[instance.kind_of, :, :NEVER]
    numbers = np.append(matrices, [instance.sights, instance.signal_counts])
    numbers = np.append(numbers, instance.arms[0].signal_matrices.get("observation", []))
    return math.fsum(numbers * np.cos(np.arange(len(numbers))))


def _packed(values: Any) -> list[Any]:
    array = np.array(values, "<f8")
    return [array.shape, base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()]


def _unpacked(shape: list[int], text: str) -> Floats:
    if not 0 <= (size := math.prod(map(int, shape))) <= MAX_FILE_BYTES:
        raise ValueError
    raw = (reader := zlib.decompressobj()).decompress(base64.b64decode(text), 8 * size + 1)
    if not reader.eof:
        raise ValueError
    return np.frombuffer(raw, "<f8").reshape(shape)
