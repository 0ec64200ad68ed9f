"""Demand and price by station and hour: the rows of the regression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

WEEK = 168
_OUTAGE_HOURS, _OUTAGE_GAPS = 72, 20  # a silence is an outage if longer than both, the second in mean gaps
_LEAST_EXPOSURE = 1 / 120  # logs that round to the minute can show a session in an hour with no time of room
_STRAY_SHARE = 0.005


class Tariff(NamedTuple):
    """A price that holds from each time until the next. Times are hours since 1970, and NaN is an unknown price."""

    times: np.ndarray
    prices: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the price at each of the times."""
        return np.append(np.nan, self.prices)[np.searchsorted(self.times, times, "right")]


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows sorted by station and hour. An hour in which the price changed has a row for each price."""

    station: np.ndarray
    """The station's number."""
    hour: np.ndarray
    """Whole hours since 1970 on the local clock."""
    demand: np.ndarray
    """Sessions or energy."""
    exposure: np.ndarray
    """The hours in which there was room."""
    price: np.ndarray
    occupancy: np.ndarray
    """How busy the station was as the hour began, in any unit."""
    counted: bool = True
    """Whether `demand` counts sessions."""
    from_sessions: bool = False
    """Whether the rows come from a log, in which each arrival shortens the exposure that follows it."""
    price_noise: float = 0.0
    """The variance of the error in the logarithm of `price`."""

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


def session_panel(sessions: pd.DataFrame, capacities: Mapping[str, int], tariffs: Mapping[str, Tariff]) -> Panel:
    """Count the arrivals that came while there was room and the price was known, and the hours for which that held.

    Args:
        sessions: Those of a `ChargingLog`.
        capacities: The vehicles that each station can hold. By default, the most that the log shows at once.
        tariffs: By station. Stations are numbered in this order, and those without a tariff are left out.
    """
    arrivals = hours_since_1970(sessions["arrival"])
    ends = hours_since_1970(sessions["start"]) + sessions["stay_hours"].to_numpy() - 1e-6
    rows_of = sessions.groupby("station").indices
    parts = []
    for number, (name, tariff) in enumerate(tariffs.items()):
        rows = rows_of[name]
        columns = _station_rows(np.sort(arrivals[rows]), np.sort(ends[rows]), capacities.get(name), tariff)
        parts.append((np.full(len(columns[0]), number), *columns))
    station, hour, demand, exposure, price, occupancy = map(np.concatenate, zip(*parts, strict=True))
    return Panel(station, hour, demand, exposure, price, occupancy, from_sessions=True)


def _station_rows(
    arrivals: np.ndarray, ends: np.ndarray, capacity: int | None, tariff: Tariff
) -> tuple[np.ndarray, ...]:
    def present(times: np.ndarray) -> np.ndarray:
        return np.searchsorted(arrivals, times, "right") - np.searchsorted(ends, times, "right")

    found_present = np.arange(len(arrivals)) - np.searchsorted(ends, arrivals, "right")
    capacity = capacity or _capacity(found_present)
    edges = np.concatenate([np.arange(np.ceil(arrivals[0]), arrivals[-1]), arrivals, ends, tariff.times])
    edges = np.unique(edges[(edges >= arrivals[0]) & (edges <= arrivals[-1])])
    gaps = np.diff(arrivals, prepend=arrivals[0])
    in_service = gaps <= max(_OUTAGE_HOURS, _OUTAGE_GAPS * gaps.mean())  # in the gap before each arrival
    has_room = (present(edges[:-1]) < capacity) & in_service[np.searchsorted(arrivals, edges[:-1], "right")]
    counted = ((found_present < capacity) & in_service)[1:]  # the first arrival only starts the clock

    times = np.concatenate([edges[:-1][has_room], arrivals[1:][counted]])
    lengths = np.concatenate([np.diff(edges)[has_room], np.zeros(counted.sum())])
    prices = tariff.at(times)
    known = np.isfinite(prices)
    levels, level = np.unique(prices[known], return_inverse=True)
    keys, row = np.unique(times[known].astype(int) * len(levels) + level, return_inverse=True)
    hour, level = np.divmod(keys, max(len(levels), 1))
    exposure = np.maximum(np.bincount(row, lengths[known]), _LEAST_EXPOSURE)
    return hour, np.bincount(row, lengths[known] == 0), exposure, levels[level], present(hour - 1e-7) / capacity


def _capacity(found_present: np.ndarray) -> int:
    """Return the most vehicles at once, leaving out levels so rare that they must be overlapping records."""
    arrivals_finding = np.bincount(found_present.clip(0))
    capacity = len(arrivals_finding)
    while capacity > 1 and arrivals_finding[capacity - 1] < _STRAY_SHARE * arrivals_finding[capacity - 2]:
        capacity -= 1
    return capacity
