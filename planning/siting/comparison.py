"""Any method's plan in front of the world's own drivers, so that plans can be compared."""

from dataclasses import dataclass, replace

import numpy as np

from evcs_gym.evaluation import half_width
from evcs_gym.scenario import Scenario, Station
from planning.economics.ledger import ledger
from planning.operation.running import affordable_runs, operate
from planning.siting.catchments import Catchments, Slot, catchments, standing_slots
from planning.siting.coverage import serve
from planning.siting.locations import Location
from planning.siting.stations import merged, scenario_of
from planning.siting.world import World
from planning.solving.results import Record
from planning.town import Place

NOTE = (
    "In the table of methods, every plan's sites and chargers meet the same drivers, with the same equipment, prices "
    "and costs. A driver goes to a station in reach that has room, or else to the nearest in reach, and may be turned "
    "away there. A lane serves those who would charge fast."
)


@dataclass(frozen=True)
class MethodResult(Record):
    """One method's plan, simulated on the drivers whom all methods share.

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
    competitors = [slot for slot in standing_slots(world) if slot.is_competitor]
    return catchments(world, [*(_slot(world, station) for station in scenario.stations), *competitors])


def _slot(world: World, station: Station) -> Slot:
    streets, offset_m = world.town.streets, 0.0
    node = int(world.town.network.index_of((station.site.node or "").split("→")[:1], station.name)[0])
    if station.longitude is not None:
        at = streets.in_km(np.array([station.longitude, station.latitude]))
        offset_m = 1000 * float(np.linalg.norm(at - streets.points_km[node]))
    place = Place(station.name, longitude=station.longitude, latitude=station.latitude)
    power_kw = station.power_kw if station.site.existing_chargers else world.power_kw(station.kind)
    return Slot(Location(place, node, offset_m), station.kind, power_kw, station.chargers, station.chargers)


def method_result(world: World, method: str, scenario: Scenario, seed: int) -> MethodResult:
    """Simulate a plan's sites and chargers on the world's drivers, and add up its ledger."""
    area = catchments_of(world, scenario)
    problem = area.problem
    flows = serve(problem, problem.standing, nearby=True)
    by_distance = np.lexsort((problem.arc_distance, problem.arc_need))
    needs, first = np.unique(problem.arc_need[by_distance], return_index=True)
    flows[by_distance[first]] += (problem.demand - problem.by_need(flows)).clip(0)[needs]

    kwh, stations = problem.by_purpose(flows), []
    for site, planned in enumerate(scenario.stations):
        kept = {"node", "existing_chargers", "existing_waiting_places"}
        kept |= set() if world.options.follows_paper else {"fixed_cost"}
        slot = area.slots[site]
        # A lane's place in the coverage problem is its first node.
        at_node = replace(area, slots=(replace(slot, kind="fast" if slot.kind == "wireless" else slot.kind),))
        own = {"name": planned.name, "kind": planned.kind, "waiting_places": planned.waiting_places}
        own["site"] = planned.site.model_dump(include=kept, exclude_defaults=True)
        stations.append(merged(at_node.station(0, planned.chargers, kwh[site]), own))
    common = scenario_of(world, method, stations)
    book = ledger(operate(common, seed=seed, runs=affordable_runs(common, 5e5)))
    daily, slow = book.operation.daily, np.array([station.kind == "parking" for station in common.stations])
    # The demand at each station is known, so that only the share of its drivers who are served need be simulated.
    offered, wanted = kwh[: len(stations)].sum(axis=1), world.demand.kwh.sum(axis=1)
    arrivals = daily["arrivals"].mean(axis=0).clip(1e-9)
    missed = offered * daily["lost"] / arrivals
    delivered = offered - missed.mean(axis=0)
    return MethodResult(
        method,
        stations=len(common.stations),
        chargers=sum(station.chargers for station in common.stations),
        capital=book.capital.total,
        delivered_kwh=float(delivered.sum()),
        ci95=half_width(missed.sum(axis=1)),
        share_of_fast_demand=float(delivered[~slow].sum() / max(wanted[-1], 1e-9)),
        share_of_slow_demand=float(delivered[slow].sum() / max(wanted[:-1].sum(), 1e-9)),
        turned_away=float(daily["lost"].sum() / max(daily["arrivals"].sum(), 1e-9)),
        profit_a_day=book.daily_profit,
    )
