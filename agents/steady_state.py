"""Each slot as if it lasted for ever: the best price then, and what an occupied charger costs later drivers.

The price is a feature and the cost shapes the rewards, which spares the learners some queueing theory.
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from evcs_gym.coupling import rates_at
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario
from evcs_gym.simulator.model import build_model, working_chargers

_BURSTINESS = 2.0  # roughly the variance ÷ mean of a slot's count of drivers let down


class SteadyState:
    """Arrays are (slots, stations)."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.model, stations = scenario, build_model(scenario, scenario.slots), scenario.stations
        self.rates = tuple(rates_at(scenario, action) for action in (-1.0, 0.0, 1.0))
        self.service_rate = np.array([s.service_rate for s in stations])
        self.power = np.column_stack(
            [np.dot([kw for _, kw, _ in s.banks], working_chargers(scenario, s, scenario.slots)) for s in stations]
        )
        self.service = np.maximum(self.power / self.model.stations["session_kwh"], 0.25 * self.service_rate)
        """Sessions an hour with all chargers busy."""
        self._drawn = self.model.stations["session_kwh"] / [s.efficiency for s in stations]
        self._targets, self._penalties = scenario.qos_targets, scenario.qos_penalties
        hours_left = (np.arange(scenario.slots)[::-1, None] + 0.5) * scenario.slot_hours
        self._within = -np.expm1(-hours_left * self.service_rate)  # only that much of a stay is billed

    def _outcome(self, action: np.ndarray, speed: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The slot's reward and its drivers served."""
        scenario, stations, (lowest, midway, highest) = self.scenario, self.model.stations, self.rates
        rate, weight = (
            midway + np.abs(action) * (np.where(action < 0, lowest, highest) - midway),
            scenario.qos.blocking_weight,
        )
        queue = mmck(
            rate, speed * self.service / stations["chargers"], stations["chargers"], stations["waiting_places"]
        )
        price, drivers = (
            stations["lowest_price"] + stations["price_span"] * (action + 1) / 2,
            rate * scenario.slot_hours,
        )
        margin = stations["billed_per_session"] * price - self.model.slots["energy_price"] * self._drawn
        worth, served = (
            self._within * margin if scenario.objective in ("profit", "grid") else 1,
            drivers * (1 - queue.blocking),
        )
        let_down = drivers * (weight * queue.blocking + (1 - weight) * queue.delay)
        excess, spread = let_down - drivers * (1 - self._targets), np.sqrt(_BURSTINESS * let_down + 1e-9)
        shortfall = excess * ndtr(excess / spread) + spread * np.exp(-((excess / spread) ** 2) / 2) / np.sqrt(2 * np.pi)
        return served * worth - self._penalties * shortfall, served

    @cached_property
    def actions(self) -> np.ndarray:
        best = np.zeros(self.service.shape)
        most = self._outcome(best)[0]
        for steps in ((-1, -0.5, 0.5, 1), *((-step, step) for step in 0.5 ** np.arange(2, 7))):
            for trial in [np.clip(best + step, -1, 1) for step in steps]:
                value = self._outcome(trial)[0]
                best, most = np.where(value > most, trial, best), np.maximum(value, most)
        return best

    def cost_per_owed_kwh(self) -> np.ndarray:
        """Of what those present after a slot have yet to draw: its price, and the drivers that it keeps out."""
        (reward, served), (faster, _) = self._outcome(self.actions), self._outcome(self.actions, 1.01)
        stations = self.model.stations
        most = stations["billed_per_session"] * (stations["lowest_price"] + stations["price_span"])
        crowding = np.clip((faster - reward) / 0.01 / (served * self._within + 1e-9), 0, most) / self._drawn
        coming, kept = (
            crowding + self.model.slots["energy_price"],
            np.exp(-self.service_rate * self.scenario.slot_hours),
        )
        costs, weight = np.zeros(coming.shape), np.zeros(len(kept))
        for slot in reversed(range(len(costs) - 1)):  # a mean over the rest of a stay
            weight = 1 + kept * weight
            costs[slot] = costs[slot + 1] + (coming[slot + 1] - costs[slot + 1]) / weight
        return costs
