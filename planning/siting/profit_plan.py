"""A plan by the profit method: its problem from the traffic, and its stations in simulation."""

import numpy as np

from planning.results import Plan
from planning.service_check import service_row, simulate_service
from planning.siting import profit
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites, candidate_nodes, vehicles_by_node
from planning.siting.stations import scenario_of, station_at
from planning.siting.zone_plans import CAPITAL_PER_DAILY_COST, summed_by, zone_plan
from planning.traffic import RouteFlows

_NEIGHBOURS = 5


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
        options.adoption.share("any") * summed_by(vehicles_by_node(flows), zone, count),
        0.85 * pull / pull.sum(axis=2, keepdims=True).clip(1e-12),
        sites.costs(network, 150 * CAPITAL_PER_DAILY_COST)[nodes] / CAPITAL_PER_DAILY_COST,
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
                "fixed_cost": round(problem.site_cost[i] * CAPITAL_PER_DAILY_COST),
                "charger_cost": round(35 * CAPITAL_PER_DAILY_COST),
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
    return zone_plan(
        scenario, options, status, {"candidates": len(nodes)} | classes, service, note, comparison=comparison
    )
