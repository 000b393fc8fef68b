import threading

import numpy as np
import pytest

from rmab_env import load_instance
from rmab_env.simulation.dynamics import Simulator
from rmab_env.support.progress import reporting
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


@pytest.mark.parametrize("threads", ["1", "2"])
def test_progress_advances_within_a_block_and_on_the_calling_thread(monkeypatch, threads):
    monkeypatch.setenv("RMAB_THREADS", threads)
    instance, heard, was_told = load_instance("six-arm"), [], threading.Event()
    policy = make_policy("myopic", instance)

    def listen(label, share):
        heard.append((share, threading.get_ident()))
        if 0 < share < 0.5:
            was_told.set()

    def play(block):
        simulator = Simulator(instance, block.episodes, block.dynamics)
        simulator.reset()
        slots = block.play(simulator, lambda view: choice_of(policy, view))
        return [was_told.wait(60) for slot, _ in slots if slot == 200]

    with reporting(listen):
        assert list(Blocks(2, 400, 0, size=1).played_by([play], True)) == [[True], [True]]
    shares, listeners = zip(*heard, strict=True)
    assert list(shares) == sorted(shares)
    assert (shares[-1], set(listeners)) == (1, {threading.get_ident()})
