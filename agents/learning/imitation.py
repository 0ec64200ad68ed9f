"""Teaching an actor to price as another policy does, before reinforcement learning improves on it."""

import numpy as np
import torch

from agents.features.inputs import Encoder
from evcs_gym.analysis import episodes_for
from evcs_gym.policy import Policy, start_episode
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator

_STEPS = 1200
_BATCH = 512
_FIRST_RATE = 6e-3  # Adam's step size, which falls linearly to zero
_MOST_ROWS = 200_000
_NOISE = 0.3  # the teacher's prices are disturbed, so that the actor also sees the states that mistakes lead to


def imitate(actor: torch.nn.Module, teacher: Policy, scenario: Scenario, encoder: Encoder, seed: int) -> None:
    """Fit the actor to the teacher's actions by least squares, in the states that the teacher meets.

    Args:
        actor: Maps the encoder's rows to actions. It is changed in place.
        teacher: The policy to copy.
        scenario: The network.
        encoder: Makes the actor's rows.
        seed: Chooses the days. Batches are drawn from torch's generator.
    """
    rows, actions = (torch.from_numpy(part) for part in _demonstrations(teacher, scenario, encoder, seed))
    optimizer = torch.optim.Adam(actor.parameters(), _FIRST_RATE, fused=True)
    for step in range(_STEPS):
        optimizer.param_groups[0]["lr"] = _FIRST_RATE * (1 - step / _STEPS)
        batch = torch.randint(len(rows), (_BATCH,))
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(actor(rows[batch]), actions[batch]).backward()
        optimizer.step()


def _demonstrations(teacher: Policy, scenario: Scenario, encoder: Encoder, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the teacher, and return the rows that the actor would have read and the teacher's actions for them."""
    rows_per_episode = scenario.slots * (len(scenario.stations) if encoder.layout == "shared" else 1)
    simulator = Simulator(scenario, episodes_for(scenario, 3e6, 1, max(_MOST_ROWS // rows_per_episode, 1)))
    simulator.seed(seed, np.arange(simulator.copies))
    generator = np.random.default_rng(seed)
    act = start_episode(teacher, simulator)
    outcome = simulator.reset()
    rows = []
    actions = []
    for _ in range(scenario.slots):
        chosen = np.clip(act(outcome), -1, 1)
        rows.append(encoder(outcome.observations))
        actions.append(chosen.reshape(len(rows[-1]), -1))
        outcome = simulator.step(chosen + generator.normal(0, _NOISE, chosen.shape))
    return np.concatenate(rows, dtype=np.float32), np.concatenate(actions, dtype=np.float32)
