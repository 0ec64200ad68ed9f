import numpy as np
import pytest
from builders import generator_of, queue_moves, stationary
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from evcs_gym import InputError
from evcs_gym.queueing import birth_death, erlang_b, erlang_c, mmck


def test_reference_values():
    queue = mmck([11, 21], 3, 5, 3)
    np.testing.assert_allclose(queue.blocking, [0.052036, 0.324408], atol=1e-6)
    np.testing.assert_allclose(queue.delay, [0.299666, 0.515458], atol=1e-6)
    np.testing.assert_allclose(queue.mean_wait_hours, [0.03786, 0.112929], atol=1e-5)
    assert erlang_b(950, 1000) == pytest.approx(0.00364929, abs=1e-8)
    np.testing.assert_allclose(
        erlang_b([2, 5, 10, 20, 50], [2, 5, 9, 18, 45]), [0.4, 0.2849, 0.2732, 0.2213, 0.1717], atol=5e-5
    )


@given(st.floats(0.01, 60), st.floats(0.2, 6), st.integers(1, 12), st.integers(0, 8))
def test_mmck_equals_the_balance_equations(arrival, service, chargers, places):
    states = range(chargers + places + 1)
    law = np.array(list(stationary(states, queue_moves(arrival, service, chargers, chargers + places)).values()))
    queue = mmck(arrival, service, chargers, places)
    np.testing.assert_allclose(
        [queue.blocking, queue.delay, queue.mean_present], [law[-1], law[chargers:-1].sum(), law @ states], atol=1e-8
    )


def test_large_and_degenerate_queues():
    assert mmck(950, 1, 1000, 3000).delay == pytest.approx(erlang_c(950, 1000))
    assert mmck(5000, 1, 1000, 1000).blocking == pytest.approx(0.8)
    assert (erlang_c(0.5, 1), erlang_c(3, 2), erlang_b(1, 0), mmck(0, 1, 1).mean_wait_hours) == (0.5, 1, 1, 0)


@pytest.mark.parametrize("arguments", [(-1, 1, 1), (np.nan, 1, 1), (1, 0, 1), (1, 1, 0), (1, 1, 1.5), (1, 1, 1, -1)])
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        mmck(*arguments)


@pytest.mark.parametrize("arrival", [0.0, 7.0, 400.0])
def test_uniformisation_equals_the_matrix_exponential(arrival):
    rates = generator_of(range(9), queue_moves(arrival, 3, 5, 8))
    both = expm(np.block([[rates, np.eye(9)], [np.zeros((9, 18))]]) * 0.7)[:9]
    vector, departures = np.random.default_rng(0).dirichlet(np.ones(9)), birth_death.departure_rates(3, 5, 8)
    np.testing.assert_allclose(
        birth_death.forward([arrival], departures, vector, 0.7).ravel(), vector @ both, atol=1e-10
    )
    backward = birth_death.backward([arrival], departures, vector, 0.7)[:, 0]
    np.testing.assert_allclose(backward, [both[:, :9] @ vector, both[:, 9:] @ vector], atol=1e-10)
