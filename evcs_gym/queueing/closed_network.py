"""Exact mean values of a fleet that cycles between the road and multi-port sites (Rouhani, chapter 5).

The textbook recursion for several ports subtracts nearly equal numbers and fails at a few hundred vehicles. The same
means follow here from the arrival theorem and normalising constants kept as logarithms, with nothing subtracted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from evcs_gym.compiling import cached
from evcs_gym.errors import InputError
from evcs_gym.queueing.stationary import amounts, counts

_MOST_POPULATIONS = 2_000_000
_NO_POPULATION = -1  # where a class has no vehicle to take away; compiled code cannot hold None in an array


@dataclass(frozen=True, eq=False)
class ClosedMetrics:
    """The steady state of a fleet, as `closed_network` returns it.

    Attributes:
        cycles_per_hour: The cycles that the vehicles of each class complete in an hour, (classes,).
        response_hours: The mean time spent waiting and charging on one visit, (classes, sites).
        mean_present: The mean number of vehicles at each site, (classes, sites).

    Example:
        >>> fleet = closed_network(vehicles=[8, 4], road_hours=[5, 2], service_hours=[1.0], ports=[3])
        >>> fleet.cycles_per_hour.shape, fleet.response_hours.shape
        ((2,), (2, 1))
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
        visits: The mean number of visits in one cycle, (classes, sites). By default a vehicle visits every site once
            in each cycle, one after another. If it charges at only one of them, give the share that goes to each.

    Returns:
        The `cycles_per_hour` of all the vehicles of each class together, (classes,). Its `response_hours` are the hours
        that one visit takes, and `mean_present` the vehicles that wait or charge, both (classes, sites).

    Raises:
        InputError: If an argument is out of range, the shapes do not agree, or the classes are too many and too large.

    Example:
        >>> fleet = closed_network(vehicles=12, road_hours=5, service_hours=[2, 0.5], ports=[4, 2])
        >>> fleet.cycles_per_hour.round(3).tolist()
        [1.512]

        Ten vans that each go to one of two depots after six hours on the road:

        >>> vans = closed_network(10, road_hours=6, service_hours=[1.5, 1.5], ports=[1, 1], visits=[0.5, 0.5])
        >>> vans.response_hours.round(1).tolist()
        [[4.0, 4.0]]
    """
    fleet = np.atleast_1d(counts("vehicles", vehicles, least=1))
    stay_hours = np.atleast_1d(amounts("service_hours", service_hours, positive=True))
    road = amounts("road_hours", road_hours)
    servers = counts("ports", ports, least=1)
    visits_per_cycle = amounts("visits", visits)
    if math.prod((fleet + 1).tolist()) > _MOST_POPULATIONS:
        raise InputError(f"the product of the classes' sizes may be {_MOST_POPULATIONS:,} at most; merge some classes")
    try:
        road = np.broadcast_to(road, fleet.shape)
        servers = np.broadcast_to(servers, stay_hours.shape)
        visits_per_cycle = np.broadcast_to(visits_per_cycle, (len(fleet), len(stay_hours)))
    except ValueError as error:
        raise InputError(f"give road_hours by class, ports by site and visits by class and site: {error}") from None
    demand_hours = visits_per_cycle * stay_hours
    if not (road + demand_hours.sum(axis=1) > 0).all():
        raise InputError("a class spends no time anywhere; give it road_hours or visits")
    cycles, departures_awaited = _solve(fleet, road, demand_hours, servers)
    response = stay_hours * (1 + departures_awaited / servers)
    return ClosedMetrics(cycles, response, cycles[:, None] * visits_per_cycle * response)


def _solve(
    fleet: np.ndarray, road_hours: np.ndarray, demand_hours: np.ndarray, ports: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each class's cycles per hour, and the departures that its vehicles must await at each site on average.

    A population is a number of vehicles in each class. The arrays of constants have an entry for every population up
    to the whole fleet, which comes last.
    """
    populations = np.indices(fleet + 1).reshape(len(fleet), -1)
    strides = np.cumprod([1, *(fleet[:0:-1] + 1)])[::-1, None]
    # For each population and class, the index of the population with one vehicle of that class fewer.
    one_fewer = np.where(populations > 0, np.arange(populations.shape[1]) - strides, _NO_POPULATION).T.copy()
    road_only = (xlogy(populations, road_hours[:, None]) - gammaln(populations + 1)).sum(axis=0)
    with np.errstate(divide="ignore"):
        log_demand = np.log(demand_hours.T.copy())

    def with_site(constants: np.ndarray, site: int) -> np.ndarray:
        return _add_site(constants, one_fewer, log_demand[site], min(ports[site], fleet.sum() + 1))

    def with_sites(constants: np.ndarray, sites: range) -> np.ndarray:
        for site in sites:
            constants, _ = with_site(constants, site)
        return constants

    def weighted_by_line(constants: np.ndarray, sites: range) -> list[np.ndarray]:
        """Return each site's weighted constants when it is added last. Halving shares the work of adding the others."""
        if len(sites) == 1:
            _, weighted = with_site(constants, sites[0])
            return [weighted]
        left, right = sites[: len(sites) // 2], sites[len(sites) // 2 :]
        of_left = weighted_by_line(with_sites(constants, right), left)
        return of_left + weighted_by_line(with_sites(constants, left), right)

    all_sites = range(len(ports))
    constants = with_sites(road_only, all_sites)
    others = one_fewer[-1]  # by the arrival theorem, an arriving vehicle finds the steady state of the fleet without it
    weighted = np.array(weighted_by_line(road_only, all_sites))
    return np.exp(constants[others] - constants[-1]), np.exp(weighted[:, others] - constants[others]).T


@cached
def _one_more(values: np.ndarray, one_fewer: np.ndarray, log_demand: np.ndarray) -> float:
    """Return log Σ over the classes of demand × exp(the value with one vehicle of the class fewer)."""
    total = -np.inf
    for vehicle_class in range(len(one_fewer)):
        if one_fewer[vehicle_class] != _NO_POPULATION:
            total = np.logaddexp(total, log_demand[vehicle_class] + values[one_fewer[vehicle_class]])
    return total


@cached
def _add_site(constants: np.ndarray, one_fewer: np.ndarray, log_demand: np.ndarray, ports: int) -> np.ndarray:
    """Return the log normalising constants with a site added, and the same weighted by the site's line.

    The weight is max(0, vehicles there − ports + 1), which is the number of departures that an arrival must await.
    """
    result = np.full((2, len(constants)), -np.inf)
    term = constants.copy()
    for k in range(1, ports + 1):  # `term` is the weight of exactly k − 1 vehicles at the site
        for n in range(len(term) - 1, -1, -1):
            result[0, n] = np.logaddexp(result[0, n], term[n])
            term[n] = _one_more(term, one_fewer[n], log_demand) - math.log(k)
    for n in range(len(term)):  # from `ports` vehicles on, the weights are geometric
        term[n] = np.logaddexp(term[n], _one_more(term, one_fewer[n], log_demand) - math.log(ports))
        result[0, n] = np.logaddexp(result[0, n], term[n])
        result[1, n] = np.logaddexp(term[n], _one_more(result[1], one_fewer[n], log_demand) - math.log(ports))
    return result
