"""The environments keep an instance's rules, show them, and mask what they forbid."""

import copy
import itertools
import math
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from pettingzoo.test import api_test, parallel_api_test
from plain_rules import PlainRules, ruled_instance

from rmab_env import Arm, InputError, Instance, aec_env, parallel_env
from rmab_env.envs.env import RestlessBanditEnv
from rmab_env.envs.vector import RestlessBanditVectorEnv
from rmab_experiments import make_policy

ARM = Arm([[0.9, 0.1], [0.3, 0.7]], [0, 1])
FORMS = "discrete", "requests", "scores"


def staggered(**changes):
    rules = {"min_rest": [2, 0, 0], "max_rest": [None, 2, None]}
    rules |= {"arrival": [0, 0, 2], "departure": [None, None, 4]}
    return Instance([ARM] * 3, [2, 1, 2, 1, 2], 1, 5, **rules).replace(**changes)


def family(seed):
    """Each draw has its own arms, rests, stays and allowed states."""
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet([1, 1], (3, 2))
    arms = [Arm(x, [0, 1], observed=True) for x in moves[:2]]
    arms.append(Arm(moves[2], [0, 1], observed=True, allowed=rng.permutation([True, False])))
    rules = {"arrival": [0, *rng.integers(0, 3, 2)], "departure": rng.integers(3, 7, 3)}
    rules |= {"max_rest": [*rng.integers(1, 4, 2), None], "rested": [rng.integers(4), None, None]}
    return Instance(arms, 2, 1, 5, min_rest=[0, 0, rng.integers(3)], **rules)


def floor_family(seed):
    moves = np.random.default_rng(seed).dirichlet([1, 1], (3, 2))
    return Instance([Arm(x, [0, 1]) for x in moves], 1, 1, 5, max_rest=2)


class Referee:
    """Follows one episode by the plain rules."""

    def __init__(self, instance):
        self.plain, self.slot = PlainRules(instance), 0
        self.histories = self.plain.start

    def legal(self, states):
        return set(self.plain.choices(self.slot, self.histories, list(states)))

    def see(self, choice, states):
        assert tuple(choice) in self.legal(states)
        self.histories = self.plain.after(self.slot, self.histories, choice)
        self.slot += 1


def states_of(envs):
    return np.array(envs._episodes.simulator.view().last_state)


def sets_of(arms, units):
    sets = (x for size in range(units, -1, -1) for x in itertools.combinations(range(arms), size))
    return [tuple(int(n in each) for n in range(arms)) for each in sets]


def play_and_referee(envs, seed):
    """Masks match the plain rules, a legal action is done as it is, and any other made legal."""
    space, rng = envs.single_action_space, np.random.default_rng(seed)
    envs.action_space.seed(seed)
    envs.reset(seed=seed)
    referees, instance = [Referee(x) for x in envs.instances], envs.instance
    for _ in range(instance.horizon):
        actions, states, wanted = envs.action_space.sample(), states_of(envs), {}
        for e, referee in enumerate(referees):
            legal, obeys = referee.legal(states[e]), rng.random() < 0.5
            if isinstance(space, gymnasium.spaces.Discrete):
                mask = envs.action_masks()[e]
                sets = sets_of(len(instance.arms), int(instance.limits[0]))
                assert mask.tolist() == [each in legal for each in sets]
                if obeys:
                    actions[e] = rng.choice(np.flatnonzero(mask))
                    wanted[e] = sets[actions[e]]
            elif isinstance(space, gymnasium.spaces.MultiDiscrete):
                masks = np.split(envs.action_masks()[e], space.nvec.cumsum()[:-1])
                for n, mask in enumerate(masks):
                    alone = np.eye(len(masks), dtype=int)[n]
                    now = referee.slot, referee.histories[n]
                    assert mask.tolist() == [
                        referee.plain.permits(n, *now, a, states[e, n])
                        and referee.plain.fits(referee.slot, a * alone)
                        for a in range(len(mask))
                    ]
                if obeys:
                    actions[e] = wanted[e] = sorted(legal)[rng.integers(len(legal))]
        observations, *_, info = envs.step(actions)
        assert observations in envs.observation_space
        for e, referee in enumerate(referees):
            referee.see(info["actions"][e].tolist(), states[e])
            assert e not in wanted or tuple(info["actions"][e]) == wanted[e]


@pytest.mark.parametrize("actions", FORMS)
def test_no_action_breaks_a_rule_and_masks_say_what_is_legal(actions):
    for seed in range(40):
        kind = ("beliefs", "history")[seed % 2]
        instance = ruled_instance(seed, arms=3 + seed % 2)
        envs = RestlessBanditVectorEnv(3, instance, actions=actions, observations=kind)
        play_and_referee(envs, seed)


@pytest.mark.parametrize("actions", FORMS)
@pytest.mark.parametrize("source", [family, floor_family])
def test_each_draw_keeps_its_own_rules(source, actions):
    envs = RestlessBanditVectorEnv(6, source, actions=actions, resample=True)
    for seed in range(4):
        play_and_referee(envs, seed)


def test_each_draw_shows_its_own_rules():
    envs = RestlessBanditVectorEnv(4, family, resample=True)
    seen, _ = envs.reset(seed=0)
    alone = [RestlessBanditEnv(x) for x in envs.instances]
    own = np.array([env.reset(seed=0)[0] for env in alone])
    for _ in range(5):
        assert (seen[:, 6:] == own[:, 6:]).all()
        seen, *_, info = envs.step(np.tile([1, 0, 0], (4, 1)))
        own = np.array([env.step(x)[0] for env, x in zip(alone, info["actions"], strict=True)])


def test_draws_must_all_have_rules_or_none():
    def sometimes(seed):
        return floor_family(seed).replace(max_rest=None if seed else 2)

    with pytest.raises(InputError, match="changes the use of rules"):
        RestlessBanditEnv(sometimes, resample=True).reset()


@pytest.mark.parametrize("actions", ["discrete", "scores"])
def test_agents_of_arms_keep_the_rules(actions):
    for seed in range(20):
        env = parallel_env(instance := ruled_instance(seed), actions=actions)
        (_, infos), referee = env.reset(seed=seed), Referee(instance)
        for n, space in enumerate(env.action_spaces.values()):
            space.seed(seed + n)
        while env.agents:
            masks = {x: info.get("action_mask") if seed % 2 else None for x, info in infos.items()}
            joint, states = {x: env.action_space(x).sample(masks[x]) for x in masks}, states_of(env)
            seen, *_, infos = env.step(joint)
            referee.see([info["action"] for info in infos.values()], states[0])
            assert all(seen[x] in env.observation_space(x) for x in seen)


@pytest.mark.parametrize("kind", ["beliefs", "history"])
def test_observations_show_stays_rests_and_the_budget(kind):
    env, agents = (x(staggered(), observations=kind) for x in (RestlessBanditEnv, parallel_env))
    env.reset(seed=0), agents.reset(seed=0)
    seen = env.step([1, 0, 1])[0]
    own, *_, infos = agents.step({"arm_0": 1, "arm_1": 0, "arm_2": 1})
    by_arm, common = [[1, 0, 2 / 3, 0], [1, 0, 0, 1 / 2], [0, 1, 0, 0]], [1 / 2, 4 / 5]
    assert seen[-14:] == pytest.approx([*np.ravel(by_arm), *common])
    assert np.array([x[-6:] for x in own.values()]) == pytest.approx(np.c_[by_arm, [common] * 3])
    assert [x["action_mask"].tolist() for x in infos.values()] == [[1, 0], [1, 1], [1, 0]]
    assert env.step([0, 0, 0])[0][-14:-2] == pytest.approx([1, 0, 0.5, 0, 1, 0, 0, 1, 1, 0.5, 0, 0])


def test_a_continuing_task_does_not_see_its_end():
    env = RestlessBanditEnv(Instance([ARM], 1, 1, 3, min_rest=1), continuing=True)
    env.reset(seed=0)
    first, _, last = (env.step(0)[0][2:].tolist() for _ in range(3))
    assert first == last == [1, 0, 0.5, 0, 1, 1]


def test_counts_stand_still_while_an_arm_is_absent():
    def visiting(seed):
        return floor_family(seed).replace(max_rest=None, arrival=2, departure=4)

    env = RestlessBanditEnv(visiting, resample=True, observations="history")
    env.reset(seed=0)
    for _ in range(5):
        env.step(0)
    assert env._episodes.counts.activations.tolist() == [[2, 0, 0]]
    assert env._episodes.counts.pairs.sum() == 1


@pytest.mark.parametrize("actions", FORMS)
@pytest.mark.parametrize("horizon", [5, math.inf])
def test_a_policy_acts_as_it_chooses(actions, horizon):
    for seed in range(6):
        instance = ruled_instance(seed, horizon=horizon)
        policy = make_policy("myopic", instance)
        envs = RestlessBanditVectorEnv(2, instance, actions=actions, slots=5)
        envs.reset(seed=seed)
        for _ in range(2):
            for _ in range(5):
                chosen = policy._choose_actions(envs.view())
                assert (envs.step(policy.act(envs))[-1]["actions"] == chosen).all()
            assert not envs.step(policy.act(envs))[-1]["actions"].any()


@pytest.mark.parametrize("instance", [staggered(), floor_family(0), ruled_instance(3)])
def test_the_libraries_checks_pass(instance):
    check_env(RestlessBanditEnv(instance), skip_render_check=True)
    parallel_api_test(parallel_env(instance), num_cycles=10)
    api_test(aec_env(instance), num_cycles=10)


@pytest.mark.parametrize(
    "source", [{"instance": family(1)}, {"instance": family, "resample": True}]
)
def test_a_copy_continues_identically(source):
    envs = RestlessBanditVectorEnv(3, **source)
    envs.reset(seed=0)
    envs.step(np.ones((3, 3), int))
    copies = copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))
    for _ in range(7):
        actions = envs.action_space.sample()
        first, *others = ((x.action_masks(), x.step(actions)) for x in (envs, *copies))
        assert all(data_equivalence(first, other, exact=True) for other in others)


@pytest.mark.parametrize(
    "options",
    [{"report_actions": True}, {"instance": "outreach:arms=3"}, {"instance": staggered()}],
)
def test_info_has_the_same_keys_from_the_reset_on(options):
    for env in RestlessBanditEnv(**options), RestlessBanditVectorEnv(2, **options):
        first = env.reset(seed=0)[1]
        later = env.step(env.action_space.sample())[-1]
        assert not first["actions"].any()
        assert {"actions", "used"} <= first.keys() == later.keys()
        assert all((x.shape, x.dtype) == (later[k].shape, later[k].dtype) for k, x in first.items())
    agents = parallel_env(**options)
    first = agents.reset(seed=0)[1]["arm_0"]
    assert first.keys() == agents.step(dict.fromkeys(agents.agents, 0))[-1]["arm_0"].keys()


def test_a_plain_instance_reports_on_request_and_masks_nothing():
    env = RestlessBanditEnv(report_actions=True)
    env.reset(seed=0)
    info = env.step(2)[-1]
    assert (info["actions"].tolist(), info["used"].tolist()) == ([0, 0, 1, 0, 0, 0], [1])
    assert env.action_masks().tolist() == [True] * 6
    scored = RestlessBanditEnv(actions="scores")
    scored.reset()
    with pytest.raises(InputError, match="scores have no mask"):
        scored.action_masks()


def test_an_absent_arm_is_drawn_blank():
    env = RestlessBanditEnv(staggered(), render_mode="ansi")
    env.reset(seed=0)
    for slot in range(5):
        env.step([0, 0, slot == 3])
    assert env.render().splitlines()[3] in [f"arm 2 |     . {x}   | absent" for x in "01"]
