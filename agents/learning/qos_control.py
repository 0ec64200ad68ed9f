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

_FIRST_WEIGHT, _MOST_WEIGHT, _WEIGHT_STEP = 1.0, 20.0, 6.0
_TOLERANCE, _MOST_OFFSET = 0.003, 2.0


def has_exact_qos(scenario: Scenario) -> bool:
    """Whether `exact_pooled_qos` applies, and is quick."""
    is_small = max(s.capacity for s in scenario.stations) <= 200
    return is_small and not unsupported(scenario, "exact") and not price_links(scenario).nnz


class QosControl:
    """The Lagrange multipliers of one run, which it also writes into the last feature of the encoder's table."""

    def __init__(self, scenario: Scenario, encoder: Encoder, seed: int) -> None:
        self._scenario, self._encoder, self._seed = scenario, encoder, seed_for(Purpose.CALIBRATION, seed)
        self._exact = has_exact_qos(scenario)
        highest = SchedulePolicy(np.ones((1, len(scenario.stations))))
        self.targets = attainable_targets(scenario, self._pooled_qos(highest, 1e7))
        self.set_weights(np.full(self.targets.shape, _FIRST_WEIGHT))

    def _pooled_qos(self, policy: BatchPolicy, drivers: float) -> np.ndarray:
        """Exact where possible: in a slot that few drivers come to, simulation cannot tell 0.01."""
        if self._exact:
            return exact_pooled_qos(self._scenario, policy)
        episodes = episodes_for(self._scenario, drivers, 8, 10_000)
        return evaluate(policy, self._scenario, episodes, self._seed).pooled_qos

    def set_weights(self, weights: np.ndarray) -> None:
        """Set the multipliers, (slots, stations)."""
        self.weights = weights
        self._encoder.table[..., -1] = np.log1p(weights) - 1

    def rewards(self, slot: int, reports: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each station's term of the Lagrangian."""
        excess = reports["arrivals"] * (self.targets[slot] - reports["qos"])
        return reports["admitted"] - reports["abandoned"] - self.weights[slot] * excess

    def adapt(self, policy: NetworkPolicy) -> None:
        """Raise the multipliers where QoS falls short, and lower them where it has room."""
        step = np.clip(_WEIGHT_STEP * (self.targets - self._pooled_qos(policy, 1e6)), -0.3, 0.3)
        self.set_weights(np.clip((1 + self.weights) * np.exp(step) - 1, 0, _MOST_WEIGHT))

    def corrected(self, policy: NetworkPolicy) -> NetworkPolicy:
        """Raise the prices of slots that still fall short, and of earlier slots where that is not enough."""
        scenario = self._scenario
        carried = np.exp(-scenario.slot_hours * np.array([s.service_rate for s in scenario.stations]))
        for _ in range(60 if self._exact else 15):
            gap = self.targets - self._pooled_qos(policy, 1e7)
            if gap.max() < _TOLERANCE:
                break
            for slot in reversed(range(1, scenario.slots)):
                passed = (gap[slot] > 0) & (policy.offsets[slot] > 0.25)
                gap[slot - 1] = np.where(passed, np.maximum(gap[slot - 1], carried * gap[slot]), gap[slot - 1])
            policy = replace(policy, offsets=np.clip(policy.offsets + 4 * gap, 0, _MOST_OFFSET))
        return policy
