"""The entry points of siting, which run any of the methods."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError, option
from planning.siting import comparison, robust, stations
from planning.siting.capture_plan import plan_by_capture, range_matters
from planning.siting.coverage_plan import plan_by_coverage
from planning.siting.maps import plot_map, roads_of
from planning.siting.on_the_way import OnTheWay
from planning.siting.options import METHODS_OF, Offer, SiteOptions
from planning.siting.profit_plan import plan_by_profit
from planning.siting.reporting import coverage_records
from planning.siting.robust_plan import plan_by_loss, robust_problem
from planning.siting.rollout_plan import plan_rollout
from planning.siting.sites import Sites
from planning.siting.wait_plan import plan_by_wait
from planning.siting.world import World
from planning.solving.options import check_options
from planning.solving.results import InfeasibleError, Plan, Rows
from planning.town import Drivers, Town
from planning.traffic import RouteFlows
from planning.traffic.gravity import DECAY_MINUTES

METHODS: dict[str, Callable[[World, int], Plan]] = {
    "coverage": plan_by_coverage,
    "flow-capture": plan_by_capture,
    "refuelling": plan_by_capture,
    "profit": plan_by_profit,
    "robust": plan_by_loss,
    "stochastic": plan_by_loss,
    "nominal": plan_by_loss,
    "wait-limit": plan_by_wait,
}
_ONLY_COVERAGE = ("district_floor", "rollout")


def site(
    flows: RouteFlows | Town, options: SiteOptions | None = None, sites: Sites | None = None, *, seed: int = 0
) -> Plan:
    """Choose the sites of new stations, give them chargers, and simulate them.

    Args:
        flows: A town from `load_town`, or the traffic on a road network.
        options: The method, its limits, and the drivers and costs that it plans for.
        sites: Candidates, existing stations and exclusions. By default a map's car parks and fuel stations are the
            candidates, and on any other network the road nodes are.
        seed: Fixes the searches and the simulation.

    Returns:
        The plan. Its `summary` is a `SitingSummary`, and `figures["map"]` draws it. Its table `stations` says what to
        build, and `service` sets the promised service beside the simulated.

    Raises:
        InfeasibleError: If no plan meets the limits, or the method builds nothing.
        InputError: If a site cannot be placed, or a setting does not suit the method.

    Example:
        >>> from planning.town import load_town, write_made_up_town
        >>> town = load_town(write_made_up_town("town.osm", blocks=6, car_parks=8))
        >>> plan = site(town, SiteOptions(fast=1, parking=2))
        >>> plan.method, plan.summary.new_stations
        ('coverage', 3)
    """
    seed = check_seed(seed)
    town = Town.of(flows)
    options, notes = _settled(town, options or SiteOptions())
    world = World.of(town, options, sites or Sites())
    if options.rollout:
        world = replace(world, demand=world.demand.at_ev_share(options.rollout.ev_shares[-1]))
        plan = plan_rollout(world, options.rollout, seed)
    else:
        plan = METHODS[options.method](world, seed)

    along_routes = options.method != "coverage"
    if along_routes or town.trips is not None:
        plan = plan.with_summary(replace(plan.summary, assignment=town.flows.method, assignment_gap=town.flows.gap))
    if along_routes and town.trips is None:
        notes.append(
            "The method's trips come from a gravity model, in which the pull of a place halves every "
            f"{DECAY_MINUTES * math.log(2):.0f} minutes."
        )
    if along_routes and town.is_street_map:
        area = comparison.catchments_of(world, plan.scenario)
        for name, records in coverage_records(area, area.problem.standing, area.todays_flows()).items():
            plan = plan.with_records(name, records)
    if world.locations.records:
        plan = plan.with_records("sites", world.locations.records)
    if options.compare:
        plan = plan.with_records("methods", _compared(world, plan, seed))
        notes.append(comparison.NOTE)
    demand_notes = world.demand.notes
    if along_routes and options.follows_paper:
        notes.append(
            f"With the paper's own sessions the stations are built for {plan.summary.planned_kwh:,.0f} kWh a day, "
            f"while all electric cars together use {plan.summary.vehicle_kwh:,.0f}."
        )
        demand_notes = (f"{options.adoption.ev_share:.1%} of the trips are electric ({option('ev_share')}).",)
    return replace(
        plan,
        notes=(*town.notes, *demand_notes, *world.locations.notes, *plan.notes, *notes, stations.NOTE),
        figures={"map": partial(plot_map, plan.scenario, roads_of(town), plan.tables)},
    )


def _settled(town: Town, options: SiteOptions) -> tuple[SiteOptions, list[str]]:
    """Return the options with their method chosen, and notes on that choice and on settings that have no effect."""
    notes = []
    if "method" not in options.model_fields_set:
        if town.is_street_map or town.activity or any(getattr(options, name) for name in _ONLY_COVERAGE):
            options = options.replace(method="coverage")
        elif options.range_km and not options.wireless and not range_matters(town, options):
            notes.append(
                f"Hardly any trip needs a stop at a range of {options.range_km:g} km, so the method is coverage."
            )
            options = options.replace(method="coverage", range_km=None)
    methods = {options.method, *options.compare}
    unused = {name: users for name, users in METHODS_OF.items() if not methods & set(users)}
    unused |= dict.fromkeys(_ONLY_COVERAGE, ("coverage",))
    if "assumptions" in options.model_fields_set and methods == {"coverage"}:
        unused["assumptions"] = tuple(name for name in METHODS if name != "coverage")
    notes += check_options(options, options.method, unused, refuse=(*_ONLY_COVERAGE, "assumptions"))
    if options.follows_paper and "coverage" not in methods and (options.drivers, options.offer) != (Drivers(), Offer()):
        raise InputError("the paper's assumptions replace `drivers` and `offer`; remove those, or use the shared ones")
    if town.activity is None and options.drivers.population:
        raise InputError(
            f"{option('population')} has no effect where trips give the demand; give {option('zones')} too"
        )
    return options, notes


def _compared(world: World, own: Plan, seed: int) -> list[comparison.MethodResult]:
    """Return the results of the plan's own method and of those in `compare`, all on the same drivers."""
    results = []
    for method in dict.fromkeys((world.options.method, *world.options.compare)):
        try:
            options = world.options.replace(method=method)
            plan = own if method == own.method else METHODS[method](replace(world, options=options), seed)
            results.append(comparison.method_result(world, method, plan.scenario, seed))
        except InfeasibleError as error:
            results.append(comparison.MethodResult(method, failure=str(error)))
    return results


def gamma_sweep(
    flows: RouteFlows | Town, gammas: Sequence[float], options: SiteOptions | None = None, sites: Sites | None = None
) -> Rows:
    """Show what it costs to protect a plan of fast stations against more and more unexpected demand.

    The traffic is gathered at up to 46 road nodes, the demand points. Each may exceed the demand of its busiest hour by
    the share `options.deviation`, and Γ (gamma) of them may do so at once. For each Γ, this finds the cheapest stations
    that then turn away at most the share `options.loss` of their drivers. Nothing is simulated. To get one of the
    plans, call `site` with `SiteOptions(method="robust", gamma=...)`.

    Args:
        flows: A town, or the traffic on a road network.
        gammas: The values of Γ, which need not be whole. 0 plans for the usual demand, and the number of demand points
            or more plans for the highest demand everywhere.
        options: The other settings of the robust method. Its `method` and `gamma` are replaced, and its `time_limit`
            is for each Γ.
        sites: Candidates, existing stations and exclusions.

    Returns:
        A dictionary for each Γ, with `gamma`, the numbers of `stations` and `chargers` including the existing fast
        ones, `cost` and `gap`. The `cost` is money a day: the sites and chargers spread over their lifetime, their
        maintenance, and an assumed 0.1 for each km that drivers go to a station at the worst demand. It can therefore
        rise while the plan stays the same. The `gap` is the share of it that a better plan could save at most.

    Raises:
        InfeasibleError: If no plan keeps the loss at one of the levels.
        InputError: If a site cannot be placed, or a Γ is negative.

    Example:
        >>> from planning.traffic import assign_static, nguyen_dupuis
        >>> rows = gamma_sweep(assign_static(*nguyen_dupuis()), [0, 4], SiteOptions(max_sites=3))
        >>> rows[0]["cost"] < rows[1]["cost"]
        True
    """
    world = World.of(flows, options or SiteOptions(), sites or Sites())
    rows = []
    for gamma in gammas:
        way = OnTheWay(replace(world, options=world.options.replace(method="robust", gamma=gamma)))
        problem, _ = robust_problem(way, way.candidate_nodes(), seed=0)
        assignment, status = robust.solve_robust(problem, world.options.time_limit)
        chargers = problem.chargers(assignment)
        size = {"stations": int((chargers > 0).sum()), "chargers": int(chargers.sum())}
        rows.append({"gamma": gamma} | size | {"cost": status.objective, "gap": status.gap})
    return rows
