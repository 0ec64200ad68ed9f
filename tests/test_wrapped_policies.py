"""A policy earns in `evaluate` what it earns in its own library's loop, on the same days."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from builders import network, station
from sb3_contrib import TQC, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import agents
from evcs_gym import InputError, evaluate, simulate
from evcs_gym.envs import DemandForecast, DiscretePrices, VectorDemandForecast, VectorDiscretePrices
from evcs_gym.envs.multiagent import PricingParallelEnv
from evcs_gym.policy.wrapped import WrappedPolicy, doubts_about, observations_for

# A doubt about a policy that is played rightly would be a false alarm.
pytestmark = pytest.mark.filterwarnings("error:.*(scored without|do not fit)")

DAYS, SEED = 7, 3
SCENARIO = network(
    station("a", arrivals_per_hour=[8, 30, 20, 12, 25, 9], price_sensitivity=20),
    station("b", arrivals_per_hour=[25, 10, 20, 30, 12, 9], price_sensitivity=15),
    objective="profit",
)


def make(**kwargs):
    return gym.make("evcs/Pricing-v0", scenario=SCENARIO, **kwargs)


def make_vec(copies, mode="SameStep"):
    return gym.make_vec("evcs/Pricing-v0", copies, scenario=SCENARIO, autoreset_mode=mode)


def excited(model):
    """Large random weights, so that the prices depend on all that the network sees. Training would take longer."""
    torch.manual_seed(0)
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=1.0 / weights.shape[-1] ** 0.5)
    return model


def in_sb3(model, env):
    env.seed(SEED)
    return evaluate_policy(model, env, DAYS, return_episode_rewards=True, warn=False)[0]


def in_gymnasium(policy, env):
    returns = np.zeros(DAYS)
    for day in range(DAYS):
        (observation, _), ended = env.reset(seed=None if day else SEED), False
        while not ended:
            batch = {k: v[None] for k, v in observation.items()} if isinstance(observation, dict) else observation[None]
            observation, reward, terminated, truncated, _ = env.step(policy.predict(batch)[0][0])
            ended = terminated or truncated
            returns[day] += reward
    return returns


def assert_earns(policy, expected):
    np.testing.assert_allclose(evaluate(policy, SCENARIO, DAYS, SEED).returns, expected, rtol=1e-4)


class Function:
    def __init__(self, function):
        self.function = function

    def predict(self, observation, deterministic=True):
        return self.function(observation), None


def test_recurrent_ppo():
    model = excited(RecurrentPPO("MlpLstmPolicy", make(), policy_kwargs={"lstm_hidden_size": 8}))
    expected = in_sb3(model, DummyVecEnv([make]))
    assert_earns(model, expected)
    forgetful = Function(lambda observation: model.predict(observation, deterministic=True)[0])
    assert evaluate(forgetful, SCENARIO, DAYS, SEED).mean_return != pytest.approx(np.mean(expected), rel=1e-3)


def test_tqc_behind_vec_normalize_also_from_its_files(tmp_path):
    env = VecNormalize(agents.SB3VecEnv(SCENARIO, 4))
    model = excited(TQC("MlpPolicy", env, buffer_size=200, policy_kwargs={"net_arch": [8]}, seed=0).learn(104))
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "statistics.pkl")
    frozen = VecNormalize.load(tmp_path / "statistics.pkl", DummyVecEnv([make]))
    frozen.training = frozen.norm_reward = False
    expected, count = in_sb3(model, frozen), env.obs_rms.count
    assert_earns(model, expected)
    assert env.training and env.obs_rms.count == count
    np.testing.assert_array_equal(observations_for(model, np.ones((1, 5))), frozen.normalize_obs(np.ones((1, 5))))

    with pytest.raises(InputError, match="normalised observations"):
        evaluate(TQC.load(tmp_path / "model.zip"), SCENARIO, 2)
    with pytest.raises(InputError, match=r"vecnormalize\.pkl"):
        agents.load_policy(tmp_path / "model.zip", SCENARIO, allow_pickle=True)
    (tmp_path / "statistics.pkl").rename(tmp_path / "vecnormalize.pkl")
    assert_earns(agents.load_policy(tmp_path / "model.zip", SCENARIO, allow_pickle=True), expected)


def test_dqn_on_discrete_prices(tmp_path):
    def wrapped():
        return DemandForecast(DiscretePrices(make(), levels=3, flatten=True), horizon=2)

    model = excited(DQN("MlpPolicy", Monitor(wrapped(), str(tmp_path)), buffer_size=10))
    expected = in_sb3(model, DummyVecEnv([wrapped]))
    assert_earns(model, expected)
    with pytest.raises(InputError, match="only play whole episodes"):
        observations_for(model, np.ones((1, 5)))
    model.save(tmp_path / "dqn")
    loaded = DQN.load(tmp_path / "dqn")
    with pytest.raises(InputError, match=r"Discrete\(9\).*WrappedPolicy"):
        evaluate(loaded, SCENARIO, 2)
    with pytest.raises(InputError, match="observation_space"):
        evaluate(WrappedPolicy(loaded, make()), SCENARIO, 2)
    assert_earns(WrappedPolicy(loaded, wrapped()), expected)

    vector = VectorDemandForecast(VectorDiscretePrices(make_vec(3), levels=3, flatten=True), horizon=2)
    assert_earns(WrappedPolicy(loaded, vector), expected)
    assert_earns(DQN.load(tmp_path / "dqn", env=agents.SB3VecEnv.from_vector_env(vector)), expected)


def test_frames_stacked_over_normalised_observations():
    normalised = VecNormalize(agents.SB3VecEnv(SCENARIO, 3))
    model = excited(PPO("MlpPolicy", VecFrameStack(normalised, 3), n_steps=8, batch_size=24, n_epochs=1).learn(24))
    frozen = VecNormalize(DummyVecEnv([make]), training=False, norm_reward=False)
    frozen.obs_rms = normalised.obs_rms
    assert_earns(model, in_sb3(model, VecFrameStack(frozen, 3)))


def trained(algorithm, env, steps=16, **options):
    """A model that has taken some steps. It need not have learned anything from them."""
    settings = {"n_steps": 2, "batch_size": 2, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 50}
    return algorithm("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0, **settings).learn(steps, **options)


def reloaded(model, env=None):
    file = io.BytesIO()
    model.save(file)
    file.seek(0)
    return type(model).load(file, env=env)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_lost_vec_normalize_is_noticed(algorithm):
    model = trained(algorithm, VecNormalize(DummyVecEnv([make] * 2)))
    with pytest.warns(UserWarning, match="scored without it"):
        evaluate(reloaded(model, make()), SCENARIO, 2)
    with pytest.warns(UserWarning, match="scored without it"):
        evaluate(reloaded(model, gym.wrappers.TransformAction(make(), np.negative, None)), SCENARIO, 2)
    with pytest.raises(InputError, match="statistics are missing"):
        evaluate(WrappedPolicy(reloaded(model), gym.wrappers.TransformAction(make(), np.negative, None)), SCENARIO, 2)
    with pytest.raises(InputError, match="is new"):
        evaluate(reloaded(model, VecNormalize(DummyVecEnv([make]))), SCENARIO, 2)


@pytest.mark.parametrize("normalised", [False, True])
def test_an_off_policy_checkpoint_shows_whether_it_had_vec_normalize(tmp_path, normalised):
    env = VecNormalize(DummyVecEnv([make])) if normalised else make()
    trained(SAC, env, steps=9, callback=CheckpointCallback(4, tmp_path))
    for steps in (4, 8):
        model = SAC.load(tmp_path / f"rl_model_{steps}_steps.zip", env=make())
        assert len(doubts_about(model, SCENARIO)) == normalised


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_that_had_no_wrappers_raises_no_doubt(algorithm):
    model = trained(algorithm, make())
    larger = SCENARIO.replace_stations(chargers=8)
    assert doubts_about(reloaded(model), SCENARIO) == doubts_about(reloaded(model, make()), larger) == []
    only_rewards = trained(algorithm, VecNormalize(DummyVecEnv([make]), norm_obs=False))
    assert doubts_about(reloaded(only_rewards), SCENARIO) == []


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_lost_wrapper_that_kept_the_spaces_is_noticed(algorithm):
    def transformed(function):
        return gym.wrappers.TransformObservation(make(), function, None)

    with pytest.raises(InputError, match="outside 0 to 1"):
        evaluate(reloaded(trained(algorithm, transformed(lambda seen: seen - 1))), SCENARIO, 2)
    for env in (transformed(np.sqrt), Repeat(make())):
        model = trained(algorithm, env)
        with pytest.warns(UserWarning, match="behind a wrapper that it has lost"):
            evaluate(reloaded(model), SCENARIO, 2)
        assert doubts_about(WrappedPolicy(reloaded(model), env), SCENARIO) == []


def test_statistics_beside_a_zip_are_applied_only_to_the_model_that_had_them(tmp_path):
    env = VecNormalize(DummyVecEnv([make]))
    model = excited(trained(SAC, env))
    reloaded(model, env).save(tmp_path / "saved_again.zip")  # it has lost the observation that would give it away
    trained(SAC, make()).save(tmp_path / "other.zip")
    env.save(tmp_path / "vecnormalize.pkl")
    loaded = agents.load_policy(tmp_path / "saved_again.zip", SCENARIO, allow_pickle=True)
    assert_earns(loaded, evaluate(model, SCENARIO, DAYS, SEED).returns)
    assert isinstance(agents.load_policy(tmp_path / "other.zip", SCENARIO, allow_pickle=True), SAC)


class SmoothAndRepeat(gym.Wrapper):
    """Acts in `step` itself, has a memory, reads `info` and returns a dictionary."""

    def reset(self, **kwargs):
        observation, info = self.env.reset(**kwargs)
        self.price = np.zeros(2)
        return {"state": observation, "arrivals": np.zeros(2)}, info

    def step(self, action):
        self.price, total = (self.price + action) / 2, 0.0
        for _ in range(2):
            observation, reward, ended, truncated, info = self.env.step(self.price)
            total += reward
        return {"state": observation, "arrivals": info["arrivals"]}, total, ended, truncated, info


def test_any_wrapper_is_applied_but_rewards_stay_the_scenarios():
    policy = Function(lambda seen: seen["state"][:, 1::2] - seen["arrivals"] / 20)
    expected = in_gymnasium(policy, SmoothAndRepeat(make()))
    assert_earns(WrappedPolicy(policy, SmoothAndRepeat(gym.wrappers.TransformReward(make(), np.sign))), expected)


def test_gymnasiums_running_statistics_are_frozen():
    env = gym.wrappers.RescaleAction(gym.wrappers.NormalizeObservation(make()), np.float32(0), np.float32(1))
    policy = Function(lambda seen: 1 / (1 + np.exp(-seen[:, 1::2])))
    in_gymnasium(policy, env)
    returns = evaluate(WrappedPolicy(policy, env), SCENARIO, DAYS, SEED).returns
    env.env.update_running_mean = False
    np.testing.assert_allclose(returns, in_gymnasium(policy, env))


@pytest.mark.parametrize("shared", [False, True])
def test_a_policy_for_each_pettingzoo_agent(shared):
    policies = {"a": Function(lambda seen: 2 * seen[:, 1:2] - 1), "b": Function(lambda seen: seen[:, :1] - seen[:, 2:])}
    if shared:
        policies["b"] = policies["a"]
    env, expected = PricingParallelEnv(SCENARIO), np.zeros(DAYS)
    for day in range(DAYS):
        seen, _ = env.reset(seed=None if day else SEED)
        while env.agents:
            seen, rewards, *_ = env.step({name: policies[name].predict(seen[name][None])[0][0] for name in env.agents})
            expected[day] += sum(rewards.values())
    assert_earns(WrappedPolicy(policies["a"] if shared else policies, env), expected)
    with pytest.raises(InputError, match="need their environment"):
        evaluate(policies, SCENARIO, 2)
    with pytest.raises(InputError, match="'b' has no policy"):
        evaluate(WrappedPolicy({"a": policies["a"]}, env), SCENARIO, 2)


def test_a_recurrent_torchrl_policy_behind_transforms():
    from tensordict.nn import TensorDictModule, TensorDictSequential
    from torchrl.envs import GymEnv, InitTracker, ObservationNorm, TransformedEnv
    from torchrl.modules import GRUModule

    torch.manual_seed(0)
    memory = GRUModule(input_size=5, hidden_size=4, in_key="observation", out_key="hidden")
    module = TensorDictSequential(memory, TensorDictModule(torch.nn.Linear(4, 2), ["hidden"], ["action"]))
    env = TransformedEnv(GymEnv("evcs/Pricing-v0", scenario=SCENARIO), ObservationNorm(-2.0, 4.0, ["observation"]))
    env.append_transform(InitTracker())
    env.append_transform(memory.make_tensordict_primer())
    env.base_env._env.reset(seed=SEED)  # `set_seed` does the same: it uses up the first day
    with torch.no_grad():
        expected = [float(env.rollout(6, module)["next", "reward"].sum()) for _ in range(3)]
    returns = evaluate(WrappedPolicy(module, env), SCENARIO, 4, SEED).returns
    np.testing.assert_allclose(returns[1:], expected, rtol=1e-4)


class Counter:
    """Prices by the slot, which it counts itself."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        assert (episode_start == (state is None)).all()
        return np.full((len(observation), 2), (state or 0) / 2.5 - 1), (state or 0) + 1


class ReadsArrivals:
    def start_episode(self, copies):
        return lambda observations, info: info["arrivals"] / 20 - 1


def test_memory_starts_again_with_each_pass_through_the_profile():
    prices = simulate(Counter(), SCENARIO, days=0.5).means["price"][:, 0]
    np.testing.assert_allclose(prices, np.tile(np.linspace(17, 35, 6), 2))
    result = simulate(ReadsArrivals(), SCENARIO, days=0.25).means
    np.testing.assert_allclose(result["price"][1:], 17 + 18 * (result["arrivals"][:-1] / 40).clip(0, 1))


def test_what_cannot_be_scored_is_refused():
    class DropsItsState:
        def predict(self, observation, deterministic=True):
            return np.zeros((len(observation), 2)), np.ones(3)

    with pytest.raises(InputError, match="no argument `state`"):
        evaluate(DropsItsState(), SCENARIO, 2)
    with pytest.raises(InputError, match="a level and not a price"):
        evaluate(Function(lambda seen: np.full((len(seen), 2), 3)), SCENARIO, 2)
    with pytest.raises(InputError, match="trained for 2 stations"):
        evaluate(WrappedPolicy(Counter(), make()), network(), 2)
    with pytest.raises(InputError, match="not built on an evcs environment"):
        evaluate(WrappedPolicy(Counter(), gym.make("Pendulum-v1")), SCENARIO, 2)


def test_the_forecast_takes_the_slot_and_the_demand_from_the_environment():
    shares = np.array([[8, 30, 20, 12, 25, 9, 0, 0], [25, 10, 20, 30, 12, 9, 0, 0]]).T / 30
    env = DemandForecast(gym.wrappers.NormalizeObservation(make()), horizon=2)
    seen = [env.reset(seed=0)[0], *(env.step(np.zeros(2))[0] for _ in range(6))]
    assert all(observation in env.observation_space for observation in seen)
    np.testing.assert_allclose([each[5:] for each in seen], [shares[t : t + 2].ravel() for t in range(7)], rtol=1e-6)
    rising = DemandForecast(make(demand_fn=lambda slots, prices: slots[:, None] + 0 * prices), horizon=2)
    np.testing.assert_allclose(rising.reset()[0][5:], [0, 0, 0.2, 0.2])


def test_the_vector_wrappers_and_partial_resets_match_single_environments():
    ours = agents.SB3VecEnv.from_vector_env(VectorDemandForecast(VectorDiscretePrices(make_vec(3))))
    theirs = DummyVecEnv([lambda: DemandForecast(DiscretePrices(make()))] * 3)
    ours.seed(5), theirs.seed(5)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for step, actions in enumerate(np.random.default_rng(0).integers(5, size=(14, 3, 2))):
        if step == 2:
            np.testing.assert_array_equal(*(env.env_method("reset", indices=[1])[0][0] for env in (ours, theirs)))
        (*arrays, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(arrays, expected)
        np.testing.assert_equal(infos, expected_infos)
    with pytest.raises(InputError, match="SameStep"):
        agents.SB3VecEnv.from_vector_env(make_vec(2, "NextStep"))


def test_running_operation_is_truncated_for_sb3_and_scored_behind_wrappers():
    running = SCENARIO.replace(operation="continuous")
    envs = agents.SB3VecEnv(running, 2)
    envs.reset()
    steps = [envs.step(np.zeros((2, 2))) for _ in range(6)]
    assert [infos[0]["TimeLimit.truncated"] for *_, infos in steps] == [False] * 5 + [True]
    assert steps[-1][2].all() and "terminal_observation" in steps[-1][3][0]

    env = DemandForecast(gym.make("evcs/Pricing-v0", scenario=running), horizon=2)
    policy = Function(lambda seen: seen[:, 1:4:2] - seen[:, -2:])
    returns = evaluate(WrappedPolicy(policy, env), running, DAYS, SEED).returns
    np.testing.assert_allclose(returns, in_gymnasium(policy, env))
    np.testing.assert_allclose(env.observation(np.zeros(5))[5:], np.array([8, 25, 30, 10]) / 30)
