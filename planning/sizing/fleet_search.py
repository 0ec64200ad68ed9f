"""The cheapest ports for a closed fleet under limits on response time, at quadratic cost (Rouhani, problem 5.12)."""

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

    def cost(self, ports: np.ndarray) -> float:
        """Return the cost of these ports."""
        return float(self.linear_cost @ ports + self.quadratic_cost @ ports**2)


def solve_fleet(problem: FleetProblem, time_limit: float = 30.0) -> tuple[np.ndarray, Status]:
    """Find the cheapest whole numbers of ports, by exact analysis.

    Ports at one site speed the fleet up and so can only lengthen the other sites' lines. A site that misses its limit
    therefore needs another port whatever the others get, and only the limit on the total leaves choices to search.
    """
    started = time.monotonic()

    def settled(ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        while True:
            response = problem.analyse(ports).response_hours[0]
            late = response > problem.max_response_hours + 1e-9
            if not late.any() or (ports + late > problem.most_ports).any():
                return ports, response
            ports = ports + late

    ports, response = settled(np.array(problem.least_ports))
    if (late := (response > problem.max_response_hours + 1e-9) & (ports >= problem.most_ports)).any():
        site = int(late.argmax())
        raise InfeasibleError(
            f"site {site + 1} answers in {response[site]:.3g} h with all {ports[site]} ports that fit, above its limit "
            f"of {problem.max_response_hours[site]:.3g} h; relax it or raise the site's space or transformer"
        )
    frontier, seen = [(problem.cost(ports), tuple(ports))], {tuple(ports)}
    while frontier and problem.service_hours.sum() <= problem.max_total_hours:
        bound, start = heapq.heappop(frontier)
        ports, response = settled(np.array(start))
        if (response > problem.max_response_hours + 1e-9).any():
            continue
        if timed_out := time.monotonic() - started > time_limit:  # finish greedily
            frontier, seen = [], set()
        if tuple(ports) == start and response.sum() <= problem.max_total_hours:
            return ports, Status(bound, None if timed_out else bound, time.monotonic() - started, timed_out=timed_out)
        following = (
            [ports] if tuple(ports) != start else ports + np.eye(len(ports), dtype=int)[ports < problem.most_ports]
        )
        if timed_out and len(following) > 1:
            following = [min(following, key=lambda more: problem.analyse(more).response_hours.sum())]
        for more in following:
            if tuple(more) not in seen and (more <= problem.vehicles).all():
                seen.add(tuple(more))
                heapq.heappush(frontier, (problem.cost(more), tuple(more)))
    raise InfeasibleError(
        f"the response times cannot add up to {problem.max_total_hours:g} h or less; relax that limit"
    )


def power_law_relaxation(problem: FleetProblem, near: np.ndarray) -> np.ndarray:
    """Return fractional ports by (5.13). Each site's response is fitted as α·kᵝ, with the other sites at `near`."""
    fits = []
    for site, count in enumerate(near):
        tried = np.unique(np.geomspace(max(count // 2, 1), 2 * count, 8).round()).astype(int)
        times = [
            problem.analyse(np.where(np.arange(len(near)) == site, k, near)).response_hours[0, site] for k in tried
        ]
        fits.append(np.polyfit(np.log(tried), np.log(times), 1))
    powers, logs = np.array(fits).T

    def room(ports: np.ndarray) -> np.ndarray:
        response = np.exp(logs) * ports**powers
        return np.append(
            np.minimum(problem.max_response_hours, 1e6) - response, min(problem.max_total_hours, 1e6) - response.sum()
        )

    bounds = list(zip(problem.least_ports, problem.most_ports, strict=True))
    unit = max(problem.cost(near), 1e-9)
    return minimize(lambda k: problem.cost(k) / unit, near, bounds=bounds, constraints={"type": "ineq", "fun": room}).x
