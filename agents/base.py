"""The base of this package's policies."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from evcs_gym.errors import InputError


class BatchPolicy(ABC):
    """Adds SB3's `predict` convention to a rule that prices a batch of observations."""

    tied_to_network = False
    """Whether it makes sense only for the station sizes that it was made for. Planners refuse to resize under it."""

    @property
    @abstractmethod
    def stations(self) -> int:
        """How many stations it prices."""

    @abstractmethod
    def act(self, observations: np.ndarray) -> np.ndarray:
        """Actions of shape (batch, stations) for observations of shape (batch, 2 × stations + 1)."""

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """Actions for one observation or a batch. The other arguments exist for SB3's helpers and are ignored."""
        observations, width = np.asarray(observation, np.float32), 2 * self.stations + 1
        if observations.ndim not in (1, 2) or observations.shape[-1] != width:
            raise InputError(
                f"the observation has shape {observations.shape}, but this policy prices {self.stations} stations "
                f"and needs ({width},) or (batch, {width}); use it on the scenario it was made for"
            )
        if not np.isfinite(observations).all():
            raise InputError("the observation holds NaN or infinity; pass one that the environment returned")
        actions = np.clip(self.act(observations.reshape(-1, width)), -1, 1).astype(np.float32)
        return (actions[0] if observations.ndim == 1 else actions), None
