"""The points of a study's grid, and the instances at each."""

import inspect
import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rmab_env import InputError, Instance, load_instance
from rmab_env.files.sources import is_data
from rmab_env.files.typed_numbers import budget_text, parse_horizon
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.catalog import ANY_BUDGET, Overrides, is_shipped
from rmab_env.suite.families import FAMILIES
from rmab_env.support import checks
from rmab_env.support.errors import located, shown, unknown
from rmab_env.support.result import Row
from rmab_experiments.evaluate.registry import blamed_on, imported, is_import_path, label_of
from rmab_experiments.reports.study_report import COLUMNS
from rmab_experiments.runs.players import Player, keywords_of

Loader = Callable[..., Instance]
Point = tuple[int, ...]  # a position in each key's values


class StudyGrid:
    """Every combination of some keys' values."""

    def __init__(self, values: Mapping[str, Any] | None) -> None:
        if not isinstance(values, Mapping | None):
            raise InputError(f'a grid looks like {{"arms": [10, 100]}}, not {shown(values)}')
        self._values = {key: _listed(key, given) for key, given in (values or {}).items()}
        self.keys = list(self._values)
        self.size = math.prod(map(len, self._values.values()))

    def points(self) -> Iterable[Point]:
        return itertools.product(*(range(len(each)) for each in self._values.values()))

    def at(self, point: Point, keys: Iterable[str]) -> dict[str, Any]:
        return {key: self._values[key][point[self.keys.index(key)]] for key in keys}

    def columns(self, point: Point, keys: Iterable[str]) -> Row:
        """The same values as numbers or text, for a table."""
        return {key: _column(value) for key, value in self.at(point, keys).items()}


def _listed(key: str, given: Any) -> list[Any]:
    if key == "seed":
        raise InputError("to draw other arms for each seed, use vary_arms (--vary-arms)")
    if key in COLUMNS:
        raise InputError(f"the grid's key {shown(key)} is the name of a column of the results")
    is_one = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
    values = [x.item() if isinstance(x, np.generic) else x for x in ([given] if is_one else given)]
    if key == "horizon":  # None keeps the instance's own
        with located(key):
            values = [parse_horizon(x) if isinstance(x, str) else x for x in values]
    if not values or len(set(map(_column, values))) < len(values):
        raise InputError(f"the grid's values of {shown(key)} must be one or more, and all differ")
    return values


def _column(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping) and all(isinstance(x, numbers.Real) for x in value.values()):
        return budget_text(value)
    return label_of(value) if callable(value) else str(value)


class InstanceMaker:
    """An instance, a name, a path or a function, as a source of instances.

    Attributes:
        keys: The keys of a grid that it knows.
        takes_any: Whether it is a function with `**keywords`.
        varies: Whether it is given the seed.
    """

    def __init__(
        self, source: Any, overrides: Mapping[str, Any], vary_arms: bool, load: Loader
    ) -> None:
        if _names_function(source):
            with blamed_on(source, "family"):
                source = imported(*source.split(":"))
        self._source, self._named, self._load = source, keywords_of(source), load
        self._overrides = {key: value for key, value in overrides.items() if value is not None}
        arguments = inspect.signature(source).parameters.values() if callable(source) else ()
        self.takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments)
        self.keys = {*Overrides.__annotations__, "share", *self._named}
        self.varies = vary_arms or "seed" in self._named
        for key in "arms", "horizon", "discount":
            values = overrides.get(key)
            if not self._takes(key) and isinstance(values, list | tuple | range):
                raise InputError(f'{key} takes one value; use grid={{"{key}": {shown(values)}}}')

    def _takes(self, key: str) -> bool:
        """Whether the source is a function with this argument."""
        return self.takes_any or key in self._named

    def instance(self, settings: Mapping[str, Any], seed: int) -> Instance:
        settings = {**self._overrides, **settings, **({"seed": seed} if self.varies else {})}
        if "share" in self._named or "share" not in settings:
            return self._made(settings)
        share = checks.share("share", settings.pop("share"))
        if "budget" in settings:
            raise InputError("give either a budget or its share of the arms, not both")
        with located("a share sets the number of active arms"):
            trial = {"budget": 1 if self._takes("budget") else ANY_BUDGET}
            arms = settings.get("arms") or len(self._made(settings | trial).arms)
            budget = max(1, round(share * checks.whole_number("arms", arms)))
            if budget_of(instance := self._made(settings | {"budget": budget})).units is None:
                raise InputError("with costs, give the budget itself")
        return instance

    def _made(self, settings: dict[str, Any]) -> Instance:
        """A function gets the settings that it takes. The others change what it returns."""
        if not callable(self._source):
            return self._load(self._source, **settings)
        own = {key: x for key, x in settings.items() if self._takes(key)}
        with blamed_on(label_of(self._source), "family"):
            if not isinstance(made := self._source(**own), Instance):
                raise InputError(f"it returned {shown(made)}, not an Instance")
            return load_instance(made, **{key: settings[key] for key in settings.keys() - own})


def _names_function(source: object) -> bool:
    is_name = isinstance(source, str) and is_import_path(source) and not is_shipped(source)
    return is_name and not os.path.exists(str(source))  # noqa: PTH110


def by_name(sources: Any) -> dict[str, Any]:
    """One source, several, or a mapping that names them. "suite" stands for its families."""
    if isinstance(sources, Mapping) and all(map(_is_source, sources.values())):
        named = dict(sources)
    else:
        named = {}
        is_one = is_data(sources) or isinstance(sources, str) or not isinstance(sources, Iterable)
        for given in [sources] if is_one else sources:
            for source in FAMILIES if isinstance(given, str) and given == "suite" else [given]:
                first = named.setdefault(name := label_of(source), source)
                if first is not source and not (isinstance(source, str) and first == source):
                    raise InputError(f"two instances are called {shown(name)}; name them in a dict")
    if not named:
        raise InputError("there are no instances to study")
    return named


def _is_source(value: object) -> bool:
    return callable(value) or isinstance(value, str | os.PathLike | Instance)


def instance_keys(
    grid: StudyGrid, families: Sequence[InstanceMaker], players: Sequence[Player]
) -> list[str]:
    """The keys that set the instance. Each of the others must be some policy's parameter."""
    known = {key for family in families for key in family.keys}
    if others := [key for key in grid.keys if key not in known]:
        parameters = {key for player in players for key in player.parameters}
        for key in others:
            if key not in parameters and not any(family.takes_any for family in families):
                raise unknown("key of the grid", key, sorted(known | parameters))
        others = [key for key in others if key in parameters]
    return [key for key in grid.keys if key not in others]
