"""Finite stations whose blocked drivers try others: the fixed point of Abdalrahman's Appendix A.

Each station is an M/M/c/K queue fed by its own drivers and the others' overflow. Overflow comes in bursts and at times
when the neighbours are busy too, which this ignores, so it understates the drivers lost.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcs_gym.errors import InputError
from evcs_gym.queueing.stationary import amounts, counts, mmck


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
        """Make the routes from shares of shape (from, to) or (slots, from, to). The rest of each row gives up."""
        matrix = amounts("shares", shares)
        if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2] or matrix.sum(axis=-1).max() > 1 + 1e-9:
            raise InputError("shares must be square, with rows that add up to at most 1")
        origins, destinations = np.nonzero(matrix.reshape(-1, *matrix.shape[-2:]).any(axis=0))
        return cls(origins, destinations, matrix[..., origins, destinations], max_moves)

    def shares_given(self, blocking: np.ndarray) -> np.ndarray:
        """Return the share who take each route, given the share of drivers that each station blocks."""
        if self.shares is not None:
            return self.shares
        full = np.log(blocking[..., self.destinations].clip(1e-30))
        before = full.cumsum(axis=-1) - full
        return np.exp(before - before[..., np.searchsorted(self.origins, self.origins)]) * -np.expm1(full)


@dataclass(frozen=True, eq=False)
class NetworkMetrics:
    """The steady state of stations that pass drivers on. Each field has the shape of the arrival rates.

    Attributes:
        offered: The attempts per hour at each station, with those of drivers who were blocked elsewhere.
        blocking: The share of those attempts that find no room.
        mean_wait_hours: The mean wait of an admitted driver.
        served: The drivers served per hour.
        lost: The drivers per hour who give up at this station.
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

    Example:
        >>> network = rerouted_network([9, 3], 3, [2, 2], [1, 0], Routing.from_matrix([[0, 1], [1, 0]]))
        >>> round(float(network.served.sum() + network.lost.sum()), 6)
        12.0
    """
    working = counts("chargers", chargers)
    own = amounts("arrival_rates", arrival_rates) + np.zeros(
        np.broadcast_shapes(working.shape, np.shape(waiting_places))
    )
    offered, sent_on, stations = own, np.zeros(own.shape), own.shape[-1]
    if routing is not None:
        into, out_of = (_sum_by(ends, stations) for ends in (routing.destinations, routing.origins))
    for _ in range(max_iterations):
        queue = mmck(offered, service_rates, working.clip(1), waiting_places)
        blocking = np.where(working > 0, queue.blocking, 1.0)
        if routing is None:
            break
        shares, wave, following = routing.shares_given(blocking), own, own
        on_routes = np.zeros((*own.shape[:-1], len(routing.origins)))
        for _ in range(routing.max_moves):
            moving = (wave * blocking)[..., routing.origins] * shares
            wave = _apply(into, moving)
            on_routes, following = on_routes + moving, following + wave
            if wave.max(initial=0) < 1e-10:
                break
        sent_on, change, offered = _apply(out_of, on_routes), np.abs(following - offered), following
        if (change <= 1e-7 * (1 + offered)).all():
            break
    wait = np.where(working > 0, queue.mean_wait_hours, 0.0)
    return NetworkMetrics(offered, blocking, wait, offered * (1 - blocking), (offered * blocking - sent_on).clip(0))


def _sum_by(ends: np.ndarray, stations: int) -> sparse.csc_array:
    return sparse.csr_array((np.ones(len(ends)), ends, np.arange(len(ends) + 1)), shape=(len(ends), stations)).T


def _apply(matrix: sparse.csc_array, values: np.ndarray) -> np.ndarray:
    rows = values.reshape(int(np.prod(values.shape[:-1])), -1)
    return (matrix @ rows.T).T.reshape(*values.shape[:-1], -1)
