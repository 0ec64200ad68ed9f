"""The cheapest ports for a closed fleet under limits on response time, at quadratic cost.

This is problem 5.12 of Rouhani's thesis, and the equation numbers here are from that thesis.
"""

import heapq
import time
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from evcs_gym.queueing import ClosedMetrics, closed_network
from planning.solving.results import InfeasibleError, Status


@dataclass(frozen=True, eq=False)
class FleetProblem:
    """A fleet whose vehicles drive, and then charge at one of several sites. Each array has one value a site.

    Attributes:
        vehicles: The size of the fleet.
        road_hours: The mean time on the road between two charges.
        service_hours: The mean time on a port.
        visits: The visits to each site in one cycle of driving and charging.
        least_ports: The fewest ports.
        most_ports: The most ports that the space and the transformer allow (5.12b and d).
        max_response_hours: The limit on the time waiting and charging.
        linear_cost: k ports cost `linear_cost` × k + `quadratic_cost` × k².
        quadratic_cost: See `linear_cost`.
        max_total_hours: The limit on the sum of the sites' response times (5.12f).
    """

    vehicles: int
    road_hours: float
    service_hours: np.ndarray
    visits: np.ndarray
    least_ports: np.ndarray
    most_ports: np.ndarray
    max_response_hours: np.ndarray
    linear_cost: np.ndarray
    quadratic_cost: np.ndarray
    max_total_hours: float = np.inf

    def analyse(self, ports: np.ndarray) -> ClosedMetrics:
        """Return the exact response times and throughput with these ports."""
        return closed_network(self.vehicles, self.road_hours, self.service_hours, ports, self.visits)

    def is_late(self, response_hours: np.ndarray) -> np.ndarray:
        """Return for each site whether its response time is above its limit."""
        return response_hours > self.max_response_hours + 1e-9

    def cost(self, ports: np.ndarray) -> float:
        """Return the cost of these ports."""
        return float(self.linear_cost @ ports + self.quadratic_cost @ ports**2)


def solve_fleet(problem: FleetProblem, time_limit: float = 30.0) -> tuple[np.ndarray, Status]:
    """Find the cheapest whole numbers of ports, by exact analysis.

    Ports at one site speed the fleet up and so can only lengthen the other sites' lines. A site that misses its limit
    therefore needs another port whatever the others get, and only the limit on the total leaves choices to search.
    """
    started = time.monotonic()
    ports, response = _within_site_limits(problem, np.array(problem.least_ports))
    if (stuck := problem.is_late(response) & (ports >= problem.most_ports)).any():
        site = int(stuck.argmax())
        raise InfeasibleError(
            f"waiting and charging at site {site + 1} take {response[site]:.3g} h with all {ports[site]} ports that "
            f"fit, above its limit of {problem.max_response_hours[site]:.3g} h; relax the limit, or raise that "
            "station's site.max_chargers or site.max_power_kw"
        )
    # A best-first search: the first plan that comes off the heap and keeps every limit is the cheapest.
    frontier = [(problem.cost(ports), tuple(ports))]
    seen = {tuple(ports)}
    while frontier and problem.service_hours.sum() <= problem.max_total_hours:
        cost, start = heapq.heappop(frontier)
        ports, response = _within_site_limits(problem, np.array(start))
        if problem.is_late(response).any():
            continue
        timed_out = time.monotonic() - started > time_limit
        if timed_out:  # finish greedily from this plan
            frontier, seen = [], set()
        if tuple(ports) != start:
            following = [ports]
        elif response.sum() <= problem.max_total_hours:
            return ports, Status(cost, None if timed_out else cost, time.monotonic() - started, timed_out=timed_out)
        else:
            following = list(ports + np.eye(len(ports), dtype=int)[ports < problem.most_ports])
        if timed_out and len(following) > 1:
            following = [min(following, key=lambda more: problem.analyse(more).response_hours.sum())]
        for more in following:
            if tuple(more) not in seen and (more <= np.maximum(problem.vehicles, problem.least_ports)).all():
                seen.add(tuple(more))
                heapq.heappush(frontier, (problem.cost(more), tuple(more)))
    raise InfeasibleError(
        f"the response times cannot add up to {problem.max_total_hours:g} h or less; relax that limit"
    )


def _within_site_limits(problem: FleetProblem, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add ports to the sites that miss their limits until none does or one is full. Returns the response times too."""
    while True:
        response = problem.analyse(ports).response_hours[0]
        late = problem.is_late(response)
        if not late.any() or (ports + late > problem.most_ports).any():
            return ports, response
        ports = ports + late


def power_law_relaxation(problem: FleetProblem, near: np.ndarray) -> np.ndarray:
    """Return fractional ports by (5.13). Each site's response is fitted as α·kᵝ, with the other sites at `near`."""
    fits = []
    for site, count in enumerate(near):
        tried = np.unique(np.geomspace(max(count // 2, 1), 2 * count, 8).round()).astype(int)
        is_site = np.arange(len(near)) == site
        times = [problem.analyse(np.where(is_site, ports, near)).response_hours[0, site] for ports in tried]
        fits.append(np.polyfit(np.log(tried), np.log(times), 1))
    exponents, log_factors = np.array(fits).T
    limits = np.minimum(np.append(problem.max_response_hours, problem.max_total_hours), 1e6)  # SLSQP needs finite ones

    def room(ports: np.ndarray) -> np.ndarray:
        response = np.exp(log_factors) * ports**exponents
        return limits - np.append(response, response.sum())

    bounds = list(zip(problem.least_ports, problem.most_ports, strict=True))
    unit = max(problem.cost(near), 1e-9)
    return minimize(lambda k: problem.cost(k) / unit, near, bounds=bounds, constraints={"type": "ineq", "fun": room}).x
