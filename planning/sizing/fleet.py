"""Ports for a closed fleet under limits on response time, at quadratic cost (Rouhani 5.12)."""

import heapq
import time
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.optimize import minimize

from evcs_gym.coupling import rates_at
from evcs_gym.queueing import ClosedMetrics, closed_network
from evcs_gym.scenario import ScenarioLike, load_scenario
from evcs_gym.scenario.fields import MAX_CHARGERS, Amount, Positive, Table
from planning.costs import cost_notes, unit_costs
from planning.results import InfeasibleError, Plan, Status
from planning.service_check import service_row, simulate_service
from planning.sizing.sizes import charger_range, station_rows


@dataclass(frozen=True, eq=False)
class FleetProblem:
    """Arrays have one value a site."""

    vehicles: int
    road_hours: float
    service_hours: np.ndarray
    visits: np.ndarray
    """On one cycle."""
    least_ports: np.ndarray
    most_ports: np.ndarray
    """By space and by the transformer (5.12b, d)."""
    max_response_hours: np.ndarray
    linear_cost: np.ndarray
    """Of k ports: linear × k + quadratic × k²."""
    quadratic_cost: np.ndarray
    max_total_hours: float = np.inf
    """On the sum of the sites' response times (5.12f)."""

    def analyse(self, ports: np.ndarray) -> ClosedMetrics:
        return closed_network(self.vehicles, self.road_hours, self.service_hours, ports, self.visits)

    def cost(self, ports: np.ndarray) -> float:
        return float(self.linear_cost @ ports + self.quadratic_cost @ ports**2)


def solve_fleet(problem: FleetProblem, time_limit: float = 30.0) -> tuple[np.ndarray, Status]:
    """The cheapest whole numbers of ports, by exact analysis.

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
    """Fractional ports by (5.13): each site's response is fitted as α·kᵝ, with the other sites at `near`."""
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


class FleetOptions(Table):
    vehicles: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """By default as many as give the scenario's mean demand when nobody waits."""
    road_hours: Positive = 5.0
    """Between two charges."""
    max_wait_minutes: Amount = 10.0
    """A site's limit on response time is this and its mean service time."""
    max_total_hours: Positive | None = None
    quadratic_share: Amount = 0.02
    """k ports cost the charger's price × (k + share × k²)."""


def size_fleet(
    scenario: ScenarioLike, options: FleetOptions | None = None, *, seed: int = 0, time_limit: float = 30.0
) -> Plan:
    """The scenario's stations are the sites, visited in proportion to their demand."""
    scenario, options = load_scenario(scenario), options or FleetOptions()
    stations, demand = scenario.stations, rates_at(scenario, -1.0).mean(axis=0).clip(1e-9)
    hours, shares, price = (
        1 / np.array([s.service_rate for s in stations]),
        demand / demand.sum(),
        unit_costs(scenario)[1],
    )
    vehicles = options.vehicles or max(round(demand.sum() * (options.road_hours + shares @ hours)), 1)
    waits = np.array(
        [options.max_wait_minutes if s.site.max_wait_minutes is None else s.site.max_wait_minutes for s in stations]
    )
    least, most = np.array([charger_range(s) for s in stations]).T
    costs = (price, price * options.quadratic_share, options.max_total_hours or np.inf)
    problem = FleetProblem(vehicles, options.road_hours, hours, shares, least, most, hours + waits / 60, *costs)
    ports, status = solve_fleet(problem, time_limit)
    exact, relaxed = problem.analyse(ports), power_law_relaxation(problem, ports)
    rounded = problem.analyse(np.ceil(relaxed - 1e-6).astype(int)).response_hours[0]
    rates = exact.cycles_per_hour[0] * shares
    plan = scenario.replace(
        stations=[
            s.replace(
                kind="parking" if s.kind == "wireless" else s.kind,
                chargers=int(k),
                waiting_places=int(np.clip(vehicles - k, 0, MAX_CHARGERS)),
                arrivals_per_hour=[rate] * scenario.profile_slots,
                weekend_arrivals_per_hour=None,
            )
            for s, k, rate in zip(stations, ports, rates, strict=True)
        ],
        classes=[c.replace(quality_sensitivity=0, cross_quality_sensitivity={}) for c in scenario.classes],
    )
    counts, service = simulate_service(plan, seed), []
    for i, name in enumerate(scenario.names):
        simulated, margin = counts.pooled().wait_minutes(np.array([i]))
        promised = 60 * (exact.response_hours[0, i] - hours[i])
        service.append(service_row(f"{name}: wait, minutes", waits[i], promised, simulated[0], margin[0]))
    comparison = [
        {
            "station": name,
            "power_law_ports": float(relaxed[i]),
            "wait_minutes_if_rounded_up": float(60 * (rounded[i] - hours[i])),
        }
        for i, name in enumerate(scenario.names)
    ]
    notes = (
        f"{vehicles} vehicles spend {options.road_hours:g} h on the road "
        "between charges; the promised waits are exact.",
        "The simulator has no closed fleet. The plan's drivers arrive at the fleet's rate but do not slow down when "
        "lines grow, so the simulated waits are longer, and no ports are added for them.",
        *cost_notes(scenario),
    )
    facts = {"capital_cost": status.objective, "vehicles": vehicles, "cycles_per_hour": float(exact.cycles_per_hour[0])}
    rows = [
        row | {"cost": float(cost)}
        for row, cost in zip(station_rows(plan), costs[0] * ports + costs[1] * ports**2, strict=True)
    ]
    return Plan(plan, "fleet", status, facts, {"stations": rows, "service": service, "power_law": comparison}, notes)
