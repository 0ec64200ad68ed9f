"""The Markov model (Rouhani, section 3.4): one distribution of stays a station, and days that start empty."""

import math
from typing import Any

import numpy as np

from evcs_gym.data.charging_times import FAST_KW
from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.fitting.service_days import MONTH_DAYS
from evcs_gym.data.fitting.stations import ModelFit, StationLog, ks_distance, rounded
from evcs_gym.data.periods import Period

_QUANTILES = 200


def fit_markov(stations: list[StationLog], period: Period, options: FitOptions) -> ModelFit:
    """Fit the model. Each station's demand is averaged over its days in service, up to a total that the network had."""
    dilutions = _dilutions(stations)
    fit = ModelFit({"days": 7 if options.weekends else 1})
    for station, dilution in zip(stations, dilutions, strict=True):
        kinds = station.in_service[None]
        if options.weekends:
            kinds = np.array([~period.weekend, period.weekend]) & station.in_service
        rates, trust = station.exposure.rates(kinds)
        stay = station.sessions["stay_hours"].to_numpy()
        kwh = station.sessions["energy_kwh"].sum()
        # Vehicles often stay after charging ends, so this is the mean power while plugged in.
        power_kw = float(kwh / stay.sum()) if kwh > 0 else options.power_kw
        service, service_ks = _service(stay * 60, options.service)
        profiles = rates * dilution * options.growth
        fields = {
            "kind": "fast" if power_kw > FAST_KW else "parking",
            "mean_service_minutes": rounded(60 * stay.mean()),
            "service": service,
            "power_kw": rounded(power_kw),
            "arrivals_per_hour": rounded(profiles[0]),
            "weekend_arrivals_per_hour": rounded(profiles[1]) if options.weekends else None,
        }
        fit.add(station, fields, station.summary(rates, kinds, power_kw, service_ks), trust)
    if dilutions.min() < 1:
        fit.notes.append(
            "Together, the stations on their own days in service would have more sessions than the network had in any "
            "four weeks. Those that were not always in service have been scaled down to that level."
        )
    return fit


def _dilutions(stations: list[StationLog]) -> np.ndarray:
    """Return the factors on the stations' rates that keep their total within that of the busiest four weeks.

    Stations that were never in service together, such as one under two names, would otherwise add up their demand.
    """
    daily = np.array([station.daily_sessions for station in stations])
    window = min(MONTH_DAYS, daily.shape[1])
    busiest = np.convolve(daily.sum(axis=0), np.ones(window), "valid").max() / window
    per_day_in_service = daily.sum(axis=1) / [station.in_service.sum() for station in stations]
    if per_day_in_service.sum() <= busiest + 2 * math.sqrt(busiest / window):  # within the noise of a count
        return np.ones(len(stations))
    per_day = daily.mean(axis=1)
    kept = max(busiest - per_day.sum(), 0) / (per_day_in_service - per_day).sum()
    return (per_day + kept * (per_day_in_service - per_day)) / per_day_in_service


def _service(minutes: np.ndarray, distribution: str) -> tuple[dict[str, Any], float]:
    """Return the scenario's `service` table, and its Kolmogorov-Smirnov distance from the stays."""
    mean = minutes.mean()
    if distribution == "lognormal":
        from scipy.special import ndtr

        cv = float(np.clip(minutes.std() / mean, 1e-3, 10))
        sigma = math.sqrt(math.log1p(cv**2))
        table = {"distribution": distribution, "cv": rounded(cv)}
        return table, ks_distance(ndtr(np.log(minutes / mean) / sigma + sigma / 2))
    if distribution == "empirical":  # the means of equally likely bins, which keep the overall mean
        running = np.concatenate([[0], np.cumsum(np.sort(minutes))])
        cuts = np.linspace(0, len(minutes), min(len(minutes), _QUANTILES) + 1)
        points = np.diff(np.interp(cuts, np.arange(len(running)), running)) / np.diff(cuts)
        table = {"distribution": distribution, "minutes": rounded(points)}
        return table, ks_distance(np.searchsorted(points, minutes, "right") / len(points))
    return {}, ks_distance(1 - np.exp(-minutes / mean))
