import datetime
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from builders import network, station

import agents
from agents.pricing import PriceOptions, comparing, price_network
from agents.pricing.preparing import build_model
from agents.pricing.targets import Targets, station_qos
from agents.reference.rules import SchedulePolicy
from evcs_gym import InputError, evaluate, load_scenario
from evcs_gym.data import read_log

NAME = "<script>=1+1</script>"
QUICK = {"effort": 0.1, "steps": 1}


def sessions(days=84, per_day=10, name=NAME, **columns):
    """Poisson arrivals who each take 10 kWh in half an hour, on ports that are never all in use."""
    generator = np.random.default_rng(0)
    hours = np.sort(generator.uniform(0, 24 * days, days * per_day))
    starts = (pd.Timestamp("2024-01-03") + pd.to_timedelta(hours, "h")).round("s")
    rows = {"station": name, "port": np.arange(len(hours)) % 6, "start": starts, "end": starts + pd.Timedelta("30min")}
    return pd.DataFrame(rows | {"kwh": 10.0} | columns)


def shorten(patch, growths):
    """Try few demands, and spend less on the two policies that one quiet station does not need."""
    patch.setattr(comparing, "_GROWTHS", growths)
    patch.setattr("agents.learning.imitation._STEPS", 100)
    patch.setattr("agents.reference.model_based._DRIVERS_A_ROUND", 2e4)
    patch.setattr("agents.reference.model_based._ROUNDS", 5)


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    """The result for a station that is never full, and the seeds that were used to choose and to report."""
    seeds, run = {True: set(), False: set()}, comparing.Weeks.run

    def watched(self, *arguments, **keywords):
        result = run(self, *arguments, **keywords)
        seeds[result.scenario.demand.draw_elasticity].add(result.seed)
        return result

    options = PriceOptions(price=0.4, energy_price_per_kwh=0.1, elasticity=0.8, elasticity_range=(0.4, 1.2), **QUICK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(comparing.Weeks, "run", watched)
        shorten(patch, growths=(2, 30))
        return price_network(sessions(), tmp_path_factory.mktemp("priced"), options), seeds


def gain_at(price, elasticity):
    return (price - 0.1) / 0.3 * (1 - elasticity * (price / 0.4 - 1)) - 1


def test_a_quiet_station_gets_the_monopoly_price_and_its_gain(priced):
    pricing = priced[0]
    assert pricing.recommended == "flat"
    (row,) = pricing.stations
    assert row.lowest_price == row.highest_price == pytest.approx(0.4 * 1.8 / 1.6 + 0.05, abs=0.02)
    for case in pricing.elasticities:
        expected = gain_at(row.lowest_price, case.elasticity)
        assert case.gain.share == pytest.approx(expected, abs=0.015)
        assert case.replayed_gain.share == pytest.approx(expected, abs=0.02)
    assert [case.beats_today for case in pricing.elasticities] == ["yes", "yes", "no"]
    assert pricing.halfway[0].gain.share == pytest.approx(gain_at((row.lowest_price + 0.4) / 2, 0.4), abs=0.015)
    assert "does not beat today's prices at the high elasticity" in pricing.findings[1]


def test_todays_replayed_profit_is_that_of_the_held_back_sessions(priced):
    pricing = priced[0]
    held_back = pricing.model.held_back
    assert (pricing.model.fit.period.until, held_back.days) == (held_back.first, 21)
    count = (sessions()["start"] >= pd.Timestamp(held_back.first)).sum()
    assert pricing.performance("current").replayed_profit == pytest.approx(count * 10 * 0.3 / 3)


def test_the_split_adds_up_and_dynamic_pricing_is_said_to_gain_little(priced):
    pricing = priced[0]
    split = pricing.split
    parts = [part.per_week for part in (split.price_level, split.time_of_day, split.occupancy)]
    assert sum(parts) == pytest.approx(pricing.performance(split.live_policy).gain.per_week)
    assert abs(parts[1] + parts[2]) < 0.15 * parts[0]
    assert "rarely full" in pricing.findings[2] and not pricing.growth[0].is_worthwhile


def test_the_recommendation_is_chosen_on_other_weeks_than_those_reported(priced):
    chosen_on, reported_on = priced[1][True], priced[1][False]
    assert reported_on == {0} and chosen_on and 0 not in chosen_on


def test_the_files_are_whole_and_keep_names_as_text(priced):
    pricing = priced[0]
    folder = pricing.folder
    assert {p.name for p in folder.iterdir()} - {".lock"} == {"scenario.toml", "run", "prices.csv", "report.html"}
    assert load_scenario(folder / "scenario.toml") == pricing.scenario
    stored, trained = agents.load_policy(folder / "run", pricing.scenario), pricing.run.policy
    assert evaluate(stored, pricing.scenario, 3).mean_return == evaluate(trained, pricing.scenario, 3).mean_return
    assert set(pd.read_csv(folder / "prices.csv")["12:00"]) == {pricing.stations[0].lowest_price}
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in report and "&lt;script&gt;=1+1" in report
    json.dumps(pricing.to_dict(), allow_nan=False)


def test_earlier_results_stay_until_new_ones_are_complete(priced):
    folder = priced[0].folder
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="already exists"):
        price_network(sessions(), folder)

    def interrupt(done, *_):
        if done >= 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        price_network(sessions(), folder, force=True, progress=interrupt)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


def test_the_command_obeys_price_rules_and_says_what_they_cost(evcs, monkeypatch):
    shorten(monkeypatch, growths=(2,))
    sessions(21, name="a", price=0.4).to_csv("log.csv", index=False)
    flags = ("--energy-price-per-kwh", 0.1, "--elasticity", 0.5, "--elasticity-range", 0.4, 0.6, "--steps", 1)
    result = evcs("price", "log.csv", "--out", "out", *flags, "--cap", 0.47, "--round-to", 0.05, "--set", "effort=0.1")
    assert set(pd.read_csv("out/prices.csv").iloc[:, 5:].to_numpy().ravel()) == {0.45}
    assert result["cost_of_rules"]["share"] == pytest.approx(gain_at(0.65, 0.5) - gain_at(0.45, 0.5), abs=0.03)
    assert "beats today's prices over the whole range" in result["findings"][1]
    assert "--force" in evcs("price", "log.csv", "--out", "out", code=2)
    assert "swap" in evcs("price", "log.csv", "--out", "new", "--elasticity-range", 1, 0.5, code=2)


def test_a_binding_target_is_held_at_erlangs_load():
    """One charger blocks a ÷ (1 + a) of its drivers, so a QoS of 0.85 allows a load of 0.25: a price of 1.875."""
    fields = {"chargers": 1, "waiting_places": 0, "mean_service_minutes": 60, "price_range": (1, 2), "slots": 24}
    busy = station("busy", rate=2, price_sensitivity=2, qos_target=0.85, **fields)
    free = station("free", rate=2, price_sensitivity=2, qos_target=0.0, **fields)
    scenario = network(busy, free, objective="profit", operation="continuous")
    targets = Targets(scenario, 1, 1e6)
    assert targets.penalties[0] > 0 == targets.penalties[1]
    held = targets.hold(SchedulePolicy(np.array([[0.2, 0.2]])))
    result = evaluate(held, scenario, 4000)
    np.testing.assert_allclose(result.means["price"][0], [1.875, 1.6], atol=0.02)
    assert station_qos(result)[0] == pytest.approx(0.85, abs=0.01)
    tuned = agents.load_policy("flat", targets.penalised(scenario))
    assert evaluate(tuned, scenario, 10).means["price"][0, 0] == pytest.approx(1.875, abs=0.08)


def test_a_log_without_prices_gets_a_stated_one_inside_its_range():
    model = build_model(read_log(sessions(28)), PriceOptions(), 0)
    (only,) = model.scenario.stations
    assert only.price_range[0] < only.current_price == 0.3 < only.price_range[1]
    assert "no prices" in model.assumptions[0] and "0.12 a kWh" in model.assumptions[1]
    assert "free" in build_model(read_log(sessions(28, price=0.0)), PriceOptions(), 0).assumptions[0]


@pytest.mark.parametrize(("given", "source", "value"), [((0.1, 5), "estimated", 1.0), ((3, 5), "assumed", 4.0)])
def test_the_middle_of_a_given_range_is_not_called_an_estimate(monkeypatch, given, source, value):
    estimate = SimpleNamespace(elasticity=1.0, low=0.8, high=1.2, explanation="It was estimated.", notes=())
    monkeypatch.setattr("evcs_gym.response.estimate_elasticity", lambda *_, **__: estimate)
    model = build_model(read_log(sessions(14, price=0.4)), PriceOptions(elasticity_range=given), 0)
    elasticity = model.to_dict()["elasticity"]
    assert (elasticity["source"], elasticity["estimate"]) == (source, pytest.approx(value))


def test_an_hour_without_logged_arrivals_is_priced_like_the_others():
    rows = sessions(28)
    model = build_model(read_log(rows[rows["start"].dt.hour.between(8, 17)]), PriceOptions(), 0)
    prices = evaluate(agents.solve_model_based(model.scenario, improve=False), model.scenario, 20).means["price"]
    assert prices.min() > 0.39


def test_short_logs_and_stray_sessions():
    with pytest.raises(InputError, match="at least 7 days"):
        build_model(read_log(sessions(5)), PriceOptions(), 0)
    with pytest.raises(InputError, match="held_back_weeks"):
        build_model(read_log(sessions(20)), PriceOptions(held_back_weeks=2), 0)
    assert "no real test" in build_model(read_log(sessions(10)), PriceOptions(), 0).warnings[0]
    rows = sessions(28)
    rows.loc[len(rows) - 1, ["start", "end"]] += pd.Timedelta(days=300)
    model = build_model(read_log(rows), PriceOptions(), 0)
    assert model.held_back.until == datetime.date(2024, 1, 31) and "long after" in model.warnings[0]
