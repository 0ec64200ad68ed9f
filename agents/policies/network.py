"""A trained policy: a small network evaluated in numpy, and its two files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self, get_args

import numpy as np

from agents.features.inputs import Encoder, Layout, slot_of
from agents.policies.base import BatchPolicy
from evcs_gym.errors import InputError
from evcs_gym.io import PathLike, storage
from evcs_gym.scenario import Scenario

Layers = tuple[tuple[np.ndarray, np.ndarray], ...]

DESCRIPTION_FILE = "policy.json"
WEIGHTS_FILE = "policy.safetensors"
_ENCODER_ARRAYS = ("table", "capacity", "neighbours", "neighbour_weights")


@dataclass(frozen=True, eq=False)
class NetworkPolicy(BatchPolicy):
    """A ReLU network over an `Encoder`'s rows."""

    tied_to_network = True

    names: tuple[str, ...]
    """The names of the stations that it was trained on."""
    encoder: Encoder
    """Makes the network's inputs from the observations."""
    layers: Layers
    """Each layer's weights, (inputs, outputs), and its bias."""
    squashed: bool
    """Whether the output passes through tanh; it is clipped in any case."""
    offsets: np.ndarray
    """Corrections that hold QoS at its target. They are added to the actions, and have the shape (slots, stations)."""

    @property
    def stations(self) -> int:
        """How many stations it prices."""
        return len(self.names)

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the actions for a batch of observations, (batch, stations)."""
        values = self.encoder(observations)
        for weight, bias in self.layers[:-1]:
            values = values @ weight
            values += bias
            np.maximum(values, 0, out=values)
        values = values @ self.layers[-1][0] + self.layers[-1][1]
        actions = (np.tanh(values) if self.squashed else values.clip(-1, 1)).reshape(len(observations), -1)
        return actions + self.offsets[slot_of(observations, len(self.offsets))]

    def check_suits(self, scenario: Scenario, source: PathLike) -> None:
        """Raise InputError if the scenario has other stations or slots. Its demand and costs may differ."""
        if scenario.names != self.names or scenario.slots != len(self.offsets):
            raise InputError(
                f"{source}: was trained for another scenario ({_outline(self.names, len(self.offsets))}), not "
                f"{scenario.name!r} ({_outline(scenario.names, scenario.slots)}); train a policy on this one"
            )

    def save(self, folder: PathLike) -> None:
        """Write the policy's two files into a folder."""
        arrays = {name: getattr(self.encoder, name) for name in _ENCODER_ARRAYS} | {"offsets": self.offsets}
        for k, (weight, bias) in enumerate(self.layers):
            arrays |= {f"weight{k}": weight, f"bias{k}": bias}
        description = {"layout": self.encoder.layout, "layers": len(self.layers), "squashed": self.squashed}
        storage.write_arrays(Path(folder) / WEIGHTS_FILE, arrays)
        storage.write_json(Path(folder) / DESCRIPTION_FILE, description | {"stations": self.names})

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        """Read the policy in a run folder, without running any code. Raises InputError if it is damaged."""
        path = Path(folder) / DESCRIPTION_FILE
        description = storage.read_json(path, "layout", "layers", "squashed", "stations")
        arrays, _ = storage.read_arrays(Path(folder) / WEIGHTS_FILE)
        try:
            encoder = Encoder(description["layout"], *(arrays[name] for name in _ENCODER_ARRAYS))
            layers = tuple((arrays[f"weight{k}"], arrays[f"bias{k}"]) for k in range(description["layers"]))
            policy = cls(tuple(description["stations"]), encoder, layers, description["squashed"], arrays["offsets"])
            actions = policy.act(np.zeros((1, 2 * policy.stations + 1), np.float32))
        except (LookupError, TypeError, ValueError):
            raise storage.damaged(path) from None
        if encoder.layout not in get_args(Layout) or actions.shape != (1, policy.stations):
            raise storage.damaged(path)
        return policy


def first_names(names: Sequence[str]) -> str:
    """Return the first three names for a message, followed by an ellipsis if there are more."""
    return ", ".join(map(repr, names[:3])) + (", …" if len(names) > 3 else "")


def _outline(names: tuple[str, ...], slots: int) -> str:
    return f"{len(names)} stations: {first_names(names)}; {slots} slots"
