"""Refuse a user's policy whose choices depend on what it played before.

State can lie on an object, on its class, in a closure or in a module, where no copy would renew it,
and much of it is harmless: a cache, a count of calls, a log. So the test is of behaviour: the
policy is asked again at the end, with its random generators wound back.
"""

import io
import math
import pickle
import random
import re
import sys
from collections.abc import Iterator
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from rmab_baselines.rl.agents import AgentPolicy
from rmab_env import InputError, Instance, View
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import Chooser
from rmab_env.support.arrays import Ints
from rmab_experiments.evaluate.blocks import Block, Blocks
from rmab_experiments.evaluate.registry import OUR_PACKAGES, is_library, package_of
from rmab_policies import Policy
from rmab_policies.policy import FunctionPolicy, choice_of

_OBJECTS_READ, _ENTRIES_READ = 2_000, 2**16  # of a policy, and of each of its arrays
_SLOTS_REPLAYED = 20  # at least; or a tenth of all that are played
_ENDLESS_SLOTS_REPLAYED = 200  # at most, as their choices are kept in memory
_SLOTS_KEPT, _BRANCHES_KEPT = 200, 64  # of an exact evaluation
_BEYOND_CHANCE = 6  # standard deviations
_PYTHONS_OWN = ("__builtins__", "__loader__", "__spec__")
_NEW_GENERATOR = re.compile(b"default_rng|Random|urandom")  # as named in a function's code

WAY_ON = (
    "Keep what it remembers within an episode in view.memory, which Policy.new_memory makes, and "
    "not on self, in a closure or in a global. Draw random numbers from view.rng. To learn from "
    "one episode to the next, write a Learner and give it to regret"
)


class Snapshot(cloudpickle.Pickler):  # type: ignore[misc]
    """A policy's pickle, with the user's modules by value. It is compared, and never loaded."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(stream := io.BytesIO())
        self.generators: list[Any] = []
        self._is_whole, self._objects = True, 0
        try:
            self.dump(policy)
        except Exception:  # pickling fails in many ways
            self._is_whole = False
        self.pickled = stream.getvalue()
        shared = random.seed.__self__, np.random.random.__self__  # type: ignore[attr-defined]
        self._winders = [
            partial(each.__setstate__, each.__getstate__()) for each in [*self.generators, *shared]
        ]
        if torch := sys.modules.get("torch"):
            self._winders.append(partial(torch.set_rng_state, torch.get_rng_state()))

    def reducer_override(self, value: Any) -> Any:
        self._objects += 1
        is_stream = isinstance(value, Iterator)  # it does not show where it stands
        self._is_whole &= not is_stream
        if isinstance(value, type | ModuleType):
            if not is_library(value.__module__ if isinstance(value, type) else value.__name__):
                own = (x for name, x in vars(value).items() if name not in _PYTHONS_OWN)
                return tuple, (), [*getattr(value, "__bases__", ()), *own]
        elif isinstance(value, FunctionType):
            if not is_library(value.__module__):  # no import leads to a copy, so it goes by value
                copy = FunctionType(value.__code__, value.__globals__, closure=value.__closure__)
                defaults = value.__defaults__, value.__kwdefaults__
                return tuple, (), [vars(value), defaults, super().reducer_override(copy)]
        elif isinstance(value, np.ndarray):
            return bytes, (value.flat[:_ENTRIES_READ].tobytes(),)
        elif is_stream or self._objects > _OBJECTS_READ or _is_inert(value):
            return tuple, ()
        elif type(value) not in self.dispatch_table:
            try:
                reduced = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
            except Exception:  # as for a lock
                return tuple, ()
            if isinstance(value, np.random.BitGenerator | np.random.RandomState | random.Random):
                self.generators.append(value)
            return (str, (reduced,)) if isinstance(reduced, str) else reduced
        return super().reducer_override(value)

    def may_differ_from(self, earlier: "Snapshot") -> bool:
        return not self._is_whole or self.pickled != earlier.pickled

    def wind_generators(self) -> None:
        """Set the policy's random generators, and the global ones, to where they stood."""
        for wind in self._winders:
            wind()


def _is_inert(value: object) -> bool:
    return package_of(type(value).__module__) in ("rmab_env", "stable_baselines3")


def snapshot_of(policy: Policy) -> Snapshot | None:
    """None for a built-in policy, which needs no watching."""
    is_ours = package_of(type(policy).__module__) in OUR_PACKAGES
    is_wrapper = isinstance(policy, FunctionPolicy | AgentPolicy)
    return Snapshot(policy) if is_wrapper or not is_ours else None


class Questioner:
    """Watches a policy through an exact evaluation, which merges the episodes that look alike."""

    def __init__(self, policy: Policy) -> None:
        if policy.new_memory(1) is not None:
            raise InputError(
                "it keeps memory, so episodes that look alike cannot be merged for an exact "
                "evaluation; simulate it with compare"
            )
        self._policy, self._before = policy, snapshot_of(policy)
        self._asked: list[tuple[View, Ints, bool]] = []

    def choice(self, view: View) -> Ints:
        chosen = choice_of(self._policy, view)
        if self._before and view.time < _SLOTS_KEPT:
            kept = np.arange(0, len(view), math.ceil(len(view) / _BRANCHES_KEPT))
            self._asked.append((view.take(kept), chosen[kept], len(kept) == len(view)))
        return chosen

    def check(self) -> None:
        """Refuse the policy if it now answers differently."""
        asked = self._asked
        if self._before and not Snapshot(self._policy).may_differ_from(self._before):
            # A network's last digits, and so its ties, can depend on the size of the batch.
            asked = [(view, chosen, True) for view, chosen, is_whole in asked[:4] if is_whole]
        for view, chosen, _ in reversed(asked):
            if not np.array_equal(choice_of(self._policy, view), chosen):
                raise InputError(
                    f"it chose differently when it was shown slot {view.time + 1} again, so it "
                    "keeps state or draws random numbers, and has no exact evaluation. Simulate "
                    f"it with compare. {WAY_ON}"
                )


class Replay:
    """Watches a policy through some blocks, each of which it plays `repeats` times."""

    def __init__(
        self, policy: Policy, instance: Instance, blocks: Blocks, repeats: int = 1
    ) -> None:
        self._policy, self._instance, self._blocks = policy, instance, blocks
        self._before = snapshot_of(policy)
        self._batches = repeats * blocks.number
        self._opening: list[Ints] = []
        self._most = _ENDLESS_SLOTS_REPLAYED if instance.is_endless else np.inf

    def chooser(self, policy: Policy, block: Block) -> Chooser:
        """A policy's choices, with a new memory. Those that open the first block are kept."""
        choose = partial(choice_of, policy, memory=policy.new_memory(block.episodes))
        kept = min(self._most, max(_SLOTS_REPLAYED, self._batches * block.slots // 10))

        def choose_and_keep(view: View) -> Ints:
            chosen = choose(view)
            if len(self._opening) < kept:
                self._opening.append(chosen.copy())
            return chosen

        return choose_and_keep if self._before and not (block.number or self._opening) else choose

    def check(self) -> None:
        """Refuse the policy if it would now open the first block differently."""
        if not (before := self._before):
            return
        now = Snapshot(self._policy)
        changed = now.may_differ_from(before)
        # A short second replay shows a cycle that happened to be back at its beginning, or state
        # that lies where no pickle reaches.
        lengths = [len(self._opening), 2] if changed else [2] * (self._batches > 1)
        draws_afresh = not before.generators and _NEW_GENERATOR.search(now.pickled)
        try:
            for slots in lengths:
                before.wind_generators()
                self._replay(self._opening[:slots], bool(draws_afresh) or not changed)
        finally:
            now.wind_generators()

    def _replay(self, opening: list[Ints], may_be_chance: bool) -> None:
        block = self._blocks.block(0)
        simulator = Simulator(self._instance, block.episodes, block.dynamics)
        simulator.reset()
        played = block.play(simulator, self.chooser(self._policy, block))
        for earlier, (time, chosen) in zip(opening, played, strict=False):
            # Draws that cannot be wound back move an arm's action up as often as down.
            moves = np.sign(chosen - earlier)
            chance = _BEYOND_CHANCE * np.sqrt(np.abs(moves).sum(axis=0))
            if (np.abs(moves.sum(axis=0)) > chance).any() if may_be_chance else moves.any():
                raise InputError(
                    f"it chose differently in slot {time + 1} when the same episodes were played "
                    f"again, so its result would depend on what it had played before. {WAY_ON}"
                )
