"""The elasticity is recovered where the data can tell, and refused by name where they cannot."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from builders import network, station
from priced_logs import HIGH, LOW, MONDAY, log_priced, simulated_log

from evcs_gym import InputError, simulate
from evcs_gym.data import Hints, read_log
from evcs_gym.response import ExperimentOptions, design_experiment, estimate_elasticity, estimate_response
from evcs_gym.response.panel import Tariff, session_panel
from evcs_gym.response.reading import read_tariffs

TRUTH = 0.7


def hourly_table(seed=0, stations=2, weeks=6, price=None):
    random = np.random.default_rng(seed)
    times = pd.date_range(MONDAY, periods=168 * weeks, freq="h")
    table = pd.DataFrame(
        {"station": np.repeat(list("abcdefgh")[:stations], len(times)), "time": np.tile(times, stations)}
    )
    table["price"] = random.choice([0.3, 0.4, 0.6], len(table)) if price is None else price(table, random)
    level = random.lognormal(0, 0.2, len(table) // 24).repeat(24) * (2 + np.sin(table["time"].dt.hour / 4))
    return table.assign(sessions=random.poisson(8 * level * table["price"].clip(0.1) ** -TRUTH))


def assert_near_truth(response):
    assert response.reason is None, response.explanation
    assert response.standard_error < 0.15
    assert abs(response.elasticity - TRUTH) < 3 * response.standard_error


def test_the_fit_equals_statsmodels():
    table = hourly_table(weeks=4)
    table = table[table["time"].dt.hour.between(8, 13)].copy()
    table["exposure"] = np.random.default_rng(1).uniform(0.8, 1, len(table))
    ours = estimate_response(table.rename(columns={"sessions": "load"}))
    table["cell"], table["date"] = table["station"] + table["time"].dt.strftime("%a%H"), table["time"].dt.dayofyear
    design = pd.get_dummies(table[["cell", "date"]].astype(str), dtype=float)
    design = design.drop(columns=[f"date_{day}" for day in range(1, 8)])  # the hours of the week hold these
    design.insert(0, "log_price", np.log(table["price"]))
    model = sm.GLM(table["sessions"], design, sm.families.Poisson(), exposure=table["exposure"])
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": table["date"]}, tol=1e-12)
    assert ours.elasticity == pytest.approx(-theirs.params["log_price"], abs=1e-6)
    assert ours.standard_error == pytest.approx(theirs.bse["log_price"], rel=1e-4)


def test_the_supermarket(data):
    path = data / "price_changes/inesctec_supermarket_hourly.csv"
    for response in (
        estimate_response(path),
        estimate_response(path, hints=Hints(timezone="Europe/Lisbon"), hours=(7, 22)),
    ):
        assert response.elasticity == pytest.approx(0.59, abs=0.02)
        assert response.high - response.elasticity == pytest.approx(0.11, abs=0.01)
        assert response.placebo.low < 0 < response.placebo.high
    table = pd.read_csv(path).dropna(subset="consumption_total").query("7 <= hour <= 22")
    naive = smf.glm("consumption_total ~ np.log(1 - discount)", table, family=sm.families.Poisson()).fit()
    assert -naive.params.iloc[1] > response.high


@pytest.mark.parametrize("parts", [("e_price", "s_price"), ("e_price",)])
def test_shenzhens_time_of_use_prices_give_no_number(data, parts):
    folder = data / "prices_occupancy/urbanev_36zones"
    response = estimate_response(folder / "volume.csv", [folder / f"{part}.csv" for part in parts])
    assert (response.elasticity, response.reason) == (None, "time-of-use")


def test_intervals_cover_the_truth_in_200_logs_with_blocking_or_the_estimate_is_refused():
    telling = [
        "hourly",
        "daily",
        "daily, all stations alike",
        "one rise at half of the stations",
        "time of use with drawn discounts",
    ]
    silent = {
        "time of use": ["time-of-use"],
        "occupancy": ["prices-follow-demand", "prices-differ-by-driver"],
        "one rise everywhere": ["single-change"],
    }
    covered, reasons = [], Counter()
    for seed, kind in enumerate([*telling, *silent] * 25):
        response = estimate_elasticity(log_priced(kind, TRUTH, seed, stations=2, weeks=8, rate=1.2, chargers=2))
        reasons[kind, response.reason] += 1
        if response.reason is None:
            covered.append(response.low <= TRUTH <= response.high)
    print(f"{sum(covered)} of {len(covered)} cover the truth", reasons)  # for docs/response.md; run with -s
    assert all(sum(reasons[kind, name] for name in names) == 25 for kind, names in silent.items())
    assert len(covered) >= 100
    assert np.mean(covered) >= 0.9


def test_a_short_log_of_many_full_stations_is_not_biased():
    response = estimate_elasticity(
        log_priced("daily", TRUTH, 1, stations=200, weeks=4, rate=1, chargers=1, daily_sigma=0)
    )
    assert response.standard_error < 0.03
    assert "allows for that" in response.notes[0]
    assert_near_truth(response)


@pytest.mark.parametrize("rate", [0.5, 4])
def test_the_weights_restore_the_time_and_the_drivers_that_a_full_station_hides(rate):
    """One charger with stays of an hour has room for the share 1 ÷ (1 + rate) of the time (Erlang's loss formula)."""
    random, count = np.random.default_rng(0), 20_000
    stays = random.gamma(3, 1 / 3, count)
    hours = np.cumsum(random.exponential(1 / rate, count) + np.roll(stays, 1))
    times = MONDAY + pd.to_timedelta(hours, "h")
    sessions = pd.DataFrame({"station": "a", "arrival": times, "start": times, "stay_hours": stays})
    tariffs = {"a": Tariff(np.array([-np.inf]), np.ones(1))}
    panel = session_panel(sessions, {}, tariffs, weighted=True)
    assert panel.exposure.sum() == pytest.approx(np.ptp(hours), rel=0.01)
    assert panel.demand.sum() == pytest.approx(rate * np.ptp(hours), rel=4 / np.sqrt(count))
    assert panel.blocked_share == pytest.approx(rate / (1 + rate), abs=0.01)
    unweighted = session_panel(sessions, {}, tariffs, weighted=False)
    assert unweighted.exposure.sum() == pytest.approx(np.ptp(hours) / (1 + rate), rel=4 / np.sqrt(count))


def test_a_result_says_what_may_make_it_too_low():
    full, uncounted = estimate_elasticity(log_priced("hourly", TRUTH, rate=3, chargers=2)).notes
    assert "often full" in full and "a tenth too low" in full and "`tariffs`" in uncounted
    assert estimate_elasticity(log_priced("daily", TRUTH, chargers=9)).notes == ()


def test_a_log_of_the_simulator_with_waiting_places():
    class Drawn:
        random = np.random.default_rng(0)

        def predict(self, observation, *, deterministic=True):
            return self.random.choice([-1.0, 1.0], (len(observation), 2)), None

    stations = [station(name, rate=14, elasticity=TRUTH) for name in "ab"]
    scenario = network(*stations, demand={"model": "constant-elasticity"})
    response = estimate_elasticity(read_log(simulate(Drawn(), scenario, 28, 0).sessions()), {"a": 8, "b": 8})
    assert_near_truth(response)
    assert response.reference_price == pytest.approx(np.sqrt(17 * 35), rel=0.05)


def exported(log, **columns):
    sessions = log.sessions
    end = sessions["start"] + pd.to_timedelta(sessions["stay_hours"], "h")
    table = {"Site": sessions["station"], "Start": sessions["start"].dt.floor("min"), "End": end.dt.floor("min")}
    return pd.DataFrame(table | {"kWh": sessions["energy_kwh"].round(2)} | columns)


def test_prices_are_recovered_from_rounded_costs():
    log = log_priced("daily", TRUTH)
    from_cost = estimate_response(exported(log, Cost=(log.sessions["price"] * log.sessions["energy_kwh"]).round(2)))
    assert_near_truth(from_cost)
    assert from_cost.elasticity == pytest.approx(estimate_elasticity(log).elasticity, abs=0.05)


@pytest.mark.parametrize("share", [0.003, 0.02, 0.3])
def test_members_prices_are_not_taken_for_changes_of_price(share):
    log = log_priced("flat")
    member = np.random.default_rng(0).random(len(log.sessions)) < share
    response = estimate_elasticity(replace(log, sessions=log.sessions.assign(price=np.where(member, 0.2, LOW))))
    assert response.reason == "prices-differ-by-driver"


def test_free_sessions_among_paid_ones_are_no_step():
    log = log_priced("flat")
    waived = log.sessions["price"].mask(np.random.default_rng(0).random(len(log.sessions)) < 0.05, 0)
    assert estimate_elasticity(replace(log, sessions=log.sessions.assign(price=waived))).reason == "constant-prices"


@pytest.mark.parametrize("changing", [(0, 1, 2, 3), (0, 1)])
def test_a_step_from_free_to_paid_gives_the_share_lost(changing):
    def price_of(station, hour, busy):
        return 2 * LOW if station in changing and hour >= 168 * 5 else LOW

    log = simulated_log(price_of, 1.0, np.random.default_rng(0), weeks=10, daily_sigma=0.05)
    response = estimate_elasticity(replace(log, sessions=log.sessions.assign(price=log.sessions["price"] - LOW)))
    assert (response.elasticity, response.reason) == (None, "free-to-paid")
    assert abs(response.share_lost.estimate - 0.5) < 3 * response.share_lost.standard_error < 0.1


def test_prices_set_from_yesterdays_demand_fail_the_placebo():
    random = np.random.default_rng(0)
    table = hourly_table(stations=4, weeks=10)
    shock = random.normal(0, 0.3, len(table) // 24)
    table["price"] = np.exp(0.5 * np.roll(shock, 1) + random.normal(0, 0.1, len(shock))).repeat(24)
    table["sessions"] = random.poisson(20 * np.exp(shock).repeat(24) * table["price"] ** -TRUTH)
    assert estimate_response(table).reason == "placebo-failed"


def test_a_rise_at_a_station_that_was_already_growing_is_refused():
    table = hourly_table(
        weeks=24, price=lambda t, _: np.where((t["station"] == "a") & (t["time"] >= "2024-03-25"), 0.4, 0.3)
    )
    growth = np.where(table["station"] == "a", np.exp((table["time"] - MONDAY).dt.days / 120), 1)
    assert estimate_response(table.assign(sessions=(table["sessions"] * growth).round())).elasticity is None


def test_intervals_allow_for_shocks_that_last_a_day():
    def daily(table, random):
        return random.choice([0.3, 0.6], len(table) // 24).repeat(24)

    responses = [
        estimate_response(hourly_table(seed, price=daily).query("time.dt.hour % 6 == 0")) for seed in range(30)
    ]
    assert sum(response.reason is None and response.low < TRUTH < response.high for response in responses) >= 26


def test_long_wide_and_daily_tables_agree(tmp_path):
    table = hourly_table(weeks=8, price=lambda t, random: random.choice([0.3, 0.6], len(t) // 24).repeat(24))
    long = estimate_response(table)
    wide = {name: table.pivot(index="time", columns="station", values=name) for name in ("sessions", "price")}
    changes = table[table["time"].dt.hour == 0].assign(time=lambda t: t["time"].dt.strftime("%d.%m.%Y"))
    changes[["station", "time", "price"]].to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    daily = table.groupby(["station", table["time"].dt.date]).agg({"price": "first", "sessions": "sum"})
    midnights = table.loc[table["time"].dt.hour == 0, ["station", "time", "price"]]
    later = midnights.assign(time=midnights["time"] + pd.Timedelta("1min"))
    with_a_flat_first_minute = pd.concat([midnights.assign(price=0.4), later])
    for other in (
        estimate_response(
            wide["sessions"], [wide["price"] - 0.1, pd.DataFrame({"from": ["2023-12-01"], "fee": [0.1]})]
        ),
        estimate_response(table.drop(columns="price"), tmp_path / "t.csv"),
        estimate_response(table.drop(columns="price").assign(**{"discount %": 100 - table["price"] / 0.006})),
        estimate_response(table.drop(columns="price").assign(discount=table["price"].map({0.3: "50%", 0.6: "0%"}))),
        estimate_response(daily),
        estimate_response(daily.drop(columns="price"), with_a_flat_first_minute),
    ):
        assert other.elasticity == pytest.approx(long.elasticity, abs=0.01)


@pytest.mark.parametrize(
    ("tariffs", "message"),
    [
        ({"station": ["x"], "from": ["2024-01-01"], "price": [1]}, "no price for any station"),
        ({"from": ["2025-01-01"], "price": [1]}, "none of the dates"),
        ({"hour": range(24), "price": 1}, "has no dates"),
        ({"from": ["2024-01-01"] * 2, "price": [1, 2]}, "second price"),
        ({"from": ["2024-01-01"], "price": [-1]}, "at least 0"),
    ],
)
def test_tariffs_that_cannot_apply_are_refused(tariffs, message):
    with pytest.raises(InputError, match=message):
        estimate_elasticity(log_priced("flat", weeks=2), tariffs=pd.DataFrame(tariffs))


@pytest.mark.parametrize(("stations", "rate"), [(1, 6.0), (4, 1.5)])
def test_an_experiment_of_the_advised_length_reaches_its_precision(stations, rate):
    world = {"stations": stations, "rate": rate, "chargers": int(2 * rate), "daily_sigma": 0.1}
    before = log_priced("flat", TRUTH, weeks=12, **world)
    widths, covered = [], []
    for seed in range(10):
        plan = design_experiment(before, ExperimentOptions(low=LOW, high=HIGH, start=MONDAY.date()), seed=seed)
        prices = plan.schedule.pivot(index="station", columns="start", values="price").to_numpy()
        log = simulated_log(
            lambda station, hour, busy, prices=prices: prices[station, hour // 24],
            TRUTH,
            np.random.default_rng(seed),
            weeks=plan.weeks,
            **world,
        )
        response = estimate_elasticity(log, tariffs=plan.schedule)
        widths.append(np.inf if response.reason else response.high - response.elasticity)
        covered.append(not response.reason and response.low <= TRUTH <= response.high)
    assert np.mean(np.array(widths) <= 0.15) >= 0.8
    assert np.mean(covered) >= 0.8
    assert np.median(widths) > 0.1, "the experiment is over twice as long as it needs to be"


def test_the_schedule_is_balanced_and_its_cost_is_what_a_simulation_loses():
    world = {"stations": 4, "rate": 4, "chargers": 99, "daily_sigma": 0}
    before = log_priced("flat", 1.0, weeks=8, **world)
    plan = design_experiment(before, ExperimentOptions(low=0.2, high=0.45, energy_price_per_kwh=0.15, precision=0.03))
    by_weekday = plan.schedule.groupby(["station", plan.schedule["start"].dt.day_of_week])["price"].mean()
    np.testing.assert_allclose([*by_weekday, *plan.schedule.groupby("start")["price"].mean()], 0.325)
    prices = plan.schedule.pivot(index="station", columns="start", values="price").to_numpy()
    run = simulated_log(
        lambda s, hour, _: prices[s, hour // 24], 1.0, np.random.default_rng(1), weeks=plan.weeks, **world
    )
    profit, usual = (((log.sessions["price"] - 0.15) @ log.sessions["energy_kwh"]) for log in (run, before))
    expected = next(o for o in plan.outcomes if (o.elasticity, o.curve) == (1.0, "constant-elasticity"))
    assert profit - usual * plan.weeks / 8 == pytest.approx(expected.profit, abs=0.015 * plan.usual_revenue)
    assert plan.cost >= -expected.profit > 0.03 * plan.usual_revenue


def test_an_experiment_keeps_to_a_scenarios_rules():
    scenario = network(
        station("a", price_range=(10, 40), reference_price=20, elasticity=0.5), price_rules={"round_to": 2, "cap": 23}
    )
    assert set(design_experiment(scenario).schedule["price"]) == {16, 22}
    with pytest.raises(InputError, match="further apart"):
        design_experiment(scenario, ExperimentOptions(low=22))


def test_the_sheet_goes_to_the_tariff_workbook_that_has_it(tmp_path):
    table = hourly_table()
    demand, workbook = tmp_path / "demand.xlsx", tmp_path / "tariffs.xlsx"
    table.drop(columns="price").to_excel(demand, index=False)
    prices = table[["time", "station", "price"]]
    with pd.ExcelWriter(workbook) as book:
        prices.assign(price=1.0, remark="the fullest sheet").to_excel(book, sheet_name="Draft", index=False)
        prices.to_excel(book, sheet_name="Final", index=False)
    response = estimate_response(demand, tariffs=workbook, hints=Hints(sheet="Final"))
    assert response.elasticity == pytest.approx(estimate_response(table).elasticity)


def test_a_stored_schedule_gives_its_prices_and_none_after_its_end():
    tariffs, _ = read_tariffs(Path(__file__).parent / "stored/response/schedule.csv", ["North", "South"], None)
    noons = MONDAY.timestamp() / 3600 + np.array([-12, 12, 36, 60])
    np.testing.assert_array_equal(tariffs["North"].at(noons), [np.nan, 0.55, 0.3, np.nan])


def test_the_commands(evcs):
    exported(log_priced("flat")).to_csv("before.csv", index=False)
    assert evcs("response", "before.csv")["reason"] == "no-prices"
    assert "--price" in evcs("experiment", "before.csv", "--out", "plan.csv", code=2)
    flags = ("--out", "plan.csv", "--price", LOW, "--low", LOW, "--high", HIGH, "--start", "2023-12-30")
    plan = evcs("experiment", "before.csv", *flags)
    assert "--force" in evcs("experiment", "before.csv", *flags, code=2)
    prices = pd.read_csv("plan.csv").pivot(index="station", columns="start", values="price").to_numpy()
    after = simulated_log(
        lambda s, hour, _: prices[s, hour // 24], TRUTH, np.random.default_rng(0), weeks=plan["weeks"]
    )
    exported(after).to_csv("after.csv", index=False)
    found = evcs("response", "after.csv", "--tariffs", "plan.csv")["elasticity"]
    assert found["low"] < TRUTH < found["high"] < found["low"] + 0.32
