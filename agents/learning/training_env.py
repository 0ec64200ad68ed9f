"""The environment as the learners see it: the published wrappers, with shaped and normalised rewards."""

import math
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.features.inputs import Encoder
from agents.features.steady_state import SteadyState
from agents.learning.qos_control import QosControl
from agents.learning.settings import Settings, gamma_for
from agents.learning.vec_env import BatchedVecEnv
from agents.wrappers import VectorControlVariate, VectorFeatures, VectorStationView
from agents.wrappers.control_variate import NEEDED_ENTRIES
from evcs_gym.analysis import episodes_for
from evcs_gym.envs import PricingVectorEnv
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Purpose, seed_for

DAY_SHIFT = 36
"""An episode's number is kept in its seed from this bit on, above the training's purposes and the user's seed."""


class _ShapedRewards(VectorWrapper):
    """Credits each price with what its drivers will pay and cost later, or gives the Lagrangian of the QoS targets.

    Drivers in line pay later, at a price that is not observed, and a session's energy is bought later too. The
    rewards add the change in that backlog, which cancels over an episode and in the long run.
    """

    def __init__(self, env: PricingVectorEnv, control: QosControl | None) -> None:
        super().__init__(env)
        scenario = env.scenario
        self._control = control
        self._continuous = scenario.operation == "continuous"
        self._in_money = scenario.objective in ("profit", "grid")
        self._cost_per_kwh = SteadyState(scenario).cost_per_owed_kwh() if self._in_money else np.zeros(scenario.slots)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._slot = 0
        self._backlog: np.ndarray | None = None if self._continuous else np.zeros(1)
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        observations, _, terminated, truncated, info = self.env.step(actions)
        if self._control:
            terms = self._control.rewards(self._slot, info)
        else:
            terms = info["station_reward"] + self._change_in_backlog(info)
        self._slot += 1
        # The wrappers above reshape every entry that they are given, so they get only those that they read.
        needed = {name: info[name] for name in NEEDED_ENTRIES} | {"station_reward": terms}
        return observations, terms.sum(axis=1), terminated, truncated, needed

    def _change_in_backlog(self, info: dict[str, Any]) -> np.ndarray | float:
        """Return by how much the step raised the net value of the vehicles that are still present."""
        before = self._backlog
        self._backlog = info["queued_revenue"] - self._cost_per_kwh[self._slot] * info["owed_kwh"]
        if before is None:  # only the simulator knows what the warm-up left, and it has booked the energy
            return 0.0
        booked = info["accrued_cost"] if self._in_money else 0.0  # the same energy, at its mean price
        return self._backlog - before + booked


class TrainingEnv(BatchedVecEnv):
    """Copies that run in step through the training days of one seed. No day comes twice.

    Args:
        scenario: The network.
        settings: The run's settings.
        encoder: Makes the rows that the networks read.
        control: Gives the rewards, if QoS is held at its target.
    """

    def __init__(self, scenario: Scenario, settings: Settings, encoder: Encoder, control: QosControl | None) -> None:
        self.scenario = scenario
        self._copies = settings.num_envs
        plain = PricingVectorEnv(scenario, settings.num_envs, autoreset_mode=AutoresetMode.DISABLED, threads=1)
        self._envs: VectorEnv = _ShapedRewards(plain, control)
        self._regression_sums: np.ndarray = np.zeros(0)
        if settings.normalise_rewards and settings.control_variate:
            self._envs = VectorControlVariate(self._envs)
            self._regression_sums = self._envs.regression.sums
        if encoder.layout != "raw":
            view = VectorStationView if encoder.layout == "shared" else VectorFeatures
            self._envs = view(self._envs, encoder)
        super().__init__(self._envs.num_envs, self._envs.single_observation_space, self._envs.single_action_space)

        self.episode = 0
        """How many episodes each copy has finished. It decides the days that come next."""
        rows_per_copy = self.num_envs // self._copies
        self.baseline = np.zeros((scenario.slots, rows_per_copy))
        """The running mean of each slot's rewards, which is subtracted from them."""
        self.scale = np.ones(rows_per_copy)
        """The spread of the rewards under random prices, by which they are divided."""
        self._baseline_step = 0.0
        if settings.normalise_rewards:
            self._baseline_step = min(0.05 * np.sqrt(self._copies), 0.3)  # the mean of more copies is less noisy
            self._measure_rewards(seed_for(Purpose.TUNING, settings.seed))
        self._seed = seed_for(Purpose.TRAINING, settings.seed)
        self._own_discounts = np.ones(self.num_envs)
        if encoder.layout == "shared":  # a station with short stays needs a shorter horizon
            gammas = np.minimum([gamma_for(s, scenario) for s in scenario.stations], settings.gamma)
            self._own_discounts = np.tile(gammas / max(settings.gamma, 1e-9), self._copies)
        self.discount_shares = self._own_discounts
        """For each row, the share of γ that applies after the last step. It is 0 where the episode terminated."""
        self.next_observations = np.zeros(0)
        """The rows that followed the last step, before any reset."""
        self._no_infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]

    def reset(self) -> np.ndarray:
        """Start each copy's next training day."""
        self._slot = 0
        return self._start(self._seed, self.episode)

    def step_wait(self) -> VecEnvStepReturn:
        """Simulate one slot, and restart the copies after the last."""
        observations, rewards, terminated, truncated, _ = self._envs.step(self._actions)
        terms = rewards.reshape(self._copies, -1)
        rewards = (terms - self.baseline[self._slot]) / self.scale
        # The baseline follows the policy. Otherwise values would depend on the hour, and a critic that cannot see
        # the hour would read it off the occupancy.
        self.baseline[self._slot] += self._baseline_step * (terms.mean(axis=0) - self.baseline[self._slot])
        self._slot += 1
        self.next_observations = observations
        self.discount_shares = np.where(terminated, 0.0, self._own_discounts)
        infos = self._no_infos
        ended = terminated | truncated
        if truncated.any():  # PPO bootstraps from these entries
            infos = [{"TimeLimit.truncated": True, "terminal_observation": row} for row in observations]
        if ended.any():
            self.episode += 1
            observations = self.reset()
        return observations, rewards.ravel(), ended, infos

    def state(self) -> dict[str, np.ndarray]:
        """Return the rewards' baseline and the control variate's regression, for a checkpoint."""
        return {"baseline": self.baseline, "control_variate": self._regression_sums}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Take back a `state`. Release 0.1.0 did not store the control variate, which is then learnt again."""
        self.baseline[:] = arrays["baseline"]
        self._regression_sums[:] = arrays.get("control_variate", self._regression_sums)

    def _start(self, seed: int, episode: int) -> np.ndarray:
        """Reset every copy to a day of its own, and return the rows."""
        days = range(episode * self._copies, (episode + 1) * self._copies)
        return self._envs.reset(seed=[(seed | day << DAY_SHIFT) % 2**64 for day in days])[0]  # type: ignore[arg-type]

    def _measure_rewards(self, seed: int) -> None:
        """Set the baseline and the scale from random prices. The first half only teaches the control variate."""
        episodes = math.ceil(episodes_for(self.scenario, 5e5, 8, 500) / self._copies)
        generator = np.random.default_rng(seed)
        shape = self._envs.action_space.shape
        rewards = []
        for episode in range(2 * episodes):
            self._start(seed, episode)
            rewards.append([self._envs.step(generator.uniform(-1, 1, shape))[1] for _ in range(self.scenario.slots)])
        terms = np.array(rewards).reshape(2 * episodes, self.scenario.slots, self._copies, -1)
        self.baseline = terms[episodes:].mean(axis=(0, 2))
        squares = ((terms - self.baseline[:, None]) ** 2).mean(axis=(1, 2))
        # Where arrivals explain nearly everything, the first episode's spread keeps the scale from vanishing.
        self.scale = np.sqrt(np.maximum(squares[episodes:].mean(axis=0), 0.04 * squares[0])).clip(1e-9)
