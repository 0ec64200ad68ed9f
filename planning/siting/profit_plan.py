"""A plan by the profit method: its problem from the traffic, and its stations in simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evcs_gym.scenario import Scenario
from planning.economics.today import with_drivers_today
from planning.operation.service_check import ServiceRow, simulate_service
from planning.siting import profit
from planning.siting.on_the_way import OnTheWay, summed_by
from planning.siting.reporting import plan_of
from planning.siting.stations import Fields, drivers_in_thesis, merged, scenario_of, usual_waiting_places
from planning.siting.world import World
from planning.solving.results import Plan, Record
from planning.traffic import RouteFlows
from planning.traffic.charging_demand import vehicles_by_node

_NEIGHBOURS = 5
_SHARE_WHO_TRY_AGAIN = 0.85
_MOST_CHARGERS = 50
_WAITING_PLACES = 2

# The costs a day and the station of Zhang et al. Their revenue, service rate and waiting places are the defaults of
# `ProfitProblem`.
_PAPER_SITE = 150.0
_PAPER_CHARGER = 35.0
_PAPER_KW = 120
_PAPER_CAP_KW = 5000


@dataclass(frozen=True)
class ProfitSearch(Record):
    """The plan after one stage of the method `profit`. It is a row of `plan.records["comparison"]`.

    Attributes:
        plan: The stage: `every profitable site`, `remove and merge` or `local search`.
        stations: Its fast stations, with those that exist.
        chargers: Their chargers.
        profit: Their profit a day in the queue model.

    Example:
        >>> ProfitSearch("local search", stations=2, chargers=5, profit=560.0).row()["profit"]
        560.0
    """

    plan: str
    stations: int
    chargers: int
    profit: float


def profit_problem(way: OnTheWay, nodes: np.ndarray) -> profit.ProfitProblem:
    """Return the problem of these candidate nodes. Each has the zone of the roads that are nearest to it."""
    world = way.world
    days = world.costs.days
    km = way.network.distances_km(nodes)
    zone = km.argmin(axis=0)
    existing = way.existing_chargers[nodes]
    most = way.max_chargers(nodes, _MOST_CHARGERS)
    common = {
        "rates": summed_by(vehicles_by_node(way.drivers), zone, len(nodes)),
        "transfers": _transfers(way.flows, zone, km[:, nodes]),
        "max_chargers": most,
        "existing": existing,
    }
    if way.follows_paper:
        return profit.ProfitProblem(
            site_cost=way.fixed_costs(nodes, _PAPER_SITE * days, _PAPER_CHARGER * days) / days,
            charger_cost=np.full(len(nodes), _PAPER_CHARGER),
            max_working=np.array(_PAPER_CAP_KW // _PAPER_KW),
            **common,
        )
    prices = world.prices("fast")
    new_places = (_WAITING_PLACES - usual_waiting_places("fast", existing)).clip(0)
    return profit.ProfitProblem(
        site_cost=(way.fixed_costs(nodes, prices.site, prices.charger) + prices.waiting_place * new_places) / days,
        charger_cost=np.full(len(nodes), world.charger_cost_a_day("fast")),
        max_working=np.array(most.max()),
        revenue=world.margin("fast", way.purpose) * way.purpose.session_kwh,
        service_rate=way.service_rates(nodes),
        waiting_places=_WAITING_PLACES,
        **common,
    )


def _transfers(flows: RouteFlows, zone: np.ndarray, between_km: np.ndarray) -> np.ndarray:
    """Return the chance that a driver who is blocked in one zone tries another, (hours, from, to).

    It is in proportion to the hour's traffic into that zone and half of the traffic back, divided by the distance.
    Only each zone's five most attractive neighbours count.
    """
    network, zones = flows.network, len(between_km)
    crossing = np.zeros((zones, zones, 24))
    np.add.at(crossing, (zone[network.tails], zone[network.heads]), flows.by_link().T @ flows.flows)
    traffic = (crossing + crossing.swapaxes(0, 1) / 2).transpose(2, 0, 1)
    attraction = np.where(np.eye(zones, dtype=bool), 0, traffic) / between_km.clip(1e-3)
    rank = np.argsort(np.argsort(-attraction.sum(axis=0), axis=1), axis=1)
    attraction = np.where(rank < _NEIGHBOURS, attraction, 0)
    return _SHARE_WHO_TRY_AGAIN * attraction / attraction.sum(axis=2, keepdims=True).clip(1e-12)


def plan_by_profit(world: World, seed: int) -> Plan:
    """Choose the most profitable fast stations and their chargers, and simulate them."""
    way = OnTheWay(world)
    nodes = way.candidate_nodes()
    problem = profit_problem(way, nodes)
    start = profit.remove_and_merge(problem)
    plan, status = profit.local_search(problem, start, world.options.time_limit)
    scenario = _scenario(way, problem, nodes, plan)

    searches = {
        "every profitable site": profit.every_profitable_site(problem),
        "remove and merge": start,
        "local search": plan,
    }
    records: dict[str, Sequence[Record]] = {
        "service": _service(problem, plan, scenario, seed),
        "comparison": [
            ProfitSearch(name, int((chargers > 0).sum()), int(chargers.sum()), float(problem.profit(chargers)))
            for name, chargers in searches.items()
        ],
    }
    never, maybe, always = (int(mask.sum()) for mask in problem.classes())
    classes = {"never_profitable": never, "maybe_profitable": maybe, "always_profitable": always}
    return plan_of(world, scenario, status, records, _notes(way, problem), candidates=len(nodes), **classes)


def _scenario(way: OnTheWay, problem: profit.ProfitProblem, nodes: np.ndarray, plan: np.ndarray) -> Scenario:
    """Return a plan's stations, which pass their blocked drivers on as in the problem."""
    rates = problem.offered(plan == 0)
    opened = np.flatnonzero(plan).tolist()
    stations = [_station(way, problem, nodes[i], plan[i], rates[:, i]) for i in opened]
    scenario = scenario_of(way.world, "profit", stations + way.slow_stations)
    scenario = with_drivers_today(scenario, problem.offered(~problem.stands)[:, problem.stands])
    names = dict(zip(opened, scenario.names, strict=False))
    shares = np.floor(problem.transfers * 1e4) / 1e4  # rounded down, so that they never add up to over 1
    senders = [
        station.replace(transfer={name: shares[:, i, j] for j, name in names.items() if shares[:, i, j].any()})
        for i, station in zip(opened, scenario.stations, strict=False)
    ]
    return scenario.replace(stations=[*senders, *scenario.stations[len(opened) :]], overflow={"rule": "transfer"})


def _station(way: OnTheWay, problem: profit.ProfitProblem, node: int, chargers: int, rates: np.ndarray) -> Fields:
    size = {"chargers": chargers, "waiting_places": problem.waiting_places}
    if not way.follows_paper:
        return merged(way.fast_station(node), way.fast_drivers(node, rates), size)
    days = way.world.costs.days
    costs = {
        "fixed_cost": round(_PAPER_SITE * days),
        "charger_cost": round(_PAPER_CHARGER * days),
        "waiting_place_cost": 0,
    }
    in_paper = {
        "power_kw": _PAPER_KW,
        "efficiency": 1,
        "mean_service_minutes": 60 / problem.service_rate,
        "service": {"distribution": "normal", "cv": 0.1},
        "power_cap_kw": _PAPER_CAP_KW,
        "site": costs,
    }
    return merged(drivers_in_thesis("fast", rates), in_paper, way.fast_station(node), size)


def _service(problem: profit.ProfitProblem, plan: np.ndarray, scenario: Scenario, seed: int) -> list[ServiceRow]:
    """Return the drivers served and the profit, by the queue model and in simulation."""
    if not plan.any():
        return []
    fast_stations = np.arange((plan > 0).sum())
    (share,), (margin,) = simulate_service(scenario, seed).pooled().throughput(fast_stations, "anywhere")
    drivers = float(problem.offered(plan == 0)[:, plan > 0].sum())
    served, error = drivers * float(share), drivers * float(margin)
    promised = float(problem.metrics(plan).served.sum())
    promised_profit = float(problem.profit(plan))
    earned = promised_profit + problem.revenue * (served - promised)
    return [
        ServiceRow("drivers served a day (anywhere)", None, promised, served, error),
        ServiceRow("profit a day", None, promised_profit, earned, abs(problem.revenue) * error),
    ]


def _notes(way: OnTheWay, problem: profit.ProfitProblem) -> list[str]:
    if way.follows_paper:
        sessions = (
            f"As in Zhang et al., a session of 40 kWh at {_PAPER_KW} kW earns {problem.revenue:g}, a site costs "
            f"{_PAPER_SITE:g} a day and a charger {_PAPER_CHARGER:g}, with up to {_MOST_CHARGERS} chargers, "
            f"{_PAPER_CAP_KW:,} kW and {problem.waiting_places} waiting places."
        )
    else:
        sessions = (
            f"A session earns {problem.revenue:.2f} after its energy. A station has {_WAITING_PLACES} waiting places."
        )
    leaving = (
        f"{1 - _SHARE_WHO_TRY_AGAIN:.0%} of blocked drivers are assumed to leave at once. Unlike the queue model, the "
        "simulation also gives a second try to drivers from zones without a station."
    )
    return [sessions, leaving]
