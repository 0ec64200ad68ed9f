"""The number of vehicles at an M/M/c/K station over a stretch of time.

The chain is solved by uniformisation: its jumps are those of one Poisson stream, of which some change nothing. That is
exact to about 1e-13 and needs no step size. A state is a number of vehicles, from 0 to the station's capacity.
"""

import math

import numpy as np

from evcs_gym.compiling import cached


def departure_rates(service_rate: float, chargers: int, capacity: int) -> np.ndarray:
    """Return the departures per hour with 0 to `capacity` vehicles present."""
    return service_rate * np.minimum(np.arange(capacity + 1), chargers).astype(float)


def forward(arrival_rates: np.ndarray, departures: np.ndarray, starts: np.ndarray, hours: float) -> np.ndarray:
    """Follow distributions of the vehicles present through time.

    Args:
        arrival_rates: Drivers per hour. Each rate is a case of its own.
        departures: From `departure_rates`.
        starts: The distribution at first, for all cases or for each.
        hours: The length of the stretch.

    Returns:
        The distributions at the end and the hours spent in each state, stacked as (2, cases, states).
    """
    return _evolve_each(*_as_cases(arrival_rates, departures, starts), float(hours), False)


def backward(arrival_rates: np.ndarray, departures: np.ndarray, values: np.ndarray, hours: float) -> np.ndarray:
    """Compute what a function of the state is expected to be, given the state at first.

    Args:
        arrival_rates: Drivers per hour. Each rate is a case of its own.
        departures: From `departure_rates`.
        values: The function's value in each state, for all cases or for each.
        hours: The length of the stretch.

    Returns:
        The expected value at the end and its integral over the stretch, stacked as (2, cases, states at first).
    """
    return _evolve_each(*_as_cases(arrival_rates, departures, values), float(hours), True)


def through_slots(arrival_rates: np.ndarray, departures: np.ndarray, start: np.ndarray, hours: float) -> np.ndarray:
    """Apply `forward` to one distribution slot after slot, and return its results as (2, slots, states)."""
    return _through_slots(np.array(arrival_rates, float), departures, np.array(start, float), float(hours))


def _as_cases(
    rates: np.ndarray, departures: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arguments as the one type of array that is compiled for, with a vector for each rate."""
    rows = np.broadcast_to(vectors, (len(rates), len(departures)))
    return np.array(rates, float), np.array(departures, float), np.array(rows, float, order="C")


# The compiled functions loop over elements, because assigning to a slice takes numba seconds to compile.


@cached
def _through_slots(arrival_rates: np.ndarray, departures: np.ndarray, start: np.ndarray, hours: float) -> np.ndarray:
    results = np.zeros((2, len(arrival_rates), len(start)))
    for slot in range(len(arrival_rates)):
        _evolve(arrival_rates[slot], departures, start, hours, False, results[0, slot], results[1, slot])
        start = results[0, slot]
    return results


@cached
def _evolve_each(
    arrival_rates: np.ndarray, departures: np.ndarray, starts: np.ndarray, hours: float, backward: bool
) -> np.ndarray:
    results = np.zeros((2, len(starts), len(departures)))
    for case in range(len(starts)):
        _evolve(arrival_rates[case], departures, starts[case], hours, backward, results[0, case], results[1, case])
    return results


@cached
def _evolve(
    arrival_rate: float,
    departures: np.ndarray,
    start: np.ndarray,
    hours: float,
    backward: bool,
    at_end: np.ndarray,
    integral: np.ndarray,
) -> None:
    """Add exp(A·hours)·start to `at_end`, and its integral over the time to `integral`.

    A is the chain's generator if `backward`, and otherwise its transpose.
    """
    size = len(start)
    full = size - 1
    jump_rate = max(departures[full], 1e-9)
    for n in range(full):
        jump_rate = max(jump_rate, arrival_rate + departures[n])
    # One jump turns entry n into a weighted sum of the entries below it, at it and above it.
    below, same, above = np.zeros(size), np.zeros(size), np.zeros(size)
    now, following = np.zeros(size + 2), np.zeros(size + 2)  # with a zero beyond each end
    for n in range(size):
        admitted_rate = arrival_rate if n < full else 0.0
        below[n] = (departures[n] if backward else arrival_rate) / jump_rate
        same[n] = 1 - (admitted_rate + departures[n]) / jump_rate
        above[n] = (arrival_rate if backward else departures[min(n + 1, full)]) / jump_rate
        now[n + 1] = start[n]
    mean_jumps = jump_rate * hours
    chance_of_more = -math.expm1(-mean_jumps)
    for jumps in range(int(mean_jumps + 8 * math.sqrt(mean_jumps)) + 20):  # the Poisson tail beyond is negligible
        chance = math.exp(jumps * math.log(mean_jumps) - mean_jumps - math.lgamma(jumps + 1))
        if jumps > 0:
            chance_of_more -= chance
        hours_until_next = max(chance_of_more, 0.0) / jump_rate
        for n in range(size):
            at_end[n] += chance * now[n + 1]
            integral[n] += hours_until_next * now[n + 1]
        for n in range(size):
            value = below[n] * now[n] + same[n] * now[n + 1] + above[n] * now[n + 2]
            following[n + 1] = value if abs(value) > 1e-200 else 0.0  # denormal numbers are slow
        now, following = following, now
