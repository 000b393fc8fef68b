import numpy as np

from rmab_env import load_instance
from rmab_env.simulation.dynamics import Simulator
from rmab_experiments import compare, make_policy
from rmab_experiments.evaluate.blocks import Blocks
from rmab_policies.policy import choice_of


def test_fewer_slots_than_the_horizon_are_the_start_of_the_same_episodes():
    instance = load_instance("six-arm")
    policy = make_policy("finite-horizon", instance)

    def play(block):
        simulator = Simulator(instance, block.episodes, block.dynamics)
        simulator.reset()
        slots = block.play(simulator, lambda view: choice_of(policy, view))
        return [simulator.rewards.sum() for _ in slots]

    blocks = Blocks.of(instance, 5_000, slots=4, seed=3)
    means = np.sum(list(blocks.played_by([play], thread_safe=True)), axis=0) / 5_000
    whole = compare(instance, {"whole": policy}, 5_000, seed=3)["whole"].curve.means
    assert blocks.number == 3
    np.testing.assert_allclose(means, whole[:4])
