"""What evaluation and planning ask of a policy."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from evcs_gym.simulator import Simulator
from evcs_gym.simulator.records import Outcome


@runtime_checkable
class Policy(Protocol):
    """Anything that turns observations into actions as Stable-Baselines3's models do."""

    def predict(self, observation: np.ndarray, *, deterministic: bool = ...) -> tuple[np.ndarray, Any]:
        """Actions for one observation or a batch of them, and a recurrent state, which is ignored."""
        ...


def start_episode(policy: Policy, simulator: Simulator) -> Callable[[Outcome], np.ndarray]:
    """Return the function that gives the policy's actions for each outcome of one episode of the simulator's copies."""
    return lambda outcome: policy.predict(outcome.observations, deterministic=True)[0]
