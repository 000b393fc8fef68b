"""The indices of any arm. `indices_of` is the one place that asks how an arm is seen.

An index is a subsidy for one passive slot, so it does not depend on what an activation costs. The
index per unit of cost is that subsidy over the cost. An arm with several actions has no index.
"""

from __future__ import annotations

from numpy.typing import ArrayLike

from rmab_env import Arm, InputError, Instance
from rmab_env.model.kinds import HIDDEN, NOISY, OBSERVED
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import shown
from rmab_env.support.limits import MAX_DEPTH
from rmab_policies.indices.hidden.index import HiddenIndices
from rmab_policies.indices.hidden.reduction import whittle_discount
from rmab_policies.indices.hidden.t_step import checked_settings
from rmab_policies.indices.interface import ArmIndices
from rmab_policies.indices.noisy.index import NoisyIndices
from rmab_policies.indices.observed.index import ObservedIndices

_BY_SIGHT: dict[int, type[ArmIndices]]
_BY_SIGHT = {HIDDEN: HiddenIndices, NOISY: NoisyIndices, OBSERVED: ObservedIndices}


def indices_of(arm: Arm, discount: float) -> ArmIndices:
    """The arm's indices at a checked discount. Nothing is computed until one is asked for."""
    if not isinstance(arm, Arm):
        raise InputError(f"expected an Arm, not {shown(arm)}")
    if len(arm.action_names) > 2:
        raise InputError(
            f"an index needs an arm with two actions, but this one has {len(arm.action_names)}, "
            f"{shown(list(arm.action_names))}; use the lagrangian policy"
        )
    return _BY_SIGHT[arm.sight](arm, discount)


def check_two_actions(instance: Instance) -> None:
    """Refuse an instance in which some arm has no index."""
    counts = instance.kinds.action_counts
    if counts.max() > 2:
        n = int(instance.first_arms[counts.argmax()])
        raise InputError(
            f"an index needs arms with two actions, but arm {n} has {counts.max()}, "
            f"{shown(list(instance.action_names(n)))}; use the lagrangian policy"
        )


def check_rankable(instance: Instance) -> None:
    """Refuse an instance whose arms cannot be ranked by index over cost."""
    check_two_actions(instance)
    if len(instance.resources) > 1:
        raise InputError(
            "an index policy ranks arms by index over cost, so it needs one resource, but the "
            f"budget has {shown(list(instance.resources))}; use the lagrangian policy"
        )


def whittle_index(arm: Arm, beliefs: ArrayLike, discount: float) -> Floats:
    """Compute an arm's Whittle index at each of some beliefs.

    The index is the smallest subsidy at which the passive action is optimal, so it is defined on
    non-indexable arms too. Like every index here, it is not divided by the arm's cost; the index
    policies do that when they rank. No index reads `allowed`; the policies are merely held to it.

    As a share of the rewards' range (or of the index, if that is larger), the error is below 1e-8
    on observed arms. In the paper's model it is below 1e-9 for discounts up to 0.9999, and about
    1e-7 at discount 1. A noisy arm's index is approximate. Beside a reward that dwarfs the others,
    such as a large penalty, an index that hardly depends on its size is far more accurate than
    that. `whittle_index_error` says how accurate.

    Args:
        arm: An arm with two actions. Its `allowed` is ignored.
        beliefs: One belief, or many of shape (..., K). An observed arm's must be one-hot.
        discount: Above 0 and at most 1. At 1 it gives the limit, the long-run average index.

    Returns:
        The indices, of shape (...).

    Raises:
        InputError: If an argument is invalid, or the long-run average index is not finite.
        TooLargeError: If the discount is above 0.99999 but not 1, or if a huge penalty leaves an
            index that depends on it no digits.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> whittle_index(arm, [[0.5, 0.5], [0.2, 0.8]], discount=0.9).round(3)
    array([0.61, 0.8 ])
    """
    return indices_of(arm, whittle_discount(discount)).whittle(beliefs)


def whittle_index_error(arm: Arm, beliefs: ArrayLike, discount: float) -> Floats:
    """Estimate the error of `whittle_index` at each of some beliefs.

    Args:
        arm, beliefs, discount: As in `whittle_index`.

    Returns:
        The errors, of shape (...). A noisy arm's are estimated from coarser solutions, and are not
        bounds. Any other arm's are the tolerance of the exact method. Where an index was computed
        with a milder penalty, they allow for what the real one could add, which is never taken to
        be less than 1e-15 of it.

    Raises:
        InputError: If an argument is invalid.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> float(whittle_index_error(arm, [0.5, 0.5], discount=0.9)) < 1e-8
    True
    """
    return indices_of(arm, whittle_discount(discount)).error(beliefs)


def indifference_subsidies(arm: Arm, belief: ArrayLike, discount: float) -> Floats:
    """Find every subsidy at which the optimal action at a belief changes.

    Args:
        arm: A hidden or observed arm with two actions.
        belief: One belief, of shape (K,).
        discount: Above 0 and below 1. An observed arm's may be 1.

    Returns:
        The subsidies in increasing order. The first is always `whittle_index`, and it is the only
        one where the arm is indexable.

    Raises:
        InputError: If the arm is noisy, or an argument is invalid.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> indifference_subsidies(arm, [0.5, 0.5], discount=0.9).round(3)
    array([0.61])
    """
    indices = indices_of(arm, whittle_discount(discount))
    return indices.subsidies(indices.checked_one(belief))


def finite_horizon_index(arm: Arm, beliefs: ArrayLike, discount: float, depth: int) -> Floats:
    """Compute the subsidy at which both actions are equally good when `depth` slots are left.

    This is the paper's m[t]. On a noisy arm it is approximate once the tree of signals has over
    2,000 beliefs.

    Args:
        arm, beliefs: As in `whittle_index`.
        discount: Above 0 and at most 1.
        depth: The number of slots left, this one included.

    Returns:
        The indices, of shape (...).

    Raises:
        InputError: If an argument is invalid.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> finite_horizon_index(arm, [[0.5, 0.5]], discount=0.9, depth=2).round(4)
    array([0.5621])
    """
    indices = indices_of(arm, checks.discount_factor(discount))
    return indices.finite_horizon(beliefs, checks.whole_number("depth", depth, limit=MAX_DEPTH))


def t_step_index(
    arm: Arm, beliefs: ArrayLike, discount: float, depth: int = 5, rule: str = "threshold"
) -> Floats:
    """Compute the t-step approximation of the Whittle index, of Jia and Liu (arXiv:2608.24167).

    Args:
        arm: An arm with two actions, which shows its state when active and nothing otherwise.
        beliefs: One belief, or many of shape (..., K).
        discount: Above 0 and below 1.
        depth: The number of slots to look ahead, t.
        rule: "threshold" is the paper's Algorithm 1, which fixes the policy at the subsidy
            `finite_horizon_index`. "self-consistent" lets the policy move with the subsidy.

    Returns:
        The indices, of shape (...). On rare beliefs the "threshold" formula leaves the range of the
        rewards, and is returned as it is. Where its denominator vanishes, `finite_horizon_index` is
        returned instead.

    Raises:
        InputError: If the arm is observed or noisy, or an argument is invalid.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> t_step_index(arm, [[0.5, 0.5], [0.2, 0.8]], discount=0.9, depth=5).round(3)
    array([0.61, 0.8 ])
    """
    if not isinstance(indices := indices_of(arm, discount), HiddenIndices):
        raise indices.refusal("the t-step index", "whittle_index or finite_horizon_index")
    return indices.t_step(beliefs, *checked_settings(depth, rule))
