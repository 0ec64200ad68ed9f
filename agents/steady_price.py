"""The best price if a slot lasted for ever. As a feature, it spares the actor learning queueing theory."""

import numpy as np
from scipy.special import ndtr

from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario
from evcs_gym.simulator.model import build_model

_BURSTINESS = 2.0  # roughly the variance ÷ mean of a slot's count of drivers let down


def steady_price(
    scenario: Scenario, rates: tuple[np.ndarray, np.ndarray, np.ndarray], service: np.ndarray
) -> np.ndarray:
    """Actions, (slots, stations), from the arrival rates at −1, 0 and 1 and each station's sessions an hour."""
    model, (lowest, midway, highest) = build_model(scenario, scenario.slots), rates
    stations, hours, weight = model.stations, scenario.slot_hours, scenario.qos.blocking_weight
    targets, penalties = scenario.qos_targets, scenario.qos_penalties
    cost = model.slots["energy_price"] * stations["session_kwh"] / [s.efficiency for s in scenario.stations]

    hours_left = (np.arange(scenario.slots)[::-1, None] + 0.5) * hours
    within = -np.expm1(-hours_left * [s.service_rate for s in scenario.stations])  # only that much of a stay is billed

    def reward(action: np.ndarray) -> np.ndarray:
        rate = midway + np.abs(action) * (np.where(action < 0, lowest, highest) - midway)
        queue = mmck(rate, service / stations["chargers"], stations["chargers"], stations["waiting_places"])
        price = stations["lowest_price"] + stations["price_span"] * (action + 1) / 2
        worth = (
            within * (stations["billed_per_session"] * price - cost) if scenario.objective in ("profit", "grid") else 1
        )
        let_down = rate * hours * (weight * queue.blocking + (1 - weight) * queue.delay)
        excess, spread = let_down - rate * hours * (1 - targets), np.sqrt(_BURSTINESS * let_down + 1e-9)
        shortfall = excess * ndtr(excess / spread) + spread * np.exp(-((excess / spread) ** 2) / 2) / np.sqrt(2 * np.pi)
        return rate * hours * (1 - queue.blocking) * worth - penalties * shortfall

    best = np.zeros(midway.shape)
    most = reward(best)
    for steps in ((-1, -0.5, 0.5, 1), *((-step, step) for step in 0.5 ** np.arange(2, 7))):
        for trial in [np.clip(best + step, -1, 1) for step in steps]:
            value = reward(trial)
            best, most = np.where(value > most, trial, best), np.maximum(value, most)
    return best
