"""Observed sessions, continuous operation, price rules, returning drivers and uncertain demand in the simulator."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from builders import (
    assert_mean,
    assert_ratio,
    assert_the_same_with_and_without_a_log,
    constant,
    long_run,
    network,
    reports_of,
    station,
)
from hypothesis import given
from hypothesis import strategies as st

from evcs_gym import InputError, evaluate, load_scenario, save_scenario
from evcs_gym.queueing import erlang_b, mmck
from evcs_gym.scenario.load_profile import session_profile
from evcs_gym.simulator import Simulator, quote

DAY = {"hours": [6, 18], "weights": [3, 1], "stay_hours": [2, 8], "charging_hours": [1, 4], "energy_kwh": [6, 20]}
NIGHT = {"hours": [18, 6], "stay_hours": [12], "charging_hours": [3], "energy_kwh": [21], "spread": [0.5]}
WEEKEND = {"days": "weekends", "stay_hours": [30], "energy_kwh": [44]}
GROUPS = [DAY | {"days": "weekdays"}, NIGHT | {"days": "weekdays"}, WEEKEND]


def garage(name="a", rate=1.0, **fields):
    defaults = {"mean_service_minutes": None, "sessions": GROUPS, "power_kw": 11, "chargers": 60, "waiting_places": 0}
    prices = {"price_range": (0.2, 0.6), "reference_price": 0.3, "price_unit": "kwh", "elasticity": 0.8}
    return station(name, rate, **defaults | prices | fields)


def running(*stations, **fields):
    defaults = {"operation": "continuous", "days": 7, "objective": "profit", "energy": {"price_per_kwh": 0.1}}
    return network(*stations, **defaults | {"demand": {"model": "constant-elasticity"}} | fields)


def test_sessions_follow_the_hour_and_the_kind_of_day():
    scenario = running(garage(), first_day="saturday")
    visits = long_run(scenario, 280, action=-0.5).visits().query("outcome == 'served'")
    weekend, hour = visits["arrival"] // 24 % 7 < 2, visits["arrival"] % 24
    stay, by_day = visits["end"] - visits["start"], (hour >= 6) & (hour < 18)
    np.testing.assert_allclose(stay[weekend], 30)
    assert set(zip(stay[by_day & ~weekend].round(6), visits["energy_kwh"][by_day & ~weekend], strict=True)) == {
        (2, 6),
        (8, 20),
    }
    assert_mean(stay[by_day & ~weekend] > 5, 0.25)
    nights = visits[~by_day & ~weekend]
    np.testing.assert_allclose(nights["energy_kwh"] / (nights["end"] - nights["start"]), 21 / 12)
    assert_mean((nights["energy_kwh"] / 21 - 1) ** 2, 0.5**2 / 3)


def test_a_vehicle_holds_its_charger_but_draws_only_while_it_charges():
    """With one arrival an hour from 8 to 9, staying 6 hours and charging 10 kWh in 2, the means are known exactly."""
    session = {"stay_hours": [6], "charging_hours": [2], "energy_kwh": [10]}
    one_hour = garage(arrivals_per_hour=np.eye(24)[8], sessions=[session])
    scenario = running(one_hour | {"efficiency": 0.8}, days=1)
    reports = reports_of(scenario, 4000, action=-0.5)[..., 0]
    energy, present = np.zeros(24), np.zeros(24)
    energy[8:11], present[8:14] = (2.5, 5, 2.5), 1
    assert_mean(reports["energy_kwh"], energy)
    assert_mean(reports["occupancy"], present)
    np.testing.assert_allclose(reports["metered_kwh"], reports["energy_kwh"] / 0.8)
    np.testing.assert_allclose(reports["revenue"], 0.3 * 10 * reports["admitted"])
    np.testing.assert_allclose(session_profile(scenario).power_kw[:, 0], energy, atol=1e-9)


def test_a_slow_charger_keeps_the_vehicle_until_it_has_its_energy():
    session = {"stay_hours": [2], "charging_hours": [1], "energy_kwh": [30]}
    visits = long_run(running(garage(sessions=[session], power_kw=10, price_unit="hour")), 7, action=-1).visits()
    np.testing.assert_allclose(visits.query("outcome == 'served'").eval("end - start"), 3)


def test_the_offered_load_is_the_simulated_one_and_episodes_start_from_it():
    scenario = running(garage(arrivals_per_hour=1 + np.sin(np.arange(24) / 4), weekend_arrivals_per_hour=[0.5] * 24))
    reports, profile = reports_of(scenario, 1500, action=-0.5)[..., 0], session_profile(scenario)
    assert_mean(reports["charging_hours"][:, ::7], profile.offered_load[::7, 0], slack=0.05)
    assert_mean(reports["energy_kwh"][:, ::7], profile.power_kw[::7, 0], slack=0.1)
    assert scenario.stations[0].session_kwh * reports["arrivals"].sum() == pytest.approx(
        reports["energy_kwh"].sum(), rel=0.01
    )


def test_blocking_of_observed_sessions_is_erlang_b():
    weeks = reports_of(running(garage(chargers=3, sessions=[DAY | {"hours": [0, 24]}])), 250, action=-0.5)
    assert_ratio(weeks["blocked"].sum(axis=1), weeks["arrivals"].sum(axis=1), erlang_b(3.5, 3))


def test_a_continuous_markov_queue_starts_in_its_steady_state():
    scenario = network(station(rate=0.5, mean_service_minutes=600), operation="continuous")
    simulator = Simulator(scenario, 4000)
    simulator.seed(0, np.arange(4000))
    start = simulator.reset().reports
    assert_mean(start["occupancy"], mmck(0.5, 0.1, 5, 3).mean_present)
    assert not start["arrivals"].any()


@pytest.mark.parametrize("action", [-1, 1])
def test_episodes_earn_what_a_long_run_earns(action):
    """Also far from the reference price, at which they warm up, and though most of a stay may lie beyond their end."""
    scenario = running(garage(rate=20, chargers=900))
    episodes, run = evaluate(constant(scenario, action), scenario, 60), long_run(scenario, 406, action=action)
    assert episodes.mean_return == pytest.approx(run.mean_return / 58, rel=0.015)
    assert episodes.means["energy_kwh"].sum() == pytest.approx(run.means["energy_kwh"].sum() / 58, rel=0.02)


def test_a_session_in_the_last_slot_earns_its_margin_and_no_more():
    scenario = running(garage(arrivals_per_hour=np.eye(24)[23], sessions=[NIGHT | {"hours": [0, 24]}]), days=1)
    reports = reports_of(scenario, 4000, action=-0.5)[..., 0]
    np.testing.assert_allclose(reports["station_reward"][:, :-1], 0, atol=1e-9)
    np.testing.assert_allclose(reports["station_reward"][:, -1], reports["revenue"][:, -1] * (1 - 0.1 / 0.3), atol=1e-9)


def test_continuous_episodes_are_truncated_and_time_wraps_round():
    env = gym.make("evcs/Pricing-v0", scenario=running(garage()))
    observation, _ = env.reset(seed=0)
    steps = [env.step(env.action_space.low) for _ in range(168)]
    assert observation[1] > 0
    assert [step[2:4] for step in steps] == [(False, False)] * 167 + [(False, True)]
    assert [round(168 * float(step[0][0])) for step in steps] == [*range(1, 168), 0]


@given(st.integers(1, 12), st.integers(0, 4), st.sampled_from(["kwh", "hour"]), st.booleans(), st.integers(0, 99))
def test_both_event_loops_agree_on_sessions(chargers, places, unit, continuous, seed):
    stations = garage(chargers=chargers, waiting_places=places, price_unit=unit), station("b", 8)
    demand = {"return_share": 0.5, "return_hours": 2}
    scenario = running(*stations, days=1, operation="continuous" if continuous else "episodic", demand=demand)
    assert_the_same_with_and_without_a_log(scenario, seed)


@pytest.mark.parametrize(
    ("model", "expected"), [("linear", [1 + 0.8 / 3, 1, 0.2]), ("constant-elasticity", [1.5**0.8, 1, 2**-0.8])]
)
def test_demand_is_stated_at_the_reference_price(model, expected):
    scenario = running(garage(), demand={"model": model})
    assert scenario.reference_actions == pytest.approx([-0.5])
    assert quote(scenario, [0, 0, 0], [[-1], [-0.5], [1]])["arrival_rate"][:, 0] == pytest.approx(expected)
    assert_mean(reports_of(scenario, 100)["arrivals"].ravel(), expected[0])


def test_an_elasticity_is_drawn_for_each_episode_only_if_asked():
    uncertain = running(garage(), days=1, demand={"model": "constant-elasticity", "elasticity_range": (0.4, 1.6)})
    np.testing.assert_allclose(reports_of(uncertain, 5, action=1)["arrival_rate"], 2**-0.8)
    np.testing.assert_allclose(reports_of(uncertain.at_elasticity(1.5), 5, action=1)["arrival_rate"], 2**-1.5)
    reports = reports_of(uncertain.replace(demand=uncertain.demand.replace(draw_elasticity=True)), 2000)[..., 0]
    drawn = np.log(reports["arrival_rate"]) / np.log(1.5)
    assert np.ptp(drawn, axis=1).max() < 1e-9
    assert_mean(drawn[:, 0], 1.0)
    assert_mean((drawn[:, 0] - 1) ** 2, 1.2**2 / 12)
    assert_mean((reports["arrivals"] - reports["arrival_rate"]).sum(axis=1), 0)


def test_one_daily_level_holds_for_all_stations_all_day():
    rates = reports_of(network(station(rate=2), station("b", 2), demand={"daily_levels": [0, 1, 1, 3]}), 2000)
    factor = rates["arrival_rate"].reshape(2000, -1) / 2
    assert np.ptp(factor, axis=1).max() == 0
    assert_mean(factor[:, :1] == [0, 1, 3], [0.25, 0.5, 0.25])


def test_returning_drivers_are_conserved_and_come_when_the_price_falls():
    demand = {"model": "constant-elasticity", "return_share": 0.6, "return_hours": 3}
    simulator = Simulator(running(garage(rate=10, chargers=500), days=3, demand=demand), 1500)
    simulator.seed(0, np.arange(1500))
    simulator.reset()
    reports = np.stack([simulator.step(np.full((1500, 1), 1 if t == 0 else -0.5)).reports[:, 0] for t in range(72)], 1)
    put_off = 0.6 * 10 * (1 - 2**-0.8)
    assert_mean(reports["deferred"][:, 0], put_off)
    np.testing.assert_array_equal(reports["returned"].sum(axis=1), reports["deferred"][:, 0])
    assert_mean(reports["returned"][:, 1:5], put_off * -np.diff(np.exp(-np.arange(5) / 3)))
    assert_mean(reports["arrivals"].sum(axis=1), 710 + 10 * 2**-0.8 + put_off)


@given(
    st.sampled_from([None, 3, 5, (0.2, 0.3, 0.42, 0.5, 0.9)]),
    st.sampled_from([None, 0.01, 0.05]),
    st.sampled_from([None, 0.2]),
    st.sampled_from([None, 0.47]),
    st.integers(0, 99),
)
def test_the_posted_price_is_the_nearest_that_the_rules_allow(bands, round_to, max_step, cap, seed):
    rules = {"bands": bands, "round_to": round_to, "max_step": max_step, "cap": cap}
    scenario = running(garage(), days=1, price_rules=rules)
    grid = np.arange(0.2, 0.6 + 1e-9, round_to or 1e-4)
    allowed = np.array(scenario.price_rules.band_prices((0.2, 0.6)) or grid[grid <= (cap or 1) + 1e-9])
    assert allowed.max() <= (cap or 0.6) + 1e-9 and np.allclose(
        allowed, grid[abs(grid - allowed[:, None]).argmin(1)], atol=1e-4
    )
    simulator, last = Simulator(scenario), 0.3
    simulator.reset()
    for action in np.random.default_rng(seed).uniform(-1, 1, 24):
        posted = simulator.step([[action]]).reports["price"].item()
        reachable = allowed[abs(allowed - last) <= (max_step or 1) + 1e-9]
        assert posted == pytest.approx(reachable[abs(reachable - (0.4 + 0.2 * action)).argmin()], abs=1.01e-4)
        last = posted


def test_pv_above_the_export_limit_is_curtailed_and_earns_nothing():
    sunny = station(rate=0, pv_kw=50, export_limit_kw=20)
    reports = reports_of(network(sunny, objective="profit", energy={"export_price_per_kwh": 0.1}), 1)
    assert [reports[name].mean() for name in ("grid_kwh", "curtailed_kwh", "station_reward")] == [-20, 30, 2]


@pytest.mark.parametrize(
    ("fields", "top", "message"),
    [
        ({"sessions": [DAY]}, {}, "no group covers hour 0 on weekdays"),
        ({"sessions": [DAY, NIGHT, WEEKEND]}, {}, r"sessions\[2\] shares an hour"),
        ({"sessions": [WEEKEND | {"energy_kwh": [1, 2]}]}, {}, "energy_kwh has 2 values"),
        ({"sessions": [DAY | {"charging_hours": [3, 4]}, NIGHT]}, {}, "longer than it stays"),
        ({"mean_energy_kwh": 5}, {}, "sessions replaces"),
        ({"power_cap_kw": [11] * 23 + [0]}, {}, "make the cap constant"),
        ({"reference_price": 1}, {}, "outside price_range"),
        ({}, {"demand": {"elasticity_range": (0.9, 1)}}, "0.8 is outside"),
        ({}, {"price_rules": {"cap": 0.1}}, "allow no price"),
        ({}, {"price_rules": {"bands": 2, "max_step": 0.1}}, "0.4 apart"),
    ],
)
def test_contradictions_are_refused(fields, top, message):
    with pytest.raises(InputError, match=message):
        running(garage(**fields), **top)


def test_the_new_fields_survive_a_file(tmp_path):
    scenario = running(garage(), price_rules={"bands": [0.3, 0.4], "cap": 0.5}, demand={"elasticity_range": (0.5, 1)})
    save_scenario(scenario, tmp_path / "s.toml")
    assert load_scenario(tmp_path / "s.toml") == scenario


def test_a_reseeded_copy_knows_nothing_of_the_real_future():
    """With no arrivals, each vehicle present leaves within the slot with the probability of an exponential stay."""
    env = gym.make("evcs/Pricing-v0", scenario=network(station(arrivals_per_hour=[90, 0], chargers=40))).unwrapped
    env.reset(seed=0)
    present = env.step([-1])[4]["occupancy"].item()
    left = []
    for seed in range(300):
        branch = copy.deepcopy(env)
        branch.reseed(seed)
        left.append(branch.step([-1])[4]["occupancy"].item())
    assert_mean(left, present * np.exp(-3))
    assert_mean((np.array(left) - present * np.exp(-3)) ** 2, present * np.exp(-3) * (1 - np.exp(-3)))


def test_reseeding_keeps_the_distribution_of_observed_stays():
    scenario = running(garage(), days=1, first_day="wednesday")
    plain, reseeded = (gym.make_vec("evcs/Pricing-v0", 1500, scenario=scenario) for _ in "ab")
    futures = []
    for envs in (plain, reseeded):
        envs.reset(seed=0)
        if envs is reseeded:
            envs.reseed(10_000)
        infos = [envs.step(np.full((1500, 1), -0.5))[4] for _ in range(8)]
        futures.append(np.array([[info["occupancy"][:, 0], info["energy_kwh"][:, 0]] for info in infos]).T)
    assert (futures[0] != futures[1]).mean() > 0.5
    assert_mean(futures[0] - futures[1], 0)
