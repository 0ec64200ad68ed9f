"""Simulating any method's plan on the drivers whom all methods share, so that plans can be compared."""

from dataclasses import dataclass, replace

import numpy as np

from evcs_gym.evaluation import half_width
from evcs_gym.scenario import Scenario, Station
from planning.economics.ledger import ledger
from planning.operation.running import affordable_runs, operate
from planning.siting.catchments import Catchments, Facility, catchments, standing_facilities
from planning.siting.coverage import CoverageProblem, serve
from planning.siting.locations import Location
from planning.siting.stations import Fields, first_node, merged, scenario_of
from planning.siting.world import World
from planning.solving.results import Record
from planning.town import Place
from planning.town.drivers import FAST

_DRIVERS_SIMULATED = 5e5

NOTE = (
    "In the table of methods, every plan's sites and chargers meet the same drivers, with the same equipment, prices "
    "and costs. A driver goes to a station in reach that has room, or else to the nearest in reach, and may be turned "
    "away there. A lane serves those who would charge fast."
)


@dataclass(frozen=True)
class MethodResult(Record):
    """One method's plan, simulated on the drivers whom all methods share. It is a row of `plan.records["methods"]`.

    Attributes:
        method: The method.
        stations: Its stations, existing ones included. This and the other numbers are None if it found no plan.
        chargers: Their chargers.
        capital: What the ledger charges for them.
        delivered_kwh: The energy that they deliver a day.
        ci95: Half the width of its 95% interval.
        share_of_fast_demand: The share of all fast demand that they deliver.
        share_of_slow_demand: The share of all overnight, workplace and destination demand that they deliver.
        turned_away: The share of their drivers who find them full.
        profit_a_day: Their profit after energy, maintenance and capital.
        failure: Why there is no plan.

    Example:
        >>> results = [MethodResult("coverage", profit_a_day=930.0), MethodResult("profit", failure="no site pays")]
        >>> [result.method for result in results if result.failure is None]
        ['coverage']
    """

    method: str
    stations: int | None = None
    chargers: int | None = None
    capital: float | None = None
    delivered_kwh: float | None = None
    ci95: float | None = None
    share_of_fast_demand: float | None = None
    share_of_slow_demand: float | None = None
    turned_away: float | None = None
    profit_a_day: float | None = None
    failure: str | None = None


def catchments_of(world: World, scenario: Scenario) -> Catchments:
    """Return the catchments of a plan's stations, in their order, followed by those of the competitors."""
    competitors = [facility for facility in standing_facilities(world) if facility.is_competitor]
    return catchments(world, [*(_facility(world, station) for station in scenario.stations), *competitors])


def _facility(world: World, station: Station) -> Facility:
    """Return a planned station as a facility that stands. A lane stands at the node that it leaves."""
    streets = world.town.streets
    node = first_node(streets.network, station.site.node or "")
    offset_m = 0.0
    if station.longitude is not None:
        at = streets.in_km(np.array([station.longitude, station.latitude]))
        offset_m = 1000 * float(np.linalg.norm(at - streets.points_km[node]))
    place = Place(station.name, longitude=station.longitude, latitude=station.latitude)
    power_kw = station.power_kw if station.site.existing_chargers else world.power_kw(station.kind)
    return Facility(Location(place, node, offset_m), station.kind, power_kw, station.chargers, station.chargers)


def _attempts(problem: CoverageProblem) -> np.ndarray:
    """Return the kWh on each arc if drivers who find no room anywhere still try the nearest station in reach."""
    flows = serve(problem, problem.standing, nearby=True)
    by_distance = np.lexsort((problem.arc_distance, problem.arc_need))
    needs, nearest = np.unique(problem.arc_need[by_distance], return_index=True)
    flows[by_distance[nearest]] += (problem.demand - problem.by_need(flows)).clip(0)[needs]
    return flows


def _with_shared_drivers(world: World, planned: Station, facility: Facility, kwh: np.ndarray) -> Fields:
    """Return a planned station with its own size and site, and the world's equipment, prices and drivers."""
    kept = {"node", "existing_chargers", "existing_waiting_places"}
    if not world.options.follows_paper:
        kept.add("fixed_cost")
    own = {
        "name": planned.name,
        "kind": planned.kind,
        "waiting_places": planned.waiting_places,
        "site": planned.site.model_dump(include=kept, exclude_defaults=True),
    }
    if facility.kind == "wireless":  # it gets the position of its node, and the drivers of a fast station
        facility = replace(facility, kind="fast")
    return merged(facility.station(world, planned.chargers, kwh), own)


def method_result(world: World, method: str, scenario: Scenario, seed: int) -> MethodResult:
    """Simulate a plan's sites and chargers on the world's drivers, and add up its ledger."""
    area = catchments_of(world, scenario)
    kwh = area.problem.by_purpose(_attempts(area.problem))[: len(scenario.stations)]
    stations = [
        _with_shared_drivers(world, planned, area.facilities[site], kwh[site])
        for site, planned in enumerate(scenario.stations)
    ]
    common = scenario_of(world, method, stations)
    book = ledger(operate(common, seed=seed, runs=affordable_runs(common, _DRIVERS_SIMULATED)))
    daily = book.operation.daily
    # The demand at each station is known, so that only the share of its drivers who are served need be simulated.
    offered = kwh.sum(axis=1)
    missed = offered * daily["lost"] / daily["arrivals"].mean(axis=0).clip(1e-9)
    delivered = offered - missed.mean(axis=0)
    wanted = world.demand.kwh.sum(axis=1)
    slow = np.array([station.kind == "parking" for station in common.stations])
    return MethodResult(
        method,
        stations=len(common.stations),
        chargers=sum(station.chargers for station in common.stations),
        capital=book.capital.total,
        delivered_kwh=float(delivered.sum()),
        ci95=half_width(missed.sum(axis=1)),
        share_of_fast_demand=float(delivered[~slow].sum() / max(wanted[FAST], 1e-9)),
        share_of_slow_demand=float(delivered[slow].sum() / max(wanted[:FAST].sum(), 1e-9)),
        turned_away=float(daily["lost"].sum() / max(daily["arrivals"].sum(), 1e-9)),
        profit_a_day=book.daily_profit,
    )
