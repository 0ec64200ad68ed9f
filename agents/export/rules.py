"""Rounding a table's prices, and making them obey the scenario's price rules."""

import numpy as np

from evcs_gym.scenario import Scenario, Station

_LEAST_STEPS = 40  # without a rule, prices get enough decimals for this many steps through their range


def within_rules(scenario: Scenario, station: Station, prices: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return the nearest prices that the station may post."""
    lowest, highest = station.price_range
    decimals = int(np.clip(np.ceil(np.log10(_LEAST_STEPS / max(highest - lowest, 1e-9))), 2, 4))
    return prices.round(decimals).clip(lowest, highest)
