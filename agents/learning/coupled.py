"""A critic and a replay buffer with which a shared actor learns what its price does to the neighbours.

With only its own term of the reward, each station would compete with the others and the network would settle at
prices that are too low. So each station's critic also reads a weighted sum of its neighbours' prices, and the
actor's gradient flows through all of them: it then climbs the network's reward.
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from agents.learning.sb3_private import critic_arguments
from evcs_gym.analysis import price_effects
from evcs_gym.scenario import Scenario


class NeighbourPrices:
    """Σⱼ wᵢⱼ·aⱼ: the neighbours' actions, weighted by their effect on station i's demand relative to its own."""

    def __init__(self, scenario: Scenario, reward_scale: np.ndarray) -> None:
        effects = sparse.coo_array(price_effects(scenario))
        self.stations = effects.shape[0]
        off_diagonal = effects.row != effects.col
        affected, source, cross = (part[off_diagonal] for part in (effects.row, effects.col, effects.data))
        unit = np.maximum(abs(effects.diagonal()), np.bincount(affected, abs(cross), self.stations))
        self._affected = torch.tensor(affected, dtype=torch.long)
        self._source = torch.tensor(source, dtype=torch.long)
        self._weights = torch.tensor(cross / unit[affected].clip(1e-9), dtype=torch.float32)
        # Each station's rewards have their own scale, so a gradient that crosses stations has to be converted.
        self._gradient_scale = torch.tensor(reward_scale[affected] / reward_scale[source], dtype=torch.float32)

    def __call__(self, actions: torch.Tensor) -> torch.Tensor:
        """Return the weighted sum for each row of `actions`, whose rows are the stations of whole networks."""
        networks = actions.view(-1, self.stations)
        sent = networks[:, self._source]
        sent = sent.detach() + (sent - sent.detach()) * self._gradient_scale  # keeps the value, scales the gradient
        return torch.zeros_like(networks).index_add(1, self._affected, sent * self._weights).view(-1, 1)


class CoupledCritic(ContinuousCritic):
    """Q(row, action, neighbours' prices), for batches of whole networks."""

    def __init__(self, neighbours: NeighbourPrices, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._neighbours = neighbours
        for k in range(self.n_critics):
            self.q_networks[k] = torch.nn.Sequential(*create_mlp(kwargs["features_dim"] + 2, 1, kwargs["net_arch"]))
            self.add_module(f"qf{k}", self.q_networks[k])

    def forward(self, obs: torch.Tensor, actions: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return super().forward(obs, torch.cat([actions, self._neighbours(actions)], dim=1))

    def q1_forward(self, obs: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        return super().q1_forward(obs, torch.cat([actions, self._neighbours(actions)], dim=1))


class _WithCoupledCritic:
    """Makes one of SB3's policies build `CoupledCritic`s."""

    def __init__(self: Any, *args: Any, neighbours: NeighbourPrices, **kwargs: Any) -> None:
        self._neighbours = neighbours
        super().__init__(*args, **kwargs)

    def make_critic(self: Any, features_extractor: Any = None) -> ContinuousCritic:
        return CoupledCritic(self._neighbours, **critic_arguments(self, features_extractor))


class CoupledTD3Policy(_WithCoupledCritic, TD3Policy):
    """SB3's actor with `CoupledCritic`s."""


class CoupledSACPolicy(_WithCoupledCritic, SACPolicy):
    """SB3's actor with `CoupledCritic`s."""


class NetworkReplayBuffer(ReplayBuffer):
    """Samples `stations` adjacent rows together, so that a batch holds whole networks."""

    def __init__(self, *args: Any, stations: int = 1, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._stations = stations

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        """Draw about `batch_size` transitions with torch's generator."""
        stored = self.size() * self.n_envs // self._stations
        networks = torch.randint(stored, (max(batch_size // self._stations, 1), 1)).numpy()
        rows = (networks * self._stations + np.arange(self._stations)).ravel()
        parts = (self.observations, self.actions, self.next_observations, self.dones, self.rewards)
        flat = (part.reshape(self.buffer_size * self.n_envs, -1) for part in parts)
        return ReplayBufferSamples(*(torch.from_numpy(part.take(rows, axis=0)) for part in flat))
