"""Queues whose arrival rate changes from slot to slot."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evcs_gym.errors import InputError
from evcs_gym.queueing import birth_death
from evcs_gym.queueing.stationary import QueueMetrics, amounts, counts

_MOST_STATES = 200_000
_FIRST_PLACES = 64  # an unlimited line is first cut off this far beyond twice its longest backlog
_PLAIN_PERIODS = 3  # most queues have forgotten their start after so many periods
_LARGEST_SILENT_ERROR = 1e-5  # in a probability of the periodic distribution
_LOOKS_PER_HOUR = 6


@dataclass(frozen=True, eq=False)
class TimeVaryingMetrics(QueueMetrics):
    """The fields of `QueueMetrics` with one value a slot, as `time_varying_queue` returns them, and three more.

    Shares and means are over the slot, and the wait is that of the drivers who are admitted in it.

    Attributes:
        end_wait_hours: The mean wait of a driver who would be admitted as the slot ends (Tang et al., equation 10).
        laws: The distribution of the number of vehicles present at each slot's end, (slots, vehicles).
        truncation_error: With unlimited waiting, the largest probability of the longest line that was kept; else 0.

    Example:
        >>> day = time_varying_queue([2, 14], service_rate=3, chargers=5, waiting_places=3)
        >>> day.laws.shape, day.mean_charging.round(1).tolist()
        ((2, 9), [1.9, 3.2])
    """

    end_wait_hours: np.ndarray
    laws: np.ndarray
    truncation_error: float


def time_varying_queue(
    arrival_rates: ArrayLike,
    service_rate: float,
    chargers: int,
    waiting_places: int | None = None,
    *,
    slot_hours: float = 1.0,
    periodic: bool = True,
    tolerance: float = 1e-9,
) -> TimeVaryingMetrics:
    """Solve a station whose arrival rate changes from slot to slot, by the forward equations (Tang et al., equation 9).

    Args:
        arrival_rates: Drivers per hour, one value a slot.
        service_rate: Sessions per hour on one charger. Stays are exponential.
        chargers: The number of chargers.
        waiting_places: The number of places to wait, or None for no limit.
        slot_hours: The length of a slot.
        periodic: Repeat the slots for ever. If False, the station is empty at first.
        tolerance: An unlimited line is cut off at a length that is reached with less than this probability.

    Returns:
        Blocking, waits and occupancy in each slot.

    Raises:
        InputError: If an argument is out of range, or the chargers cannot keep up with an unlimited line.

    Example:
        >>> day = time_varying_queue([2] * 12 + [14] * 12, service_rate=3, chargers=5, waiting_places=3)
        >>> bool(day.blocking[12] < day.blocking[23])  # the queue takes time to fill
        True
    """
    rates = _rates_by_slot(arrival_rates).flatten()
    service = float(amounts("service_rate", service_rate, positive=True))
    hours = float(amounts("slot_hours", slot_hours, positive=True))
    count = int(counts("chargers", chargers, least=1))
    most_served = count * service
    if waiting_places is not None:
        places = int(counts("waiting_places", waiting_places))
    elif periodic and rates.mean() >= most_served:
        raise InputError(f"{count} chargers cannot keep up with the mean demand; give more, or limit waiting_places")
    else:
        places = _FIRST_PLACES + 2 * _longest_backlog(rates - most_served, hours)
    while True:
        if count + places > _MOST_STATES:
            raise InputError(f"the line grows past {_MOST_STATES:,} vehicles; give more chargers")
        departures = birth_death.departure_rates(service, count, count + places)
        start = _periodic_start(rates, departures, hours, tolerance) if periodic else _empty_station(departures)
        at_ends, hours_in_state = birth_death.through_slots(rates, departures, start, hours)
        truncation_error = float(at_ends[:, -1].max()) if waiting_places is None else 0.0
        if truncation_error <= tolerance:
            break
        places *= 2

    present = np.arange(len(departures))
    time_shares = hours_in_state / hours
    wait_if_admitted = np.maximum(present[:-1] - count + 1, 0) / most_served

    def mean_wait(distributions: np.ndarray) -> np.ndarray:
        with_room = distributions[:, :-1]
        return with_room @ wait_if_admitted / with_room.sum(axis=1).clip(1e-300)

    return TimeVaryingMetrics(
        blocking=time_shares[:, -1],
        delay=time_shares[:, count:-1].sum(axis=1),
        mean_wait_hours=mean_wait(time_shares),
        mean_present=time_shares @ present,
        mean_charging=time_shares @ np.minimum(present, count),
        throughput=rates * time_shares[:, :-1].sum(axis=1),
        end_wait_hours=mean_wait(at_ends),
        laws=at_ends,
        truncation_error=truncation_error,
    )


def _rates_by_slot(arrival_rates: ArrayLike) -> np.ndarray:
    rates = np.atleast_1d(amounts("arrival_rates", arrival_rates))
    if len(rates) == 0:
        raise InputError("arrival_rates is empty; give one rate a slot")
    return rates


def _longest_backlog(excess_rates: np.ndarray, hours: float) -> int:
    """Return the longest line of a station that starts empty, if drivers came and left as a steady flow."""
    excess = np.cumsum(excess_rates) * hours
    return int((excess - np.minimum.accumulate(excess.clip(max=0))).max())


def _empty_station(departures: np.ndarray) -> np.ndarray:
    distribution = np.zeros(len(departures))
    distribution[0] = 1
    return distribution


def _periodic_start(rates: np.ndarray, departures: np.ndarray, hours: float, tolerance: float) -> np.ndarray:
    """Return the distribution of the vehicles present that one period leaves unchanged."""

    def after_period(distribution: np.ndarray) -> np.ndarray:
        return birth_death.through_slots(rates, departures, distribution, hours)[0, -1]

    distribution = _empty_station(departures)
    for _ in range(_PLAIN_PERIODS):
        before = distribution
        distribution = after_period(before)
        if np.abs(distribution - before).sum() < tolerance:
            return distribution

    # A nearly overloaded queue takes thousands of periods to settle, so the fixed point is found by a linear solve.
    from scipy.sparse.linalg import LinearOperator, gmres

    steady = _SteadyQueue(rates.mean(), departures, len(rates) * hours)
    guess = after_period(steady.distribution)
    size = len(guess)
    system = LinearOperator((size, size), lambda step: steady.sum_over_periods(step - after_period(step)), dtype=float)
    target = steady.sum_over_periods(after_period(guess) - guess)
    correction, _ = gmres(system, target, rtol=0, atol=tolerance, restart=100, maxiter=5)
    remaining = np.abs(system @ correction - target).max()
    if remaining > max(tolerance, _LARGEST_SILENT_ERROR):
        warnings.warn(f"the queue barely settles, so its probabilities may be off by {remaining:.0e}", stacklevel=3)
    solved = (guess + correction).clip(0)
    return solved / solved.sum()


class _SteadyQueue:
    """The station under its mean arrival rate, which settles as slowly as the periodic one and is quick to solve.

    It is the preconditioner of `_periodic_start`. If Q is its generator and T the period, then the sum of exp(k·T·Q)
    over all periods k is about 1 − (T·Q)⁻¹.
    """

    def __init__(self, arrival_rate: float, departures: np.ndarray, period_hours: float) -> None:
        log_weights = np.concatenate([[0], np.cumsum(np.log(arrival_rate / departures[1:]))])
        weights = np.exp(log_weights - log_weights.max())
        self.distribution = weights / weights.sum()
        arrivals = np.append(np.full(len(departures) - 1, arrival_rate), 0)
        self._bands = period_hours * np.array([-departures, arrivals + departures, -arrivals])
        self._bands[1, weights.argmax()] *= 2  # Q is singular; with a leak at one state, it can be solved

    def sum_over_periods(self, change: np.ndarray) -> np.ndarray:
        """Return about what a change of the distribution adds up to, if it is made anew in every period."""
        from scipy.linalg import solve_banded

        change = change - self.distribution * change.sum()
        accumulated = solve_banded((1, 1), self._bands, change)
        return change + accumulated - self.distribution * accumulated.sum()


def worst_wait_hours(
    arrival_rates: ArrayLike,
    service_rate: float,
    chargers: int,
    slot_hours: float = 1.0,
    give_up_above: float = math.inf,
) -> float:
    """Find the longest mean wait at any moment of a repeating day, at a station with unlimited waiting places.

    Args:
        arrival_rates: Drivers per hour, one value a slot.
        service_rate: Sessions per hour on one charger. Stays are exponential.
        chargers: The number of chargers.
        slot_hours: The length of a slot. The wait is looked at every 10 minutes or less.
        give_up_above: Once the wait is sure to exceed this many hours, a lower bound on it is returned.

    Returns:
        The wait in hours. It is infinite if the chargers cannot keep up.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> round(worst_wait_hours([20] * 24, service_rate=1, chargers=22), 2)
        0.28
    """
    looks_per_slot = math.ceil(float(amounts("slot_hours", slot_hours, positive=True)) * _LOOKS_PER_HOUR - 1e-9)
    rates = np.repeat(_rates_by_slot(arrival_rates), looks_per_slot)
    hours = slot_hours / looks_per_slot
    if rates.mean() >= counts("chargers", chargers) * amounts("service_rate", service_rate):
        return math.inf

    def worst(rates: np.ndarray, *, periodic: bool) -> float:
        queue = time_varying_queue(rates, service_rate, chargers, slot_hours=hours, periodic=periodic, tolerance=1e-6)
        return float(queue.end_wait_hours.max())

    if give_up_above < math.inf:
        # A queue that starts empty is never longer than the periodic one, and is much quicker to follow.
        lower_bound = worst(np.tile(rates, 2), periodic=False)
        if lower_bound > give_up_above:
            return lower_bound
    return worst(rates, periodic=True)


def modified_offered_load(arrival_rates: ArrayLike, service_rate: ArrayLike, slot_hours: float = 1.0) -> np.ndarray:
    """Smooth arrival rates so that a stationary formula allows for the lag of the load behind the arrivals.

    It is λ*(t) = ∫ μ·exp(−μ(t − u))·λ(u) du (Abdalrahman, equation 3.3), averaged over each slot of a repeating day.

    Args:
        arrival_rates: Drivers per hour, with the slots along the first axis.
        service_rate: Sessions per hour on one charger, μ. Stays are exponential.
        slot_hours: The length of a slot.

    Returns:
        The rates to give to a formula such as `mmck`, in the shape of `arrival_rates`.

    Raises:
        InputError: If an argument is out of range, or there is no slot.

    Example:
        >>> modified_offered_load([10, 0], service_rate=1).round(1).tolist()
        [5.4, 4.6]
    """
    rates = _rates_by_slot(arrival_rates)
    service = amounts("service_rate", service_rate, positive=True)
    stays_per_slot = service * amounts("slot_hours", slot_hours, positive=True)
    kept = np.exp(-stays_per_slot)  # the share of λ* that is left after one slot
    level = np.zeros(rates.shape[1:])
    for rate in rates:
        level = kept * level + (1 - kept) * rate
    level = level / -np.expm1(-stays_per_slot * len(rates))  # what the day starts with once it has repeated for ever
    means = np.empty(rates.shape)
    for slot, rate in enumerate(rates):
        means[slot] = rate + (level - rate) * (1 - kept) / stays_per_slot
        level = kept * level + (1 - kept) * rate
    return means
