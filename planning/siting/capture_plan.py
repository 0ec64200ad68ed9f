"""A plan by flow capture or by the refuelling baseline: sites first, and then chargers by `size_network`."""

from dataclasses import replace

import numpy as np

from evcs_gym.scenario import Scenario
from planning.costs import DEFAULT_COSTS, capital_costs
from planning.results import Plan
from planning.siting import flow_capture
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites
from planning.siting.stations import scenario_of, station_at
from planning.sizing.network import size_network
from planning.traffic import RouteFlows, Trips, assign_static, intercepted_rates

KINDS = ("wireless", "fast", "parking")


def budget_of(flows: RouteFlows, options: SiteOptions, sites: Sites) -> flow_capture.Budget:
    network, (allowed, existing) = flows.network, sites.masks(flows.network)
    links, nodes = len(network.tails), len(network.nodes)
    counts = [getattr(options, kind) for kind in KINDS]
    if options.budget is None:
        counts = [3, 4, 1] if counts == [None] * 3 else [count or 0 for count in counts]
    stands = np.concatenate([np.zeros(links, bool), existing, np.zeros(nodes, bool)])
    use = (np.repeat(range(3), [links, nodes, nodes]) == np.arange(3)[:, None]) & ~stands
    money = [
        np.full(links, DEFAULT_COSTS["wireless"][0]),
        *(sites.costs(network, DEFAULT_COSTS[k][0]) for k in KINDS[1:]),
    ]
    limits = np.array([np.inf if limit is None else limit for limit in (*counts, options.budget)])
    may = np.concatenate([allowed[network.tails], allowed, allowed & ~existing])  # a lane goes with the node it leaves
    return flow_capture.Budget(np.vstack([use, np.concatenate(money)]), limits, may, stands)


def shortest_routes(flows: RouteFlows) -> RouteFlows:
    by_length = replace(flows.network, free_minutes=flows.network.length_km, b=0 * flows.network.b)
    return assign_static(by_length, Trips.between(flows.origins, flows.destinations, flows.daily))


def plan_by_capture(flows: RouteFlows, options: SiteOptions, sites: Sites, seed: int) -> Plan:
    network, budget = flows.network, budget_of(flows, options, sites)
    mean_km = flows.daily @ (flows.by_link() @ network.length_km) / flows.daily.sum()
    range_km = options.range_km or (24.0 if network.name == "nguyen-dupuis" else float(f"{mean_km:.3g}"))
    facts: dict[str, object] = {"range_km": range_km}
    if options.method == "refuelling":
        built, status = flow_capture.solve_refuelling(shortest_routes(flows), range_km, budget, options.time_limit)
    else:
        membership, facts["clusters"] = flow_capture.peak_membership(flows.flows.sum(axis=0))
        peak, other = (
            total / max(total.max(), 1e-12) for total in (flows.flows @ membership, flows.flows @ (1 - membership))
        )
        problem = flow_capture.capture_problem(flows, peak, other, range_km, options.round_trip)
        built, status = flow_capture.solve_capture(problem, budget, options.time_limit)
        facts["peak_hours"] = np.flatnonzero(membership > 0.5).tolist()
    facts["drivable_share"] = flow_capture.drivable_share(flows, built, range_km)
    facts["drivable_share_without_stations"] = flow_capture.drivable_share(flows, built & False, range_km)

    sized = size_network(scenario_at(flows, built, options, sites), seed=seed, gap=0.005, time_limit=10)
    limits = ", ".join(
        f"{limit:,.0f} {name}"
        for name, limit in zip((*KINDS, "to spend"), budget.limits, strict=True)
        if limit < np.inf
    )
    notes = (
        f"At most {limits}. Vehicles start with half of a range of {range_km:g} km (--range-km).",
        "Chargers are sized for 90% throughput and 10 minutes' wait; `evcs size` takes other targets.",
        *sized.notes,
    )
    facts["capital_cost"] = float(capital_costs(sized.scenario).sum())
    return replace(sized, method=options.method, status=status, facts=facts, notes=notes)


def scenario_at(flows: RouteFlows, built: np.ndarray, options: SiteOptions, sites: Sites) -> Scenario:
    """The facilities with the demand that they intercept, not yet sized."""
    network = flows.network
    stations = []
    for kind, chosen in zip(KINDS, np.split(built, np.cumsum([len(network.tails), len(network.nodes)])), strict=True):
        places, costs = np.flatnonzero(chosen), sites.costs(network, np.nan)
        for place, rates in zip(
            places.tolist(), intercepted_rates(flows, kind, places, options.adoption).T, strict=True
        ):
            own_cost = {} if kind == "wireless" or np.isnan(costs[place]) else {"fixed_cost": costs[place]}
            stations.append(station_at(network, kind, place, rates, site=own_cost))
    return scenario_of(network, options.method, stations)
