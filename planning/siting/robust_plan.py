"""A plan by the robust, stochastic or nominal model, simulated at usual and at design demand."""

import numpy as np

from evcs_gym.queueing import erlang_b
from planning.economics import Lifetime
from planning.results import Plan
from planning.service_check import simulate_service, worst_slot_row
from planning.siting import robust
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites, candidate_nodes, spread_out, vehicles_by_node
from planning.siting.stations import scenario_of, station_at
from planning.siting.zone_plans import CAPITAL_PER_DAILY_COST, summed_by, zone_plan
from planning.traffic import RouteFlows

_DEMAND_POINTS, _SAMPLES = 46, 100


def robust_problem(
    flows: RouteFlows, nodes: np.ndarray, options: SiteOptions, sites: Sites, seed: int
) -> tuple[robust.RobustProblem, np.ndarray]:
    """For the busiest hour, with costs a day; and the points' rates in every hour."""
    network, by_node = flows.network, options.adoption.share("any") * vehicles_by_node(flows)
    daily = by_node.sum(axis=0)
    points = spread_out(network, daily, daily > 0, daily < 0, _DEMAND_POINTS)
    rates = summed_by(by_node, network.distances_km(points).argmin(axis=0), len(points))
    demand = peak = rates.max(axis=0)
    if options.method == "stochastic":
        demand = peak * np.random.default_rng(seed).normal(1, options.deviation, (_SAMPLES, len(peak))).clip(0)
    problem = robust.RobustProblem(
        demand,
        options.deviation * peak,
        options.gamma if options.method == "robust" else 0.0,
        0.1 * network.distances_km(nodes)[:, points].clip(max=1e5) * rates.sum(axis=0) / peak,
        sites.costs(network, 100_000.0)[nodes] / CAPITAL_PER_DAILY_COST,
        40_000 / CAPITAL_PER_DAILY_COST,
        int(max(100, 1.5 * peak.max())),
        sites.masks(network)[1][nodes],
        loss=options.loss,
        linear_rule=options.linear_rule,
    )
    return problem, rates


def plan_by_loss(flows: RouteFlows, options: SiteOptions, sites: Sites, seed: int) -> Plan:
    nodes = candidate_nodes(flows, sites, options.max_sites)
    problem, by_point = robust_problem(flows, nodes, options, sites, seed)
    assignment, status = robust.solve_robust(problem, options.time_limit)
    chargers, rates = problem.chargers(assignment), summed_by(by_point, assignment, len(nodes))
    opened, triangular = np.flatnonzero(chargers), {"distribution": "triangular", "minutes": (20, 30, 40)}
    stations = [
        station_at(
            flows.network,
            "fast",
            nodes[i],
            rates[:, i],
            chargers=chargers[i],
            service=triangular,
            site={"fixed_cost": round(problem.site_cost[i] * CAPITAL_PER_DAILY_COST)},
        )
        for i in opened
    ]
    scenario = scenario_of(flows.network, options.method, stations)
    worst = problem.worst_rates(assignment)[opened]
    pressed = scenario.replace(
        stations=[s.replace(arrivals_per_hour=[rate]) for s, rate in zip(scenario.stations, worst, strict=True)],
        energy={},
    )
    service = []
    for name, case, peak in (
        ("usual day, worst slot", scenario, rates.max(axis=0)[opened]),
        ("design demand", pressed, worst),
    ):
        losses = (
            options.loss
            if options.linear_rule
            else peak @ erlang_b(peak / problem.service_rate, chargers[opened]) / peak.sum()
        )
        by_slot = simulate_service(case, seed).throughput(np.arange(len(opened)), "first-try")
        service.append(
            worst_slot_row(f"{name}: throughput (first-try)", 1 - options.loss, 1 - losses, by_slot, highest=False)
        )
    note = (
        "The objective is a day's cost: 100,000 a site and 40,000 a charger "
        f"over {Lifetime().years} years, and 0.1 a km "
        "driven, all assumed. Demand is that of the busiest hour, ± "
        f"{options.deviation:.0%}, with Γ = {problem.gamma:g}."
    )
    return zone_plan(
        scenario, options, status, {"candidates": len(nodes), "demand_points": len(assignment)}, service, note
    )
