"""Prices from simple rules and from tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agents.features.inputs import slot_of
from agents.features.steady_state import working_totals
from agents.policies.base import BatchPolicy, ReadOnlyArrays, first_states, vehicles_present
from evcs_gym.analysis import price_links, rates_at
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario, session_profile

OUT_OF_REACH_SLACK = 0.01


class RandomPolicy(BatchPolicy):
    """Draws every price evenly from its range, whatever `deterministic` says."""

    def __init__(self, stations: int, seed: int = 0) -> None:
        self._stations = stations
        self._seed = seed
        self._generator = np.random.default_rng(seed)

    def seeded(self, entropy: Sequence[int]) -> "RandomPolicy":
        """Return a copy whose draws are fixed by this policy's seed and `entropy`."""
        copy = RandomPolicy(self._stations, self._seed)
        copy._generator = np.random.default_rng([self._seed, *entropy])
        return copy

    @property
    def stations(self) -> int:
        return self._stations

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self._generator.uniform(-1, 1, (len(observations), self._stations))


@dataclass(frozen=True, eq=False)
class SchedulePolicy(ReadOnlyArrays, BatchPolicy):
    """Prices that depend on the time alone."""

    actions: np.ndarray
    """The actions, of shape (slots, stations), or (1, stations) for flat prices."""

    @property
    def stations(self) -> int:
        return self.actions.shape[1]

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self.actions[slot_of(observations, len(self.actions))]


@dataclass(frozen=True, eq=False)
class ThresholdPolicy(ReadOnlyArrays, BatchPolicy):
    """Posts one price while a station is less full than its threshold, and another from there on."""

    levels: np.ndarray
    """The three rows are each station's action when quiet, its action when busy, and 2 × its threshold − 1."""

    @property
    def stations(self) -> int:
        return self.levels.shape[-1]

    def act(self, observations: np.ndarray) -> np.ndarray:
        quiet, busy, threshold = (self.levels[..., k, :] for k in range(3))
        return np.where(2 * observations[:, 1::2] - 1 >= threshold, busy, quiet)


@dataclass(frozen=True, eq=False)
class OccupancyTable(ReadOnlyArrays, BatchPolicy):
    """Looks up each station's price by the slot and the number of vehicles at that station."""

    tied_to_network = True

    table: np.ndarray
    """The actions, (slots, states): for 0 to `capacity` vehicles at the first station, then at the second."""
    capacity: np.ndarray
    neighbours: sparse.csr_array | None = None
    """Entry (i, j) is what is added to station j's action as station i goes from empty to full."""

    @property
    def stations(self) -> int:
        return len(self.capacity)

    def act(self, observations: np.ndarray) -> np.ndarray:
        states = first_states(self.capacity) + vehicles_present(observations, self.capacity)
        actions = self.table[slot_of(observations, len(self.table))[:, None], states]
        return actions if self.neighbours is None else actions + observations[:, 1::2] @ self.neighbours


@dataclass(frozen=True, eq=False)
class JointTable(ReadOnlyArrays, BatchPolicy):
    """Looks up each station's price by the slot and the numbers of vehicles at all stations."""

    tied_to_network = True

    tables: tuple[np.ndarray, ...]
    """Each station's actions, (slots, vehicles at the first station, vehicles at the second, …)."""
    capacity: np.ndarray

    @property
    def stations(self) -> int:
        return len(self.capacity)

    def act(self, observations: np.ndarray) -> np.ndarray:
        cell = (slot_of(observations, len(self.tables[0])), *vehicles_present(observations, self.capacity).T)
        return np.column_stack([table[cell] for table in self.tables])


def queue_rule(scenario: Scenario) -> SchedulePolicy:
    """Find in each slot the lowest prices at which the stationary M/M/c/K queues have a QoS of target + margin."""
    allowed_rates = _highest_rates_at_target(scenario)
    # All prices take small steps at once, since with substitution each station's demand depends on the others'.
    actions = np.zeros(allowed_rates.shape)
    rounds = 300 if price_links(scenario).nnz else 60
    for step in np.geomspace(0.5, 1e-5, rounds):
        actions = np.clip(actions + np.where(rates_at(scenario, actions) > allowed_rates, step, -step), -1, 1)
    if scenario.price_rules.bands or scenario.price_rules.round_to:  # the search ends on the border of two prices
        actions = np.clip(actions + 1e-3, -1, 1)
    return SchedulePolicy(actions)


def _highest_rates_at_target(scenario: Scenario) -> np.ndarray:
    """Return the arrivals per hour, (slots, stations), at which a stationary queue has a QoS of target + margin."""
    stations = scenario.stations
    weight = scenario.qos.blocking_weight
    chargers, power = working_totals(scenario)
    chargers = chargers.clip(1).astype(int)
    service_rate = np.maximum(power, 1e-9) / chargers / [s.session_kwh for s in stations]
    if any(s.sessions for s in stations):
        service_rate = np.where([bool(s.sessions) for s in stations], _rate_for_peak_load(scenario), service_rate)
    low = np.zeros(chargers.shape)
    high = 100 * chargers * service_rate
    for _ in range(30):
        middle = (low + high) / 2
        queue = mmck(middle, service_rate, chargers, [s.waiting_places for s in stations])
        good = queue.qos(weight) >= scenario.qos_targets + scenario.qos.margin
        low = np.where(good, middle, low)
        high = np.where(good, high, middle)
    return low


def _rate_for_peak_load(scenario: Scenario) -> np.ndarray:
    """Return the service rate at which each slot's arrivals would offer the highest load that they meet in a stay.

    Observed stays are long and their arrivals come in bursts, so a slot's own arrivals say little about its load.
    """
    rates = rates_at(scenario, scenario.reference_actions) + 1e-9
    profile = session_profile(scenario, rates)
    peak = profile.offered_load
    for lag in range(1, min(int(profile.stay_hours.max() / scenario.slot_hours) + 1, scenario.slots)):
        still_there = lag * scenario.slot_hours <= profile.stay_hours
        peak = np.maximum(peak, still_there * np.roll(profile.offered_load, -lag, axis=0))
    return rates / (peak + 1e-12)


def attainable_targets(scenario: Scenario, qos_at_highest_prices: np.ndarray) -> np.ndarray:
    """Return the QoS to hold in each slot: the target, or nearly what the highest prices give where they miss it."""
    reachable = qos_at_highest_prices >= scenario.qos_targets
    return np.where(reachable, scenario.qos_targets, qos_at_highest_prices - OUT_OF_REACH_SLACK)
