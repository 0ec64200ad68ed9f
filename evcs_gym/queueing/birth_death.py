"""Birth-death chains over a stretch of time, by uniformisation: exact to 1e-13, with no step size."""

import math

import numpy as np

from evcs_gym.compiling import cached


@cached
def _evolve(below: np.ndarray, middle: np.ndarray, above: np.ndarray, start: np.ndarray, hours: float) -> np.ndarray:
    """exp(A·h)·v and ∫₀ʰ exp(A·s)·v ds, for the tridiagonal A with (A·v)ₙ = belowₙ·vₙ₋₁ + middleₙ·vₙ + aboveₙ·vₙ₊₁."""
    size, pace = len(start), max(-middle.min(), 1e-9)
    jumps = pace * hours
    result, now, following = np.zeros((2, size)), np.zeros(size + 2), np.zeros(size + 2)
    now[1:-1] = start
    down, stay, up = below / pace, 1 + middle / pace, above / pace
    later = -math.expm1(-jumps)  # the chance of more jumps than so far
    for k in range(int(jumps + 8 * math.sqrt(jumps)) + 20):
        chance = math.exp(k * math.log(jumps) - jumps - math.lgamma(k + 1))
        later -= chance if k else 0.0
        share = max(later, 0.0) / pace
        for n in range(size):
            result[0, n] += chance * now[n + 1]
            result[1, n] += share * now[n + 1]
        for n in range(size):
            value = down[n] * now[n] + stay[n] * now[n + 1] + up[n] * now[n + 2]
            following[n + 1] = value if abs(value) > 1e-200 else 0.0  # denormals are slow
        now, following = following, now
    return result


@cached
def _evolve_each(
    arrival_rates: np.ndarray, departure_rates: np.ndarray, starts: np.ndarray, hours: float, backward: bool
) -> np.ndarray:
    results = np.empty((2, *starts.shape))
    for r in range(len(starts)):
        births = np.full(len(departure_rates), arrival_rates[r])
        births[-1] = 0.0
        if backward:
            below, above = departure_rates.copy(), births
        else:
            below, above = np.roll(births, 1), np.roll(departure_rates, -1)
        results[:, r] = _evolve(below, -births - departure_rates, above, starts[r], hours)
    return results


@cached
def through_slots(arrival_rates: np.ndarray, departures: np.ndarray, law: np.ndarray, hours: float) -> np.ndarray:
    """`forward`, slot after slot from one law: (2, slots, states)."""
    results = np.empty((2, len(arrival_rates), len(law)))
    for slot in range(len(arrival_rates)):
        step = _evolve_each(arrival_rates[slot : slot + 1], departures, law.reshape(1, -1), hours, False)
        results[:, slot], law = step[:, 0], step[0, 0].copy()
    return results


def departure_rates(service_rate: float, chargers: int, capacity: int) -> np.ndarray:
    """For 0 to `capacity` vehicles present."""
    return service_rate * np.minimum(np.arange(capacity + 1), chargers).astype(float)


def forward(arrival_rates: np.ndarray, departures: np.ndarray, laws: np.ndarray, hours: float) -> np.ndarray:
    """For each rate and law of the vehicles present: the law after `hours`, and the hours spent in each state."""
    return _evolve_each(*_rows(arrival_rates, departures, laws), float(hours), False)


def backward(arrival_rates: np.ndarray, departures: np.ndarray, values: np.ndarray, hours: float) -> np.ndarray:
    """For each rate, by vehicles present at first: the mean of `values` after `hours`, and its integral until then."""
    return _evolve_each(*_rows(arrival_rates, departures, values), float(hours), True)


def _rows(rates: np.ndarray, departures: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.broadcast_to(vectors, (len(rates), len(departures)))
    return np.array(rates, float), np.array(departures, float), np.array(rows, float, order="C")
