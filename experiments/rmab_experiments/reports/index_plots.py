"""An arm's index by the time since it was seen, by state or by belief, and its boundaries."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rmab_env import Arm, InputError
from rmab_env.support.arrays import Floats
from rmab_experiments.evaluate import drawing
from rmab_policies import finite_horizon_index, t_step_index, whittle_index, whittle_index_error
from rmab_policies.indices.whittle import indices_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_AGES = 20
_STATES_PLOTTED = 7
_STATES_NAMED = 12
_CHANCES = np.linspace(0, 1, 41)
_SIMPLEX_STEPS = 100
_CORNERS = np.array([[0, 0], [1, 0], [0.5, math.sqrt(3) / 2]])


def state_name(arm: Arm, state: int) -> str:
    return arm.state_labels[state] if arm.state_labels else str(state)


def _some_states(arm: Arm, most: int = _STATES_PLOTTED) -> list[int]:
    return sorted({round(state) for state in np.linspace(0, arm.states - 1, most).tolist()})


def _name(arm: Arm, state: int) -> str:
    return drawing.plain(state_name(arm, state), 16)


def _where_finite(
    index: Callable[[Arm, Floats, float], Floats], arm: Arm, beliefs: Floats, discount: float
) -> Floats:
    """The index, with NaN at the beliefs where the long-run average has none."""
    indices_of(arm, discount)  # an arm with several actions is refused at discount 1 too
    try:
        return index(arm, beliefs, discount)
    except InputError:
        if discount < 1:
            raise
    if len(beliefs) == 1:
        return np.full(1, np.nan)
    return np.concatenate([_where_finite(index, arm, row[None], discount) for row in beliefs])


def plot_index_by_age(ax: Axes, arm: Arm, discount: float, depth: int, rule: str) -> None:
    """Draw a hidden arm's index against the slots since it was seen, for each state seen then.

    Args:
        ax: The Matplotlib axes to draw on. The Whittle index is a line, and the t-step one rings.
        arm, discount, depth, rule: As in `t_step_index`.

    >>> plot_index_by_age(plt.gca(), load_instance("six-arm").arms[0], 0.9, 5, "threshold")
    """
    ages = np.arange(1, _AGES + 1)
    for state, colour in zip(_some_states(arm), drawing.COLOURS[1:], strict=False):
        beliefs = np.array([arm.belief_after(state, age) for age in ages.tolist()])
        indices = _where_finite(whittle_index, arm, beliefs, discount)
        ax.plot(ages, indices, color=colour, label=f"seen in {_name(arm, state)}")
        if discount < 1:
            approximate = t_step_index(arm, beliefs, discount, depth, rule)
            ax.plot(ages, approximate, "o", color=colour, markerfacecolor="none", markersize=4)
    ax.locator_params("x", nbins=10, integer=True, steps=[1, 5, 10])
    ax.set(xlabel="slots since the observation", ylabel="index")
    ax.legend(fontsize=7)


def plot_index_by_state(ax: Axes, arm: Arm, discount: float) -> None:
    """Draw an observed arm's Whittle index in each state where it is finite.

    Args:
        ax: The Matplotlib axes to draw on.
        arm, discount: As in `whittle_index`.

    >>> plot_index_by_state(plt.gca(), load_instance("age-of-information").arms[0], 0.9)
    """
    indices = indices_of(arm, discount).by_state()
    finite = np.flatnonzero(np.isfinite(indices))
    ax.plot(finite, indices[finite], "o", color=drawing.COLOURS[1], markersize=4)
    if arm.state_labels:
        states = _some_states(arm, _STATES_NAMED)
        ax.set_xticks(states, [_name(arm, state) for state in states], rotation=45, ha="right")
    else:
        ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.set(xlabel="state", ylabel="index", xlim=(-0.5, arm.states - 0.5))


def plot_index_by_belief(ax: Axes, arm: Arm, belief: Floats, discount: float) -> None:
    """Draw an arm's Whittle index and its error as the chance of each state varies.

    Args:
        ax: The Matplotlib axes to draw on.
        arm, discount: As in `whittle_index`.
        belief: The belief to mark. As one chance varies, the others keep its proportions.

    >>> plot_index_by_belief(plt.gca(), load_instance("six-arm").arms[0], np.full(3, 1 / 3), 0.9)
    """
    states = _some_states(arm) if arm.states > 2 else [arm.states - 1]
    chances = _CHANCES if arm.states > 1 else np.ones(1)
    here = _where_finite(whittle_index, arm, belief[None], discount)
    for state, colour in zip(states, drawing.COLOURS[1:], strict=False):
        corner = np.eye(arm.states)[state]
        rest = belief * (1 - corner)
        rest = rest / rest.sum() if rest.any() else (1 - corner) / max(arm.states - 1, 1)
        beliefs = np.outer(chances, corner) + np.outer(1 - chances, rest)
        indices = _where_finite(whittle_index, arm, beliefs, discount)
        errors = _where_finite(whittle_index_error, arm, beliefs, discount)
        ax.plot(chances, indices, color=colour, label=f"state {_name(arm, state)}")
        ax.fill_between(chances, indices - errors, indices + errors, color=colour, alpha=0.25, lw=0)
        ax.plot(belief[state], here, "o", color=colour, markersize=4)
    ax.set(xlabel="chance of the state", ylabel="index")
    ax.legend(fontsize=7)


def plot_boundaries(
    ax: Axes, arm: Arm, belief: Floats, discount: float, depth: int
) -> list[Line2D]:
    """Draw the beliefs of a three-state arm that have the same index as a given one.

    Args:
        ax: The Matplotlib axes to draw on.
        arm, discount: As in `whittle_index`.
        belief: The belief through which each boundary passes.
        depth: Boundaries are drawn for the Whittle index, and for 1, 2 and this many slots left.

    Returns:
        The handles for a legend.

    >>> arm = load_instance("six-arm").arms[0]
    >>> handles = plot_boundaries(plt.gca(), arm, np.full(3, 1 / 3), 0.9, 3)
    """
    from matplotlib.tri import Triangulation  # slow to load

    steps = range(_SIMPLEX_STEPS + 1)
    counts = [
        (i, j, _SIMPLEX_STEPS - i - j) for i in steps for j in steps if i + j <= _SIMPLEX_STEPS
    ]
    points = np.vstack([belief, np.array(counts) / _SIMPLEX_STEPS])
    surfaces = {"exact": whittle_index(arm, points, discount)}
    for t in sorted({1, 2, depth}):
        surfaces[f"t = {t}"] = finite_horizon_index(arm, points, discount, t)
    mesh = Triangulation(*(points[1:] @ _CORNERS).T)
    handles = []
    styles = zip(drawing.COLOURS, ("solid", "dotted", "dashdot", "dashed"), strict=False)
    for (name, surface), (colour, dash) in zip(surfaces.items(), styles, strict=False):
        lead, width = surface[1:] - surface[0], 2.6 if name == "exact" else 1.3
        if lead.min() < 0 < lead.max():
            if name == "exact":
                ax.tricontourf(mesh, lead, [0, 2 * lead.max()], colors="#ECECEC")
            ax.tricontour(mesh, lead, [0], colors=colour, linestyles=dash, linewidths=width)
        handles += ax.plot([], [], color=colour, ls=dash, lw=width, label=name)
    ax.fill(*_CORNERS.T, fill=False, linewidth=0.8)
    handles += ax.plot(*belief @ _CORNERS, "o", color=drawing.COLOURS[4], ms=5, label="the belief")
    for state, corner in enumerate(_CORNERS):
        offset = (0, 3) if state == 2 else (0, -10)
        name = _name(arm, state) if arm.state_labels else f"state {state}"
        ax.annotate(name, corner, offset, textcoords="offset points", ha="center", size=8)
    ax.set(aspect="equal", xlim=(-0.1, 1.1), ylim=(-0.1, 0.97))
    ax.set_axis_off()
    return handles
