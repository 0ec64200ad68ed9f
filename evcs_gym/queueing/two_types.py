"""A station with fast and slow chargers and no waiting, where drivers take a fast one if they can."""

from __future__ import annotations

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

    Raises:
        InputError: If a rate is negative or not finite, a service rate is 0, or a count is not whole.

    Example:
        >>> round(float(two_type_blocking(10, fast=2, fast_rate=4.44, slow=4, slow_rate=0.98)), 4)
        0.1755
    """
    arrival_rate = float(amounts("arrival_rate", arrival_rate))
    fast = int(counts("fast", fast))
    slow_counts = counts("slow", slow)
    fast_rate = float(amounts("fast_rate", fast_rate, positive=True))
    slow_rate = float(amounts("slow_rate", slow_rate, positive=True))
    by_slow_count = _exact_blocking if exact and arrival_rate > 0 else _blocking_with_hops
    return by_slow_count(arrival_rate, fast, fast_rate, int(slow_counts.max(initial=0)), slow_rate)[slow_counts]


def _blocking_with_hops(arrival_rate: float, fast: int, fast_rate: float, slow: int, slow_rate: float) -> np.ndarray:
    """Return Rouhani's blocking with 0 to `slow` slow chargers, by Erlang's recursion."""
    blocking = [float(erlang_b(arrival_rate / fast_rate, fast))]
    for k in range(1, slow + 1):
        overflow = arrival_rate * blocking[-1]
        blocking.append(overflow / (fast * fast_rate + k * slow_rate + overflow))
    return np.array(blocking)


def _exact_blocking(arrival_rate: float, fast: int, fast_rate: float, slow: int, slow_rate: float) -> np.ndarray:
    """Return the exact blocking with 0 to `slow` slow chargers.

    The fast chargers' overflow is a renewal stream, so the slow ones are a GI/M/s/s queue. Palm's recursion gives the
    odds (1 − φ)/φ of the Laplace transform φ of the stream's gaps, and Takács's formula gives the loss from them.
    """
    slow_counts = np.arange(1, slow + 1)
    log_odds = np.log((slow_counts[:, None] * slow_rate + np.arange(fast + 1) * fast_rate) / arrival_rate)
    for _ in range(fast):
        log_odds = log_odds[:, :-1] - np.logaddexp(0, log_odds[:, :-1]) + np.logaddexp(0, log_odds[:, 1:])
    log_products = np.concatenate([[0], np.cumsum(log_odds[:, 0])])
    overflow_share = float(erlang_b(arrival_rate / fast_rate, fast))
    blocking = [overflow_share]
    for s in slow_counts:
        j = np.arange(s + 1)
        log_binomials = gammaln(s + 1) - gammaln(j + 1) - gammaln(s - j + 1)
        blocking.append(overflow_share * np.exp(-logsumexp(log_binomials + log_products[j])))
    return np.array(blocking)
