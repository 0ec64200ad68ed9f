"""Prices from simple rules."""

from dataclasses import dataclass

import numpy as np

from agents.base import BatchPolicy
from agents.features import slot_of
from evcs_gym.coupling import price_links, rates_at
from evcs_gym.queueing import mmck
from evcs_gym.scenario import Scenario
from evcs_gym.simulator.model import working_chargers

OUT_OF_REACH_SLACK = 0.01


class RandomPolicy(BatchPolicy):
    """Uniform prices from its own generator, whatever `deterministic` says."""

    def __init__(self, stations: int, seed: int = 0) -> None:
        self._stations, self._generator = stations, np.random.default_rng(seed)

    @property
    def stations(self) -> int:
        return self._stations

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self._generator.uniform(-1, 1, (len(observations), self._stations))


@dataclass(frozen=True, eq=False)
class SchedulePolicy(BatchPolicy):
    """Prices that depend on the time alone."""

    actions: np.ndarray
    """(slots, stations), or (1, stations) for flat prices."""

    @property
    def stations(self) -> int:
        return self.actions.shape[1]

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self.actions[slot_of(observations, len(self.actions))]


@dataclass(frozen=True, eq=False)
class ThresholdPolicy(BatchPolicy):
    """At each station one price while it is less full than a threshold, and another from there on."""

    levels: np.ndarray
    """(3, stations), all from −1 to 1: the action when quiet, the action when busy, and 2 × threshold − 1."""

    @property
    def stations(self) -> int:
        return self.levels.shape[-1]

    def act(self, observations: np.ndarray) -> np.ndarray:
        quiet, busy, threshold = (self.levels[..., k, :] for k in range(3))
        return np.where(2 * observations[:, 1::2] - 1 >= threshold, busy, quiet)


def queue_rule(scenario: Scenario) -> SchedulePolicy:
    """In each slot the lowest prices at which the stationary M/M/c/K queues have a QoS of target + margin."""
    stations, weight = scenario.stations, scenario.qos.blocking_weight
    banks = [working_chargers(scenario, s, scenario.slots) for s in stations]
    chargers = np.column_stack([np.sum(working, axis=0) for working in banks]).clip(1).astype(int)
    power = np.column_stack([np.dot([kw for _, kw, _ in s.banks], n) for s, n in zip(stations, banks, strict=True)])
    service_rate = np.maximum(power, 1e-9) / chargers / [s.session_kwh for s in stations]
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
    return SchedulePolicy(actions)


def attainable_targets(scenario: Scenario, qos_at_highest_prices: np.ndarray) -> np.ndarray:
    """The QoS to hold in each slot: the target, or where even the highest prices miss it, nearly what they give."""
    reachable = qos_at_highest_prices >= scenario.qos_targets
    return np.where(reachable, scenario.qos_targets, qos_at_highest_prices - OUT_OF_REACH_SLACK)
