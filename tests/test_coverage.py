"""The coverage and roll-out solvers against spopt and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from evcs_gym.queueing import erlang_b
from planning.siting import coverage
from planning.siting.coverage_search import greedy_plan, solve_coverage
from planning.siting.queue_capacity import queue_capacities
from planning.siting.rollout import RolloutProblem, solve_rollout, year_by_year
from planning.town.drivers import ASSUMED, Purpose


def random_problem(seed, needs=8, sites=4, most=2, radius=0.5, **changes):
    """Points in a square, with two purposes that peak in different hours."""
    generator = np.random.default_rng(seed)
    distances = np.linalg.norm(generator.random((needs, 1, 2)) - generator.random((sites, 2)), axis=2)
    need, site = np.nonzero(distances <= radius)
    sizes = np.arange(most + 1)
    problem = coverage.CoverageProblem(
        demand=generator.uniform(1, 10, needs),
        purpose=np.arange(needs) % 2,
        district=np.arange(needs) // (needs // 2),
        arc_need=need,
        arc_site=site,
        arc_distance=distances[need, site] / radius,
        kind=np.arange(sites) % 2,
        occupancy=np.tile([[0.1, 0.02], [0.03, 0.08], [0.02, 0.02]], (sites, 1, 1)),
        capacity=np.tile(0.3 * sizes**1.5, (sites, 1)),
        cost=generator.uniform(1, 4, (sites, 1)) * (sizes > 0) + sizes,
        standing=np.zeros(sites, int),
        most=np.full(sites, most),
    )
    return replace(problem, **changes), distances


def best_flows(problem, plans, margins=None):
    """The most that each plan serves, by linear programmes that are written out for scipy and solved side by side.

    The result is None if one of the plans cannot meet the floors.
    """
    need, site = problem.arc_need, problem.arc_site
    cells = list(itertools.product(range(len(problem.kind)), range(3)))
    rows = [need == i for i in range(len(problem.demand))]
    rows += [(site == j) * problem.occupancy[j, hour, problem.purpose[need]] for j, hour in cells]
    rows += [-1.0 * (problem.district[need] == district) for district in range(len(problem.floors))]
    limits = [
        [*problem.demand, *(problem.capacity[j, plan[j]] for j, _ in cells), *-np.array(problem.floors)]
        for plan in plans
    ]
    margins = np.ones(len(need)) if margins is None else margins
    matrix = sparse.kron(sparse.identity(len(plans)), np.array(rows, float))
    result = linprog(-np.tile(margins, len(plans)), matrix, np.ravel(limits))
    if not result.success:
        return None
    return dict(zip(map(tuple, plans), result.x.reshape(len(plans), -1) @ margins, strict=True))


def allowed_plans(problem):
    sizes = [
        [standing] if standing else range(most + 1)
        for standing, most in zip(problem.standing, problem.most, strict=True)
    ]
    for plan in map(np.array, itertools.product(*sizes)):
        new = np.bincount(problem.kind, plan > problem.standing, 2)
        if (new <= problem.counts).all() and problem.cost[range(len(plan)), plan].sum() <= problem.budget:
            yield plan


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_without_capacities_it_equals_spopt(seed):
    import pulp
    from spopt.locate import MCLP

    problem, distances = random_problem(seed, needs=120, sites=30, most=1, radius=0.2)
    problem = replace(problem, capacity=1e4 * problem.capacity, kind=0 * problem.kind, counts=(6, 0))
    reference = MCLP.from_cost_matrix(distances, problem.demand, 0.2, 6).solve(pulp.HiGHS(msg=False))
    plan, status = solve_coverage(problem, gap=1e-9, fill_counts=True)
    covered = problem.demand[(distances[:, plan > 0] <= 0.2).any(axis=1)].sum()
    assert (plan > 0).sum() == 6 and status.gap < 1e-6
    assert covered == pytest.approx(status.objective) == pytest.approx(reference.problem.objective.value())


@pytest.mark.parametrize("limits", [{"budget": 9.0}, {"counts": (1, 1)}, {"budget": 12.0, "counts": (1, 2)}])
def test_with_capacities_it_equals_enumeration(limits):
    beats_greedy = 0
    for seed in range(6):
        problem, _ = random_problem(seed, **limits)
        if seed % 2:  # one station exists
            problem = replace(problem, standing=np.array([1, 0, 0, 0]), cost=problem.cost * [[0], [1], [1], [1]])
        values = best_flows(problem, list(allowed_plans(problem)))
        plan, status = solve_coverage(problem, gap=1e-9)
        assert values[tuple(plan)] == pytest.approx(status.objective) == pytest.approx(max(values.values()))
        beats_greedy += status.objective > values[tuple(greedy_plan(problem.without_useless_sizes()))] + 1e-6
    assert beats_greedy or "budget" not in limits


def test_an_ample_budget_buys_the_cheapest_plan_that_serves_the_most():
    for seed in range(3):
        problem, _ = random_problem(seed, most=3, sites=3, radius=0.9, budget=1000.0)
        problem = replace(problem, demand=problem.demand / 2)
        served = best_flows(problem, list(allowed_plans(problem)))
        values = [(round(kwh, 6), -problem.capital(np.array(plan))) for plan, kwh in served.items()]
        assert problem.capital(solve_coverage(problem, gap=1e-9)[0]) == pytest.approx(-max(values)[1], rel=0.01)


def test_floors_equal_enumeration_and_cost_something():
    binding = infeasible = 0
    for seed in range(6):
        free, _ = random_problem(seed, budget=6.0, radius=0.4)
        small = free.demand <= np.sort(free.demand)[1]  # a district that is easily overlooked
        problem = replace(free, district=small.astype(int), floors=(0.0, 0.6 * free.demand[small].sum()))
        values = [served[tuple(plan)] for plan in allowed_plans(problem) if (served := best_flows(problem, [plan]))]
        plan, status = solve_coverage(problem, gap=1e-9)
        assert (problem.shortfalls(coverage.serve(problem, plan, nearby=True)).sum() < 1e-6) == bool(values)
        infeasible += not values
        if values:
            assert status.objective == pytest.approx(max(values))
            binding += status.objective < solve_coverage(free, gap=1e-9)[1].objective - 1e-6
    assert binding and infeasible


def test_twin_stations_share_their_drivers():
    problem, _ = random_problem(0, needs=2, sites=2, radius=9)
    problem = replace(problem, demand=np.array([8.0, 0.0]), arc_distance=np.zeros(4))
    flows = problem.by_purpose(coverage.serve(problem, np.array([2, 2]), nearby=True))[:, 0]
    assert flows.sum() == pytest.approx(8) and abs(flows[0] - flows[1]) < 0.25 * problem.capacity[0, 2] / 0.1


def test_capacities_are_the_loads_at_which_the_queue_loses_its_limit():
    chargers = np.arange(1, 9)
    np.testing.assert_allclose(erlang_b(queue_capacities(chargers, 0 * chargers, 0.1), chargers), 0.1)
    (load,) = queue_capacities(np.array([1]), np.array([1]), 0.1)
    assert load**2 / (1 + load + load**2) == pytest.approx(0.1)


def test_occupancy_obeys_littles_law_and_follows_the_stay():
    for purpose in ASSUMED:
        for power_kw in (3.7, 150):
            stay = max(purpose.stay_hours, purpose.session_kwh / power_kw)
            assert purpose.occupancy(power_kw).sum() * purpose.session_kwh == pytest.approx(stay)
    at_ten = Purpose("night", 1, 1, 5, np.eye(24)[22], 0).occupancy(11)
    np.testing.assert_allclose(at_ten[[21, 22, 23, 2, 3, 4]], [0, 0.5, 1, 1, 0.5, 0], atol=0.05)


def test_the_rollout_equals_enumeration():
    ahead = 0
    for seed in range(5):
        base, _ = random_problem(seed, needs=6, sites=3, radius=0.6)
        years = tuple(replace(base, demand=base.demand * growth) for growth in (0.2, 0.5, 1.0))
        margin, upkeep, budgets = np.tile([0.3, 0.2], (3, 1)) / 365, np.full(3, 0.1), (4.5, 2.0, 4.5)
        problem = RolloutProblem(years, budgets, margin, upkeep, 0.08, 6)
        plans = list(itertools.product(range(3), repeat=3))
        margins = 365 * margin[base.arc_site, base.purpose[base.arc_need]]
        earnings = [best_flows(year, plans, margins) for year in years]
        cash = [{plan: earned[plan] - 0.1 * sum(plan) for plan in plans} for earned in earnings]
        price = {plan: base.cost[range(3), plan].sum() for plan in plans}

        def npv(schedule, cash=cash, price=price, budgets=budgets):
            spent = np.diff([0, *(price[plan] for plan in schedule)])
            if (spent > np.array(budgets) + 1e-9).any():
                return -np.inf
            earned = sum(cash[min(t, 2)][schedule[min(t, 2)]] / 1.08 ** (t + 1) for t in range(6))
            return earned - sum(money / 1.08**t for t, money in enumerate(spent))

        growing = list(itertools.combinations_with_replacement(range(3), 3))
        best = max(npv(tuple(zip(*sites, strict=True))) for sites in itertools.product(growing, repeat=3))
        stepwise = year_by_year(problem, gap=1e-9)
        schedule, status = solve_rollout(problem, stepwise, gap=1e-9)
        assert (np.diff(schedule, axis=0) >= 0).all() and (np.diff(stepwise, axis=0) >= 0).all()
        assert npv(tuple(map(tuple, schedule))) == pytest.approx(best) == pytest.approx(status.objective)
        assert status.bound == pytest.approx(best, abs=1e-5)
        assert problem.npv(stepwise) == pytest.approx(npv(tuple(map(tuple, stepwise))))
        ahead += best > problem.npv(stepwise) + 1e-6
    assert ahead
