"""The simulator as the learners see it: encoded observations, and a row for each station if the actor is shared."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.budget import episodes_for
from agents.features import Encoder
from agents.learning.qos_control import QosControl
from agents.learning.settings import Settings
from agents.seeds import Purpose, seed_for
from agents.vec_env import BatchedVecEnv
from evcs_gym.envs import spaces
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator
from evcs_gym.simulator.records import Outcome


class TrainingEnv(BatchedVecEnv):
    """Copies that run in step through the training days of one seed. No day comes twice."""

    def __init__(self, scenario: Scenario, settings: Settings, encoder: Encoder, control: QosControl | None) -> None:
        self.scenario, self.encoder, self._control = scenario, encoder, control
        self._simulator = Simulator(scenario, settings.num_envs, threads=1)
        self._seed, self._shared = seed_for(Purpose.TRAINING, settings.seed), encoder.layout == "shared"
        self.episode = 0
        """How many episodes each copy has finished. It decides the days that come next."""
        terms = len(scenario.stations) if self._shared else 1
        self.baseline, self.scale = np.zeros((scenario.slots, terms)), np.ones(terms)
        if settings.normalise_rewards:
            self._measure_rewards(seed_for(Purpose.TUNING, settings.seed))
        inputs = Box(-np.inf, np.inf, (encoder.width,), np.float32)
        super().__init__(settings.num_envs * terms, inputs, spaces.action_space(len(scenario.stations) // terms))
        self._no_infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]

    def reset(self) -> np.ndarray:
        copies, self._slot = self._simulator.copies, 0
        self._simulator.seed(self._seed, self.episode * copies + np.arange(copies))
        return self.encoder(self._simulator.reset().observations)

    def step_wait(self) -> VecEnvStepReturn:
        out = self._simulator.step(self._actions.reshape(self._simulator.copies, -1))
        rewards = (self._terms(self._slot, out) - self.baseline[self._slot]) / self.scale
        self._slot += 1
        ended = self._slot == self.scenario.slots
        self.episode += ended
        # An episode's last observation is never used: its value is zero.
        observations = self.reset() if ended else self.encoder(out.observations)
        return observations, rewards.ravel(), np.full(self.num_envs, ended), self._no_infos

    def _terms(self, slot: int, out: Outcome) -> np.ndarray:
        if self._control:
            return self._control.rewards(slot, out.reports)
        return out.reports["station_reward"] if self._shared else out.rewards[:, None]

    def _measure_rewards(self, seed: int) -> None:
        simulator = Simulator(self.scenario, episodes_for(self.scenario, 1e6, 16, 1000), threads=1)
        simulator.seed(seed, np.arange(simulator.copies))
        generator, shape = np.random.default_rng(seed), simulator.reset().reports.shape
        variance = np.zeros_like(self.baseline)
        for slot in range(self.scenario.slots):
            terms = self._terms(slot, simulator.step(generator.uniform(-1, 1, shape)))
            self.baseline[slot], variance[slot] = terms.mean(axis=0), terms.var(axis=0)
        spread = np.sqrt(variance.mean(axis=0))
        self.scale = np.where(spread > 1e-12, spread, 1.0)
