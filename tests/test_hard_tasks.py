import itertools

import numpy as np
import pytest
from builders import assert_mean, generator_of, network, station
from scipy.linalg import expm

import agents
from agents.reference.hidden_demand import Hypotheses
from agents.reference.overflow import JointChain
from agents.reference.rules import OccupancyTable, SchedulePolicy
from agents.reference.score_one import score_one
from evcs_gym import InputError, evaluate, load_scenario
from evcs_gym.envs.multiagent import PricingParallelEnv

# One charger, stays of half an hour, prices from 10 to 30 an hour, and free energy.
TINY = {"chargers": 1, "waiting_places": 0, "mean_service_minutes": 30, "price_range": (10, 30)}
NO_QOS = {"objective": "profit", "qos": {"blocking_weight": 0, "penalty": 0}}
PRICES = (10, 20, 30)


def slot_of_chargers(admissions, prices, hours_left):
    """For stations of one charger: an hour's transition matrix, and each station's revenue by starting state.

    `admissions(state)` gives each station's rate of new sessions. A session pays until the episode ends.
    """
    states = list(itertools.product((0, 1), repeat=len(prices)))

    def moves(state):
        for i, busy in enumerate(state):
            yield (*state[:i], 1 - busy, *state[i + 1 :]), 2.0 if busy else admissions(state)[i]

    matrix = generator_of(states, moves)
    paying = np.array([np.multiply(admissions(state), prices) * (1 - np.array(state)) for state in states])
    points, weights = np.polynomial.legendre.leggauss(24)
    revenue = sum(
        weight / 2 * -np.expm1(-2 * (hours_left - time)) / 2 * expm(matrix * time) @ paying
        for time, weight in zip((points + 1) / 2, weights, strict=True)
    )
    return expm(matrix), revenue


def test_the_bayes_optimum_equals_the_best_of_all_policies_with_memory():
    levels = (0.2, 0.2, 4.0)
    scenario = network(station(rate=6, slots=3, price_sensitivity=4, **TINY), demand={"daily_levels": levels}, **NO_QOS)
    slots = {
        (level, price, slot): slot_of_chargers(lambda _, r=level * (6 - 0.2 * (price - 10)): [r], [price], 3 - slot)
        for level, price, slot in itertools.product(levels, PRICES, range(3))
    }

    def value(plan, level, history=(0,)):
        moves, revenue = slots[level, plan[history], len(history) - 1]
        later = [moves[history[-1], n] * value(plan, level, (*history, n)) for n in (0, 1) if len(history) < 3]
        return revenue[history[-1], 0] + sum(later)

    histories = [(0, *seen) for length in range(3) for seen in itertools.product((0, 1), repeat=length)]
    plans = [dict(zip(histories, prices, strict=True)) for prices in itertools.product(PRICES, repeat=7)]
    values = np.array([np.mean([value(plan, level) for level in levels]) for plan in plans])
    forgetful = [all(plan[0, 0, n] == plan[0, 1, n] for n in (0, 1)) for plan in plans]
    assert values.max() > values[forgetful].max() + 0.01, "memory does not matter in this case"
    assert agents.solve_optimal(scenario, levels=3).value == pytest.approx(values.max(), abs=1e-4)
    assert Hypotheses(scenario, 3).memoryless_choices()[0] == pytest.approx(values[forgetful].max(), abs=1e-8)


def best_of_two_slots(slot, first_options, later_options, weights):
    """The most that any policy earns, trying every option for the first slot with every one for each state after it."""
    best = -np.inf
    for first in first_options:
        moves, revenue = slot(first, 2)
        later = [[slot(prices, 1)[1][state] @ weights for prices in later_options(state)] for state in range(4)]
        best = max(best, revenue[0] @ weights + (np.array(list(itertools.product(*later))) @ moves[0]).max())
    return best


def test_the_overflow_optimum_equals_brute_force():
    scenario = network(
        station("a", 8, 2, price_sensitivity=7, transfer={"b": 0.9}, **TINY),
        station("b", 2, 2, price_sensitivity=1.8, transfer={"a": 0.4}, **TINY),
        overflow={"rule": "transfer"},
        **NO_QOS,
    )
    options = list(itertools.product(PRICES, repeat=2))

    def slot(prices, hours_left):
        a, b = 8 - 0.35 * (prices[0] - 10), 2 - 0.09 * (prices[1] - 10)
        return slot_of_chargers(lambda busy: [a + 0.4 * b * busy[1], b + 0.9 * a * busy[0]], prices, hours_left)

    slots = {(prices, left): slot(prices, left) for prices in options for left in (1, 2)}
    best = best_of_two_slots(lambda *key: slots[key], options, lambda _: options, [1, 1])
    assert agents.solve_optimal(scenario, levels=3).value == pytest.approx(best, abs=1e-7)


class Surge:
    """The lowest price while its station is empty, and the highest otherwise."""

    def predict(self, observation, deterministic=True):
        return np.where(observation[..., 1:2] > 0, 1.0, -1.0), None


def test_the_best_response_equals_brute_force():
    scenario = network(
        station("a", 6, 2, price_sensitivity=5.8, cross_sensitivity={"b": 6}, operator="red", **TINY),
        station("b", 4, 2, price_sensitivity=3, cross_sensitivity={"a": 2}, operator="blue", **TINY),
        **NO_QOS,
    )

    def slot(prices, hours_left):
        a, b = (np.array(prices) - 10) / 20
        return slot_of_chargers(lambda _: [6 - 5.8 * a + 6 * b, 4 - 3 * b + 2 * a], prices, hours_left)

    def response(prices):
        later = lambda state: [(price, 30 if state % 2 else 10) for price in prices]  # noqa: E731
        return best_of_two_slots(slot, later(0), later, [1, 0])

    result = agents.exploitability({"red": SchedulePolicy(-np.ones((1, 1))), "blue": Surge()}, scenario, levels=3)
    assert result.returns["red"] == pytest.approx(response([10]), abs=1e-7)
    assert result.returns["red"] + result.gains["red"] == pytest.approx(response(PRICES), abs=1e-7)


def test_the_operators_earn_their_exact_returns_in_pettingzoo():
    policies = {"red": Surge(), "blue": SchedulePolicy(np.zeros((1, 1)))}
    result = agents.exploitability(policies, "TwoOperators", levels=11)
    env, returns = PricingParallelEnv("TwoOperators", agents="operator"), np.zeros((150, 2))
    for episode in range(len(returns)):
        observations, _ = env.reset(seed=episode)
        while env.agents:
            observations, rewards, *_ = env.step({a: policies[a].predict(observations[a])[0] for a in env.agents})
            returns[episode] += [rewards["red"], rewards["blue"]]
    assert_mean(returns, [result.returns["red"], result.returns["blue"]])
    response = result.best_responses["red"]
    earned = [evaluate(response, "TwoOperators", 200, k).means["station_reward"][:, 0].sum() for k in range(20)]
    assert_mean(earned, result.returns["red"] + result.gains["red"])
    assert agents.exploitability(response, "TwoOperators", levels=11).gains["red"] < 1e-3


class ByQos:
    def predict(self, observation, deterministic=True):
        return 2 * observation[..., 2::2] - 1, None


def test_exploitability_refuses_what_it_cannot_compute_exactly():
    scenario = network(station("a", slots=2), station("b", slots=2), objective="profit")
    for policy, reason in ((ByQos(), "reacts to the observed QoS"), (agents.load_policy("random", scenario), "random")):
        with pytest.raises(agents.NotApplicableError, match=reason):
            agents.exploitability(policy, scenario)
    with pytest.raises(InputError, match=r"operators \['a', 'b'\]"):
        agents.exploitability({"a": Surge()}, scenario)


def test_a_continuous_episode_is_truncated_in_pettingzoo():
    env = PricingParallelEnv(network(operation="continuous"))
    env.reset(seed=0)
    for _ in range(24):
        _, _, terminated, truncated, _ = env.step({"a": [0.0]})
    assert (terminated, truncated, env.agents) == ({"a": False}, {"a": True}, [])


def scores(task, names, episodes):
    best = score_one(task)
    flat, *others = (evaluate(agents.load_policy(name, task), task, episodes).returns for name in ("flat", *names))
    top = evaluate(best.policy, task, episodes).returns if best.policy else np.full(episodes, best.value)
    if best.policy:
        assert_mean(top, best.value)
    return [(returns - flat).mean() / (top - flat).mean() for returns in others]


def test_hidden_demand_needs_memory():
    without, thompson = scores("HiddenDemand", ["memoryless", "thompson"], 10_000)
    assert without < 0.7
    assert (1 + without) / 2 < thompson < 1
    assert agents.load_policy("model-based", "HiddenDemand").rule is agents.solve_optimal("HiddenDemand")


def test_the_bayes_optimum_forgets_at_midnight():
    scenario = load_scenario("HiddenDemand").replace(days=2)
    optimum = agents.solve_optimal(scenario, levels=7)
    assert_mean(evaluate(optimum, scenario, 5000).returns, optimum.value)


def test_a_policy_with_memory_asks_for_its_state():
    with pytest.raises(InputError, match="remembers the episode"):
        agents.solve_optimal("HiddenDemand").predict(np.array([0.5, 0, 1]))


def test_thompson_sampling_learns_the_elasticity():
    scenario = load_scenario("UnknownElasticity")
    policy, low, high = agents.load_policy("thompson", scenario), *scenario.demand.elasticity_range
    for elasticity in (0.85 * low + 0.15 * high, 0.3 * low + 0.7 * high):
        known = scenario.at_elasticity(elasticity)
        informed = evaluate(agents.solve_model_based(known), known, 50).returns
        regret, of_flat = (
            (informed - evaluate(p, known, 50).returns).mean() for p in (policy, agents.load_policy("current", known))
        )
        assert 0 < regret < 0.5 * of_flat


def test_the_overflow_optimum_earns_its_value():
    optimum = agents.solve_optimal("Overflow", levels=5)
    assert_mean(evaluate(optimum, "Overflow", 10_000).returns, optimum.value)


def test_decentralized_prices_lie_between_flat_ones_and_the_joint_optimum():
    scenario = load_scenario("Overflow")
    scenario = scenario.replace(
        stations=[s.replace(arrivals_per_hour=s.arrivals_per_hour[:5]) for s in scenario.stations]
    )
    chain, grid = JointChain(scenario), np.linspace(-1, 1, 5)
    flat = np.tile(np.array([-1.0, 1, 0])[chain.model.owner], (5, 1))
    value, table = chain.decentralize(grid, flat)
    assert_mean(evaluate(OccupancyTable(table, chain.model.capacity), scenario, 20_000).returns, value)
    assert evaluate(OccupancyTable(flat, chain.model.capacity), scenario, 20_000).mean_return < value
    assert value < chain.induce(grid)[0]


def test_the_bound_of_a_drawn_elasticity_is_the_mean_of_the_informed_optima():
    scenario = load_scenario("UnknownElasticity").replace(days=1)
    middles = 1.3 + 3.7 * (np.arange(30) + 0.5) / 30
    informed = np.mean([agents.solve_optimal(scenario.at_elasticity(e), 41).value for e in middles])
    assert informed < agents.upper_bound(scenario) < 1.002 * informed


def test_the_city_is_the_same_everywhere():
    city = load_scenario("City")
    assert len(city.stations) == 1000
    assert city.base_rates().sum() == pytest.approx(244_199.034, abs=1e-3)
