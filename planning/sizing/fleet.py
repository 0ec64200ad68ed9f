"""Sizing a scenario's stations for a closed fleet, whose vehicles cannot arrive again while they wait."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from evcs_gym.analysis import rates_at
from evcs_gym.errors import InputError
from evcs_gym.scenario import Amount, Positive, Scenario, ScenarioLike, Table, load_scenario, unsupported
from planning.costs import added_charger_cost, charger_price, cost_notes, equipment_costs
from planning.operation.service_check import ServiceRow, simulate_service
from planning.sizing.fleet_search import FleetProblem, power_law_relaxation, solve_fleet
from planning.sizing.network import queue_model_note
from planning.sizing.simulated_search import needs_simulated_search
from planning.sizing.sizes import Records, charger_range, station_records
from planning.sizing.wait_limit import places_for_nearly_all
from planning.solving.results import Plan, Record


class FleetOptions(Table):
    """The settings of the method `fleet`, which `SizeOptions.fleet` holds. A port is a charger.

    Example:
        >>> from planning import SizeOptions
        >>> SizeOptions(method="fleet", fleet=FleetOptions(vehicles=40)).fleet.road_hours
        5.0
    """

    vehicles: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """The size of the fleet. By default it is the size that gives the scenario's mean demand when nobody waits."""
    road_hours: Positive = 5.0
    """The mean time on the road between two charges."""
    max_wait_minutes: Amount = 10.0
    """The longest mean wait at a site. By default it is that of the sizing options."""
    max_total_hours: Positive | None = None
    """A limit on the sum of the sites' response times, each of which is the wait and the time on a port."""
    quadratic_share: Amount = 0.02
    """k ports cost the charger's price × (k + this share × k²)."""


@dataclass(frozen=True)
class FleetSummary(Record):
    """The headline numbers of the method `fleet`.

    Attributes:
        capital_cost: The cost of the new ports and waiting places, with their grid connection.
        vehicles: The size of the fleet.
        cycles_per_hour: How many of its vehicles charge in an hour, at all sites together.

    Example:
        >>> FleetSummary(capital_cost=250_000, vehicles=30, cycles_per_hour=5.5).vehicles
        30
    """

    capital_cost: float
    vehicles: int
    cycles_per_hour: float


@dataclass(frozen=True)
class PowerLawAnswer(Record):
    """A site's fractional ports by Rouhani's power-law relaxation, and the wait if all sites round theirs up."""

    station: str
    power_law_ports: float
    wait_minutes_if_rounded_up: float


def size_fleet(
    scenario: ScenarioLike, options: FleetOptions | None = None, *, seed: int = 0, time_limit: float = 30.0
) -> Plan:
    """Size the stations for a fleet that visits them in proportion to their demand. See `size` for the arguments."""
    scenario = load_scenario(scenario)
    options = options or FleetOptions()
    problem = _problem(scenario, options)
    ports, status = solve_fleet(problem, time_limit)
    exact = problem.analyse(ports)
    plan = _with_fleet(scenario, ports, exact.cycles_per_hour[0] * problem.visits, problem.vehicles, options)

    def wait_minutes(response_hours: np.ndarray) -> list[float]:
        return (60 * (response_hours - problem.service_hours)).round(9).tolist()

    limits = wait_minutes(problem.max_response_hours)
    promised = wait_minutes(exact.response_hours[0])
    relaxed = power_law_relaxation(problem, ports)
    if_rounded_up = wait_minutes(problem.analyse(np.ceil(relaxed - 1e-6).astype(int)).response_hours[0])
    counts = simulate_service(plan, seed).pooled()
    service, comparison = [], []
    for i, name in enumerate(scenario.names):
        (simulated,), (margin,) = counts.wait_minutes(np.array([i]))
        service.append(ServiceRow(f"{name}: wait, minutes", limits[i], promised[i], float(simulated), float(margin)))
        comparison.append(PowerLawAnswer(name, float(relaxed[i]), if_rounded_up[i]))
    notes = (
        f"{problem.vehicles} vehicles spend {options.road_hours:g} h on the road between charges.",
        queue_model_note(scenario),
        "The simulator has no closed fleet. The plan's drivers arrive at the fleet's rate but do not slow down when "
        "lines grow, so the simulated waits are longer, and no ports are added for them.",
        "The objective is the quadratic cost of all ports. Each site's charger_cost is its new ports' mean price.",
        *cost_notes(scenario),
    )
    summary = FleetSummary(float(equipment_costs(plan).sum()), problem.vehicles, float(exact.cycles_per_hour[0]))
    records: Records = {"stations": station_records(plan), "service": service, "power_law": comparison}
    return Plan.of(plan, "fleet", status, summary, records, notes)


def _problem(scenario: Scenario, options: FleetOptions) -> FleetProblem:
    stations = scenario.stations
    reasons = unsupported(scenario, "queue_formulas") if needs_simulated_search(scenario) else []
    if competitors := [station.name for station in stations if station.site.competitor]:
        reasons.append(f"station {competitors[0]!r} is a competitor's")
    if reasons:
        raise InputError(
            f"{scenario.name}: the method 'fleet' is for a steady fleet at its own sites, but {' and '.join(reasons)}; "
            "use the method 'network' or 'wait-limit'"
        )
    demand = rates_at(scenario, scenario.reference_actions).mean(axis=0).clip(1e-9)
    shares = demand / demand.sum()
    hours = 1 / np.array([station.service_rate for station in stations])
    vehicles = options.vehicles
    if vehicles is None:  # by Little's law
        vehicles = max(round(demand.sum() * (options.road_hours + shares @ hours)), 1)
    waits = [options.max_wait_minutes if s.site.max_wait_minutes is None else s.site.max_wait_minutes for s in stations]
    least, most = np.array([charger_range(s) for s in stations]).T
    return FleetProblem(
        vehicles=vehicles,
        road_hours=options.road_hours,
        service_hours=hours,
        visits=shares,
        least_ports=least,
        most_ports=most,
        max_response_hours=hours + np.array(waits) / 60,
        linear_cost=np.array([added_charger_cost(scenario.costs, s, s.power_kw, s.efficiency) for s in stations]),
        quadratic_cost=options.quadratic_share * np.array([charger_price(scenario.costs, s) for s in stations]),
        max_total_hours=np.inf if options.max_total_hours is None else options.max_total_hours,
    )


def _with_fleet(
    scenario: Scenario, ports: np.ndarray, rates: np.ndarray, vehicles: int, options: FleetOptions
) -> Scenario:
    """Return the scenario with these ports, the fleet's steady demand, and the quadratic cost as each site's price."""
    stations = []
    for station, count, rate in zip(scenario.stations, ports.tolist(), rates.tolist(), strict=True):
        places = min(places_for_nearly_all(np.array([rate]), station.service_rate, count), max(vehicles - count, 0))
        # Going from e to k ports adds k² − e² to the square, which is k + e for each new port.
        surcharge = options.quadratic_share * (count + station.site.existing_chargers)
        stations.append(
            station.replace(
                kind="parking" if station.kind == "wireless" else station.kind,
                chargers=count,
                waiting_places=places,
                arrivals_per_hour=[rate] * scenario.profile_slots,
                weekend_arrivals_per_hour=None,
                site=station.site.replace(charger_cost=charger_price(scenario.costs, station) * (1 + surcharge)),
            )
        )
    classes = [each.replace(quality_sensitivity=0, cross_quality_sensitivity={}) for each in scenario.classes]
    return scenario.replace(stations=stations, classes=classes)
