"""Treating each slot as a stationary queue, to estimate its best price and what an occupied charger costs.

The price is a feature and the cost shapes the rewards, which spares the learners some queueing theory. Both are
approximations. They change how fast a learner learns, and not what it is rewarded for.
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from evcs_gym.analysis import rates_at
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario, SessionProfile, qos_loss, session_profile
from evcs_gym.simulator import build_model, working_chargers

_BURSTINESS = 2.0  # roughly the variance ÷ mean of a slot's weighted count of blocked and delayed drivers


class SteadyState:
    """The stationary M/M/c/K queue of each slot and station. Arrays broadcast to (slots, stations)."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.model = build_model(scenario, scenario.slots)
        stations = scenario.stations
        self.rates = tuple(rates_at(scenario, action) for action in (-1.0, 0.0, 1.0))
        """Arrivals per hour at the lowest, the middle and the highest prices."""
        self.service_rate = np.array([s.service_rate for s in stations])
        """Sessions an hour on one charger."""
        chargers, self.power = working_totals(scenario)
        session_kwh = self.model.stations["session_kwh"]
        self.billed = self.model.stations["billed_per_session"]
        """The hours or kWh for which a session pays."""
        service = self.power / session_kwh
        self._observed = np.array([bool(s.sessions) for s in stations])
        if self._observed.any():
            profile = self.profile
            per_kwh = np.array([s.price_unit == "kwh" for s in stations])
            # Where stays outlast the rush, the station fills only as far as the offered load does.
            longest = profile.offered_load.max(axis=0) / scenario.base_rates().max(axis=0).clip(1e-9)
            stay_hours = np.minimum(profile.stay_hours, longest).clip(1e-3)
            service = np.where(self._observed, chargers / stay_hours, service)
            session_kwh = np.where(self._observed, profile.energy_kwh, session_kwh)
            self.billed = np.where(self._observed, np.where(per_kwh, session_kwh, profile.stay_hours), self.billed)
        self.service = np.maximum(service, 0.25 * self.service_rate)
        """Sessions an hour with all chargers busy."""
        self.drawn_kwh = session_kwh / [s.efficiency for s in stations]
        """What a session draws from the grid."""
        self._targets = scenario.qos_targets
        self._penalties = scenario.qos_penalties
        self._billed_share = -np.expm1(-(slots_left(scenario) + 0.5) * scenario.slot_hours * self.service_rate)

    @cached_property
    def profile(self) -> SessionProfile:
        """The mean session and the offered load of each slot, at the reference prices."""
        return session_profile(self.scenario)

    def _outcome(self, action: np.ndarray, speed: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return each slot's reward and its drivers served, if the chargers work `speed` times as fast."""
        scenario, stations, (lowest, midway, highest) = self.scenario, self.model.stations, self.rates
        rate = midway + np.abs(action) * (np.where(action < 0, lowest, highest) - midway)
        queue = mmck(
            rate, speed * self.service / stations["chargers"], stations["chargers"], stations["waiting_places"]
        )
        price = stations["lowest_price"] + stations["price_span"] * (action + 1) / 2
        margin = self.billed * price - self.model.slots["energy_price"] * self.drawn_kwh
        value = self._billed_share * margin if scenario.objective in ("profit", "grid") else 1
        drivers = rate * scenario.slot_hours
        served = drivers * (1 - queue.blocking)
        loss = drivers * qos_loss(scenario.qos.blocking_weight, queue.blocking, queue.delay)
        # The shortfall is E[max(0, excess)], with the excess of the loss over the target's taken to be normal.
        excess = loss - drivers * (1 - self._targets)
        spread = np.sqrt(_BURSTINESS * loss + 1e-9)
        shortfall = excess * ndtr(excess / spread) + spread * np.exp(-((excess / spread) ** 2) / 2) / np.sqrt(2 * np.pi)
        return served * value - self._penalties * shortfall, served

    @cached_property
    def actions(self) -> np.ndarray:
        """The action that earns most in each slot's stationary queue, from a search with halving steps."""
        best = np.zeros(self.service.shape)
        best_reward = self._outcome(best)[0]
        refinements = [(-step, step) for step in 0.5 ** np.arange(2, 7)]
        for steps in [(-1, -0.5, 0.5, 1), *refinements]:
            for trial in [np.clip(best + step, -1, 1) for step in steps]:
                reward = self._outcome(trial)[0]
                best = np.where(reward > best_reward, trial, best)
                best_reward = np.maximum(reward, best_reward)
        return best

    def cost_per_owed_kwh(self) -> np.ndarray:
        """Return the cost of each kWh that the vehicles present after a slot have yet to draw.

        The cost is the energy's price plus the profit from the drivers whom those vehicles keep out, averaged over
        the rest of a stay.
        """
        reward, served = self._outcome(self.actions)
        faster, _ = self._outcome(self.actions, speed=1.01)  # what 1% more capacity would earn
        stations = self.model.stations
        slots = self.scenario.slots
        most = self.billed * (stations["lowest_price"] + stations["price_span"])
        crowding = np.clip((faster - reward) / 0.01 / (served * self._billed_share + 1e-9), 0, most) / self.drawn_kwh
        # An observed vehicle holds its charger after it has its energy, so what it owes says little about crowding.
        coming = np.where(self._observed, 0, crowding) + self.model.slots["energy_price"]
        staying = np.exp(-self.service_rate * self.scenario.slot_hours)
        if self.scenario.operation == "continuous":  # the next episode follows
            coming = np.concatenate([coming, coming])
        costs = np.zeros(coming.shape)
        weight = np.zeros(len(staying))
        for slot in reversed(range(len(costs) - 1)):
            weight = 1 + staying * weight
            costs[slot] = costs[slot + 1] + (coming[slot + 1] - costs[slot + 1]) / weight
        return costs[:slots]


def working_totals(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of chargers that work and their total kW, each (slots, stations)."""
    chargers, power = [], []
    for station in scenario.stations:
        by_type = working_chargers(scenario, station, scenario.slots)
        chargers.append(np.sum(by_type, axis=0))
        power.append(np.dot([kw for _, kw, _ in station.banks], by_type))
    return np.column_stack(chargers), np.column_stack(power)


def slots_left(scenario: Scenario) -> np.ndarray:
    """Return how many slots follow each slot, (slots, 1). In continuous operation there is no end."""
    if scenario.operation == "continuous":
        return np.full((scenario.slots, 1), np.inf)
    return np.arange(scenario.slots)[::-1, None]
