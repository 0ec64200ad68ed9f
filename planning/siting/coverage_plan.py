"""A plan by coverage: the sites and chargers that serve the most demand within a walk or a drive."""

from dataclasses import replace

import numpy as np

from evcs_gym.errors import InputError, option
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario
from planning.economics.today import with_kwh_today
from planning.operation.service_check import ServiceRow, simulate_service
from planning.siting.catchments import KINDS, Catchments, Slot, catchments, standing_slots
from planning.siting.coverage import CoverageProblem, serve
from planning.siting.coverage_search import solve_coverage
from planning.siting.locations import Location
from planning.siting.options import SiteOptions
from planning.siting.reporting import coverage_records, plan_of
from planning.siting.stations import scenario_of, usual_waiting_places
from planning.siting.world import World
from planning.solving.milp import INF
from planning.solving.results import InfeasibleError, Plan, Status
from planning.town import Place
from planning.town.drivers import FAST

_USUAL_COUNTS, _MOST_MAPPED, _MOST_JUNCTIONS = (4, 10), 1000, 200
_FEW_ARCS = 3000


def counts_of(options: SiteOptions) -> tuple[float, float]:
    """Return the most new fast and slow stations. With a count for one kind and no budget, the other is not built."""
    given = (options.fast, options.parking)
    if options.budget is not None or options.rollout:
        return INF if given[0] is None else given[0], INF if given[1] is None else given[1]
    return _USUAL_COUNTS if given == (None, None) else (given[0] or 0, given[1] or 0)


def candidate_slots(world: World) -> tuple[list[Slot], str]:
    """Return the stations that may be built, and a sentence that says where they come from."""
    options, locations, streets = world.options, world.locations, world.town.streets
    counts, candidates = counts_of(options), list(locations.candidates)
    source = "the listed candidates" if locations.candidates_listed else "the map's car parks and fuel stations"
    limit = options.max_sites if "max_sites" in options.model_fields_set else None
    if not locations.candidates_listed:
        if len(candidates) > (limit or _MOST_MAPPED):
            weights = np.bincount([each.node for each in candidates], minlength=len(locations.excluded))
            cell, largest = streets.cells(weights, limit or _MOST_MAPPED)[1], {}
            for each in sorted(candidates, key=lambda each: (each.place.kind is None, each.place.max_chargers or 0)):
                largest[cell[each.node]] = each
            candidates, source = list(largest.values()), f"the largest of {source} in each part of the town"
        needed = max([1, *(count for count in counts if count < INF)])
        if sum(each.place.kind is None for each in candidates) < needed:
            weights = (world.demand.kwh.sum(axis=0) + 1e-9) * ~locations.excluded * (streets.street_km > 0)
            nodes = streets.cells(weights, limit or int(max(_MOST_JUNCTIONS, 2 * needed)))[0].tolist()
            names = [world.town.network.nodes[node] for node in nodes]
            source = f"{source}, and road nodes" if candidates else "road nodes spread over the network"
            candidates += [
                Location(Place(name, node=name, cost=world.sites.fixed_costs.get(name)), node)
                for name, node in zip(names, nodes, strict=True)
            ]
    usual = {"fast": options.offer.max_fast_chargers, "parking": options.offer.max_parking_chargers}
    taken = {(each.place.kind, each.place.node) for each in locations.stations if each.place.node is not None}
    slots = []
    for kind, count in zip(KINDS, counts, strict=True):
        for each in candidates:
            if count and each.place.kind in (None, kind) and (kind, each.place.node) not in taken:
                room = each.place.max_chargers or usual[kind]
                most = min(room, 200 if locations.candidates_listed else usual[kind])
                slots.append(Slot(each, kind, world.power_kw(kind), 0, most))
    return slots, f"New stations were chosen among {len(candidates):,} sites: {source}."


def plan_by_coverage(world: World, seed: int) -> Plan:
    """Choose the sites and their chargers, and simulate the stations with the drivers that they are built for."""
    options, (slots, source) = world.options, candidate_slots(world)
    area, counts = catchments(world, [*standing_slots(world), *slots]), counts_of(options)
    if not area.slots:
        raise InfeasibleError(
            f"there is no site to build on; allow one, or raise {option('fast')} or {option('parking')}"
        )
    budget = INF if options.budget is None else options.budget
    problem = replace(area.problem, counts=counts, budget=budget, floors=_floors(area, counts))
    if problem.floors:  # a floor counts only the kinds of station that are being built
        counted = np.array(counts)[(problem.purpose != FAST).astype(int)] > 0
        problem = replace(problem, district=np.where(counted, problem.district, -1))
    exact_counts = options.budget is None and (options.fast, options.parking) != (None, None)
    gap = 1e-6 if len(problem.arc_need) < _FEW_ARCS else 1e-3
    plan, status = solve_coverage(problem, options.time_limit, gap, fill_counts=exact_counts)
    flows = serve(problem, plan, nearby=True, loyal_to=(problem.standing > 0) & ~area.competitors)
    _check_floors(world, problem, flows, status)
    is_new = plan > problem.standing
    plan = np.where(is_new, problem.fewest_chargers(flows).clip(1), plan)

    limits = [f"{count:,.0f} new {name}" for count, name in zip(counts, ("fast", "slow"), strict=True) if count < INF]
    limits = [f"{' and '.join(limits)} stations"] if limits else []
    if budget < INF:
        limits.append(f"{budget:,.0f} {world.costs.currency} for sites and chargers")
    notes = [f"{'Exactly' if exact_counts else 'At most'} {' and '.join(limits)} were allowed. {source}"]
    today = float(serve(replace(problem, floors=()), problem.standing).sum())
    if today:
        share = today / problem.demand.sum()
        notes.append(f"The stations that exist have room for {share:.0%} of the demand without any new one.")
    if idle := int((is_new & (problem.by_purpose(flows).sum(axis=1) < 1e-6)).sum()):
        notes.append(f"{idle} of the new stations get no drivers: the others have room for everyone in their reach.")
    if exact_counts and is_new.sum() < sum(counts):
        notes.append(f"Only {is_new.sum()} new stations are built, as there are no more sites for them.")
    return coverage_plan(area, problem, plan, flows, status, notes, seed)


def coverage_plan(
    area: Catchments,
    problem: CoverageProblem,
    plan: np.ndarray,
    flows: np.ndarray,
    status: Status,
    notes: list[str],
    seed: int,
) -> Plan:
    """Return the plan of these chargers, at which drivers come as the flows say."""
    world, options = area.world, area.world.options
    stations = area.stations(plan, flows)
    for station in stations:
        limits = station["site"]
        if "existing_chargers" not in limits and station["chargers"] < limits.get("max_chargers", INF):
            limits["min_throughput"] = round(1 - options.loss, 6)  # so that sizing keeps each station's promise
    kwh_today = area.problem.by_purpose(area.todays_flows()).sum(axis=1)[(problem.standing > 0) & ~area.competitors]
    scenario = with_kwh_today(scenario_of(world, "coverage", stations), kwh_today)
    records = coverage_records(area, problem, plan, flows) | {"service": _service(area, scenario, plan, flows, seed)}
    rule = (
        f"Demand counts as served where a slow charger is within a walk of {options.walk_m:g} m "
        f"({option('walk_m')}) or a fast one within a drive of {world.drive_minutes:g} minutes "
        f"({option('drive_minutes')}), and the station turns away at most {options.loss:.0%} in its busiest hour. "
        "The scenario holds only those drivers, at the own stations. New chargers have "
        f"{world.power_kw('fast'):g} kW if fast and {world.power_kw('parking'):g} kW if slow."
    )
    candidates = len({slot.location for slot in area.slots if not slot.standing})
    share = float(flows.sum() / problem.demand.sum())
    return plan_of(
        world, scenario, status, records, [*notes, rule, *area.notes], served_share=share, candidates=candidates
    )


def _floors(area: Catchments, counts: tuple[float, float]) -> tuple[float, ...]:
    problem, activity, floor = area.problem, area.world.town.activity, area.world.options.district_floor
    if not floor:
        return ()
    if not (activity and activity.districts):
        raise InputError(f"{option('district_floor')} needs districts; give {option('zones')} with a `district` column")
    counted = np.array(counts)[(problem.purpose != FAST).astype(int)] > 0
    return tuple(floor * np.bincount(problem.district + 1, problem.demand * counted, len(activity.districts) + 1)[1:])


def _check_floors(world: World, problem: CoverageProblem, flows: np.ndarray, status: Status) -> None:
    if not problem.floors or (missed := problem.shortfalls(flows) / np.maximum(problem.floors, 1e-9)).max() <= 1e-5:
        return
    assert world.town.activity is not None
    floor, worst = world.options.district_floor, int(missed.argmax())
    found = "was found in the time limit that" if status.timed_out else "within the limits"
    raise InfeasibleError(
        f"no plan {found} serves {floor:.0%} of every district: the nearest one gives "
        f"{world.town.activity.districts[worst]!r} {floor * (1 - missed[worst]):.1%}; lower "
        f"{option('district_floor')}, raise the counts or the budget, or list candidates there"
    )


def _service(area: Catchments, scenario: Scenario, plan: np.ndarray, flows: np.ndarray, seed: int) -> list[ServiceRow]:
    """Return the share of drivers who get a charger over a day, by the queue formula and in simulation."""
    own, kwh = np.flatnonzero((plan > 0) & ~area.competitors), area.problem.by_purpose(flows)
    counts, rows = simulate_service(scenario, seed, 5e5).pooled(), []
    for kind, name in zip(KINDS, ("fast", "slow"), strict=True):
        stations = np.flatnonzero([station.kind == kind for station in scenario.stations])
        sites, arrivals = own[stations], np.array([scenario.stations[i].arrivals_per_hour for i in stations])
        if arrivals.any():
            load, chargers = np.einsum("shp,sp->sh", area.problem.occupancy[sites], kwh[sites]), plan[sites, None]
            blocking = mmck(load, 1.0, chargers, usual_waiting_places(kind, chargers)).blocking
            promised = 1 - float((blocking * arrivals).sum() / arrivals.sum())
            (simulated,), (margin,) = counts.throughput(stations, "first-try")
            target = 1 - area.world.options.loss
            rows.append(
                ServiceRow(
                    f"{name} stations: throughput over the day", target, promised, float(simulated), float(margin)
                )
            )
    return rows
