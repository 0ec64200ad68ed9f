"""The records that a siting plan reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from evcs_gym.scenario import Scenario
from planning.costs import capital, cost_notes
from planning.siting.catchments import Catchments
from planning.siting.world import World
from planning.sizing.sizes import station_records
from planning.solving.results import Plan, Record, Status
from planning.town.drivers import FAST
from planning.town.streets import sum_by_group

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

    Example:
        >>> from planning import SiteOptions, site
        >>> from planning.town import load_town, write_made_up_town
        >>> summary = site(load_town(write_made_up_town("town.osm", blocks=6)), SiteOptions(fast=1)).summary
        >>> summary.new_stations, round(summary.served_share, 2)  # all fast charging, which is half of the demand
        (1, 0.5)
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
    """The kWh a day of one purpose, and what becomes of them. It is a row of `plan.records["served"]`.

    Attributes:
        purpose: Overnight, workplace, destination or fast charging.
        demand_kwh: What drivers want.
        own_kwh: What has room at the plan's stations.
        competitors_kwh: What goes to competitors.
        no_room_kwh: What has a station in reach, but no room there.
        out_of_reach_kwh: What has no station in reach.
        mean_walk_m: The mean walk of those served by slow chargers.
        mean_drive_minutes: The mean drive of those served by fast ones.

    Example:
        >>> fast = Served("fast", 900.0, 600.0, 100.0, 50.0, 150.0, mean_walk_m=None, mean_drive_minutes=2.5)
        >>> fast.own_kwh + fast.competitors_kwh + fast.no_room_kwh + fast.out_of_reach_kwh == fast.demand_kwh
        True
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
    """How well one district is served, by own stations or competitors. It is a row of `plan.records["districts"]`.

    Attributes:
        district: Its name.
        demand_kwh: The energy that its drivers want a day.
        served_share: The share of that which has room at a station in reach.
        fast_served_share: The same share of its fast demand; None if it has none.
        slow_served_share: The same share of its slow demand; None if it has none.

    Example:
        >>> districts = [District("Centre", 800.0, 0.9, 1.0, 0.8), District("Westgate", 300.0, 0.5, 1.0, 0.0)]
        >>> min(districts, key=lambda each: each.served_share).district
        'Westgate'
    """

    district: str
    demand_kwh: float
    served_share: float
    fast_served_share: float | None
    slow_served_share: float | None


@dataclass(frozen=True)
class DemandCell(Record):
    """The demand around one point of the map. It is a row of `plan.records["demand"]`.

    Attributes:
        x: The point's longitude, or its km east on a map without longitudes.
        y: Its latitude, or its km north.
        demand_kwh: The energy that drivers want there a day.
        unserved_kwh: The part of it that has no room at a station in reach.

    Example:
        >>> DemandCell(24.95, 60.17, demand_kwh=40.0, unserved_kwh=10.0).row()["unserved_kwh"]
        10.0
    """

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
    bought = capital(scenario)
    summary = SitingSummary(
        capital_cost=bought.total,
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
    if opening := bought.sites:
        notes = [*notes, f"Each station's cost is that of its equipment. Opening the sites adds {opening:,.0f} in all."]
    tables = {"stations": station_records(scenario), **records}
    return Plan.of(
        scenario, world.options.method, status, summary, tables, dict.fromkeys([*notes, *cost_notes(scenario)])
    )


def coverage_records(area: Catchments, plan: np.ndarray, flows: np.ndarray) -> dict[str, Sequence[Record]]:
    """Return what a plan serves by purpose (`served`), by district (`districts`) and across the map (`demand`)."""
    town = area.world.town
    wanted = area.world.demand.kwh
    met = wanted * area.shares_served(flows)
    records: dict[str, Sequence[Record]] = {"served": _by_purpose(area, plan, flows)}
    if town.activity and town.activity.districts:
        districts = []
        for k, name in enumerate(town.activity.districts):
            inside = town.activity.district == k
            if wanted[:, inside].any():
                districts.append(_district(name, wanted[:, inside].sum(axis=1), met[:, inside].sum(axis=1)))
        records["districts"] = districts
    nodes, cell = town.streets.cells(wanted.sum(axis=0), _MAP_CELLS)
    totals = [sum_by_group(cell, kwh.sum(axis=0), len(nodes)).round(3).tolist() for kwh in (wanted, wanted - met)]
    positions = town.streets.points[nodes].round(6).T.tolist()
    records["demand"] = [DemandCell(*values) for values in zip(*positions, *totals, strict=True)]
    return records


def _by_purpose(area: Catchments, plan: np.ndarray, flows: np.ndarray) -> list[Served]:
    world, problem = area.world, area.problem
    by_site = problem.by_purpose(flows)
    in_reach = np.isin(np.arange(len(problem.demand)), problem.arc_need[plan[problem.arc_site] > 0])

    def total(kwh: np.ndarray) -> float:
        return round(float(kwh.sum()), 3)

    rows = []
    for k, purpose in enumerate(world.demand.purposes):
        needs = problem.purpose == k
        served = by_site[:, k].sum()
        walk_m = drive_minutes = None
        if served > 1e-6:
            share_of_limit = float((flows * problem.arc_distance)[needs[problem.arc_need]].sum() / served)
            if k == FAST:
                drive_minutes = share_of_limit * world.drive_minutes
            else:
                walk_m = share_of_limit * world.options.walk_m
        row = Served(
            purpose.name,
            demand_kwh=total(problem.demand[needs]),
            own_kwh=total(by_site[~area.competitors, k]),
            competitors_kwh=total(by_site[area.competitors, k]),
            no_room_kwh=total(np.maximum(problem.demand[needs & in_reach].sum() - served, 0)),
            out_of_reach_kwh=total(problem.demand[needs & ~in_reach]),
            mean_walk_m=walk_m,
            mean_drive_minutes=drive_minutes,
        )
        rows.append(row)
    return rows


def _district(name: str, wanted: np.ndarray, met: np.ndarray) -> District:
    """Return a district's record from the kWh that it wants and gets for each purpose."""

    def share(purposes: slice) -> float | None:
        return float(met[purposes].sum() / wanted[purposes].sum()) if wanted[purposes].any() else None

    whole = float(met.sum() / wanted.sum())
    return District(name, float(wanted.sum()), whole, share(slice(FAST, None)), share(slice(FAST)))
