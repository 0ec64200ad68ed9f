"""A plan by the wait-limit method, from the cheaper of its two searches."""

from dataclasses import dataclass, replace

import numpy as np

from planning.economics.today import with_kwh_today
from planning.operation.service_check import ServiceRow, simulate_service, worst_slot_row
from planning.siting import charging_trips, wait_limit
from planning.siting.on_the_way import OnTheWay
from planning.siting.reporting import plan_of
from planning.siting.stations import Fields, drivers_in_thesis, merged, placed, scenario_of
from planning.siting.wait_limit import PAPER_CHARGER_COST, PAPER_MAX_CHARGERS
from planning.siting.world import World
from planning.sizing.wait_limit import places_for_nearly_all
from planning.solving.results import Plan, Record

_PAPER_SITE = 5000.0  # Tang et al., Table 2


@dataclass(frozen=True)
class WaitSearch(Record):
    """The plan that one search of the method `wait-limit` found. It is a row of `plan.records["comparison"]`.

    Attributes:
        search: `placements alone` or `sites and chargers together`.
        stations: Its stations, with the fast ones that exist.
        chargers: Their chargers.
        cost: What the new sites and chargers cost, without waiting places.
        seconds: How long the search took.

    Example:
        >>> WaitSearch("placements alone", stations=1, chargers=3, cost=220_000.0, seconds=0.4).row()["cost"]
        220000.0
    """

    search: str
    stations: int
    chargers: int
    cost: float
    seconds: float


def wait_problem(way: OnTheWay, nodes: np.ndarray, seed: int) -> wait_limit.WaitProblem:
    """Return the problem of these candidate nodes, on a sample of the trips that charge.

    Raises:
        InfeasibleError: If competitors serve all of the demand.
    """
    options, flows = way.world.options, way.flows
    existing = way.existing_chargers[nodes]
    if way.follows_paper:
        trips = charging_trips.sample_charging_trips(flows, nodes, options.adoption.ev_share * flows.daily.sum(), seed)
        site, charger = _PAPER_SITE, PAPER_CHARGER_COST
        power_kw = np.full(len(nodes), charging_trips.CHARGER_KW)
    else:
        way.check_drivers_are_left()
        trips = charging_trips.sample_stops(way.drivers, nodes, way.purpose.session_kwh, seed)
        prices = way.world.prices("fast")
        site, charger = prices.site, prices.charger
        power_kw = way.purpose.session_kwh * way.service_rates(nodes)
    return wait_limit.WaitProblem(
        trips,
        covers=charging_trips.reachability(flows, nodes),
        site_cost=way.fixed_costs(nodes, site, charger),
        existing=existing,
        charger_cost=charger,
        max_chargers=max(PAPER_MAX_CHARGERS, int(existing.max())),
        max_wait_hours=options.max_wait_minutes / 60,
        customer=options.customer,
        charger_kw=power_kw,
    )


def plan_by_wait(world: World, seed: int) -> Plan:
    """Choose the cheapest stations that keep the worst wait under its limit, and simulate them."""
    way = OnTheWay(world)
    options = world.options
    nodes = way.candidate_nodes()
    problem = wait_problem(way, nodes, seed)
    searches = {
        "placements alone": wait_limit.search_placements,
        "sites and chargers together": wait_limit.search_jointly,
    }
    results = {name: search(problem, seed, options.time_limit / 2) for name, search in searches.items()}
    found = {name: result for name, result in results.items() if result}
    plan, status = min(found.values(), key=lambda result: result[1].objective)
    queues = replace(problem, customer="vehicle").queues(plan > 0)
    stations = [_station(way, nodes[i], plan[i], *queue) for i, queue in zip(np.flatnonzero(plan), queues, strict=True)]
    scenario = scenario_of(world, "wait-limit", stations + way.slow_stations)
    if (existing := problem.existing > 0).any():
        scenario = with_kwh_today(scenario, problem.trips.loads(existing)[1].sum(axis=0)[existing])

    counts = simulate_service(scenario, seed)
    service = []
    for i, (name, wait) in enumerate(zip(scenario.names, problem.waits(plan), strict=False)):
        by_slot = counts.wait_minutes(np.array([i]))
        row = worst_slot_row(f"{name}: wait, minutes", options.max_wait_minutes, 60 * wait, by_slot, highest=True)
        service.append(ServiceRow(**row))  # type: ignore[arg-type]
    comparison = [
        WaitSearch(name, int((chargers > 0).sum()), int(chargers.sum()), result.objective, result.seconds)
        for name, (chargers, result) in found.items()
    ]
    notes = [
        f"The promise is the wait of a {options.customer} at the worst moment, and the simulation gives that of the "
        "worst slot. The search counts sites and chargers; waiting places for nearly all drivers are added afterwards."
    ]
    if way.follows_paper:
        notes.append(
            f"As in Tang et al., chargers of {charging_trips.CHARGER_KW:g} kW cost {PAPER_CHARGER_COST:g} and "
            f"sites {_PAPER_SITE:,.0f}. Charge, distance and stay follow stand-in distributions."
        )
    return plan_of(
        world, scenario, status, {"service": service, "comparison": comparison}, notes, candidates=len(nodes)
    )


def _station(way: OnTheWay, node: int, chargers: int, rates: np.ndarray, service_rate: float) -> Fields:
    size = {"chargers": chargers, "waiting_places": places_for_nearly_all(rates, service_rate, chargers)}
    here = way.fast_station(node)
    if not way.follows_paper:
        return merged(here, way.fast_drivers(node, rates), size)
    in_paper = {
        "power_kw": charging_trips.CHARGER_KW,
        "mean_service_minutes": round(60 / service_rate, 3),
        "price_range": (2, 4),
        "site": {"fixed_cost": _PAPER_SITE, "charger_cost": PAPER_CHARGER_COST, "waiting_place_cost": 0},
    }
    lot = placed(way.network, "parking", node)
    return merged(lot, drivers_in_thesis("parking", rates), in_paper, {"site": here["site"]}, size)
