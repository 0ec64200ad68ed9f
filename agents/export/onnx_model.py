"""A trained policy as an ONNX model that takes the environment's observation, with the feature encoding inside."""

import json
from typing import Any

import numpy as np

from agents.export.onnx_graph import Graph
from agents.export.rules import add_prices
from agents.features.inputs import Encoder
from agents.generalist.policy import Generalist
from agents.policies.base import BatchPolicy
from agents.policies.network import NetworkPolicy
from evcs_gym.errors import InputError, import_extra
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario

FORMAT_VERSION = 1
_LARGEST_DIFFERENCE = 1e-4  # rounding stays far below this; a policy that the graph does not describe lies far above


class OnnxPolicy(BatchPolicy):
    """Runs an exported model with ONNX's reference implementation, so that the export can be evaluated."""

    def __init__(self, model: Any, stations: int) -> None:
        self._session = import_extra("onnx.reference", "Export to ONNX", "export").ReferenceEvaluator(model)
        self._stations = stations

    @property
    def stations(self) -> int:
        """How many stations the model prices."""
        return self._stations

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the model's first output for a batch of observations."""
        return self._session.run(["action"], {"observation": observations})[0]


def build_model(policy: Policy, scenario: Scenario) -> tuple[Any, float]:
    """Translate a trained policy into an ONNX model, and compare the two.

    Returns:
        The `onnx.ModelProto`, and the largest difference from the policy's actions on random observations.

    Raises:
        InputError: If the policy is not one of this package's networks.
    """
    refusal = InputError(
        f"only a network that evcs-gym trained can be written as ONNX, not this {type(policy).__name__}; "
        "export it as a table"
    )
    if not isinstance(policy, NetworkPolicy):
        raise refusal
    policy.check_suits(scenario, "the policy")
    graph = Graph()
    stations = policy.stations
    graph.input("observation", 2 * stations + 1, "As the environment gives it: t/T, then each station's x and QoS.")
    action = _actions(graph, policy)
    graph.output(action, "action", stations, "Each station's action, from -1 (lowest price) to 1 (highest price).")
    graph.output(add_prices(graph, action, scenario), "price", stations, "The price to post at each station.")
    model = graph.model(
        {
            "format_version": str(FORMAT_VERSION),
            "scenario": scenario.name,
            "stations": json.dumps(scenario.names),
            "capacities": json.dumps([s.capacity for s in scenario.stations]),
            "price_units": json.dumps([s.price_unit for s in scenario.stations]),
            "currency": scenario.costs.currency,
            "slots": str(scenario.slots),
            "slot_minutes": f"{scenario.slot_minutes:g}",
            "first_day": scenario.first_day,
        }
    )
    probes = np.random.default_rng(0).random((200, 2 * stations + 1), np.float32)
    difference = float(abs(OnnxPolicy(model, stations).act(probes) - policy.predict(probes)[0]).max())
    if not difference <= _LARGEST_DIFFERENCE:
        raise refusal
    return model, difference


def _actions(graph: Graph, policy: NetworkPolicy) -> str:
    """Add the operations of `NetworkPolicy.act`, `Generalist.act` and `predict`, and return their result."""
    slots = len(policy.offsets)
    time = graph.cast(graph.op("Gather", "observation", np.int64(0), axis=1), np.float64)
    nearest = graph.op("Round", graph.op("Mul", time, np.float64(slots)))
    slot = graph.cast(graph.op("Clip", nearest, np.float64(0), np.float64(slots - 1)), np.int64)
    values = _features(graph, policy.encoder, slot)
    for number, (weight, bias) in enumerate(policy.layers, 1):
        values = graph.op("Gemm", values, weight.astype(np.float32), bias.astype(np.float32))
        if number < len(policy.layers):
            values = graph.op("Relu", values)
    values = graph.op("Tanh", values) if policy.squashed else graph.op("Clip", values, -1.0, 1.0)
    actions = graph.op("Reshape", values, np.array([-1, policy.stations], np.int64))
    actions = graph.op("Add", actions, graph.op("Gather", policy.offsets.astype(np.float32), slot))
    if isinstance(policy, Generalist):
        steady = graph.op("Gather", policy.encoder.steady_actions.astype(np.float32), slot)
        departure = graph.op("Mul", graph.op("Sub", actions, steady), policy.trust.astype(np.float32))
        actions = graph.op("Add", steady, departure)
    return graph.op("Clip", actions, -1.0, 1.0)


def _features(graph: Graph, encoder: Encoder, slot: str) -> str:
    """Add the operations of `Encoder.__call__`, and return their result."""
    if encoder.layout == "raw":
        return "observation"
    known = graph.op("Gather", encoder.table.astype(np.float32), slot)
    filled = graph.op("Gather", "observation", 1 + 2 * np.arange(len(encoder.capacity), dtype=np.int64), axis=1)
    if encoder.layout == "joint":
        return graph.op("Concat", graph.op("Sub", graph.op("Mul", filled, 4.0), 2.0), known, axis=1)
    free = graph.op("Mul", graph.op("Sub", filled, 1.0), np.sqrt(encoder.capacity).astype(np.float32))
    last_axis = np.array([2], np.int64)
    if encoder.neighbours.size:
        others = graph.op("Gather", filled, encoder.neighbours.astype(np.int64), axis=1)
        weighted = graph.op("Mul", others, encoder.neighbour_weights.astype(np.float32))
        nearby = graph.op("ReduceSum", weighted, last_axis, keepdims=0)
    else:
        nearby = graph.op("Mul", filled, 0.0)
    seen = (graph.op("Sub", graph.op("Mul", filled, 2.0), 1.0), graph.op("Mul", graph.op("Exp", free), 2.0), nearby)
    rows = graph.op("Concat", *(graph.op("Unsqueeze", part, last_axis) for part in seen), known, axis=2)
    return graph.op("Reshape", rows, np.array([-1, encoder.width], np.int64))
