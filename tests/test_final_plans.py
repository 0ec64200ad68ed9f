"""A study's final plan adds up and keeps every limit, by checks that share no code with the planners."""

import importlib
import pkgutil
from functools import cache
from pathlib import Path

import by_hand
import independent_queue
import numpy as np
import numpy_financial as npf
import pandapower
import pandas as pd
import pytest
from builders import constant, network, station
from feeder_builders import DAYLIGHT, mean_day, shorten_service_checks, town_feeder, worst_in_pandapower

import planning
from evcs_gym import InputError, load_scenario, save_scenario
from evcs_gym.evaluation import play
from evcs_gym.simulator import Simulator
from planning import Study, appraise, run_study
from planning.appraisal.appraising import planned_prices
from planning.economics.ledger import ledger
from planning.operation.running import operate, todays_prices
from planning.sizing import Targets
from planning.solving.results import Record
from planning.study.final import Promises, appraisal_of, final_stage, remarks_of
from planning.study.store import Store, plan_of

DAY = [0.2] * 6 + [2] * 3 + [3] * 9 + [1] * 6
EVENING = [1, 1, 0.2, 0.2, 0.2, 0.2, 0.5] + [1] * 8 + [2] + [3] * 6 + [2, 2]
POLICIES = {name: lambda s, action=action: constant(s, action) for name, action in (("low", -1.0), ("high", 1.0))}


@pytest.fixture(autouse=True)
def quickly(tmp_path, monkeypatch):
    """Leaves out what other tests cover: figures, sensitivities and the planners' own calls of pandapower."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("planning.appraisal.appraising.sensitivities", lambda *arguments: ())
    for module in ("checking", "connection"):
        monkeypatch.setattr(f"planning.grid.{module}.ac_differences", lambda days: (0.0, 0.0))
    monkeypatch.setattr("planning.study.store.images_of", lambda plan: {})


@pytest.fixture
def short_checks(monkeypatch):
    shorten_service_checks(monkeypatch)


def forecourt(name="a", **fields):
    described = {"arrivals_per_hour": DAY, "mean_service_minutes": 30, "power_kw": 50, "chargers": 4}
    described |= {"price_unit": "kwh", "price_range": (0.4, 0.8), "elasticity": 0.76, "waiting_places": 0}
    return station(name, **described | fields)


def study_of(*stations, out="out", scenario=None, **tables):
    fields = {"objective": "profit", "energy": {"price_per_kwh": 0.15}} | (scenario or {})
    save_scenario(network(*stations, **fields), "s.toml", force=True)
    return run_study(Study.from_dict({"scenario": "s.toml"} | tables), out, POLICIES, workers=0)


def independent_service(scenario):
    sessions = (independent_queue.markov_sessions(s, 2000, seed) for seed, s in enumerate(scenario.stations))
    counts = [independent_queue.counts_by_hour(s, *own) for s, own in zip(scenario.stations, sessions, strict=True)]
    return independent_queue.service_of(sum(counts))


def write_feeder_and_sun():
    for name, text in feeder_and_sun().items():
        Path(name).write_text(text)
    return {"feeder": "feeder.json", "module_kw": 25, "module_kwh": 25}, {"pv": "pv.csv", "pv_size_kw": 1}


@cache
def feeder_and_sun():
    days = np.random.default_rng(0).uniform(0.3, 0.8, (365, 1)) * DAYLIGHT
    sun = pd.DataFrame({"time": pd.date_range("2023-01-01", periods=8760, freq="h"), "pv_kw": days.ravel().round(4)})
    return {"feeder.json": pandapower.to_json(town_feeder()), "pv.csv": sun.to_csv(index=False, lineterminator="\n")}


def numbered(cases):
    return list(enumerate(cases))


def random_costs(random):
    def price(typical):
        return round(typical * random.uniform(0.5, 2))

    return {
        "years": int(random.integers(5, 20)),
        "interest": round(random.uniform(0, 0.1), 3),
        "maintenance_share": round(random.uniform(0, 0.08), 3),
        "connection_per_kw": price(60),
        "demand_charge_per_kw_month": price(8),
        "fast": {"site": price(50_000), "charger": price(30_000)},
        "chargers": [{"power_kw": 11, "cost": price(2000)}],
        "pv_per_kw": price(600),
        "storage_per_kwh": price(120),
    }


def random_station(random, name, bus):
    existing = int(random.integers(3))
    site = {"bus": bus, "existing_chargers": existing, "rent_per_year": int(random.integers(5000)), "pv_area_m2": 1000}
    return forecourt(name, arrivals_per_hour=(np.array(DAY) * random.uniform(0.5, 1.5)).round(3).tolist(), site=site)


def simulated_months(plan, policy):
    """The simulator's reports of 24 months, (months, 720, stations), which begin on different days of the week."""
    simulator = Simulator(plan, 24, slots=44 * 24)
    simulator.seed(99, np.arange(24))
    reports = np.stack([outcome.reports.copy() for outcome in play(policy, simulator)], axis=1)
    return np.stack([run[24 * (7 + number % 7) :][:720] for number, run in enumerate(reports)])


def assert_the_money_is_that_of_the_written_plan(result):
    """The capital is worked out by hand from the file, and the cash from a run on other days."""
    plan, found, row = load_scenario("out/plan.toml"), result.appraisal, result.rows[0]
    capital, upkeep = by_hand.capital_and_upkeep("out/plan.toml")
    assert row["capital_cost"] == pytest.approx(capital)
    assert sum(result.cases[0].costs.values()) == pytest.approx(capital)
    assert sum(site.investment for site in found.sites) == pytest.approx(capital)
    policy = POLICIES[row["policy"]](plan) if row["prices"] == "policy" else planned_prices(plan)
    assert 365 * row["profit"] == pytest.approx(ledger(operate(plan, policy)).daily_profit * 365)

    months = simulated_months(plan, policy or todays_prices(plan))
    cash = 365 / 30 * (months["revenue"] - months["energy_cost"]).sum(axis=(1, 2)) - upkeep
    cash -= 12 * plan.costs.demand_charge_per_kw_month * months["grid_kwh"].clip(0).max(axis=1).sum(axis=1)
    profits = cash + npf.pmt(plan.costs.interest, plan.costs.years, capital)
    error = np.hypot(profits.std(ddof=1) / np.sqrt(24), 365 * row["profit_ci95"] / 2)
    assert abs(365 * row["profit"] - profits.mean()) < 4 * error < 0.1 * found.yearly.revenue
    gain = found.yearly.total - found.building_nothing.total
    assert row["npv"] == pytest.approx(npf.npv(plan.costs.interest, [-capital] + [gain] * plan.costs.years))


@pytest.mark.parametrize(
    ("seed", "tables"),
    numbered(
        [
            {"size": {"method": "network"}, "price": {"policy": "low", "episodes": 28, "shrink": True}},
            {"size": {"budget": 150_000, "repair": False}, "price": {"policy": "high", "episodes": 28}},
            {"size": {"method": "wait-limit"}},
            {"size": {"method": "charger-mix"}},
            {"size": {"method": "fleet"}},
            {"grid": {"view": "thesis"}},
            {"solar": {"method": "npv"}},
            {"solar": {"sizes": 10, "windows": 30, "confidence": 0.8, "window_days": 7}, "grid": {}},
        ]
    ),
)
def test_the_money_of_a_random_study_is_that_of_its_written_plan(seed, tables, short_checks):
    random, files = np.random.default_rng(seed), dict(zip(("grid", "solar"), write_feeder_and_sun(), strict=True))
    tables = {name: files.get(name, {}) | table for name, table in tables.items()}
    stations = [random_station(random, name, name) for name in ("near", "far")]
    energy = {"price_per_kwh": random.uniform(0.05, 0.35, 24).round(3).tolist(), "export_price_per_kwh": 0.03}
    result = study_of(*stations, costs=random_costs(random), energy=energy, seed=0, **tables)
    assert_the_money_is_that_of_the_written_plan(result)


@pytest.mark.parametrize(
    ("seed", "method"),
    numbered(["flow-capture", "refuelling", "profit", "robust", "stochastic", "nominal", "wait-limit", "coverage"]),
)
def test_the_money_of_every_siting_method_is_that_of_its_written_plan(seed, method, short_checks):
    options = {"fast": 2} if method in ("flow-capture", "refuelling", "coverage") else {"max_sites": 3}
    site = options | {"method": method, "time_limit": 1, "adoption": {"ev_share": 0.04}}
    costs, traffic = random_costs(np.random.default_rng(seed)), {"net": "nguyen-dupuis", "assignment": "static"}
    result = run_study(Study.from_dict({"traffic": traffic, "site": site, "costs": costs}), "out")
    assert result.cases[0].plans["site"].summary.capital_cost == pytest.approx(result.rows[0]["capital_cost"])
    assert result.scenario.costs.years == costs["years"]
    assert_the_money_is_that_of_the_written_plan(result)


def test_pv_and_storage_raise_the_npv_and_the_feeder_holds_in_pandapower(short_checks):
    grid, solar = write_feeder_and_sun()
    stations = [forecourt(bus, site={"bus": bus, "pv_area_m2": 3000}) for bus in ("near", "far")]
    energy = {"price_per_kwh": [0.08] * 8 + [0.4] * 12 + [0.08] * 4, "export_price_per_kwh": 0.07}
    costs = {"pv_per_kw": 600, "storage_per_kwh": 100, "storage_upkeep_per_kwh": 2}
    tables = {"size": {}, "grid": grid, "energy": energy, "costs": costs}
    result = study_of(*stations, solar=solar | {"method": "npv"}, **tables)
    plan = result.scenario
    assert all(check.passed for check in result.cases[0].checks) and any(s.battery for s in plan.stations)
    assert_the_money_is_that_of_the_written_plan(result)
    for dropped in ({"battery": None}, {"pv_kw": 0}):
        less = [
            s.replace(**dropped, site=s.site.replace(pv_peak_kw=None) if "pv_kw" in dropped else s.site)
            for s in plan.stations
        ]
        assert appraise(plan.replace(stations=less)).npv < result.appraisal.npv
    clear_noon = [
        -min(0.8 * s.site.pv_peak_kw, np.inf if s.export_limit_kw is None else s.export_limit_kw) for s in plan.stations
    ]
    hours = np.vstack([mean_day(plan), mean_day(plan.replace_stations(pv_kw=0)), [clear_noon]])
    loading, lowest, highest = worst_in_pandapower(
        town_feeder(), plan, [0.59] * 6 + [0.96] * 18 + [0.59] * 6 + [0.96] * 18 + [0.8], hours
    )
    assert loading <= 100.5 and 0.9 <= lowest <= highest <= 1.1


def test_no_battery_is_bought_to_serve_other_customers():
    tariff = {"price_per_kwh": [0.1] * 7 + [0.3] * 4 + [0.15] * 6 + [0.36] * 3 + [0.1] * 4}
    grid = write_feeder_and_sun()[0] | {"module_kw": 100, "module_kwh": 100}
    alone, connected = (
        study_of(forecourt(site={"bus": "busbar"}), energy=tariff, out=str(len(more)), **more)
        for more in ({}, {"grid": grid})
    )
    assert connected.appraisal.npv >= alone.appraisal.npv - 1e-6 and connected.appraisal.capital.grid_upgrades == 0


@pytest.mark.parametrize(
    ("fields", "throughput", "wait"),
    [({}, 0.99, 1), ({"arrivals_per_hour": EVENING, "mean_service_minutes": 600, "power_kw": 3.7}, 0.9, 10)],
)
def test_pricing_keeps_the_targets_of_sizing_even_if_drivers_ignore_the_prices(fields, throughput, wait):
    size = {"min_throughput": throughput, "max_wait_minutes": wait}
    result = study_of(forecourt(**fields), size=size, price={"policy": "low", "episodes": 56})
    service = independent_service(result.scenario)
    assert service.throughput >= throughput - 4 * np.sqrt(throughput * (1 - throughput) / 2000)
    assert service.wait_minutes <= 1.15 * wait and result.rows[0]["checks_passed"]


def test_the_better_of_the_policy_and_flat_prices_is_recommended(short_checks):
    price = {"policy": "low", "resize": False, "episodes": 56}
    result = study_of(forecourt(), scenario={"demand": {"elasticity_range": (0.4, 1.3)}}, price=price)
    kept = study_of(forecourt(), price=price | {"allow_flat": False}, out="kept")
    assert (result.rows[0]["prices"], kept.rows[0]["prices"]) == ("flat", "policy")
    assert result.rows[0]["profit"] > kept.rows[0]["profit"] + kept.rows[0]["profit_ci95"]
    # Revenue less energy is (p − 0.15)·(1 − 0.76·(p − 0.4)/0.4) a driver, and that is highest at 0.538.
    assert result.scenario.stations[0].site.planned_price == pytest.approx(0.54, abs=0.03)
    assert appraise("out/plan.toml").to_dict() == result.appraisal.to_dict()
    assert [response.beats_todays_prices for response in result.appraisal.price_responses] == [True, True, False]
    assert "but not if the elasticity is high" in result.report.read_text(encoding="utf-8")


def test_two_policies_made_by_one_function_get_stages_of_their_own():
    price = {"resize": False, "allow_flat": False}
    swept = study_of(forecourt(), price=price | {"policy": "low"}, sweep={"policy": ["high"]})
    alone = study_of(forecourt(), price=price | {"policy": "high"}, out="alone")
    assert swept.rows[1] | {"case": 1} == alone.rows[0] and swept.rows[0]["served"] > 2 * swept.rows[1]["served"]


def test_the_last_stage_repairs_a_plan_that_misses_its_targets():
    promises = Promises(Targets(min_throughput=0.95), may_add_capacity=True)
    plan = final_stage(network(forecourt(chargers=1)), None, promises, None, None, 0)
    assert plan.summary.checks_passed and "went from 1 chargers" in remarks_of(plan, "repair")[0]
    assert independent_service(plan.scenario).throughput > 0.94
    assert plan.records["capital"][0].chargers == 40_000 * plan.scenario.stations[0].chargers


def test_a_policy_replaces_the_prices_of_an_earlier_plan():
    price = {"policy": "high", "resize": False, "allow_flat": False}
    result = study_of(forecourt(site={"planned_price": 0.5}), price=price)
    assert (
        result.appraisal.returns.price_per_kwh == pytest.approx(0.8, abs=1e-3) and result.rows[0]["prices"] == "policy"
    )
    assert load_scenario("out/plan.toml").stations[0].site.planned_price is None


def test_a_limit_that_cannot_be_repaired_comes_first():
    result = study_of(forecourt(site={"max_power_kw": 150}))
    assert result.warnings[0].startswith("Chargers' draw at a site, kW is 200 against a limit of 150")
    report = result.report.read_text(encoding="utf-8")
    assert report.index("fails 1 of its 1 check") < report.index('class="lead"') and not result.rows[0]["checks_passed"]


def test_a_cost_given_in_one_stage_holds_in_all(short_checks):
    price = {"policy": "low", "resize": False, "episodes": 14, "lifetime": {"years": 20}}
    result = study_of(forecourt(), size={"method": "wait-limit", "time_limit": 9}, price=price, costs={"years": 7})
    assert {plan.scenario.costs.years for plan in result.cases[0].plans.values()} == {20}
    assert any("costs.years = 7 and price.lifetime.years = 20" in text for text in result.warnings)
    assert any("time_limit is ignored" in text for text in result.warnings)


def test_of_two_stages_costs_the_later_holds_in_both(short_checks):
    grid, solar = write_feeder_and_sun()
    grid |= {"years": 7, "storage_cost_per_kwh": 900}
    solar |= {"method": "npv", "battery_cost_per_kwh": 800}
    price = {"policy": "low", "resize": False, "episodes": 14, "lifetime": {"years": 20}}
    result = study_of(forecourt(site={"pv_area_m2": 0}), price=price, grid=grid, solar=solar)
    costs = [plan.scenario.costs for plan in result.cases[0].plans.values()]
    assert {(each.years, each.storage_per_kwh) for each in costs} == {(7, 900)}


def test_a_cost_that_is_given_at_its_default_value_still_holds_after_a_stage(short_checks):
    solar = write_feeder_and_sun()[1] | {"sizes": 4, "windows": 20, "window_days": 3}
    result = study_of(forecourt(), size={"method": "wait-limit"}, solar=solar, costs={"storage_per_kwh": 305})
    battery = result.scenario.stations[0].battery
    assert result.appraisal.capital.storage == pytest.approx(305 * battery.capacity_kwh + 175 * battery.power_kw)


def test_a_plan_from_a_log_keeps_its_target_on_the_real_sessions():
    random, days = np.random.default_rng(0), pd.bdate_range("2024-01-01", periods=60)
    starts = days.repeat(12) + pd.to_timedelta(random.normal(8.5, 0.7, 720), "h").round("s")
    stays = random.normal(8, 1, 720)
    log = {"station": "office", "start": starts, "end": starts + pd.to_timedelta(stays, "h").round("s"), "kwh": 12.0}
    pd.DataFrame(log).to_csv("log.csv", index=False)
    described = {"log": "log.csv", "fit": {"model": "observed"}, "growth": 2, "size": {"max_wait_minutes": 0}}
    result = run_study(Study.from_dict(described), "out")
    replayed = [check for check in result.cases[0].checks if "replay" in check.check + check.detail]
    assert replayed and all(check.passed for check in replayed)
    # All 24 drivers of a day are still there when the last one comes, so 90% need at least 22 chargers.
    assert (
        22 <= result.rows[0]["chargers"] <= 32
        and result.appraisal.sites[0].new_chargers == result.rows[0]["chargers"] - 12
    )


def test_relocation_is_refused_for_a_method_that_turns_out_to_be_coverage():
    site = {"range_km": 300, "fast": 1, "relocate_rounds": 1}
    with pytest.raises(InputError, match="relocate_rounds"):
        run_study(Study.from_dict({"traffic": {"net": "nguyen-dupuis", "assignment": "static"}, "site": site}), "out")


def test_a_stored_plan_and_its_final_stage_open_whole():
    folder = Path(__file__).parent / "stored/ledger"
    stage = plan_of(Store(folder, force=False).get("final-stage"))
    assert stage.scenario == load_scenario(folder / "plan.toml")
    assert appraisal_of(stage).returns.investment == pytest.approx(by_hand.capital_and_upkeep(folder / "plan.toml")[0])


def test_no_two_records_share_the_name_under_which_they_are_stored():
    def descendants(kind):
        return [found for child in kind.__subclasses__() for found in (child, *descendants(child))]

    for module in pkgutil.walk_packages(planning.__path__, "planning."):
        importlib.import_module(module.name)
    assert [kind for kind in descendants(Record) if Record.types[kind.__name__] is not kind] == []
