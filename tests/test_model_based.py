import pickle

import numpy as np
import pytest
from builders import assert_mean, network, station

import agents
from agents.reference.markov.chains import mean_shortfall
from agents.reference.markov.model import MarkovModel
from agents.reference.markov.network import solve_network
from agents.reference.rules import SchedulePolicy
from agents.reference.station_model import station_models
from evcs_gym import evaluate, synthetic_city
from evcs_gym.analysis.coupling import rates_at
from evcs_gym.queueing import mmck

PROFIT = {"objective": "profit", "energy": {"price_per_kwh": 0.1}}
OFFICE = {
    "chargers": 6,
    "waiting_places": 0,
    "mean_service_minutes": None,
    "power_kw": 11,
    "price_range": (0.15, 0.6),
    "price_unit": "kwh",
    "reference_price": 0.3,
    "elasticity": 0.9,
    "qos_penalty": 3,
    "arrivals_per_hour": [0.1] * 7 + [3, 4, 2] + [0.8] * 8 + [0.2] * 6,
    "sessions": [
        {"hours": (5, 11), "stay_hours": [8], "energy_kwh": [14], "spread": [0.2]},
        {"hours": (11, 5), "stay_hours": [2], "energy_kwh": [12], "spread": [0.5]},
    ],
}


def exact_return(scenario, policy):
    """The policy's mean return on independent stations, by the exact solver's model."""
    total = 0.0
    for i, model in enumerate(station_models(scenario)):
        values = np.zeros(len(model.present))
        observations = np.ones((len(values), 2 * len(scenario.stations) + 1))
        observations[:, 1 + 2 * i] = model.present / model.present[-1]
        for slot in reversed(range(scenario.slots)):
            observations[:, 0] = slot / scenario.slots
            actions = policy.predict(observations)[0][:, i].astype(float)
            rates = np.array([rates_at(scenario, action)[slot, i] for action in actions])
            values = np.diag(model.rewards(slot, actions, rates) + model.after(rates, values))
        total += values[0]
    return total


def gain(scenario, policy, other, episodes):
    """The mean gain of one policy over another, in standard errors."""
    gains = evaluate(policy, scenario, episodes).returns - evaluate(other, scenario, episodes).returns
    return gains.mean() / (gains.std() / np.sqrt(episodes))


@pytest.mark.parametrize("waiting_places", [0, 3])
def test_the_fourier_series_gives_the_exact_shortfall(waiting_places):
    scenario = network(station(rate=30, slots=1, waiting_places=waiting_places), qos={"penalty": 1})
    model, (exact_model,), rates = MarkovModel(scenario), station_models(scenario), np.array([0.3, 4, 15, 30])
    admitted = rates[:, None] * exact_model.hours_of(rates, exact_model.admits)
    exact = (admitted - exact_model.rewards(0, np.zeros(4), rates)).T
    np.testing.assert_allclose(model.penalty(0, rates[None]), exact, atol=0.005, rtol=0.002)
    floor = mean_shortfall(model.chains(0), rates[None], 1.0, model.excess[0], at_least=True)
    assert (floor <= exact + 1e-9).all()
    np.testing.assert_allclose(floor, exact, atol=0.06)


@pytest.mark.parametrize("objective", ["throughput", "profit"])
def test_it_scores_099_on_independent_stations(objective):
    scenario = synthetic_city(3, 1, chargers_per_station=4, neighbours=0, objective=objective)
    policy, best = agents.solve_model_based(scenario), agents.solve_optimal(scenario).value
    flat = exact_return(scenario, SchedulePolicy(solve_network(scenario).flat[None]))
    assert policy.method == "exact"
    assert 0.99 < (exact_return(scenario, policy) - flat) / (best - flat) < 1.005


def test_continuous_operation_gains_nothing_from_the_end():
    """Under steady demand the prices are steady, and the best flat one is that of the stationary queue."""
    fields = {"rate": 4, "mean_service_minutes": 120, "price_sensitivity": 3.8, "qos_penalty": 0}
    scenario = network(station(**fields), operation="continuous", **PROFIT)
    solution = solve_network(scenario)
    np.testing.assert_allclose(solution.table - solution.table[0], 0, atol=0.01)
    actions = np.linspace(-1, 1, 2001)
    rates = 4 - 3.8 * (actions + 1) / 2
    profit = rates * (1 - mmck(rates, 0.5, 5, 3).blocking) * (26 + 9 * actions - 9)
    assert solution.flat[0] == pytest.approx(actions[profit.argmax()], abs=0.01)


def test_it_beats_every_rule_on_observed_sessions():
    scenario = network(station(**OFFICE), operation="continuous", **PROFIT)
    policy, flat = agents.load_policy("model-based", scenario), agents.load_policy("flat", scenario)
    for name in ("current", "flat", "time-of-use", "threshold", "queue-rule"):
        assert gain(scenario, policy, agents.load_policy(name, scenario), 2000) > 4, name
    for name in ("time-of-use", "threshold"):
        assert gain(scenario, agents.load_policy(name, scenario), flat, 2000) > 4, name
    for change in (-0.2, 0.2):
        assert gain(scenario, flat, SchedulePolicy(flat.actions + change), 2000) > 2


def test_it_asks_only_for_allowed_prices_and_plans_for_the_largest_step():
    free = network(station(rate=25, price_sensitivity=22), **PROFIT)
    banded = free.replace(price_rules={"bands": [18, 22, 29, 34], "cap": 30})
    assert set((26 + 9 * solve_network(banded).table).round(6).ravel()) <= {18, 22, 29}
    peaked = network(station(arrivals_per_hour=[6, 6, 6, 40] * 6, elasticity=0.9), **PROFIT)
    slow = peaked.replace(price_rules={"max_step": 3})
    policy = agents.solve_model_based(slow, improve=False)
    assert gain(slow, policy, agents.solve_model_based(peaked), 4000) > 4
    assert np.abs(np.diff(evaluate(policy, slow, 1).means["price"][:, 0])).max() <= 3 + 1e-9


@pytest.mark.parametrize(
    ("coupled", "alone"),
    [
        ({"neighbours": 3}, {}),
        ({"overflow": {"rule": "nearest"}, "peak_load": 2}, {"peak_load": 2}),
        ({"demand": {"return_share": 0.8, "return_hours": 2}}, {}),
    ],
)
def test_it_counts_what_a_price_does_to_other_stations_and_slots(coupled, alone):
    common = {"chargers_per_station": 3, "neighbours": 0, "objective": "profit"}
    scenario, apart = (synthetic_city(6, **common | fields) for fields in (coupled, alone))
    assert gain(scenario, agents.solve_model_based(scenario, improve=False), agents.solve_model_based(apart), 300) > 4


def test_it_prices_the_mean_of_the_daily_levels():
    plain = network(station(rate=8, slots=3, elasticity=0.9))
    doubled = plain.replace(demand={"daily_levels": [2]})
    np.testing.assert_allclose(solve_network(doubled).table, solve_network(plain.scaled(demand=2)).table)


def test_it_prices_the_overload_of_the_feeder():
    energy = {"price_per_kwh": 0.1, "feeder_headroom_kw": 500}
    grid, profit = (synthetic_city(8, chargers_per_station=5, objective=o, energy=energy) for o in ("grid", "profit"))
    aware, unaware = (agents.solve_model_based(scenario, improve=False) for scenario in (grid, profit))
    assert gain(grid, aware, unaware, 300) > 4


def test_simulation_corrects_what_the_model_leaves_out():
    energy = {"price_per_kwh": 0.1, "demand_charge_per_kw": 3}
    scenario = network(station(rate=14, slots=6, price_sensitivity=12), objective="profit", energy=energy)
    improved, plain = (agents.solve_model_based(scenario, improve=improve) for improve in (True, False))
    assert gain(scenario, improved, plain, 2000) > 4


@pytest.mark.parametrize(
    "fields",
    [
        {"power_cap_kw": [450, 180, 0, 450]},
        {"patience_minutes": 5},
        {"charger_types": [{"count": 2, "power_kw": 150}, {"count": 3, "power_kw": 30}]},
        {"pv_kw": [0, 300, 300, 0], "service": {"distribution": "fixed"}},
    ],
)
def test_the_nearest_model_beats_the_best_flat_price(fields):
    scenario = network(station(rate=24, slots=4, price_sensitivity=20, **fields), **PROFIT)
    policy = agents.solve_model_based(scenario, improve=False)
    assert policy.method == "markov model"
    schedules = [SchedulePolicy(np.full((1, 1), action)) for action in np.linspace(-1, 1, 9)]
    best = max(schedules, key=lambda flat: evaluate(flat, scenario, 500, seed=1).mean_return)
    assert gain(scenario, policy, best, 2000) > 4


def test_it_moves_to_another_network_and_survives_pickling():
    small, large = (network(station(rate=24, slots=4, price_sensitivity=20, chargers=n)) for n in (2, 6))
    moved = pickle.loads(pickle.dumps(agents.solve_model_based(small).for_scenario(large)))
    assert_mean(evaluate(moved, large, 5000).returns, agents.solve_optimal(large).value)
    with pytest.raises(ValueError, match="read-only"):
        moved.rule.table[:] = 0
