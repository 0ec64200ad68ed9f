"""What both models find out about a station: its size, its days in service and its arrival rates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.arrivals import Exposure, exposure_of
from evcs_gym.data.fitting.capacity import Capacity, capacity_of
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
    """Those of the period."""
    capacity: Capacity
    exposure: Exposure

    def summary(self, rates: np.ndarray, kinds: np.ndarray, power_kw: float, service_ks: float) -> StationFit:
        """The goodness of fit of `rates` (kinds of day, slots), where `kinds` (kinds of day, days) marks their days."""
        stay, exposure = self.sessions["stay_hours"].to_numpy(), self.exposure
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
    """Of the Scenario."""
    stations: list[dict[str, Any]] = field(default_factory=list)
    summaries: list[StationFit] = field(default_factory=list)
    distrusted: list[str] = field(default_factory=list)
    """The stations at which less than half of a large correction for blocking was trusted."""
    notes: list[str] = field(default_factory=list)

    def add(self, station: StationLog, fields: dict[str, Any], summary: StationFit, trust: float) -> None:
        size = {"chargers": station.capacity.chargers, "waiting_places": station.capacity.waiting_places}
        self.stations.append({"name": station.name} | size | fields)
        self.summaries.append(summary)
        if trust < 0.5 and station.exposure.full_share > 0.2:
            self.distrusted.append(station.name)


def station_logs(sessions: pd.DataFrame, period: Period, slot_minutes: int) -> list[StationLog]:
    """Each station that has a session in the period. Earlier sessions count while they hold their chargers."""
    start = hours_since(period.first, sessions["start"])
    # A charger is free for a session that starts at the instant when another ends.
    times = {"arrives": hours_since(period.first, sessions["arrival"]), "starts": start}
    rows = sessions.assign(**times, ends=start + sessions["stay_hours"] - 1e-6)
    rows = rows[(rows["arrives"] < 24 * period.days) & (rows["ends"] > 24 * min(period.days - _CAPACITY_DAYS, 0))]
    stations = []
    for name, own in rows.groupby("station"):
        if (own["arrives"] >= 0).any():
            capacity = capacity_of(own)
            exposure = exposure_of(
                own["arrives"].to_numpy(), own["ends"].to_numpy(), capacity.room, period, slot_minutes
            )
            stations.append(StationLog(str(name), own[own["arrives"] >= 0], capacity, exposure))
    return stations


def ks_distance(probabilities: np.ndarray) -> float:
    """The largest gap between the fitted and the observed distribution functions."""
    gaps = np.arange(1, len(probabilities) + 1) / len(probabilities) - np.sort(probabilities)
    return float(max(gaps.max(), 1 / len(probabilities) - gaps.min()))


def rounded(values: np.ndarray | float, digits: int = 5) -> Any:
    """To so many significant digits, which keeps a scenario file short."""
    if np.ndim(values):
        return [float(f"{value:.{digits}g}") for value in np.asarray(values)]
    return float(f"{values:.{digits}g}")
