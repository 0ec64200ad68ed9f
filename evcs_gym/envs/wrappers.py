"""Wrappers for `PricingEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from evcs_gym.errors import InputError


class DiscretePrices(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Choose each station's price from `levels` evenly spaced ones; 0 is the lowest.

    The action space is `MultiDiscrete`, or with `flatten` one `Discrete` over all combinations, as DQN needs.
    """

    def __init__(self, env: gym.Env, levels: int = 5, flatten: bool = False) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, levels=levels, flatten=flatten)
        gym.ActionWrapper.__init__(self, env)
        if not isinstance(levels, int) or levels < 2:
            raise InputError(f"levels must be a whole number of at least 2, not {levels!r}")
        self._shape = (levels,) * len(env.get_wrapper_attr("scenario").stations)
        if flatten and levels ** len(self._shape) > 2**20:
            raise InputError(f"{levels} levels at {len(self._shape)} stations are too many to flatten; use fewer")
        self.action_space = Discrete(levels ** len(self._shape)) if flatten else MultiDiscrete([*self._shape])

    def action(self, action: Any) -> np.ndarray:
        chosen = np.asarray(action)
        if chosen.dtype.kind not in "iu" or not self.action_space.contains(chosen.astype(np.int64)):
            raise InputError(f"the action {action!r} is not in {self.action_space}")
        if isinstance(self.action_space, Discrete):
            chosen = np.array(np.unravel_index(chosen, self._shape))
        return (2 * chosen.astype(float) / (self._shape[0] - 1) - 1).astype(np.float32)


class DemandForecast(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Append the mean demand of the next `horizon` slots to the observation, slot by slot.

    Each value is a station's arrival rate at the lowest prices ÷ its highest in the episode, and 0 past the end.
    A day's random demand factor is not revealed.
    """

    def __init__(self, env: gym.Env, horizon: int = 3) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, horizon=horizon)
        gym.ObservationWrapper.__init__(self, env)
        if not isinstance(horizon, int) or horizon < 1:
            raise InputError(f"horizon must be a whole number of at least 1, not {horizon!r}")
        from evcs_gym.coupling import rates_at

        rates = rates_at(env.get_wrapper_attr("scenario"), -1.0)
        self._slots, self._horizon = len(rates), horizon
        self._forecast = np.pad(rates / rates.max(axis=0).clip(1e-9), ((0, horizon), (0, 0))).astype(np.float32)
        (width,) = env.observation_space.shape or ()
        self.observation_space = Box(0.0, 1.0, (width + horizon * rates.shape[1],), np.float32)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        slot = round(float(observation[0]) * self._slots)
        return np.concatenate([observation, self._forecast[slot : slot + self._horizon].ravel()])
