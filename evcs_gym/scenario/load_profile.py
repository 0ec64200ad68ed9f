"""What a scenario's drivers would ask of each station if nobody were turned away."""

from dataclasses import dataclass

import numpy as np

from evcs_gym.scenario.network import Scenario
from evcs_gym.scenario.resampling import resample
from evcs_gym.scenario.sessions import SessionTypes, group_by_hour
from evcs_gym.scenario.station import Station

_SPREAD_POINTS = np.linspace(-0.8, 0.8, 5)  # the midpoints of five equal parts of a type's spread
_EXPONENTIAL_POINTS = 64


@dataclass(frozen=True, eq=False)
class SessionProfile:
    """The mean session and the load in each slot of an episode. Each array has the shape (slots, stations)."""

    stay_hours: np.ndarray
    """The mean time for which a driver who arrives in the slot holds a charger."""
    charging_hours: np.ndarray
    """The mean time for which that driver draws power."""
    energy_kwh: np.ndarray
    """The mean energy that that driver receives."""
    offered_load: np.ndarray
    """The vehicles present during the slot in running operation, with as many chargers as they need."""
    power_kw: np.ndarray
    """The power that those vehicles receive."""


def session_profile(scenario: Scenario, rates: np.ndarray | None = None) -> SessionProfile:
    """Compute the mean session and the offered load of each slot, with the episode repeating for ever.

    The offered load is the mean of the queue with unlimited chargers (Eick, Massey and Whitt, "The Physics of the
    Mt/G/∞ Queue"). A station without `sessions` is taken to have exponential stays. Where several groups of sessions
    share a slot, the drivers of each are taken to arrive all through it.

    Args:
        scenario: The network.
        rates: Arrivals per hour, (slots, stations). By default those at the reference prices.
    """
    rates = np.maximum(scenario.base_rates(), 0) if rates is None else rates
    stay, charging, energy, load, power = np.zeros((5, *rates.shape))
    for i, station in enumerate(scenario.stations):
        for types, share in _groups_by_slot(scenario, station):
            group_means = np.array([types.stay_hours, types.charging_hours, types.energy_kwh]) @ types.shares
            for column, mean in zip((stay, charging, energy), group_means, strict=True):
                column[:, i] += share * mean
            arrivals = rates[:, i] * share
            type_kw = types.energy_kwh / types.charging_hours
            present = _effect_by_lag(types.stay_hours, types.shares, types.spread, scenario)
            drawn = _effect_by_lag(types.charging_hours, types.shares * type_kw, types.spread, scenario)
            load[:, i] += _circular_convolution(arrivals, present)
            power[:, i] += _circular_convolution(arrivals, drawn)
    return SessionProfile(stay, charging, energy, np.maximum(load, 0), np.maximum(power, 0))


def _groups_by_slot(scenario: Scenario, station: Station) -> list[tuple[SessionTypes, np.ndarray]]:
    """Return each of the station's groups of sessions, with its share of each slot's arrivals."""
    if not station.sessions:
        return [(_exponential(station), np.ones(scenario.slots))]
    weekend_by_day = scenario.is_weekend()[:: scenario.profile_slots].astype(int)
    group_of_hour = group_by_hour(station.sessions)[weekend_by_day].ravel()
    is_groups_hour = group_of_hour[:, None] == np.arange(len(station.sessions))
    shares = resample(is_groups_hour, 1.0, scenario.slot_hours, scenario.slots)
    return [(group.types(station.power_kw), share) for group, share in zip(station.sessions, shares.T, strict=True)]


def _exponential(station: Station) -> SessionTypes:
    """Return exponential sessions as types: the means of equally likely parts of the distribution."""
    survival = np.linspace(1, 0, _EXPONENTIAL_POINTS + 1)
    tail_means = survival * (1 - np.log(survival.clip(1e-300)))  # E[X; X > x] where P(X > x) is `survival`
    factors = -np.diff(tail_means) * _EXPONENTIAL_POINTS
    hours = factors / station.service_rate
    shares = np.full(_EXPONENTIAL_POINTS, 1 / _EXPONENTIAL_POINTS)
    return SessionTypes(shares, hours, hours, factors * station.session_kwh, np.zeros(_EXPONENTIAL_POINTS))


def _effect_by_lag(hours: np.ndarray, sizes: np.ndarray, spread: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Return what one arrival an hour during slot 0 adds to each slot's mean, if a type adds its size for its hours.

    Averaging over the time of arrival and over the later slot integrates a session's effect twice. So the result is
    the second difference of that double integral at the slots' edges, wrapped around the episode.
    """
    lengths = (hours[:, None] * (1 + spread[:, None] * _SPREAD_POINTS)).ravel()
    edges = np.arange(-1, np.ceil(lengths.max() / scenario.slot_hours) + 2).clip(0)[:, None] * scenario.slot_hours
    passed = np.minimum(lengths, edges)
    twice_integrated = (edges * passed - passed**2 / 2) @ np.repeat(sizes, len(_SPREAD_POINTS)) / len(_SPREAD_POINTS)
    by_lag = np.diff(twice_integrated, 2) / scenario.slot_hours
    return np.bincount(np.arange(len(by_lag)) % scenario.slots, by_lag, scenario.slots)


def _circular_convolution(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(first) * np.fft.rfft(second), len(first))
