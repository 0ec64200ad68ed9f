"""Queues whose arrival rate changes from slot to slot."""

import numpy as np
from numpy.typing import ArrayLike

from evcs_gym.queueing.stationary import amounts


def modified_offered_load(arrival_rates: ArrayLike, service_rate: ArrayLike, slot_hours: float = 1.0) -> np.ndarray:
    """λ*(t) = ∫ μ·exp(−μ(t − u))·λ(u) du (Abdalrahman 3.3), averaged over each slot of a repeating day.

    Slots run along the first axis. A stationary formula fed these rates allows for the lag of load behind arrivals.
    """
    rates = amounts("arrival_rates", arrival_rates)
    pace = amounts("service_rate", service_rate, positive=True) * amounts("slot_hours", slot_hours, positive=True)
    kept, level = np.exp(-pace), np.zeros(rates.shape[1:])
    for rate in rates:
        level = kept * level + (1 - kept) * rate
    level = level / -np.expm1(-pace * len(rates))  # what the day starts with once it has repeated for ever
    means = np.empty(rates.shape)
    for slot, rate in enumerate(rates):
        means[slot] = rate + (level - rate) * (1 - kept) / pace
        level = kept * level + (1 - kept) * rate
    return means
