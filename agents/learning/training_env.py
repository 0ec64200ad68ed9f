"""The simulator as the learners see it: encoded observations, and a row for each station if the actor is shared."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.budget import episodes_for
from agents.features import Encoder
from agents.learning.qos_control import QosControl
from agents.learning.settings import Settings, gamma_for
from agents.seeds import Purpose, seed_for
from agents.steady_state import SteadyState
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
        in_money = scenario.objective in ("profit", "grid")
        self._later_prices = SteadyState(scenario).cost_per_owed_kwh() if in_money else np.zeros(scenario.slots)
        self._backlog = np.zeros(1)
        self._worth = np.zeros((scenario.slots, len(scenario.stations)))
        self._pace = min(0.05 * np.sqrt(settings.num_envs), 0.3) if settings.normalise_rewards else 0.0
        own_gamma = np.minimum([gamma_for(s, scenario) for s in scenario.stations], settings.gamma)
        self.forgetting = np.tile(1 - own_gamma / max(settings.gamma, 1e-9), settings.num_envs) if self._shared else 0.0
        """For each row, the share of the future to drop besides γ: quick stations need less of it."""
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
        terms = self._without(self._terms(self._slot, out), self._worth[self._slot], self._luck(out))
        rewards = (terms - self.baseline[self._slot]) / self.scale
        # The baseline follows the policy. Otherwise values would depend on the hour, and a critic that cannot see
        # the hour would read it off the occupancy.
        self.baseline[self._slot] += self._pace * (terms.mean(axis=0) - self.baseline[self._slot])
        self._slot += 1
        ended = self._slot == self.scenario.slots
        self.episode += ended
        # An episode's last observation is never used: its value is zero.
        observations = self.reset() if ended else self.encoder(out.observations)
        return observations, rewards.ravel(), np.full(self.num_envs, ended), self._no_infos

    def _terms(self, slot: int, out: Outcome) -> np.ndarray:
        if self._control:
            return self._control.rewards(slot, out.reports)
        # Drivers in line pay later, at a price that is not observed, and a session's costs come later too.
        # Counting both on arrival credits the price that caused them; over an episode the additions cancel.
        backlog = out.reports["queued_revenue"] - self._later_prices[slot] * out.reports["owed_kwh"]
        terms = out.reports["station_reward"] + backlog - (self._backlog if slot else 0)
        self._backlog = backlog
        return terms if self._shared else terms.sum(axis=1, keepdims=True)

    def _luck(self, out: Outcome) -> np.ndarray:
        """New arrivals above their mean. It averages zero whatever the policy, so subtracting it only removes noise."""
        reports = out.reports
        return reports["arrivals"] - reports["redirected_in"] - reports["arrival_rate"] * self.scenario.slot_hours

    def _without(self, terms: np.ndarray, worth: np.ndarray, luck: np.ndarray) -> np.ndarray:
        return terms - (worth * luck if self._shared else (worth * luck).sum(axis=-1, keepdims=True))

    def _measure_rewards(self, seed: int) -> None:
        """Under random prices: what an extra arrival is worth, and the mean and spread of what is left."""
        simulator = Simulator(self.scenario, episodes_for(self.scenario, 1e6, 16, 1000), threads=1)
        simulator.seed(seed, np.arange(simulator.copies))
        generator, shape = np.random.default_rng(seed), simulator.reset().reports.shape
        outcomes = (simulator.step(generator.uniform(-1, 1, shape)) for _ in range(self.scenario.slots))
        pairs = [(self._terms(slot, out), self._luck(out)) for slot, out in enumerate(outcomes)]
        terms, luck = (np.array(part) for part in zip(*pairs, strict=True))
        covariance = ((terms - terms.mean(axis=1, keepdims=True)) * luck).sum(axis=1)
        variance, prior = (luck**2).sum(axis=1), 100 / simulator.copies  # the other slots count as 100 episodes
        self._worth = (covariance + prior * covariance.mean(axis=0)) / (variance + prior * variance.mean(axis=0) + 1e-9)
        left = self._without(terms, self._worth[:, None], luck)
        self.baseline, spread = left.mean(axis=1), np.sqrt(left.var(axis=1).mean(axis=0))
        self.scale = np.maximum(spread, np.maximum(0.2 * np.sqrt(terms.var(axis=1).mean(axis=0)), 1e-9))
