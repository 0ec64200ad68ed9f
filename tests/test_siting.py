import itertools
from typing import get_args

import gymnasium as gym
import numpy as np
import pytest

import evcs_cli.siting
from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.queueing import erlang_b, mmck
from planning import InfeasibleError, SiteOptions, site, traffic
from planning.siting import Sites, charging_trips, flow_capture, profit, refuelling, robust, wait_limit
from planning.siting.capture_plan import budget_of, scenario_at, shortest_routes
from planning.siting.methods import METHODS
from planning.siting.queue_capacity import queue_capacities
from planning.town import Place

# Abdalrahman, Table 2.4: links, length, peak and other flow, candidate nodes and links.
TABLE = [
    ((2, 18, 11), 32, 1.000, 1.000, {12}, {18}),
    ((1, 5, 7, 10, 16), 38, 0.603, 0.714, {6, 11}, {7, 16}),
    ((2, 17, 8, 14, 16), 49, 0.803, 0.669, {12, 10}, {17, 14}),
    ((2, 17, 7, 10, 16), 44, 0.740, 0.451, {12, 7}, {17, 10}),
    ((1, 6, 13, 19), 44, 0.036, 0.334, {5, 9, 13}, {6, 13, 19}),
    ((1, 5, 8, 14, 16), 41, 0.000, 0.012, {6, 11}, {8, 16}),
    ((3, 5, 7, 9, 11), 37, 0.340, 0.443, {5, 8}, {5, 11}),
    ((4, 12, 14, 15), 39, 0.842, 0.738, {4, 10}, {4, 14}),
    ((3, 5, 7, 10, 16), 38, 0.143, 0.189, {5, 11}, {5, 16}),
    ((4, 13, 19), 41, 0.402, 0.356, {4, 9, 13}, {4, 13, 19}),
]
ROADS = traffic.nguyen_dupuis()[0]


def table_flows():
    daily = np.array([11, *[24 / 5] * 5, 6.5, 6.5, 3, 3]) * 1000
    starts = np.cumsum([0, *(len(row[0]) for row in TABLE)])
    return traffic.RouteFlows(
        ROADS, starts, np.concatenate([row[0] for row in TABLE]) - 1, np.outer(daily, np.ones(24) / 24)
    )


def test_the_candidate_sets_of_table_2_4():
    for route, _, _, _, nodes, links in TABLE:
        found = flow_capture.charging_stops(ROADS, np.array(route) - 1, 24)
        assert [{k + 1 for k in part} for part in found] == [nodes, links]
    there, back = (flow_capture.charging_stops(ROADS, [1, 17, 10], 24, round_trip)[0] for round_trip in (False, True))
    assert there < back


def capture(**limits):
    flows = table_flows()
    problem = flow_capture.capture_problem(flows, *np.array([row[2:4] for row in TABLE]).T, 24)
    return flow_capture.solve_capture(problem, budget_of(flows, SiteOptions(**limits), Sites()))


@pytest.mark.parametrize(
    ("counts", "best"), [((3, 4, 1), 3.5565), ((2, 2, 1), 2.9554), ((0, 3, 0), 2.407), ((2, 3, 2), 3.5499)]
)
def test_the_four_budget_optima(counts, best):
    built, status = capture(wireless=counts[0], fast=counts[1], parking=counts[2])
    assert status.optimal and status.objective == pytest.approx(best, abs=1e-4)
    if counts == (3, 4, 1):
        assert [(np.flatnonzero(part) + 1).tolist() for part in np.split(built, [19, 32])] == [
            [4, 14, 17],
            [4, 9, 12, 13],
            [3],
        ]


def test_a_money_budget_equals_enumeration():
    def value(lanes, fast, lots):
        pairs, total = ((TABLE[:1], 2, 11), (TABLE[1:6], 3, 24), (TABLE[6:8], 2, 13), (TABLE[8:], 3, 6)), 0
        for routes, destination, trips in pairs:
            covered = [r[2] for r in routes if r[5] <= lanes] + [r[3] for r in routes if r[4] <= fast]
            total += max(covered) + trips / 54 * (destination in lots) if covered else 0
        return total

    best = max(
        value(set(lanes), set(fast), lots)
        for a, b, lots in itertools.product(range(3), range(4), [(), (2,), (3,), (2, 3)])
        if 150 * a + 100 * b + 20 * len(lots) <= 330
        for lanes in itertools.combinations(range(1, 20), a)
        for fast in itertools.combinations(range(4, 14), b)
    )
    assert capture(budget=330_000)[1].objective == pytest.approx(best)


def test_refuelling_equals_enumeration():
    shortest = shortest_routes(table_flows())
    status = refuelling.solve_refuelling(shortest, 24, budget_of(shortest, SiteOptions(fast=2), Sites()))[1]
    shares = [
        refuelling.drivable_share(shortest, np.isin(np.arange(45), pair), 24)
        for pair in itertools.combinations(range(19, 32), 2)
    ]
    assert 0 < status.objective == pytest.approx(max(shares))


def test_the_mixture_finds_the_peak_hours():
    totals = np.where(np.isin(np.arange(24), [8, 9, 17]), 100, 30) + np.random.default_rng(0).normal(0, 2, 24)
    membership, clusters = flow_capture.peak_membership(totals)
    assert (np.flatnonzero(membership > 0.5).tolist(), clusters) == ([8, 9, 17], 2)


def profit_case(seed):
    generator = np.random.default_rng(seed)
    transfers = generator.random((2, 4, 4)) * (1 - np.eye(4))
    shares = 0.8 * transfers / transfers.sum(axis=2, keepdims=True)
    costs = generator.uniform(4, 25, 4), generator.uniform(2, 5, 4)
    return profit.ProfitProblem(
        generator.uniform(0.3, 4, (2, 4)), shares, *costs, np.full(4, 4), np.array([[4], [2]]), np.zeros(4, bool)
    )


def test_profit_heuristics_against_enumeration():
    plans, gaps = np.array(list(itertools.product(range(5), repeat=4))), []
    for problem in map(profit_case, range(20)):
        best, merged = problem.profit(plans).max(), profit.remove_and_merge(problem)
        status = profit.local_search(problem, merged)[1]
        assert problem.profit(merged) - 1e-6 <= status.objective <= best + 1e-6 <= status.bound + 2e-6
        found = [problem.profit(profit.every_profitable_site(problem)), problem.profit(merged), status.objective]
        gaps.append(1 - np.array(found) / best)
    print("| Method | Mean gap | Largest gap |\n| --- | --- | --- |")
    for name, own in zip(
        ("every profitable site", "remove and merge", "local search"), np.clip(gaps, 0, 1).T, strict=True
    ):
        print(f"| {name} | {own.mean():.1%} | {own.max():.1%} |")
    assert np.mean(gaps, axis=0)[2] < 0.01 < np.mean(gaps, axis=0)[0]


def test_profit_counts_every_driver_once_and_obeys_the_cap():
    problem = profit_case(0)
    metrics = problem.metrics(np.array([4, 0, 1, 2]))
    np.testing.assert_allclose((metrics.served + metrics.lost).sum(axis=1), problem.rates.sum(axis=1))
    np.testing.assert_allclose(metrics.blocking[:, 0], mmck(metrics.offered[:, 0], 3, [4, 2], 10).blocking, atol=1e-7)


@pytest.mark.parametrize(
    ("gamma", "samples", "linear"), [(0, 1, False), (0, 5, False), (1, 1, False), (2, 1, False), (2, 1, True)]
)
def test_wus_models_equal_enumeration_and_hold_at_every_vertex(gamma, samples, linear):
    generator = np.random.default_rng(gamma + samples)
    demand, deviation, travel = (
        generator.uniform(1, 9, (samples, 5)),
        generator.uniform(0.5, 4, 5),
        generator.uniform(0, 2, (3, 5)),
    )
    vertices = np.concatenate(
        [demand + deviation * np.isin(range(5), up) for up in itertools.combinations(range(5), gamma)]
    )
    counts = np.arange(41)

    def cost(assignment):
        loads = (vertices @ np.eye(3)[assignment]).max(axis=0)[:, None] / 2
        chargers = ((0.9 * loads <= counts) if linear else (erlang_b(loads, counts) <= 0.1) | (loads == 0)).argmax(
            axis=1
        )
        driven = vertices @ travel[assignment, range(5)]
        return 9 * (chargers > 0).sum() + 2 * chargers.sum() + (driven.max() if gamma else driven.mean())

    problem = robust.RobustProblem(
        demand, deviation, gamma, travel, np.full(3, 9.0), 2.0, 40, np.zeros(3, bool), linear_rule=linear
    )
    assignment, status = robust.solve_robust(problem, gap=1e-6)
    assert status.optimal
    assert status.objective == pytest.approx(min(cost(list(each)) for each in itertools.product(range(3), repeat=5)))
    opened = problem.chargers(assignment) > 0
    losses = erlang_b((vertices @ np.eye(3)[assignment])[:, opened] / 2, problem.chargers(assignment)[opened])
    assert (losses.max() > 0.1) == linear


@pytest.mark.parametrize(("gamma", "linear"), [(0, False), (1.5, False), (4, False), (2, True)])
def test_charger_cuts_exclude_no_set_of_points(gamma, linear):
    generator = np.random.default_rng(0)
    demand, deviation, travel = generator.uniform(0.1, 12, 7), generator.uniform(0, 5, 7), generator.random((30, 7))
    problem = robust.RobustProblem(
        demand, deviation, gamma, travel, np.ones(30), 2.0, 20, np.zeros(30, bool), linear_rule=linear
    )
    served = np.array(list(itertools.product((False, True), repeat=7)))
    needed = problem.chargers(np.where(served, 0, 1))[:, 0]
    claimed = (served @ problem.marginal_chargers(generator.random((30, 7))).T).max(axis=1)
    spare = (needed - claimed)[needed <= 20]
    assert spare.min() > -1e-6
    assert np.median(spare) < 1


def test_erlang_capacities_give_the_reference_counts():
    assert np.searchsorted(queue_capacities(np.arange(61), 0, 0.1), [2, 5, 10, 20, 50]).tolist() == [4, 8, 13, 23, 51]


class SquareRootStaffing(wait_limit.WaitProblem):
    """A problem whose chargers follow from a formula, so that many placements can be enumerated quickly."""

    def sized(self, opened):
        peak = self.trips.loads(opened)[1].max(axis=0) / self.charger_kw
        return np.where(opened, np.ceil(peak + np.sqrt(peak)).clip(1), 0).astype(int)


def least_cost(problem):
    placements = np.array(list(itertools.product((False, True), repeat=len(problem.existing))))
    return min(problem.cost(problem.sized(p)) for p in placements if (problem.covers & p).any(axis=1).all())


def wait_case(seed, sites, kind=wait_limit.WaitProblem):
    generator = np.random.default_rng(seed)
    shape = (40, sites)
    trips = charging_trips.ChargingTrips(
        generator.random(shape), generator.integers(6, 20, shape), generator.uniform(3, 15, shape), 1.0
    )
    covers = (generator.random((3, sites)) < 0.3) | np.eye(sites, dtype=bool)[generator.integers(sites, size=3)]
    return kind(trips, covers, generator.uniform(100, 900, sites), np.zeros(sites, bool))


@pytest.mark.parametrize("seed", range(5))
def test_the_genetic_search_equals_enumeration(seed):
    problem = wait_case(seed, 9, SquareRootStaffing)
    assert wait_limit.search_placements(problem, seed)[1].objective == least_cost(problem)


@pytest.mark.parametrize("seed", range(2))
def test_the_cheapest_placement_keeps_the_wait_with_no_charger_to_spare(seed):
    problem = wait_case(seed, 4)
    plan, status = wait_limit.search_placements(problem, seed)
    assert status.objective == least_cost(problem)
    assert (problem.waits(plan) <= 0.5).all()
    one_fewer = np.where(plan > 1, plan - 1, plan)
    assert (problem.waits(one_fewer)[plan[plan > 0] > 1] > 0.5).all()


def test_the_joint_search_knows_which_plans_keep_the_wait():
    problem = wait_case(19, 4)
    for chargers in (6, 3, 12, 5, 4, 7):  # in no order, as what is known of one size decides others
        plan = np.array([chargers, 0, 0, 0])
        assert (problem.excess(plan) > 0) == (problem.waits(plan)[0] > 0.5)
    plan, status = wait_limit.search_jointly(problem, time_limit=0.3)
    assert (problem.waits(plan) <= 0.5).all()
    assert status.objective >= wait_limit.search_placements(problem)[1].objective


def test_tangs_table_3():
    assert wait_limit.WaitProblem(None, None, np.full(3, 5000), None).cost(np.array([51, 101, 33])) == 52_000


PRICES = {  # of a site, a charger and a waiting place
    "fast": np.array([100_000, 31_000, 4_000]),
    "wireless": np.array([150_000, 30_000, 0]),
    "parking": np.array([20_000, 5_000, 2_000]),
}


@pytest.fixture(scope="module")
def assigned():
    return traffic.assign_dynamic(*traffic.nguyen_dupuis())


def check_shared_world(plan, scenario):
    """Check a plan for the listed sites, 1.2% of electric trips, and fast chargers at 31,000."""
    nodes = {s.site.node for s in scenario.stations if s.kind != "wireless"}
    (kept,) = (s for s in scenario.stations if s.site.existing_chargers)
    assert (kept.site.node, kept.site.existing_chargers) == ("5", 3) and kept.chargers >= 3
    bought = sum(
        PRICES[s.kind] @ (s is not kept, s.chargers - 3 * (s is kept), max(s.waiting_places - 2 * (s is kept), 0))
        for s in scenario.stations
    )
    assert plan["capital_cost"] == pytest.approx(bought)
    built_for = sum(sum(s.arrivals_per_hour) * s.session_kwh for s in scenario.stations)
    assert plan["vehicle_kwh"] == pytest.approx(0.012 * 0.2 * 1.976e6, rel=0.02)  # the trips cover 1.976 million km
    assert 0.05 * plan["public_kwh"] < built_for <= plan["public_kwh"] == pytest.approx(0.4 * plan["vehicle_kwh"])
    assert {s.price_unit for s in scenario.stations} == {"kwh"}
    assert max(s.session_kwh for s in scenario.stations) == pytest.approx(30)
    assert "5" in nodes and nodes <= {"5", "9", "11", "12"}
    assert plan["assignment_gap"] < 0.01 and {"optimal", "bound", "gap", "seconds"} < set(plan)
    assert all(np.isfinite([row["promised"], row["simulated"]]).all() for row in plan["service"])
    env = gym.make("evcs/Pricing-v0", scenario=scenario)
    env.reset(seed=0)
    assert sum(env.step(env.action_space.low)[4]["admitted"].sum() for _ in range(24)) > 10


def test_the_command_plans_in_the_shared_world(evcs, tmp_path):
    (tmp_path / "sites.csv").write_text("node;status;chargers\n5;Existing;\n6;excluded;\n12;;\n9;;\n11;;\n")
    flags = ["--sites", "sites.csv", "--existing", "5=3", "--ev-share", 0.012, "--set", "costs.fast.charger=31000"]
    plan = evcs("site", "--out", "plan.toml", *flags)
    check_shared_world(plan, load_scenario("plan.toml"))
    assert plan["method"] == "flow-capture" and (tmp_path / "plan-map.png").exists()
    assert set(get_args(evcs_cli.siting.Method)) == set(METHODS)
    assert "6=4" in evcs("site", "--existing", "6=many", "--out", "q.toml", code=2)
    assert "needs --rollout" in evcs("site", "--yearly-budget", 1000, "--out", "q.toml", code=2)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "flow-capture"])
def test_every_other_method_plans_in_the_same_world(assigned, tmp_path, method):
    sites = Sites(candidates=("12", "9", "11"), existing=("5",), excluded=("6",), chargers={"5": 3})
    options = SiteOptions(
        method=method,
        time_limit=0.5 if method == "wait-limit" else 3,
        adoption={"ev_share": 0.012},
        costs={"fast": {"charger": 31_000}},
    )
    plan = site(assigned, options, sites)
    save_scenario(plan.scenario, tmp_path / "plan.toml")
    check_shared_world(plan.to_dict(), load_scenario(tmp_path / "plan.toml"))

    # The existing chargers have 50 kW, so that a session takes 36 minutes there, and 30 at a new station.
    if method in ("nominal", "robust", "stochastic"):
        design = plan.records["service"][1]
        assert 0.9 <= design.promised == pytest.approx(design.simulated, abs=3 * design.ci95)
    if method == "wait-limit":
        assert all(row.simulated <= row.promised <= 30 for row in plan.records["service"])


def test_profit_is_promised_at_the_power_of_the_existing_chargers(assigned):
    slow = Place("Old", "existing", node="5", kind="fast", chargers=2, power_kw=40, max_chargers=2)
    plan = site(assigned, SiteOptions(method="profit", max_sites=1), Sites(places=(slow,)))
    rates = np.array(plan.scenario.stations[0].arrivals_per_hour)
    by_hand = rates @ (1 - mmck(rates, 40 / 30, 2, 2).blocking)
    assert plan.records["service"][0].promised == pytest.approx(by_hand, rel=1e-4)


def test_a_candidate_gets_only_its_own_kind_of_station_at_its_own_cost():
    places = (
        Place("Forecourt", node="9", kind="fast", cost=90_000),
        Place("Garage", node="9", kind="parking", cost=10_000),
        Place("Street", node="5", kind="parking", max_chargers=7),
    )
    flows, sites = table_flows(), Sites(places=places)
    budget = budget_of(flows, SiteOptions(), sites)
    _, fast, lots = np.split(np.where(budget.allowed, budget.use[-1], 0), [19, 32])
    assert {ROADS.nodes[k]: fast[k] for k in fast.nonzero()[0]} == {"9": 90_000}
    assert {ROADS.nodes[k]: lots[k] for k in lots.nonzero()[0]} == {"5": 20_000, "9": 10_000}
    (lot,) = scenario_at(flows, np.arange(45) == 32 + 4, SiteOptions(), sites).stations
    assert (lot.site.node, lot.site.max_chargers) == ("5", 7)
    (station,) = site(flows, SiteOptions(method="profit"), sites).scenario.stations
    assert (station.name, station.site.fixed_cost) == ("Forecourt", 90_000)
    with pytest.raises(InfeasibleError, match="no site may get a fast station"):
        site(flows, SiteOptions(method="profit"), Sites(places=places[1:]))


@pytest.mark.parametrize(("method", "session_kwh"), [("flow-capture", 45), ("profit", 40), ("nominal", 45)])
def test_the_papers_own_assumptions_stay(method, session_kwh):
    counts = {"fast": 2} if method == "flow-capture" else {"max_sites": 2}
    plan = site(table_flows(), SiteOptions(method=method, assumptions="paper", **counts))
    assert [s.session_kwh for s in plan.scenario.stations] == pytest.approx([session_kwh] * len(plan.scenario.names))
    if method == "nominal":
        assert sum(sum(s.arrivals_per_hour) for s in plan.scenario.stations) == pytest.approx(0.65 * 1500, rel=1e-4)
        assert any("43,875 kWh a day, while" in note for note in plan.notes)


def test_tangs_own_assumptions_stay():
    options = SiteOptions(
        method="wait-limit", assumptions="paper", max_sites=2, time_limit=0.5, adoption={"ev_share": 1e-3}
    )
    plan = site(table_flows(), options)
    assert (
        plan.facts["capital_cost"]
        == plan.status.objective
        == 5000 * plan.facts["new_stations"] + 200 * plan.facts["new_chargers"]
    )


def test_a_real_range_builds_stations():
    flows = table_flows()
    plan = site(flows, SiteOptions(range_km=300, fast=2))
    assert (plan.method, plan.summary.new_stations) == ("coverage", 2)
    km, passes = flows.daily * [row[1] for row in TABLE], flows.by_node().toarray()
    best = max(km @ passes[:, pair].any(axis=1) for pair in itertools.combinations(range(13), 2)) / km.sum()
    for method in ("flow-capture", "refuelling"):
        assert site(flows, SiteOptions(method=method, range_km=300, fast=2)).status.objective == pytest.approx(best)


def test_options_that_do_not_apply():
    with pytest.warns(UserWarning, match="budget is ignored"):
        plan = site(table_flows(), SiteOptions(method="profit", budget=1, max_sites=2))
    assert any("budget is ignored" in note for note in plan.notes)
    with pytest.raises(InputError, match="district_floor does not apply"):
        site(table_flows(), SiteOptions(method="profit", district_floor=0.5))


def test_existing_chargers_stay_and_cost_nothing():
    plan = site(table_flows(), SiteOptions(fast=2), Sites().with_nodes(["6=7"]))
    (row,) = (row for row in plan.tables["stations"] if row["station"] == "fast-6")
    assert (plan.summary.existing_chargers, row["chargers"], row["cost"]) == (7, 7, 0)


def test_protection_costs_more_as_gamma_grows(evcs):
    flags = ["--gamma-sweep", 0, 2, 8, "--set", "max_sites=2", "--assignment", "static"]
    plan = evcs("site", "--method", "robust", "--gamma", 2, *flags, "--out", "p.toml")
    costs = [row["cost"] for row in plan["gamma_sweep"]]
    assert costs[0] < costs[1] < costs[2] and costs[1] == pytest.approx(plan["objective"])
