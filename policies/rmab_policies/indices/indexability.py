"""Is an arm indexable? The paper's grid test, and an exact one.

An arm is indexable if, at every belief, the optimal action changes once as the subsidy rises.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import Arm, TooLargeError
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_DEPTH, MAX_GRID_ENTRIES, MAX_HORIZON
from rmab_policies.indices.batches import check_work, paced
from rmab_policies.indices.hidden.lookahead import fill_gaps, new_lookahead
from rmab_policies.indices.hidden.reduction import whittle_discount
from rmab_policies.indices.interface import Verdict
from rmab_policies.indices.whittle import indices_of


def check_indexability(
    arm: Arm, discount: float, *, max_age: int = 1_000, also: ArrayLike | None = None
) -> Verdict:
    """Test exactly whether an arm is indexable at the beliefs that it can reach.

    Args:
        arm: A hidden or observed arm with two actions. An observed one is tested in every state.
        discount: Above 0 and below 1. An observed arm's may be 1.
        max_age: How many slots after an observation, or after the start, to follow the belief.
        also: Further beliefs to test, of shape (..., K).

    Returns:
        A `Verdict`, which is true if the arm passed.

    Raises:
        InputError: If the arm is noisy, or an argument is invalid.

    >>> print(check_indexability(Arm([[0.9, 0.1], [0.3, 0.7]], reward=[0, 1]), discount=0.9))
    indexable at all ... reachable beliefs
    """
    indices = indices_of(arm, whittle_discount(discount))
    return indices.verdict(checks.whole_number("max_age", max_age, limit=MAX_HORIZON - 1), also)


@dataclass(frozen=True, eq=False)
class GridVerdict:
    """The result of `grid_indexability`. It is true if the arm passed the test.

    Attributes:
        indexable: Whether the subsidies agree from some depth before the last.
        settled_from: The paper's t_n: from this depth on, the subsidies agree. None if they do not.
        subsidies: For each depth from 1, the subsidies at which the t-step gap is zero.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> len(grid_indexability(arm, [0.5, 0.5], discount=0.9, max_depth=10).subsidies)
    10
    """

    indexable: bool
    settled_from: int | None
    subsidies: list[Floats]

    def __bool__(self) -> bool:
        return self.indexable


def grid_indexability(
    arm: Arm,
    belief: ArrayLike,
    discount: float,
    *,
    max_depth: int = 30,
    grid_step: float = 1e-3,
    gap_tolerance: float = 1e-9,
    index_tolerance: float = 5e-3,
    interval: tuple[float, float] | None = None,
) -> GridVerdict:
    """Run the paper's numerical test of indexability (its Algorithm 2) at one belief.

    The test asks whether the roots of the t-step gap agree as the depth grows. A root is a grid
    point at which the gap is within `gap_tolerance` of zero, or a change of sign between two. A
    depth without a root never counts as agreement. `check_indexability` is the exact test.

    Args:
        arm: An arm with two actions, which shows its state when active and nothing otherwise.
        belief: One belief, of shape (K,).
        discount: Above 0 and at most 1.
        max_depth: The greatest depth, the paper's t_max.
        grid_step: The spacing of the subsidies, its Delta_m. This and both tolerances are shares of
            the rewards' range.
        gap_tolerance: The gap that counts as zero, its epsilon_m.
        index_tolerance: How far apart the roots may be and still agree, its epsilon_ind.
        interval: The range of subsidies, its M. The default holds every root, and is [0, 1] for the
            paper's rewards.

    Returns:
        A `GridVerdict`, which is true if the arm passed.

    Raises:
        InputError: If the arm is observed or noisy, or an argument is invalid.
        TooLargeError: If the grid is too fine.

    >>> arm = Arm(transition=[[0.9, 0.1], [0.3, 0.7]], reward=[0, 1])
    >>> grid_indexability(arm, [0.5, 0.5], discount=0.9).indexable
    True
    """
    if not (indices := indices_of(arm, discount)).has_t_step:
        raise indices.refusal("the grid test", indices.test_to_use)
    indices.check_penalties()
    belief = indices.checked_one(belief)
    discount = checks.discount_factor(discount)
    max_depth = checks.whole_number("max_depth", max_depth, low=2, limit=MAX_DEPTH)
    grid_step = checks.positive_number("grid_step", grid_step)
    gap_tolerance = checks.positive_number("gap_tolerance", gap_tolerance)
    index_tolerance = checks.positive_number("index_tolerance", index_tolerance)

    _, rewards, offset, scale, _ = indices.rewards
    moves = np.array([arm.transition, arm.active_transition])
    fill = partial(
        fill_gaps, new_lookahead(arm.states, max_depth), moves, rewards, discount, belief
    )
    low, high = fill(np.empty(0), np.empty((0, max_depth)))
    if interval is not None:
        scale = scale or 1.0
        low, high = (checks.interval("interval", interval) - offset) / scale
    points = np.ceil((high - low) / grid_step - 1e-9) + 1
    if points * max_depth > MAX_GRID_ENTRIES:
        raise TooLargeError(
            f"the grid has {points:.0e} subsidies at each of {max_depth} depths; the limit is "
            f"{MAX_GRID_ENTRIES:.0e} in all. Use a larger grid_step, or indifference_subsidies"
        )
    grid = np.linspace(low, high, int(points))
    work = (max_depth * arm.states) ** 2
    check_work(len(grid) * work)
    gaps = np.empty((len(grid), max_depth))
    for part in paced(work, len(grid)):
        fill(grid[part], gaps[part])
    roots = [_roots_on_grid(grid, column, gap_tolerance) for column in gaps.T]
    unsettled = [t for t, m in enumerate(roots, 1) if not m.size or np.ptp(m) > index_tolerance]
    first = max(unsettled, default=0) + 1
    indexable = first < max_depth
    return GridVerdict(indexable, first if indexable else None, [offset + scale * m for m in roots])


def _roots_on_grid(grid: Floats, gaps: Floats, tolerance: float) -> Floats:
    signs = np.where(np.abs(gaps) < tolerance, 0, np.sign(gaps))
    i = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    between = grid[i] + (grid[i + 1] - grid[i]) * gaps[i] / (gaps[i] - gaps[i + 1])
    return np.sort(np.concatenate([grid[signs == 0], between]))
