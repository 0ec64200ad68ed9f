"""A learner's whole state as plain arrays: networks, optimisers and replay buffer."""

from typing import Any

import numpy as np
import torch

from agents.learning.learners import optimizers_of
from agents.learning.sb3_private import set_update_count, update_count

_BUFFER_PARTS = ("observations", "next_observations", "actions", "rewards", "dones")


def capture(learner: Any) -> dict[str, np.ndarray]:
    """Return the learner's state by name. The arrays share its memory."""
    arrays = {f"network/{name}": tensor.detach().numpy() for name, tensor in _tensors(learner).items()}
    arrays["counters"] = np.array([learner.num_timesteps, update_count(learner)])
    for owner, optimizer in optimizers_of(learner).items():
        for index, moments in optimizer.state_dict()["state"].items():
            arrays |= {f"optimizer/{owner}/{index}/{name}": value.numpy() for name, value in moments.items()}
    if buffer := getattr(learner, "replay_buffer", None):
        arrays |= {f"buffer/{part}": getattr(buffer, part)[: buffer.size()] for part in _BUFFER_PARTS}
        arrays["buffer/position"] = np.array([buffer.pos, buffer.full])
    return arrays


def restore(learner: Any, arrays: dict[str, np.ndarray]) -> None:
    """Put what `capture` returned back into a learner that was built with the same settings."""
    for name, tensor in _tensors(learner).items():
        tensor.detach().copy_(torch.tensor(arrays[f"network/{name}"]))
    learner.num_timesteps, updates = arrays["counters"].tolist()
    set_update_count(learner, updates)
    for owner, optimizer in optimizers_of(learner).items():
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key, value in arrays.items():
            if key.startswith(f"optimizer/{owner}/"):
                index, name = key.split("/")[2:]
                state.setdefault(int(index), {})[name] = torch.tensor(value)
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
    if buffer := getattr(learner, "replay_buffer", None):
        buffer.pos = int(arrays["buffer/position"][0])
        buffer.full = bool(arrays["buffer/position"][1])
        for part in _BUFFER_PARTS:
            getattr(buffer, part)[: buffer.size()] = arrays[f"buffer/{part}"]


def _tensors(learner: Any) -> dict[str, torch.Tensor]:
    """Return the networks' weights by name, and SAC's entropy coefficient."""
    tensors = learner.policy.state_dict()
    if getattr(learner, "log_ent_coef", None) is not None:
        tensors["log_ent_coef"] = learner.log_ent_coef
    return tensors
