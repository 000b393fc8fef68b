import numpy as np
import pytest
from reference import load_case
from samples import sample_arm, seen_by

from rmab_env import Arm, InputError, Instance
from rmab_env.simulation.dynamics import Simulator
from rmab_policies import Whittle, whittle_index, whittle_index_error
from rmab_policies.indices.noisy import graph as noisy_graph

CASES = [case for case in load_case("general")["indices"] if "observation" in case["arm"]]


@pytest.fixture(autouse=True)
def fewer_stored_beliefs(monkeypatch):
    monkeypatch.setattr(noisy_graph, "_SIZE", 800)


@pytest.mark.parametrize("case", CASES)
def test_the_reference_indices_are_met(case):
    found = whittle_index(Arm(**case["arm"]), np.array(case["beliefs"]), case["discount"])
    assert found == pytest.approx(case["whittle"], abs=case["tolerance"])


@pytest.mark.parametrize(
    ("states", "discount", "tolerance"), [(2, 0.95, 1e-5), (3, 0.95, 1e-3), (10, 0.9, 1e-2)]
)
def test_a_nearly_perfect_signal_gives_nearly_the_exact_index(states, discount, tolerance):
    rng = np.random.default_rng(states)
    exact, beliefs = sample_arm(rng, states), rng.dirichlet(np.ones(states), 10)
    signal = (1 - 1e-7) * np.eye(states) + 1e-7 / states
    arm = Arm(exact.transition, exact.reward, observation=signal)
    errors = np.abs(whittle_index(arm, beliefs, discount) - whittle_index(exact, beliefs, discount))
    assert errors.max() < tolerance
    assert (errors <= whittle_index_error(arm, beliefs, discount)).all()


def test_discount_one_gives_the_long_run_average_index():
    case = next(c for c in load_case("general")["indices"] if len(c["arm"]) == 3)
    arm = Arm(**case["arm"], observation=[[1 - 1e-8, 1e-8], [0, 1]])
    assert case["discount"] == 1
    assert whittle_index(arm, np.array(case["beliefs"]), 1) == pytest.approx(
        case["whittle"], abs=1e-5
    )


def test_an_infinite_average_index_is_refused():
    cured = Arm(
        np.eye(2), [0, 1], None, [[0, 1], [0, 1]], [0, 1], observation=[[0.9, 0.1], [0.2, 0.8]]
    )
    with pytest.raises(InputError, match="not finite"):
        whittle_index(cured, np.array([[0.5, 0.5]]), 1)


def test_an_index_does_not_depend_on_the_other_beliefs_of_the_call():
    rng = np.random.default_rng(0)
    arm = seen_by("passive-signal", sample_arm(rng, 3, "sticky", general=True), rng)
    beliefs = rng.dirichlet(np.ones(3), 8)
    alone = [whittle_index(arm, belief[None], 0.9)[0] for belief in beliefs]
    assert whittle_index(arm, beliefs, 0.9).tolist() == alone


def test_the_policy_scores_a_mixed_instance_by_each_arms_index():
    rng = np.random.default_rng(1)
    look = sample_arm(rng, 3)
    noisy = Arm(**CASES[0]["arm"])
    instance = Instance([noisy, look, noisy], 1, 0.95, 30)
    policy, simulator = Whittle(instance), Simulator(instance, 20, rng)
    simulator.reset()
    for _ in range(12):
        simulator.step(rng.integers(3, size=(20, 1)) == np.arange(len(instance.arms)))
    view = simulator.view()
    scores = policy.scores(view)
    assert scores[:, 1] == pytest.approx(whittle_index(look, view.beliefs[:, 1], 0.95))
    assert scores[:, 2] == pytest.approx(
        whittle_index(noisy, view.beliefs[:, 2, :2], 0.95), abs=1e-3
    )
