import by_hand
import numpy as np
import numpy_financial as npf
import openpyxl
import pytest
from builders import constant, network, station
from hypothesis import given
from hypothesis import strategies as st

from evcs_gym import InputError, save_scenario
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Costs
from planning import SiteOptions, SizeOptions, appraise, site
from planning.appraisal import finance
from planning.appraisal.baseline import building_nothing
from planning.costs import capital
from planning.economics.ledger import ledger
from planning.operation.running import operate
from planning.siting import Sites
from planning.solving.options import check_options
from planning.traffic import assign_static, nguyen_dupuis

EVENING = [1, 1, 0.2, 0.2, 0.2, 0.2, 0.5] + [1] * 8 + [2] + [3] * 6 + [2, 2]
TARIFF = [0.1] * 7 + [0.3] * 12 + [0.15] * 5
SUN = [max(90 - 18 * abs(hour - 12), 0) for hour in range(24)]


def depot(name="a", **fields):
    described = {"rate": 6, "chargers": 3, "waiting_places": 0, "price_unit": "kwh", "price_range": (0.4, 0.8)}
    return station(name, **described | {"elasticity": 0.5} | fields)


def priced(*stations, **fields):
    return network(*stations, **{"objective": "profit", "energy": {"price_per_kwh": 0.1}} | fields)


def sold_kwh(chargers, rate=6):
    """A year's sales of `depot`, by Erlang's loss formula."""
    return 365 * 24 * rate * (1 - float(mmck(rate, 3, chargers).blocking)) * 30


@pytest.fixture
def no_sensitivities(monkeypatch):
    """They take most of an appraisal's time, and have their own test."""
    monkeypatch.setattr("planning.appraisal.appraising.sensitivities", lambda *arguments: ())


@given(st.floats(1, 1e7), st.lists(st.floats(0.01, 2), min_size=1, max_size=30), st.floats(0, 0.3))
def test_npv_and_irr_are_those_of_numpy_financial(investment, shares, interest):
    flows = investment * np.array([-1, *shares])
    assert finance.net_present_value(flows, interest) == pytest.approx(npf.npv(interest, flows), abs=1e-9 * investment)
    assert finance.internal_rate(flows) == pytest.approx(npf.irr(flows), abs=1e-7)


def test_flows_that_never_pay_or_pay_late():
    assert finance.internal_rate([-5, -1, -1]) is None and finance.payback_years([-5, 2, 2]) is None
    assert finance.internal_rate([0, 1]) is None and finance.payback_years([0, 1]) == 0
    assert finance.payback_years([-1, 2, -3, 4]) == 2.5


def test_the_capital_of_every_item(tmp_path):
    site = {"existing_chargers": 2, "existing_waiting_places": 1, "pv_peak_kw": 30, "existing_pv_peak_kw": 10}
    site |= {"existing_storage_kwh": 10, "storage_usable_share": 0.9}
    types = [{"count": 3, "power_kw": 50}, {"count": 2, "power_kw": 11}]
    battery = {"capacity_kwh": 100, "power_kw": 40}
    costs = {"chargers": [{"power_kw": 11, "cost": 900}], "fast": {"charger": 30_000}, "connection_per_kw": 10}
    costs["upgrades"] = [{"branch": "line", "added_kva": 250, "cost": 7000, "feeder_cost": 1e6}]
    scenario = priced(
        station(power_kw=50, charger_types=types, battery=battery, pv_kw=5, site=site),
        station("b", chargers=1, waiting_places=0, site={"fixed_cost": 5, "charger_cost": 7}),
        station("rival", site={"competitor": True}),
        costs=costs,
    )
    assert capital(scenario).row() == pytest.approx(
        {
            "sites": 5,
            "chargers": 30_000 + 2 * 900 + 7,
            "waiting_places": 2 * 4000,
            "connection": 10 * (50 + 22 + 90),
            "grid_upgrades": 7000,
            "storage": 305 * 100 + 175 * 40,
            "pv": 2500 * 20,
        }
    )
    save_scenario(scenario, tmp_path / "plan.toml")
    book = ledger(operate(scenario, runs=4))
    assert (book.capital.total, -book.yearly.maintenance) == pytest.approx(
        by_hand.capital_and_upkeep(tmp_path / "plan.toml")
    )
    assert book.cash_by_station[2].total == 0 and not book.daily_profits[:, 2].any()


def test_yearly_cash_equals_an_independent_run_of_ten_years(no_sensitivities):
    """An overnight garage is never empty, so a day from empty stations gives about half of its revenue."""
    garage = station(
        chargers=20,
        waiting_places=2,
        mean_service_minutes=600,
        power_kw=3.7,
        efficiency=0.9,
        price_range=(1, 2),
        arrivals_per_hour=EVENING,
        pv_kw=SUN,
        battery={"capacity_kwh": 30, "power_kw": 20},
        site={"pv_peak_kw": 110, "rent_per_year": 1200},
    )
    energy = {"price_per_kwh": TARIFF, "export_price_per_kwh": 0.04}
    yearly = appraise(priced(garage, energy=energy, costs={"demand_charge_per_kw_month": 12})).yearly
    kwh = by_hand.hourly_kwh(20, 2, EVENING, 10, 3.7, 3630, seed=1)
    meter = by_hand.with_battery(kwh / 0.9 - np.resize(SUN, len(kwh)), 30, 20, 0.95)
    kwh, meter = (values.reshape(-1, 720)[1:] for values in (kwh, meter))
    months = {
        "revenue": 365 * 24 * kwh.mean(axis=1) / 3.7,
        "export": 365 * 24 * 0.04 * (-meter).clip(0).mean(axis=1),
        "energy": -365 * 24 * (meter.clip(0) * np.resize(TARIFF, 720)).mean(axis=1),
        "demand_charges": -12 * 12 * meter.max(axis=1),
    }
    for item, samples in months.items():
        error = 1.5 * samples.std(ddof=1) / np.sqrt(len(samples))  # of the difference of two such estimates
        assert abs(getattr(yearly, item) - samples.mean()) <= 4 * error + 1e-6 < 0.12 * abs(samples.mean()), item
    assert (yearly.maintenance, yearly.rent) == pytest.approx((-(0.03 * 20 * 40_000 + 15 * 30 + 20 * 110), -1200))


def test_an_extension_is_credited_only_with_what_it_adds_as_demand_grows(no_sensitivities):
    costs = {"years": 8, "interest": 0.07, "demand_growth": 0.1}
    result = appraise(priced(depot(site={"existing_chargers": 2}), depot("new", chargers=1), costs=costs))
    rates = 6 * 1.1 ** np.arange(8)
    added_kwh = np.array([sold_kwh(3, rate) + sold_kwh(1, rate) - sold_kwh(2, rate) for rate in rates])
    flows = [year.net for year in result.years]
    assert flows == pytest.approx([-180_000, *(0.3 * added_kwh - 0.03 * 80_000)], rel=0.01)
    assert result.npv == pytest.approx(npf.npv(0.07, flows)) and result.irr == pytest.approx(npf.irr(flows))
    assert result.payback_years == pytest.approx(180_000 / flows[1])
    assert result.building_nothing.revenue == pytest.approx(0.4 * sold_kwh(2), rel=0.01)
    assert sum(site.profit_per_year for site in result.sites) == pytest.approx(result.returns.profit_per_year)


@pytest.mark.parametrize(("kept", "overflow"), [(2, "leave"), (2, "nearest"), (0, "leave")])
def test_drivers_taken_from_an_existing_station_are_no_gain(kept, overflow, no_sensitivities):
    """The depot has 6 drivers an hour today. The plan leaves it `kept` of them and brings 2 more to the network."""
    old = depot(rate=kept, position_km=(0, 0), site={"existing_chargers": 3, "share_without_plan": 6 / 8})
    new = depot("new", rate=8 - kept, chargers=4, position_km=(1, 0))
    result = appraise(priced(old, new, overflow={"rule": overflow}, costs={"years": 2, "demand_growth": 0.5}))
    assert [year.building_nothing for year in result.years[1:]] == pytest.approx(
        [0.3 * sold_kwh(3, rate) - 3600 for rate in (6, 9)], rel=0.01
    )
    assert not result.warnings
    if overflow == "leave":
        added_kwh = [sold_kwh(3, kept * g) + sold_kwh(4, (8 - kept) * g) - sold_kwh(3, 6 * g) for g in (1, 1.5)]
        gains = 0.3 * np.array(added_kwh) - 4800
        assert result.npv == pytest.approx(npf.npv(0.05, [-260_000, *gains]), abs=2 * result.returns.npv_ci95)
        assert result.returns.npv_ci95 < 0.02 * gains.sum()


@pytest.mark.parametrize("method", ["nominal", "wait-limit"])
def test_without_a_sited_plan_the_only_existing_station_has_every_driver(method):
    """These methods send every driver to some open station."""
    options = SiteOptions(method=method, max_sites=2, time_limit=5, costs={"fast": {"site": 0, "charger": 100}})
    plan = site(assign_static(*nguyen_dupuis()), options, Sites(existing=("6",))).scenario
    drivers = {s.site.node: sum(s.arrivals_per_hour) for s in plan.stations}
    today = {s.site.node: sum(s.arrivals_per_hour) for s in building_nothing(plan).stations}
    assert drivers["6"] < 0.9 * sum(drivers.values())
    assert today == pytest.approx(dict.fromkeys(drivers, 0) | {"6": sum(drivers.values())}, rel=1e-4)


@pytest.mark.parametrize("method", ["flow-capture", "coverage"])
def test_without_a_sited_plan_stations_have_the_drivers_of_a_plan_with_no_new_site(method):
    flows, existing = assign_static(*nguyen_dupuis()), Sites(existing=("5", "6"))
    plan, idle = (site(flows, SiteOptions(method=method, fast=count), existing).scenario for count in (3, 0))
    today = {s.name: sum(s.arrivals_per_hour) for s in building_nothing(plan).stations if not s.site.competitor}
    assert len(plan.stations) > 2
    assert today == pytest.approx({s.name: sum(s.arrivals_per_hour) for s in idle.stations}, rel=1e-3)


def test_building_nothing_keeps_the_waiting_places_that_the_plan_gives_up(no_sensitivities):
    result = appraise(priced(depot(site={"existing_chargers": 3, "existing_waiting_places": 2})))
    with_places = 365 * 24 * 6 * (1 - float(mmck(6, 3, 3, 2).blocking)) * 30
    assert result.building_nothing.revenue == pytest.approx(0.4 * with_places, rel=0.01)
    assert result.npv < 0


def test_unit_costs_and_sensitivities_equal_appraising_the_changed_plan(request):
    scenario = priced(depot())
    result = appraise(scenario)
    request.getfixturevalue("no_sensitivities")
    even, moves = result.returns.break_even_price_per_kwh, {move.input: move for move in result.sensitivities}
    assert even == pytest.approx(0.1 + (220_000 / Costs().annuity + 3600) / sold_kwh(3), rel=0.01)
    assert even == pytest.approx(result.returns.cost_per_kwh)
    assert result.returns.utilisation == pytest.approx(sold_kwh(3) / (90 * 3 * 8760), rel=0.01)
    # Sessions are billed at their start and metered as they run, so the two differ a little at a run's ends.
    assert abs(appraise(scenario.replace_stations(price_range=(even, 1))).npv) < 1e-4 * result.npv
    assert moves["energy price"].npv_at_high == pytest.approx(
        appraise(priced(depot(), energy={"price_per_kwh": 0.12})).npv
    )
    assert moves["demand"].npv_at_low == pytest.approx(appraise(scenario.scaled(demand=0.8)).npv, rel=0.01)
    assert moves["capital cost"].npv_at_high == pytest.approx(result.npv - 44_000)
    assert moves["elasticity"].npv_at_low == result.npv and not result.price_responses


def test_a_gain_from_prices_is_not_credited_to_the_investment(no_sensitivities):
    scenario = priced(depot(site={"existing_chargers": 3}))
    result = appraise(scenario, constant(scenario, 0.0))
    assert result.npv == 0 and result.irr is None and result.returns.investment == 0
    assert result.returns.priced_away_per_day == pytest.approx(24 * 6 * 0.25)
    for response in result.price_responses:
        rate = 6 * (1 - 0.5 * response.elasticity)
        assert response.gain == pytest.approx(0.5 * sold_kwh(3, rate) - 0.3 * sold_kwh(3), abs=2 * response.gain_ci95)
        assert response.beats_todays_prices == (response.gain > 0)
    planned = scenario.replace_stations(site={"existing_chargers": 3, "planned_price": 0.6})
    assert appraise(planned).yearly.row() == pytest.approx(result.yearly.row())


@pytest.mark.parametrize(
    ("scenario", "warning"),
    [
        (network(), "Energy costs nothing"),
        (priced(station(slots=3)), "describes 3 hours"),
        (priced(costs={"currency": "NOK"}), "without conversion"),
        (priced(station(pv_kw=3)), "counts as existing"),
        (priced(station(pv_kw=3, site={"pv_peak_kw": 10})), "Real sun varies"),
        (priced(depot(site={"existing_chargers": 3}), depot("new")), "lose every driver"),
    ],
)
def test_misleading_inputs_are_warned_of(scenario, warning, no_sensitivities):
    assert [warning in text for text in appraise(scenario).warnings] == [True]


def test_the_command_and_its_workbook(evcs):
    save_scenario(priced(depot("=1+1"), costs={"fast": {"site": 50_000}}), "plan.toml")
    flags = ("--years", 5, "--set", "fast.charger=10000", "--out", "ledger.xlsx")
    found = evcs("appraise", "plan.toml", *flags)
    assert sum(found["capital"].values()) == 80_000
    assert found["npv"] == pytest.approx(npf.npv(0.05, [-80_000] + [sum(found["yearly"].values())] * 5))
    book = openpyxl.load_workbook("ledger.xlsx")
    summary = {row[0]: row[1:] for row in book["Summary"].values}
    assert summary["NPV"] == (pytest.approx(found["npv"]), "='Cash flow'!N2+NPV(B4,'Cash flow'!N3:N7)")
    assert book["Summary"]["B4"].value == 0.05
    assert [cell.value for cell in book["Cash flow"]["N"][1:]] == pytest.approx(found["cash_flows"])
    assert (book["Sites"]["A2"].value, book["Sites"]["A2"].data_type) == ("=1+1", "s")
    assert "Investment: 170,000 USD" in evcs("appraise", "plan.toml", text=True)
    assert "--force" in evcs("appraise", "plan.toml", *flags, code=2)
    assert ".xlsx" in evcs("appraise", "plan.toml", "--out", "ledger.csv", code=2)
    assert "interest" in evcs("appraise", "plan.toml", "--interest", 7, code=2)


def test_plans_that_cannot_be_appraised():
    with pytest.raises(InputError, match="competitor"):
        appraise(priced(depot(site={"competitor": True})))
    with pytest.raises(InputError, match="outside price_range"):
        appraise(priced(depot(site={"planned_price": 2})))


def test_options_that_do_not_apply_are_warned_of_or_refused():
    methods_of, options = {"time_limit": ("network",), "repair": ("network",)}, SizeOptions(time_limit=1, repair=True)
    assert check_options(options, "network", methods_of) == []
    with pytest.warns(UserWarning, match="time_limit is ignored"):
        assert len(check_options(options, "fleet", methods_of)) == 1
    with pytest.raises(InputError, match="time_limit does not apply"):
        check_options(options, "fleet", methods_of, refuse=("time_limit",))
