"""A plan by flow capture or by the refuelling baseline: first the sites, and then their chargers by `size_network`."""

from dataclasses import replace

import numpy as np

from evcs_gym.errors import option
from evcs_gym.scenario import Scenario
from planning.economics.today import with_drivers_today
from planning.siting import flow_capture
from planning.siting.on_the_way import OnTheWay
from planning.siting.options import SiteOptions
from planning.siting.reporting import plan_of
from planning.siting.sites import Sites
from planning.siting.stations import Fields, drivers_at, drivers_in_thesis, merged, placed, scenario_of
from planning.siting.world import World
from planning.sizing.network import size_network
from planning.solving.results import Plan
from planning.town import Town
from planning.town.demand import route_km
from planning.town.drivers import FAST
from planning.traffic import RouteFlows, Trips, assign_static, intercepted_rates
from planning.traffic.charging_demand import intercepted

KINDS = ("wireless", "fast", "parking")
_USUAL_COUNTS, _REAL_RANGE_KM, _LANE_HOURS = [3, 4, 1], 300.0, 0.25


def budget_of(flows: RouteFlows, options: SiteOptions, sites: Sites) -> flow_capture.Budget:
    """Return the limits on the lanes, the fast stations, the lots and the money for their sites."""
    network, (allowed, existing) = flows.network, sites.masks(flows.network)
    links, nodes = len(network.tails), len(network.nodes)
    counts = [getattr(options, kind) for kind in KINDS]
    if options.budget is None:
        counts = _USUAL_COUNTS if counts == [None] * 3 else [count or 0 for count in counts]
    stands = np.concatenate([np.zeros(links, bool), existing, np.zeros(nodes, bool)])
    use = (np.repeat(range(3), [links, nodes, nodes]) == np.arange(3)[:, None]) & ~stands
    lane, fast, lot = (options.costs.price(kind, "site") for kind in KINDS)
    money = np.concatenate([np.full(links, lane), sites.costs(network, fast), sites.costs(network, lot)])
    limits = np.array([np.inf if limit is None else limit for limit in (*counts, options.budget)])
    may = np.concatenate([allowed[network.tails], allowed, allowed & ~existing])  # a lane goes with the node it leaves
    if options.method == "refuelling":
        may[:links] = may[links + nodes :] = False
    return flow_capture.Budget(np.vstack([use, money]), limits, may, stands)


def shortest_routes(flows: RouteFlows) -> RouteFlows:
    """Return the same trips, each on its shortest route."""
    by_length = replace(flows.network, free_minutes=flows.network.length_km, b=0 * flows.network.b)
    return assign_static(by_length, Trips.between(flows.origins, flows.destinations, flows.daily))


def range_of(town: Town, options: SiteOptions) -> float:
    """Return the vehicles' range in km: the given one, or the default that `SiteOptions.range_km` describes."""
    if options.range_km or town.trips is None:
        return options.range_km or _REAL_RANGE_KM
    mean_km = town.trips.daily @ route_km(town.trips) / town.trips.daily.sum()
    return 24.0 if town.network.name == "nguyen-dupuis" else float(f"{mean_km:.3g}")


def range_matters(town: Town, options: SiteOptions) -> bool:
    """Tell whether at least 1% of the trips cannot finish on half of the range."""
    km = route_km(town.flows) * (2 if options.round_trip else 1)
    return bool(town.flows.daily[km >= range_of(town, options) / 2].sum() >= 0.01 * town.flows.daily.sum())


def plan_by_capture(world: World, seed: int) -> Plan:
    """Choose the lanes, fast stations and lots that capture the most traffic, and size them."""
    way, options = OnTheWay(world), world.options
    flows, range_km = way.flows, range_of(world.town, options)
    budget = budget_of(flows, options, way.sites(from_map=False))
    numbers: dict[str, object] = {"range_km": range_km}
    range_note = f"Vehicles start with half of a range of {range_km:g} km ({option('range_km')})."
    if not range_matters(world.town, options):
        built, status = flow_capture.solve_interception(flows, budget, options.time_limit)
        range_note += " Hardly any trip needs a stop then, so the stations are put where the most km of trips pass."
    elif options.method == "refuelling":
        built, status = flow_capture.solve_refuelling(shortest_routes(flows), range_km, budget, options.time_limit)
    else:
        membership, numbers["clusters"] = flow_capture.peak_membership(flows.flows.sum(axis=0))
        totals = flows.flows @ membership, flows.flows @ (1 - membership)
        if np.ptp(membership) < 0.5:  # the traffic has no peak, so that lanes and stations both serve the whole day
            totals = flows.daily, flows.daily
        peak, other = (total / max(total.max(), 1e-12) for total in totals)
        problem = flow_capture.capture_problem(flows, peak, other, range_km, options.round_trip)
        built, status = flow_capture.solve_capture(problem, budget, options.time_limit)
        numbers["peak_hours"] = np.flatnonzero(membership > 0.5).tolist()
    numbers["drivable_share"] = flow_capture.drivable_share(flows, built, range_km)
    numbers["drivable_share_without_stations"] = flow_capture.drivable_share(flows, np.zeros_like(built), range_km)

    sized = size_network(_facilities(way, built), seed=seed, gap=0.005, time_limit=10)
    names = ("lanes", "fast stations", "lots", "for their sites")
    limits = ", ".join(
        f"{limit:,.0f} {name}" for name, limit in zip(names, budget.limits, strict=True) if limit < np.inf
    )
    notes = (
        f"At most {limits}. {range_note}",
        "Chargers are sized for 90% throughput and 10 minutes' wait; `evcs size` takes other targets.",
        *sized.notes,
    )
    return plan_of(world, sized.scenario, status, {"service": sized.records["service"]}, notes, **numbers)


def scenario_at(flows: RouteFlows | Town, built: np.ndarray, options: SiteOptions, sites: Sites) -> Scenario:
    """Return the facilities that `built` marks, with the demand that they intercept. They are not yet sized."""
    return _facilities(OnTheWay(World.of(flows, options, sites)), built)


def _facilities(way: OnTheWay, built: np.ndarray) -> Scenario:
    network, options = way.network, way.world.options
    lanes, fast, lots = map(np.flatnonzero, np.split(built, np.cumsum([len(network.tails), len(network.nodes)])))
    if way.follows_paper:
        drivers = [
            drivers_in_thesis(kind, rates)
            for kind, places in zip(KINDS, (lanes, fast, lots), strict=True)
            for rates in intercepted_rates(way.flows, kind, places, options.adoption).T
        ]
    else:
        drivers = [*_drivers_on_the_way(way, lanes, fast), *_drivers_at_lots(way, lots)]
    costs = way.sites(from_map=False).fixed_costs
    places = [*(placed(network, "wireless", link) for link in lanes.tolist()), *map(way.at_node, fast.tolist())]
    for node in lots.tolist():
        own_cost = {"fixed_cost": costs[network.nodes[node]]} if network.nodes[node] in costs else {}
        places.append(merged(placed(network, "parking", node), {"site": own_cost}))
    stations = [merged(*parts) for parts in zip(places, drivers, strict=True)]
    scenario = scenario_of(way.world, options.method, stations + way.slow_stations)
    if len(existing := fast[way.existing_chargers[fast] > 0]):
        if way.follows_paper:
            return with_drivers_today(scenario, intercepted_rates(way.flows, "fast", existing, options.adoption))
        return with_drivers_today(scenario, intercepted(way.drivers, "fast", existing))
    return scenario


def _drivers_on_the_way(way: OnTheWay, lanes: np.ndarray, fast: np.ndarray) -> list[Fields]:
    """Where a route has both, lanes get `wireless_share` of its energy and fast stations the rest."""
    drivers, power_kw = way.drivers, way.world.power_kw("wireless")
    on_lane, at_station = drivers.by_link()[:, lanes].sum(axis=1) > 0, drivers.by_node()[:, fast].sum(axis=1) > 0
    lane_share = (on_lane * np.where(at_station, way.world.options.adoption.wireless_share, 1.0))[:, None]
    lane_use = replace(way.purpose, session_kwh=power_kw * _LANE_HOURS, stay_hours=_LANE_HOURS)
    lane_drivers = drivers.flows * lane_share * way.purpose.session_kwh / lane_use.session_kwh
    lane_rates = intercepted(replace(drivers, flows=lane_drivers), "wireless", lanes).T
    fast_rates = intercepted(replace(drivers, flows=drivers.flows * (1 - lane_share)), "fast", fast).T
    return [
        *(drivers_at(way.world, "wireless", power_kw, [lane_use], rates[None]) for rates in lane_rates),
        *(way.fast_drivers(node, rates) for node, rates in zip(fast, fast_rates, strict=True)),
    ]


def _drivers_at_lots(way: OnTheWay, lots: np.ndarray) -> list[Fields]:
    """A lot gets the slow demand within a walk of it, and shares that equally with other lots in reach."""
    world, nodes = way.world, np.arange(len(way.network.nodes))
    walks = world.town.streets.walks_m(lots, nodes, np.full(len(lots), world.options.walk_m))
    shares = np.zeros(walks.shape)
    shares[walks.row, walks.col] = 1 / np.bincount(walks.row, minlength=len(nodes))[walks.row]
    purposes = world.demand.purposes[:FAST]
    per_kwh = np.array([purpose.arrivals / purpose.session_kwh for purpose in purposes])
    return [
        drivers_at(world, "parking", world.power_kw("parking"), purposes, kwh[:, None] * per_kwh)
        for kwh in (way.kwh_left[:FAST] @ shares).T
    ]
