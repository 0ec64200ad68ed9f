"""Queues whose arrival rate changes from slot to slot."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evcs_gym.errors import InputError
from evcs_gym.queueing import birth_death
from evcs_gym.queueing.stationary import QueueMetrics, amounts, counts

_MOST_STATES = 200_000


@dataclass(frozen=True, eq=False)
class TimeVaryingMetrics(QueueMetrics):
    """The fields of `QueueMetrics` with one value a slot, as `time_varying_queue` returns them, and three more.

    Shares and means are over the slot, and the wait is that of the drivers who are admitted in it.

    Attributes:
        end_wait_hours: The mean wait of a driver who would arrive as the slot ends (Tang et al., equation 10).
        laws: The probability of each number of vehicles at each slot's end, (slots, vehicles present).
        truncation_error: With unlimited waiting, the largest probability of the longest line that was kept; else 0.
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
    """Solve a station whose arrival rate changes from slot to slot, by the forward equations (Tang et al. 9).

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

    Example:
        >>> day = time_varying_queue([2] * 12 + [14] * 12, service_rate=3, chargers=5, waiting_places=3)
        >>> bool(day.blocking[12] < day.blocking[23])  # the queue takes time to fill
        True
    """
    rates = amounts("arrival_rates", arrival_rates).flatten()
    service, hours = (
        float(amounts(n, v, positive=True)) for n, v in (("service_rate", service_rate), ("slot_hours", slot_hours))
    )
    count, unlimited = int(counts("chargers", chargers, least=1)), waiting_places is None
    if len(rates) == 0:
        raise InputError("arrival_rates is empty; give one rate a slot")
    if unlimited and periodic and rates.mean() >= count * service:
        raise InputError(f"{count} chargers cannot keep up with the mean demand; give more, or limit waiting_places")
    backlog = np.cumsum(rates - count * service) * hours
    places = 64 + 2 * int((backlog - np.minimum.accumulate(backlog.clip(max=0))).max())
    places = places if waiting_places is None else int(counts("waiting_places", waiting_places))
    while True:
        if count + places > _MOST_STATES:
            raise InputError(f"the line grows past {_MOST_STATES:,} vehicles; give more chargers")
        departures = birth_death.departure_rates(service, count, count + places)
        start = _periodic_start(rates, departures, hours, tolerance) if periodic else np.eye(1, len(departures))[0]
        laws, spent = birth_death.through_slots(rates, departures, start, hours)
        error = float(laws[:, -1].max()) if unlimited else 0.0
        if error <= tolerance:
            break
        places *= 2
    present, shares = np.arange(len(departures)), spent / hours
    ahead = np.maximum(present - count + 1, 0) / (count * service)
    admitted = shares[:, :-1].sum(axis=1)
    wait = shares[:, :-1] @ ahead[:-1] / admitted.clip(1e-300)
    charging, delay = shares @ np.minimum(present, count), shares[:, count:-1].sum(axis=1)
    return TimeVaryingMetrics(
        shares[:, -1], delay, wait, shares @ present, charging, rates * admitted, laws @ ahead, laws, error
    )


def _periodic_start(rates: np.ndarray, departures: np.ndarray, hours: float, tolerance: float) -> np.ndarray:
    """The law that a period leaves unchanged. Most queues forget within two periods; the rest need a linear solve."""

    def period(law: np.ndarray) -> np.ndarray:
        return birth_death.through_slots(rates, departures, np.ascontiguousarray(law), hours)[0, -1]

    law = np.eye(1, len(departures))[0]
    for _ in range(3):
        before, law = law, period(law)
        if np.abs(law - before).sum() < tolerance:
            return law
    from scipy.sparse.linalg import LinearOperator, gmres

    system = LinearOperator((len(law),) * 2, lambda x: x - period(x) + law * x.sum(), dtype=float)
    solved = gmres(system, law, law, rtol=tolerance, restart=200, maxiter=20)[0].clip(0)
    return solved / solved.sum()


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

    Example:
        >>> round(worst_wait_hours([20] * 24, service_rate=1, chargers=22), 2)
        0.28
    """
    parts = math.ceil(slot_hours * 6 - 1e-9)
    rates, hours = np.repeat(amounts("arrival_rates", arrival_rates), parts), slot_hours / parts
    if rates.mean() >= chargers * service_rate:
        return math.inf

    def worst(rates: np.ndarray, periodic: bool) -> float:
        queue = time_varying_queue(rates, service_rate, chargers, slot_hours=hours, periodic=periodic, tolerance=1e-6)
        return float(queue.end_wait_hours.max())

    # A queue that starts empty is never longer than the periodic one, and is much quicker to follow.
    if give_up_above < math.inf and (early := worst(np.tile(rates, 2), False)) > give_up_above:
        return early
    return worst(rates, True)


def modified_offered_load(arrival_rates: ArrayLike, service_rate: ArrayLike, slot_hours: float = 1.0) -> np.ndarray:
    """Smooth arrival rates so that a stationary formula allows for the lag of the load behind the arrivals.

    It is λ*(t) = ∫ μ·exp(−μ(t − u))·λ(u) du (Abdalrahman 3.3), averaged over each slot of a repeating day.

    Args:
        arrival_rates: Drivers per hour, with the slots along the first axis.
        service_rate: Sessions per hour on one charger, μ. Stays are exponential.
        slot_hours: The length of a slot.

    Returns:
        The rates to give to a formula such as `mmck`, in the shape of `arrival_rates`.

    Example:
        >>> modified_offered_load([10, 0], service_rate=1).round(1).tolist()
        [5.4, 4.6]
    """
    rates = amounts("arrival_rates", arrival_rates)
    pace = amounts("service_rate", service_rate, positive=True) * amounts("slot_hours", slot_hours, positive=True)
    kept, level = np.exp(-pace), np.zeros(rates.shape[1:])
    for rate in rates:
        level = kept * level + (1 - kept) * rate
    level = level / -np.expm1(-pace * len(rates))  # what the day starts with once it has repeated for ever
    means = np.empty(rates.shape)
    for slot, rate in enumerate(rates):
        means[slot] = rate + (level - rate) * (1 - kept) / pace
        level = kept * level + (1 - kept) * rate
    return means
