"""Wrappers that change the actions or the observations, each for the single and for the vector environment."""

from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import DemandFunction, Simulator, quote

_MOST_FLAT_ACTIONS = 2**20


class DiscretePrices(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Choose each station's price from evenly spaced levels, of which 0 is the lowest.

    Args:
        env: A pricing environment.
        levels: The number of prices at each station.
        flatten: Make the action space one `Discrete` over all combinations, as DQN needs, not a `MultiDiscrete`.

    Raises:
        InputError: If there are fewer than two levels, or too many combinations to flatten.

    Example:
        >>> DiscretePrices(gym.make("evcs/TwoStations-v0"), levels=5).action([4, 1]).tolist()
        [1.0, -0.5]
    """

    def __init__(self, env: gym.Env, levels: int = 5, flatten: bool = False) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, levels=levels, flatten=flatten)
        gym.ActionWrapper.__init__(self, env)
        self._levels = _PriceLevels(env.action_space, levels, flatten)
        self.action_space = self._levels.space

    def action(self, action: Any) -> np.ndarray:
        """Turn the chosen levels into the environment's action. Raises InputError if they are not in the space."""
        return self._levels.prices(action, ())


class VectorDiscretePrices(VectorWrapper):
    """Choose each station's price from evenly spaced levels, as `DiscretePrices` does, in a vector environment.

    Args:
        env: A vector pricing environment.
        levels: The number of prices at each station.
        flatten: Make each copy's action space one `Discrete` over all combinations, not a `MultiDiscrete`.

    Raises:
        InputError: If there are fewer than two levels, or too many combinations to flatten.

    Example:
        >>> VectorDiscretePrices(gym.make_vec("evcs/TwoStations-v0", 3), levels=4).single_action_space
        MultiDiscrete([4 4])
    """

    def __init__(self, env: VectorEnv, levels: int = 5, flatten: bool = False) -> None:
        super().__init__(env)
        self._levels = _PriceLevels(env.single_action_space, levels, flatten)
        self.single_action_space = self._levels.space
        self.action_space = batch_space(self._levels.space, env.num_envs)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Simulate one slot at the chosen levels. Raises InputError if they are not in the action space."""
        return self.env.step(self._levels.prices(actions, (self.num_envs,)))


class _PriceLevels:
    """The discrete action space of one copy, and the way from its actions to prices."""

    def __init__(self, prices: gym.Space, levels: int, flatten: bool) -> None:
        if not isinstance(levels, int) or levels < 2:
            raise InputError(f"levels must be a whole number of at least 2, not {levels!r}")
        if not isinstance(prices, Box) or len(prices.shape) != 1:
            raise InputError(f"the environment's actions are {prices}, not prices; put this wrapper further inside")
        (stations,) = prices.shape
        if flatten and levels**stations > _MOST_FLAT_ACTIONS:
            raise InputError(f"{levels} levels at {stations} stations are too many to flatten; use fewer")
        self._shape = (levels,) * stations
        self._flatten = flatten
        self._lowest = prices.low.astype(float)
        self._range = (prices.high - prices.low).astype(float)
        self._choices = levels**stations if flatten else levels
        self.space: gym.Space = Discrete(self._choices) if flatten else MultiDiscrete([*self._shape])

    def prices(self, action: Any, batch_shape: tuple[int, ...]) -> np.ndarray:
        chosen = np.asarray(action)
        shape = batch_shape if self._flatten else (*batch_shape, len(self._shape))
        if chosen.dtype.kind not in "iu" or chosen.shape != shape or chosen.min() < 0 or chosen.max() >= self._choices:
            raise InputError(f"the action {action!r} is not in {self.space}")
        if self._flatten:
            chosen = np.array(np.unravel_index(chosen, self._shape)).T
        return (self._lowest + self._range * chosen / (self._shape[0] - 1)).astype(np.float32)


class DemandForecast(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Append the mean demand of the coming slots to the observation, slot by slot.

    Each value is a station's arrival rate at the lowest prices ÷ its highest such rate in the episode. The rates come
    from the environment's `demand_fn` if it has one. Past the end they are 0, unless the scenario operates
    continuously, when the profile starts again. A day's random demand factor is not revealed.

    Args:
        env: A pricing environment whose observations are flat arrays. It may have other wrappers.
        horizon: The number of slots to forecast.

    Raises:
        InputError: If the horizon is below 1 or the observations are not flat arrays.

    Example:
        >>> DemandForecast(gym.make("evcs/TwoStations-v0"), horizon=3).reset(seed=0)[0].shape
        (11,)
    """

    def __init__(self, env: gym.Env, horizon: int = 3) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, horizon=horizon)
        gym.ObservationWrapper.__init__(self, env)
        self._horizon = horizon
        self.observation_space = _with_forecast(env.observation_space, _simulator_of(env), horizon)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        """Append the forecast for the slot that the environment has reached."""
        simulator = _simulator_of(self.env)
        return _appended(observation, simulator, simulator.slot[0], self._horizon)


class VectorDemandForecast(VectorWrapper):
    """Append the mean demand of the coming slots, as `DemandForecast` does, in a vector environment.

    Args:
        env: A vector pricing environment in any autoreset mode, whose observations are flat arrays.
        horizon: The number of slots to forecast.

    Raises:
        InputError: If the horizon is below 1 or the observations are not flat arrays.

    Example:
        >>> VectorDemandForecast(gym.make_vec("evcs/TwoStations-v0", 4), horizon=3).reset(seed=0)[0].shape
        (4, 11)
    """

    def __init__(self, env: VectorEnv, horizon: int = 3) -> None:
        super().__init__(env)
        self._horizon = horizon
        self.single_observation_space = _with_forecast(env.single_observation_space, _simulator_of(env), horizon)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the environment, and append the forecasts to its observations."""
        observations, info = self.env.reset(seed=seed, options=options)
        simulator = _simulator_of(self.env)
        return _appended(observations, simulator, simulator.slot, self._horizon), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the environment, and append the forecasts to its observations and to those of finished episodes."""
        simulator = _simulator_of(self.env)
        following = simulator.slot + 1
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            info = info | {"final_obs": info["final_obs"].copy()}
            for i in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][i] = _appended(info["final_obs"][i], simulator, following[i], self._horizon)
        # A time limit moves a copy to the episode's end, but its last observation is that of the slot it had reached.
        slots = np.where(simulator.slot == simulator.slots, following, simulator.slot)
        return _appended(observations, simulator, slots, self._horizon), rewards, terminated, truncated, info


def _simulator_of(env: gym.Env | VectorEnv) -> Simulator:
    simulator = getattr(env.unwrapped, "_simulator", None)
    if simulator is None or simulator.copies != getattr(env, "num_envs", 1):
        raise InputError("a forecast needs one of this package's environments, with one observation for each copy")
    return simulator


def _with_forecast(space: gym.Space, simulator: Simulator, horizon: int) -> Box:
    """Return the observation space with room for the forecast."""
    if not isinstance(horizon, int) or horizon < 1:
        raise InputError(f"horizon must be a whole number of at least 1, not {horizon!r}")
    if not isinstance(space, Box) or len(space.shape) != 1 or space.dtype.kind != "f":
        raise InputError(f"a forecast is appended to a flat array, not to {space}; put this wrapper further inside")
    added = (0, horizon * len(simulator.scenario.stations))
    return Box(np.pad(space.low, added), np.pad(space.high, added, constant_values=1), dtype=space.dtype.type)


def _appended(observations: np.ndarray, simulator: Simulator, slots: Any, horizon: int) -> np.ndarray:
    """Return one observation or a batch, with the forecast from each one's slot on."""
    profile = _demand_profile(simulator.scenario, simulator.demand_fn)
    # A run that is longer than an episode repeats it, so only the run's very end counts as past the last slot.
    now = np.where(slots == simulator.slots, len(profile), slots % len(profile))
    ahead = now[..., None] + np.arange(horizon)
    forecast = profile[ahead % len(profile)]
    if not simulator.continuous:
        forecast[ahead >= len(profile)] = 0
    return np.concatenate([observations, forecast.reshape(*observations.shape[:-1], -1)], axis=-1)


@lru_cache(maxsize=16)
def _demand_profile(scenario: Scenario, demand_fn: DemandFunction | None) -> np.ndarray:
    """Return the arrival rates at the lowest prices as shares of each station's highest, (slots, stations)."""
    slots = np.arange(scenario.slots)
    lowest = quote(scenario, slots, np.full((scenario.slots, len(scenario.stations)), -1.0))
    rates = lowest["arrival_rate"] if demand_fn is None else np.maximum(demand_fn(slots, lowest["price"]), 0)
    return (rates / rates.max(axis=0).clip(1e-9)).astype(np.float32)
