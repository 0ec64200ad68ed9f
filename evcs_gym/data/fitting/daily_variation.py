"""How much demand varies from day to day, beyond the chance in any count of arrivals."""

import math
from typing import Any

import numpy as np

from evcs_gym.data.fitting.service_days import days_in_service
from evcs_gym.data.fitting.stations import StationLog
from evcs_gym.data.periods import Period
from evcs_gym.scenario import Demand

_LEVELS = 20


def daily_variation(stations: list[StationLog], period: Period) -> dict[str, Any]:
    """The `daily_levels` and the `station_daily_cv` of the scenario's demand.

    Both come from the variance of the days' counts less their mean, which is the variance of Poisson counts. The days
    of an outage, and those before a station opened, are not its days of low demand.
    """
    daily = np.array([station.exposure.counts.sum(axis=1) for station in stations], float)
    arrivals = [station.sessions["arrives"].to_numpy() for station in stations]
    network_runs = days_in_service(np.concatenate(arrivals), period.days)[None]
    mean, deviation = (rows[0] for rows in _deviations(daily.sum(axis=0, keepdims=True), network_runs, period))
    if not mean.any():
        return {}
    means, deviations = _deviations(daily, np.array([days_in_service(own, period.days) for own in arrivals]), period)
    # A variance has two unknown parts: that of the factor on all stations, and that of each station's own factor.
    excess = [(deviation**2 - mean).sum(), (deviations**2 - means).sum()]
    squares = [(mean**2).sum(), (means**2).sum()]
    shared = max(excess[0] / squares[0], 0.0)
    if len(stations) > 1 and squares[0] > squares[1]:
        shared = min(shared, max((excess[0] - excess[1]) / (squares[0] - squares[1]), 0.0))
    own = max((excess[0] - shared * squares[0]) / max(squares[1], 1e-9) / (1 + shared), 0.0)
    levels = _levels(deviation[mean > 0] / mean[mean > 0], mean[mean > 0] ** 2, shared) if shared > 1e-4 else ()
    return {"daily_levels": levels, "station_daily_cv": round(min(math.sqrt(own), 2.0), 3)}


def _deviations(counts: np.ndarray, running: np.ndarray, period: Period) -> tuple[np.ndarray, np.ndarray]:
    """For each row and day, the mean count of the running days of its kind, and the day's distance from that mean."""
    means, deviations = np.zeros((2, *counts.shape))
    for kind in (period.weekend, ~period.weekend):
        days = (running & kind).sum(axis=1, keepdims=True)
        counted = running & kind & (days > 1)
        mean = counted * (counts * counted).sum(axis=1, keepdims=True) / days.clip(1)
        means += mean
        deviations += (counts * counted - mean) * np.sqrt(days / (days - 1).clip(1))  # Bessel's correction
    return means, deviations


def _levels(relative: np.ndarray, weights: np.ndarray, variance: float) -> list[float]:
    """Factors with mean 1 and this variance, in the shape of the days' relative deviations, holidays and all."""
    shape = np.quantile(relative, (np.arange(_LEVELS) + 0.5) / _LEVELS, weights=weights, method="inverted_cdf")
    levels = np.maximum(1 + (shape - shape.mean()) * math.sqrt(variance) / max(shape.std(), 1e-9), 0)
    return (levels / levels.mean()).round(3).tolist()


def after_growth(demand: Demand, growth: float) -> Demand:
    """The variation between days of `growth` independent copies of the demand, which is how a replay grows too."""
    damping = 1 / math.sqrt(max(growth, 1))
    levels = [round(1 + (level - 1) * damping, 3) for level in demand.daily_levels]
    return demand.replace(daily_levels=levels, station_daily_cv=round(demand.station_daily_cv * damping, 3))
