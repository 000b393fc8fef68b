"""A list of agents under one label. Cheap policies stand in for trained ones."""

import functools

import numpy as np
import pytest
from scipy import stats

from rmab_env import Arm, InputError, Instance, load_instance
from rmab_experiments import compare

SIX = load_instance("six-arm")


def tilted(view, tilt):
    return view.expected_reward(active=True) + tilt


def stand_ins(count, seed=0):
    tilts = np.random.default_rng(seed).normal(0, 0.3, (count, 6))
    return [functools.partial(tilted, tilt=tilt) for tilt in tilts]


def margin(samples):
    return stats.sem(samples) * stats.t.ppf(0.975, len(samples) - 1)


def test_the_margins_of_the_agents_and_of_the_episodes_add_in_squares():
    agents = stand_ins(7)
    apart = compare(SIX, [*agents, "myopic"], 300)
    table = np.array([each.samples for each in apart.values()])
    own, other, myopic = table[:4], table[4:7], table[7]
    found = compare(SIX, {"own": agents[:4], "other": tuple(agents[4:]), "myopic": ["myopic"]}, 300)
    assert found["myopic"] == apart["myopic"]
    assert [x.mean for x in found["own"].agents] == pytest.approx(own.mean(1))
    assert found["own"].mean == pytest.approx(own.mean())
    assert found["own"].stderr == pytest.approx(
        np.hypot(*map(stats.sem, (own.mean(0), own.mean(1))))
    )
    assert found["own"].margin == pytest.approx(np.hypot(margin(own.mean(0)), margin(own.mean(1))))
    assert SIX.discounted(found["own"].curve.means) == pytest.approx(own.mean())
    assert found["own"].arm_rewards.sum() == pytest.approx(own.mean())
    for name, parts in [
        ("myopic", [own.mean(0) - myopic, own.mean(1)]),
        ("other", [own.mean(0) - other.mean(0), own.mean(1), other.mean(1)]),
    ]:
        lead = found.difference("own", name)
        assert lead.mean == pytest.approx(parts[0].mean())
        assert lead.margin == pytest.approx(np.linalg.norm([*map(margin, parts)]))
    assert found.difference("own", "own").margin == 0


@pytest.mark.parametrize("rewards", ["sampled", "controlled"])
def test_the_interval_covers_the_mean_of_all_agents_that_might_be_trained(rewards):
    """Each agent always plays one arm, so its value has a closed form."""
    rng, covered, alone = np.random.default_rng(1), [], []
    paid = rng.normal(10, 1, 30)
    coins = Instance([Arm(np.full((2, 2), 0.5), [0, 2 * x]) for x in paid], 1, 0.5, 2)
    agents = [functools.partial(tilted, tilt=100 * row) for row in np.eye(30)]
    truth = 1.5 * paid.mean()
    for seed in range(60):
        picked = {"method": [agents[n] for n in rng.integers(30, size=4)]}
        result = compare(coins, picked, 1_000, seed, rewards=rewards)["method"]
        covered.append(abs(result.mean - truth) <= result.margin)
        alone.append(abs(result.agents[0].mean - truth) <= result.agents[0].margin)
    assert np.mean(covered) >= 0.9 > 0.7 > np.mean(alone)


def test_costs_and_the_long_run_are_pooled_too():
    both = ["myopic", "random"]
    found = compare("outreach:arms=5", {"both": both} | {x: x for x in both}, 20)
    hours = [found[name].used["hours"].mean for name in ("both", *both)]
    assert hours[0] == pytest.approx(np.mean(hours[1:]))
    found = compare("adherence:arms=5,horizon=inf,discount=1", {"both": both}, slots=1_000)["both"]
    assert found.mean == pytest.approx(np.mean([x.mean for x in found.agents]))
    assert found.margin > max(x.margin for x in found.agents)


@pytest.mark.parametrize(
    ("policies", "cause"),
    [({"a": []}, "is empty"), ([["myopic"]], "needs a label"), ({"a": [["id"]]}, "not a policy")],
)
def test_a_wrong_list_is_refused(policies, cause):
    with pytest.raises(InputError, match=cause):
        compare(SIX, policies)
