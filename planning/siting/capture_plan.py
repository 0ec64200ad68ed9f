"""A plan by flow capture or by the refuelling baseline: first the sites, and then their chargers by `size_network`."""

from dataclasses import replace

import numpy as np

from evcs_gym.errors import option
from evcs_gym.scenario import Scenario
from planning.economics.today import with_drivers_today
from planning.siting import flow_capture, refuelling
from planning.siting.on_the_way import OnTheWay
from planning.siting.options import SiteOptions
from planning.siting.reporting import plan_of
from planning.siting.sites import Sites
from planning.siting.stations import Fields, drivers_at, drivers_in_thesis, merged, placed, scenario_of
from planning.siting.world import World
from planning.sizing.network import size_network
from planning.solving.results import Plan
from planning.town import Town
from planning.town.drivers import FAST
from planning.traffic import RouteFlows, Trips, assign_static, intercepted_rates
from planning.traffic.charging_demand import intercepted
from planning.traffic.network import route_km

KINDS = ("wireless", "fast", "parking")
"""The kinds of facility, in the order in which they are numbered."""

_USUAL_COUNTS = {"wireless": 3, "fast": 4, "parking": 1}
_REAL_RANGE_KM = 300.0
_THESIS_RANGE_KM = 24.0  # on the Nguyen-Dupuis network
_LANE_HOURS = 0.25
_LEAST_SIZING_SECONDS = 10.0


def budget_of(flows: RouteFlows, options: SiteOptions, sites: Sites) -> flow_capture.Budget:
    """Return the limits on the lanes, the fast stations, the lots and the money for their sites."""
    return _budget(OnTheWay(World.of(flows, options, sites)))


def _budget(way: OnTheWay) -> flow_capture.Budget:
    network, options = way.network, way.world.options
    links, nodes = len(network.tails), len(network.nodes)
    counts = {kind: getattr(options, kind) for kind in KINDS}
    if options.budget is None and all(count is None for count in counts.values()):
        counts = dict(_USUAL_COUNTS)
    if options.method == "refuelling":
        counts |= {"wireless": 0, "parking": 0}
    if_missing = 0 if options.budget is None else np.inf
    limits = [if_missing if count is None else count for count in counts.values()]
    limits.append(np.inf if options.budget is None else options.budget)

    kind_of = np.repeat(KINDS, [links, nodes, nodes])
    existing = np.concatenate([np.zeros(links, bool), way.existing_chargers > 0, np.zeros(nodes, bool)])
    fast_allowed = way.allowed("fast")
    allowed = np.concatenate([fast_allowed[network.tails], fast_allowed, way.allowed("parking")])  # a lane by its tail
    if options.method == "refuelling":
        allowed &= kind_of == "fast"
    lane, fast, lot = (options.costs.price(kind, "site") for kind in KINDS)
    money = np.concatenate([np.full(links, lane), way.site_costs("fast", fast), way.site_costs("parking", lot)])
    use = np.vstack([*((kind_of == kind) & ~existing for kind in KINDS), money])
    return flow_capture.Budget(use, np.array(limits, float), allowed, existing)


def shortest_routes(flows: RouteFlows) -> RouteFlows:
    """Return the same trips, each on its shortest route."""
    by_length = replace(flows.network, free_minutes=flows.network.length_km, b=np.zeros_like(flows.network.b))
    return assign_static(by_length, Trips.between(flows.origins, flows.destinations, flows.daily))


def range_of(town: Town, options: SiteOptions) -> float:
    """Return the vehicles' range in km: the given one, or the default that `SiteOptions.range_km` describes."""
    if options.range_km is not None:
        return options.range_km
    if town.trips is None:
        return _REAL_RANGE_KM
    if town.network.name == "nguyen-dupuis":
        return _THESIS_RANGE_KM
    mean_km = town.trips.daily @ route_km(town.trips) / town.trips.daily.sum()
    return float(f"{mean_km:.3g}")


def range_matters(town: Town, options: SiteOptions) -> bool:
    """Tell whether at least 1% of the trips cannot finish on half of the range."""
    km = route_km(town.flows) * (2 if options.round_trip else 1)
    return bool(town.flows.daily[km >= range_of(town, options) / 2].sum() >= 0.01 * town.flows.daily.sum())


def plan_by_capture(world: World, seed: int) -> Plan:
    """Choose the lanes, fast stations and lots that capture the most traffic, and size them."""
    way = OnTheWay(world)
    flows, options = way.flows, world.options
    range_km = range_of(world.town, options)
    budget = _budget(way)
    numbers: dict[str, object] = {"range_km": range_km}
    range_note = f"Vehicles start with half of a range of {range_km:g} km ({option('range_km')})."
    if not range_matters(world.town, options):
        built, status = refuelling.solve_interception(flows, budget, options.time_limit)
        range_note += " Hardly any trip needs a stop then, so the stations are put where the most km of trips pass."
    elif options.method == "refuelling":
        built, status = refuelling.solve_refuelling(shortest_routes(flows), range_km, budget, options.time_limit)
    else:
        membership, numbers["clusters"] = flow_capture.peak_membership(flows.flows.sum(axis=0))
        totals = flows.flows @ membership, flows.flows @ (1 - membership)
        if np.ptp(membership) < 0.5:  # the traffic has no peak, so that lanes and stations both serve the whole day
            totals = flows.daily, flows.daily
        peak, other = (total / max(total.max(), 1e-12) for total in totals)
        problem = flow_capture.capture_problem(flows, peak, other, range_km, options.round_trip)
        built, status = flow_capture.solve_capture(problem, budget, options.time_limit)
        numbers["peak_hours"] = np.flatnonzero(membership > 0.5).tolist()
    numbers["drivable_share"] = refuelling.drivable_share(flows, built, range_km)
    numbers["drivable_share_without_stations"] = refuelling.drivable_share(flows, np.zeros_like(built), range_km)

    seconds_left = max(options.time_limit - status.seconds, _LEAST_SIZING_SECONDS)
    sized = size_network(_facilities(way, built), seed=seed, gap=0.005, time_limit=seconds_left)
    names = ("lanes", "fast stations", "lots", "for their sites")
    limits = [f"{limit:,.0f} {name}" for name, limit in zip(names, budget.limits, strict=True) if limit < np.inf]
    notes = [
        f"At most {', '.join(limits)}. {range_note}",
        "Chargers are sized for 90% throughput and 10 minutes' wait; `evcs size` takes other targets.",
        *sized.notes,
    ]
    if sized.status and sized.status.timed_out:
        notes.append(f"The search for chargers ran out of time; a higher {option('time_limit')} may find fewer.")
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
    places = [
        *(placed(network, "wireless", link) for link in lanes.tolist()),
        *map(way.fast_station, fast.tolist()),
        *map(way.lot, lots.tolist()),
    ]
    stations = [merged(*parts) for parts in zip(places, drivers, strict=True)]
    scenario = scenario_of(way.world, options.method, stations + way.slow_stations)
    if len(existing := fast[way.existing_chargers[fast] > 0]):
        if way.follows_paper:
            return with_drivers_today(scenario, intercepted_rates(way.flows, "fast", existing, options.adoption))
        return with_drivers_today(scenario, intercepted(way.drivers, "fast", existing))
    return scenario


def _drivers_on_the_way(way: OnTheWay, lanes: np.ndarray, fast: np.ndarray) -> list[Fields]:
    """Return the demand at the lanes and then at the fast stations.

    Where a route has both, lanes get `wireless_share` of its energy and fast stations the rest.
    """
    drivers = way.drivers
    power_kw = way.world.power_kw("wireless")
    passes_lane = drivers.by_link()[:, lanes].sum(axis=1) > 0
    passes_station = drivers.by_node()[:, fast].sum(axis=1) > 0
    lane_share = np.select([~passes_lane, passes_station], [0, way.world.options.adoption.wireless_share], 1)[:, None]
    lane_use = replace(way.purpose, session_kwh=power_kw * _LANE_HOURS, stay_hours=_LANE_HOURS)
    lane_drivers = drivers.flows * lane_share * way.purpose.session_kwh / lane_use.session_kwh
    lane_rates = intercepted(replace(drivers, flows=lane_drivers), "wireless", lanes).T
    fast_rates = intercepted(replace(drivers, flows=drivers.flows * (1 - lane_share)), "fast", fast).T
    return [
        *(drivers_at(way.world, "wireless", power_kw, [lane_use], rates[None]) for rates in lane_rates),
        *(way.fast_drivers(node, rates) for node, rates in zip(fast, fast_rates, strict=True)),
    ]


def _drivers_at_lots(way: OnTheWay, lots: np.ndarray) -> list[Fields]:
    """Return the demand at the lots. The slow demand of a node is shared equally among the lots within a walk."""
    world = way.world
    nodes = np.arange(len(way.network.nodes))
    walks = world.town.streets.walks_m(lots, nodes, np.full(len(lots), world.options.walk_m))
    shares = np.zeros(walks.shape)
    shares[walks.row, walks.col] = 1 / np.bincount(walks.row, minlength=len(nodes))[walks.row]
    purposes = world.demand.purposes[:FAST]
    per_kwh = np.array([purpose.arrivals / purpose.session_kwh for purpose in purposes])
    return [
        drivers_at(world, "parking", world.power_kw("parking"), purposes, kwh[:, None] * per_kwh)
        for kwh in (way.kwh_left[:FAST] @ shares).T
    ]
