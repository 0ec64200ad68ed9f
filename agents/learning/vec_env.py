"""The simulator as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Mapping
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from evcs_gym.envs import PricingVectorEnv
from evcs_gym.errors import InputError
from evcs_gym.scenario import ScenarioLike


class BatchedVecEnv(VecEnv):
    """A VecEnv whose copies are one object, so that they share every attribute."""

    render_mode: str | None = None

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the shared attribute once for each of the chosen copies."""
        return [getattr(self, attr_name) for _ in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set the shared attribute. Raises InputError if only some copies are chosen."""
        self._require_all(indices, f"setting {attr_name}")
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method once, for all copies. Raises InputError if only some copies are chosen."""
        self._require_all(indices, f"{method_name}()")
        return [getattr(self, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """Return False for each of the chosen copies, as none has a wrapper of its own."""
        return [False for _ in self._chosen(indices)]

    def _chosen(self, indices: VecEnvIndices) -> list[int]:
        """Return the copies that `indices` names. None means all of them."""
        return list(range(self.num_envs)) if indices is None else np.atleast_1d(np.asarray(indices, int)).tolist()

    def _require_all(self, indices: VecEnvIndices, what: str) -> None:
        if set(self._chosen(indices)) != set(range(self.num_envs)):
            raise InputError(f"{what} would change every copy, as they are one object; leave out `indices`")


class SB3VecEnv(BatchedVecEnv):
    """`num_envs` copies of a scenario for any SB3 algorithm, stepped in one compiled call.

    It behaves as SB3's `DummyVecEnv` over single environments does: `seed(s)` gives copy i the seed s + i at the next
    reset, and a finished copy restarts at once and leaves its last observation in `info["terminal_observation"]`.
    Where the scenario operates continuously, an episode's end sets `info["TimeLimit.truncated"]`, so that learners
    go on valuing the state after it.

    Args:
        scenario: A Scenario, a TOML file or a built-in id.
        num_envs: The number of copies.
        kwargs: Passed to the vector environment (`threads`, `render_mode`, `demand_fn`, `reward_fn`).

    Example:
        >>> SB3VecEnv("TwoStations", num_envs=8).reset().shape
        (8, 5)
    """

    def __init__(self, scenario: ScenarioLike, num_envs: int = 1, **kwargs: Any) -> None:
        self._attach(PricingVectorEnv(scenario, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **kwargs))

    @classmethod
    def from_vector_env(cls, envs: VectorEnv) -> Self:
        """Present a Gymnasium vector environment of this package to SB3, with its vector wrappers.

        Args:
            envs: Made with `autoreset_mode="SameStep"`, which is how SB3 restarts finished copies.

        Raises:
            InputError: If it restarts copies in another way.

        Example:
            >>> from evcs_gym.envs import VectorDiscretePrices
            >>> envs = gym.make_vec("evcs/TwoStations-v0", 8, autoreset_mode="SameStep")
            >>> SB3VecEnv.from_vector_env(VectorDiscretePrices(envs, levels=3, flatten=True)).action_space
            Discrete(9)
        """
        if envs.metadata.get("autoreset_mode") != AutoresetMode.SAME_STEP:
            raise InputError('SB3 restarts a copy in the step that ends it; make envs with autoreset_mode="SameStep"')
        adapter = cls.__new__(cls)
        adapter._attach(envs)
        return adapter

    def _attach(self, envs: Any) -> None:
        self.vector_env = envs
        """The Gymnasium vector environment that does the work."""
        self.scenario = envs.unwrapped.scenario
        self.render_mode = envs.render_mode
        self._next_seed: int | None = None
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Give copy i the seed `seed` + i at the next reset, and return those seeds. None draws a random seed."""
        self._next_seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        return [self._next_seed + copy for copy in range(self.num_envs)]

    def reset(self) -> np.ndarray:
        """Start a new episode in every copy, and return the observations."""
        observations, info = self.vector_env.reset(seed=self._next_seed)
        self._next_seed = None
        self.reset_infos = _split(info, self.num_envs)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        """Simulate one slot, and return the observations, rewards, ends of episodes and an info for each copy."""
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        dones = terminated | truncated
        infos = _split(info, self.num_envs)
        if dones.any():
            final_infos = _split(info["final_info"], self.num_envs)
            for i in np.flatnonzero(dones):
                self.reset_infos[i] = infos[i]
                infos[i] = final_infos[i] | {"terminal_observation": info["final_obs"][i]}
        for entry, cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            entry["TimeLimit.truncated"] = cut_short
        return observations, rewards.astype(np.float32), dones, infos

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call `reset` on the chosen copies, as DummyVecEnv does, or another method on all of them."""
        if method_name != "reset":
            return super().env_method(method_name, *args, indices=indices, **kwargs)
        chosen = self._chosen(indices)
        mask = np.zeros(self.num_envs, bool)
        seed = kwargs.get("seed")
        mask[chosen] = True
        seeds = None if seed is None else [seed] * self.num_envs
        observations, info = self.vector_env.reset(seed=seeds, options={"reset_mask": mask})
        infos = _split(info, self.num_envs)
        return [(observations[i], infos[i]) for i in chosen]

    def get_images(self) -> list[np.ndarray | None]:
        """Return each copy's picture."""
        return list(self.vector_env.render())


def _split(info: Mapping[str, Any], copies: int) -> list[dict[str, Any]]:
    """Return one dictionary for each copy, without Gymnasium's masks and the entries about finished episodes."""
    arrays = {
        name: values
        for name, values in info.items()
        if not name.startswith(("_", "final_")) and isinstance(values, np.ndarray) and len(values) == copies
    }
    if not arrays:
        return [{} for _ in range(copies)]
    return [dict(zip(arrays, values, strict=True)) for values in zip(*arrays.values(), strict=True)]
