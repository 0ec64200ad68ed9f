"""The observed model, `evcs validate` and replays, against logs whose truth is known and against real ones."""

import datetime
import heapq
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from builders import assert_mean, constant, long_run, network, station
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

from evcs_gym import InputError, Replay, evaluate, load_scenario, save_scenario
from evcs_gym.data import FitOptions, Hints, fit_scenario, read_log, validate
from evcs_gym.simulator import Simulator

MONDAY = pd.Timestamp("2024-01-01")


def table(name, arrival_hours, stay_hours, **columns):
    start = (MONDAY + pd.to_timedelta(arrival_hours, unit="h")).round("s")
    end = (start + pd.to_timedelta(stay_hours, unit="h")).round("s")
    return pd.DataFrame({"station": name, "start": start, "end": end, "energy_kwh": 8.0} | columns)


def office(weeks=20, a_day=12, seed=0, name="office", **columns):
    """Commuters come at about 8 on weekdays, charge for 2 hours and leave at about 17. Visitors stay an hour."""
    generator = np.random.default_rng(seed)
    days = np.arange(7 * weeks)
    commuters, visitors = (
        np.repeat(days, generator.poisson(a_day * (days % 7 < 5))),
        np.repeat(days, generator.poisson(a_day / 4, len(days))),
    )
    arrive = generator.normal(8, 0.7, len(commuters))
    hours = np.concatenate([24 * commuters + arrive, 24 * visitors + generator.uniform(10, 22, len(visitors))])
    stays = np.concatenate(
        [generator.normal(17, 0.7, len(arrive)) - arrive, generator.uniform(0.5, 1.5, len(visitors))]
    )
    charging = np.minimum(stays, 2)
    return table(name, hours, stays, energy_kwh=6 * charging, charging_hours=charging, **columns)


def observed(rows, **options):
    return fit_scenario(read_log(rows), FitOptions(model="observed", **options))


def at_reference(scenario):
    return constant(scenario, scenario.reference_actions)


@pytest.fixture(scope="module")
def office_fit():
    return observed(office(), price=0.4)


def by_hour(rows, length, size):
    """The mean of `size` over the sessions running, minute by minute, for each hour of the day."""
    first = ((rows["start"] - MONDAY).dt.total_seconds() // 60).astype(int)
    minutes = np.concatenate(
        [np.arange(start, start + round(60 * hours)) for start, hours in zip(first, length, strict=True)]
    )
    return np.bincount(minutes // 60 % 24, minlength=24) * size / 60 / 140


def test_the_model_has_the_logs_occupancy_and_load_by_hour(office_fit):
    rows, scenario = office(), office_fit.scenario
    means = evaluate(at_reference(scenario), scenario, 1500).means
    plugged_in = by_hour(rows, (rows["end"] - rows["start"]).dt.total_seconds() / 3600, 1)
    load = by_hour(rows, rows["charging_hours"], 6)
    # Arrivals are even within an hour, which blurs the sharp peak of the load more than the long stays.
    for name, logged, most in (("charging_hours", plugged_in, 0.05), ("energy_kwh", load, 0.1)):
        assert np.abs(means[name].reshape(7, 24).mean(axis=0) - logged).sum() < most * logged.sum()
    a_day = means["admitted"].reshape(7, 24).sum(axis=1)
    assert a_day[:5].mean() == pytest.approx(15, rel=4 / np.sqrt(1500)) and a_day[5:].mean() == pytest.approx(3, abs=1)
    np.testing.assert_allclose(
        office_fit.validation.log.load_kw[:, 0], by_hour(rows, rows["charging_hours"], 6), atol=0.4
    )


def test_a_markov_fit_says_how_far_off_it_is_and_names_the_remedy(evcs):
    office().to_csv("log.csv", index=False)
    text = evcs("fit", "log.csv", "--out", "markov.toml", text=True)
    assert "--model observed" in text and "Sessions a day" in text
    better = evcs("fit", "log.csv", "--model", "observed", "--out", "observed.toml")
    assert better["occupancy_error"] < 0.05 and not better["notes"]
    assert [better["elasticity"][key] for key in ("estimate", "low", "high", "source")] == [0.76, 0.35, 1, "assumed"]
    assert evcs("validate", "markov.toml", "log.csv")["occupancy_error"] > 0.3


def test_validate_compares_the_period_asked_for_and_draws_it(evcs, office_fit):
    rows = pd.concat([office(), office(30, 24, seed=1).query("start >= '2024-05-20'")])
    rows.to_csv("log.csv", index=False)
    save_scenario(office_fit.scenario, "office.toml")
    assert evcs("validate", "office.toml", "log.csv")["occupancy_error"] < 0.05
    later = evcs("validate", "office.toml", "log.csv", "--from", "2024-05-20", "--until", "2024-06-17")
    month = rows.query("'2024-05-20' <= start < '2024-06-17'")
    assert later["sessions_per_day"]["log"] == pytest.approx(len(month) / 28)
    assert later["kwh_per_day"]["log"] == pytest.approx(month["energy_kwh"].sum() / 28, rel=1e-3)
    assert later["occupancy_error"] == pytest.approx(0.5, abs=0.08)
    for _ in range(2):
        evcs("validate", "office.toml", "log.csv", text=True)
    assert Path("validation.png").exists() and Path("validation-2.png").exists()
    assert "--from" in evcs("validate", "office.toml", "log.csv", "--from", "2030-01-01", code=2)
    assert "2024-01-31" in evcs("validate", "office.toml", "log.csv", "--until", "31/1/24", code=2)
    assert "no session of the period" in evcs("validate", "TwoStations", "log.csv", code=2)


def test_a_later_export_may_spell_the_stations_otherwise(office_fit):
    rows = office(2, name="OFFICE")
    assert Replay.from_log(read_log(rows), office_fit.scenario).weeks == 2


def test_a_models_own_log_validates_against_it(evcs, office_fit):
    save_scenario(office_fit.scenario, "office.toml")
    assert evcs("simulate", "office.toml", "--days", 700, "--log", "own.csv")["policy"] == "current"
    result = evcs("validate", "office.toml", "own.csv", "--from", "2024-01-01")
    assert max(result["occupancy_error"], result["load_error"]) < 0.05 and not result["notes"]


def test_time_full_is_that_of_the_queue():
    scenario = network(station(rate=11, waiting_places=0), operation="continuous")
    result = validate(scenario, long_run(scenario, 150).sessions())
    assert result.model.time_full == pytest.approx([0.1684], abs=0.01)  # Erlang B
    assert result.log.time_full == pytest.approx([0.1684], abs=4 * np.sqrt(0.14 / 3600))


def test_the_variation_between_days_is_recovered():
    days = {"daily_levels": [0.2, 1.1, 1.1, 1.2, 1.4], "station_daily_cv": 0.2}
    truth = network(*(station(name, 1.5, chargers=20) for name in "abcd"), demand=days)
    fit = observed(long_run(truth, 364).sessions())
    demand = fit.scenario.demand
    assert np.std(demand.daily_levels) == pytest.approx(np.std(days["daily_levels"]), abs=0.06)
    assert np.median(demand.daily_levels) > 1.05, "holidays lie far below the usual day"
    assert demand.station_daily_cv == pytest.approx(0.2, abs=0.04)
    assert fit.validation.model.daily_sessions_sd == pytest.approx(fit.validation.log.daily_sessions_sd, rel=0.08)


def test_a_long_log_is_fitted_on_its_recent_weeks_and_says_so():
    rows = pd.concat([office(47, 3), office(60, 12, seed=1).query("start >= '2024-11-25'")])
    fit = observed(rows)
    assert datetime.date(2024, 11, 20) < fit.period.first < datetime.date(2025, 1, 28)
    assert "The fit is of the last" in fit.notes[0] and str(fit.period) in fit.scenario.description
    assert observed(rows, first="2024-01-01").period.days > 400
    assert observed(rows, first="2024-03-04", until="2024-04-01").period.days == 28
    assert "Demand has changed" in observed(rows.query("start >= '2024-06-01'")).notes[0]


def test_a_station_with_few_sessions_borrows_from_the_network():
    fit = observed(pd.concat([office(), table("kerb", [24 * 9 + 3, 24 * 30 + 3], [1.0, 1.0], charging_hours=1.0)]))
    kerb = fit.scenario.stations[0]
    assert 5 * sum(kerb.arrivals_per_hour) + 2 * sum(kerb.weekend_arrivals_per_hour) == pytest.approx(2 / 20, rel=0.02)
    assert kerb.arrivals_per_hour[8] > 0.3 * kerb.arrivals_per_hour[3] and min(kerb.arrivals_per_hour) > 0
    assert 3 < 1 / kerb.service_rate < 7


def test_the_logged_price_lies_inside_the_range_and_revenue_is_the_logs():
    scenario = observed(office(price=0.42)).scenario
    (fitted,) = scenario.stations
    assert fitted.price_range[0] < fitted.reference_price == 0.42 < fitted.price_range[1] and fitted.price_unit == "kwh"
    revenue = evaluate(at_reference(scenario), scenario, 400).means["revenue"].sum()
    assert revenue == pytest.approx(0.42 * office()["energy_kwh"].sum() / 20, rel=0.02)


def test_prices_that_changed_give_the_scenario_its_elasticity():
    generator = np.random.default_rng(0)
    parts = []
    for name in "abcd":
        price = generator.choice([0.3, 0.4, 0.55], 140)
        day = np.repeat(np.arange(140), generator.poisson(20 * (price / 0.4) ** -1.3))
        parts.append(
            table(
                name,
                24 * day + generator.uniform(0, 24, len(day)),
                np.full(len(day), 0.1),
                energy_kwh=1.0,
                price=price[day],
            )
        )
    fit = observed(pd.concat(parts))
    assert (
        fit.elasticity.source == "estimated"
        and fit.elasticity.low < 1.3 < fit.elasticity.high < fit.elasticity.low + 0.5
    )
    assert fit.scenario.demand.elasticity_range == (fit.elasticity.low, fit.elasticity.high)
    assert fit.scenario.mean_elasticity == pytest.approx(fit.elasticity.estimate)


def test_a_hundred_stations_take_under_a_megabyte_and_hold_no_single_session(tmp_path):
    generator, count = np.random.default_rng(0), 60_000
    stays = generator.lognormal(0, 1, count)
    names = generator.integers(100, size=count).astype(str)
    rows = table(names, generator.uniform(0, 24 * 140, count), stays, energy_kwh=stays * generator.uniform(1, 7, count))
    scenario = observed(rows).scenario
    save_scenario(scenario, tmp_path / "city.toml")
    assert len(scenario.stations) == 100 and (tmp_path / "city.toml").stat().st_size < 1e6
    assert min(weight for s in scenario.stations for group in s.sessions for weight in group.weights) >= 3


@pytest.mark.parametrize("model", ["markov", "observed"])
class TestNoDemandIsInvented:
    def fit(self, rows, model):
        fit = fit_scenario(read_log(rows), FitOptions(model=model))
        return fit, fit.scenario.base_rates().sum(axis=0) / fit.scenario.days

    def test_one_session_in_a_month(self, model):
        rows = pd.concat([office(4, 4), table("side street", [24 * 11 + 14.03], [3.5], charging_hours=3.0)])
        assert self.fit(rows, model)[1][1] == pytest.approx(1 / 28, rel=0.1)

    @pytest.mark.parametrize("hours", [[9], [9, 12.5]])
    def test_the_same_vehicles_every_day(self, model, hours):
        arrivals = (24 * np.arange(40)[:, None] + hours).ravel()
        fit, a_day = self.fit(table("depot", arrivals, np.full(len(arrivals), 2.0)), model)
        assert a_day == pytest.approx([len(hours)], rel=0.02)
        assert "not to be trusted" in fit.notes[0]
        if model == "observed":
            assert fit.validation.model.sessions == pytest.approx([len(hours)], rel=0.02)

    def test_a_renamed_station(self, model):
        day = np.arange(80)
        rows = table(np.where(day < 40, "old", "new"), 24 * day + 9 + day % 7, np.full(80, 0.5))
        fit, a_day = self.fit(rows, model)
        assert a_day.sum() == pytest.approx(1, rel=0.05)
        assert "not all in service together" in fit.notes[0] and "2024-02-10" in fit.notes[0]
        assert "'old' to 'new'" in fit.notes[1]

    def test_many_short_lived_stations(self, model):
        hours = np.sort(np.random.default_rng(0).uniform(0, 24 * 200, 3000))
        rows = table((hours // 96).astype(int).astype(str), hours, np.full(3000, 0.2))
        assert 15 * 0.95 < self.fit(rows, model)[1].sum() < 15 * 1.2

    def test_sockets_of_one_charger(self, model):
        sessions = long_run(network(station(rate=1, chargers=1, waiting_places=0)), 30).sessions()
        generator = np.random.default_rng(0)
        first, second = (
            sessions.assign(port=generator.choice([f"{unit} CCS", f"{unit} AC"], len(sessions))) for unit in "12"
        )
        second[["arrival", "start", "end"]] += pd.Timedelta(hours=31)
        fit, _ = self.fit(pd.concat([first, second]), model)
        assert fit.scenario.stations[0].chargers == 2 and "sockets of one charger" in fit.notes[0]

    def test_ports_that_may_be_either(self, model):
        fit, _ = self.fit(
            table("a", 24 * np.arange(30) + np.arange(30) % 9, np.full(30, 0.5), port=np.arange(30) % 3), model
        )
        assert fit.scenario.stations[0].chargers == 3 and "'port': ''" in fit.notes[0]


def test_real_blocking_is_still_corrected_for():
    fit = observed(long_run(network(station(rate=18, waiting_places=0)), 60).sessions())
    assert fit.scenario.base_rates().mean() == pytest.approx(18, rel=0.03)
    assert fit.scenario.stations[0].regular_share == 0


def test_regular_drivers_keep_the_profile_without_the_chance():
    profile = 0.3 + 0.2 * np.sin(np.arange(24))
    fleet = station(arrivals_per_hour=profile, regular_share=1, chargers=9, elasticity=1)
    scenario = network(fleet, operation="continuous", demand={"model": "constant-elasticity"})
    arrivals = long_run(scenario, 500).means["arrivals"].reshape(500, 24)
    assert np.ptp(arrivals.sum(axis=1)) == 1
    np.testing.assert_allclose(arrivals.mean(axis=0), profile, atol=0.02)
    assert_mean(
        long_run(scenario, 500, action=1).means["arrivals"].reshape(500, 24).sum(axis=1), profile.sum() * 17 / 35
    )


def test_replaying_a_log_gives_back_its_sessions(office_fit):
    rows, scenario = office().sort_values("start"), office_fit.scenario
    replay = Replay.from_log(office_fit.log, scenario)
    simulator = Simulator(scenario, slots=replay.slots(scenario), log_visits=True, replay=replay)
    simulator.reset()
    for _ in range(simulator.slots):
        simulator.step(scenario.reference_actions[None])
    visits = simulator.visits()
    for ours, theirs in (("start", "start"), ("end", "end")):
        np.testing.assert_allclose(visits[ours], (rows[theirs] - MONDAY).dt.total_seconds() / 3600, atol=1e-5)
    np.testing.assert_allclose(visits["energy_kwh"], rows["energy_kwh"])
    result = evaluate(at_reference(scenario), scenario, replay=office_fit.log)
    assert len(result.returns) == 20 and result.served == pytest.approx(len(rows) / 20)
    assert result.means["revenue"].sum() == pytest.approx(0.4 * rows["energy_kwh"].sum() / 20)
    np.testing.assert_allclose(
        result.means["energy_kwh"].reshape(7, 24).mean(axis=0), office_fit.validation.log.load_kw[:, 0], atol=1e-4
    )


def blocked_by_hour(arrivals, stays, chargers, places):
    """A first-come-first-served queue that shares no code with the simulator."""
    free, waiting, blocked = [0.0] * chargers, [], np.zeros(24)
    for now, stay in sorted(zip(arrivals, stays, strict=True)):
        waiting = [start for start in waiting if start > now]
        if free[0] > now and len(waiting) >= places:
            blocked[int(now % 24)] += 1
        else:
            waiting.append(max(free[0], now))
            heapq.heapreplace(free, waiting[-1] + stay)
    return blocked


@settings(max_examples=12)
@given(st.integers(1, 30), st.integers(0, 3), st.integers(1, 4))
def test_a_replay_with_growth_equals_an_independent_queue(office_fit, chargers, places, growth):
    rows = office()
    hours, stays = (
        (later - earlier).dt.total_seconds() / 3600
        for earlier, later in ((MONDAY, rows["start"]), (rows["start"], rows["end"]))
    )
    copies = np.concatenate([(hours + 168 * (k * 20 // growth)) % (168 * 20) for k in range(growth)])
    scenario = office_fit.scenario.replace_stations(chargers=chargers, waiting_places=places)
    replay = Replay.from_log(office_fit.log, scenario, growth=growth)
    simulator = Simulator(scenario, slots=replay.slots(scenario), replay=replay)
    simulator.reset()
    blocked = [simulator.step(scenario.reference_actions[None]).reports["blocked"].item() for _ in range(168 * 20)]
    # Sessions of the same second may come in either order, and the copies start from running operation.
    expected = blocked_by_hour(copies, np.tile(stays, growth), chargers, places)
    assert np.abs(np.reshape(blocked, (-1, 24)).sum(axis=0) - expected).sum() <= 0.002 * len(copies)


@pytest.mark.parametrize(("action", "growth"), [(1, 1), (-1, 1), (-1, 2.5), (0.3, 45)])
def test_prices_thin_or_add_to_the_real_sessions(office_fit, action, growth):
    scenario = office_fit.scenario.replace_stations(chargers=2000)
    replay = Replay.from_log(office_fit.log, scenario, growth=growth)
    result = evaluate(constant(scenario, action), scenario, 200, replay=replay)
    expected = len(office()) * growth * (result.means["price"].mean() / 0.4) ** -0.76
    assert 20 * result.served == pytest.approx(expected, abs=4 * np.sqrt(len(office()) / 4 / 10))


def test_the_replay_environment(tmp_path):
    office(4).to_csv(tmp_path / "log.csv", index=False)
    env = gym.make("evcs/Replay-v0", log=str(tmp_path / "log.csv"))
    check_env(env.unwrapped, skip_render_check=True)
    assert json.loads(env.spec.to_json())["kwargs"]["log"].endswith("log.csv")
    weeks = []
    for seed in (3, None, None, None):
        env.reset(seed=seed)
        steps = [env.step(env.action_space.low) for _ in range(168)]
        assert steps[-1][2:4] == (False, True)
        weeks.append(sum(step[4]["arrivals"].item() for step in steps))
    assert weeks == np.bincount((office(4)["start"] - MONDAY).dt.days // 7).tolist()
    assert gym.make_vec("evcs/Replay-v0", 3, log=office(4), growth=2).reset(seed=0)[0].shape == (3, 3)
    with pytest.raises(InputError, match="name the log"):
        gym.make("evcs/Replay-v0")


def test_evaluate_replays_a_log_from_the_command_line(evcs, office_fit):
    pd.concat([office(), office(1, name="elsewhere")]).to_csv("log.csv", index=False)
    save_scenario(office_fit.scenario, "office.toml")
    period = ("--from", "2024-01-08", "--until", "2024-01-22")
    result = evcs("evaluate", "current", "--scenario", "office.toml", "--log", "log.csv", *period)
    assert result["episodes"] == 2
    assert 2 * result["stations"][0]["served"] == len(office().query("'2024-01-08' <= start < '2024-01-22'"))
    assert "--log" in evcs("evaluate", "current", "--growth", 2, code=2)


@pytest.mark.parametrize(
    ("name", "first", "until", "most"),
    [
        ("acn_office001.json", "2019-04-01", "2020-03-02", 0.08),
        ("acn_caltech_2021.json", "2021-05-03", "2021-09-13", 0.08),
        ("desl_epfl_dc_fast.xlsx", "2022-10-03", "2023-07-03", 0.15),
        ("boulder_2021-03.csv", "2019-06-03", "2020-03-02", 0.08),
        ("norway_apartment_garages.csv", "2019-09-02", "2020-01-27", 0.08),
    ],
)
def test_real_logs_are_reproduced_and_replayed(data, name, first, until, most):
    log = read_log(data / "sessions" / name, Hints(timezone="America/Denver" if "boulder" in name else None))
    fit = fit_scenario(log, FitOptions(model="observed", first=first, until=until))
    assert fit.validation.occupancy_error <= most and fit.validation.load_error <= 0.1
    replay = Replay.from_log(log, fit.scenario, first=first, until=until)
    served = evaluate(at_reference(fit.scenario), fit.scenario, 1, replay=replay).served * replay.weeks
    assert served == pytest.approx(fit.period.holds(log.sessions).sum(), rel=0.003)
    if "boulder" in name:
        shipped = load_scenario("Boulder-v1")
        assert shipped.names == fit.scenario.names and load_scenario("Boulder").operation == "episodic"
        assert shipped.base_rates().sum() == pytest.approx(4 * fit.scenario.base_rates().sum(), rel=0.02)
