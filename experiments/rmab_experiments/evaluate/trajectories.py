"""Everything that happened in some episodes, for a metric that `compare` does not have."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rmab_env import TooLargeError, load_instance
from rmab_env.simulation.dynamics import Simulator
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.limits import MAX_EPISODES, MAX_TRAJECTORY_ROWS
from rmab_experiments.evaluate.blocks import Blocks
from rmab_experiments.evaluate.leaks import Replay
from rmab_experiments.evaluate.registry import PolicyLike, blamed_on, label_of, make_policy
from rmab_experiments.evaluate.spans import Span

if TYPE_CHECKING:
    import pandas as pd


def trajectories(
    instance: InstanceLike,
    policy: PolicyLike,
    episodes: int = 1,
    seed: int = 0,
    *,
    slots: int | None = None,
    trust: bool = False,
) -> pd.DataFrame:
    """Play a policy, and list what each arm did in each slot.

    Args:
        instance, episodes, seed, slots, trust: As in `compare`, which plays the same episodes.
        policy: Anything that `make_policy` takes.

    Returns:
        A frame with the columns episode, slot, arm, state, action and reward. All but the reward
        are numbers from 0. The state is the true one in which the action was taken, even if the
        policy could not see it. The reward is not discounted. An absent arm has no row.

    Raises:
        InputError: As in `compare`.
        TooLargeError: If there would be too many rows.

    >>> frame = trajectories("six-arm", "whittle", episodes=3, seed=0)
    >>> len(frame), int(frame.action.sum())
    (108, 18)
    """
    import pandas as pd  # slow to load

    instance = load_instance(instance)
    episodes, slots = (
        checks.whole_number("episodes", episodes, limit=MAX_EPISODES),
        Span.of(instance, slots).slots,
    )
    shape = episodes, slots, len(instance.arms)
    if (rows := episodes * slots * len(instance.arms)) > MAX_TRAJECTORY_ROWS:
        raise TooLargeError(
            f"{episodes:,} episodes of {slots:,} slots have {rows:,} rows; the limit is "
            f"{MAX_TRAJECTORY_ROWS:,}. Use fewer episodes, or compare for totals by arm"
        )
    blocks = Blocks.of(instance, episodes, slots, checks.seed(seed))
    built = make_policy(policy, instance, trust=trust)
    (states, actions), rewards = np.empty((2, *shape), np.int64), np.empty(shape)
    with blamed_on(label_of(policy)):
        replay = Replay(built, instance, blocks)
        for block in map(blocks.block, range(blocks.number)):
            own = slice(first := block.number * blocks.size, first + block.episodes)
            simulator = Simulator(instance, block.episodes, block.dynamics)
            simulator.reset()
            before = simulator.hidden_states()
            for slot, chosen in block.play(simulator, replay.chooser(built, block)):
                states[own, slot], before = before, simulator.hidden_states()
                actions[own, slot], rewards[own, slot] = chosen, simulator.arm_rewards.T
        replay.check()
    is_present = instance.rules.present(np.arange(slots)[:, None]) if instance.rules else True
    places = np.nonzero(np.broadcast_to(is_present, shape))
    columns = *places, states[places], actions[places], rewards[places]
    names = "episode", "slot", "arm", "state", "action", "reward"
    return pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
