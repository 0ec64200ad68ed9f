"""What both models find out about a station: its size, its days in service and its arrival rates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.arrivals import Exposure, exposure_of
from evcs_gym.data.fitting.capacity import Capacity, capacity_of
from evcs_gym.data.fitting.service_days import days_in_service
from evcs_gym.data.periods import Period, hours_since

_CAPACITY_DAYS = 182  # a shorter period may never fill a station, so its size is read from at least so many days


@dataclass(frozen=True)
class StationFit:
    """What the fit found at one station. A Kolmogorov-Smirnov (KS) distance of 0 is a perfect fit.

    Attributes:
        station: Its name.
        sessions: Its sessions in the period.
        days_open: The days over which its demand is averaged.
        chargers: The vehicles that it can charge at once.
        waiting_places: The most vehicles that the log shows waiting.
        mean_service_minutes: The mean stay.
        power_kw: Its `power_kw` in the scenario.
        blocked_share: The estimated share of drivers who found no room, and so are not in the log.
        arrivals_ks: The KS distance of the gaps between arrivals, rescaled by the fitted rates, from the exponential.
        service_ks: The KS distance of the stays from the fitted distribution.
        service_cv2: The squared coefficient of variation of the stays, which is 1 if they are exponential.

    Example:
        >>> from evcs_gym.data import fit_scenario, read_log
        >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
        >>> (station,) = fit_scenario(log).stations
        >>> station.sessions, station.chargers, station.mean_service_minutes
        (84, 1, 180.0)
    """

    station: str
    sessions: int
    days_open: float
    chargers: int
    waiting_places: int
    mean_service_minutes: float
    power_kw: float
    blocked_share: float
    arrivals_ks: float
    service_ks: float
    service_cv2: float


@dataclass(frozen=True, eq=False)
class StationLog:
    """One station's part of the log."""

    name: str
    sessions: pd.DataFrame
    """The sessions of the period, with the hours since it began at which each `arrives`, `starts` and `ends`."""
    capacity: Capacity
    exposure: Exposure
    in_service: np.ndarray
    """Whether the station was in service on each day of the period."""

    @property
    def daily_sessions(self) -> np.ndarray:
        """The number of sessions on each day of the period."""
        return self.exposure.counts.sum(axis=1)

    def summary(self, rates: np.ndarray, kinds: np.ndarray, power_kw: float, service_ks: float) -> StationFit:
        """Return how well `rates` (kinds of day, slots) fit. The mask `kinds` (kinds of day, days) has their days."""
        stay = self.sessions["stay_hours"].to_numpy()
        exposure = self.exposure
        arrivals = float(kinds.sum(axis=1) @ rates.sum(axis=1)) * exposure.slot_hours
        return StationFit(
            station=self.name,
            sessions=len(stay),
            days_open=float(kinds.sum()),
            chargers=self.capacity.chargers,
            waiting_places=self.capacity.waiting_places,
            mean_service_minutes=float(60 * stay.mean()),
            power_kw=power_kw,
            blocked_share=max(1 - len(stay) / arrivals, 0.0),
            arrivals_ks=ks_distance(1 - np.exp(-exposure.rescaled_gaps(kinds.T @ rates))),
            service_ks=service_ks,
            service_cv2=float(stay.var() / stay.mean() ** 2),
        )


@dataclass(eq=False)
class ModelFit:
    """What a model makes of the stations' logs, before prices are added."""

    fields: dict[str, Any]
    """The fields of the Scenario that the model sets."""
    stations: list[dict[str, Any]] = field(default_factory=list)
    """The fields of each Station."""
    summaries: list[StationFit] = field(default_factory=list)
    distrusted: list[str] = field(default_factory=list)
    """The stations at which less than half of a large correction for blocking was trusted."""
    notes: list[str] = field(default_factory=list)

    def add(self, station: StationLog, fields: dict[str, Any], summary: StationFit, trust: float) -> None:
        """Add a station. `trust` is the share of the correction for blocking that its rates include."""
        size = {"chargers": station.capacity.chargers, "waiting_places": station.capacity.waiting_places}
        self.stations.append({"name": station.name} | size | fields)
        self.summaries.append(summary)
        if trust < 0.5 and station.exposure.full_share > 0.2:
            self.distrusted.append(station.name)


def station_logs(sessions: pd.DataFrame, period: Period, slot_minutes: int) -> list[StationLog]:
    """Return each station that has a session in the period. Earlier sessions count while they hold their chargers."""
    starts = hours_since(period.first, sessions["start"])
    ends = starts + sessions["stay_hours"] - 1e-6  # a charger is free for a session that starts as another ends
    rows = sessions.assign(arrives=hours_since(period.first, sessions["arrival"]), starts=starts, ends=ends)
    rows = rows[(rows["arrives"] < 24 * period.days) & (rows["ends"] > 24 * min(period.days - _CAPACITY_DAYS, 0))]
    stations = []
    for name, own in rows.groupby("station"):
        arrives = own["arrives"].to_numpy()
        inside = arrives >= 0
        if inside.any():
            capacity = capacity_of(own)
            exposure = exposure_of(arrives, own["ends"].to_numpy(), capacity.room, period, slot_minutes)
            in_service = days_in_service(arrives[inside], period.days)
            stations.append(StationLog(str(name), own[inside], capacity, exposure, in_service))
    return stations


def ks_distance(probabilities: np.ndarray) -> float:
    """Return the Kolmogorov-Smirnov distance, given the fitted distribution function's value at each observation."""
    gaps = np.arange(1, len(probabilities) + 1) / len(probabilities) - np.sort(probabilities)
    return float(max(gaps.max(), 1 / len(probabilities) - gaps.min()))


def rounded(values: np.ndarray | float, digits: int = 5) -> Any:
    """Round a number, or an array into a list, to significant digits. This keeps a scenario file short."""
    if np.ndim(values):
        return [float(f"{value:.{digits}g}") for value in np.asarray(values).tolist()]
    return float(f"{values:.{digits}g}")
