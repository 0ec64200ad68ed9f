"""What a scenario's drivers would ask of each station if nobody were turned away."""

from dataclasses import dataclass

import numpy as np

from evcs_gym.scenario.network import Scenario
from evcs_gym.scenario.sessions import SessionTypes, group_by_hour
from evcs_gym.scenario.station import Station

_SPREAD_POINTS = np.linspace(-0.8, 0.8, 5)  # the midpoints of five equal parts of a type's spread
_EXPONENTIAL_POINTS = 64


@dataclass(frozen=True, eq=False)
class SessionProfile:
    """Means for each slot of an episode. Each array has the shape (slots, stations)."""

    stay_hours: np.ndarray
    """Of a driver who arrives in the slot, as are the next two."""
    charging_hours: np.ndarray
    energy_kwh: np.ndarray
    offered_load: np.ndarray
    """The vehicles present during the slot in running operation, with as many chargers as they need."""
    power_kw: np.ndarray
    """The power that those vehicles receive."""


def session_profile(scenario: Scenario, rates: np.ndarray | None = None) -> SessionProfile:
    """The mean session and the offered load of each slot, with the episode repeating for ever.

    The offered load is the mean of the queue with unlimited chargers (Eick, Massey and Whitt, "The Physics of the
    Mt/G/∞ Queue"). A station without `sessions` is taken to have exponential stays.

    Args:
        scenario: The network.
        rates: Arrivals per hour, (slots, stations). By default those at the reference prices.
    """
    rates = np.maximum(scenario.base_rates(), 0) if rates is None else rates
    columns = np.zeros((5, *rates.shape))
    hour = ((np.arange(scenario.slots) + 0.5) * scenario.slot_hours).astype(int) % 24
    weekend = scenario.is_weekend().astype(int)
    for i, station in enumerate(scenario.stations):
        groups = [group.types(station.power_kw) for group in station.sessions] or [_exponential(station)]
        group_of_slot = group_by_hour(station.sessions)[weekend, hour] if station.sessions else np.zeros(len(hour))
        for number, types in enumerate(groups):
            arriving = group_of_slot == number
            columns[:3, arriving, i] = (np.array(types[1:4]) @ types.shares)[:, None]
            spectrum = np.fft.rfft(rates[:, i] * arriving)
            lasting = ((types.stay_hours, 1.0), (types.charging_hours, types.energy_kwh / types.charging_hours))
            for row, (hours, size) in enumerate(lasting, 3):
                effect = _effect_by_lag(hours, types.shares * size, types.spread, scenario)
                columns[row, :, i] += np.fft.irfft(spectrum * np.fft.rfft(effect), scenario.slots)
    return SessionProfile(*np.maximum(columns, 0))


def _exponential(station: Station) -> SessionTypes:
    """The means of equally likely parts of the exponential distribution."""
    left = np.linspace(1, 0, _EXPONENTIAL_POINTS + 1)
    factors = -np.diff(left * (1 - np.log(left.clip(1e-300)))) * _EXPONENTIAL_POINTS
    hours, shares = factors / station.service_rate, np.full(len(factors), 1 / len(factors))
    return SessionTypes(shares, hours, hours, factors * station.session_kwh, np.zeros(len(factors)))


def _effect_by_lag(hours: np.ndarray, sizes: np.ndarray, spread: np.ndarray, scenario: Scenario) -> np.ndarray:
    """What one arrival an hour during slot 0 adds to the mean of each slot, if a type adds its size for its hours."""
    lengths = (hours[:, None] * (1 + spread[:, None] * _SPREAD_POINTS)).ravel()
    edges = np.arange(-1, np.ceil(lengths.max() / scenario.slot_hours) + 2).clip(0)[:, None] * scenario.slot_hours
    passed = np.minimum(lengths, edges)
    twice_integrated = (edges * passed - passed**2 / 2) @ np.repeat(sizes, len(_SPREAD_POINTS)) / len(_SPREAD_POINTS)
    by_lag = np.diff(twice_integrated, 2) / scenario.slot_hours
    return np.bincount(np.arange(len(by_lag)) % scenario.slots, by_lag, scenario.slots)
