"""Holding pooled QoS at its target in every slot: problem (4.5) as a constraint, not a fixed penalty.

Pooled QoS is at target when E[w·blocked + (1 − w)·delayed − (1 − target)·arrivals] ≤ 0. That is linear in the counts,
so each slot and station gets a Lagrange multiplier. The actor reads the multiplier as a feature, which keeps old
transitions valid while it moves.
"""

from dataclasses import replace

import numpy as np

from agents.budget import episodes_for
from agents.features import Encoder
from agents.network_policy import NetworkPolicy
from agents.reference.rules import SchedulePolicy, attainable_targets
from agents.seeds import Purpose, seed_for
from evcs_gym.evaluation import Evaluation, evaluate
from evcs_gym.scenario import Scenario
from evcs_gym.simulator.records import Records

_FIRST_WEIGHT, _MOST_WEIGHT, _WEIGHT_STEP = 1.0, 20.0, 6.0
_CORRECTIONS, _TOLERANCE = 12, 0.005


class QosControl:
    def __init__(self, scenario: Scenario, encoder: Encoder, seed: int) -> None:
        self._scenario, self._encoder, self._seed = scenario, encoder, seed_for(Purpose.CALIBRATION, seed)
        self._episodes = episodes_for(scenario, 1e7, 50, 10_000)
        highest = SchedulePolicy(np.ones((scenario.slots, len(scenario.stations))))
        self.targets = attainable_targets(scenario, evaluate(highest, scenario, self._episodes, self._seed).pooled_qos)
        self.set_weights(np.full(self.targets.shape, _FIRST_WEIGHT))

    def set_weights(self, weights: np.ndarray) -> None:
        self.weights = weights
        self._encoder.table[..., -1] = np.log1p(weights) - 1

    def rewards(self, slot: int, reports: Records) -> np.ndarray:
        """Each station's term of the Lagrangian."""
        excess = reports["arrivals"] * (self.targets[slot] - reports["qos"])
        return reports["admitted"] - reports["abandoned"] - self.weights[slot] * excess

    def adapt(self, result: Evaluation) -> None:
        """Raise the multipliers where QoS fell short, and lower them where it had room."""
        step = np.clip(_WEIGHT_STEP * (self.targets - result.pooled_qos), -0.3, 0.3)
        self.set_weights(np.clip((1 + self.weights) * np.exp(step) - 1, 0, _MOST_WEIGHT))

    def corrected(self, policy: NetworkPolicy) -> NetworkPolicy:
        """Shift each slot's prices until pooled QoS is at target on days set aside for this."""
        scenario = self._scenario
        carried = np.exp(-scenario.slot_hours * np.array([s.service_rate for s in scenario.stations]))
        for _ in range(_CORRECTIONS):
            result = evaluate(policy, scenario, self._episodes, self._seed)
            # Where few drivers come, these days say little, so aim above the target by 2.5 standard errors.
            drivers = (result.means["arrivals"] * self._episodes).clip(1)
            doubt = (2.5 * np.sqrt(self.targets * (1 - self.targets) / drivers) - _TOLERANCE).clip(0)
            gap = np.minimum(self.targets + doubt, 1) - result.pooled_qos
            for slot in reversed(range(1, scenario.slots)):  # the queue that a slot inherits counts too
                gap[slot - 1] = np.where(gap[slot] > 0, np.maximum(gap[slot - 1], carried * gap[slot]), gap[slot - 1])
            policy = replace(policy, offsets=np.clip(policy.offsets + 3 * gap, 0, 2))
        return policy
