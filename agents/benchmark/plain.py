"""The plain track: stock learners of Stable-Baselines3 and sb3-contrib on the environment as it is."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from evcs_gym.errors import import_extra
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario

STEPS = 200_000
"""The plain track's budget of environment steps for one training."""
STATION_STEPS = 20_000_000
"""On networks of more than 100 stations the budget is this number ÷ the stations."""
COPIES = 64
"""The number of environments that a plain learner steps side by side."""
_ROLLOUT_STEPS = 25


def step_budget(scenario: Scenario) -> int:
    """Return the environment steps that the plain track allows one training on the scenario, in whole rollouts."""
    rollout = COPIES * _ROLLOUT_STEPS
    return max(min(STEPS, STATION_STEPS // len(scenario.stations)) // rollout, 1) * rollout


@dataclass(frozen=True)
class PlainLearner:
    """A library's algorithm, unchanged, with one set of hyperparameters for every scenario.

    It learns from 64 copies of the environment behind the library's own VecNormalize. The last model is the result.
    """

    library: str
    """The module that defines the algorithm."""
    algorithm: str
    """The name of its class."""
    network: str
    """The name of its policy class."""
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    """Those that differ from the library's defaults."""
    steps: int | None = None
    """Environment steps to learn from. By default it uses the track's whole budget."""

    def __call__(self, scenario: Scenario, seed: int) -> Policy:
        """Train a model on the scenario, and return it."""
        from stable_baselines3.common.vec_env import VecNormalize

        from agents.learning.training import own_torch_state
        from agents.learning.vec_env import SB3VecEnv

        algorithm = getattr(import_extra(self.library, self.algorithm, "contrib"), self.algorithm)
        settings = copy.deepcopy(dict(self.hyperparameters))  # SB3 writes to `policy_kwargs`
        steps = step_budget(scenario) if self.steps is None else self.steps
        if "learning_starts" in settings:  # it is an off-policy learner
            settings["buffer_size"] = max(steps, COPIES)  # the default would reserve gigabytes on a large network
        with own_torch_state():
            env = VecNormalize(SB3VecEnv(scenario, COPIES, threads=1), gamma=settings.get("gamma", 0.99))
            # Copy i takes the seed + i, so the seeds are spread out to give each training days of its own.
            model = algorithm(self.network, env, seed=seed * COPIES, device="cpu", **settings)
            return model.learn(steps)


_TUNED = {"gamma": 0.8, "learning_rate": 3e-3}
_ON_POLICY = {"n_steps": _ROLLOUT_STEPS, "batch_size": 400, "n_epochs": 4}
_OFF_POLICY = {"learning_starts": 3200, "policy_kwargs": {"net_arch": [64, 64]}}
_SMALL_LSTM = {"policy_kwargs": {"lstm_hidden_size": 32, "net_arch": [32]}}

PLAIN = {
    "plain-ppo": PlainLearner("stable_baselines3", "PPO", "MlpPolicy", _ON_POLICY | _TUNED),
    "plain-sac": PlainLearner("stable_baselines3", "SAC", "MlpPolicy", _OFF_POLICY | _TUNED),
    "plain-recurrent-ppo": PlainLearner(
        "sb3_contrib", "RecurrentPPO", "MlpLstmPolicy", _ON_POLICY | _SMALL_LSTM | _TUNED
    ),
}
"""The track's entries by name. Each had four trials of its discount and learning rate on TwoStations."""
