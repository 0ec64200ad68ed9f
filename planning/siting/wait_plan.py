"""A plan by the wait-limit method, from the cheaper of its two searches."""

from dataclasses import replace

import numpy as np

from planning.results import Plan
from planning.service_check import simulate_service, worst_slot_row
from planning.siting import charging_trips, wait_limit
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites, candidate_nodes
from planning.siting.stations import scenario_of, station_at
from planning.siting.zone_plans import zone_plan
from planning.sizing.wait_limit import places_for_nearly_all
from planning.traffic import RouteFlows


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
    return zone_plan(scenario, options, status, {"candidates": len(nodes)}, service, note, comparison=comparison)
