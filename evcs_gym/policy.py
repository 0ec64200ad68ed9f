"""What evaluation and planning ask of a policy."""

from typing import Any, Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Policy(Protocol):
    """Anything that turns observations into actions as Stable-Baselines3's models do."""

    def predict(self, observation: np.ndarray, *, deterministic: bool = ...) -> tuple[np.ndarray, Any]:
        """Actions for one observation or a batch of them, and a recurrent state, which is ignored."""
        ...
