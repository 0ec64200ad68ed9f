"""The exact joint distribution of a slot at an M/M/c/K station: the vehicles at its end, and the QoS loss in it.

Given their number, a slot's arrivals fall uniformly whatever their rate, and so do the potential departures of the
uniformised chain: every order of the two is equally likely. One recursion over both counts therefore serves all
arrival rates, which enter only as Poisson weights afterwards.

The QoS loss is w·blocked + (1 − w)·delayed. It is counted in whole points, so that it can index an array.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.special import gammaln, xlogy

from evcs_gym.compiling import cached


def most_events(mean: float) -> int:
    """Return a number that a Poisson count with this mean exceeds with a probability below 1e-10."""
    return int(mean + 7 * math.sqrt(mean)) + 10


def poisson(means: np.ndarray | float, most: int) -> np.ndarray:
    """Return the Poisson probabilities of the counts from 0 to `most`, along a new last axis."""
    counts = np.arange(most + 1)
    mean = np.asarray(means)[..., None]
    return np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))


def points(blocking_weight: float, waiting_places: int) -> tuple[int, int, float] | None:
    """Express the QoS loss in whole points.

    Returns:
        The points for a blocked driver, those for a delayed one, and the loss that one point stands for. It is None if
        the weight is no fraction with a denominator of at most 100.
    """
    if waiting_places == 0:
        return 1, 0, blocking_weight
    weight = Fraction(blocking_weight).limit_denominator(100)
    if not math.isclose(weight, blocking_weight, abs_tol=1e-9):
        return None
    return weight.numerator, weight.denominator - weight.numerator, 1 / weight.denominator


def let_down_laws(
    chargers: int, capacity: int, mean_departures: float, scores: tuple[int, int], most_arrivals: int, by_end: bool
) -> Iterator[np.ndarray]:
    """Yield the distribution of a slot's QoS loss, given 0, 1, … arrivals in the slot.

    Args:
        chargers: The number of chargers.
        capacity: The number of vehicles that fit.
        mean_departures: The chargers × the service rate × the slot's hours.
        scores: The points for a blocked and for a delayed driver, from `points`.
        most_arrivals: The last number of arrivals.
        by_end: Whether to keep the numbers of vehicles at the end apart. Otherwise the last axis has one entry.

    Yields:
        Probabilities of the shape (vehicles at the start, points, vehicles at the end).
    """
    blocked_points, delayed_points = scores
    states = np.arange(capacity + 1)
    ends = len(states) if by_end else 1
    points_on_arrival = np.select([states == capacity, states >= chargers], [blocked_points, delayed_points], 0)
    busy_share = np.minimum(states, chargers) / chargers
    departure_chances = poisson(mean_departures, most_events(mean_departures))
    # The axes are the potential departures, the vehicles at the start, and the outcome: points × ends + the end.
    chances = np.zeros((len(departure_chances), len(states), (most_arrivals * max(scores) + 1) * ends))
    chances[0, states, states if by_end else 0] = 1
    for arrivals in range(most_arrivals + 1):
        outcomes = (arrivals * max(scores) + 1) * ends
        mixed = _add_arrival(chances, arrivals, points_on_arrival * ends, busy_share, departure_chances, outcomes)
        yield mixed.reshape(len(states), -1, ends)


@cached
def _add_arrival(
    chances: np.ndarray, arrivals: int, shifts: np.ndarray, busy_share: np.ndarray, weights: np.ndarray, outcomes: int
) -> np.ndarray:
    """Turn the `chances` for one arrival fewer into those for `arrivals`, in place, by conditioning on the first event.

    Args:
        chances: The table of `let_down_laws`.
        arrivals: The new number of arrivals.
        shifts: For each state, how far along the last axis an arrival in that state moves the outcome.
        busy_share: For each state, the chance that a potential departure is a real one.
        weights: The probability of each number of potential departures.
        outcomes: How many entries of the last axis can be reached.

    Returns:
        The chances, averaged over the number of potential departures.
    """
    full = chances.shape[1] - 1
    mixed = np.zeros((full + 1, outcomes))
    row = np.zeros(outcomes)
    for departures in range(len(chances)):
        events = arrivals + departures
        for n in range(full + 1):  # rising, so that row n + 1 still holds the chances for one arrival fewer
            if events > 0:
                arrival_first = arrivals / events
                row[:] = 0.0
                if arrivals > 0:
                    after = chances[departures, min(n + 1, full)]
                    shifted = row[shifts[n] :]
                    for k in range(len(shifted)):
                        shifted[k] = arrival_first * after[k]
                if departures > 0:
                    left, stayed = chances[departures - 1, max(n - 1, 0)], chances[departures - 1, n]
                    for k in range(outcomes):
                        row[k] += (1 - arrival_first) * (busy_share[n] * left[k] + (1 - busy_share[n]) * stayed[k])
                for k in range(outcomes):
                    chances[departures, n, k] = row[k] if row[k] > 1e-200 else 0.0  # denormal numbers are slow
            for k in range(outcomes):
                mixed[n, k] += weights[departures] * chances[departures, n, k]
    return mixed
