import copy
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from builders import assert_mean, constant
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker as sb3
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

import agents
import evcs_gym
from evcs_gym import InputError
from evcs_gym.envs import DemandForecast, DiscretePrices, VectorDemandForecast
from evcs_gym.envs.multiagent import PricingParallelEnv

CITY = evcs_gym.synthetic_city(6, overflow={"rule": "nearest"}, objective="profit")
MAKES = [(f"evcs/{name}", {}) for name in evcs_gym.BUILTIN] + [("evcs/Pricing-v0", {"scenario": CITY})]
every_id = pytest.mark.parametrize(("name", "kwargs"), MAKES)


def assert_same(first, second):
    assert data_equivalence(first, second, exact=True)


@every_id
@pytest.mark.filterwarnings("error", "ignore:.*Boulder-v0 is out of date")  # Gymnasium says so of any earlier version
def test_both_checkers_pass_without_warnings(name, kwargs):
    check_env(gym.make(name, **kwargs).unwrapped)
    sb3.check_env(gym.make(name, **kwargs))


@every_id
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.filterwarnings("ignore:.*Boulder-v0 is out of date")
def test_a_pickle_made_mid_episode_continues_identically(name, kwargs, vector):
    env = gym.make_vec(name, 3, threads=2, **kwargs) if vector else gym.make(name, **kwargs)
    env.reset(seed=3)
    action = np.zeros(env.action_space.shape, np.float32)
    for _ in range(10):
        env.step(action)
    twins = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)]
    for act in [lambda e: e.step(action)] * 8 + [lambda e: e.reset(), lambda e: e.step(action)]:
        expected = act(env)
        for twin in twins:
            assert_same(act(twin), expected)


@pytest.mark.parametrize(("name", "kwargs"), [MAKES[1], MAKES[-1]])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_environment_equals_gymnasiums_own_over_single_ones(name, kwargs, mode):
    native = gym.make_vec(name, 4, autoreset_mode=mode, **kwargs)
    looped = gym.make_vec(name, 4, "sync", {"autoreset_mode": mode}, **kwargs)
    assert_same(native.reset(seed=7), looped.reset(seed=7))
    native.action_space.seed(0)
    for step in range(55):
        action = native.action_space.sample()
        (*ours, our_info), (*theirs, their_info) = native.step(action), looped.step(action)
        assert_same(ours, theirs)
        assert our_info.keys() == their_info.keys()
        for key in ("arrivals", "cost", "qos"):
            assert_same(our_info[key], their_info[key])
        for i in np.flatnonzero(their_info.get("_final_obs", [])):
            assert_same(our_info["final_obs"][i], their_info["final_obs"][i])
            assert_same(our_info["final_info"]["revenue"][i], their_info["final_info"]["revenue"][i])
        if step == 5:
            mask = np.array([True, False, False, True])
            assert_same(*(env.reset(options={"reset_mask": mask})[0] for env in (native, looped)))


@pytest.mark.parametrize("mode", ["next-step", "same-step"])
@pytest.mark.parametrize(("operation", "steps"), [("episodic", 10), ("continuous", None), ("episodic", 24)])
def test_the_vector_environment_truncates_as_single_ones_do(mode, operation, steps):
    scenario = evcs_gym.load_scenario("TwoStations").replace(operation=operation)
    native = gym.make_vec("evcs/Pricing-v0", 3, scenario=scenario, autoreset_mode=mode, max_episode_steps=steps)
    singles = [lambda: gym.make("evcs/Pricing-v0", scenario=scenario, max_episode_steps=steps)] * 3
    looped = gym.vector.SyncVectorEnv(singles, autoreset_mode=native.autoreset_mode)
    assert_same(native.reset(seed=1)[0], looped.reset(seed=1)[0])
    outcomes = [[env.step(native.action_space.low)[:4] for env in (native, looped)] for _ in range(52)]
    assert_same(*zip(*outcomes, strict=True))
    assert sum(ours[3].all() for ours, _ in outcomes) >= 2


@pytest.mark.parametrize("mode", ["next-step", "same-step"])
def test_the_forecast_at_a_time_limit_is_that_of_single_environments(mode):
    native = gym.make_vec("evcs/TwoStations-v0", 2, autoreset_mode=mode, max_episode_steps=3)
    singles = [lambda: DemandForecast(gym.make("evcs/TwoStations-v0", max_episode_steps=3))] * 2
    envs = [VectorDemandForecast(native), gym.vector.SyncVectorEnv(singles, autoreset_mode=native.autoreset_mode)]
    assert_same(*(env.reset(seed=1)[0] for env in envs))
    for _ in range(8):
        assert_same(*(env.step(native.action_space.low)[0] for env in envs))


def test_an_environment_made_from_a_scenario_object_can_be_made_again_from_json():
    env = gym.make("evcs/Pricing-v0", scenario=CITY)
    assert gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario == CITY


def test_giving_a_copy_another_generator_gives_it_other_drivers():
    env = gym.make("evcs/TwoStations-v0")
    env.reset(seed=0)
    same, other = copy.deepcopy(env), copy.deepcopy(env)
    other.np_random = np.random.default_rng(1)
    real, copied, reseeded = (
        [e.step(e.action_space.low)[4]["arrivals"].sum() for _ in range(8)] for e in (env, same, other)
    )
    assert real == copied != reseeded


def test_results_do_not_depend_on_the_thread_count():
    envs = [gym.make_vec("evcs/Pricing-v0", 300, scenario=CITY, threads=threads) for threads in (1, 2, 5)]
    for env in envs:
        env.reset(seed=1)
    for _ in range(30):
        first, *others = (env.step(np.zeros((300, 6))) for env in envs)
        for other in others:
            assert_same(first, other)


def test_the_sb3_adapter_equals_a_dummy_vec_env():
    ours, theirs = agents.SB3VecEnv("TwoStations", 3), DummyVecEnv([lambda: gym.make("evcs/TwoStations-v0")] * 3)
    assert ours.seed(4) == theirs.seed(4)
    assert_same(ours.reset(), theirs.reset())
    for action in np.random.default_rng(0).uniform(-1, 1, (50, 3, 2)):
        (*mine, my_infos), (*other, other_infos) = ours.step(action), theirs.step(action)
        assert_same(mine, other)
        np.testing.assert_equal(my_infos, other_infos)


def test_any_sb3_model_is_a_policy(tmp_path):
    model = PPO("MlpPolicy", VecMonitor(agents.SB3VecEnv("TwoStations", 8)), n_steps=24, n_epochs=1, seed=0).learn(192)
    assert model.ep_info_buffer[0]["l"] == 24
    model.save(tmp_path / "model.zip")
    with pytest.raises(InputError, match="allow_pickle=True"):
        agents.load_policy(tmp_path / "model.zip", "TwoStations")
    loaded = agents.load_policy(tmp_path / "model.zip", "TwoStations", allow_pickle=True)
    assert_same(*(evcs_gym.evaluate(policy, "TwoStations", 20).returns for policy in (model, loaded)))


def test_evaluate_plays_the_environments_first_episodes():
    env = gym.make("evcs/TwoStations-v0")
    policy, returns = constant(env.unwrapped.scenario, 0.5), np.zeros(3)
    for episode in range(3):
        observation, _ = env.reset(seed=9 if episode == 0 else None)
        for slot in range(24):
            observation, reward, terminated, truncated, info = env.step(policy.predict(observation)[0])
            returns[episode] += reward
            assert (terminated, truncated) == (slot == 23, False)
            expected = [(slot + 1) / 24, *np.column_stack([info["occupancy"] / 8, info["qos"]]).ravel()]
            np.testing.assert_allclose(observation, expected, rtol=1e-6)
            assert info["cost"] == pytest.approx(info["shortfall"].sum())
    result = evcs_gym.evaluate(policy, "TwoStations", 3, seed=9)
    assert_same(result.returns, returns)
    assert [len(result.to_frame(by)) for by in ("station", "episode", "slot")] == [2, 3, 48]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(2))


def test_actions_are_clipped_checked_and_left_alone():
    before = random.getstate(), np.random.get_state()[1].copy()  # noqa: NPY002
    env, action = gym.make("evcs/TwoStations-v0").unwrapped, np.array([-7, np.inf])
    env.reset()
    assert env.step(action)[4]["price"].tolist() == [17, 35]
    assert action.tolist() == [-7, np.inf]
    for bad in ([0, np.nan], [0], [[0, 0]], "ab", None):
        with pytest.raises(InputError, match="action"):
            env.step(bad)
    np.testing.assert_equal((random.getstate(), np.random.get_state()[1]), before)  # noqa: NPY002


def test_users_demand_and_reward_functions():
    def demand(slots, prices):
        return 2000 / prices + slots[:, None]  # well above the scenario's own demand

    envs = gym.make_vec("evcs/TwoStations-v0", 4000, demand_fn=demand, reward_fn=lambda _, info: -info["blocked"])
    envs.reset(seed=0)
    for slot in range(2):
        _, rewards, _, _, info = envs.step(np.tile([-1, 1], (4000, 1)))
        assert_mean(info["arrivals"], [2000 / 17 + slot, 2000 / 35 + slot])
        np.testing.assert_array_equal(rewards, -info["blocked"].sum(axis=1))
    env = gym.make("evcs/TwoStations-v0", demand_fn=lambda _, prices: prices * np.nan)
    env.reset()
    with pytest.raises(InputError, match="demand_fn"):
        env.step(np.zeros(2, np.float32))


@pytest.mark.parametrize("options", [{}, {"agents": "operator", "reward": "shared", "observe": "all"}])
@pytest.mark.filterwarnings("error")
def test_the_parallel_environment_passes_pettingzoos_tests_and_equals_the_single_one(options):
    city = CITY.replace(stations=[s.replace(operator="xy"[i // 3]) for i, s in enumerate(CITY.stations)])
    parallel_api_test(PricingParallelEnv(city, **options), num_cycles=60)
    parallel_seed_test(lambda: PricingParallelEnv(city, **options))
    parallel, single = PricingParallelEnv(city, **options), gym.make("evcs/Pricing-v0", scenario=city)
    parallel.reset(seed=2), single.reset(seed=2)
    action = np.linspace(-1, 1, 6, dtype=np.float32)
    _, rewards, *_ = parallel.step(dict(zip(parallel.agents, np.split(action, len(parallel.agents)), strict=True)))
    observation, reward, *_ = single.step(action)
    assert_same(parallel.state(), observation)
    assert sum(rewards.values()) == pytest.approx(reward * (2 if options else 1))


def test_wrappers():
    flat = DiscretePrices(gym.make("evcs/TwoStations-v0"), levels=3, flatten=True)
    env = DemandForecast(flat, horizon=2)
    observation, _ = env.reset(seed=0)
    np.testing.assert_allclose(observation[5:], np.array([21, 31, 23.58819, 30.659258]) / 31, rtol=1e-6)
    assert env.step(5)[4]["price"].tolist() == [26, 35]
    with pytest.raises(InputError):
        env.step(9)
    assert [env.step(0)[0] for _ in range(23)][-1][5:].tolist() == [0] * 4
    assert DiscretePrices(gym.make("evcs/TwoStations-v0")).action([4, 1]).tolist() == [1, -0.5]


def test_rendering(tmp_path):
    scenario = evcs_gym.load_scenario("TwoStations")
    odd = scenario.stations[0].replace(name="$\\oops{$ \x1b[2J")
    scenario = scenario.replace(stations=[odd]).replace_stations(arrivals_per_hour=[40, 40, 40])
    env = gym.wrappers.RecordVideo(
        gym.make("evcs/Pricing-v0", scenario=scenario, render_mode="rgb_array"), str(tmp_path / "video")
    )
    text = gym.make("evcs/Pricing-v0", scenario=scenario, render_mode="ansi")
    env.reset(seed=0), text.reset(seed=0)
    env.step(-np.ones(1, np.float32))
    info = text.step(-np.ones(1, np.float32))[4]
    empty, busy = env.recorded_frames
    assert (busy != empty).mean() > 0.05
    env.close()
    assert next(tmp_path.glob("video/*.mp4")).stat().st_size > 2000
    assert f"{info['occupancy'][0]}/8" in text.render()
    assert "\x1b" not in text.render()
