"""Observations with our features: one row for the network, or one row for each station."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from agents.features.inputs import Encoder, Layout, build_encoder
from agents.policies.base import BatchPolicy
from evcs_gym.envs import spaces
from evcs_gym.errors import InputError
from evcs_gym.policy import Policy


@dataclass(frozen=True, eq=False)
class ViewPolicy(BatchPolicy):
    """A model that was trained behind one of these wrappers, as a policy for the plain environment.

    A wrapper's method `policy` makes one.

    Attributes:
        model: Its `predict` is given a batch of the wrapper's rows. It cannot have memory.
        encoder: Makes those rows from the plain observations.

    Example:
        >>> import gymnasium as gym
        >>> class DearerWhenFull:
        ...     def predict(self, rows, deterministic=True):
        ...         return rows[:, :1], None  # a row starts with the occupancy, from -1 to 1
        >>> policy = StationView(gym.make("evcs/TwoStations-v0")).policy(DearerWhenFull())
        >>> policy.predict([0, 0, 1, 1, 1])[0].tolist()
        [-1.0, 1.0]
    """

    tied_to_network = True

    model: Policy
    encoder: Encoder

    @property
    def stations(self) -> int:
        """How many stations it prices."""
        return len(self.encoder.capacity)

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the model's actions, (batch, stations)."""
        actions, state = self.model.predict(self.encoder(observations), deterministic=True)
        if state is not None:
            raise InputError("the model has memory, which policy() would drop; use evcs_gym.WrappedPolicy(model, env)")
        return np.reshape(actions, (len(observations), self.stations))


class _View:
    """What the four wrappers share: the encoder, and the way back to a policy for the plain environment."""

    encoder: Encoder

    def _make_encoder(
        self, env: Any, observation_space: gym.Space, layout: Layout, encoder: Encoder | None = None
    ) -> Box:
        """Build the encoder, and return the space of one of its rows."""
        scenario = env.unwrapped.scenario
        if observation_space != spaces.observation_space(len(scenario.stations)):
            raise InputError(
                f"{type(self).__name__} reads the plain observation, which another wrapper has changed; apply it first"
            )
        self.encoder = build_encoder(scenario, layout) if encoder is None else encoder
        return Box(-np.inf, np.inf, (self.encoder.width,), np.float32)

    def policy(self, model: Policy) -> ViewPolicy:
        """Return `model`, trained on this wrapper's rows, as a policy that `evaluate` and the benchmark can score."""
        return ViewPolicy(model, self.encoder)


class Features(_View, gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Replace the observation by the stations' occupancies, the time as waves, and the coming slot's demand.

    Args:
        env: A pricing environment whose observation no other wrapper has changed.

    Raises:
        InputError: If the observation has been changed.

    Example:
        >>> import gymnasium as gym
        >>> Features(gym.make("evcs/TwoStations-v0")).reset(seed=0)[0].shape
        (12,)
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self.observation_space = self._make_encoder(env, env.observation_space, "joint")

    def observation(self, observation: np.ndarray) -> np.ndarray:
        """Return the features of one plain observation."""
        return self.encoder(observation[None])[0]


class StationView(_View, gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Show one row of features for each station, so that one small network can price them all.

    A row holds the station's occupancy, its neighbours', and its description without units: size, coming demand
    against capacity, price response, target and energy price. The action and the reward stay as they are, and
    `info["station_reward"]` gives each row's term of the reward.

    Args:
        env: A pricing environment whose observation no other wrapper has changed.

    Raises:
        InputError: If the observation has been changed.

    Example:
        >>> import gymnasium as gym
        >>> len(StationView(gym.make("evcs/TwoStations-v0")).reset(seed=0)[0])
        2
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        row = self._make_encoder(env, env.observation_space, "shared")
        self.observation_space = batch_space(row, len(self.encoder.capacity))

    def observation(self, observation: np.ndarray) -> np.ndarray:
        """Return the rows of one plain observation, (stations, features)."""
        return self.encoder(observation[None])


class VectorFeatures(_View, VectorWrapper):
    """`Features` for a vector environment, in any autoreset mode.

    Args:
        env: A vector pricing environment whose observations no other wrapper has changed.
        encoder: The `encoder` of a trained policy, in place of features made from the scenario.

    Raises:
        InputError: If the observations have been changed.

    Example:
        >>> import gymnasium as gym
        >>> VectorFeatures(gym.make_vec("evcs/TwoStations-v0", 8)).reset(seed=0)[0].shape
        (8, 12)
    """

    def __init__(self, env: VectorEnv, encoder: Encoder | None = None) -> None:
        VectorWrapper.__init__(self, env)
        self.single_observation_space = self._make_encoder(env, env.single_observation_space, "joint", encoder)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def observations(self, observations: np.ndarray) -> np.ndarray:
        """Return the features of a batch of plain observations."""
        return self.encoder(observations)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset the copies, and return their features."""
        observations, info = self.env.reset(seed=seed, options=options)
        return self.encoder(observations), info

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step the copies, and return their features."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            info = info | {"final_obs": _encoded_final(self.encoder, info["final_obs"], 1)}
        return self.encoder(observations), rewards, terminated, truncated, info


class VectorStationView(_View, VectorWrapper):
    """Make each station of each copy an environment of its own, so that any learner trains one actor for them all.

    There are copies × stations environments, and a copy's stations are adjacent. Each sees its row of `StationView`,
    sets one price and earns its own term of the reward. Entries of `info` have one value a row. Seeds and a
    `reset_mask` still go by copy. Where prices move drivers between stations, stations that learn from their own term
    alone compete, and settle on prices that are too low for the network.

    Args:
        env: A vector pricing environment whose observations no other wrapper has changed.
        encoder: The `encoder` of a trained policy, in place of features made from the scenario.

    Raises:
        InputError: If the observations have been changed.

    Example:
        >>> import gymnasium as gym
        >>> envs = VectorStationView(gym.make_vec("evcs/TwoStations-v0", 8))
        >>> envs.num_envs, envs.single_action_space.shape
        (16, (1,))
    """

    def __init__(self, env: VectorEnv, encoder: Encoder | None = None) -> None:
        VectorWrapper.__init__(self, env)
        self.single_observation_space = self._make_encoder(env, env.single_observation_space, "shared", encoder)
        self._stations = len(self.encoder.capacity)
        self.single_action_space = spaces.action_space(1)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @property
    def num_envs(self) -> int:  # type: ignore[override]
        """The number of rows, which is copies × stations."""
        return self.env.num_envs * self._stations

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Reset the copies, and return a row for each of their stations."""
        observations, info = self.env.reset(seed=seed, options=options)
        return self.encoder(observations), self._by_row(info)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Post one price for each row, and return each row's own term of the reward."""
        if np.shape(actions) != (self.num_envs, 1):
            raise InputError(f"the action has shape {np.shape(actions)}; give one price a row, ({self.num_envs}, 1)")
        observations, _, terminated, truncated, info = self.env.step(np.reshape(actions, (-1, self._stations)))
        rewards = slot_entry(info, "station_reward").ravel()
        ended = (flags.repeat(self._stations) for flags in (terminated, truncated))
        return self.encoder(observations), rewards, *ended, self._by_row(info)  # type: ignore[return-value]

    def _by_row(self, info: dict[str, Any]) -> dict[str, Any]:
        """Return `info` with one value for each row. A value of a whole copy is repeated for its stations."""
        rows: dict[str, Any] = {}
        for name, value in info.items():
            if name == "final_obs":
                rows[name] = _encoded_final(self.encoder, value, self._stations)
            elif isinstance(value, dict):
                rows[name] = self._by_row(value)
            else:
                rows[name] = value.reshape(-1) if value.ndim == 2 else value.repeat(self._stations, axis=0)
        return rows


def slot_entry(info: dict[str, Any], name: str) -> np.ndarray:
    """Return an entry of `info` for the slot just simulated, also for copies that have restarted in the same step."""
    if "final_info" not in info:
        return info[name]
    return np.where(info["_final_info"][:, None], info["final_info"][name], info[name])


def _encoded_final(encoder: Encoder, final: Sequence[np.ndarray | None], rows_per_copy: int) -> np.ndarray:
    """Encode Gymnasium's `final_obs`, which holds None for each copy whose episode goes on."""
    rows = np.full(len(final) * rows_per_copy, None, object)
    for copy, observation in enumerate(final):
        if observation is not None:
            for k, row in enumerate(encoder(observation[None])):
                rows[copy * rows_per_copy + k] = row
    return rows
