"""A plan by the robust, stochastic or nominal model, simulated at usual and at design demand."""

import numpy as np

from evcs_gym.queueing import erlang_b
from planning.economics.today import with_drivers_today
from planning.operation.service_check import ServiceRow, simulate_service, worst_slot_row
from planning.siting import robust
from planning.siting.on_the_way import OnTheWay, summed_by
from planning.siting.reporting import plan_of
from planning.siting.sites import spread_out, vehicles_by_node
from planning.siting.stations import drivers_in_thesis, merged, scenario_of
from planning.siting.world import World
from planning.solving.results import InfeasibleError, Plan

_DEMAND_POINTS, _SAMPLES, _COST_PER_KM = 46, 100, 0.1
_PAPER_SERVICE = {"service": {"distribution": "triangular", "minutes": (20, 30, 40)}}


def robust_problem(way: OnTheWay, nodes: np.ndarray, seed: int) -> tuple[robust.RobustProblem, np.ndarray]:
    """Return the problem of the busiest hour with costs a day, and the demand points' arrivals in every hour.

    Raises:
        InfeasibleError: If competitors serve all of the demand.
    """
    world, options, network, by_node = way.world, way.world.options, way.network, vehicles_by_node(way.drivers)
    daily = by_node.sum(axis=0)
    if not daily.sum() > 1e-6:
        raise InfeasibleError(f"{options.method} builds no station, as competitors have room for all fast charging")
    points = spread_out(network, daily, daily > 0, np.zeros(len(daily), bool), _DEMAND_POINTS)
    rates = summed_by(by_node, network.distances_km(points).argmin(axis=0), len(points))
    demand = peak = rates.max(axis=0)
    if options.method == "stochastic":
        demand = peak * np.random.default_rng(seed).normal(1, options.deviation, (_SAMPLES, len(peak))).clip(0)
    prices, days, existing = world.prices("fast"), world.costs.days, way.existing_chargers[nodes]
    problem = robust.RobustProblem(
        demand,
        options.deviation * peak,
        options.gamma if options.method == "robust" else 0.0,
        _COST_PER_KM * network.distances_km(nodes)[:, points].clip(max=1e5) * rates.sum(axis=0) / peak.clip(1e-12),
        (way.site_costs(prices.site)[nodes] - existing * prices.charger) / days,  # existing chargers are paid for
        prices.charger / days + prices.upkeep / 365,
        int(max(100, 1.5 * peak.max(), existing.max())),
        existing,
        service_rate=2.0 if way.follows_paper else way.service_rate,
        loss=options.loss,
        linear_rule=options.linear_rule,
    )
    return problem, rates


def plan_by_loss(world: World, seed: int) -> Plan:
    """Choose the cheapest fast stations that lose few drivers, and simulate them."""
    way, options = OnTheWay(world), world.options
    nodes = way.candidate_nodes()
    problem, by_point = robust_problem(way, nodes, seed)
    assignment, status = robust.solve_robust(problem, options.time_limit)
    chargers, rates = problem.chargers(assignment), summed_by(by_point, assignment, len(nodes))
    opened, stations = np.flatnonzero(chargers), []
    for i in opened:
        if way.follows_paper:
            drivers = drivers_in_thesis("fast", rates[:, i]) | _PAPER_SERVICE
        else:
            drivers = way.fast_drivers(nodes[i], rates[:, i])
        stations.append(merged(way.at_node(nodes[i]), drivers, {"chargers": chargers[i]}))
    scenario = scenario_of(world, options.method, stations + way.slow_stations)
    if len(existing := np.flatnonzero(problem.existing)):  # without the plan, drivers go to the nearest of these
        nearest = problem.travel_cost[existing].argmin(axis=0)
        scenario = with_drivers_today(scenario, summed_by(by_point, nearest, len(existing)))

    worst = problem.worst_rates(assignment)[opened]
    at_design = [s.replace(arrivals_per_hour=[rate] * 24) for s, rate in zip(scenario.stations, worst, strict=False)]
    service = []
    for name, case, peak in (
        ("usual day, worst slot", scenario, rates.max(axis=0)[opened]),
        ("design demand", scenario.replace(stations=at_design, distances_km={}), worst),
    ):
        loss = peak @ erlang_b(peak / problem.service_rate, chargers[opened]) / peak.sum()
        counts = simulate_service(case, seed)
        by_slot = (counts if case is scenario else counts.pooled()).throughput(np.arange(len(opened)), "first-try")
        promised = 1 - (options.loss if options.linear_rule else loss)
        row = worst_slot_row(f"{name}: throughput (first-try)", 1 - options.loss, promised, by_slot, highest=False)
        service.append(ServiceRow(**row))  # type: ignore[arg-type]
    note = (
        f"The objective is a day's cost: sites and chargers over {world.costs.years} years, their maintenance, and an "
        f"assumed {_COST_PER_KM:g} a km that drivers go. Demand is that of the busiest hour, "
        f"± {options.deviation:.0%}, with Γ = {problem.gamma:g}."
    )
    numbers = {"candidates": len(nodes), "demand_points": len(assignment)}
    return plan_of(world, scenario, status, {"service": service}, [note], **numbers)
