"""Sizing PV and batteries, against a MILP, plain scans and the simulator."""

import math

import numpy as np
import pandas as pd
import pytest
from builders import constant, long_run, network, station
from feeder_builders import DAYLIGHT, SUN

from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.data import Hourly, read_log
from evcs_gym.evaluation.episodes import play
from evcs_gym.simulator import Simulator
from planning import InfeasibleError, SolarOptions, appraise, size_solar
from planning.costs import capital
from planning.economics.ledger import ledger
from planning.onsite.confirming import confirmed, with_equipment
from planning.onsite.equipment import Equipment, StorageModules
from planning.onsite.meter import Meter
from planning.operation.running import operate
from planning.operation.station_load import mean_load_kw, per_slot, sample_load
from planning.solar import curves, dispatch, traces
from planning.solving.milp import INF, Milp

OFFICE = network(station(arrivals_per_hour=0.1 + 3 * DAYLIGHT, power_kw=11, elasticity=0.5), objective="profit")


def test_the_chebyshev_factor_is_the_least_that_meets_4_7():
    assert curves.chebyshev_factor(100, 0.05) == pytest.approx(4.499, abs=5e-4)
    for n in (20, 57, 100, 1000):
        beta = curves.chebyshev_factor(n, 0.05)
        above, below = (
            math.floor((n + 1) * (n * n - 1 + n * b * b) / (n * b) ** 2) / (n + 1) for b in (beta + 1e-6, beta - 1e-6)
        )
        assert above <= 0.05 < below
    assert curves.chebyshev_factor(18, 0.05) == math.inf


def milp_pv(load, sun, battery, share):
    milp, zero = Milp(), np.zeros((len(load), 1))
    pv, charging = milp.variables([1.0]), milp.variables(zero, 0, 1, integer=True)
    charge, discharge, direct, grid, stored = (milp.variables(zero) for _ in range(5))
    before = np.vstack([milp.variables([[0.0]], battery, battery), stored[:-1]])
    milp.rows(-INF, 0, (1, charge), (1, direct), (-sun[:, None], pv))
    milp.rows(load, load, (1, direct), (1, discharge), (1, grid))
    milp.rows(0, 0, (1, stored), (-1, before), (-0.99, charge), (1.11, discharge))
    milp.rows(0, INF, (1, stored), (-0.053, discharge))
    milp.rows(-INF, battery, (1, stored), (0.125, charge))
    milp.rows(-INF, 0, (1, charge), (-battery, charging))
    milp.rows(-INF, battery, (1, discharge), (battery, charging))
    milp.rows(-INF, share * load.sum(), (1, grid.ravel()))
    return milp.solve(60, 1e-9).objective


@pytest.mark.parametrize(("seed", "battery", "share"), [(0, 150, 0.05), (1, 60, 0.3), (2, 0, 0.6), (3, 250, 0.0)])
def test_greedy_dispatch_equals_the_milp(seed, battery, share):
    load, sun = np.random.default_rng(seed).exponential(5, 96), SUN.values[seed * 4 : seed * 4 + 4].ravel()
    ((pv,),) = dispatch.smallest(load[None], sun[None], share, np.array([float(battery)]), True, 1e4)
    assert pv == pytest.approx(milp_pv(load, sun, battery, share), rel=1e-5)
    assert dispatch.smallest(load[None], sun[None], share, np.array([pv]), False, 1e4)[0, 0] == pytest.approx(
        battery, abs=0.01
    )


def test_infeasible_windows_use_up_the_risk():
    sizes = np.random.default_rng(0).normal(10, 1, (100, 1)) * np.ones(3)
    sizes[:2, 1] = sizes[:6, 2] = np.inf
    plain, few, many = curves.chebyshev_curve(sizes, 0.95)
    assert plain == pytest.approx(sizes[:, 0].mean() + 4.4987 * sizes[:, 0].std(ddof=1), rel=1e-4)
    assert plain < few < many == np.inf


def test_the_pair_is_the_cheapest_on_the_envelope_and_holds_on_other_windows():
    plan = size_solar(OFFICE, SUN)
    (row,), curve = plan.tables["stations"], plan.to_frame("curves")
    assert row["cost"] == pytest.approx((2500 * curve["pv_kw"] + 460 * curve["battery_kwh"]).min())
    assert row["held_back_met"] >= 0.95
    assert (
        plan.summary.capital_cost == pytest.approx(row["cost"]) == capital(plan.scenario).total - capital(OFFICE).total
    )
    assert plan.summary.npv_gain < -row["cost"] and "lowers the NPV" in plan.notes[1]  # its energy costs nothing
    assert curve["infeasible_windows"].iloc[0] > 0 == curve["infeasible_windows"].iloc[-1]
    means = long_run(plan.scenario, 60).means
    assert means["grid_kwh"].clip(0).sum() < 0.05 * means["metered_kwh"].sum()


def test_without_a_battery():
    with pytest.raises(InfeasibleError, match=r"of 100 windows.*in the dark"):
        size_solar(OFFICE, SUN, SolarOptions(battery=False, max_grid_share=0.01))
    plan = size_solar(OFFICE, SUN, SolarOptions(battery=False, max_grid_share=0.405))
    assert plan.notes[0].startswith("At most 40.5% of the load")
    assert plan.scenario.stations[0].battery is None and plan.facts["held_back_met"] >= 0.95
    with pytest.raises(InputError, match="`windows`"):
        size_solar(OFFICE, SUN, SolarOptions(windows=10))


def test_a_log_becomes_hourly_load():
    rows = {
        "station": "a",
        "start": ["2023-05-01 22:30", "2023-05-02 00:00", "2023-05-02 09:00"],
        "end": ["2023-05-02 00:30", "2023-05-02 01:00", "2023-05-02 10:00"],
        "energy_kwh": [20, 4, 7],
    }
    load = traces.load_from_log(read_log(pd.DataFrame(rows)), OFFICE.stations[0]).values.ravel()
    np.testing.assert_allclose(load[[22, 23, 24, 33]], [5, 10, 9, 7])
    assert load.sum() == pytest.approx(31)


def test_the_command_from_a_log(evcs, tmp_path):
    save_scenario(OFFICE, "s.toml")
    pd.DataFrame(
        {"time": pd.date_range("2023-01-01", periods=8760, freq="h"), "PV (W)": 4000 * SUN.values.ravel()}
    ).to_csv("pv.csv", index=False)
    evcs("simulate", "s.toml", "--days", 400, "--log", "log.csv")
    logged, simulated = (
        evcs("solar", "s.toml", "--pv", "pv.csv", "--pv-size-kw", 4, "--out", "o.toml", "--force", *more)
        for more in (["--log", "log.csv"], [])
    )
    assert logged["capital_cost"] == pytest.approx(simulated["capital_cost"], rel=0.2)
    assert max(load_scenario("o.toml").stations[0].pv_kw) > 0 and (tmp_path / "o-solar.png").exists()


def test_a_logged_vehicle_draws_only_while_it_charges():
    rows = {"station": "a", "start": ["2023-05-01 08:00"], "end": ["2023-05-01 18:00"], "energy_kwh": [15]}
    log = read_log(pd.DataFrame(rows | {"charging time (hh:mm:ss)": ["1:30:00"]}))
    np.testing.assert_allclose(traces.load_from_log(log, OFFICE.stations[0]).values[0, 8:11], [10, 5, 0])


def test_the_load_of_observed_sessions_is_at_the_reference_price_and_on_the_busier_kind_of_day():
    """Nobody is turned away, so the mean load is the arrivals of the last two hours times their 5 kW."""
    sessions = [{"stay_hours": [30], "charging_hours": [2], "energy_kwh": [10]}]
    arrivals = {"arrivals_per_hour": [0] * 8 + [10] + [0] * 15, "weekend_arrivals_per_hour": [0] * 14 + [4] + [0] * 9}
    prices = {"price_range": (0.1, 0.6), "reference_price": 0.3, "price_unit": "kwh", "elasticity": 1}
    garage = station(mean_service_minutes=None, sessions=sessions, chargers=80, power_kw=11, **arrivals | prices)
    scenario = network(garage, operation="continuous", days=7, demand={"model": "constant-elasticity"})
    expected = np.zeros(24)
    expected[8:11], expected[14:17] = [25, 50, 25], [10, 20, 10]
    np.testing.assert_allclose(mean_load_kw(scenario)[:, 0], expected, atol=4 * 5 * (10 / 600) ** 0.5)


MODULES = StorageModules(10, 10, 1000, 1000, 0.9, 0.9, 0.5)


@pytest.mark.parametrize(("seed", "slot_minutes"), [(0, 60), (1, 30), (2, 120)])
def test_the_replayed_meter_equals_the_simulator(seed, slot_minutes):
    generator, slots = np.random.default_rng(seed), 1440 // slot_minutes
    energy = {"price_per_kwh": generator.uniform(-0.1, 0.4, slots), "export_price_per_kwh": 0.07}
    old = {"battery": {"capacity_kwh": 40, "power_kw": 15}, "pv_kw": [5.0]} if seed else {}
    scenario = network(
        station(rate=2, slots=slots, export_limit_kw=30, **old),
        slot_minutes=slot_minutes,
        energy=energy | {"demand_charge_per_kw": 0.4},
    )
    meter = Meter(sample_load(scenario, None, seed, 4), 0, MODULES, SUN)
    added = Equipment(300, 40, 120, generator.uniform(-20, 150, slots))
    imports, bills = meter.import_kw(added, mean_sun=True), meter.bills(added, mean_sun=True)
    simulator = Simulator(with_equipment([meter], [added]), 4, slots=meter.sample.slots)
    simulator.seed(seed, np.arange(4))
    reports = np.array([outcome.reports[:, 0].copy() for outcome in play(constant(scenario), simulator)])
    np.testing.assert_allclose(imports * scenario.slot_hours, reports["grid_kwh"], atol=0.02)
    assert reports["curtailed_kwh"].any()
    a_day = [slots * reports[name][7 * slots :].mean() for name in ("energy_cost", "demand_charge")]
    np.testing.assert_allclose(np.array(bills) / scenario.costs.days, a_day, rtol=1e-4)


def shop(**fields):
    """Its one charger is always busy, so it draws 50 kW at all times."""
    return station(rate=200, chargers=1, waiting_places=20, power_kw=50, **fields)


@pytest.mark.parametrize(("export_price", "limit"), [(0.0, None), (0.05, None), (0.05, 10.0)])
def test_the_pv_with_the_highest_npv_is_that_of_a_plain_scan(export_price, limit):
    energy, costs = {"price_per_kwh": 0.25, "export_price_per_kwh": export_price}, {"pv_per_kw": 1200}
    scenario = network(shop(export_limit_kw=limit, site={"pv_area_m2": 5000}), energy=energy, costs=costs)
    plan, sizes = size_solar(scenario, SUN, SolarOptions(method="npv", battery=False)), np.arange(1001)
    output = sizes[:, None] * SUN.values.ravel()
    yearly = (0.25 * output.clip(0, 50) + export_price * (output - 50).clip(0, limit)).sum(axis=1) - 20 * sizes
    gains = yearly * (1 - 1.05**-10) / 0.05 - 1200 * sizes
    (row,) = plan.records["stations"]
    assert row.pv_kw == pytest.approx(gains.argmax(), abs=3) and 60 < row.pv_kw < 1000
    assert plan.summary.npv_gain_in_real_weather == pytest.approx(gains.max(), rel=0.01)
    assert plan.summary.npv_gain == pytest.approx(gains.max(), rel=0.01)
    assert plan.summary.capital_cost == 1200 * row.pv_kw == capital(plan.scenario).pv
    assert (row.curtailed_share > 0) == (limit is not None)


@pytest.mark.parametrize("options", [SolarOptions(method="npv", battery=False), SolarOptions(max_grid_share=0.85)])
def test_an_appraisal_values_pv_in_real_weather(options):
    """Every other day is dark. The mean day would hide both the wasted sun and the peaks of the dark days."""
    values = np.outer(np.arange(364) % 2, np.ones(24))
    sun = Hourly("alternating", np.arange(364).astype("datetime64[D]"), values)
    site = {"pv_area_m2": 5000, "existing_chargers": 1, "existing_waiting_places": 20}
    costs = {"pv_per_kw": 1200, "demand_charge_per_kw_month": 10}
    scenario = network(shop(site=site), energy={"price_per_kwh": 0.25}, costs=costs)
    plan = size_solar(scenario, sun, options.replace(battery=False))
    kw = plan.scenario.stations[0].site.pv_peak_kw
    saved = 0.25 * min(kw, 50) * 8760 / 2 - 20 * kw  # and nothing on demand charges
    expected = saved * scenario.costs.annuity - 1200 * kw
    appraisal = appraise(plan.scenario)
    assert appraisal.yearly.demand_charges == pytest.approx(-12 * 10 * 50, rel=1e-3)
    assert (plan.summary.npv_gain, appraisal.npv) == pytest.approx((expected, expected), rel=1e-3)
    assert not any("Real sun varies" in caution for caution in appraisal.warnings)


def test_pv_that_was_entered_by_hand_meets_real_weather_with_and_without_a_battery():
    sun = Hourly("alternating", np.arange(364).astype("datetime64[D]"), np.outer(np.arange(364) % 2, np.ones(24)))
    site = {"pv_peak_kw": 100, "connection_kw": 100}
    scenario = network(shop(pv_kw=50, site=site), energy={"price_per_kwh": 0.25})
    meter = Meter(sample_load(scenario, None, 0, 4), 0, MODULES, sun)
    (unchanged,) = with_equipment([meter], [Equipment()]).stations
    assert unchanged.site.weather_energy_per_year == pytest.approx(0.25 * 50 * 8760 / 2, rel=0.01)
    saved = 0.25 * 90 * 0.9 * 365 / 2  # one filling of 90 usable kWh every other day
    (stored,) = with_equipment([meter], [Equipment(0, 50, 100, np.zeros(24))]).stations
    assert unchanged.site.weather_energy_per_year - stored.site.weather_energy_per_year == pytest.approx(
        saved, rel=0.05
    )


def test_the_battery_with_the_highest_npv_covers_just_the_dear_hours():
    """Four dear hours at 50 kW take 200 ÷ 0.9 usable kWh, which is 247 nominal kWh."""
    scenario = network(shop(site={"connection_kw": 100}), energy={"price_per_kwh": [0.05] * 20 + [0.5] * 4})
    plan = size_solar(scenario, SUN, SolarOptions(method="npv", area_per_bay_m2=0))
    (row,) = plan.records["stations"]
    assert (row.pv_kw, row.battery_kw, row.battery_kwh) == (0, 50, 250)
    saved = 365 * 200 * (0.5 - 0.05 / 0.81) - 15 * 250
    assert plan.summary.npv_gain == pytest.approx(saved * scenario.costs.annuity - 175 * 50 - 305 * 250, rel=1e-3)
    assert max(plan.scenario.stations[0].battery.grid_target_kw) <= 100


def test_nothing_is_bought_that_does_not_pay():
    scenario = network(shop(), energy={"price_per_kwh": 0.1})
    assert size_solar(scenario, SUN, SolarOptions(method="npv")).scenario == scenario
    meter = Meter(sample_load(scenario.replace(costs={"pv_per_kw": 500}), None, 0, 4), 0, MODULES, SUN)
    (kept,), gains = confirmed([meter], [Equipment(30, 50, 100, np.zeros(24))], None, 1)
    assert (kept.pv_kw, kept.storage_kwh) == (30, 0) and gains.mean() > 0


def test_a_priced_connection_is_enlarged_only_if_export_pays_for_it():
    energy, site = {"price_per_kwh": 0.2, "export_price_per_kwh": 0.2}, {"pv_area_m2": 2000}
    for price, limit, connection in ((1, None, 400 * SUN.values.max()), (20_000, 50, None)):
        scenario = network(shop(site=site), energy=energy, costs={"pv_per_kw": 800, "connection_per_kw": price})
        plan = size_solar(scenario, SUN, SolarOptions(method="npv", battery=False))
        (planned,) = plan.scenario.stations
        assert planned.export_limit_kw == limit and planned.site.connection_kw == pytest.approx(connection, abs=0.1)
        gain = ledger(operate(plan.scenario, runs=4)).present_value - ledger(operate(scenario, runs=4)).present_value
        assert plan.summary.npv_gain == pytest.approx(gain, rel=1e-6)


def test_self_sufficiency_keeps_to_a_sites_area_and_takes_the_scenarios_prices():
    quick = SolarOptions(sizes=8, windows=40)
    free = size_solar(OFFICE.replace(costs={"storage_per_kwh": 2000}), SUN, quick)
    (row,), costs = free.records["stations"], free.scenario.costs
    assert (
        row.cost == pytest.approx(2500 * row.pv_kw + (2000 + 175) * row.battery_kwh) and costs.storage_per_kwh == 2000
    )
    small = OFFICE.replace(costs=costs).replace_stations(site={"pv_area_m2": 4.5 * row.pv_kw})
    (tight,) = size_solar(small, SUN, quick).records["stations"]
    assert tight.pv_kw <= 0.9 * row.pv_kw and tight.battery_kwh > row.battery_kwh
    with pytest.raises(InfeasibleError, match="pv_area_m2 is 10"):
        size_solar(OFFICE.replace_stations(site={"pv_area_m2": 10}), SUN, quick)


def test_options_of_the_other_method_are_refused():
    for options in (SolarOptions(method="npv", max_grid_share=0.2), SolarOptions(area_per_bay_m2=5)):
        with pytest.raises(InputError, match="does not apply"):
            size_solar(OFFICE, SUN, options)
    with pytest.raises(InputError, match="24 hours"):
        size_solar(network(station(slots=3)), SUN, SolarOptions(method="npv"))


def test_a_profile_shorter_than_a_day_gets_every_hour_in_turn():
    np.testing.assert_allclose(per_slot(network(station(slots=2)), np.arange(24.0)), [11, 12])
    np.testing.assert_allclose(per_slot(network(station(slots=2)), np.arange(24.0)[::-1], lowest=True), [1, 0])
