"""A station with fast and slow chargers and no waiting, where drivers take a fast one if they can."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from evcs_gym.queueing.stationary import amounts, counts, erlang_b


def two_type_blocking(
    arrival_rate: float, fast: int, fast_rate: float, slow: ArrayLike, slow_rate: float, *, exact: bool = True
) -> np.ndarray:
    """Compute the share of drivers turned away by fast and slow chargers without waiting places.

    A driver takes a fast charger if one is free. Stays are exponential.

    Args:
        arrival_rate: Drivers per hour.
        fast: The number of fast chargers.
        fast_rate: Sessions per hour on one of them.
        slow: The number of slow chargers, or several numbers to try.
        slow_rate: Sessions per hour on one of them.
        exact: If False, use Rouhani's equation (4.3). Its chain lets a vehicle hop to a fast charger that falls free,
            and so understates blocking.

    Returns:
        The share turned away, for each number of slow chargers.

    Example:
        >>> round(float(two_type_blocking(10, fast=2, fast_rate=4.44, slow=4, slow_rate=0.98)), 4)
        0.1755
    """
    arrivals, count, wanted = (
        float(amounts("arrival_rate", arrival_rate)),
        int(counts("fast", fast)),
        counts("slow", slow),
    )
    quick, lazy = (float(amounts(n, v, positive=True)) for n, v in (("fast_rate", fast_rate), ("slow_rate", slow_rate)))
    added = np.arange(1, wanted.max(initial=0) + 1)
    blocking = [float(erlang_b(arrivals / quick, count))]
    if not exact or arrivals == 0:
        for k in added:
            blocking.append(arrivals * blocking[-1] / (count * quick + k * lazy + arrivals * blocking[-1]))
        return np.array(blocking)[wanted]
    # The fast chargers' overflow is a renewal stream, so the slow ones are a GI/M/s/s queue. Palm's recursion gives
    # the odds (1 − φ)/φ of its gaps' Laplace transform φ, and Takács's formula the loss.
    odds = (added[:, None] * lazy + np.arange(count + 1) * quick) / arrivals
    log_odds = np.log(odds)
    for _ in range(count):
        log_odds = log_odds[:, :-1] - np.logaddexp(0, log_odds[:, :-1]) + np.logaddexp(0, log_odds[:, 1:])
    products = np.concatenate([[0], np.cumsum(log_odds[:, 0])])
    for s in added:
        j = np.arange(s + 1)
        blocking.append(
            blocking[0] * np.exp(-logsumexp(gammaln(s + 1) - gammaln(j + 1) - gammaln(s - j + 1) + products[j]))
        )
    return np.array(blocking)[wanted]
