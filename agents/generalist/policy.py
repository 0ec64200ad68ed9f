"""Loading the generalist's weights as the policy of a scenario."""

import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np

from agents.features.inputs import build_encoder, slot_of
from agents.generalist.networks import outside_ranges
from agents.policies.network import Layers, NetworkPolicy
from agents.reference.station_model import NotApplicableError
from evcs_gym.errors import option
from evcs_gym.io import storage
from evcs_gym.scenario import Scenario

OBJECTIVES = ("throughput", "profit")
MARKER = "generalist.json"
"""This file marks a run folder whose actor prices any scenario of one objective."""


class OutOfRangeWarning(UserWarning):
    """The generalist is pricing something unlike what it was trained on."""


@dataclass(frozen=True, eq=False)
class Generalist(NetworkPolicy):
    """A NetworkPolicy that can be moved to another network."""

    tied_to_network = False

    objective: str
    """The objective that it was trained for."""
    trust: np.ndarray
    """For each station, how much of the actor's departure from the stationary queue's best price is taken."""

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the actor's actions, drawn towards the stationary queue's best."""
        steady = self.encoder.steady_actions[slot_of(observations, len(self.offsets))]
        return steady + self.trust * (super().act(observations) - steady)

    def for_scenario(self, scenario: Scenario) -> Self:
        """Return the same actor as the policy of another network. Planners call this for each candidate."""
        check_objective(scenario, (self.objective,))
        return self.of(self.layers, scenario)

    @classmethod
    def of(cls, layers: Layers, scenario: Scenario) -> Self:
        """Return the policy that feeds the scenario's description to an actor with these weights."""
        sessions_per_slot = np.array([s.service_rate for s in scenario.stations]) * scenario.slot_hours
        return cls(
            names=scenario.names,
            encoder=build_encoder(scenario, "shared", portable=True),
            layers=layers,
            squashed=False,
            offsets=np.zeros((scenario.slots, len(scenario.stations))),
            objective=scenario.objective,
            # With short stays a queue settles within the slot, so the actor has little to add to the stationary price.
            trust=1 / (1 + sessions_per_slot / 3),
        )


def check_objective(scenario: Scenario, known: tuple[str, ...] = OBJECTIVES) -> None:
    """Raise NotApplicableError unless the scenario has one of the `known` objectives."""
    if scenario.objective not in known:
        raise NotApplicableError(
            f"{scenario.name}: no generalist, because it is trained for {' and '.join(known)}, not "
            f"{scenario.objective}; change the objective or train a policy on this scenario"
        )


def shipped(objective: str) -> Path:
    """Return the file of the weights that come with the package."""
    return Path(__file__).parent / f"{objective}.safetensors"


def save_actor(path: Path, layers: Layers, notes: dict[str, object]) -> None:
    """Write an actor's weights in the format of the shipped files."""
    arrays: dict[str, np.ndarray] = {}
    for k, (weight, bias) in enumerate(layers):
        arrays |= {f"w{k}": weight, f"b{k}": bias}
    storage.write_arrays(path, arrays, notes)


@cache
def shipped_layers(objective: str) -> Layers:
    """Return the weights that come with the package."""
    arrays, _ = storage.read_arrays(shipped(objective))
    return tuple((arrays[f"w{k}"], arrays[f"b{k}"]) for k in range(len(arrays) // 2))


def load_generalist(scenario: Scenario, folder: Path | None = None) -> Generalist:
    """Load the shipped weights, or those that `train_generalist` left in `folder`. Warns outside their training."""
    if folder is None:
        check_objective(scenario)
        layers = shipped_layers(scenario.objective)
    else:
        check_objective(scenario, (storage.read_json(folder / MARKER, "objective")["objective"],))
        layers = NetworkPolicy.load(folder).layers
    if remarks := outside_ranges(scenario):
        advice = f"check it against 'flat', or train with {option('fine_tune', True)}"
        message = f"{scenario.name!r} is outside the generalist's training: {'; '.join(remarks)}; {advice}"
        warnings.warn(message, OutOfRangeWarning, stacklevel=3)
    return Generalist.of(layers, scenario)
