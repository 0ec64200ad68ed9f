"""How much demand a station can take before it turns too many drivers away."""

import numpy as np

from evcs_gym.queueing import mmck

_BISECTIONS = 50


def queue_capacities(chargers: np.ndarray, waiting_places: np.ndarray | int, loss: float) -> np.ndarray:
    """Return the offered load at which the M/M/c/K queue turns away the share `loss`; it is 0 without chargers.

    Without waiting places this is Erlang's loss formula, which holds for any distribution of stays.
    """
    low, high = np.zeros(len(chargers)), chargers / (1 - loss)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fits = mmck(middle, 1.0, chargers.clip(1), waiting_places).blocking <= loss
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return low
