"""A plan by coverage: the sites and chargers that serve the most demand within a walk or a drive."""

from dataclasses import replace

import numpy as np

from evcs_gym.errors import InputError, option
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario
from planning.economics.today import with_kwh_today
from planning.operation.service_check import ServiceRow, simulate_service
from planning.siting.candidates import candidate_facilities, counts_of
from planning.siting.catchments import KINDS, Catchments, catchments, standing_facilities
from planning.siting.coverage import CoverageProblem, serve
from planning.siting.coverage_search import solve_coverage
from planning.siting.reporting import coverage_records, plan_of
from planning.siting.stations import scenario_of, usual_waiting_places
from planning.siting.world import World
from planning.solving.milp import INF
from planning.solving.results import InfeasibleError, Plan, Status
from planning.town.drivers import FAST
from planning.town.streets import sum_by_group

_KIND_NAMES = ("fast", "slow")  # of `KINDS`, in notes and tables
_FEW_ARCS = 3000  # a problem with fewer is solved exactly, and a larger one to a gap of 0.1%
_DRIVERS_SIMULATED = 5e5


def planning_area(world: World, detail: float = 1.0) -> tuple[Catchments, str]:
    """Return the catchments of all stations and candidates, with the counts and the budget in their problem.

    Args:
        world: The world.
        detail: As in `catchments`.

    Returns:
        The catchments, and a sentence that says where the candidates come from.

    Raises:
        InfeasibleError: If there is neither a station nor a candidate.
    """
    options = world.options
    candidates, source = candidate_facilities(world)
    facilities = [*standing_facilities(world), *candidates]
    if not facilities:
        raise InfeasibleError(
            f"there is no site to build on; allow one, or raise {option('fast')} or {option('parking')}"
        )
    area = catchments(world, facilities, detail)
    budget = INF if options.budget is None else options.budget
    return replace(area, problem=replace(area.problem, counts=counts_of(options), budget=budget)), source


def plan_by_coverage(world: World, seed: int) -> Plan:
    """Choose the sites and their chargers, and simulate the stations with the drivers that they are built for."""
    options = world.options
    area, source = planning_area(world)
    problem = _with_floors(world, area.problem)
    exact_counts = options.budget is None and (options.fast, options.parking) != (None, None)
    gap = 1e-6 if len(problem.arc_need) < _FEW_ARCS else 1e-3
    plan, status = solve_coverage(problem, options.time_limit, gap, fill_counts=exact_counts)
    flows = serve(problem, plan, nearby=True, protected=(problem.standing > 0) & ~area.competitors)
    _check_floors(world, problem, flows, status)
    is_new = plan > problem.standing
    plan = np.where(is_new, problem.fewest_chargers(flows).clip(1), plan)

    notes = [f"{'Exactly' if exact_counts else 'At most'} {_limits_in_words(world, problem)} were allowed. {source}"]
    if today := float(serve(area.problem, problem.standing).sum()):
        share = today / problem.demand.sum()
        notes.append(f"The stations that exist have room for {share:.0%} of the demand without any new one.")
    if idle := int((is_new & (problem.by_purpose(flows).sum(axis=1) < 1e-6)).sum()):
        notes.append(f"{idle} of the new stations get no drivers: the others have room for everyone in their reach.")
    if exact_counts and is_new.sum() < sum(problem.counts):
        notes.append(f"Only {is_new.sum()} new stations are built, as there are no more sites for them.")
    return coverage_plan(area, plan, flows, status, notes, seed)


def _limits_in_words(world: World, problem: CoverageProblem) -> str:
    pairs = zip(problem.counts, _KIND_NAMES, strict=True)
    limits = []
    if counts := [f"{count:,.0f} new {name}" for count, name in pairs if count < INF]:
        limits.append(f"{' and '.join(counts)} stations")
    if problem.budget < INF:
        limits.append(f"{problem.budget:,.0f} {world.costs.currency} for sites and chargers")
    return " and ".join(limits)


def coverage_plan(
    area: Catchments, plan: np.ndarray, flows: np.ndarray, status: Status, notes: list[str], seed: int
) -> Plan:
    """Return the plan of these chargers, at which drivers come as the flows say."""
    world, options = area.world, area.world.options
    stations = area.stations(plan, flows)
    for station in stations:
        limits = station["site"]
        if "existing_chargers" not in limits and station["chargers"] < limits.get("max_chargers", INF):
            limits["min_throughput"] = round(1 - options.loss, 6)  # so that sizing keeps each station's promise
    own_existing = (area.problem.standing > 0) & ~area.competitors
    kwh_today = area.problem.by_purpose(area.todays_flows()).sum(axis=1)[own_existing]
    scenario = with_kwh_today(scenario_of(world, "coverage", stations), kwh_today)
    records = coverage_records(area, plan, flows) | {"service": _service(area, scenario, plan, flows, seed)}
    rule = (
        f"Demand counts as served where a slow charger is within a walk of {options.walk_m:g} m "
        f"({option('walk_m')}) or a fast one within a drive of {world.drive_minutes:g} minutes "
        f"({option('drive_minutes')}), and the station turns away at most {options.loss:.0%} in its busiest hour. "
        "The scenario holds only those drivers, at the own stations. New chargers have "
        f"{world.power_kw('fast'):g} kW if fast and {world.power_kw('parking'):g} kW if slow."
    )
    candidates = len({facility.location for facility in area.facilities if not facility.standing})
    share = float(flows.sum() / area.problem.demand.sum())
    return plan_of(
        world, scenario, status, records, [*notes, rule, *area.notes], served_share=share, candidates=candidates
    )


def _with_floors(world: World, problem: CoverageProblem) -> CoverageProblem:
    """Return the problem with the districts' floors, if any. They count only the kinds of station being built."""
    activity, floor = world.town.activity, world.options.district_floor
    if not floor:
        return problem
    if not (activity and activity.districts):
        raise InputError(f"{option('district_floor')} needs districts; give {option('zones')} with a `district` column")
    fast_count, slow_count = problem.counts
    counted = np.where(problem.purpose == FAST, fast_count, slow_count) > 0
    district = np.where(counted, problem.district, -1)
    floors = floor * sum_by_group(district, problem.demand, len(activity.districts))
    return replace(problem, district=district, floors=tuple(floors))


def _check_floors(world: World, problem: CoverageProblem, flows: np.ndarray, status: Status) -> None:
    """Raise InfeasibleError, naming the worst district, if the flows miss a floor."""
    missed = problem.shortfalls(flows) / np.maximum(problem.floors, 1e-9)
    if missed.max(initial=0) <= 1e-5:
        return
    assert world.town.activity is not None
    floor = world.options.district_floor
    worst = int(missed.argmax())
    found = "was found in the time limit that" if status.timed_out else "within the limits"
    raise InfeasibleError(
        f"no plan {found} serves {floor:.0%} of every district: the nearest one gives "
        f"{world.town.activity.districts[worst]!r} {floor * (1 - missed[worst]):.1%}; lower "
        f"{option('district_floor')}, raise the counts or the budget, or list candidates there"
    )


def _service(area: Catchments, scenario: Scenario, plan: np.ndarray, flows: np.ndarray, seed: int) -> list[ServiceRow]:
    """Return the share of drivers who get a charger over a day, by the queue formula and in simulation."""
    site_of_station = np.flatnonzero((plan > 0) & ~area.competitors)
    loads = area.problem.loads(flows)
    counts = simulate_service(scenario, seed, _DRIVERS_SIMULATED).pooled()
    target = 1 - area.world.options.loss
    rows = []
    for kind, name in zip(KINDS, _KIND_NAMES, strict=True):
        stations = np.flatnonzero([station.kind == kind for station in scenario.stations])
        arrivals = np.array([scenario.stations[i].arrivals_per_hour for i in stations])
        if not arrivals.any():
            continue
        sites = site_of_station[stations]
        chargers = plan[sites, None]
        blocking = mmck(loads[sites], 1.0, chargers, usual_waiting_places(kind, chargers)).blocking
        promised = 1 - float((blocking * arrivals).sum() / arrivals.sum())
        (simulated,), (margin,) = counts.throughput(stations, "first-try")
        measure = f"{name} stations: throughput over the day"
        rows.append(ServiceRow(measure, target, promised, float(simulated), float(margin)))
    return rows
