"""From actions to the prices that stations post."""

import math

import numpy as np

from evcs_gym.simulator.kernel.compiling import inlined, part
from evcs_gym.simulator.records import Model, Record, Records

_TOLERANCE = 1e-9


@inlined
def post(model: Model, actions: np.ndarray, reports: Records) -> None:
    """Post the prices that the actions ask for."""
    for i in range(len(reports)):
        station = model.stations[i]
        reports[i].price = station.lowest_price + station.price_span * (min(max(actions[i], -1.0), 1.0) + 1) / 2


@part("extras")
def apply_rules(model: Model, queues: Records, reports: Records) -> None:
    """Move each price to the nearest that the operator's rules allow. Without `queues` any step is allowed."""
    rules = model.rules[0]
    if not rules.has_price_rules:
        return
    for i in range(len(reports)):
        station = model.stations[i]
        low, high = station.lowest_allowed, station.highest_allowed
        if len(queues) > 0:
            last = min(max(queues[i].last_price, low), high)
            low, high = max(low, last - rules.max_step), min(high, last + rules.max_step)
        price = min(max(reports[i].price, low), high)
        if station.end_band > station.first_band:
            price = _nearest_band(model, station, reports[i].price, low, high)
        elif rules.round_to > 0:
            price = rules.round_to * math.floor(price / rules.round_to + 0.5)
            if price > high + _TOLERANCE:
                price -= rules.round_to
            elif price < low - _TOLERANCE:
                price += rules.round_to
        reports[i].price = price


@inlined
def _nearest_band(model: Model, station: Record, price: float, low: float, high: float) -> float:
    """Return the band from `low` to `high` that is nearest to `price`, or else the one nearest to those limits."""
    best, least_outside, least_distance = 0.0, math.inf, math.inf
    for k in range(station.first_band, station.end_band):
        band = model.samples[k]
        outside = max(low - band - _TOLERANCE, band - high - _TOLERANCE, 0.0)
        distance = abs(band - price)
        if outside < least_outside or (outside == least_outside and distance < least_distance):
            best, least_outside, least_distance = band, outside, distance
    return best
