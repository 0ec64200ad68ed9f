import itertools

import numpy as np
import pytest
from builders import assert_mean, constant, generator_of, network, station
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

import agents
from agents.reference.optimal import best_flat_exactly
from agents.reference.rules import SchedulePolicy, ThresholdPolicy
from agents.reference.station_model import exact_pooled_qos
from evcs_gym import InputError, evaluate, load_scenario
from evcs_gym.analysis.coupling import rates_at
from evcs_gym.queueing import mmck


@pytest.mark.parametrize(("name", "value"), [("TwoStations", 4.25), ("TwoStationsCoupled", 2.83)])
def test_the_optimum_of_example_1(name, value):
    optimal = agents.solve_optimal(name)
    assert optimal.value == pytest.approx(value, abs=0.02)
    assert optimal.discretisation_error < 0.002
    assert_mean(evaluate(optimal, name, 30_000).returns, optimal.value)


PROFIT = {"objective": "profit", "energy": {"price_per_kwh": [0.05, 0.3, 0.1, 0.2]}}
SLOW = {"slots": 4, "mean_service_minutes": 100, "chargers": 3, "efficiency": 0.9, "price_sensitivity": 3}


@pytest.mark.parametrize(
    "scenario",
    [
        load_scenario("NguyenDupuis"),
        network(station("a", 4, **SLOW), station("b", 5, **SLOW, price_unit="kwh", price_range=(0.2, 0.6)), **PROFIT),
        network(station("a", 4, **SLOW, cross_sensitivity={"b": 2}), station("b", 5, **SLOW), **PROFIT),
        network(
            *(station(n, 6, 3, chargers=2, waiting_places=1, price_sensitivity=5) for n in "abc"),
            objective="utilization",
        ),
    ],
)
def test_the_predicted_value_is_the_simulated_return(scenario):
    optimal = agents.solve_optimal(scenario)
    assert_mean(evaluate(optimal, scenario, 100_000 // scenario.slots).returns, optimal.value)
    if scenario.objective != "utilization":
        assert agents.upper_bound(scenario) >= optimal.value


@pytest.mark.parametrize("objective", ["utilization", "throughput"])
def test_the_optimum_equals_brute_force(objective):
    """Every policy of a one-charger station with one waiting place, on a chain that counts the drivers itself."""
    base, most = [3.0, 1.5, 2.5], 20
    scenario = network(
        station(chargers=1, waiting_places=1, arrivals_per_hour=base, price_sensitivity=1.2), objective=objective
    )
    states = [(n, *c) for n in range(3) for c in itertools.product(range(most + 1), repeat=3) if sum(c) <= most]
    present, *counts = np.array(states).T
    arrivals = sum(counts)
    qos = 1 - (0.25 * counts[1] + 0.75 * counts[2]) / arrivals.clip(1)
    reward = (present / 2) ** 2 * np.exp(-300 * (0.82 - qos).clip(0) ** 2)
    if objective == "throughput":
        reward = arrivals - counts[2] - 2 * arrivals * (0.8 - qos).clip(0)

    def arrive(state):
        n, *seen = state
        if sum(seen) < most:
            seen[n] += 1
            yield (min(n + 1, 2), *seen), 1.0

    up = csr_array(generator_of(states, arrive))
    down = csr_array(generator_of(states, lambda s: [((s[0] - 1, *s[1:]), 3.0)] if s[0] else []))
    starts = np.array([[state == (n, 0, 0, 0) for n in range(3)] for state in states], float)
    laws = np.array([[expm_multiply(((rate - cut) * up + down).T, starts).T for cut in (0, 0.6, 1.2)] for rate in base])
    gains, moves = laws @ reward, laws @ (present[:, None] == range(3))

    def value(choices):
        law, total = np.eye(3)[0], 0.0
        for slot, prices in enumerate([choices[:1] * 3, choices[1:4], choices[4:]]):
            total, law = total + law @ gains[slot, prices, range(3)], law @ moves[slot, prices, range(3)]
        return total

    best = max(map(value, itertools.product(range(3), repeat=7)))
    assert agents.solve_optimal(scenario, levels=3).value == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (load_scenario("Shenzhen"), "36 stations"),
        (network(station(service={"distribution": "fixed"})), "not exponential"),
        (network(demand={"daily_cv": 0.1}), "hidden"),
        (network(operation="continuous"), "continuous operation"),
        (network(price_rules={"bands": 3}), "price rules"),
        (network(demand={"return_share": 0.5}), "come back"),
        (network(demand={"daily_levels": [0.5, 1.5]}), "observed QoS"),
        (network(demand={"daily_levels": [0.5, 1, 1.5]}), "two levels"),
        (network(station(transfer={"b": 1}), station("b"), overflow={"rule": "transfer"}), "no penalty"),
        (network(objective="profit", energy={"demand_charge_per_kw": 1}), "demand charge"),
    ],
)
def test_the_optimum_says_why_it_does_not_apply(scenario, reason):
    with pytest.raises(agents.NotApplicableError, match=reason):
        agents.load_policy("optimal", scenario)


def test_the_constrained_optimum_holds_its_targets_in_simulation():
    scenario = load_scenario("TwoStations")
    optimum = agents.solve_constrained(scenario)
    assert optimum.out_of_reach == (("south", 1),)  # slot 0 has more demand, but starts empty
    batches = [evaluate(optimum, scenario, 1000, seed) for seed in range(20)]
    assert_mean([batch.served for batch in batches], optimum.served)
    assert_mean([batch.pooled_qos for batch in batches], optimum.pooled_qos)
    assert (optimum.pooled_qos < scenario.qos_targets - 1e-6).sum() == 1


def test_the_constrained_optimum_of_one_slot_is_the_lowest_price_that_meets_the_target():
    # One charger that starts free is busy for λ/(λ+μ)·(1 − (1 − e^−(λ+μ))/(λ+μ)) of the hour.
    rates = np.linspace(0.2, 4, 100_001)
    blocked = rates / (rates + 3) * (1 + np.expm1(-rates - 3) / (rates + 3))
    expected = (rates * (1 - blocked))[1 - 0.75 * blocked >= 0.8].max()
    scenario = network(station(rate=4, slots=1, chargers=1, waiting_places=0, price_sensitivity=3.8))
    assert agents.solve_constrained(scenario, levels=201).served == pytest.approx(expected, rel=1e-4)


def test_exact_pooled_qos_is_what_simulation_gives():
    scenario = network(station(rate=24, slots=3, price_sensitivity=20), station("b", 6, 3, chargers=2, elasticity=0.5))
    policy = ThresholdPolicy(np.array([[-0.5, -1], [1, 0.5], [0.1, -0.3]]))
    assert_mean(
        [evaluate(policy, scenario, 2000, seed).pooled_qos for seed in range(20)], exact_pooled_qos(scenario, policy)
    )


def test_the_queue_rule():
    for name in ("TwoStationsCoupled", "TwoStations"):
        scenario = load_scenario(name)
        rule = agents.load_policy("queue-rule", scenario)
        qos, free = mmck(rates_at(scenario, rule.actions), 3, 5, 3).qos(), np.abs(rule.actions) < 0.999
        np.testing.assert_allclose((qos - [0.82, 0.92])[free], 0, atol=1e-4)
    assert_mean(evaluate(rule, scenario, 20_000).returns, 3.79, slack=0.02)


def test_tuned_rules_reach_what_exact_methods_find():
    scenario = network(
        station("a", arrivals_per_hour=[25, 6, 18], price_sensitivity=15), station("b", 14, 3, price_sensitivity=10)
    )
    policies = {name: agents.load_policy(name, scenario) for name in ("flat", "time-of-use", "threshold", "optimal")}
    returns = {name: evaluate(policy, scenario, 20_000).returns for name, policy in policies.items()}
    room = (returns["optimal"] - returns["flat"]).mean()
    exact_flat = evaluate(SchedulePolicy(best_flat_exactly(scenario)[None]), scenario, 20_000).returns
    assert_mean(returns["flat"] - exact_flat, 0, slack=0.01 * room)
    grid = itertools.product(np.linspace(-1, 1, 5), repeat=3)
    tried = [
        evaluate(SchedulePolicy(np.tile(np.c_[list(a)], 2)), scenario, 1000).means["station_reward"].sum(axis=0)
        for a in grid
    ]
    assert evaluate(policies["time-of-use"], scenario, 1000).mean_return > np.max(tried, axis=0).sum() - 0.02 * room
    assert returns["optimal"].mean() > returns["threshold"].mean() > returns["flat"].mean() + 0.05 * room


def test_a_policy_refuses_observations_of_another_network():
    with pytest.raises(ValueError, match="prices 1 stations"):
        constant(network()).predict(np.zeros(5))


def random_pair(seed):
    """Two small stations under one of the demand models, linked to each other for odd seeds."""
    generator, model = np.random.default_rng(seed), ("linear", "linear", "constant-elasticity", "logit")[seed // 2 % 4]
    stations = []
    for name, other in ("ab", "ba"):
        fields = {"chargers": int(generator.integers(1, 4)), "waiting_places": int(generator.integers(0, 3))}
        fields |= {"arrivals_per_hour": generator.uniform(0, 14, 3), "position_km": (len(stations), 0)}
        if model != "logit":
            fields |= {"elasticity": generator.uniform(0.5, 2), "reference_price": generator.uniform(17, 25)}
            fields |= {"cross_elasticity": {other: generator.uniform(0.1, 0.5)} if seed % 2 else {}}
        stations.append(station(name, **fields))
    demand = {"model": model, "price_weight": 0.4 if model == "logit" else 0}
    objective = "throughput" if seed % 3 == 2 else "profit"
    return network(*stations, demand=demand, objective=objective, energy={"price_per_kwh": [0.1, -0.02, 0.2]})


@pytest.mark.parametrize("seed", range(8))
def test_the_upper_bound_is_above_the_optimum_on_a_fine_grid_and_close_to_it(seed):
    scenario = random_pair(seed)
    linked = seed % 2 or scenario.demand.model == "logit"
    optimum, bound = agents.solve_optimal(scenario, 61 if linked else 1001).value, agents.upper_bound(scenario)
    slack = 0.01 if not linked else 0.05 if scenario.demand.model == "linear" else 0.35
    assert optimum <= bound <= optimum * (1 + slack)


@pytest.mark.parametrize(
    "changes",
    [
        {"energy": {"price_per_kwh": 0.1, "demand_charge_per_kw": 0.02}},
        {"objective": "grid", "energy": {"price_per_kwh": 0.1, "feeder_headroom_kw": 350}},
        {"price_rules": {"bands": 3, "max_step": 9}},
    ],
)
def test_the_upper_bound_waives_what_can_only_cost_money(changes):
    plain = network(station(rate=24, slots=3, price_sensitivity=20), objective="profit", energy={"price_per_kwh": 0.1})
    scenario = plain.replace(**changes)
    bound = agents.upper_bound(scenario)
    assert bound == pytest.approx(agents.solve_optimal(plain).value, rel=0.01)
    result = evaluate(agents.solve_model_based(scenario, improve=False), scenario, 20_000)
    assert 0.7 * bound < result.mean_return < bound


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (network(objective="utilization"), "product"),
        (network(operation="continuous"), "continuous operation"),
        (network(demand={"daily_levels": [0.5, 1.5]}), "hidden"),
        (network(station(transfer={"b": 1}), station("b"), overflow={"rule": "transfer"}), "drive on"),
    ],
)
def test_the_upper_bound_refuses_what_it_does_not_cover(scenario, reason):
    with pytest.raises(agents.NotApplicableError, match=reason):
        agents.upper_bound(scenario)


def test_the_upper_bound_covers_a_peak_between_its_rates():
    # A free charger and no waiting: each driver pays price × 1/3 hour, and (17 + 18p)·(1 − p) is highest at p = 1/36.
    fields = {"chargers": 60, "waiting_places": 0, "price_sensitivity": 20, "qos_penalty": 0}
    scenario = network(station(rate=20, slots=1, **fields), objective="profit")
    best = 17.5 * 20 * 35 / 36 * (1 + np.expm1(-3) / 3) / 3
    assert best <= agents.upper_bound(scenario) < 1.001 * best


@pytest.mark.parametrize("name", ["constrained", "random"])
def test_a_seed_fixes_the_draws_of_a_policy(name):
    scenario = network(station(rate=24, slots=3, price_sensitivity=20))
    policy, other = (agents.load_policy(name, scenario, seed=seed) for seed in (0, 1))
    first, again, different = (evaluate(p, scenario, 200).mean_return for p in (policy, policy, other))
    assert first == again != different


def test_a_cached_policy_cannot_be_changed():
    scenario = network(station(rate=24, slots=3, price_sensitivity=20))
    for array in (agents.load_policy("flat", scenario).actions, agents.solve_optimal(scenario).tables[0]):
        with pytest.raises(ValueError, match="read-only"):
            array[:] = 1


@pytest.mark.parametrize("levels", [1, 2, 0, -3, 4.5])
@pytest.mark.parametrize("solve", [agents.solve_optimal, agents.solve_constrained])
def test_too_few_prices_are_refused(solve, levels):
    with pytest.raises(InputError, match="levels"):
        solve(network(), levels)


def test_current_posts_the_reference_prices():
    scenario = network(station(reference_price=20), station("b"))
    prices = evaluate(agents.load_policy("current", scenario), scenario, 1).means["price"]
    np.testing.assert_allclose(prices, [[20, 17]] * 24, rtol=1e-6)


def test_dir_lists_the_names_that_load_on_first_use():
    assert set(agents.__all__) <= set(dir(agents))
