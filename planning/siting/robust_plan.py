"""A plan by the robust, stochastic or nominal model, simulated at usual and at design demand."""

import numpy as np

from evcs_gym.queueing import erlang_b
from evcs_gym.scenario import Scenario
from planning.economics.today import with_drivers_today
from planning.operation.service_check import ServiceRow, simulate_service, worst_slot_row
from planning.siting import robust
from planning.siting.on_the_way import OnTheWay, spread_out, summed_by
from planning.siting.reporting import plan_of
from planning.siting.stations import drivers_in_thesis, merged, scenario_of
from planning.siting.world import World
from planning.solving.results import Plan
from planning.traffic.charging_demand import vehicles_by_node

_DEMAND_POINTS = 46
_SAMPLES = 100
_COST_PER_KM = 0.1
_UNREACHABLE_KM = 1e5

# The sessions of Wu et al.
_PAPER_SERVICE_RATE = 2.0
_PAPER_SERVICE = {"service": {"distribution": "triangular", "minutes": (20, 30, 40)}}


def robust_problem(way: OnTheWay, nodes: np.ndarray, seed: int) -> tuple[robust.RobustProblem, np.ndarray]:
    """Return the problem of the busiest hour with costs a day, and the demand points' arrivals in every hour.

    Raises:
        InfeasibleError: If competitors serve all of the demand.
    """
    way.check_drivers_are_left()
    world, options, network = way.world, way.world.options, way.network
    by_node = vehicles_by_node(way.drivers)
    daily = by_node.sum(axis=0)
    points = spread_out(network, daily, daily > 0, _DEMAND_POINTS)
    rates = summed_by(by_node, network.distances_km(points).argmin(axis=0), len(points))
    demand = peak = rates.max(axis=0)
    if options.method == "stochastic":
        demand = peak * np.random.default_rng(seed).normal(1, options.deviation, (_SAMPLES, len(peak))).clip(0)
    prices = world.prices("fast")
    existing = way.existing_chargers[nodes]
    km = network.distances_km(nodes)[:, points].clip(max=_UNREACHABLE_KM)
    problem = robust.RobustProblem(
        demand=demand,
        deviation=options.deviation * peak,
        gamma=options.gamma if options.method == "robust" else 0.0,
        travel_cost=_COST_PER_KM * km * rates.sum(axis=0) / peak.clip(1e-12),  # of a day, for each driver of the peak
        site_cost=way.fixed_costs(nodes, prices.site, prices.charger) / world.costs.days,
        charger_cost=world.charger_cost_a_day("fast"),
        max_chargers=int(max(100, 1.5 * peak.max(), existing.max())),
        existing=existing,
        service_rate=_PAPER_SERVICE_RATE if way.follows_paper else way.service_rates(nodes),
        loss=options.loss,
        linear_rule=options.linear_rule,
    )
    return problem, rates


def plan_by_loss(world: World, seed: int) -> Plan:
    """Choose the cheapest fast stations that lose few drivers, and simulate them."""
    way = OnTheWay(world)
    options = world.options
    nodes = way.candidate_nodes()
    problem, by_point = robust_problem(way, nodes, seed)
    assignment, status = robust.solve_robust(problem, options.time_limit)
    chargers = problem.chargers(assignment)
    rates = summed_by(by_point, assignment, len(nodes))
    stations = []
    for i in np.flatnonzero(chargers):
        if way.follows_paper:
            drivers = drivers_in_thesis("fast", rates[:, i]) | _PAPER_SERVICE
        else:
            drivers = way.fast_drivers(nodes[i], rates[:, i])
        stations.append(merged(way.fast_station(nodes[i]), drivers, {"chargers": chargers[i]}))
    scenario = scenario_of(world, options.method, stations + way.slow_stations)
    existing = np.flatnonzero(problem.existing)
    if len(existing) > 0:  # without the plan, drivers go to the nearest of these
        nearest = problem.travel_cost[existing].argmin(axis=0)
        scenario = with_drivers_today(scenario, summed_by(by_point, nearest, len(existing)))
    service = _service(problem, assignment, rates.max(axis=0), scenario, seed)
    note = (
        f"The objective is a day's cost: sites and chargers over {world.costs.years} years, their maintenance, and an "
        f"assumed {_COST_PER_KM:g} a km that drivers go. Demand is that of the busiest hour, "
        f"± {options.deviation:.0%}, with Γ = {problem.gamma:g}."
    )
    numbers = {"candidates": len(nodes), "demand_points": len(assignment)}
    return plan_of(world, scenario, status, {"service": service}, [note], **numbers)


def _service(
    problem: robust.RobustProblem, assignment: np.ndarray, usual_peaks: np.ndarray, scenario: Scenario, seed: int
) -> list[ServiceRow]:
    """Return the promised and the simulated throughput on a usual day, and with the worst demand lasting all day."""
    chargers = problem.chargers(assignment)
    opened = np.flatnonzero(chargers)
    worst = problem.worst_rates(assignment)[opened]
    stations = [s.replace(arrivals_per_hour=[rate] * 24) for s, rate in zip(scenario.stations, worst, strict=False)]
    at_design = scenario.replace(stations=stations, distances_km={})
    rows = []
    for name, rates, counts in (
        ("usual day, worst slot", usual_peaks[opened], simulate_service(scenario, seed)),
        ("design demand", worst, simulate_service(at_design, seed).pooled()),
    ):
        loss = problem.loss  # the linear rule claims just that
        if not problem.linear_rule:
            loss = rates @ erlang_b(rates / problem.service_rates[opened], chargers[opened]) / rates.sum()
        by_slot = counts.throughput(np.arange(len(opened)), "first-try")
        row = worst_slot_row(f"{name}: throughput (first-try)", 1 - problem.loss, 1 - loss, by_slot, highest=False)
        rows.append(ServiceRow(**row))  # type: ignore[arg-type]
    return rows
