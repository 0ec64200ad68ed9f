"""Hourly load from a log, and windows of load and sun."""

from dataclasses import replace

import numpy as np

from evcs_gym.data import ChargingLog, Hourly
from evcs_gym.errors import InputError
from evcs_gym.scenario import Station


def load_from_log(log: ChargingLog, station: Station) -> Hourly:
    """Return a station's hourly load. A session draws evenly while it charges, or else over its whole stay.

    Raises:
        InputError: If the log has no session at the station.
    """
    sessions = log.sessions[log.sessions["station"] == station.name]
    if sessions.empty:
        raise InputError(
            f"{log.source}: has no session at {station.name!r}; use the log that the scenario was fitted to"
        )
    charging = sessions["charging_hours"].where(sessions["charging_hours"] > 0, sessions["stay_hours"])
    starts, hours = sessions["start"].to_numpy(), np.fmin(charging, sessions["stay_hours"]).to_numpy().clip(1e-3)
    first, last = np.array([starts.min(), starts.max()], "datetime64[D]")
    begin = (starts - first) / np.timedelta64(1, "h")
    kw = sessions["energy_kwh"].fillna(charging * station.power_kw).to_numpy() / hours / station.efficiency
    moments = np.concatenate([begin, begin + hours])
    order, days = np.argsort(moments), np.arange(first, last + 1)
    power = np.cumsum(np.concatenate([kw, -kw])[order])
    energy = np.append(0, np.cumsum(power[:-1] * np.diff(moments[order])))
    by_hour = np.diff(np.interp(np.arange(24 * len(days) + 1), moments[order], energy))
    return Hourly(log.source, days, by_hour.reshape(-1, 24).clip(0))


def split(trace: Hourly, least_days: int) -> tuple[Hourly, Hourly] | None:
    """Split a trace into the days to size on and the last ones to hold back; None if either is under `least_days`."""
    held = max(min(len(trace.days) // 3, 365), least_days)
    if len(trace.days) - held < least_days:
        return None
    first, second = (
        replace(trace, days=trace.days[part], values=trace.values[part]) for part in (slice(-held), slice(-held, None))
    )
    return first, second


def windows(
    load: Hourly, sun: Hourly, count: int, days: int, generator: np.random.Generator, *, dated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Sample windows of load and of sun, each (count, 24 × days). A window that passes a trace's end wraps around.

    A `dated` load meets the sun of its own time of year.
    """
    starts = generator.integers(len(load.days), size=count)
    apart = np.abs((load.day_of_year[starts, None] - sun.day_of_year + 182) % 365 - 182)
    whole_year = len(sun.days) >= 360
    sun_starts = (apart * (dated and whole_year) + generator.random(apart.shape)).argmin(axis=1)
    loads, suns = (
        trace.values[(first[:, None] + np.arange(days)) % len(trace.days)].reshape(count, -1)
        for trace, first in ((load, starts), (sun, sun_starts))
    )
    return loads, suns
