"""The base classes of this package's policies, and how they read an observation."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from evcs_gym.errors import InputError


class BatchPolicy(ABC):
    """Adds SB3's `predict` convention to a rule that prices a batch of observations."""

    tied_to_network = False
    """Whether the policy holds only for the station sizes that it was made for. If so, planners refuse to resize."""

    @property
    @abstractmethod
    def stations(self) -> int:
        """How many stations it prices."""

    @abstractmethod
    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return actions of shape (batch, stations) for observations of shape (batch, 2 × stations + 1)."""

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """Choose the prices for one observation or a batch of them.

        Args:
            observation: What the environment returned, of shape (2 × stations + 1,) or (batch, 2 × stations + 1).
            state: Ignored, because this policy has no memory. It exists for SB3's helpers, as do the next two.
            episode_start: Ignored.
            deterministic: Ignored.

        Returns:
            The actions, from −1 to 1 and one a station, and None in place of a recurrent state.

        Raises:
            InputError: If the observation has another shape or is not finite.
        """
        actions = np.clip(self.act(as_batch(observation, self.stations)), -1, 1).astype(np.float32)
        return (actions[0] if np.ndim(observation) == 1 else actions), None


class ReadOnlyArrays:
    """Gives a frozen dataclass read-only copies of its arrays, so that one instance can be cached and shared."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _read_only(value))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def as_batch(observation: np.ndarray, stations: int) -> np.ndarray:
    """Return one observation or several as rows. Raises InputError unless they are of a network of `stations`."""
    observations = np.asarray(observation, np.float32)
    width = 2 * stations + 1
    if observations.ndim not in (1, 2) or observations.shape[-1] != width:
        raise InputError(
            f"the observation has shape {observations.shape}, but this policy prices {stations} stations "
            f"and needs ({width},) or (batch, {width}); use it on the scenario it was made for"
        )
    if not np.isfinite(observations).all():
        raise InputError("the observation holds NaN or infinity; pass one that the environment returned")
    return observations.reshape(-1, width)


def first_states(capacity: np.ndarray) -> np.ndarray:
    """Return the index of each station's empty state, when the states of 0 to `capacity` vehicles lie end to end."""
    return np.cumsum(capacity + 1) - (capacity + 1)


def vehicles_present(observations: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Return the number of vehicles at each station, (batch, stations), from the observed shares of `capacity`."""
    return np.rint(observations[:, 1::2].clip(0, 1) * capacity).astype(int)


def _read_only(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(_read_only(item) for item in value)
    if isinstance(value, np.ndarray) and value.flags.writeable:
        value = value.copy()
        value.setflags(write=False)
    return value
