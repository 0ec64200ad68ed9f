"""Exact mean values of a fleet that cycles between the road and multi-port sites (Rouhani, chapter 5).

The textbook recursion for several ports subtracts nearly equal numbers and fails at a few hundred vehicles. The same
means follow here from the arrival theorem and normalising constants kept as logarithms, with nothing subtracted.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from evcs_gym.compiling import cached
from evcs_gym.errors import InputError
from evcs_gym.queueing.stationary import amounts, counts

_MOST_POPULATIONS = 2_000_000


@dataclass(frozen=True, eq=False)
class ClosedMetrics:
    """The steady state of a fleet, as `closed_network` returns it.

    Attributes:
        cycles_per_hour: The cycles that the vehicles of each class complete in an hour, (classes,).
        response_hours: The mean time spent waiting and charging on one visit, (classes, sites).
        mean_present: The mean number of vehicles at each site, (classes, sites).
    """

    cycles_per_hour: np.ndarray
    response_hours: np.ndarray
    mean_present: np.ndarray


def closed_network(
    vehicles: ArrayLike, road_hours: ArrayLike, service_hours: ArrayLike, ports: ArrayLike, visits: ArrayLike = 1.0
) -> ClosedMetrics:
    """Compute the steady state of a fixed fleet that cycles between the road and its charging sites.

    A site serves first come, first served from one line, with the same exponential stays for all classes of vehicle.

    Args:
        vehicles: The number of vehicles in each class.
        road_hours: The mean time that a vehicle of each class spends on the road in one cycle.
        service_hours: The mean stay on a charger at each site.
        ports: The number of chargers at each site.
        visits: The mean number of visits in one cycle, (classes, sites).

    Returns:
        The cycles per hour, and the time spent and the vehicles present at each site.

    Example:
        >>> fleet = closed_network(vehicles=12, road_hours=5, service_hours=[2, 0.5], ports=[4, 2])
        >>> fleet.cycles_per_hour.round(3).tolist()
        [1.512]
    """
    fleet, hours = (
        np.atleast_1d(counts("vehicles", vehicles, least=1)),
        np.atleast_1d(amounts("service_hours", service_hours, positive=True)),
    )
    if math.prod((fleet + 1).tolist()) > _MOST_POPULATIONS:
        raise InputError(f"the product of the classes' sizes may be {_MOST_POPULATIONS:,} at most; merge some classes")
    try:
        road = np.broadcast_to(amounts("road_hours", road_hours), fleet.shape)
        servers = np.broadcast_to(counts("ports", ports, least=1), hours.shape)
        demand = np.broadcast_to(amounts("visits", visits), (len(fleet), len(hours))) * hours
    except ValueError as error:
        raise InputError(f"give road_hours by class, ports by site and visits by class and site: {error}") from None
    if not (road + demand.sum(axis=1) > 0).all():
        raise InputError("a class spends no time anywhere; give it road_hours or visits")
    populations = np.indices(fleet + 1).reshape(len(fleet), -1)
    strides = np.cumprod([1, *(fleet[:0:-1] + 1)])[::-1, None]
    fewer = np.ascontiguousarray(np.where(populations > 0, np.arange(populations.shape[1]) - strides, -1).T)
    on_road = (xlogy(populations, road[:, None]) - gammaln(populations + 1)).sum(axis=0)
    with np.errstate(divide="ignore"):
        log_demand = np.log(demand.T.copy())

    def add(constants: np.ndarray, sites: range) -> np.ndarray:
        for site in sites:
            constants = _add_site(constants, fewer, log_demand[site], min(servers[site], fleet.sum() + 1))[0]
        return constants

    def lines(constants: np.ndarray, sites: range) -> list[np.ndarray]:
        """Each site's weighted constants when it is added last. Halving shares the work of adding the others."""
        if len(sites) == 1:
            return [_add_site(constants, fewer, log_demand[sites[0]], min(servers[sites[0]], fleet.sum() + 1))[1]]
        left, right = sites[: len(sites) // 2], sites[len(sites) // 2 :]
        return lines(add(constants, right), left) + lines(add(constants, left), right)

    whole, seen = add(on_road, range(len(hours))), fewer[-1]
    ahead = np.exp(np.array(lines(on_road, range(len(hours))))[:, seen] - whole[seen]).T
    cycles, response = np.exp(whole[seen] - whole[-1]), hours * (1 + ahead / servers)
    return ClosedMetrics(cycles, response, cycles[:, None] * demand / hours * response)


@cached
def _one_more(values: np.ndarray, fewer: np.ndarray, log_demand: np.ndarray) -> float:
    """log Σ over classes of demand × exp(value with one vehicle of the class fewer)."""
    total = -np.inf
    for r in range(len(fewer)):
        if fewer[r] >= 0:
            total = np.logaddexp(total, log_demand[r] + values[fewer[r]])
    return total


@cached
def _add_site(constants: np.ndarray, fewer: np.ndarray, log_demand: np.ndarray, ports: int) -> np.ndarray:
    """Log normalising constants with the site added, and the same weighted by max(0, vehicles there − ports + 1)."""
    result, term = np.full((2, len(constants)), -np.inf), constants.copy()
    for k in range(1, ports + 1):  # `term` is the weight of exactly k − 1 vehicles at the site
        for n in range(len(term) - 1, -1, -1):
            result[0, n] = np.logaddexp(result[0, n], term[n])
            term[n] = _one_more(term, fewer[n], log_demand) - math.log(k)
    for n in range(len(term)):  # from `ports` vehicles on the weights are geometric
        term[n] = np.logaddexp(term[n], _one_more(term, fewer[n], log_demand) - math.log(ports))
        result[0, n] = np.logaddexp(result[0, n], term[n])
        result[1, n] = np.logaddexp(term[n], _one_more(result[1], fewer[n], log_demand) - math.log(ports))
    return result
