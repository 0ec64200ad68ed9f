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
    """Return the `daily_levels` and the `station_daily_cv` of the scenario's demand.

    Both come from the variance of the days' counts less their mean, which is the variance of Poisson counts. The days
    of an outage, and those before a station opened, are not its days of low demand.
    """
    daily = np.array([station.daily_sessions for station in stations], float)
    arrivals = np.concatenate([station.sessions["arrives"] for station in stations])
    network_in_service = days_in_service(arrivals, period.days)
    (network_mean,), (network_deviation,) = _deviations(daily.sum(axis=0)[None], network_in_service[None], period)
    if not network_mean.any():
        return {}
    means, deviations = _deviations(daily, np.array([station.in_service for station in stations]), period)

    # Let `shared` be the variance of the factor on all stations, and `own` that of each station's own factor. Then
    #   network_excess  = shared × network_squares  + own × (1 + shared) × stations_squares
    #   stations_excess = shared × stations_squares + own × (1 + shared) × stations_squares
    network_excess = (network_deviation**2 - network_mean).sum()
    stations_excess = (deviations**2 - means).sum()
    network_squares = (network_mean**2).sum()
    stations_squares = (means**2).sum()
    shared = max(network_excess / network_squares, 0.0)
    if len(stations) > 1 and network_squares > stations_squares:
        shared = min(shared, max((network_excess - stations_excess) / (network_squares - stations_squares), 0.0))
    own = max((network_excess - shared * network_squares) / max(stations_squares, 1e-9) / (1 + shared), 0.0)

    levels = []
    if shared > 1e-4:
        counted = network_mean > 0
        levels = _levels(network_deviation[counted] / network_mean[counted], network_mean[counted] ** 2, shared)
    return {"daily_levels": levels, "station_daily_cv": round(min(math.sqrt(own), 2.0), 3)}


def _deviations(counts: np.ndarray, running: np.ndarray, period: Period) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each row and day, the mean count of the `running` days of its kind, and the day's deviation."""
    means, deviations = np.zeros((2, *counts.shape))
    for kind in (period.weekend, ~period.weekend):
        days = (running & kind).sum(axis=1, keepdims=True)
        counted = running & kind & (days > 1)
        mean = counted * (counts * counted).sum(axis=1, keepdims=True) / days.clip(1)
        means += mean
        deviations += (counts * counted - mean) * np.sqrt(days / (days - 1).clip(1))  # Bessel's correction
    return means, deviations


def _levels(relative: np.ndarray, weights: np.ndarray, variance: float) -> list[float]:
    """Return factors with mean 1 and the given variance, distributed like the days' relative deviations."""
    shape = np.quantile(relative, (np.arange(_LEVELS) + 0.5) / _LEVELS, weights=weights, method="inverted_cdf")
    levels = np.maximum(1 + (shape - shape.mean()) * math.sqrt(variance) / max(shape.std(), 1e-9), 0)
    return (levels / levels.mean()).round(3).tolist()


def after_growth(demand: Demand, growth: float) -> Demand:
    """Return the demand with the variation between days of `growth` independent copies of it, as in a replay."""
    damping = 1 / math.sqrt(max(growth, 1))
    levels = [round(1 + (level - 1) * damping, 3) for level in demand.daily_levels]
    return demand.replace(daily_levels=levels, station_daily_cv=round(demand.station_daily_cv * damping, 3))
