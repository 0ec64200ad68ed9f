"""Holding pooled QoS at its target in every slot: Abdalrahman's problem (4.5) as a constraint, not a fixed penalty.

Pooled QoS is at target when E[w·blocked + (1 − w)·delayed − (1 − target)·arrivals] ≤ 0. That is linear in the counts,
so each slot and station gets a Lagrange multiplier. The actor reads the multiplier as a feature, which keeps old
transitions valid while it moves.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agents.features.inputs import Encoder
from agents.policies.base import BatchPolicy
from agents.policies.network import NetworkPolicy
from agents.reference.rules import SchedulePolicy, attainable_targets
from agents.reference.station_model import exact_pooled_qos
from evcs_gym.analysis import episodes_for, price_links
from evcs_gym.evaluation import evaluate
from evcs_gym.scenario import Scenario, unsupported
from evcs_gym.simulator import Purpose, seed_for

_FIRST_WEIGHT = 1.0
_MOST_WEIGHT = 20.0
_WEIGHT_STEP = 6.0  # a round's change of log(1 + multiplier) for each unit of QoS below target
_LARGEST_WEIGHT_STEP = 0.3
_TOLERANCE = 0.003  # of QoS
_OFFSET_STEP = 4  # the rise of the action for each unit of QoS below target
_LARGE_OFFSET = 0.25  # a slot that needs more than this also gets help from the slot before it
_MOST_OFFSET = 2.0  # the whole range of an action
_MOST_EXACT_CAPACITY = 200


def has_exact_qos(scenario: Scenario) -> bool:
    """Return whether `exact_pooled_qos` applies to the scenario, and is quick."""
    is_small = max(s.capacity for s in scenario.stations) <= _MOST_EXACT_CAPACITY
    return is_small and not unsupported(scenario, "exact") and not price_links(scenario).nnz


class QosControl:
    """The Lagrange multipliers of one run, which it also writes into the last feature of the encoder's table."""

    def __init__(self, scenario: Scenario, encoder: Encoder, seed: int) -> None:
        self._scenario = scenario
        self._encoder = encoder
        self._seed = seed_for(Purpose.CALIBRATION, seed)
        self._exact = has_exact_qos(scenario)
        highest = SchedulePolicy(np.ones((1, len(scenario.stations))))
        self.targets = attainable_targets(scenario, self._pooled_qos(highest, 1e7))
        self.set_weights(np.full(self.targets.shape, _FIRST_WEIGHT))

    def _pooled_qos(self, policy: BatchPolicy, drivers: float) -> np.ndarray:
        """Return the policy's pooled QoS, (slots, stations), by simulating about `drivers` drivers.

        It is computed exactly where that is possible, because a quiet slot has too few drivers to measure it to 0.01.
        """
        if self._exact:
            return exact_pooled_qos(self._scenario, policy)
        episodes = episodes_for(self._scenario, drivers, 8, 10_000)
        return evaluate(policy, self._scenario, episodes, self._seed).pooled_qos

    def set_weights(self, weights: np.ndarray) -> None:
        """Set the multipliers, (slots, stations)."""
        self.weights = weights
        self._encoder.table[..., -1] = np.log1p(weights) - 1

    def rewards(self, slot: int, reports: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return each station's term of the Lagrangian, (copies, stations)."""
        excess = reports["arrivals"] * (self.targets[slot] - reports["qos"])
        return reports["admitted"] - reports["abandoned"] - self.weights[slot] * excess

    def adapt(self, policy: NetworkPolicy) -> None:
        """Raise the multipliers where QoS falls short, and lower them where it has room."""
        gap = self.targets - self._pooled_qos(policy, 1e6)
        step = np.clip(_WEIGHT_STEP * gap, -_LARGEST_WEIGHT_STEP, _LARGEST_WEIGHT_STEP)
        self.set_weights(np.clip((1 + self.weights) * np.exp(step) - 1, 0, _MOST_WEIGHT))

    def corrected(self, policy: NetworkPolicy) -> NetworkPolicy:
        """Raise the prices of slots that still fall short, and of earlier slots where that is not enough."""
        scenario = self._scenario
        staying_share = np.exp(-scenario.slot_hours * np.array([s.service_rate for s in scenario.stations]))
        for _ in range(60 if self._exact else 15):
            gap = self.targets - self._pooled_qos(policy, 1e7)
            if gap.max() < _TOLERANCE:
                break
            for slot in reversed(range(1, scenario.slots)):
                needs_help = (gap[slot] > 0) & (policy.offsets[slot] > _LARGE_OFFSET)
                with_help = np.maximum(gap[slot - 1], staying_share * gap[slot])
                gap[slot - 1] = np.where(needs_help, with_help, gap[slot - 1])
            policy = replace(policy, offsets=np.clip(policy.offsets + _OFFSET_STEP * gap, 0, _MOST_OFFSET))
        return policy
