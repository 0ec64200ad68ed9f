"""Siting by any method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from evcs_gym.envs.spaces import check_seed
from planning.results import Plan, Rows
from planning.siting import robust, stations
from planning.siting.capture_plan import plan_by_capture
from planning.siting.maps import plot_map, roads_of
from planning.siting.options import SiteOptions
from planning.siting.profit_plan import plan_by_profit
from planning.siting.robust_plan import plan_by_loss, robust_problem
from planning.siting.sites import Sites, candidate_nodes
from planning.siting.wait_plan import plan_by_wait
from planning.traffic import RouteFlows

METHODS: dict[str, Callable[[RouteFlows, SiteOptions, Sites, int], Plan]] = {
    "flow-capture": plan_by_capture,
    "refuelling": plan_by_capture,
    "profit": plan_by_profit,
    "robust": plan_by_loss,
    "stochastic": plan_by_loss,
    "nominal": plan_by_loss,
    "wait-limit": plan_by_wait,
}


def site(flows: RouteFlows, options: SiteOptions | None = None, sites: Sites | None = None, *, seed: int = 0) -> Plan:
    """Choose stations for this traffic, give them chargers, and simulate them. `figures["map"]` draws the plan."""
    options = options or SiteOptions()
    plan = METHODS[options.method](flows, options, sites or Sites(), check_seed(seed))

    adoption = options.adoption
    traffic = f"{flows.daily.sum():,.0f} trips a day, {adoption.ev_share:.1%} of them electric (--ev-share)."
    facts = {**plan.facts, "assignment": flows.method, "assignment_gap": flows.gap}
    return replace(
        plan,
        facts=facts,
        notes=(traffic, *plan.notes, stations.NOTE),
        figures={"map": partial(plot_map, plan.scenario, roads_of(flows))},
    )


def gamma_sweep(
    flows: RouteFlows, gammas: Sequence[float], options: SiteOptions | None = None, sites: Sites | None = None
) -> Rows:
    """The robust plan's size and daily cost for each Γ."""
    options, sites, rows = options or SiteOptions(), sites or Sites(), []
    nodes = candidate_nodes(flows, sites, options.max_sites)
    for gamma in gammas:
        problem, _ = robust_problem(flows, nodes, options.replace(method="robust", gamma=gamma), sites, 0)
        assignment, status = robust.solve_robust(problem, options.time_limit)
        chargers = problem.chargers(assignment)
        size = {"stations": int((chargers > 0).sum()), "chargers": int(chargers.sum())}
        rows.append({"gamma": gamma} | size | {"cost": status.objective, "gap": status.gap})
    return rows
