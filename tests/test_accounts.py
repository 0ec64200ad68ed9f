"""Money and energy against sums by hand, and conservation over random scenarios."""

import tomllib

import numpy as np
import pytest
from builders import long_run, network, station
from hypothesis import given
from hypothesis import strategies as st

import agents
from evcs_gym import Scenario, simulate
from evcs_gym.scenario.toml_files import to_toml

# Flooded with drivers, both chargers are busy from the first second on: 20 kWh delivered and 25 drawn each hour.
FLOODED = station(rate=1e5, slots=4, chargers=2, waiting_places=2, power_kw=10, efficiency=0.8, mean_service_minutes=45)


def test_profit_with_pv_a_battery_and_a_demand_charge():
    battery = {"capacity_kwh": 9, "power_kw": 12, "efficiency": 0.9}
    energy = {"price_per_kwh": [0.1, 0.2, -0.05, 0.3], "export_price_per_kwh": 0.04, "demand_charge_per_kw": 2}
    site = FLOODED | {"pv_kw": [5, 40, 20, 0], "battery": battery, "price_range": (0.5, 1), "price_unit": "kwh"}
    run = long_run(network(site, objective="profit", energy=energy, qos={"penalty": 0}), days=4 / 24)
    # Hour 2 stores 10 of its 15 spare kWh as 9; hours 3 and 4 get back 8.1.
    expected = {"energy_kwh": [20] * 4, "grid_kwh": [20, -5, 0, 21.9], "demand_charge": [40, 0, 0, 3.8]}
    for name, values in (expected | {"stored_kwh": [0, 9, 9 - 5 / 0.9, 0]}).items():
        np.testing.assert_allclose(run.means[name][:, 0], values, atol=0.01)
    assert run.mean_return == pytest.approx(80 * 0.5 - (20 * 0.1 - 5 * 0.04 + 21.9 * 0.3) - 43.8, abs=0.01)


def test_a_battery_steers_the_import_to_its_target():
    battery = {
        "capacity_kwh": 50,
        "power_kw": 8,
        "efficiency": 1,
        "initial_share": 0.1,
        "grid_target_kw": [30, 99, 0, 20],
    }
    run = long_run(network(FLOODED | {"battery": battery}), days=4 / 24)
    np.testing.assert_allclose(run.means["grid_kwh"][:, 0], [30, 33, 17, 20], atol=0.01)


def test_the_grid_objective_charges_for_energy_above_the_shared_headroom():
    energy = {"feeder_headroom_kw": [60, 40, 50, 10], "overload_penalty_per_kwh": 3}
    scenario = network(FLOODED, FLOODED | {"name": "b"}, objective="grid", energy=energy, qos={"penalty": 0})
    assert long_run(scenario, days=4 / 24).mean_return == pytest.approx(16 * 17 - 3 * (10 + 40), abs=0.05)


def test_rewards_follow_from_the_counts():
    scenario = network(station("a", 18), station("b", 9, qos_target=0.9, qos_penalty=5))
    means = long_run(scenario, 2).means
    qos = 1 - (0.75 * means["blocked"] + 0.25 * means["delayed"]) / means["arrivals"].clip(1)
    shortfall = means["arrivals"] * np.maximum([0.8, 0.9] - qos, 0)
    np.testing.assert_allclose(means["station_reward"], means["admitted"] - [2, 5] * shortfall, atol=1e-9)
    factor = np.exp(-300 * np.maximum([0.82, 0.92] - qos, 0) ** 2).prod(axis=1)
    expected = (((means["occupancy"] / 8) ** 2).mean(axis=1) * factor).sum()
    assert long_run(scenario.replace(objective="utilization"), 2).mean_return == pytest.approx(expected)


def test_a_driver_pays_the_price_posted_on_arrival():
    scenario = network(station(rate=15, price_sensitivity=5))
    run = simulate(agents.load_policy("random", scenario), scenario, days=3)
    visits = run.visits().dropna(subset="start")
    np.testing.assert_array_equal(visits["price"], run.means["price"][visits["arrival"].astype(int), 0])
    hours = visits["end"].fillna(72) - visits["start"]
    assert run.means["revenue"].sum() == pytest.approx((visits["price"] * hours).sum())


@st.composite
def scenarios(draw):
    count, rule = draw(st.integers(1, 4)), draw(st.sampled_from(["leave", "transfer", "nearest", "logit"]))
    model = draw(st.sampled_from(["linear", "constant-elasticity", "logit"]))

    def series(high):
        return draw(st.lists(st.floats(0, high), min_size=4, max_size=4))

    def sometimes(**fields):
        return fields if draw(st.booleans()) else {}

    stations, names = [], draw(st.lists(st.text(min_size=1, max_size=8), min_size=count, max_size=count, unique=True))
    for i, name in enumerate(names):
        fast, slow = draw(st.integers(1, 4)), draw(st.integers(1, 4))
        types = [{"count": slow, "power_kw": 11}, {"count": fast, "power_kw": 50}]
        fields = (
            {"chargers": fast + slow, "waiting_places": draw(st.integers(0, 4)), "efficiency": 0.9}
            | {"arrivals_per_hour": series(40), "position_km": (draw(st.floats(0, 20)), 0), "price_unit": "kwh"}
            | sometimes(charger_types=types)
            | sometimes(power_cap_kw=series(400))
            | sometimes(patience_minutes=draw(st.floats(1, 60)))
            | sometimes(service={"distribution": "lognormal", "cv": 2})
            | sometimes(pv_kw=series(200), battery={"capacity_kwh": 40, "power_kw": 30, "efficiency": 0.9})
            | ({"elasticity": 0.5} if model != "logit" else {})
            | ({"transfer": {names[i - 1]: series(1)}} if rule == "transfer" and count > 1 else {})
        )
        stations.append(station(name, **fields))
    minutes, demand = draw(st.sampled_from([7, 60, 200])), {"model": model, "daily_cv": draw(st.floats(0, 1))}
    return network(*stations, slot_minutes=minutes, overflow={"rule": rule}, demand=demand)


@given(scenarios(), st.integers(0, 99))
def test_drivers_and_energy_are_conserved(scenario, seed):
    run = long_run(scenario, days=1, seed=seed, action=0.0)
    m, visits = run.means, run.visits()
    np.testing.assert_array_equal(m["arrivals"], m["admitted"] + m["blocked"])
    np.testing.assert_array_equal(m["occupancy"], (m["admitted"] - m["completed"] - m["abandoned"]).cumsum(axis=0))
    ended = (m["completed"] + m["lost"]).sum() + (m["occupancy"] + m["travelling"])[-1].sum()
    assert (m["arrivals"] - m["redirected_in"]).sum() == ended == visits["driver"].nunique()
    assert (m["occupancy"] <= [s.capacity for s in scenario.stations]).all()

    finished, begun = (
        visits.loc[visits["outcome"].isin(o), "energy_kwh"].sum() for o in (["served"], ["served", "present"])
    )
    assert finished - 1e-6 <= m["energy_kwh"].sum() <= begun + 1e-6
    assert m["revenue"].sum() == pytest.approx(26 * m["energy_kwh"].sum(), abs=1e-6)
    np.testing.assert_allclose(m["metered_kwh"] * 0.9, m["energy_kwh"], atol=1e-9)
    stored, slots = np.diff(m["stored_kwh"], axis=0, prepend=0), len(m["price"])
    pv = np.column_stack([scenario.by_slot(s.pv_kw, slots) for s in scenario.stations]) * scenario.slot_hours
    np.testing.assert_allclose(
        m["grid_kwh"] + pv, m["metered_kwh"] + np.where(stored > 0, stored / 0.9, stored * 0.9), atol=1e-9
    )
    caps = np.column_stack([scenario.by_slot(s.power_cap_kw or [np.inf], slots) for s in scenario.stations])
    assert (m["metered_kwh"] <= caps * scenario.slot_hours + 1e-6).all()


@given(scenarios())
def test_any_scenario_round_trips_through_toml(scenario):
    assert Scenario.from_dict(tomllib.loads(to_toml(scenario))) == scenario
