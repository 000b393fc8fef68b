"""What a log cannot tell, in words."""

from collections.abc import Iterator

import numpy as np

from rmab_env.estimation.drift import ADJUSTED
from rmab_env.estimation.em import Peak, highest
from rmab_env.estimation.likelihood import consecutive_sightings
from rmab_env.estimation.problem import FitProblem
from rmab_env.model.log import UNSEEN, Log
from rmab_env.support.errors import shown

VISITED = 0.5  # expected moves
CAUSAL = (
    "The fitted effect of acting is causal only if the log records everything that influenced "
    "which arms were activated."
)
CALLS_ALONE = (
    "The log has no column of actions, and its arms are not seen in every slot, so each sighting "
    "may be a call. To plan, fit again with --action-effect if a call can change an arm's next "
    "state, or with --no-action-effect if it only shows the state (in Python: action_effect=)."
)
ORDERS = {
    "before": "A row's state is taken to be the one before its action took effect. If it is what "
    "followed the action, give --state-seen after (in Python: state_seen=).",
    "after": "A row's state is taken to be the one after its action took effect.",
}

_LEVEL_PEAKS = 1.92  # half the 95% point of chi-squared
_ANOTHER_PEAK = 0.1


def is_of_calls_alone(log: Log) -> bool:
    """Whether the log has no actions, and yet some arm went unseen in some slot."""
    slots = log.slot[log.state != UNSEEN]
    return not log.has_actions and len(slots) < len(log.arms) * (int(np.ptp(slots)) + 1)


def cautions(problem: FitProblem, states: tuple[str, ...], peaks: list[Peak]) -> Iterator[str]:
    """From the log's gaps and actions, and from the peaks of its groups' likelihoods."""
    log, best = problem.log, highest(peaks)
    start, stop = consecutive_sightings(log.arm, log.state)
    gaps, actions = log.slot[stop] - log.slot[start], log.action[start]
    if (step := int(np.gcd.reduce(gaps))) > 1:
        yield (
            f"Every gap is a multiple of {step} slots, so the log identifies only the "
            f"transitions over {step} slots, which several chains can share. Try a longer slot."
        )
    if problem.action_effect and actions.all() and gaps.min() == gaps.max() > 1:
        yield (
            "With one fixed gap after each activation, the log cannot separate the active matrix "
            "from the passive one."
        )
    final = problem.never_left
    if len(final) and not problem.prior:
        names = ", ".join(shown(states[s]) for s in final[:10].tolist())
        yield f"No arm was seen again after {names}, so an arm there is taken to stay there."
    matrices = problem.fitted_actions
    rows = problem.states * matrices
    visited = best.counts[:, :rows].sum(axis=2) >= VISITED
    for field, own in zip(problem.matrix_names, np.hsplit(visited, matrices), strict=True):
        missing = np.setdiff1d(np.flatnonzero(~own.all(axis=0)), [] if problem.prior else final)
        if len(missing):
            names = ", ".join(shown(states[s]) for s in missing[:10].tolist())
            where = " in some group" if len(log.groups) > 1 else ""
            yield f"The log does not identify {field} from {names}{where}: it has no such move."
    for peak in peaks:
        apart = (np.abs(peak.models - best.models)[:, :rows].max(axis=2) * visited).max(axis=1)
        if ((apart > _ANOTHER_PEAK) & (peak.objectives > best.objectives - _LEVEL_PEAKS)).any():
            yield (
                "Quite different matrices fit about as well, so the log does not identify them. "
                "The intervals describe only the fit that is shown."
            )
            break
    if problem.timeline is not None:
        yield ADJUSTED
    if problem.action_effect:
        yield CAUSAL
