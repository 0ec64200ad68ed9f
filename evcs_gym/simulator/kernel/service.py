"""How much energy a driver wants, and how long the driver will wait for it."""

import math

import numpy as np

from evcs_gym.simulator.kernel.compiling import compiled, inlined
from evcs_gym.simulator.kernel.randomness import PATIENCE, SERVICE, Key, exponential, lognormal, normal, subkey, uniform
from evcs_gym.simulator.records import EMPIRICAL, EXPONENTIAL, FIXED, LOGNORMAL, NORMAL, Record


@inlined
def exponential_kwh(station: Record, driver: Key) -> float:
    """Draw the energy of a session at a station whose sessions are exponential."""
    return station.session_kwh * exponential(subkey(driver, SERVICE))


@inlined
def session_kwh(station: Record, samples: np.ndarray, driver: Key) -> float:
    """Draw the energy of a session from the station's distribution."""
    if station.distribution == EXPONENTIAL:
        return exponential_kwh(station, driver)
    return _general_session_kwh(station, samples, subkey(driver, SERVICE))


@compiled
def _general_session_kwh(station: Record, samples: np.ndarray, key: Key) -> float:
    first = station.first_sample
    if station.distribution == FIXED:
        return station.session_kwh
    if station.distribution == LOGNORMAL:
        return station.session_kwh * lognormal(key, station.shape_a)
    if station.distribution == NORMAL:
        value = 0.0  # in units of the mean, and drawn until it is positive
        while value <= 0:
            key = subkey(key, 0)
            value = 1 + station.shape_a * normal(key)
        return station.session_kwh * value / station.shape_b
    if station.distribution == EMPIRICAL:
        return samples[first + int(uniform(key) * (station.end_sample - first))]
    low, mode, high = samples[first], samples[first + 1], samples[first + 2]  # triangular, by its inverse
    u = uniform(key)
    if u * (high - low) < mode - low:
        return low + math.sqrt(u * (high - low) * (mode - low))
    return high - math.sqrt((1 - u) * (high - low) * (high - mode))


@inlined
def patience_hours(station: Record, driver: Key) -> float:
    """Draw how long the driver will wait in line."""
    return station.patience_hours * (1.0 if station.fixed_patience else exponential(subkey(driver, PATIENCE)))
