"""The simulator as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from evcs_gym.envs.vector import PricingVectorEnv
from evcs_gym.scenario import ScenarioLike
from evcs_gym.simulator import FIELDS


class BatchedVecEnv(VecEnv):
    """A VecEnv whose copies are one object, so that they share every attribute."""

    render_mode: str | None = None

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        return [getattr(self, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class SB3VecEnv(BatchedVecEnv):
    """`num_envs` copies of a scenario for any SB3 algorithm, stepped in one compiled call.

    It behaves as SB3's `DummyVecEnv` over single environments does: `seed(s)` gives copy i the seed s + i at the next
    reset, and a finished copy restarts at once and leaves its last observation in `info["terminal_observation"]`.
    Keyword arguments go to the vector environment (`threads`, `render_mode`, `demand_fn`, `reward_fn`).
    """

    def __init__(self, scenario: ScenarioLike, num_envs: int = 1, **kwargs: Any) -> None:
        self._envs = PricingVectorEnv(scenario, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **kwargs)
        self.scenario, self.render_mode = self._envs.scenario, self._envs.render_mode
        super().__init__(num_envs, self._envs.single_observation_space, self._envs.single_action_space)

    def seed(self, seed: int | None = None) -> list[int | None]:
        return list(super().seed(int(np.random.default_rng().integers(2**32)) if seed is None else seed))

    def reset(self) -> np.ndarray:
        observations, info = self._envs.reset(seed=self._seeds)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _split(info)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, _, info = self._envs.step(self._actions)
        infos = _split(info.get("final_info", info))  # all copies end together
        if dones.any():
            self.reset_infos = _split(info)
        for i, entry in enumerate(infos):
            entry["TimeLimit.truncated"] = False
            if dones[i]:
                entry["terminal_observation"] = info["final_obs"][i]
        return observations, rewards.astype(np.float32), dones, infos

    def get_images(self) -> list[np.ndarray | None]:
        return list(self._envs.render())


def _split(info: dict[str, Any]) -> list[dict[str, Any]]:
    names = (*FIELDS, "cost")
    return [dict(zip(names, values, strict=True)) for values in zip(*(info[name] for name in names), strict=True)]
