"""Hourly load from a log, and windows of load and sun."""

from dataclasses import replace

import numpy as np

from evcs_gym.data import ChargingLog, Hourly
from evcs_gym.errors import InputError
from evcs_gym.scenario import Station

WHOLE_YEAR_DAYS = 360
"""A table of this many days counts as covering every time of year."""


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
    hours = np.fmin(charging, sessions["stay_hours"]).to_numpy().clip(1e-3)
    kw = sessions["energy_kwh"].fillna(charging * station.power_kw).to_numpy() / hours / station.efficiency
    starts = sessions["start"].to_numpy()
    first, last = np.array([starts.min(), starts.max()], "datetime64[D]")
    days = np.arange(first, last + 1)
    # The power changes where a session begins or ends, so the energy since the first midnight is piecewise linear.
    begin = (starts - first) / np.timedelta64(1, "h")
    moments = np.concatenate([begin, begin + hours])
    order = np.argsort(moments)
    power = np.cumsum(np.concatenate([kw, -kw])[order])
    energy = np.append(0, np.cumsum(power[:-1] * np.diff(moments[order])))
    by_hour = np.diff(np.interp(np.arange(24 * len(days) + 1), moments[order], energy))
    return Hourly(log.source, days, by_hour.reshape(-1, 24).clip(0))


def split(trace: Hourly, least_days: int) -> tuple[Hourly, Hourly] | None:
    """Split a trace into the days to size on and the last third, up to a year, to hold back.

    Both parts get at least `least_days`. The result is None if the trace is too short for that.
    """
    held = max(min(len(trace.days) // 3, 365), least_days)
    if len(trace.days) - held < least_days:
        return None
    return (
        replace(trace, days=trace.days[:-held], values=trace.values[:-held]),
        replace(trace, days=trace.days[-held:], values=trace.values[-held:]),
    )


def windows(
    load: Hourly, sun: Hourly, count: int, days: int, generator: np.random.Generator, *, dated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Sample windows of load and of sun, each (count, 24 × days). A window that passes a trace's end wraps around.

    A `dated` load meets the sun of its own time of year, if the table of sun covers a year.
    """
    load_starts = generator.integers(len(load.days), size=count)
    rank = generator.random((count, len(sun.days)))  # each window of sun starts on the day of its lowest rank
    if dated and len(sun.days) >= WHOLE_YEAR_DAYS:
        rank += np.abs((load.day_of_year[load_starts, None] - sun.day_of_year + 182) % 365 - 182)
    return _windows_from(load, load_starts, days), _windows_from(sun, rank.argmin(axis=1), days)


def _windows_from(trace: Hourly, starts: np.ndarray, days: int) -> np.ndarray:
    return trace.values[(starts[:, None] + np.arange(days)) % len(trace.days)].reshape(len(starts), -1)
