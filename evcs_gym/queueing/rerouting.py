"""Finite stations whose blocked drivers try others: the fixed point of Abdalrahman's Appendix A.

Each station is an M/M/c/K queue fed by its own drivers and the others' overflow. Overflow comes in bursts and at times
when the neighbours are busy too, which this ignores, so it understates the drivers lost.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcs_gym.errors import InputError
from evcs_gym.queueing.stationary import amounts, counts, mmck

_NEGLIGIBLE_RATE = 1e-10  # drivers per hour
_RELATIVE_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Routing:
    """Where blocked drivers go next. `from_matrix` is the easy way to make one.

    Attributes:
        origins: For each route, the index of the station that blocked the driver, in rising order.
        destinations: For each route, the index of the station that the driver tries next.
        shares: The share of the origin's blocked drivers who take each route, (routes,) or (slots, routes). With None,
            they take the first of the origin's routes whose destination has room.
        max_moves: A driver who is blocked again after this many moves gives up.

    Example:
        >>> Routing.from_matrix([[0, 0.7], [0.4, 0]]).shares.tolist()
        [0.7, 0.4]
    """

    origins: np.ndarray
    destinations: np.ndarray
    shares: np.ndarray | None
    max_moves: int

    @classmethod
    def from_matrix(cls, shares: ArrayLike, max_moves: int = 1) -> Self:
        """Make the routes from a matrix of shares.

        Args:
            shares: The share of the drivers blocked at one station who try another, (from, to) or (slots, from, to).
                What a row lacks of 1 gives up.
            max_moves: A driver who is blocked again after this many moves gives up.

        Raises:
            InputError: If the matrix is not square, or a row adds up to more than 1.
        """
        matrix = amounts("shares", shares)
        if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2] or matrix.sum(axis=-1).max() > 1 + 1e-9:
            raise InputError("shares must be square, with rows that add up to at most 1")
        origins, destinations = np.nonzero(matrix.reshape(-1, *matrix.shape[-2:]).any(axis=0))
        return cls(origins, destinations, matrix[..., origins, destinations], max_moves)

    def shares_given(self, blocking: np.ndarray) -> np.ndarray:
        """Return the share of its origin's blocked drivers who take each route.

        Args:
            blocking: The share of drivers that each station blocks, with the stations on the last axis. It matters only
                if `shares` is None.
        """
        if self.shares is not None:
            return self.shares
        log_full = np.log(blocking[..., self.destinations].clip(1e-30))
        log_all_before_full = log_full.cumsum(axis=-1) - log_full
        first_of_origin = np.searchsorted(self.origins, self.origins)
        earlier_choices_full = np.exp(log_all_before_full - log_all_before_full[..., first_of_origin])
        return earlier_choices_full * -np.expm1(log_full)


@dataclass(frozen=True, eq=False)
class NetworkMetrics:
    """The steady state of stations that pass drivers on. Each field has the shape of the arrival rates.

    Attributes:
        offered: The attempts per hour at each station, with those of drivers who were blocked elsewhere.
        blocking: The share of those attempts that find no room.
        mean_wait_hours: The mean wait of an admitted driver.
        served: The drivers served per hour.
        lost: The drivers per hour who give up at this station.

    Example:
        >>> network = rerouted_network([9, 0], 3, 2, 0, Routing.from_matrix([[0, 1], [0, 0]]))
        >>> network.offered.round(2).tolist()  # the second station gets only the first one's overflow
        [9.0, 4.76]
    """

    offered: np.ndarray
    blocking: np.ndarray
    mean_wait_hours: np.ndarray
    served: np.ndarray
    lost: np.ndarray


def rerouted_network(
    arrival_rates: ArrayLike,
    service_rates: ArrayLike,
    chargers: ArrayLike,
    waiting_places: ArrayLike,
    routing: Routing | None,
    *,
    max_iterations: int = 1000,
) -> NetworkMetrics:
    """Approximate the steady state of M/M/c/K stations whose blocked drivers try other stations.

    Each station is solved alone with the overflow of the others added to its arrivals, until the flows agree. The
    iteration starts from no overflow, so with fixed shares, stopping it early gives lower bounds on blocking.

    Args:
        arrival_rates: The new drivers per hour at each station. The first four arguments are broadcast, with the
            stations on the last axis.
        service_rates: Sessions per hour on one charger.
        chargers: The number of chargers. A station with none blocks everyone.
        waiting_places: The number of places to wait.
        routing: Where blocked drivers go, or None if they give up.
        max_iterations: The most rounds of the iteration.

    Returns:
        Each station's attempts, blocking, wait, and drivers served and lost.

    Raises:
        InputError: If an argument is out of range, or a route leads to or from a station that does not exist.

    Example:
        >>> network = rerouted_network([9, 3], 3, [2, 2], [1, 0], Routing.from_matrix([[0, 1], [1, 0]]))
        >>> round(float(network.served.sum() + network.lost.sum()), 6)
        12.0
    """
    if max_iterations < 1:
        raise InputError(f"max_iterations must be at least 1, not {max_iterations!r}")
    chargers = counts("chargers", chargers)
    shape = np.broadcast_shapes((1,), np.shape(service_rates), chargers.shape, np.shape(waiting_places))
    new_drivers = amounts("arrival_rates", arrival_rates) + np.zeros(shape)
    overflow = None if routing is None else _Overflow(routing, new_drivers.shape[-1])
    offered = new_drivers
    sent_on = np.zeros(new_drivers.shape)
    for _ in range(max_iterations):
        queue = mmck(offered, service_rates, chargers.clip(1), waiting_places)
        blocking = np.where(chargers > 0, queue.blocking, 1.0)
        if overflow is None:
            break
        before = offered
        offered, sent_on = overflow.follow(new_drivers, blocking)
        if (np.abs(offered - before) <= _RELATIVE_TOLERANCE * (1 + offered)).all():
            break
    wait = np.where(chargers > 0, queue.mean_wait_hours, 0.0)
    return NetworkMetrics(offered, blocking, wait, offered * (1 - blocking), (offered * blocking - sent_on).clip(0))


class _Overflow:
    """Follows blocked drivers along the routes."""

    def __init__(self, routing: Routing, stations: int) -> None:
        ends = np.concatenate([routing.origins, routing.destinations])
        if ((ends < 0) | (ends >= stations)).any():
            raise InputError(f"the routing names a station beyond the {stations} that the other arguments have")
        self._routing = routing
        self._into = _incidence(routing.destinations, stations)
        self._out_of = _incidence(routing.origins, stations)

    def follow(self, new_drivers: np.ndarray, blocking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the attempts per hour at each station, and the drivers per hour that it sends on."""
        routing = self._routing
        shares = routing.shares_given(blocking)
        attempts = arriving = new_drivers
        on_routes = np.zeros((*new_drivers.shape[:-1], len(routing.origins)))
        for _ in range(routing.max_moves):
            moving = (arriving * blocking)[..., routing.origins] * shares
            arriving = _sum_by_station(self._into, moving)
            on_routes = on_routes + moving
            attempts = attempts + arriving
            if arriving.max(initial=0) < _NEGLIGIBLE_RATE:
                break
        return attempts, _sum_by_station(self._out_of, on_routes)


def _incidence(ends: np.ndarray, stations: int) -> sparse.csc_array:
    """Return the matrix, (stations, routes), that has a 1 where a route has its end."""
    return sparse.csr_array((np.ones(len(ends)), ends, np.arange(len(ends) + 1)), shape=(len(ends), stations)).T


def _sum_by_station(incidence: sparse.csc_array, on_routes: np.ndarray) -> np.ndarray:
    rows = on_routes.reshape(int(np.prod(on_routes.shape[:-1])), -1)
    return (incidence @ rows.T).T.reshape(*on_routes.shape[:-1], -1)
