import contextlib
import itertools

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest
from builders import damaged, network, station
from hypothesis import given
from hypothesis import strategies as st

import agents
from evcs_gym import InputError, evaluate, load_scenario, save_scenario
from evcs_gym.data import read_prices
from planning import GridOptions, InfeasibleError, connect
from planning.grid import load_feeder, seasons
from planning.grid.matpower import parse_case
from planning.grid.problem import GridProblem
from planning.grid.search import solve_grid

CASE = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% kVA here
  1 3 0   0 0 0 1 1 0 12.47 1 1 1;
  2 1 500 0 0 0 1 1 0 12.47 1 1.1 0.9;
  7 1 400 0 0 0 1 1 0 12.47 1 1.1 0.9;
];
mpc.gen = [1 0 0 100 -100 1 100 1 100 0];
mpc.branch = [
  1 2 2 1.5 0 1.2 0 0 0 0 1 -360 360;
  7 2 4 ...
     3 0 0 0 0 0 0 1 -360 360;
  1 7 1 1 0 0 0 0 0 0 0 -360 360;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;      %% in volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""
TABLE = (
    "from,to,R (ohm),X (ohm),kV,P (kW),Q (kvar),rating (kVA)\n1,2,2,1.5,12.47,400,300,1200\n2,7,4,3,12.47,320,240,\n"
)


@pytest.fixture(scope="module")
def case33():
    return load_feeder()


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    path = tmp_path_factory.mktemp("feeder") / "tiny.csv"
    path.write_text(TABLE)
    return load_feeder(path)


def alone(feeder):
    return feeder.flow(np.ones(1), np.zeros(0, int), np.zeros((1, 0)))


def test_the_storage_costs_of_table_3_2():
    assert [round(GridOptions().storage_cost(100, kwh), 2) for kwh in (100, 300)] == [55_352.95, 131_058.84]


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "create_cigre_network_lv"])
def test_voltages_agree_with_pandapower(name):
    net = getattr(pandapower.networks, name)()
    net.trafo["tap_pos"], net.trafo["tap_neutral"], net.trafo["tap_step_percent"] = -1, 0, 2.5
    net.trafo["tap_side"], net.trafo["tap_changer_type"], net.trafo["pfe_kw"], net.trafo["i0_percent"] = (
        "hv",
        "Ratio",
        0.4,
        0.5,
    )
    pandapower.create_shunt(net, 5, q_mvar=-0.02)
    pandapower.create_sgen(net, 6, 0.03)
    feeder = load_feeder(net)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    real = feeder.net_buses >= 0
    np.testing.assert_allclose(
        alone(feeder).voltage[real, 0], net.res_bus.vm_pu[feeder.net_buses[real]], atol=1e-6, rtol=0
    )
    assert alone(feeder).import_kw == pytest.approx(1000 * net.res_ext_grid.p_mw.sum())


def test_the_33_bus_case_has_its_published_losses(case33):
    assert alone(case33).import_kw - 3715 == pytest.approx(202.68, abs=0.01)
    assert alone(case33).voltage.min() == pytest.approx(0.9131, abs=1e-4)


def test_every_format_gives_the_same_feeder(tmp_path, tiny):
    (tmp_path / "tiny.m").write_text(CASE)
    pandapower.to_json(tiny.net, str(tmp_path / "tiny.json"))
    for other in (load_feeder(tmp_path / "tiny.m"), load_feeder(tmp_path / "tiny.json")):
        assert other.buses == ("1", "2", "7")
        np.testing.assert_allclose(alone(other).voltage, alone(tiny).voltage)
        np.testing.assert_allclose(other.rating_kva, [np.nan, 1200, np.nan])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "f.csv",
            TABLE + "7,9,1,1,12.47,0,0,\n2,9,1,1,12.47,0,0,\n",
            "meshed: the buses 2, 9, 7|meshed: the buses 2, 7, 9",
        ),
        ("f.csv", TABLE + "8,9,1,1,12.47,0,0,\n", "buses 1, 8"),
        ("f.csv", TABLE.replace("R (ohm)", "R"), "ohm"),
        ("f.csv", TABLE.replace("P (kW)", "P (MW)"), "check the units"),
        ("f.m", CASE.replace("3 0 0 0 0 0 0 1 -360", "3 0 0 0 0 0 0 0 -360"), "no supply reaches the buses 7"),
        ("f.m", CASE + "system('x');\n", "line 25"),
        ("f.m", CASE.split("[PQ")[0], "check the units"),
    ],
    ids=range(7),
)
def test_bad_feeders_are_refused_by_name(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_feeder(tmp_path / name)


@given(st.integers(0, 10**6))
def test_damaged_matpower_text_is_read_or_refused(seed):
    for text in damaged(CASE, seed):
        with contextlib.suppress(InputError):
            assert np.isfinite(parse_case(text, "x")["branch"]).all()


def cone_cost(problem):
    """(3.11) to (3.15) in cvxpy, as a function of the sizes."""
    feeder, o, (hours, stations) = problem.feeder, problem.options, problem.load_kw.shape
    count = len(feeder.buses)
    mw, mwh, rating = cp.Parameter((1, stations)), cp.Parameter((1, stations)), cp.Parameter((count, 1))
    p, q, v, current = (cp.Variable((count, hours)) for _ in range(4))
    charge, discharge = (cp.Variable((hours, stations), nonneg=True) for _ in range(2))
    parent = (feeder.parents[:, None] == np.arange(count)) * 1.0
    r, x, own, sending = (
        feeder.impedance.real[:, None],
        feeder.impedance.imag[:, None],
        feeder.own_load(problem.shares),
        parent @ v + (feeder.parents < 0)[:, None],
    )
    drawn = np.eye(count)[problem.buses].T @ (problem.load_kw / 1000 + charge - discharge).T
    day = np.arange(hours) // (hours // len(problem.days))
    stored = 0.5 * mwh + np.tril(day[:, None] == day) @ (0.9 * charge - discharge / 0.9)
    flat = lambda part: cp.vec(part, order="C")  # noqa: E731
    rules = [
        p == own.real + drawn + cp.multiply(r, current) + parent.T @ p,
        q == own.imag + cp.multiply(x, current) + parent.T @ q,
        v == sending - 2 * (cp.multiply(r, p) + cp.multiply(x, q)) + cp.multiply(r**2 + x**2, current),
        cp.SOC(flat(current + sending), cp.vstack([flat(2 * p), flat(2 * q), flat(current - sending)])),
        cp.SOC(flat(rating @ np.ones((1, hours))), cp.vstack([flat(p), flat(q)])),
        v >= o.min_voltage**2,
        charge + discharge <= mw,
        current <= 100,  # that of the substation is otherwise free
        stored <= mwh,
        stored >= 0.1 * mwh,
        stored[np.flatnonzero(np.diff(day, append=-1))] == 0.5 * mwh,
    ]
    cone = cp.Problem(cp.Minimize(problem.weights * problem.prices / 1000 @ p[0]), rules)

    def cost(kw, kwh, upgrade_kva):
        mw.value, mwh.value, rating.value = (
            np.array([kw]) / 1000,
            np.array([kwh]) / 1000,
            (problem.rating_kva + upgrade_kva)[:, None] / 1000,
        )
        return (
            1e6 * cone.solve(cp.CLARABEL, canon_backend="SCIPY")
            + np.sum(o.storage_cost(np.array(kw), np.array(kwh)))
            + problem.cost_per_kva @ upgrade_kva
        )

    return cost


def small_problem(tiny, load, prices, **options):
    options = GridOptions(
        **{"gap": 1e-6, "substation_kva": 1300, "max_storage_kw": 200, "max_storage_kwh": 400} | options
    )
    shares = np.resize([0.5, 0.6, 1, 0.7], len(load))
    return GridProblem(
        tiny,
        options,
        np.array([2]),
        np.array(load, float)[:, None],
        shares,
        np.array(prices),
        np.array([365.0]),
        np.zeros((2, 1)),
    )


@pytest.mark.parametrize(("peak", "min_voltage"), [(420, 0.9), (560, 0.9), (800, 0.9), (400, 0.955)])
def test_the_optimum_equals_enumeration(tiny, peak, min_voltage):
    problem = small_problem(tiny, [50, 80, peak, 100], [0.02, 0.03, 0.15, 0.05], min_voltage=min_voltage)
    cost, (design, status, _) = cone_cost(problem), solve_grid(problem)
    choices = itertools.product((0, 100, 200), range(0, 401, 100), (0, 500), range(0, 751, 250), range(0, 1001, 250))
    costs = [cost([kw], [kwh], np.array(upgrades)) for kw, kwh, *upgrades in choices if bool(kw) == bool(kwh)]
    assert status.optimal and status.objective == pytest.approx(min(costs), rel=2e-6)
    assert problem.investment(design) > 0


def test_the_33_bus_plan_equals_the_cone_model_at_its_integers(case33):
    peaked = np.exp(-(((np.arange(24) - 17.5) / 1.5) ** 2))[:, None] * [350, 100, 300] + 30
    prices = np.tile(0.02 + 0.03 * seasons.LOAD_SHAPES[0] ** 6, 2)
    buses = np.array([case33.index[name] for name in ("21", "5", "24")])
    problem = GridProblem(
        case33,
        GridOptions(gap=1e-5),
        buses,
        np.tile(peaked, (2, 1)),
        seasons.LOAD_SHAPES[::2].ravel(),
        prices,
        np.array([180.0, 185]),
        np.zeros((2, 3)),
    )
    design, status, _ = solve_grid(problem)
    assert design.storage_kwh.any() and problem.rating_kva[0] == 5000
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
    assert problem.within_limits(problem.flow(problem.load_kw + design.dispatch_kw), design.upgrade_kva).all()


def test_negative_prices_do_not_burn_energy(tiny):
    problem = small_problem(tiny, [50, 80, 420, 100] * 2, [-0.5, -0.6, 0.1, -0.4, -0.5, -0.5, 0.2, 0.0])
    design, status, used_binaries = solve_grid(problem)
    assert used_binaries and status.optimal and design.storage_kw > 0
    assert_physical(problem, design)


def test_the_2019_ontario_prices_give_a_valid_plan(data, case33, tiny):
    prices = read_prices(data / "energy/PUB_PriceHOEPPredispOR_2019.csv")
    plan = connect("TwoStations", case33, prices)
    assert plan.status.optimal and plan.facts["ac_hours_checked"] == 96 and plan.facts["ac_voltage_error"] < 1e-6
    assert plan.facts["lowest_voltage"] >= 0.9 and plan.facts["highest_loading"] <= 1 + 1e-5
    worst_day = prices.values[prices.values.sum(axis=1).argmin()]
    problem = small_problem(tiny, [50, 80, 420, 100] * 6, worst_day, gap=1e-3)
    assert worst_day.min() < 0
    assert_physical(problem, solve_grid(problem)[0])


def test_the_load_shapes_are_the_rts_tables(data):
    hourly, weekly = (pd.read_csv(data / f"energy/rts79_{name}.csv") for name in ("hourly", "weekly"))
    peaks = weekly.groupby("season")["percent_of_annual_peak"].max()
    np.testing.assert_allclose(
        seasons.LOAD_SHAPES,
        [hourly[f"{name}_weekday"] * peaks[name] / 1e4 for name in ("winter", "spring_fall", "summer", "spring_fall")],
    )


@pytest.mark.parametrize("chargers", [30, 300])
def test_voltage_is_named_when_it_fails(case33, chargers):
    far = network(station(rate=3 * chargers, chargers=chargers, site={"bus": "17"}))
    with pytest.raises(InfeasibleError, match=r"voltage is what fails.*do not change impedance"):
        connect(far, case33)


def test_the_plan_runs_as_planned_in_the_grid_environment(evcs, tmp_path):
    (tmp_path / "tiny.csv").write_text(TABLE)
    save_scenario(
        network(station(arrivals_per_hour=[1] * 17 + [14, 14] + [1] * 5, chargers=9, efficiency=0.9)), "s.toml"
    )
    plan = evcs("grid", "s.toml", "--feeder", "tiny.csv", "--bus", "a=7", "--substation-kva", 1250, "--out", "o.toml")
    scenario, (service,) = load_scenario("o.toml").replace(objective="grid"), plan["service"]
    assert scenario.stations[0].battery and plan["ac_voltage_error"] < 1e-6
    assert service["simulated"] == pytest.approx(service["promised"], abs=2 * service["ci95"])
    assert plan["costs"][-1]["cost"] == pytest.approx(plan["objective"])
    with_storage, without = (
        evaluate(agents.load_policy("lowest", s), s, 300).means["overload_kwh"].sum()
        for s in (scenario, scenario.replace_stations(battery=None))
    )
    assert with_storage < 0.7 * without
    assert gym.make("evcs/Pricing-v0", scenario=scenario).reset(seed=0)[0].shape == (3,)
    assert "no bus '99'" in evcs("grid", "s.toml", "--feeder", "tiny.csv", "--bus", "a=99", "--out", "p.toml", code=2)


def test_a_policy_lowers_the_load_and_caps_follow_the_headroom(tiny):
    scenario = network(station(rate=12, elasticity=0.6, site={"bus": "7"}))
    plain, priced = (
        connect(scenario, tiny, options=GridOptions(cap_power=True), policy=policy)
        for policy in (None, agents.load_policy("highest", scenario))
    )
    assert priced.tables["stations"][0]["peak_kw"] < 0.5 * plain.tables["stations"][0]["peak_kw"]
    added = {row["upgrade"]: row["added_kva"] for row in plain.tables["upgrades"]}
    ratings = [kva + added.get(tiny.branch_name(k), 0) for k, kva in enumerate((1000, 1200, 500))]
    at_the_cap = tiny.flow(
        seasons.LOAD_SHAPES[0], np.array([2]), np.array(plain.scenario.stations[0].power_cap_kw)[:, None]
    )
    np.testing.assert_allclose((at_the_cap.kva.T / ratings).max(axis=1), 1, atol=1e-4)


def test_one_budget_covers_chargers_and_grid(evcs, tmp_path):
    (tmp_path / "tiny.csv").write_text(TABLE)
    save_scenario(network(station(rate=14, slots=1)), "s.toml")
    plan = evcs(
        "grid",
        "s.toml",
        "--feeder",
        "tiny.csv",
        "--substation-kva",
        2000,
        "--budget",
        300_000,
        "--curve",
        "--out",
        "o.toml",
    )
    assert plan["equipment_cost"] + plan["grid_cost"] == plan["capital_cost"] <= 300_000
    assert all(
        (row["together"] <= 300_000) == (row["min_throughput"] <= plan["best_throughput"]) for row in plan["curve"]
    )
    assert plan["curve"][0]["together"] <= 300_000 < plan["curve"][-1]["together"]
