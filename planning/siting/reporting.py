"""The records that a siting plan reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from evcs_gym.scenario import Scenario
from planning.costs import capital, cost_notes
from planning.siting.catchments import Catchments
from planning.siting.coverage import CoverageProblem
from planning.siting.world import World
from planning.sizing.sizes import station_records
from planning.solving.results import Plan, Record, Status
from planning.town.drivers import FAST

_MAP_CELLS = 900
_OPTIONAL = {"optional": True}


@dataclass(frozen=True)
class SitingSummary(Record):
    """The headline numbers of a siting plan. Those that the method does not have are None.

    Attributes:
        capital_cost: All that the plan buys, as the ledger adds it up.
        new_stations: The stations to build.
        new_chargers: The chargers to buy.
        existing_chargers: The own chargers that are kept, and not paid for.
        competitors_chargers: The chargers of others. They serve drivers, but are not in the scenario.
        vehicle_kwh: The energy that the electric cars use a day.
        public_kwh: The part of it that they want to charge in public.
        planned_kwh: The energy a day that the plan's stations are built for.
        served_share: The share of `public_kwh` that has room at a station in reach, a competitor's included.
        candidates: The sites that the method chose among.
        range_km: The vehicles' range.
        clusters: The clusters of hours that flow capture found in the traffic.
        peak_hours: The hours of the busiest cluster.
        drivable_share: The share of trips that can finish, with the plan's lanes and fast stations.
        drivable_share_without_stations: The same share without them.
        demand_points: The points at which the loss models gather demand.
        never_profitable: The candidates that lose money even with all their neighbours' drivers.
        maybe_profitable: Those whose profit depends on their neighbours.
        always_profitable: Those that earn money on their own drivers.
        rollout_npv: The simulated net present value of building year by year as planned.
        assignment: How trips were assigned to routes, if the method used routes.
        assignment_gap: The share of travel time that drivers could save by changing route.
    """

    capital_cost: float
    new_stations: int
    new_chargers: int
    existing_chargers: int
    competitors_chargers: int
    vehicle_kwh: float
    public_kwh: float
    planned_kwh: float
    served_share: float | None = field(default=None, metadata=_OPTIONAL)
    candidates: int | None = field(default=None, metadata=_OPTIONAL)
    range_km: float | None = field(default=None, metadata=_OPTIONAL)
    clusters: int | None = field(default=None, metadata=_OPTIONAL)
    peak_hours: list[int] | None = field(default=None, metadata=_OPTIONAL)
    drivable_share: float | None = field(default=None, metadata=_OPTIONAL)
    drivable_share_without_stations: float | None = field(default=None, metadata=_OPTIONAL)
    demand_points: int | None = field(default=None, metadata=_OPTIONAL)
    never_profitable: int | None = field(default=None, metadata=_OPTIONAL)
    maybe_profitable: int | None = field(default=None, metadata=_OPTIONAL)
    always_profitable: int | None = field(default=None, metadata=_OPTIONAL)
    rollout_npv: float | None = field(default=None, metadata=_OPTIONAL)
    assignment: str | None = None
    assignment_gap: float | None = None


@dataclass(frozen=True)
class Served(Record):
    """The kWh a day of one purpose, and what becomes of them.

    Attributes:
        purpose: Overnight, workplace, destination or fast charging.
        demand_kwh: What drivers want.
        own_kwh: What has room at the plan's stations.
        competitors_kwh: What goes to competitors.
        no_room_kwh: What has a station in reach, but no room there.
        out_of_reach_kwh: What has no station in reach.
        mean_walk_m: The mean walk of those served by slow chargers.
        mean_drive_minutes: The mean drive of those served by fast ones.
    """

    purpose: str
    demand_kwh: float
    own_kwh: float
    competitors_kwh: float
    no_room_kwh: float
    out_of_reach_kwh: float
    mean_walk_m: float | None
    mean_drive_minutes: float | None


@dataclass(frozen=True)
class District(Record):
    """A district's kWh a day, and the shares of its fast and its slow demand that are served."""

    district: str
    demand_kwh: float
    served_share: float
    fast_served_share: float | None
    slow_served_share: float | None


@dataclass(frozen=True)
class DemandCell(Record):
    """The kWh a day around a point of the map. `x` and `y` are its longitude and latitude where the map has them."""

    x: float
    y: float
    demand_kwh: float
    unserved_kwh: float


def planned_kwh(scenario: Scenario) -> float:
    """Return the energy a day that the drivers who come to a plan's stations want."""
    return float(sum(sum(station.arrivals_per_hour) * station.session_kwh for station in scenario.stations))


def plan_of(
    world: World,
    scenario: Scenario,
    status: Status,
    records: Mapping[str, Sequence[Record]],
    notes: Sequence[str],
    **numbers: object,
) -> Plan:
    """Return a method's plan. `numbers` are the fields of `SitingSummary` that only some methods have."""
    existing = sum(station.site.existing_chargers for station in scenario.stations)
    summary = SitingSummary(
        capital_cost=capital(scenario).total,
        new_stations=sum(not station.site.existing_chargers for station in scenario.stations),
        new_chargers=sum(station.chargers for station in scenario.stations) - existing,
        existing_chargers=existing,
        competitors_chargers=sum(s.place.chargers for s in world.locations.stations if s.place.status == "competitor"),
        vehicle_kwh=world.demand.vehicle_kwh,
        public_kwh=float(world.demand.kwh.sum()),
        planned_kwh=planned_kwh(scenario),
        **numbers,  # type: ignore[arg-type]
    )
    if crowded := [station.name for station in scenario.stations if station.chargers > station.site.max_chargers]:
        notes = [f"The method ignores the sites' room, and exceeds it at {', '.join(crowded)}.", *notes]
    tables = {"stations": station_records(scenario), **records}
    return Plan.of(
        scenario, world.options.method, status, summary, tables, dict.fromkeys([*notes, *cost_notes(scenario)])
    )


def coverage_records(
    area: Catchments, problem: CoverageProblem, plan: np.ndarray, flows: np.ndarray
) -> dict[str, Sequence[Record]]:
    """Return what a plan serves by purpose (`served`), by district (`districts`) and across the map (`demand`)."""
    world, by_site = area.world, problem.by_purpose(flows)
    in_reach = problem.by_need(1.0 * (plan[problem.arc_site] > 0)) > 0
    served = []
    for k, purpose in enumerate(world.demand.purposes):
        needs, kwh = problem.purpose == k, by_site[:, k].sum()
        way = (flows * problem.arc_distance)[needs[problem.arc_need]].sum() / kwh if kwh > 1e-6 else None
        amounts = (
            problem.demand[needs].sum(),
            by_site[~area.competitors, k].sum(),
            by_site[area.competitors, k].sum(),
            max(problem.demand[needs & in_reach].sum() - kwh, 0),
            problem.demand[needs & ~in_reach].sum(),
        )
        walk = None if way is None or k == FAST else float(way * world.options.walk_m)
        drive = None if way is None or k != FAST else float(way * world.drive_minutes)
        served.append(Served(purpose.name, *(round(float(amount), 3) for amount in amounts), walk, drive))  # type: ignore[call-arg]

    wanted = world.demand.kwh
    met = wanted * area.shares_served(flows, problem)
    nodes, cell = world.town.streets.cells(wanted.sum(axis=0), _MAP_CELLS)
    totals = [np.bincount(cell + 1, kwh.sum(axis=0))[1:].round(3).tolist() for kwh in (wanted, wanted - met)]
    positions = world.town.streets.points[nodes].round(6).T.tolist()
    records: dict[str, Sequence[Record]] = {"served": served}
    if (activity := world.town.activity) and activity.districts:
        records["districts"] = [
            _district(name, wanted[:, inside].sum(axis=1), met[:, inside].sum(axis=1))
            for k, name in enumerate(activity.districts)
            if wanted[:, (inside := activity.district == k)].any()
        ]
    return records | {"demand": [DemandCell(*values) for values in zip(*positions, *totals, strict=True)]}


def _district(name: str, wanted: np.ndarray, met: np.ndarray) -> District:
    def share(purposes: slice) -> float | None:
        return float(met[purposes].sum() / wanted[purposes].sum()) if wanted[purposes].any() else None

    whole = float(met.sum() / wanted.sum())
    return District(name, float(wanted.sum()), whole, share(slice(FAST, None)), share(slice(FAST)))
