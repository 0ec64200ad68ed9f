"""A plan by the profit method: its problem from the traffic, and its stations in simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planning.economics.today import with_drivers_today
from planning.operation.service_check import ServiceRow, simulate_service
from planning.siting import profit
from planning.siting.on_the_way import OnTheWay, summed_by
from planning.siting.reporting import plan_of
from planning.siting.sites import vehicles_by_node
from planning.siting.stations import Fields, drivers_in_thesis, merged, scenario_of
from planning.siting.world import World
from planning.solving.results import Plan, Record

_NEIGHBOURS, _SHARE_WHO_TRY_AGAIN, _MOST_CHARGERS, _WAITING_PLACES = 5, 0.85, 50, 2
# Zhang et al.'s costs a day, and their station.
_PAPER_SITE, _PAPER_CHARGER, _PAPER_KW, _PAPER_CAP_KW = 150.0, 35.0, 120, 5000


@dataclass(frozen=True)
class ProfitSearch(Record):
    """The plan at which one of the searches ended, and its profit a day in the queue model."""

    plan: str
    stations: int
    chargers: int
    profit: float


def profit_problem(way: OnTheWay, nodes: np.ndarray) -> profit.ProfitProblem:
    """Return the problem of these candidate nodes. Each has the zone of the roads that are nearest to it.

    Blocked drivers go on to another zone in proportion to the hour's traffic into it, divided by its distance.
    """
    world, network, flows, count = way.world, way.network, way.flows, len(nodes)
    km = network.distances_km(nodes)
    zone, between = km.argmin(axis=0), km[:, nodes].clip(1e-3)
    crossing = np.zeros((count, count, 24))
    np.add.at(crossing, (zone[network.tails], zone[network.heads]), flows.by_link().T @ flows.flows)
    attraction = (crossing + crossing.swapaxes(0, 1) / 2).transpose(2, 0, 1) * ~np.eye(count, dtype=bool) / between
    attraction *= np.argsort(np.argsort(-attraction.sum(axis=0), axis=1), axis=1) < _NEIGHBOURS
    transfers = _SHARE_WHO_TRY_AGAIN * attraction / attraction.sum(axis=2, keepdims=True).clip(1e-12)

    days, existing = world.costs.days, way.existing_chargers[nodes]
    limits = [(each := way.locations.get(node)) and each.place.max_chargers for node in nodes.tolist()]
    most = np.maximum([min(limit or _MOST_CHARGERS, _MOST_CHARGERS) for limit in limits], existing)
    queue: dict = {}
    if way.follows_paper:
        site, charger, upkeep = way.site_costs(_PAPER_SITE * days)[nodes], _PAPER_CHARGER * days, 0.0
        working = _PAPER_CAP_KW // _PAPER_KW
    else:
        prices = world.prices("fast")
        places_kept = np.minimum((existing + 1) // 2, _WAITING_PLACES)
        site = way.site_costs(prices.site)[nodes] + prices.waiting_place * (_WAITING_PLACES - places_kept)
        charger, upkeep, working = prices.charger, prices.upkeep / 365, most.max()
        revenue = world.margin("fast", way.purpose) * way.purpose.session_kwh
        queue = {"revenue": revenue, "service_rate": way.service_rate, "waiting_places": _WAITING_PLACES}
    return profit.ProfitProblem(
        summed_by(vehicles_by_node(way.drivers), zone, count),
        transfers,
        (site - existing * charger) / days,  # the existing chargers are paid for already
        np.full(count, charger / days + upkeep),
        most,
        np.array(working),
        existing,
        **queue,
    )


def plan_by_profit(world: World, seed: int) -> Plan:
    """Choose the most profitable fast stations and their chargers, and simulate them."""
    way = OnTheWay(world)
    nodes = way.candidate_nodes()
    problem = profit_problem(way, nodes)
    plans = {
        "every profitable site": profit.every_profitable_site(problem),
        "remove and merge": profit.remove_and_merge(problem),
    }
    plan, status = profit.local_search(problem, plans["remove and merge"], world.options.time_limit)
    rates, opened = problem.offered(plan == 0), np.flatnonzero(plan)
    stations = [_station(way, problem, nodes[i], plan[i], rates[:, i]) for i in opened]
    scenario = scenario_of(world, "profit", stations + way.slow_stations)
    scenario = with_drivers_today(scenario, problem.offered(~problem.stands)[:, problem.stands])
    names = dict(zip(opened.tolist(), scenario.names, strict=False))
    shares = np.floor(problem.transfers * 1e4) / 1e4
    senders = [
        station.replace(transfer={name: shares[:, i, j] for j, name in names.items() if shares[:, i, j].any()})
        for i, station in zip(opened, scenario.stations, strict=False)
    ]
    scenario = scenario.replace(stations=[*senders, *scenario.stations[len(opened) :]], overflow={"rule": "transfer"})

    service = []
    if len(opened):
        (share,), (margin,) = simulate_service(scenario, seed).pooled().throughput(np.arange(len(opened)), "anywhere")
        promised, drivers = float(problem.metrics(plan).served.sum()), float(rates[:, opened].sum())
        served, error = drivers * float(share), drivers * float(margin)
        earned = status.objective + problem.revenue * (served - promised)
        service = [
            ServiceRow("drivers served a day (anywhere)", None, promised, served, error),
            ServiceRow("profit a day", None, status.objective, earned, problem.revenue * error),
        ]
    comparison = [
        ProfitSearch(name, int((chargers > 0).sum()), int(chargers.sum()), float(problem.profit(chargers)))
        for name, chargers in (plans | {"local search": plan}).items()
    ]
    if way.follows_paper:
        note = (
            f"As in Zhang et al., a session of 40 kWh at {_PAPER_KW} kW earns {problem.revenue:g}, a site costs "
            f"{_PAPER_SITE:g} a day and a charger {_PAPER_CHARGER:g}, with up to {_MOST_CHARGERS} chargers, "
            f"{_PAPER_CAP_KW:,} kW and {problem.waiting_places} waiting places."
        )
    else:
        note = (
            f"A session earns {problem.revenue:.2f} after its energy. A station has {_WAITING_PLACES} waiting places."
        )
    leaving = (
        f"{1 - _SHARE_WHO_TRY_AGAIN:.0%} of blocked drivers are assumed to leave at once. Unlike the queue model, the "
        "simulation also gives a second try to drivers from zones without a station."
    )
    never, maybe, always = np.bincount(problem.classes(), minlength=4)[1:].tolist()
    classes = {"never_profitable": never, "maybe_profitable": maybe, "always_profitable": always}
    records: dict[str, Sequence[Record]] = {"service": service, "comparison": comparison}
    return plan_of(world, scenario, status, records, (note, leaving), candidates=len(nodes), **classes)


def _station(way: OnTheWay, problem: profit.ProfitProblem, node: int, chargers: int, rates: np.ndarray) -> Fields:
    size = {"chargers": chargers, "waiting_places": problem.waiting_places}
    if not way.follows_paper:
        return merged(way.at_node(node), way.fast_drivers(node, rates), size)
    days = way.world.costs.days
    costs = {
        "fixed_cost": round(_PAPER_SITE * days),
        "charger_cost": round(_PAPER_CHARGER * days),
        "waiting_place_cost": 0,
    }
    in_paper = {
        "power_kw": _PAPER_KW,
        "efficiency": 1,
        "mean_service_minutes": 20,
        "service": {"distribution": "normal", "cv": 0.1},
        "power_cap_kw": _PAPER_CAP_KW,
        "site": costs,
    }
    return merged(drivers_in_thesis("fast", rates), in_paper, way.at_node(node), size)
