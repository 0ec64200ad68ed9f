"""A first-come-first-served station that shares no code with the simulator."""

import heapq
from typing import NamedTuple

import numpy as np


class Service(NamedTuple):
    throughput: float
    wait_minutes: float
    qos: float


def markov_sessions(station, days, seed=1):
    """Arrival times and stays in hours, for a station with hourly rates and exponential stays."""
    generator = np.random.default_rng(seed)
    counts = generator.poisson(np.tile(station.arrivals_per_hour, days))
    times = np.repeat(np.arange(len(counts)), counts) + generator.random(counts.sum())
    return times, generator.exponential(station.mean_service_minutes / 60, len(times))


def counts_by_hour(station, times, stays):
    """Arrivals, blocked drivers, delayed drivers and minutes waited, by the hour of the day: (4, 24)."""
    order, free, leaving, counts = np.argsort(times), [0.0] * station.chargers, [], np.zeros((4, 24))
    for now, stay in zip(times[order].tolist(), stays[order].tolist(), strict=True):
        while leaving and leaving[0] <= now:
            heapq.heappop(leaving)
        hour = int(now) % 24
        counts[0, hour] += 1
        if len(leaving) >= station.chargers + station.waiting_places:
            counts[1, hour] += 1
            continue
        start = max(now, heapq.heappop(free))
        heapq.heappush(free, start + stay)
        heapq.heappush(leaving, start + stay)
        counts[2, hour] += start > now
        counts[3, hour] += 60 * (start - now)
    return counts


def service_of(counts):
    """The worst service among the hours that have more than 1% of the arrivals."""
    arrived, blocked, delayed, minutes = counts[:, counts[0] > 0.01 * counts[0].sum()]
    qos = 1 - (0.75 * blocked + 0.25 * delayed) / arrived
    return Service((1 - blocked / arrived).min(), (minutes / (arrived - blocked)).max(), qos.min())


def worst_hour(station, times, stays, pooled=False):
    counts = counts_by_hour(station, times, stays)
    return service_of(counts.sum(axis=1, keepdims=True) if pooled else counts)
