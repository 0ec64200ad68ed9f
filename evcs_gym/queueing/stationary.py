"""Steady states of Markovian queues. Arguments broadcast, and thousands of chargers do not overflow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evcs_gym.compiling import cached
from evcs_gym.errors import InputError
from evcs_gym.scenario.qos import qos_loss


@dataclass(frozen=True, eq=False)
class QueueMetrics:
    """What drivers meet at a station, as `mmck` returns it. Each field has the broadcast shape of the arguments.

    Attributes:
        blocking: The share of arrivals that find no room.
        delay: The share of arrivals that are admitted and must wait.
        mean_wait_hours: The mean wait of an admitted driver.
        mean_present: The mean number of vehicles charging or waiting.
        mean_charging: The mean number of busy chargers.
        throughput: The drivers served per hour.

    Example:
        >>> queues = mmck(arrival_rate=11, service_rate=3, chargers=[4, 5, 6], waiting_places=3)
        >>> queues.blocking.round(3).tolist(), queues.qos().round(2).tolist()
        ([0.126, 0.052, 0.019], [0.79, 0.89, 0.94])
    """

    blocking: np.ndarray
    delay: np.ndarray
    mean_wait_hours: np.ndarray
    mean_present: np.ndarray
    mean_charging: np.ndarray
    throughput: np.ndarray

    def qos(self, blocking_weight: float = 0.75) -> np.ndarray:
        """Return the quality of service, 1 − w·blocking − (1 − w)·delay (Abdalrahman, equation 4.4).

        Args:
            blocking_weight: The weight w, from 0 to 1, of a driver who is turned away.
        """
        return 1 - qos_loss(blocking_weight, self.blocking, self.delay)


def erlang_b(load: ArrayLike, chargers: ArrayLike) -> np.ndarray:
    """Compute the share of drivers whom a station without waiting places turns away (Erlang's B formula).

    B(0) = 1 and B(k) = a·B(k − 1) / (k + a·B(k − 1)). It holds for any distribution of service times.

    Args:
        load: The offered load a: arrivals per hour × the mean stay in hours.
        chargers: The number of chargers. Both arguments may be arrays, which are broadcast.

    Returns:
        The share turned away, from 0 to 1.

    Raises:
        InputError: If the load is negative or not finite, or `chargers` is not a whole number of at least 0.

    Example:
        >>> round(float(erlang_b(load=2, chargers=2)), 3)
        0.4
    """
    offered, count = np.broadcast_arrays(amounts("load", load), counts("chargers", chargers))
    blocking, _, _ = _steady_state(offered.flatten(), count.flatten(), np.zeros(count.size, int))
    return blocking.reshape(count.shape)[()]  # `[()]` turns an array without axes into a number


@cached
def _steady_state(loads: np.ndarray, chargers: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the share blocked, the share delayed and the mean number waiting, as three rows with a column a queue.

    Chargers and then waiting places are added one at a time. Rescaling after each prevents overflow.
    """
    result = np.empty((3, len(loads)))
    for q in range(len(loads)):
        blocking, delay, waiting = 1.0, 0.0, 0.0
        for k in range(1, chargers[q] + 1):
            blocking = loads[q] * blocking / (k + loads[q] * blocking)
        for k in range(1, places[q] + 1):
            new_state = blocking * loads[q] / chargers[q]
            scale = 1 / (1 + new_state)
            delay = (delay + blocking) * scale
            waiting = (waiting + k * new_state) * scale
            blocking = new_state * scale
        result[0, q], result[1, q], result[2, q] = blocking, delay, waiting
    return result


def erlang_c(load: ArrayLike, chargers: ArrayLike) -> np.ndarray:
    """Compute the share of drivers who must wait at a station with unlimited waiting places (Erlang's C formula).

    Args:
        load: The offered load a: arrivals per hour × the mean of the exponential stays in hours.
        chargers: The number of chargers c. Both arguments may be arrays, which are broadcast.

    Returns:
        c·B / (c − a·(1 − B)), where B is `erlang_b`. It is 1 if the load is at least c.

    Raises:
        InputError: If the load is negative or not finite, or `chargers` is not a whole number of at least 0.

    Example:
        >>> round(float(erlang_c(load=1, chargers=2)), 3)
        0.333
    """
    offered = amounts("load", load)
    count = counts("chargers", chargers)
    blocking = erlang_b(offered, count)
    stable = offered < count
    return np.where(stable, count * blocking / np.where(stable, count - offered * (1 - blocking), 1), 1.0)[()]


def mmck(
    arrival_rate: ArrayLike, service_rate: ArrayLike, chargers: ArrayLike, waiting_places: ArrayLike = 0
) -> QueueMetrics:
    """Compute the steady state of a station with Poisson arrivals, exponential stays and limited room (M/M/c/K).

    Args:
        arrival_rate: Drivers per hour.
        service_rate: Sessions per hour on one charger, which is 1 ÷ the mean stay in hours.
        chargers: The number of chargers.
        waiting_places: The number of places to wait. All arguments may be arrays, which are broadcast.

    Returns:
        The shares blocked and delayed, the mean wait, and the mean numbers of vehicles.

    Raises:
        InputError: If an argument is negative or not finite, a count is not whole, or no vehicle can be served.

    Example:
        >>> queue = mmck(arrival_rate=11, service_rate=3, chargers=5, waiting_places=3)
        >>> round(float(queue.blocking), 4), round(float(60 * queue.mean_wait_hours), 1)
        (0.052, 2.3)
    """
    arrivals, service, count, places = np.broadcast_arrays(
        amounts("arrival_rate", arrival_rate),
        amounts("service_rate", service_rate, positive=True),
        counts("chargers", chargers, least=1),
        counts("waiting_places", waiting_places),
    )
    rows = _steady_state((arrivals / service).flatten(), count.flatten(), places.flatten())
    blocking, delay, waiting = rows.reshape(3, *count.shape)
    throughput = arrivals * (1 - blocking)
    charging = throughput / service
    wait = waiting / np.where(throughput > 0, throughput, 1)  # Little's law
    return QueueMetrics(blocking, delay, wait, charging + waiting, charging, throughput)


def amounts(name: str, values: ArrayLike, *, positive: bool = False) -> np.ndarray:
    """Return the argument `name` as floats. Raises InputError unless all are finite and at least 0, or `positive`."""
    array = np.asarray(values, float)
    in_range = array > 0 if positive else array >= 0
    if not (np.isfinite(array) & in_range).all():
        raise InputError(f"{name} must be finite and {'above' if positive else 'at least'} 0")
    return array


def counts(name: str, values: ArrayLike, *, least: int = 0) -> np.ndarray:
    """Return the argument `name` as integers. Raises InputError unless all are whole and from `least` to a million."""
    array = np.asarray(values, float)
    if not ((array >= least) & (array <= 1e6) & (array == np.round(array))).all():
        raise InputError(f"{name} must be a whole number from {least} to a million")
    return array.astype(int)
