"""Time-varying, two-type, rerouted and closed queues against exact chains and reference values."""

import itertools

import numpy as np
import pytest
from builders import generator_of, network, queue_moves, station, stationary
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from evcs_gym import InputError
from evcs_gym.analysis.coupling import routing_of
from evcs_gym.queueing import (
    Routing,
    closed_network,
    erlang_c,
    mmck,
    modified_offered_load,
    rerouted_network,
    time_varying_queue,
    two_type_blocking,
    worst_wait_hours,
)
from planning.operation.service_check import simulate_service
from planning.sizing.wait_limit import fewest_chargers, fewest_if_stationary

SINE = 20 + 12 * np.sin(2 * np.pi * (np.arange(480) + 0.5) / 480)


def test_tangs_periodic_waits():
    waits = [worst_wait_hours(SINE, 1, chargers, 0.05) for chargers in (28, 29, 30)]
    np.testing.assert_allclose(waits, [0.80102, 0.59937, 0.44156], atol=1e-4)
    assert fewest_chargers(SINE[5::10], 1, 0.5, 0.5) == 30
    assert fewest_if_stationary(20, 1, 0.5) == 22
    assert erlang_c(20, 22) / 2 == pytest.approx(0.28396, abs=1e-5)


def test_transient_and_periodic_laws_equal_matrix_exponentials():
    rates = [4, 19, 9]
    steps = [expm(0.2 * generator_of(range(9), queue_moves(rate, 3, 5, 8))) for rate in rates]
    day = np.linalg.multi_dot(steps)
    for periodic, law in ((False, day[0]), (True, np.linalg.matrix_power(day, 500)[0])):
        np.testing.assert_allclose(
            time_varying_queue(rates, 3, 5, 3, slot_hours=0.2, periodic=periodic).laws[-1], law, atol=1e-8
        )


@pytest.mark.parametrize("places", [0, 3])
def test_under_constant_demand_the_wait_at_a_slots_end_is_the_steady_one(places):
    queue = time_varying_queue([21], 3, 5, places)
    assert queue.end_wait_hours[0] == pytest.approx(mmck(21, 3, 5, places).mean_wait_hours, abs=1e-9)


def test_a_queue_that_takes_thousands_of_periods_to_settle_equals_a_direct_solution():
    rates, states = [0.4, 1.6], range(211)
    first, second = (expm(0.05 * generator_of(states, queue_moves(rate, 0.1, 10, 210))) for rate in rates)
    equations = (first @ second).T - np.eye(211)
    equations[-1] = 1
    expected = np.linalg.solve(equations, np.eye(211)[-1])
    np.testing.assert_allclose(time_varying_queue(rates, 0.1, 10, 200, slot_hours=0.05).laws[-1], expected, atol=1e-8)
    nearly_full = time_varying_queue([9.9], 1, 10, slot_hours=0.02)
    assert nearly_full.mean_wait_hours[0] == pytest.approx(erlang_c(9.9, 10) / 0.1, rel=1e-6)


def test_truncation_is_controlled():
    queue = time_varying_queue([9.7], 1, 10, tolerance=1e-11)
    assert queue.truncation_error <= 1e-11
    assert queue.mean_wait_hours[0] == pytest.approx(erlang_c(9.7, 10) / 0.3, rel=1e-5)
    with pytest.raises(InputError, match="keep up"):
        time_varying_queue([10], 1, 10)


def test_modified_offered_load_is_the_load_of_unlimited_chargers():
    rates = [2, 12, 5, 0]
    np.testing.assert_allclose(
        modified_offered_load(rates, 0.7) / 0.7, time_varying_queue(rates, 0.7, 80, 0).mean_charging, rtol=1e-6
    )


def test_rouhanis_blocking_values():
    printed = [two_type_blocking(0.516, fast, 4.44, slow, 0.98, exact=False) for fast, slow in ((0, 8), (4, 4))]
    np.testing.assert_allclose(printed, [8.6536e-8, 2.8925e-12], rtol=1e-4)
    both = [two_type_blocking(10, 2, 4.44, 4, 0.98, exact=exact) for exact in (False, True)]
    np.testing.assert_allclose(both, [0.109605, 0.175462], atol=1e-6)


@given(st.floats(0.5, 30), st.integers(0, 4), st.integers(1, 5))
def test_two_types_equal_the_two_dimensional_chain(rate, fast, slow):
    def moves(state):
        i, j = state
        if i < fast or j < slow:
            yield ((i + 1, j) if i < fast else (i, j + 1)), rate
        yield (max(i - 1, 0), j), 4.0 * i
        yield (i, max(j - 1, 0)), 0.9 * j

    law = stationary(list(itertools.product(range(fast + 1), range(slow + 1))), moves)
    assert two_type_blocking(rate, fast, 4.0, slow, 0.9) == pytest.approx(law[fast, slow], abs=1e-9)


def exact_first_try_blocking(rates, chargers, places, shares, tries):
    full = np.add(chargers, places)

    def moves(state):
        room, each = np.array(state) < full, np.eye(len(state), dtype=int)
        arriving, entering = np.array(rates, float), 0
        for _ in range(tries + 1):
            entering, arriving = entering + arriving * room, (arriving * ~room) @ shares
        for i, present in enumerate(state):
            yield tuple(state + each[i] * room[i]), entering[i]
            yield tuple(state - each[i] * (present > 0)), 2.0 * min(present, chargers[i])

    law = stationary(list(itertools.product(*(range(k + 1) for k in full))), moves)
    return sum(p * (np.array(state) == full) for state, p in law.items())


@pytest.mark.parametrize("stations", [2, 3])
@pytest.mark.parametrize("tries", [1, 20])
@pytest.mark.parametrize(("load", "error"), [(0.5, 0.02), (0.7, 0.05)])
def test_rerouting_is_within_its_documented_error_of_the_exact_chain(stations, tries, load, error):
    chargers, places = np.array([3, 4, 2])[:stations], np.array([2, 1, 2])[:stations]
    rates, shares = 2 * load * chargers, (1 - np.eye(stations)) / (stations - 1)
    exact = exact_first_try_blocking(rates, chargers, places, shares, tries)
    model = rerouted_network(rates, 2, chargers, places, Routing.from_matrix(shares, tries))
    assert np.abs(model.blocking - exact).max() < error
    assert np.abs(model.blocking - exact).sum() < np.abs(mmck(rates, 2, chargers, places).blocking - exact).sum()
    assert (model.served + model.lost).sum() == pytest.approx(rates.sum())


def test_rerouting_is_within_its_documented_error_of_the_simulator():
    stations = [station(name, rate=10.5, position_km=(k, 0)) for k, name in enumerate("abc")]
    scenario = network(*stations, overflow={"rule": "logit"})
    (share,), (margin,) = simulate_service(scenario, drivers=3e5).pooled().throughput(np.arange(3), "first-try")
    assert (
        abs(rerouted_network([10.5] * 3, 3, 5, 3, routing_of(scenario)).blocking.mean() - (1 - share)) < 0.02 - margin
    )


def test_rerouting_broadcasts_its_arguments_and_checks_its_routes():
    np.testing.assert_allclose(rerouted_network(9, [3, 2], 2, 1, None).blocking, mmck(9, [3, 2], 2, 1).blocking)
    with pytest.raises(InputError, match="beyond the 2"):
        rerouted_network([9, 3], 3, 2, 1, Routing.from_matrix(np.eye(3)[::-1]))


def test_the_closed_fleet_reference():
    fleet = closed_network(12, 5, [2, 0.5], [4, 2])
    np.testing.assert_allclose(
        [*fleet.cycles_per_hour, *fleet.response_hours[0]], [1.512210, 2.373687, 0.561717], atol=1e-6
    )


def test_two_vehicle_classes_equal_the_chain_of_ordered_lines():
    cars, road, service, ports = (2, 2), (3.0, 1.0), 0.8, 2

    def moves(line):
        for kind in (0, 1):
            if away := cars[kind] - line.count(kind):
                yield (*line, kind), away / road[kind]
        for place in range(min(ports, len(line))):
            yield line[:place] + line[place + 1 :], 1 / service

    lines = [
        line for n in range(5) for line in itertools.product((0, 1), repeat=n) if max(line.count(0), line.count(1)) <= 2
    ]
    law = stationary(lines, moves)
    cycles = [sum(p * (cars[kind] - line.count(kind)) / road[kind] for line, p in law.items()) for kind in (0, 1)]
    np.testing.assert_allclose(closed_network(cars, road, [service], [ports]).cycles_per_hour, cycles)


def test_a_thousand_vehicles_saturate_the_bottleneck():
    fleet = closed_network(1000, 5, [2, 0.5], [100, 60])
    assert fleet.cycles_per_hour[0] == pytest.approx(50)
    assert fleet.response_hours[0, 1] == pytest.approx(0.5, rel=1e-6)
    assert 50 * (5 + fleet.response_hours.sum()) == pytest.approx(1000)
