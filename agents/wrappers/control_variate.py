"""Rewards without the noise that the random number of arrivals adds."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from agents.wrappers.views import slot_entry
from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario

_MEMORY = 5000  # episodes; the coefficients follow the policy as it learns
_PRIOR = 100  # the other slots count as this many episodes in a slot's coefficient
NEEDED_ENTRIES = ("station_reward", "arrivals", "redirected_in", "arrival_rate")


class ArrivalRegression:
    """A running regression of the reward on each station's arrivals above their mean, slot by slot.

    The surplus of arrivals averages zero under any policy, and a coefficient depends on earlier steps only.
    Subtracting their product therefore changes no policy's expected reward.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._hours = scenario.slot_hours
        self._separable = scenario.objective != "utilization"
        self.sums = np.zeros((scenario.slots, 5, len(scenario.stations)))
        """For each slot, the decayed sums of 1, reward, surplus, reward × surplus and surplus²."""
        self._pooled = np.zeros((2, len(scenario.stations)))

    def noise(self, slot: int, entries: dict[str, np.ndarray]) -> np.ndarray:
        """Return the noise in each station's reward, (copies, stations), and then learn from this step."""
        surplus = entries["arrivals"] - entries["redirected_in"] - entries["arrival_rate"] * self._hours
        rewards = entries["station_reward"]
        if not self._separable:  # each station's arrivals move every term of a product
            rewards = np.broadcast_to(rewards.sum(axis=1, keepdims=True), rewards.shape)
        if slot == 0:
            self._pooled = _moments(self.sums.swapaxes(0, 1)).sum(axis=1) / self.sums[:, 0].sum(axis=0).clip(1)
        covariance, variance = _moments(self.sums[slot]) + _PRIOR * self._pooled
        ones = np.ones(len(surplus))
        self.sums[slot] *= np.exp(-len(surplus) / _MEMORY)
        self.sums[slot, 0] += len(surplus)
        self.sums[slot, 1:] += ones @ np.array([rewards, surplus, rewards * surplus, surplus**2])
        return covariance / (variance + 1) * surplus  # the 1 keeps the first few arrivals from setting a wild value


def _moments(sums: np.ndarray) -> np.ndarray:
    """Return the sums of products about the mean reward, and of squared surpluses."""
    count, reward, surplus, product, square = sums
    return np.array([product - reward * surplus / count.clip(1), square])


def _regression_for(env: Any) -> ArrivalRegression:
    if getattr(env.unwrapped, "replay", None) is not None:
        raise InputError("replayed arrivals are not drawn from their rate, so ControlVariate would bias the reward")
    return ArrivalRegression(env.unwrapped.scenario)


class ControlVariate(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Subtract from the reward what is explained by more or fewer drivers arriving than expected.

    Every policy keeps its expected return, and the rewards vary less. The coefficients are learnt as the environment
    runs, so the first episodes change little. `info["station_reward"]` is corrected alike.

    Args:
        env: A pricing environment whose reward no other wrapper has changed.

    Raises:
        InputError: If the environment replays a log, whose arrivals are not drawn from their rate.

    Example:
        >>> import gymnasium as gym
        >>> env = ControlVariate(gym.make("evcs/NguyenDupuis-v0"))
        >>> _ = env.reset(seed=0)
        >>> _, reward, _, _, info = env.step(env.action_space.low)
        >>> bool(abs(reward - info["station_reward"].sum()) < 1e-9)
        True
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.regression = _regression_for(env)
        self._slot = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and keep what has been learnt."""
        self._slot = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Simulate a slot, and return the corrected reward."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        noise = self.regression.noise(self._slot, {name: info[name][None] for name in NEEDED_ENTRIES})[0]
        self._slot += 1
        info = info | {"station_reward": info["station_reward"] - noise}
        return observation, float(reward) - float(noise.sum()), terminated, truncated, info


class VectorControlVariate(VectorWrapper):
    """`ControlVariate` for a vector environment, in any autoreset mode. The copies share one regression.

    Args:
        env: A vector pricing environment whose rewards no other wrapper has changed. Apply `VectorStationView` after.

    Raises:
        InputError: If the environment replays a log, or already has one row for each station.

    Example:
        >>> import gymnasium as gym
        >>> envs = VectorControlVariate(gym.make_vec("evcs/TwoStations-v0", 8))
        >>> _ = envs.reset(seed=0)
        >>> envs.step(envs.action_space.low)[1].shape
        (8,)
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        if env.num_envs != env.unwrapped.num_envs:
            raise InputError("VectorControlVariate needs one row a copy; apply it before VectorStationView")
        self.regression = _regression_for(env)
        self._slots = np.zeros(env.num_envs, int)
        """The slot that each copy simulates next."""
        self._restarting = np.zeros(env.num_envs, bool)
        """Whether a copy's next step only restarts it, as it does after an episode's end in the mode NEXT_STEP."""
        self._restarts_take_a_step = env.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start episodes, and keep what has been learnt."""
        restarted = (options or {}).get("reset_mask", slice(None))
        result = self.env.reset(seed=seed, options=options)
        self._slots[restarted] = 0
        self._restarting[restarted] = False
        return result

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Simulate a slot in each copy, and return the corrected rewards."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        entries = {name: slot_entry(info, name) for name in NEEDED_ENTRIES}
        noise = self._noise(entries)
        ended = terminated | truncated
        self._slots = np.where(ended | self._restarting, 0, self._slots + 1)
        self._restarting = ended & self._restarts_take_a_step
        corrected = {"station_reward": entries["station_reward"] - noise}
        if "final_info" in info:
            running = np.where(info["_final_info"][:, None], info["station_reward"], corrected["station_reward"])
            corrected = {"station_reward": running, "final_info": info["final_info"] | corrected}
        return observations, rewards - noise.sum(axis=1), terminated, truncated, info | corrected

    def _noise(self, entries: dict[str, np.ndarray]) -> np.ndarray:
        """Return the noise in each copy's rewards, (copies, stations). The copies may be at different slots."""
        if not self._restarting.any() and (self._slots == self._slots[0]).all():  # the usual case, and the quickest
            return self.regression.noise(self._slots[0], entries)
        noise = np.zeros(entries["arrivals"].shape)
        for slot in np.unique(self._slots[~self._restarting]):
            copies = (self._slots == slot) & ~self._restarting
            noise[copies] = self.regression.noise(slot, {name: entry[copies] for name, entry in entries.items()})
        return noise
