"""A Scenario from charging sessions (Rouhani, section 3.4), with arrival rates corrected for blocking."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from evcs_gym.data.charging_log import ChargingLog
from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario
from evcs_gym.scenario.fields import Amount, Elasticity, Positive, Share, Table
from evcs_gym.scenario.network import Objective

_OUTAGE_DAYS, _OUTAGE_GAPS = 14, 20  # a silence is an outage if longer than both, the second in mean gaps
_STRAY_LEVEL = 0.005  # a number of vehicles reached this much less often than one fewer is a fault of the log
_LEAST_OPEN = 0.05  # caps the correction for blocking at 20-fold
_QUANTILES = 200


class FitOptions(Table):
    """What a log does not reveal, and the shape of the scenario."""

    elasticity: Elasticity = 0.76
    """Assumed. The default is the mean that Kuang et al. (2024) found for public charging in Shenzhen."""
    growth: Annotated[float, Field(gt=0, le=1e6)] = 1.0
    """Multiplies demand."""
    price: Positive = 1.0
    """Assumed price per hour while the log was recorded. It becomes the lowest price."""
    max_price_ratio: Annotated[float, Field(ge=1, le=100)] = 2.0
    """Highest price ÷ lowest."""
    qos_target: Share = 0.8
    objective: Objective = "throughput"
    slot_minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    service: Literal["exponential", "lognormal", "empirical"] = "exponential"
    weekends: bool = False
    """Fit Saturdays and Sundays apart, and make the episode a week."""
    power_kw: Positive = 7.0
    """Assumed if the log has no energy."""
    energy_price_per_kwh: Amount = 0.0
    """What the operator pays. It matters under the profit objective."""


@dataclass(frozen=True)
class StationFit:
    """How well one station's sessions follow the model. A Kolmogorov-Smirnov distance of 0 is a perfect fit."""

    station: str
    sessions: int
    days_open: float
    chargers: int
    waiting_places: int
    mean_service_minutes: float
    power_kw: float
    blocked_share: float
    """Estimated share of drivers who found no room and so are not in the log."""
    arrivals_ks: float
    """Of the gaps between arrivals, rescaled by the fitted rates, from the exponential distribution."""
    service_ks: float
    """Of the stays from the fitted distribution."""
    service_cv2: float
    """Squared coefficient of variation of the stays; 1 if exponential."""


@dataclass(frozen=True, eq=False)
class Fit:
    scenario: Scenario
    log: ChargingLog
    stations: tuple[StationFit, ...]
    assumptions: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.stations)

    def to_dict(self) -> dict[str, Any]:
        return self.log.to_dict() | {
            "commonest_start_hour": int(self.log.sessions["start"].dt.hour.mode()[0]),
            "stations": [asdict(station) for station in self.stations],
            "assumptions": list(self.assumptions),
        }


def fit_scenario(log: ChargingLog, options: FitOptions | None = None) -> Fit:
    """One station for each in the log, with linear demand and rates by local time of day."""
    options = options or FitOptions()
    if 1440 % options.slot_minutes:
        raise InputError(f"slot_minutes must divide a day, which {options.slot_minutes} does not; try 15, 30 or 60")
    fitted = [_fit_station(str(name), sessions, options) for name, sessions in log.sessions.groupby("station")]
    assumptions = [
        f"Price elasticity {options.elasticity:g} is assumed: a log does not show how drivers respond to prices.",
        f"Prices from {options.price:g} to {options.price * options.max_price_ratio:g} an hour and a QoS target of "
        f"{options.qos_target:g} are assumed, with the log recorded at the lowest price.",
    ]
    if options.growth != 1:
        assumptions.append(f"Demand is {options.growth:g} times that of the log.")
    if "energy" not in log.columns:
        assumptions.append(f"The log has no energy, so {options.power_kw:g} kW is assumed.")
    origin = Path(log.source).name.encode(errors="replace").decode()
    scenario = {
        "name": Path(origin).stem[:200],
        "description": " ".join([f"Fitted to {len(log.sessions)} sessions of {origin}.", *assumptions]),
        "slot_minutes": options.slot_minutes,
        "objective": options.objective,
        "days": 7 if options.weekends else 1,
        "energy": {"price_per_kwh": options.energy_price_per_kwh},
        "stations": [station for station, _ in fitted],
    }
    return Fit(Scenario.from_dict(scenario, log.source), log, tuple(fit for _, fit in fitted), tuple(assumptions))


def _fit_station(name: str, sessions: pd.DataFrame, options: FitOptions) -> tuple[dict[str, Any], StationFit]:
    arrival, start = (sessions[c].to_numpy("datetime64[ms]").astype("int64") / 3.6e6 for c in ("arrival", "start"))
    stay = sessions["stay_hours"].to_numpy()
    end = start + stay - 1e-6  # so that a charger is free for a session that starts as another ends
    chargers = _most_at_once(start, end)
    waiting = max(_most_at_once(arrival, end) - chargers, 0) if (arrival < start).any() else 0
    if not waiting:  # ports in service at one time, though never all in use
        spans = pd.DataFrame({"start": start, "end": end}).groupby(sessions["port"].to_numpy())
        chargers = max(chargers, _most_at_once(spans["start"].min().to_numpy(), spans["end"].max().to_numpy()))
    rates, blocked, days_open, gaps = _arrival_rates(np.sort(arrival), np.sort(end), chargers + waiting, options)
    # Vehicles often stay after charging ends, so this is the mean power while plugged in.
    power = float(sessions["energy_kwh"].sum() / stay.sum()) or options.power_kw
    service, service_ks = _service(stay * 60, options.service)
    profiles = np.vectorize(_rounded)(rates * options.growth)
    station = {
        "name": name,
        "kind": "fast" if power > 22 else "parking",
        "chargers": chargers,
        "waiting_places": waiting,
        "mean_service_minutes": _rounded(60 * stay.mean()),
        "service": service,
        "power_kw": _rounded(power),
        "qos_target": options.qos_target,
        "price_range": (options.price, options.price * options.max_price_ratio),
        "arrivals_per_hour": profiles[0],
        "weekend_arrivals_per_hour": profiles[1] if options.weekends else None,
        "elasticity": options.elasticity,
    }
    goodness = (_ks(1 - np.exp(-gaps)), service_ks, float(stay.var() / stay.mean() ** 2))
    size = (len(stay), days_open, chargers, waiting, float(60 * stay.mean()), power)
    return station, StationFit(name, *size, blocked, *goodness)


def _most_at_once(starts: np.ndarray, ends: np.ndarray) -> int:
    present = np.arange(1, len(starts) + 1) - np.searchsorted(np.sort(ends), np.sort(starts))
    reached = np.bincount(present.clip(1))
    most = len(reached) - 1
    while reached[most] < _STRAY_LEVEL * reached[most - 1]:
        most -= 1
    return most


def _arrival_rates(
    arrivals: np.ndarray, ends: np.ndarray, capacity: int, options: FitOptions
) -> tuple[np.ndarray, float, float, np.ndarray]:
    """Rates (day kinds, slots), the share blocked, the days in service, and the rescaled gaps between arrivals.

    A log holds exactly the Poisson arrivals that came while there was room. The maximum-likelihood rate of a slot is
    therefore its sessions ÷ the hours in which the station was in service and not full, whatever the service times.
    """
    per_day, hours = 1440 // options.slot_minutes, options.slot_minutes / 60
    days = np.arange(arrivals[0] // 24, arrivals[-1] // 24 + 1)
    edges = days[0] * 24 + hours * np.arange(len(days) * per_day + 1)
    moments = np.concatenate([edges[:1], arrivals, ends, [max(edges[-1], ends[-1])]])
    order = np.argsort(moments, kind="stable")
    present = np.cumsum(np.concatenate([[0], np.ones(len(arrivals)), -np.ones(len(ends)), [0]])[order])
    moments = moments[order]
    open_hours = np.concatenate([[0], np.cumsum(np.diff(moments) * (present[:-1] < capacity))])

    in_service = np.ones(len(days), bool)
    gaps = np.diff(arrivals)
    for k in np.flatnonzero(gaps > max(_OUTAGE_DAYS * 24, _OUTAGE_GAPS * gaps.mean() if len(gaps) else 0)):
        in_service[(days > arrivals[k] // 24) & (days < arrivals[k + 1] // 24)] = False
    weekend = (days + 3) % 7 >= 5  # 1970 began on a Thursday
    kinds = np.array([~weekend, weekend] if options.weekends else [in_service]) & in_service
    open_by_slot = np.diff(np.interp(edges, moments, open_hours)).reshape(-1, per_day)
    slot = np.clip(np.searchsorted(edges, arrivals, "right") - 1, 0, open_by_slot.size - 1)
    counts = np.bincount(slot, minlength=open_by_slot.size).reshape(-1, per_day)
    exposure = kinds.sum(axis=1, keepdims=True) * hours
    rates = (kinds @ counts) / np.maximum(kinds @ open_by_slot, np.maximum(_LEAST_OPEN * exposure, 1e-9))

    by_slot = (kinds.T @ rates).ravel()
    before = np.concatenate([[0], np.cumsum(by_slot * open_by_slot.ravel())])
    within = np.interp(arrivals, moments, open_hours) - np.interp(edges[slot], moments, open_hours)
    rescaled = np.diff(before[slot] + by_slot[slot] * within, prepend=0)
    return rates, max(1 - len(arrivals) / float((rates * exposure).sum()), 0.0), float(in_service.sum()), rescaled


def _service(minutes: np.ndarray, distribution: str) -> tuple[dict[str, Any], float]:
    """The scenario's `service` table, and its Kolmogorov-Smirnov distance from the stays."""
    from scipy.special import ndtr

    mean, cv = minutes.mean(), float(np.clip(minutes.std() / minutes.mean(), 1e-3, 10))
    if distribution == "lognormal":
        sigma = math.sqrt(math.log1p(cv**2))
        return {"distribution": distribution, "cv": _rounded(cv)}, _ks(ndtr(np.log(minutes / mean) / sigma + sigma / 2))
    if distribution == "empirical":  # the means of equally likely bins, which keep the overall mean
        running = np.concatenate([[0], np.cumsum(np.sort(minutes))])
        cuts = np.linspace(0, len(minutes), min(len(minutes), _QUANTILES) + 1)
        points = np.diff(np.interp(cuts, np.arange(len(running)), running)) / np.diff(cuts)
        table = {"distribution": distribution, "minutes": [_rounded(point) for point in points]}
        return table, _ks(np.searchsorted(points, minutes, "right") / len(points))
    return {}, _ks(1 - np.exp(-minutes / mean))


def _ks(probabilities: np.ndarray) -> float:
    """The largest gap between the fitted and the observed distribution functions."""
    gaps = np.arange(1, len(probabilities) + 1) / len(probabilities) - np.sort(probabilities)
    return float(max(gaps.max(), 1 / len(probabilities) - gaps.min()))


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
