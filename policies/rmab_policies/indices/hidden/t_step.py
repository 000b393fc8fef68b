"""The t-step approximate Whittle index of Jia and Liu (arXiv:2608.24167).

The t-step gap r (see `lookahead`) defines a policy: activate at x if r(x) > r(w). The index of w is
the subsidy at which that policy, run forever, is indifferent between the actions at w.

- "threshold" is the paper's Algorithm 1: freeze the policy at the root m[t] of r(w).
- "self-consistent" lets the policy move with the subsidy, and finds the change of sign next to
  m[t]. Far from the index that policy is arbitrary, and the sign can change again.
"""

import numpy as np

from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import kernel, spliced
from rmab_env.support.limits import MAX_DEPTH
from rmab_env.support.linear import copy, dot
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
from rmab_policies.indices.hidden.waiting import PLAIN_STEPS, first_crossing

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
    # The rows of A and then the belief each have a wait and a path. The pair brackets m[t].
    paths, out = np.empty((states + 1, PLAIN_STEPS + 1, states + 1)), np.empty(len(beliefs))
    kept = look, np.empty(states + 1, np.int64), paths, np.empty(2)
    # Beliefs of like gain share their policy and their first subsidies, so they go together.
    gains = np.diff(scaled.rewards, axis=1)[scaled.places, 0]
    order = np.lexsort((np.einsum("nk,nk->n", beliefs, gains), scaled.places))
    for part in paced(t_step_work(states, depth, rule), len(beliefs)):
        _fill(arms, scaled, kept, rule == "threshold", order[: part.stop], part.start, beliefs, out)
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
    scaled: ScaledArms,
    kept: tuple[Lookahead, Ints, Floats, Floats],
    threshold_rule: bool,
    order: Ints,
    start: int,
    beliefs: Floats,
    out: Floats,
) -> None:
    arms, beliefs, (look, waits, paths, ends) = borrowed(arms), borrowed(beliefs), kept
    look, paths, places, states = borrowed(look), borrowed(paths), scaled.places, beliefs.shape[1]
    for turn in range(start, len(order)):
        row = order[turn]
        arm, rewards = arm_at(arms, places[row]), scaled.rewards[places[row]]
        passive, discount = arm.powers[0], arm.discount
        if is_new := turn == 0 or places[row] != places[order[turn - 1]]:
            ends[0], ends[1] = lookahead.load_arm(look, passive, arm.resets, rewards, discount)
        for i in range(0 if is_new else states, states + 1):
            copy(arm.resets[i] if i < states else beliefs[row], paths[i, 0], states)
            waits[i], paths[i, 0, states] = _UNKNOWN, np.nan
        lookahead.fill_chain(beliefs[row], passive, discount, look.chains[-1])
        root = lookahead.indifference_subsidy(
            look, discount, ends[0], ends[1], (ends[0] + ends[1]) / 2, _OPENING_BISECTIONS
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
