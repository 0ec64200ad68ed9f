"""Plans by the methods that choose among candidate sites: profit, the models of Wu et al., and wait-limit."""

from dataclasses import replace
from typing import Any

import numpy as np

from evcs_gym.queueing import erlang_b
from evcs_gym.scenario import Scenario
from planning.costs import capital_costs
from planning.economics import Lifetime
from planning.results import Plan, Rows, Status
from planning.service_check import service_row, simulate_service, worst_slot_row
from planning.siting import charging_trips, profit, robust, wait_limit
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites, candidate_nodes, spread_out, vehicles_by_node
from planning.siting.stations import scenario_of, station_at
from planning.sizing.sizes import station_rows
from planning.sizing.wait_limit import places_for_nearly_all
from planning.traffic import RouteFlows

_CAPITAL_PER_DAILY_COST = Lifetime().days
_DEMAND_POINTS, _SAMPLES, _NEIGHBOURS = 46, 100, 5


def _summed_by(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    return values @ (groups[:, None] == np.arange(count))


def _plan(
    scenario: Scenario,
    options: SiteOptions,
    status: Status,
    facts: dict[str, Any],
    service: Rows,
    note: str,
    **tables: Rows,
) -> Plan:
    facts = {"capital_cost": float(capital_costs(scenario).sum())} | facts
    return Plan(
        scenario,
        options.method,
        status,
        facts,
        {"stations": station_rows(scenario), "service": service} | tables,
        (note,),
    )


def profit_problem(flows: RouteFlows, nodes: np.ndarray, options: SiteOptions, sites: Sites) -> profit.ProfitProblem:
    """Voronoi zones by road distance. Transfers follow the hour's traffic from a zone into the next, and fall with
    distance."""
    network, count = flows.network, len(nodes)
    km = network.distances_km(nodes)
    zone, between = km.argmin(axis=0), km[:, nodes].clip(1e-3)
    crossing = np.zeros((count, count, 24))
    np.add.at(crossing, (zone[network.tails], zone[network.heads]), flows.by_link().T @ flows.flows)
    pull = (crossing + crossing.swapaxes(0, 1) / 2).transpose(2, 0, 1) * ~np.eye(count, dtype=bool) / between
    pull *= np.argsort(np.argsort(-pull.sum(axis=0), axis=1), axis=1) < _NEIGHBOURS
    return profit.ProfitProblem(
        options.adoption.share("any") * _summed_by(vehicles_by_node(flows), zone, count),
        0.85 * pull / pull.sum(axis=2, keepdims=True).clip(1e-12),
        sites.costs(network, 150 * _CAPITAL_PER_DAILY_COST)[nodes] / _CAPITAL_PER_DAILY_COST,
        np.full(count, 35.0),
        np.full(count, 50),
        np.array(5000 // 120),
        sites.masks(network)[1][nodes],
    )


def plan_by_profit(flows: RouteFlows, options: SiteOptions, sites: Sites, seed: int) -> Plan:
    network, nodes = flows.network, candidate_nodes(flows, sites, options.max_sites)
    problem = profit_problem(flows, nodes, options, sites)
    plans = {
        "every profitable site": profit.every_profitable_site(problem),
        "remove and merge": profit.remove_and_merge(problem),
    }
    plan, status = profit.local_search(problem, plans["remove and merge"], options.time_limit)
    rates, opened = problem.offered(plan == 0), np.flatnonzero(plan)
    stations = [
        station_at(
            network,
            "fast",
            nodes[i],
            rates[:, i],
            chargers=plan[i],
            waiting_places=problem.waiting_places,
            power_kw=120,
            efficiency=1,
            mean_service_minutes=20,
            service={"distribution": "normal", "cv": 0.1},
            power_cap_kw=5000,
            transfer={
                f"fast-{network.nodes[nodes[j]]}": np.floor(problem.transfers[:, i, j] * 1e4) / 1e4
                for j in opened
                if problem.transfers[:, i, j].any()
            },
            site={
                "fixed_cost": round(problem.site_cost[i] * _CAPITAL_PER_DAILY_COST),
                "charger_cost": round(35 * _CAPITAL_PER_DAILY_COST),
                "waiting_place_cost": 0,
            },
        )
        for i in opened
    ]
    scenario = scenario_of(network, options.method, stations, overflow={"rule": "transfer"})
    counts, everyone, promised = (
        simulate_service(scenario, seed).pooled(),
        np.arange(len(opened)),
        problem.metrics(plan).served.sum(),
    )
    (share,), (margin,) = counts.throughput(everyone, "anywhere")
    served, error = rates[:, opened].sum() * np.array([share, margin])
    service = [
        service_row("drivers served a day (anywhere)", None, promised, served, error),
        service_row(
            "profit a day",
            None,
            status.objective,
            status.objective + problem.revenue * (served - promised),
            problem.revenue * error,
        ),
    ]
    comparison = [
        {"plan": name, "stations": int((p > 0).sum()), "chargers": int(p.sum()), "profit": float(problem.profit(p))}
        for name, p in (plans | {"local search": plan}).items()
    ]
    classes = dict(
        zip(
            ("never_profitable", "maybe_profitable", "always_profitable"),
            np.bincount(problem.classes(), minlength=4)[1:].tolist(),
            strict=True,
        )
    )
    note = (
        "As in Zhang et al.: a session of 40 kWh at 120 kW earns 5, a site costs 150 a day and a charger 35, with up "
        "to 50 chargers, 5,000 kW and 10 waiting places. 15% of blocked drivers are assumed to leave at once. The "
        "simulation serves more than is promised, as it gives drivers from zones without a station a second try too."
    )
    return _plan(scenario, options, status, {"candidates": len(nodes)} | classes, service, note, comparison=comparison)


def robust_problem(
    flows: RouteFlows, nodes: np.ndarray, options: SiteOptions, sites: Sites, seed: int
) -> tuple[robust.RobustProblem, np.ndarray]:
    """For the busiest hour, with costs a day; and the points' rates in every hour."""
    network, by_node = flows.network, options.adoption.share("any") * vehicles_by_node(flows)
    daily = by_node.sum(axis=0)
    points = spread_out(network, daily, daily > 0, daily < 0, _DEMAND_POINTS)
    rates = _summed_by(by_node, network.distances_km(points).argmin(axis=0), len(points))
    demand = peak = rates.max(axis=0)
    if options.method == "stochastic":
        demand = peak * np.random.default_rng(seed).normal(1, options.deviation, (_SAMPLES, len(peak))).clip(0)
    problem = robust.RobustProblem(
        demand,
        options.deviation * peak,
        options.gamma if options.method == "robust" else 0.0,
        0.1 * network.distances_km(nodes)[:, points].clip(max=1e5) * rates.sum(axis=0) / peak,
        sites.costs(network, 100_000.0)[nodes] / _CAPITAL_PER_DAILY_COST,
        40_000 / _CAPITAL_PER_DAILY_COST,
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
    chargers, rates = problem.chargers(assignment), _summed_by(by_point, assignment, len(nodes))
    opened, triangular = np.flatnonzero(chargers), {"distribution": "triangular", "minutes": (20, 30, 40)}
    stations = [
        station_at(
            flows.network,
            "fast",
            nodes[i],
            rates[:, i],
            chargers=chargers[i],
            service=triangular,
            site={"fixed_cost": round(problem.site_cost[i] * _CAPITAL_PER_DAILY_COST)},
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
    return _plan(scenario, options, status, {"candidates": len(nodes), "demand_points": len(assignment)}, service, note)


def wait_problem(
    flows: RouteFlows, nodes: np.ndarray, options: SiteOptions, sites: Sites, seed: int
) -> wait_limit.WaitProblem:
    trips = charging_trips.sample_charging_trips(flows, nodes, options.adoption.ev_share * flows.daily.sum(), seed)
    costs, existing = sites.costs(flows.network, 5000.0)[nodes], sites.masks(flows.network)[1][nodes]
    covers = charging_trips.reachability(flows, nodes)
    return wait_limit.WaitProblem(
        trips, covers, costs, existing, max_wait_hours=options.max_wait_minutes / 60, customer=options.customer
    )


def plan_by_wait(flows: RouteFlows, options: SiteOptions, sites: Sites, seed: int) -> Plan:
    nodes = candidate_nodes(flows, sites, options.max_sites)
    problem = wait_problem(flows, nodes, options, sites, seed)
    searches = {
        "placements alone": wait_limit.search_placements,
        "sites and chargers together": wait_limit.search_jointly,
    }
    found = {
        name: result for name, search in searches.items() if (result := search(problem, seed, options.time_limit / 2))
    }
    plan, status = min(found.values(), key=lambda result: result[1].objective)
    opened, queues = np.flatnonzero(plan), replace(problem, customer="vehicle").queues(plan > 0)
    stations = [
        station_at(
            flows.network,
            "parking",
            nodes[i],
            rates,
            chargers=plan[i],
            waiting_places=places_for_nearly_all(rates, service_rate, plan[i]),
            power_kw=charging_trips.CHARGER_KW,
            mean_service_minutes=round(60 / service_rate, 3),
            price_range=(2, 4),
            site={"fixed_cost": problem.site_cost[i], "charger_cost": problem.charger_cost, "waiting_place_cost": 0},
        )
        for i, (rates, service_rate) in zip(opened, queues, strict=True)
    ]
    scenario = scenario_of(flows.network, options.method, stations)
    counts = simulate_service(scenario, seed)
    service = [
        worst_slot_row(
            f"{name}: wait, minutes",
            options.max_wait_minutes,
            60 * wait,
            counts.wait_minutes(np.array([i])),
            highest=True,
        )
        for i, (name, wait) in enumerate(zip(scenario.names, problem.waits(plan), strict=True))
    ]
    comparison = [
        {
            "search": name,
            "stations": int((p > 0).sum()),
            "chargers": int(p.sum()),
            "cost": s.objective,
            "seconds": s.seconds,
        }
        for name, (p, s) in found.items()
    ]
    note = (
        "As in Tang et al.: 10 kW chargers at 200 and sites at 5,000. Charge, distance and stay follow stand-in "
        "distributions. The promise is the worst moment's wait of a "
        f"{options.customer}, the simulation the worst slot's."
    )
    return _plan(scenario, options, status, {"candidates": len(nodes)}, service, note, comparison=comparison)
