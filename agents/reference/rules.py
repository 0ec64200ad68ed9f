"""Prices from simple rules and from tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agents.features.inputs import slot_of
from agents.policies.base import BatchPolicy, ReadOnlyArrays, vehicles_present
from evcs_gym.analysis import price_links, rates_at
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario, session_profile
from evcs_gym.simulator import working_chargers

OUT_OF_REACH_SLACK = 0.01


class RandomPolicy(BatchPolicy):
    """Draws every price evenly from its range, whatever `deterministic` says."""

    def __init__(self, stations: int, seed: int = 0) -> None:
        self._stations, self._seed, self._generator = stations, seed, np.random.default_rng(seed)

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
    """(slots, stations), or (1, stations) for flat prices."""

    @property
    def stations(self) -> int:
        return self.actions.shape[1]

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self.actions[slot_of(observations, len(self.actions))]


@dataclass(frozen=True, eq=False)
class ThresholdPolicy(ReadOnlyArrays, BatchPolicy):
    """At each station one price while it is less full than a threshold, and another from there on."""

    levels: np.ndarray
    """(3, stations), all from −1 to 1: the action when quiet, the action when busy, and 2 × threshold − 1."""

    @property
    def stations(self) -> int:
        return self.levels.shape[-1]

    def act(self, observations: np.ndarray) -> np.ndarray:
        quiet, busy, threshold = (self.levels[..., k, :] for k in range(3))
        return np.where(2 * observations[:, 1::2] - 1 >= threshold, busy, quiet)


@dataclass(frozen=True, eq=False)
class OccupancyTable(ReadOnlyArrays, BatchPolicy):
    """At each station a price for each slot and number of vehicles there."""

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
        first = np.cumsum(self.capacity + 1) - self.capacity - 1
        slot = slot_of(observations, len(self.table))
        actions = self.table[slot[:, None], first + vehicles_present(observations, self.capacity)]
        return actions if self.neighbours is None else actions + observations[:, 1::2] @ self.neighbours


@dataclass(frozen=True, eq=False)
class JointTable(ReadOnlyArrays, BatchPolicy):
    """At each station a price for each slot and the numbers of vehicles at all stations."""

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
    stations, weight = scenario.stations, scenario.qos.blocking_weight
    banks = [working_chargers(scenario, s, scenario.slots) for s in stations]
    chargers = np.column_stack([np.sum(working, axis=0) for working in banks]).clip(1).astype(int)
    power = np.column_stack([np.dot([kw for _, kw, _ in s.banks], n) for s, n in zip(stations, banks, strict=True)])
    service_rate = np.maximum(power, 1e-9) / chargers / [s.session_kwh for s in stations]
    if any(s.sessions for s in stations):
        service_rate = np.where([bool(s.sessions) for s in stations], _rate_for_peak_load(scenario), service_rate)
    low, high = np.zeros(chargers.shape), 100 * chargers * service_rate
    for _ in range(30):
        middle = (low + high) / 2
        queue = mmck(middle, service_rate, chargers, [s.waiting_places for s in stations])
        good = queue.qos(weight) >= scenario.qos_targets + scenario.qos.margin
        low, high = np.where(good, middle, low), np.where(good, high, middle)
    # Small steps of all prices at once, since with substitution each station's demand depends on the others'.
    actions, rounds = np.zeros(chargers.shape), 300 if price_links(scenario).nnz else 60
    for step in np.geomspace(0.5, 1e-5, rounds):
        actions = np.clip(actions + np.where(rates_at(scenario, actions) > low, step, -step), -1, 1)
    if scenario.price_rules.bands or scenario.price_rules.round_to:  # the search ends on the border of two prices
        actions = np.clip(actions + 1e-3, -1, 1)
    return SchedulePolicy(actions)


def _rate_for_peak_load(scenario: Scenario) -> np.ndarray:
    """The service rate at which each slot's arrivals would cause the highest offered load of their mean stay.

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
    """The QoS to hold in each slot: the target, or where even the highest prices miss it, nearly what they give."""
    reachable = qos_at_highest_prices >= scenario.qos_targets
    return np.where(reachable, scenario.qos_targets, qos_at_highest_prices - OUT_OF_REACH_SLACK)
