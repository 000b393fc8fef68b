"""The t-step approximate Whittle index of Jia and Liu (arXiv:2608.24167).

The t-step gap r (see `lookahead`) defines a policy: activate at x if r(x) > r(w). The index of w is
the subsidy at which that policy, run forever, is indifferent between the actions at w.

- "threshold" is the paper's Algorithm 1: freeze the policy at the root m[t] of r(w).
- "self-consistent" lets the policy move with the subsidy, and finds the change of sign next to
  m[t]. Far from the index that policy is arbitrary, and the sign can change again.
"""

import numpy as np

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import kernel, spliced
from rmab_env.support.limits import MAX_DEPTH
from rmab_env.support.linear import dot
from rmab_policies.indices.batches import paced
from rmab_policies.indices.hidden import lookahead
from rmab_policies.indices.hidden.lookahead import Lookahead
from rmab_policies.indices.hidden.reduction import (
    USAGE,
    WORTH,
    ReducedArm,
    ScaledArms,
    after_waiting,
    arm_at,
    evaluate_waits,
    reduce_arms,
)
from rmab_policies.indices.hidden.waiting import PLAIN_STEPS, first_crossing, start_path

RULES = ("threshold", "self-consistent")

_TIE = 1e-11  # of the rewards' range: a gap must beat r(w) by this much to count as crossing
_OPENING_BISECTIONS = 8
_FIRST_STEP = 1e-3  # of the rewards' range
_VANISHING = 1e-13
_UNKNOWN = -2  # as a wait


def t_step_indices(
    scaled: ScaledArms, beliefs: Floats, discount: float, depth: int, rule: str
) -> Floats:
    states = beliefs.shape[1]
    arms, look = reduce_arms(scaled, discount), lookahead.new_lookahead(states, depth)
    # For the rows of A, then for the belief.
    waits, paths = (
        np.empty(states + 1, np.int64),
        np.empty((states + 1, PLAIN_STEPS + 1, states + 1)),
    )
    # Beliefs of like gain share their policy and their first subsidies, so they go together.
    gains = (scaled.rewards[:, ACTIVE] - scaled.rewards[:, PASSIVE])[scaled.places]
    order, out = (
        np.lexsort((np.einsum("nk,nk->n", beliefs, gains), scaled.places)),
        np.empty(len(beliefs)),
    )
    loaded = -1, 0.0, 0.0
    for part in paced(t_step_work(states, depth, rule), len(beliefs)):
        rows = order[part], scaled.places, beliefs, out
        loaded = _fill(arms, scaled.rewards, look, waits, paths, loaded, rule == "threshold", *rows)
    return out


def checked_settings(depth: int, rule: str) -> tuple[int, str]:
    return checks.whole_number("depth", depth, limit=MAX_DEPTH), checks.one_of("rule", rule, RULES)


def t_step_work(states: int, depth: int, rule: str) -> float:
    """Roughly how many multiplications one index takes."""
    one_subsidy, one_policy = (depth * states) ** 2 / 2, 30 * states**3
    if rule == "threshold":
        return 2000 + 14 * one_subsidy + one_policy
    return 50 * (1000 + 2 * one_subsidy + one_policy)


@spliced
def _policy_gap(
    arm: ReducedArm, look: Lookahead, waits: Ints, paths: Floats, belief: Floats
) -> tuple[float, float]:
    """Under the policy that `look` defines, the gap at the belief is worth - subsidy * usage.

    Their ratio is the paper's closed form. A usage that is zero to rounding is returned as zero.
    """
    states, lines, walk = len(belief), arm.lines, arm.walk
    lookahead.fill_normals(look, arm.powers[0], arm.discount)
    level = lookahead.gap_at_depth(look, len(look.normals))[0] + _TIE
    changed = False
    for i in range(states + 1):
        wait = first_crossing(arm, paths[i], i // states, look.normals, level)
        changed |= i < states and wait != waits[i]
        waits[i] = wait
    if changed:
        evaluate_waits(arm, waits[:states])
    after_waiting(arm, belief, waits[states], walk[0])
    worth = dot(belief, lines[WORTH], states) - dot(walk[0], lines[WORTH], states)
    active_usage = dot(belief, lines[USAGE], states)
    usage = active_usage - dot(walk[0], lines[USAGE], states)
    return worth, usage if abs(usage) > _VANISHING * active_usage else 0.0


@kernel
def _fill(
    arms: ReducedArm,
    scaled_rewards: Floats,
    look: Lookahead,
    waits: Ints,
    paths: Floats,
    loaded: tuple[int, float, float],
    threshold_rule: bool,
    rows: Ints,
    places: Ints,
    beliefs: Floats,
    out: Floats,
) -> tuple[int, float, float]:
    """Takes and returns the place of the arm in the scratch arrays, and its bracket of m[t]."""
    arms, look, beliefs = borrowed(arms), borrowed(look), borrowed(beliefs)
    scaled_rewards, waits, paths = borrowed(scaled_rewards), borrowed(waits), borrowed(paths)
    place, lowest, highest = loaded
    for row in rows:
        arm, rewards = arm_at(arms, places[row]), scaled_rewards[places[row]]
        passive, discount = arm.powers[0], arm.discount
        if places[row] != place:
            place = places[row]
            lowest, highest = lookahead.load_arm(look, passive, arm.resets, rewards, discount)
            for i in range(len(passive)):
                waits[i] = _UNKNOWN
                start_path(arm.resets[i], paths[i])
        start_path(beliefs[row], paths[-1])
        lookahead.fill_chain(beliefs[row], passive, discount, look.chains[-1])
        root = lookahead.indifference_subsidy(
            look, discount, lowest, highest, (lowest + highest) / 2, _OPENING_BISECTIONS
        )
        # Step from m[t] toward the root, doubling the step until the sign changes, then bisect.
        low, high, step = arm.lowest, arm.highest, _FIRST_STEP
        subsidy = min(max(root, low), high)
        while threshold_rule or high - low > 1e-14 * max(1.0, abs(subsidy)):
            if not threshold_rule:
                lookahead.set_subsidy(look, discount, subsidy)
            worth, usage = _policy_gap(arm, look, waits, paths, beliefs[row])
            if threshold_rule:  # which keeps the policy of m[t]
                subsidy = worth / usage if usage != 0 else root
                break
            if worth - subsidy * usage > 0:
                low, subsidy = subsidy, min(subsidy + step, (subsidy + high) / 2)
            else:
                high, subsidy = subsidy, max(subsidy - step, (low + subsidy) / 2)
            step *= 2
        out[row] = subsidy
    return place, lowest, highest
