"""The policy interface: a batch of views in, a score per arm out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import Arm, InputError, Instance, View, load_instance
from rmab_env.model.view_checks import checked_view
from rmab_env.simulation.budget import budget_at
from rmab_env.simulation.public_shapes import checked_public_scores, from_public, to_public
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support.arrays import Floats, Ints

_MEMORIES: WeakKeyDictionary[Any, dict[int, tuple[Policy, int, Any]]] = WeakKeyDictionary()


class Policy(ABC):
    """The base class of policies. A subclass defines `scores`, or `choose` in its place.

    Scores must depend on the view alone: episodes are simulated in batches of any size, and exact
    evaluation merges those that look alike. Random numbers come from `view.rng`, and anything to
    remember within an episode goes in `view.memory`. A policy whose choices depend on earlier
    episodes is refused. It may keep a cache, a count or a log.

    Args:
        instance: The instance to play, or anything that `load_instance` takes.

    Attributes:
        name: The label in results. The default is the class's name.
        thread_safe: Whether `scores` may be called from several threads at once.
        effort: The cost of a decision as a multiple of a simulator step, for the limit on work.

    >>> class LongestUnseen(Policy):
    ...     def scores(self, view):
    ...         return view.age
    >>> round(exact_value("six-arm", LongestUnseen), 3)
    2.709
    """

    name: str | None = None
    thread_safe = False
    effort = 1.0

    def __init__(self, instance: InstanceLike) -> None:
        self.instance: Instance = load_instance(instance)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.scores is Policy.scores and cls.choose is not Policy.choose:
            cls.scores = _scores_of_choice  # type: ignore[method-assign]

    @abstractmethod
    def scores(self, view: View) -> ArrayLike:
        """(episodes, arms) priorities. The top `budget` are activated; the first arm wins a tie.

        Under an at-most budget, only those above 0 are. With costs, scores are (episodes, arms,
        actions): each action's gain over the passive one. The actions that gain most together
        within the budget are taken. With two actions, (episodes, arms) will do.
        """

    def new_memory(self, episodes: int) -> Any:
        """Override to keep memory: a new mutable object for a batch of episodes that starts now.

        Every view of those episodes then has it as `view.memory`. None means no memory.
        """
        return None

    def choose(self, view: View) -> Ints:
        """(episodes, budget) the arms to activate, with -1 for a unit of budget left unspent.

        With costs it is (episodes, arms): each arm's action, where 0 is the passive one.
        """
        chosen = self._choose_actions(view)
        return to_public(budget_at(view), chosen)

    def _choose_actions(self, view: View) -> Ints:
        """(episodes, arms) each arm's action. Built-in policies override this, and not `choose`.

        The result is not checked, so it must come from the view's budget.
        """
        scores = self.checked_scores(view)
        return budget_at(view).choose(scores)

    def checked_view(self, view: View) -> View:
        """The view with valid beliefs and time, if it is of this policy's instance."""
        view = checked_view(view)
        self.check_fits(view.instance)
        return view

    def checked_scores(self, view: View) -> Floats:
        """`scores` as floats. A Boolean mask must keep the budget."""
        view = checked_view(view)
        return checked_public_scores(budget_at(view), self.scores(view), len(view))

    def act(self, env: Any) -> Any:
        """The action to pass to `env.step` now, for any of this package's environments."""
        if hasattr(env, "agent_selection"):  # PettingZoo's agents in turn
            return env.unwrapped.action_in_turn(env, self)
        view = env.unwrapped.view()
        self.check_fits(view.instance)
        if view.slots_left == 0:  # a vector environment's reset step takes an action and ignores it
            budget = budget_at(view)
            ignored = budget.choose(np.zeros((len(view), *budget.score_shape)))
            return env.unwrapped.action_for(to_public(budget, ignored))
        vars(view)["memory"] = _memory_in(env.unwrapped, self, view)  # the view is this call's own
        return env.unwrapped.action_for(self.choose(view))

    def check_fits(self, instance: Instance) -> None:
        """Refuse another instance than the one that the policy was built for."""
        own = getattr(self, "instance", instance)  # a subclass may skip `__init__`
        if own is not instance and own.fingerprint != instance.fingerprint:
            raise InputError(f"the policy was built for {own}, which differs from {instance}")


def choice_of(policy: Policy, view: View, memory: Any = None) -> Ints:
    """(episodes, arms) the actions that the policy takes, checked if a user replaced `choose`."""
    if memory is not None:
        vars(view)["memory"] = memory  # the view was made for this call
    if type(policy).choose is Policy.choose and "choose" not in vars(policy):
        return policy._choose_actions(view)
    return from_public(budget_at(view), policy.choose(view), len(view))


def _scores_of_choice(self: Policy, view: View) -> ArrayLike:
    """The scores of a policy that defines only `choose`."""
    return budget_at(view).scores_for(choice_of(self, view))


def _memory_in(env: Any, policy: Policy, view: View) -> Any:
    """The policy's memory of the environment's present episodes."""
    kept = _MEMORIES.setdefault(env, {})
    _, time, memory = kept.get(id(policy), (policy, 0, None))
    if memory is None or view.time == 0 or view.time < time:
        memory = policy.new_memory(len(view))
    if memory is not None:
        kept[id(policy)] = policy, view.time, memory  # the policy is kept so its id is not reused
    return memory


def index_by_arm(own: Instance, view: View, index: Callable[[Arm, Floats], ArrayLike]) -> Floats:
    """(episodes, arms) an index of each belief, for a view that no table covers.

    An index needs its `own` arms and discount, but serves any budget and horizon.
    """
    other = view.instance
    if own is not other and not (own.discount == other.discount and own.has_same_arms(other)):
        raise InputError(f"the policy was built for {own}, which differs from {other}")
    arms = enumerate(view.instance.arms)
    return np.column_stack([index(arm, view.beliefs[:, n, : arm.states]) for n, arm in arms])


class FunctionPolicy(Policy):
    """A plain function from a view to scores, as a policy."""

    def __init__(self, instance: InstanceLike, function: Callable[[View], ArrayLike]) -> None:
        super().__init__(instance)
        self.name = getattr(function, "__name__", type(function).__name__)
        self._function = function

    def scores(self, view: View) -> ArrayLike:
        return self._function(view)
