"""Steps per second beside CartPole-v1, on one thread, resets included."""

from collections.abc import Callable
from typing import Any

import gymnasium
from timing import best_seconds, show

from rmab_env import random_instance

ID = "rmab_env:RestlessBandit-v0"
OTHER_KINDS = {"observed": "age-of-information", "noisy": "noisy-channels"}


def stepping(env: Any, steps: int) -> Callable[[], None]:
    """A loop over actions that are drawn beforehand."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    env.reset(seed=0)
    resets_itself = isinstance(env, gymnasium.vector.VectorEnv)

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if not resets_itself and (terminated or truncated):
                env.reset()

    return run


def beside_cartpole(what: str, ours: Any, cartpole: Any, steps: int, useful: float = 1.0) -> None:
    count = steps * getattr(ours, "num_envs", 1)
    own, peer = best_seconds(stepping(ours, steps), stepping(cartpole, steps), rounds=9)
    rate, peer_rate = useful * count / own, count / peer
    show(what, f"{rate:,.0f} steps/s, CartPole {peer_rate:,.0f}: {rate / peer_rate:.2f}x")


def main() -> None:
    cartpole = gymnasium.make("CartPole-v1").unwrapped
    beside_cartpole("six arms, unwrapped", gymnasium.make(ID).unwrapped, cartpole, 30_000)
    for kind, family in OTHER_KINDS.items():
        env = gymnasium.make(ID, instance=f"{family}:arms=6,budget=1").unwrapped
        beside_cartpole(f"six {kind} arms, unwrapped", env, cartpole, 10_000)
    large = gymnasium.make(ID, instance=random_instance(1_000, budget=100, horizon=50))
    beside_cartpole("1,000 arms, budget 100, unwrapped", large.unwrapped, cartpole, 3_000)
    ours, theirs = (gymnasium.make_vec(name, num_envs=1_024) for name in (ID, "CartPole-v1"))
    beside_cartpole("1,024 six-arm environments", ours, theirs, 1_400)
    beside_cartpole("the same, not counting our reset steps", ours, theirs, 1_400, useful=6 / 7)


if __name__ == "__main__":
    main()
