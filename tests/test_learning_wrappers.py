import gymnasium as gym
import numpy as np
import pytest
from builders import network, station
from stable_baselines3 import PPO

import agents
from agents.wrappers import (
    ControlVariate,
    Features,
    StationView,
    VectorControlVariate,
    VectorFeatures,
    VectorStationView,
)
from evcs_gym import InputError, evaluate
from evcs_gym.policy.wrapped import WrappedPolicy

PAIR = network(
    *(station(name, arrivals_per_hour=[6, 12, 9], price_sensitivity=4) for name in "ab"), objective="throughput"
)


def single():
    return gym.make("evcs/Pricing-v0", scenario=PAIR)


def vector(copies, mode="NextStep"):
    return gym.make_vec("evcs/Pricing-v0", copies, scenario=PAIR, autoreset_mode=mode)


def test_the_control_variate_keeps_the_mean_and_removes_most_of_the_variance():
    plain, corrected, rewards = vector(500), VectorControlVariate(vector(500)), []
    for envs in (plain, corrected):
        envs.reset(seed=0)
    generator = np.random.default_rng(0)
    for _ in range(24):
        actions = generator.uniform(-1, 1, (1, 2)).repeat(500, axis=0)
        rewards.append([envs.step(actions)[1] for envs in (plain, corrected)])
    before, after = np.array(rewards)[4:].swapaxes(0, 1)
    removed = (before - after).ravel()
    assert abs(removed.mean()) < 3 * removed.std() / np.sqrt(removed.size)
    assert after.var(axis=1).mean() < 0.5 * before.var(axis=1).mean()
    assert not after[3::4].any()  # the steps that restart the copies


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_the_vector_forms_equal_the_single_ones(mode):
    one, many = StationView(ControlVariate(single())), VectorStationView(VectorControlVariate(vector(1, mode)))
    np.testing.assert_array_equal(one.reset(seed=4)[0], many.reset(seed=4)[0])
    for action in np.random.default_rng(0).uniform(-1, 1, (30, 2)):
        observation, reward, ended, _, info = one.step(action)
        rows, rewards, all_ended, _, infos = many.step(action[:, None])
        np.testing.assert_allclose(rewards, info["station_reward"])
        assert rewards.sum() == pytest.approx(reward) and all_ended.tolist() == [ended, ended]
        np.testing.assert_array_equal(np.stack(infos.get("final_obs", rows)), observation)
        np.testing.assert_array_equal(infos.get("final_info", infos)["arrivals"], info["arrivals"])
        if ended:
            one.reset()
            if mode == "NextStep":
                many.step(action[:, None])
            elif mode == "Disabled":
                many.reset()
    assert observation in one.observation_space and rows in many.observation_space


def test_the_features_of_a_batch_are_those_of_each_copy():
    one, many = Features(single()), VectorFeatures(vector(3, "SameStep"))
    one.reset(seed=8), many.reset(seed=6)
    for _ in range(3):
        rows, *_, info = many.step(np.zeros((3, 2)))
        np.testing.assert_array_equal(one.step(np.zeros(2))[0], info.get("final_obs", rows)[2])


@pytest.mark.parametrize("view", [VectorFeatures, VectorStationView])
def test_a_stock_learner_behind_the_wrappers_is_scored_as_it_was_trained(view):
    envs = view(VectorControlVariate(vector(4, "SameStep")))
    model = PPO("MlpPolicy", agents.SB3VecEnv.from_vector_env(envs), n_steps=16, seed=0, learning_rate=0.02).learn(64)
    own = view(vector(1))
    returns = np.zeros(20)
    for episode in range(20):
        rows, _ = own.reset(seed=3 if episode == 0 else None)
        for _ in range(PAIR.slots):
            rows, rewards, *_ = own.step(model.predict(rows, deterministic=True)[0])
            returns[episode] += rewards.sum()
    for policy in (envs.policy(model), WrappedPolicy(model, envs), model):
        np.testing.assert_allclose(evaluate(policy, PAIR, 20, 3).returns, returns)


def test_wrappers_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="apply it first"):
        Features(gym.wrappers.NormalizeObservation(single()))
    with pytest.raises(InputError, match="before VectorStationView"):
        VectorControlVariate(VectorStationView(vector(2)))
