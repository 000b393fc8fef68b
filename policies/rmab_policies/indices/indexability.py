"""Is an arm indexable? The paper's grid test, and an exact one.

An arm is indexable if, at every belief, the optimal action changes once as the subsidy rises.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import Arm, TooLargeError
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.limits import MAX_DEPTH, MAX_HORIZON
from rmab_policies.indices.batches import check_work, paced
from rmab_policies.indices.hidden import lookahead
from rmab_policies.indices.hidden.lookahead import Lookahead
from rmab_policies.indices.hidden.reduction import whittle_discount
from rmab_policies.indices.interface import Verdict as Verdict
from rmab_policies.indices.interface import Witness as Witness  # stored pickles name both here
from rmab_policies.indices.units import scaled_rewards
from rmab_policies.indices.whittle import indices_of

MAX_GRID_ENTRIES = 50_000_000  # subsidies x depths


def check_indexability(
    arm: Arm, discount: float, *, max_age: int = 1_000, also: ArrayLike | None = None
) -> Verdict:
    """Run the exact test on the beliefs that the arm can reach, and on the beliefs in `also`.

    An observed arm is tested in every state, at discount 1 too.
    """
    indices = indices_of(arm, whittle_discount(discount))
    return indices.verdict(checks.whole_number("max_age", max_age, limit=MAX_HORIZON - 1), also)


@dataclass(frozen=True, eq=False)
class GridVerdict:
    """The outcome of the paper's Algorithm 2 at one belief.

    Attributes:
        settled_from: The paper's t_n: from this depth on, the subsidies agree. None if they do not.
        subsidies: For each depth from 1, the subsidies at which the t-step gap is zero.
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
    """The paper's Algorithm 2: do the roots of the t-step gap agree as the depth grows?

    A root is a grid point with |gap| below `gap_tolerance`, or a change of sign between two. A
    depth without a root never counts as agreement.

    Args:
        max_depth: The paper's t_max.
        grid_step: Its Delta_m. This and both tolerances are shares of the rewards' range.
        gap_tolerance: Its epsilon_m.
        index_tolerance: Its epsilon_ind.
        interval: Its M. The default holds every root, and is [0, 1] for the paper's rewards.
    """
    if not (indices := indices_of(arm, discount)).has_t_step:
        raise indices.refusal("the grid test", indices.test_to_use)
    belief = indices.checked_one(belief)
    discount = checks.discount_factor(discount)
    max_depth = checks.whole_number("max_depth", max_depth, low=2, limit=MAX_DEPTH)
    grid_step = checks.positive_number("grid_step", grid_step)
    gap_tolerance = checks.positive_number("gap_tolerance", gap_tolerance)
    index_tolerance = checks.positive_number("index_tolerance", index_tolerance)

    rewards, offset, scale = scaled_rewards(arm)
    look = lookahead.new_lookahead(arm.states, max_depth)
    moves = np.array([arm.transition, arm.active_transition])
    low, high = _load(look, moves, rewards, discount, belief)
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
        _fill_gaps(look, discount, grid[part], gaps[part])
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


@kernel
def _load(
    look: Lookahead, moves: Floats, rewards: Floats, discount: float, belief: Floats
) -> tuple[float, float]:
    lookahead.load_belief(look, belief, moves[0], discount)
    return lookahead.load_arm(look, moves[0], moves[1], rewards, discount)


@kernel
def _fill_gaps(look: Lookahead, discount: float, subsidies: Floats, gaps: Floats) -> None:
    for row in range(len(subsidies)):
        lookahead.set_subsidy(look, discount, subsidies[row])
        for column in range(gaps.shape[1]):
            gaps[row, column] = lookahead.gap_at_depth(look, column + 1)[0]
