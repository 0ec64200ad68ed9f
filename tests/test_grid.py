"""Connecting stations for their owner, and the last check of a scenario on its feeder."""

import io
import itertools
import math
import time

import gymnasium as gym
import numpy as np
import pandapower
import pandas as pd
import pytest
from builders import network, station
from feeder_builders import SUN, TABLE, mean_day, shorten_service_checks, tiny_feeder, town_feeder, worst_in_pandapower

import agents
from evcs_gym import InputError, evaluate, load_scenario, save_scenario
from evcs_gym.data import Hourly
from planning import GridOptions, InfeasibleError, SolarOptions, connect, size_solar
from planning.costs import capital
from planning.economics.ledger import ledger
from planning.grid import check_feeder, load_feeder, seasons
from planning.grid.options import storage_modules
from planning.grid.owner import OwnerProblem, reserve_kw, solve_owner
from planning.grid.scenarios import connection_of
from planning.onsite.equipment import Equipment
from planning.onsite.meter import Meter
from planning.operation.running import operate
from planning.operation.station_load import sample_load

RETAIL = [0.1] * 7 + [0.3] * 4 + [0.15] * 6 + [0.36] * 3 + [0.1] * 4
EVENING = [1] * 17 + [12, 12] + [1] * 5
SMALL = {"module_kw": 25, "module_kwh": 50, "substation_step_kva": 100, "line_step_kva": 50}


@pytest.fixture(scope="module")
def town():
    return load_feeder(town_feeder())


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("evcs_gym.plots.save_figure", lambda *arguments, **options: None)


def forecourt(name="a", bus="near", arrivals=(3,) * 24, **fields):
    sizes = {"chargers": 8, "power_kw": 50, "mean_service_minutes": 30, "arrivals_per_hour": list(arrivals)}
    return station(name, **sizes | fields | {"site": {"bus": bus} | fields.get("site", {})})


def npv(scenario):
    """Each run's NPV, on drivers that no planner has seen."""
    return ledger(operate(scenario, seed=99, runs=40)).daily_profits.sum(axis=1) * scenario.costs.days


def assert_holds_in_pandapower(net, scenario, options):
    """The simulator's own mean day without sun at the feeder's peak, and clear hours with no vehicle on a light day."""
    dark = mean_day(scenario.replace_stations(pv_kw=[0.0]))
    hours = np.union1d(np.argsort(dark.sum(axis=1))[-3:], [*dark.argmax(axis=0), 17])
    limits = [math.inf if s.export_limit_kw is None else s.export_limit_kw for s in scenario.stations]
    clear = np.minimum(SUN.values.max(axis=0)[:, None] * [s.site.pv_peak_kw or 0 for s in scenario.stations], limits)
    shares = [*seasons.LOAD_SHAPES.max(axis=0)[hours], *seasons.LIGHTEST_DAY[[9, 11]], 0.96]
    loading, lowest, highest = worst_in_pandapower(net, scenario, shares, [*dark[hours], *-clear[[9, 11, 11]]])
    assert loading <= 100.01 and options.min_voltage - 1e-5 <= lowest and highest <= options.max_voltage + 1e-5
    return loading


def test_storage_is_not_paid_for_other_customers_load():
    scenario = network(forecourt(bus="1"), energy={"price_per_kwh": RETAIL})
    owner, thesis = (connect(scenario, "case33bw", options=GridOptions(view=view)) for view in ("owner", "thesis"))
    assert 0 < owner.tables["stations"][0]["storage_kwh"] <= 300 < 3000 < thesis.tables["stations"][0]["storage_kwh"]
    gains = npv(owner.scenario) - npv(scenario)
    assert gains.mean() == pytest.approx(owner.summary.npv_gain, abs=6 * gains.std() / 40**0.5) and gains.mean() > 0
    assert (npv(thesis.scenario) - npv(scenario)).mean() < -1e6
    for plan in (owner, thesis):
        assert plan.summary.capital_cost == capital(plan.scenario).storage


@pytest.mark.parametrize(
    "charge", [{"energy": {"demand_charge_per_kw": 1.0}}, {"costs": {"demand_charge_per_kw_month": 30}}]
)
def test_a_demand_charge_buys_a_battery_that_lowers_it(town, charge):
    scenario = network(forecourt(), **charge)
    plan = connect(scenario, town, options=GridOptions(**SMALL))
    before, after = (ledger(operate(s, seed=5, runs=40)) for s in (scenario, plan.scenario))
    assert (
        after.present_value > before.present_value
        and -after.yearly.demand_charges < -0.8 * before.yearly.demand_charges
    )
    charged = next(item.cost for item in plan.records["costs"] if item.item == "demand charges")
    assert charged == pytest.approx(-after.yearly.demand_charges * scenario.costs.annuity, rel=0.08)


@pytest.mark.parametrize("seed", range(1, 3))
def test_random_plans_hold_in_pandapower_and_no_equipment_lowers_their_npv(seed):
    generator, net = np.random.default_rng(seed), town_feeder(0.4 if seed % 2 else 0.63)
    stations = [
        forecourt(name, bus, generator.uniform(0.3, 1) * np.roll(EVENING, shift), site={"pv_area_m2": area})
        for name, bus, shift, area in zip("ab", ["near", "far"], [0, -seed], generator.uniform(0, 5000, 2), strict=True)
    ]
    energy = {"price_per_kwh": generator.uniform(0.5, 1.5) * np.array(RETAIL), "export_price_per_kwh": 0.05 * seed}
    costs = {"pv_per_kw": generator.uniform(600, 1200), "demand_charge_per_kw_month": generator.choice([0, 15])}
    scenario = network(*stations, energy=energy, costs=costs | {"connection_per_kw": 100 * (seed // 2)})
    options = GridOptions(**SMALL, max_voltage=1.04)
    plan = connect(scenario, net, options=options, pv=SUN, seed=seed)
    final = plan.scenario
    assert plan.summary.capital_cost == pytest.approx(capital(final).total - capital(scenario).total)
    assert plan.summary.total_cost == pytest.approx(plan.status.objective)
    assert all((s.site.pv_peak_kw or 0) * 5 <= s.site.pv_area_m2 for s in final.stations)
    assert any(s.site.pv_peak_kw for s in final.stations)
    assert_holds_in_pandapower(net, final, options)
    check = check_feeder(final, net, options, pv=SUN, seed=seed + 10)
    assert check.passed and check.scenario == final and not check.repairs

    no_pv = [s.replace(pv_kw=[0.0], site=s.site.replace(pv_peak_kw=None, connection_kw=None)) for s in final.stations]
    for without in (final.replace(stations=no_pv), final.replace_stations(battery=None)):
        assert npv(check_feeder(without, net, options, pv=SUN).scenario).mean() <= npv(final).mean() + 1e-6


def test_the_search_matches_an_enumeration_and_its_bound_lies_below(town):
    """The enumeration tries every battery on offer with each of many flat targets."""
    scenario = network(forecourt(bus="far", arrivals=1.6 * np.array(EVENING)), costs={"line_per_kva_km": 15_000})
    options = GridOptions(**SMALL, max_storage_kw=150, max_storage_kwh=400)
    meters = [Meter(sample_load(scenario, None, 0), 0, storage_modules(options))]
    problem = OwnerProblem(connection_of(meters, town, options)[0], meters, reserve_kw(meters, None, 3))
    choice, bound, _ = solve_owner(problem, time.monotonic() + 600)
    batteries = itertools.product(range(25, 151, 25), range(50, 401, 50), range(200, 351, 10))
    costs = []
    for kw, kwh, target in [(0, 0, 0), *batteries]:
        equipment = [Equipment(0, kw, kwh, np.array([float(target)]))]
        costs.append(
            meters[0].cost(equipment[0]) + problem.connection.cost_per_kva @ problem.import_upgrades(equipment)
        )
    assert bound <= choice.cost <= min(costs) + 1e-6 < costs[0] and choice.equipment[0].storage_kwh


def test_export_is_curtailed_unless_an_upgrade_pays():
    net, options = town_feeder(), GridOptions(**SMALL, max_storage_kw=0)
    roof = forecourt(bus="far", site={"pv_area_m2": 2500})
    cheap, dear = (
        connect(
            network(roof, energy={"export_price_per_kwh": 0.2}, costs={"pv_per_kw": 800, "line_per_kva_km": price}),
            net,
            options=options,
            pv=SUN,
        ).scenario
        for price in (120, 100_000)
    )
    assert cheap.stations[0].site.pv_peak_kw == 500 and cheap.stations[0].export_limit_kw is None
    assert [upgrade.branch for upgrade in cheap.costs.upgrades] == ["branch near–far"]
    assert not dear.costs.upgrades and dear.stations[0].export_limit_kw == pytest.approx(277, rel=0.03)  # 400 A
    assert assert_holds_in_pandapower(net, dear, options) > 99.5


@pytest.mark.parametrize("view", ["owner", "thesis"])
def test_the_feeders_own_overload_is_not_charged_to_the_stations(view):
    scenario = network(forecourt(arrivals=[0.01] * 24), energy={"price_per_kwh": 0.1})
    plan = connect(scenario, town_feeder(0.2), options=GridOptions(view=view))
    (upgrade,) = plan.scenario.costs.upgrades
    assert (upgrade.added_kva, upgrade.cost, upgrade.feeder_cost) == (500, 0, 500 * 788)
    assert plan.summary.capital_cost == 0 == capital(plan.scenario).grid_upgrades
    apart = {item.item: item.cost for item in plan.records["not_the_stations"]}
    assert apart["the feeder's own overload"] == plan.summary.feeder_upgrade_cost == 500 * 788
    assert apart["other customers' energy"] > 500_000 and (plan.summary.total_cost < 5000) == (view == "owner")


def test_a_cable_is_limited_by_its_current():
    """At 0.92 p.u. the cable carries 104% of its current, though only 96% of its kVA at the nominal voltage."""
    net = town_feeder()
    net.ext_grid["vm_pu"] = 0.96
    scenario = network(forecourt(bus="far", chargers=1, power_kw=264, arrivals=[2000] * 24))
    plan = connect(scenario, net, options=GridOptions(**SMALL))
    assert [(upgrade.branch, upgrade.added_kva) for upgrade in plan.scenario.costs.upgrades] == [
        ("branch near–far", 50)
    ]
    bare = plan.scenario.replace(costs={})
    assert worst_in_pandapower(net, bare, [1], np.array([[264]]))[0] > 100
    exact = worst_in_pandapower(net, plan.scenario, [1], np.array([[264]]))[0]
    assert 100 * plan.summary.highest_loading == pytest.approx(exact, abs=0.01)


def test_prices_come_from_the_scenario_unless_an_option_sets_them(town):
    scenario = network(forecourt(bus="far", arrivals=[15] * 24), costs={"line_per_kva_km": 50, "years": 20})
    own, given = (connect(scenario, town, options=GridOptions(**more)) for more in ({}, {"line_cost_per_kva_km": 70}))
    assert own.summary.capital_cost == 250 * 0.1 * 50 and own.scenario.costs.years == 20
    assert given.summary.capital_cost == 250 * 0.1 * 70 and given.scenario.costs.line_per_kva_km == 70
    assert connect(own.scenario, town).scenario.costs == own.scenario.costs


def test_the_scenario_gets_a_season_of_the_prices_or_their_year(town):
    days = np.arange(365).astype("datetime64[D]")
    prices = Hourly("made up", days, np.where(np.arange(365) < 56, 0.3, 0.1)[:, None] * np.ones(24))
    spring, year = (connect(network(forecourt()), town, prices, GridOptions(season=s)) for s in ("spring", "year"))
    np.testing.assert_allclose(spring.scenario.energy.price_per_kwh, 0.1)
    np.testing.assert_allclose(year.scenario.energy.price_per_kwh, prices.values.mean(), atol=1e-6)
    assert all(np.less_equal(year.scenario.energy.feeder_headroom_kw, spring.scenario.energy.feeder_headroom_kw))


def test_a_competitor_is_neither_connected_nor_equipped(town):
    rival = station("rival", 40, chargers=20, site={"competitor": True})
    plan = connect(network(forecourt(), rival, energy={"price_per_kwh": RETAIL}), town, pv=SUN)
    assert plan.scenario.stations[1].model_dump() == network(rival).stations[0].model_dump()
    assert not plan.scenario.costs.upgrades and check_feeder(plan.scenario, town, repair=False).passed


def test_a_high_quantile_of_the_load_leaves_few_hours_above_the_limit(town):
    scenario = network(forecourt(bus="far", arrivals=[9] * 24))
    mean, high = (connect(scenario, town, options=GridOptions(**SMALL, load_quantile=q)) for q in (None, 0.99))
    assert mean.summary.capital_cost == 0 < high.summary.capital_cost
    assert high.summary.share_of_hours_above_headroom <= 0.015 < 0.1 < mean.summary.share_of_hours_above_headroom


def test_the_last_check_repairs_what_later_stages_undid():
    net, options = town_feeder(), GridOptions(**SMALL)
    connected = connect(network(forecourt(bus="far", arrivals=EVENING)), net, options=options).scenario
    final = size_solar(connected.scaled(demand=1.6), SUN, SolarOptions(sizes=6, windows=40)).scenario
    before, after = (check_feeder(final, net, options, pv=SUN, repair=repair) for repair in (False, True))
    assert not before.passed and before.scenario == final and "sunniest day" in before.failures[0]
    assert [day.passed for day in before.days if day.day != "heaviest"] == [False, False]
    assert after.passed and len(after.repairs) == 3 and after.scenario.stations[0].export_limit_kw > 0
    assert after.repair_cost == capital(after.scenario).total - capital(final).total > 0
    assert assert_holds_in_pandapower(net, after.scenario, options) > 99
    again = connect(final, net, options=options).scenario
    assert again.stations[0].battery == final.stations[0].battery and again.stations[0].export_limit_kw > 0


def test_the_darkest_day_has_no_sun_for_other_customers_either():
    net = town_feeder(0.4)
    pandapower.create_sgen(net, 2, 0.2, type="PV")
    check = check_feeder(network(forecourt(arrivals=[8] * 24)), net, repair=False)
    assert {day.day: day.passed for day in check.days} == {"heaviest": True, "sunniest": True, "darkest": False}


@pytest.mark.parametrize(("chargers", "detail"), [(30, "at bus 17"), (300, "collapses")])
def test_the_last_check_reports_a_voltage_that_it_cannot_repair(chargers, detail):
    check = check_feeder(network(station(rate=chargers, chargers=chargers, site={"bus": "17"})), "case33bw")
    assert not check.passed and "lowest voltage" in check.failures[0] and detail in check.failures[0]
    assert check.to_plan().notes[0] == check.failures[0]


def test_hours_of_collapse_do_not_hide_what_the_other_hours_need(town):
    """Two hours of 5 MW collapse the voltage. The other hours overload the last cable, even with its upgrade."""
    rush = forecourt(bus="far", chargers=100, mean_service_minutes=3, arrivals=[160] * 22 + [2500] * 2)
    built = {"branch": "branch near–far", "added_kva": 50, "cost": 600}
    check = check_feeder(network(rush, costs={"upgrades": [built]}), town, GridOptions(**SMALL))
    added = {upgrade.branch: upgrade.added_kva for upgrade in check.scenario.costs.upgrades}
    assert added["branch near–far"] > 50 and check.repair_cost > 0
    assert worst_in_pandapower(town_feeder(), check.scenario, [1], np.array([[400]]))[0] <= 100
    (failure,) = check.failures
    assert "collapses" in failure


def test_arguments_that_cannot_apply_are_refused(town):
    scenario = network(forecourt())
    with pytest.raises(InputError, match="sizes no PV"):
        connect(scenario, town, options=GridOptions(view="thesis"), pv=SUN)
    with pytest.raises(InputError, match="give `pv`"):
        connect(scenario, town, solar=SolarOptions())
    with pytest.raises(InputError, match="town has no 'branch 0–1'"):
        check_feeder(scenario.replace(costs={"upgrades": [{"branch": "branch 0–1", "added_kva": 1, "cost": 1}]}), town)


def test_the_command_sizes_pv_with_the_connection_and_checks_the_result(evcs, tmp_path):
    pandapower.to_json(town_feeder(), "town.json")
    save_scenario(network(forecourt(), energy={"price_per_kwh": 0.3}), "s.toml")
    hours = pd.date_range("2023-01-01", periods=8760, freq="h")
    pd.DataFrame({"time": hours, "PV (kW)": SUN.values.ravel()}).to_csv("pv.csv", index=False)
    files = ("--feeder", "town.json", "--pv", "pv.csv", "--pv-size-kw", 1)
    plan = evcs("grid", "s.toml", *files, "--out", "o.toml")
    assert plan["stations"][0]["pv_kw"] == 27 and plan["npv_gain"] > 0  # 11 bays of 12.5 m², at 5 m² a kW
    assert evcs("grid", "o.toml", *files, "--check", "--out", "c.toml")["passed"]
    assert load_scenario("c.toml") == load_scenario("o.toml")
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["o-feeder.png", "o-voltage.png"]
    failing = (
        "grid",
        "o.toml",
        "--feeder",
        "town.json",
        "--check",
        "--min-voltage",
        0.99,
        "--out",
        "d.toml",
        "--force",
    )
    verdict, failure = evcs(*failing, text=True).splitlines()[:2]
    assert "fails" in verdict and failure.startswith("The lowest voltage in p.u. is")
    assert list(evcs(*failing).items())[:2] == [("passed", False), ("failures", [failure])]


def test_the_sheet_goes_to_the_workbook_that_has_it(evcs, no_figures):
    pd.read_csv(io.StringIO(TABLE)).to_excel("feeder.xlsx", index=False)
    with pd.ExcelWriter("tariff.xlsx") as book:
        for sheet, days, price in (("Old", 3, 0.1), ("New", 1, 0.25)):
            hours = pd.date_range("2023-01-01", periods=24 * days, freq="h")
            pd.DataFrame({"time": hours, "price per kWh": price}).to_excel(book, sheet_name=sheet, index=False)
    save_scenario(network(station(rate=1)), "s.toml")
    arguments = ("grid", "s.toml", "--feeder", "feeder.xlsx", "--prices", "tariff.xlsx", "--out", "o.toml", "--sheet")
    assert "has no sheet 'Newer'" in evcs(*arguments, "Newer", code=2)
    evcs(*arguments, "New")
    assert set(load_scenario("o.toml").energy.price_per_kwh) == {0.25}


def test_the_load_shapes_are_the_rts_tables(data):
    hourly, weekly = (pd.read_csv(data / f"energy/rts79_{name}.csv") for name in ("hourly", "weekly"))
    peaks = weekly.groupby("season")["percent_of_annual_peak"].max()
    np.testing.assert_allclose(
        seasons.LOAD_SHAPES,
        [hourly[f"{name}_weekday"] * peaks[name] / 1e4 for name in ("winter", "spring_fall", "summer", "spring_fall")],
    )
    lightest = weekly["percent_of_annual_peak"].min() * hourly["spring_fall_weekend"] * 75 / 1e6
    np.testing.assert_allclose(seasons.LIGHTEST_DAY, lightest)


@pytest.mark.parametrize("view", ["owner", "thesis"])
@pytest.mark.parametrize("chargers", [30, 300])
def test_voltage_is_named_when_it_fails(chargers, view):
    far = network(station(rate=3 * chargers, chargers=chargers, site={"bus": "17"}))
    with pytest.raises(InfeasibleError, match=r"voltage is what fails.*do not change impedance"):
        connect(far, "case33bw", options=GridOptions(view=view))


def test_the_plan_runs_as_planned_in_the_grid_environment(evcs, tmp_path, no_figures):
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


def test_a_policy_lowers_the_load_and_caps_follow_the_headroom():
    tiny = tiny_feeder()
    scenario = network(station(rate=12, elasticity=0.6, site={"bus": "7"}))
    plain, priced = (
        connect(scenario, tiny, options=GridOptions(cap_power=True), policy=policy)
        for policy in (None, agents.load_policy("highest", scenario))
    )
    assert priced.tables["stations"][0]["peak_kw"] < 0.5 * plain.tables["stations"][0]["peak_kw"]
    added = {row["upgrade"]: row["added_kva"] for row in plain.tables["upgrades"]}
    ratings = [kva + added.get(tiny.branch_name(k), 0) for k, kva in enumerate((1000, 1200, 500))]
    caps = np.array(plain.scenario.stations[0].power_cap_kw)[:, None]
    _, currents = tiny.solve(tiny.own_load(seasons.LOAD_SHAPES[0]), np.array([2]), caps)
    np.testing.assert_allclose((currents.T / ratings).max(axis=1), 1, atol=1e-4)


def test_one_budget_covers_chargers_and_grid(evcs, tmp_path, monkeypatch, no_figures):
    shorten_service_checks(monkeypatch)
    (tmp_path / "tiny.csv").write_text(TABLE)
    save_scenario(network(station(rate=14, slots=1)), "s.toml")
    feeder = ("--feeder", "tiny.csv", "--substation-kva", 2000)
    plan = evcs("grid", "s.toml", *feeder, "--budget", 300_000, "--curve", "--out", "o.toml")
    assert plan["equipment_cost"] + plan["grid_cost"] == plan["capital_cost"] <= 300_000
    assert all(
        (row["together"] <= 300_000) == (row["min_throughput"] <= plan["best_throughput"]) for row in plan["curve"]
    )
    assert plan["curve"][0]["together"] <= 300_000 < plan["curve"][-1]["together"]
