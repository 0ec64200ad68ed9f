"""Sizing for observed sessions, held against an independent queue on sessions that the simulator never saw."""

import itertools

import numpy as np
import pandas as pd
import pytest
from builders import network, station
from independent_queue import counts_by_hour, service_of, worst_hour

from evcs_gym import InputError, Replay, load_scenario, save_scenario
from evcs_gym.data import read_log
from planning import InfeasibleError, PriceAwareOptions, SizeOptions, size, size_with_policy
from planning.operation.running import todays_prices
from planning.operation.slot_pooling import SlotPooling
from planning.sizing import Targets, check_service

RATES = np.array([0] * 7 + [3, 6, 3, 1, 1, 1, 1, 0.5, 0.5] + [0] * 8)


def office(name="a", scale=1.0, **fields):
    """Those who come before 10:00 stay for 4 to 12 hours, and the others for half an hour to an hour and a half."""
    sessions = [
        {"hours": hours, "stay_hours": [stay], "energy_kwh": [2.0], "spread": [0.5]}
        for hours, stay in (((0, 10), 8.0), ((10, 24), 1.0))
    ]
    prices = {"price_unit": "kwh", "price_range": (0.1, 0.6), "reference_price": 0.3, "elasticity": 0.8}
    described = {"kind": "parking", "mean_service_minutes": None, "power_kw": 7, "waiting_places": 0, "chargers": 12}
    return station(name, arrivals_per_hour=scale * RATES, sessions=sessions, **described | prices | fields)


def offices(*stations, **fields):
    return network(*stations or [office()], **{"operation": "continuous", "objective": "profit"} | fields)


def office_sessions(days, scale=1.0, seed=0):
    generator = np.random.default_rng(seed)
    counts = generator.poisson(np.tile(scale * RATES, days))
    times = np.repeat(np.arange(len(counts)), counts) + generator.random(counts.sum())
    stays = np.where(times % 24 < 10, 8, 1) * generator.uniform(0.5, 1.5, len(times))
    return (np.floor(3600 * times) + 0.5) / 3600, np.round(3600 * stays) / 3600 - 1e-4


def log_of(times, stays):
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(times, unit="h").round("ms")
    return pd.DataFrame(
        {"station": "a", "start": start, "end": start + pd.to_timedelta(stays, unit="h").round("ms"), "kwh": 2.0}
    )


def test_the_plan_is_as_cheap_as_brute_force_with_an_independent_queue():
    site = {"max_waiting_places": 0}
    scenario = offices(office("a", site=site), office("b", 0.4, site=site | {"charger_cost": 9000}))
    plan, tables = size(scenario, SizeOptions(time_limit=600)), []
    for seed, (built, scale) in enumerate(zip(scenario.stations, (1, 0.4), strict=True)):
        sessions = office_sessions(6000, scale, seed)  # a standard error of about 0.004 in the worst hour
        counts = range(int(15 * scale), int(19 * scale) + 5)
        tables.append({c: counts_by_hour(built.replace(chargers=c), *sessions) for c in counts})
    admitted = {(a, b): service_of(tables[0][a] + tables[1][b]).throughput for a, b in itertools.product(*tables)}
    strict, loose = (
        min(5000 * a + 9000 * b for (a, b), share in admitted.items() if share >= least) for least in (0.91, 0.89)
    )
    assert loose <= plan.facts["capital_cost"] <= strict
    assert admitted[tuple(s.chargers for s in plan.scenario.stations)] >= 0.89
    assert plan.status.bound is None and not plan.status.optimal


def test_overflow_to_a_neighbour_saves_chargers():
    stations = [office(name, position_km=(k / 10, 0), site={"max_waiting_places": 0}) for k, name in enumerate("ab")]
    options = SizeOptions(throughput="anywhere", time_limit=600)
    together = size(offices(*stations, overflow={"rule": "nearest"}), options)
    assert together.facts["targets_met"]
    for i in range(2):
        fewer = [s.replace(chargers=s.chargers - (k == i)) for k, s in enumerate(together.scenario.stations)]
        assert not check_service(together.scenario.replace(stations=fewer), options).met
    # Without overflow, as many chargers are too few even when the two like stations share them evenly, which is best.
    total = sum(s.chargers for s in together.scenario.stations)
    even = [s | {"chargers": count} for s, count in zip(stations, (total // 2, total - total // 2), strict=True)]
    assert not check_service(offices(*even), options).met


def test_too_little_room_names_the_station():
    with pytest.raises(InfeasibleError, match="9 chargers at 'a'"):
        size(offices(office(site={"max_chargers": 9, "max_waiting_places": 2})), SizeOptions(repair=False))


def test_wait_limit_buys_the_fewest_chargers_that_do():
    (built,) = size(offices(), SizeOptions(method="wait-limit")).scenario.stations
    sessions = office_sessions(6000)
    service, one_fewer = (worst_hour(s, *sessions) for s in (built, built.replace(chargers=built.chargers - 1)))
    assert service.wait_minutes < 11 and one_fewer.wait_minutes > 9 and service.throughput > 0.999


def test_charger_mix_keeps_its_limit_and_fleet_refuses():
    (built,) = size(offices(), SizeOptions(method="charger-mix")).scenario.stations
    assert 0.89 <= worst_hour(built, *office_sessions(3000)).throughput <= 0.95
    with pytest.raises(InputError, match="observed sessions"):
        size(offices(), SizeOptions(method="fleet"))


def test_the_replayed_service_is_that_of_the_independent_queue():
    scenario, sessions = offices(office(waiting_places=2)), office_sessions(280)
    rows = check_service(scenario, replay=Replay.from_log(read_log(log_of(*sessions)), scenario)).rows
    expected = worst_hour(scenario.stations[0], *sessions)
    assert [row["replayed"] for row in rows] == pytest.approx(expected[:2], rel=1e-3)


@pytest.mark.parametrize("method", ["network", "wait-limit", "charger-mix"])
def test_a_plan_is_repaired_against_a_log_that_the_model_gets_wrong(method, evcs):
    markov = office() | {"sessions": (), "mean_service_minutes": 120}
    save_scenario(network(markov), "s.toml")
    sessions = office_sessions(140)
    log_of(*sessions).to_csv("log.csv", index=False)
    command = ("size", "s.toml", "--method", method, "--log", "log.csv", "--out", "o.toml", "--force")
    raw = evcs(*command, "--no-repair")
    assert not raw["targets_met"] and "replayed" in " ".join(note for note in raw["notes"] if "Missed" in note)
    assert evcs(*command)["targets_met"]
    service = worst_hour(load_scenario("o.toml").stations[0], *sessions)
    assert service.wait_minutes <= 10 and 0.9 <= service.throughput <= (1 if method == "wait-limit" else 0.96)


def test_flags_for_a_log_need_one(evcs):
    assert "need --log" in evcs("size", "TwoStations", "--growth", 2, "--out", "o.toml", code=2)


def test_price_aware_sizing_holds_on_the_log():
    built = office(chargers=19, site={"max_waiting_places": 0}, price_range=(0.3, 0.3))
    scenario, sessions = offices(built), office_sessions(140, scale=1.3)
    replay = Replay.from_log(read_log(log_of(*sessions)), scenario)
    plan = size_with_policy(
        scenario, todays_prices(scenario), PriceAwareOptions(episodes=70), targets=Targets(), replay=replay
    )
    assert plan.facts["targets_met"] and plan.tables["service"][0]["replayed"] >= 0.9
    assert 0.9 <= worst_hour(plan.scenario.stations[0], *sessions).throughput <= 0.96


def test_thin_slots_are_pooled_with_like_days_and_then_with_their_neighbours():
    scenario = network(station(weekend_arrivals_per_hour=[1] * 24), days=7)
    drivers, values = np.full((7, 24), 5000.0), np.arange(168.0).reshape(7, 24)
    drivers[:, 3], drivers[:, 4], drivers[:, 10] = 300, 0, 10
    pooled = SlotPooling.of(scenario, drivers.ravel())(values.ravel() ** 2).reshape(7, 24)
    assert (pooled[:, [4, 12]] == values[:, [4, 12]] ** 2).all()
    assert pooled[0, 3] == pytest.approx((values[:5, 3] ** 2).mean())
    assert pooled[6, 10] == pytest.approx((values[5:, 9:12] ** 2).mean())
