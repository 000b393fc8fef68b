"""Refuse a user's policy whose choices depend on what it played before.

State can lie on an object, on its class, in a closure or in a module, where no copy would renew it,
and much of it is harmless: a cache, a count of calls, a log. So the test is of behaviour. The first
episodes are played again at the end, with the policy's own random generators wound back.
"""

import gc
import random
import site
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from rmab_baselines.rl.agents import AgentPolicy
from rmab_env import InputError, Instance, View
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import block_streams, play
from rmab_env.support.arrays import Ints
from rmab_policies import Policy
from rmab_policies.policy import FunctionPolicy, choice_of

_OBJECTS_READ = 2_000  # the nearest to the policy
_ENTRIES_READ = 2**16  # of each array
_SLOTS_REPLAYED = 20  # at least; or a tenth of all that are played
_SLOTS_KEPT, _BRANCHES_KEPT = 200, 64  # of an exact evaluation
_BEYOND_CHANCE = 6  # standard deviations
_OUR_PACKAGES = ("rmab_env", "rmab_policies", "rmab_baselines", "rmab_experiments")
_LIBRARIES = (random.__file__.removesuffix("random.py"), *site.getsitepackages())
_NEW_GENERATORS = {"default_rng", "RandomState", "Random", "SystemRandom", "urandom"}

_WAY_ON = (
    "Keep what it remembers within an episode in view.memory, which Policy.new_memory makes, and "
    "not on self, in a closure or in a global. Draw random numbers from view.rng. To learn from "
    "one episode to the next, write a Learner and give it to regret"
)


class Replay:
    """Watches a policy through a simulation, whose first batch has `block_streams(seed, 0)`."""

    def __init__(self, policy: Policy, instance: Instance, seed: int, batches: int) -> None:
        self._policy, self._instance, self._seed = policy, instance, seed
        self._state = _State(policy) if _is_users(policy) else None
        self._batches, self._slots = batches, max(_SLOTS_REPLAYED, batches * instance.horizon // 10)
        self._opening: list[Ints] = []

    def note(self, view: View, chosen: Ints) -> None:
        """Take in a choice of the first batch."""
        if self._state and view.time == len(self._opening) < self._slots:
            self._opening.append(chosen.copy())

    def check(self) -> None:
        """Refuse the policy if it would now open the first batch differently."""
        if self._state is None:
            return
        now = _State(self._policy)
        if changed := now.differs_from(self._state):
            # A second start shows a cycle that happened to be back at its beginning.
            replays = [self._opening, self._opening[:2]]
        else:  # state that cannot be read from here may still have reached the later batches
            replays = [self._opening] * (self._batches > 1 and _is_users(self._policy, ()))
        may_be_chance = self._state.makes_generators or not changed
        try:
            for opening in replays:
                self._state.wind_generators()
                self._replay(opening, may_be_chance)
        finally:
            now.wind_generators()

    def _replay(self, opening: list[Ints], may_be_chance: bool) -> None:
        episodes, (dynamics, own) = len(opening[0]), block_streams(self._seed, 0)
        simulator = Simulator(self._instance, episodes, dynamics)
        simulator.reset()
        choose = partial(choice_of, self._policy, memory=self._policy.new_memory(episodes))
        for time, chosen in play(simulator, choose, len(opening), own):
            if np.array_equal(chosen, opening[time]):
                continue
            # Draws that cannot be wound back move an arm's action up as often as down.
            moves = np.sign(chosen - opening[time])
            chance = may_be_chance * _BEYOND_CHANCE * np.sqrt(np.abs(moves).sum(axis=0))
            if (np.abs(moves.sum(axis=0)) > chance).any() or (moves.any() and not may_be_chance):
                raise InputError(
                    f"it chose differently in slot {time + 1} when the same episodes were played "
                    f"again, so its result would depend on what it had played before. {_WAY_ON}"
                )


class Recall:
    """Watches a policy through an exact evaluation, which needs choices made by the view alone."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._state = policy, _State(policy) if _is_users(policy) else None
        self._asked: list[tuple[View, Ints, bool]] = []

    def note(self, view: View, chosen: Ints) -> None:
        """Take in a slot's choices."""
        if self._state and view.time < _SLOTS_KEPT:
            kept = np.arange(0, len(view), -(-len(view) // _BRANCHES_KEPT))
            self._asked.append((view.take(kept), chosen[kept], len(kept) == len(view)))

    def check(self) -> None:
        """Refuse the policy if it answers differently when it is asked in the reverse order."""
        if self._state is None:
            return
        asked = self._asked
        if not _State(self._policy).differs_from(self._state):
            # A network's last digits, and so its ties, can depend on the size of the batch.
            asked = [each for each in asked[:4] if each[2]]
        for view, chosen, _ in reversed(asked):
            if not np.array_equal(choice_of(self._policy, view), chosen):
                raise InputError(
                    f"it chose differently when it was shown slot {view.time + 1} again, so it "
                    "keeps state or draws random numbers, and has no exact evaluation. Simulate "
                    f"it with compare. {_WAY_ON}"
                )


def _is_users(policy: Policy, agents: tuple[type, ...] = (AgentPolicy,)) -> bool:
    is_wrapper = isinstance(policy, (FunctionPolicy, *agents))
    return is_wrapper or type(policy).__module__.partition(".")[0] not in _OUR_PACKAGES


class _State:
    """What a policy can reach now. It spares a replay where nothing changed.

    Attributes:
        makes_generators: Whether its code names a way to make a generator, and it holds none yet.
    """

    def __init__(self, policy: Policy) -> None:
        self._objects: list[Any] = [policy]
        self._names: set[str] = set()
        seen = {id(policy)}
        for each in self._objects:
            for part in self._parts(each)[: _OBJECTS_READ - len(self._objects)]:
                if id(part) not in seen or isinstance(part, int):
                    seen.add(id(part))
                    self._objects.append(part)
        arrays = (each for each in self._objects if isinstance(each, np.ndarray))
        self._sums = [zlib.crc32(each.flat[:_ENTRIES_READ].tobytes()) for each in arrays]
        own = [winder for each in self._objects if (winder := _winder(each))]
        self.makes_generators = not own and bool(self._names & _NEW_GENERATORS)
        self._holds_stream = bool(own) or any(isinstance(x, Iterator) for x in self._objects)
        self._winders: list[Callable[[], object]] = own
        self._winders.append(partial(random.setstate, random.getstate()))
        self._winders.append(partial(np.random.set_state, np.random.get_state()))  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            self._winders.append(partial(torch.set_rng_state, torch.get_rng_state()))

    def _parts(self, whole: Any) -> list[Any]:
        """What an object refers to, short of the code and the globals of libraries."""
        if isinstance(whole, FunctionType):
            names = _names_in(whole.__code__) if _is_users_module(whole.__module__) else []
            self._names.update(names)
            used = [whole.__globals__[name] for name in names if name in whole.__globals__]
            return [vars(whole), whole.__closure__, whole.__defaults__, whole.__kwdefaults__, *used]
        if isinstance(whole, type) and _is_users_module(whole.__module__):
            return [*vars(whole).values(), *whole.__bases__]
        if isinstance(whole, ModuleType) and _is_users_module(whole.__name__):
            return [vars(whole)[name] for name in sorted(self._names & vars(whole).keys())]
        if isinstance(whole, type | ModuleType | Instance | View):
            return []
        if isinstance(whole, dict):
            return [] if "__builtins__" in whole else list(whole.values())
        getattr(whole, "__dict__", None)  # an object's referents differ once this has been read
        return gc.get_referents(whole)

    def differs_from(self, earlier: "_State") -> bool:
        """Whether anything changed, or may have: an iterator does not show where it stands."""
        same_objects = list(map(id, self._objects)) == list(map(id, earlier._objects))
        return self._holds_stream or not same_objects or self._sums != earlier._sums

    def wind_generators(self) -> None:
        """Set the policy's random generators, and the global ones, to where they stood."""
        for wind in self._winders:
            wind()


def _winder(each: object) -> Callable[[], object] | None:
    """If this is a random generator, a function that returns it to its present state."""
    if isinstance(each, np.random.Generator):
        return partial(setattr, each.bit_generator, "state", each.bit_generator.state)
    if isinstance(each, np.random.RandomState):
        return partial(each.set_state, each.get_state(legacy=False))
    if isinstance(each, random.Random) and not isinstance(each, random.SystemRandom):
        return partial(each.setstate, each.getstate())
    return None


def _names_in(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


def _is_users_module(name: str | None) -> bool:
    package = str(name).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_library = package in (*_OUR_PACKAGES, *sys.builtin_module_names)
    return not (is_library or file.startswith(_LIBRARIES))
