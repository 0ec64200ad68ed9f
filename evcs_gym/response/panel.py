"""Demand and price by station and hour: the rows of the regression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.capacity import most_at_once

WEEK = 168
"""The hours in a week."""

# A gap between sessions is an outage if it is longer than both so many hours and so many of the station's mean gaps.
_OUTAGE_HOURS = 72
_OUTAGE_GAPS = 20
_LEAST_EXPOSURE = 1 / 120  # logs that round to the minute can show a session in an hour with no time of room

_CATCH_UP_HOURS = 0.5  # a shorter time constant removes more bias, but makes the weights vary more
_LONGEST_FULL_TIME = 5.0  # in mean times full; more is not made up for, as it may be a session that was never closed


class Tariff(NamedTuple):
    """A price that holds from each time until the next. Times are hours since 1970, and NaN is an unknown price."""

    times: np.ndarray
    prices: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the price at each of the times."""
        return np.append(np.nan, self.prices)[np.searchsorted(self.times, times, "right")]

    def mean_over(self, starts: np.ndarray, hours: float) -> np.ndarray:
        """Return the mean price in the given number of hours from each start, or NaN if part of it is unknown."""
        means = self.at(starts)
        first_change = np.searchsorted(self.times, starts + 1e-6)
        last_change = np.searchsorted(self.times, starts + hours - 1e-6)
        for row in np.flatnonzero(last_change > first_change):
            edges = np.concatenate([[starts[row]], self.times[first_change[row] : last_change[row]]])
            means[row] = np.average(self.at(edges), weights=np.diff(edges, append=starts[row] + hours))
        return means


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows sorted by station and hour. An hour in which the price changed has a row for each price."""

    station: np.ndarray
    """The station's number."""
    hour: np.ndarray
    """Whole hours since 1970 on the local clock."""
    demand: np.ndarray
    """Sessions or energy. A log's sessions may be weighted, as `session_panel` describes."""
    exposure: np.ndarray
    """The hours in which there was room, with the same weights."""
    price: np.ndarray
    """The posted price, in any unit."""
    occupancy: np.ndarray
    """How busy the station was as the hour began, in any unit."""
    counted: bool = True
    """Whether `demand` counts sessions."""
    from_sessions: bool = False
    """Whether the rows come from a log, in which each arrival shortens the exposure that follows it."""
    sessions: int = 0
    """The number of that log's sessions that were counted."""
    price_noise: float = 0.0
    """The variance of the error in the logarithm of `price`."""
    blocked_share: float = 0.0
    """The estimated share of drivers who found no room, and so are not in that log."""

    def __len__(self) -> int:
        return len(self.hour)

    def rows(self, chosen: np.ndarray) -> "Panel":
        """Return the rows that a mask or an array of indices chooses."""
        arrays = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    @property
    def station_hour(self) -> np.ndarray:
        """A label for each pair of a station and an hour of the week."""
        return self.station * WEEK + self.hour % WEEK

    @property
    def station_day(self) -> np.ndarray:
        """A number from 0 for each pair of a station and a date."""
        return np.unique(self.station * 2**32 + self.period(24), return_inverse=True)[1]

    def period(self, hours: int) -> np.ndarray:
        """Return each row's period of the given length. Weeks begin on Monday, and 1970 began on a Thursday."""
        return (self.hour + 72) // hours

    def later(self, values: np.ndarray, hours: int) -> np.ndarray:
        """Return the values that each row's station has some hours later, or NaN where it has no such row."""
        keys = self.station * 2**32 + self.hour
        found = np.searchsorted(keys, keys + hours).clip(max=len(keys) - 1)
        return np.where(keys[found] == keys + hours, values[found], np.nan)


def hours_since_1970(times: pd.Series) -> np.ndarray:
    """Return a column of times as the hours that tariffs and panels use."""
    return times.to_numpy("datetime64[ms]").astype("int64") / 3.6e6


class _Rows(NamedTuple):
    """The columns of a log's panel, with the demand and the exposure both as they are and weighted."""

    hour: np.ndarray
    price: np.ndarray
    occupancy: np.ndarray
    sessions: np.ndarray
    open_hours: np.ndarray
    weighted_sessions: np.ndarray
    weighted_hours: np.ndarray


def session_panel(
    sessions: pd.DataFrame, capacities: Mapping[str, int], tariffs: Mapping[str, Tariff], *, weighted: bool
) -> Panel:
    """Count the arrivals that came while there was room and the price was known, and the hours for which that held.

    Args:
        sessions: Those of a `ChargingLog`.
        capacities: The vehicles that each station can hold. By default, the most that the log shows at once.
        tariffs: By station. Stations are numbered in this order, and those without a tariff are left out.
        weighted: Whether arrivals and hours count for more just after a station was full, until that time is made
            up. A station has the least room on busy days with low prices. Unweighted, those days count for too
            little, which understates the elasticity.
    """
    arrivals = hours_since_1970(sessions["arrival"])
    ends = hours_since_1970(sessions["start"]) + sessions["stay_hours"].to_numpy() - 1e-6
    indices = sessions.groupby("station").indices
    parts = []
    for name, tariff in tariffs.items():
        own = indices[name]
        parts.append(_station_rows(np.sort(arrivals[own]), np.sort(ends[own]), capacities.get(name), tariff))
    rows = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
    counted = int(rows.sessions.sum())
    return Panel(
        station=np.repeat(np.arange(len(parts)), [len(part.hour) for part in parts]),
        hour=rows.hour,
        demand=rows.weighted_sessions if weighted else rows.sessions,
        exposure=np.maximum(rows.weighted_hours if weighted else rows.open_hours, _LEAST_EXPOSURE),
        price=rows.price,
        occupancy=rows.occupancy,
        from_sessions=True,
        sessions=counted,
        blocked_share=float(1 - counted / rows.weighted_sessions.sum()) if counted else 0.0,
    )


def _station_rows(arrivals: np.ndarray, ends: np.ndarray, capacity: int | None, tariff: Tariff) -> _Rows:
    """Return one station's rows, from the sorted times of its arrivals and ends."""

    def present(times: np.ndarray) -> np.ndarray:
        return np.searchsorted(arrivals, times, "right") - np.searchsorted(ends, times, "right")

    if not capacity:
        capacity = most_at_once(arrivals, ends)
    gaps = np.diff(arrivals, prepend=arrivals[0])
    in_service = gaps <= max(_OUTAGE_HOURS, _OUTAGE_GAPS * gaps.mean())  # in the gap before each arrival
    found_present = np.arange(len(arrivals)) - np.searchsorted(ends, arrivals, "right")
    counted = arrivals[1:][((found_present < capacity) & in_service)[1:]]  # the first arrival only starts the clock

    # Neither the hour, the price nor the number of vehicles changes from one edge to the next.
    edges = np.concatenate([np.arange(np.ceil(arrivals[0]), arrivals[-1]), arrivals, ends, tariff.times])
    edges = np.unique(edges[(edges >= arrivals[0]) & (edges <= arrivals[-1])])
    starts = edges[:-1]
    full = present(starts) >= capacity
    has_room = ~full & in_service[np.searchsorted(arrivals, starts, "right")]
    weighted_hours, weight_at_edge = _catch_up_weights(np.diff(edges), full)

    # An event is a stretch with room or a counted arrival. Those of one hour and price add up to a row.
    times = np.concatenate([starts[has_room], counted])
    is_arrival = np.arange(len(times)) >= has_room.sum()
    hours = np.pad(np.diff(edges)[has_room], (0, len(counted)))
    weights = np.concatenate([weighted_hours[has_room], weight_at_edge[np.searchsorted(edges, counted)]])
    prices = tariff.at(times)
    known = np.isfinite(prices)
    levels, level = np.unique(prices[known], return_inverse=True)
    keys, row = np.unique(times[known].astype(int) * len(levels) + level, return_inverse=True)
    hour, level = np.divmod(keys, max(len(levels), 1))
    return _Rows(
        hour=hour,
        price=levels[level],
        occupancy=present(hour - 1e-7) / capacity,
        sessions=np.bincount(row, is_arrival[known]),
        open_hours=np.bincount(row, hours[known]),
        weighted_sessions=np.bincount(row, np.where(is_arrival, weights, 0)[known]),
        weighted_hours=np.bincount(row, np.where(is_arrival, 0, weights)[known]),
    )


def _catch_up_weights(lengths: np.ndarray, full: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weight a station's time with room so that it adds up to the whole time, however often the station is full.

    While the station is full, a backlog of unobserved hours builds up. While it has room, the backlog decays with the
    time constant τ, and the weight is 1 + backlog ÷ τ. The weight depends on the past alone, so the weighted arrivals
    still have the mean rate × weighted hours.

    Args:
        lengths: The hours of successive stretches of time.
        full: Whether the station is full in each.

    Returns:
        The weighted hours of each stretch with room, and the weight at each edge of the stretches.
    """
    weight_at_edge = np.ones(len(lengths) + 1)
    room = np.flatnonzero(~full)
    full_before = np.diff(np.cumsum(lengths * full)[room], prepend=0)  # the hours just before each stretch with room
    if not full_before.any():
        return lengths, weight_at_edge
    mean_full_time = full_before[full_before > 0].mean()
    tau = max(_CATCH_UP_HOURS, mean_full_time)
    decay = lengths[room] / tau
    decay_so_far = np.cumsum(decay) - decay
    with np.errstate(divide="ignore"):  # logarithms keep the sum of decaying terms from overflowing
        added = np.log(np.minimum(full_before, _LONGEST_FULL_TIME * mean_full_time))
    backlog = np.exp(np.logaddexp.accumulate(added + decay_so_far) - decay_so_far)  # as each stretch begins
    weighted_hours = lengths.copy()
    weighted_hours[room] -= backlog * np.expm1(-decay)
    weight_at_edge[room + 1] += backlog * np.exp(-decay) / tau
    return weighted_hours, weight_at_edge
