"""The thesis's view of a connection, against its cone programme in cvxpy."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from feeder_builders import tiny_feeder

from evcs_gym.data import read_prices
from evcs_gym.scenario import Costs
from planning import GridOptions, connect
from planning.grid import load_feeder, seasons
from planning.grid.limits import Connection, Hours
from planning.grid.thesis import ThesisProblem, solve_thesis


def test_the_storage_costs_of_table_3_2():
    assert [round(GridOptions().storage_cost(100, kwh), 2) for kwh in (100, 300)] == [55_352.95, 131_058.84]


def cone_cost(problem):
    """The thesis's equations 3.11 to 3.15 in cvxpy, with limits on currents, as a function of the sizes."""
    connection = problem.hours.connection
    feeder, o, (hours, stations) = connection.feeder, problem.options, problem.load_kw.shape
    count = len(feeder.buses)
    mw, mwh, rating = cp.Parameter((1, stations)), cp.Parameter((1, stations)), cp.Parameter((count, 1))
    p, q, v, current = (cp.Variable((count, hours)) for _ in range(4))
    charge, discharge = (cp.Variable((hours, stations), nonneg=True) for _ in range(2))
    parent = (feeder.parents[:, None] == np.arange(count)) * 1.0
    r, x, own, sending = (
        feeder.impedance.real[:, None],
        feeder.impedance.imag[:, None],
        feeder.own_load(problem.hours.shares),
        parent @ v + (feeder.parents < 0)[:, None],
    )
    drawn = np.eye(count)[connection.buses].T @ (problem.load_kw / 1000 + charge - discharge).T
    day = np.arange(hours) // (hours // len(problem.days))
    stored = 0.5 * mwh + np.tril(day[:, None] == day) @ (0.9 * charge - discharge / 0.9)
    flat = lambda part: cp.vec(part, order="C")  # noqa: E731
    rules = [
        p == own.real + drawn + cp.multiply(r, current) + parent.T @ p,
        q == own.imag + cp.multiply(x, current) + parent.T @ q,
        v == sending - 2 * (cp.multiply(r, p) + cp.multiply(x, q)) + cp.multiply(r**2 + x**2, current),
        cp.SOC(flat(current + sending), cp.vstack([flat(2 * p), flat(2 * q), flat(current - sending)])),
        current <= rating @ np.ones((1, hours)),  # both are squared
        v >= o.min_voltage**2,
        charge + discharge <= mw,
        stored <= mwh,
        stored >= 0.1 * mwh,
        stored[np.flatnonzero(np.diff(day, append=-1))] == 0.5 * mwh,
    ]
    cone = cp.Problem(cp.Minimize(problem.weights * problem.prices / 1000 @ p[0]), rules)

    def cost(kw, kwh, upgrade_kva):
        mw.value, mwh.value, rating.value = (
            np.array([kw]) / 1000,
            np.array([kwh]) / 1000,
            ((connection.rating_kva + upgrade_kva)[:, None] / 1000) ** 2,
        )
        return (
            1e6 * cone.solve(cp.CLARABEL, canon_backend="SCIPY")
            + np.sum(o.storage_cost(np.array(kw), np.array(kwh)))
            + connection.cost_per_kva @ upgrade_kva
        )

    return cost


def small_problem(load, prices, **options):
    options = GridOptions(
        **{"gap": 1e-6, "substation_kva": 1300, "max_storage_kw": 200, "max_storage_kwh": 400} | options
    )
    shares = np.resize([0.5, 0.6, 1, 0.7], len(load))
    return ThesisProblem(
        Hours(Connection(tiny_feeder(), options, Costs(), np.array([2])), shares),
        np.array(load, float)[:, None],
        np.array(prices),
        np.array([365.0]),
        np.zeros(1),
        np.zeros(1),
    )


@pytest.mark.parametrize(("peak", "min_voltage"), [(420, 0.9), (560, 0.9), (800, 0.9), (400, 0.955)])
def test_the_optimum_equals_enumeration(peak, min_voltage):
    problem = small_problem([50, 80, peak, 100], [0.02, 0.03, 0.15, 0.05], min_voltage=min_voltage)
    cost, (design, status, _) = cone_cost(problem), solve_thesis(problem)
    choices = itertools.product((0, 100, 200), range(0, 401, 100), (0, 500), range(0, 751, 250), range(0, 1001, 250))
    costs = [cost([kw], [kwh], np.array(upgrades)) for kw, kwh, *upgrades in choices if bool(kw) == bool(kwh)]
    assert status.optimal and status.objective == pytest.approx(min(costs), rel=2e-6)
    assert problem.investment(design) > 0


def test_the_33_bus_plan_equals_the_cone_model_at_its_integers():
    peaked = np.exp(-(((np.arange(24) - 17.5) / 1.5) ** 2))[:, None] * [350, 100, 300] + 30
    prices = np.tile(0.02 + 0.03 * seasons.LOAD_SHAPES[0] ** 6, 2)
    case33 = load_feeder()
    buses = np.array([case33.index[name] for name in ("21", "5", "24")])
    problem = ThesisProblem(
        Hours(Connection(case33, GridOptions(gap=1e-5), Costs(), buses), seasons.LOAD_SHAPES[::2].ravel()),
        np.tile(peaked, (2, 1)),
        prices,
        np.array([180.0, 185]),
        np.zeros(3),
        np.zeros(3),
    )
    design, status, _ = solve_thesis(problem)
    assert design.storage_kwh.any() and problem.hours.connection.rating_kva[0] == 5000
    assert status.objective == pytest.approx(
        cone_cost(problem)(design.storage_kw, design.storage_kwh, design.upgrade_kva), rel=2e-5
    )


def assert_physical(problem, design):
    stored = 0.5 * design.storage_kwh + np.where(
        design.dispatch_kw > 0, 0.9 * design.dispatch_kw, design.dispatch_kw / 0.9
    ).cumsum(axis=0)
    assert (stored <= design.storage_kwh + 1e-2).all() and (stored >= 0.1 * design.storage_kwh - 1e-2).all()
    np.testing.assert_allclose(stored[-1], 0.5 * design.storage_kwh, atol=1e-2)
    assert (np.abs(design.dispatch_kw) <= design.storage_kw + 1e-3).all()
    assert problem.hours.holds(problem.load_kw + design.dispatch_kw, design.upgrade_kva).all()


def test_negative_prices_do_not_burn_energy():
    problem = small_problem([50, 80, 420, 100] * 2, [-0.5, -0.6, 0.1, -0.4, -0.5, -0.5, 0.2, 0.0])
    design, status, used_binaries = solve_thesis(problem)
    assert used_binaries and status.optimal and design.storage_kw > 0
    assert_physical(problem, design)


def test_the_2019_ontario_prices_give_a_valid_plan(data):
    prices = read_prices(data / "energy/PUB_PriceHOEPPredispOR_2019.csv")
    plan = connect("TwoStations", "case33bw", prices, GridOptions(view="thesis"))
    assert plan.status.optimal and plan.facts["ac_hours_checked"] == 96 and plan.facts["ac_voltage_error"] < 1e-6
    assert plan.facts["lowest_voltage"] >= 0.9 and plan.facts["highest_loading"] <= 1 + 1e-5
    worst_day = prices.values[prices.values.sum(axis=1).argmin()]
    problem = small_problem([50, 80, 420, 100] * 6, worst_day, gap=1e-3)
    assert worst_day.min() < 0
    assert_physical(problem, solve_thesis(problem)[0])
