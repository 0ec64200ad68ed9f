"""The exact joint law of a slot at an M/M/c/K station: vehicles at its end, and drivers blocked or delayed.

Given their number, a slot's arrivals fall uniformly whatever their rate, and so do the potential departures of the
uniformised chain: every order of the two is equally likely. One recursion over both counts therefore serves all
arrival rates, which enter only as Poisson weights afterwards.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.special import gammaln, xlogy

from evcs_gym.compiling import cached


def most_events(mean: float) -> int:
    """A Poisson count exceeds this with probability below 1e-10."""
    return int(mean + 7 * math.sqrt(mean)) + 10


def poisson(means: np.ndarray | float, most: int) -> np.ndarray:
    """Probabilities of 0 to `most`, along a new last axis."""
    counts, mean = np.arange(most + 1), np.asarray(means)[..., None]
    return np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))


def points(blocking_weight: float, waiting_places: int) -> tuple[int, int, float] | None:
    """Whole points for a blocked and a delayed driver, and a point's worth; None unless the weight is in hundredths."""
    if waiting_places == 0:
        return 1, 0, blocking_weight
    weight = Fraction(blocking_weight).limit_denominator(100)
    if not math.isclose(weight, blocking_weight, abs_tol=1e-9):
        return None
    return weight.numerator, weight.denominator - weight.numerator, 1 / weight.denominator


def let_down_laws(
    chargers: int, capacity: int, mean_departures: float, scores: tuple[int, int], most_arrivals: int, by_end: bool
) -> Iterator[np.ndarray]:
    """For 0, 1, … arrivals: P[vehicles at the start, points, vehicles at the end], the last summed unless `by_end`.

    `mean_departures` is chargers × service rate × the slot's hours, and `scores` the points of `points`.
    """
    ends, states = capacity + 1 if by_end else 1, np.arange(capacity + 1)
    gained = np.where(states == capacity, scores[0], np.where(states >= chargers, scores[1], 0)) * ends
    busy = np.minimum(states, chargers) / chargers
    weights = poisson(mean_departures, most_events(mean_departures))
    laws = np.zeros((len(weights), capacity + 1, (most_arrivals * max(scores) + 1) * ends))
    laws[0, states, states if by_end else 0] = 1
    for arrivals in range(most_arrivals + 1):
        live = (arrivals * max(scores) + 1) * ends
        yield _add_arrival(laws, arrivals, gained, busy, weights, live).reshape(capacity + 1, -1, ends)


@cached
def _add_arrival(
    laws: np.ndarray, arrivals: int, gained: np.ndarray, busy: np.ndarray, weights: np.ndarray, live: int
) -> np.ndarray:
    """Turn the laws for one arrival fewer into those for `arrivals`, by the first event. Returns their mixture."""
    top = laws.shape[1] - 1
    mixed, row = np.zeros((top + 1, live)), np.zeros(live)
    for m in range(len(laws)):
        first = arrivals / (arrivals + m) if arrivals + m else 0.0
        for n in range(top + 1):  # rising, so that row n + 1 is still the old one
            if arrivals + m:
                row[:] = 0.0
                if arrivals:
                    after, shifted = laws[m, min(n + 1, top)], row[gained[n] :]
                    for s in range(len(shifted)):
                        shifted[s] = first * after[s]
                if m:
                    left, stayed = laws[m - 1, max(n - 1, 0)], laws[m - 1, n]
                    for s in range(live):
                        row[s] += (1 - first) * (busy[n] * left[s] + (1 - busy[n]) * stayed[s])
                for s in range(live):
                    laws[m, n, s] = row[s] if row[s] > 1e-200 else 0.0  # denormals are slow
            for s in range(live):
                mixed[n, s] += weights[m] * laws[m, n, s]
    return mixed
