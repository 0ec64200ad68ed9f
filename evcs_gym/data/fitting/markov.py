"""The Markov model (Rouhani, section 3.4): one distribution of stays a station, and days that start empty."""

import math
from typing import Any

import numpy as np

from evcs_gym.data.charging_times import FAST_KW
from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.fitting.service_days import MONTH_DAYS, days_in_service
from evcs_gym.data.fitting.stations import ModelFit, StationLog, ks_distance, rounded
from evcs_gym.data.periods import Period

_QUANTILES = 200


def fit_markov(stations: list[StationLog], period: Period, options: FitOptions) -> ModelFit:
    """Each station's demand is averaged over its own days in service, up to a total that the network has seen."""
    in_service = np.array(
        [days_in_service(station.sessions["arrives"].to_numpy(), period.days) for station in stations]
    )
    dilutions = _dilutions(stations, in_service)
    fit = ModelFit({"days": 7 if options.weekends else 1})
    for station, days, dilution in zip(stations, in_service, dilutions, strict=True):
        kinds = np.array([~period.weekend, period.weekend] if options.weekends else [days]) & days
        rates, trust = station.exposure.rates(kinds)
        stay = station.sessions["stay_hours"].to_numpy()
        # Vehicles often stay after charging ends, so this is the mean power while plugged in.
        power_kw = float(station.sessions["energy_kwh"].sum() / stay.sum()) or options.power_kw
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


def _dilutions(stations: list[StationLog], in_service: np.ndarray) -> np.ndarray:
    """The factor on each station's rates that keeps the network's sessions at most those of its busiest four weeks.

    Stations that were never in service together, such as one under two names, would otherwise add up their demand.
    """
    daily = np.array([station.exposure.counts.sum(axis=1) for station in stations])
    window = min(MONTH_DAYS, daily.shape[1])
    busiest = np.convolve(daily.sum(axis=0), np.ones(window), "valid").max() / window
    own_days, all_days = daily.sum(axis=1) / in_service.sum(axis=1), daily.mean(axis=1)
    if own_days.sum() <= busiest + 2 * math.sqrt(busiest / window):  # within the noise of a count
        return np.ones(len(stations))
    kept = max(busiest - all_days.sum(), 0) / (own_days - all_days).sum()
    return (all_days + kept * (own_days - all_days)) / own_days


def _service(minutes: np.ndarray, distribution: str) -> tuple[dict[str, Any], float]:
    """The scenario's `service` table, and its Kolmogorov-Smirnov distance from the stays."""
    from scipy.special import ndtr

    mean, cv = minutes.mean(), float(np.clip(minutes.std() / minutes.mean(), 1e-3, 10))
    if distribution == "lognormal":
        sigma = math.sqrt(math.log1p(cv**2))
        return {"distribution": distribution, "cv": rounded(cv)}, ks_distance(
            ndtr(np.log(minutes / mean) / sigma + sigma / 2)
        )
    if distribution == "empirical":  # the means of equally likely bins, which keep the overall mean
        running = np.concatenate([[0], np.cumsum(np.sort(minutes))])
        cuts = np.linspace(0, len(minutes), min(len(minutes), _QUANTILES) + 1)
        points = np.diff(np.interp(cuts, np.arange(len(running)), running)) / np.diff(cuts)
        table = {"distribution": distribution, "minutes": rounded(points)}
        return table, ks_distance(np.searchsorted(points, minutes, "right") / len(points))
    return {}, ks_distance(1 - np.exp(-minutes / mean))
