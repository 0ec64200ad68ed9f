"""Stable-Baselines3's learners, built from a run's settings."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import update_learning_rate

from agents.generalist.policy import shipped_layers
from agents.learning.coupled import CoupledSACPolicy, CoupledTD3Policy, NeighbourPrices, NetworkReplayBuffer
from agents.learning.sb3_private import LearnerHooks, OffPolicyHooks, set_update_count, update_count
from agents.learning.settings import Settings
from agents.learning.td3_update import TD3Update
from agents.learning.training_env import TrainingEnv
from agents.policies.network import Layers
from evcs_gym.analysis import price_links


class _Scheduled(LearnerHooks):
    """Gives the actor and the critic their own learning rates, which SB3 does not, over a run made of many `learn`s."""

    settings: Settings
    total_rows: int
    num_timesteps: int

    def _falling_to(self, final_share: float) -> float:
        return 1 - (1 - final_share) * min(self.num_timesteps / self.total_rows, 1)

    def set_learning_rates(self) -> None:
        settings = self.settings
        share = self._falling_to(settings.final_learning_rate_share)
        actor_waits = settings.starts_trained and self.num_timesteps < self.total_rows / 4
        for name, optimizer in optimizers_of(self).items():
            rate = settings.critic_learning_rate if name == "critic" else settings.actor_learning_rate
            update_learning_rate(optimizer, 0.0 if actor_waits and name == "actor" else share * rate)


class _OffPolicy(_Scheduled, OffPolicyHooks):
    def explore(self: Any, observations: torch.Tensor) -> torch.Tensor:
        if self.num_timesteps < self.learning_starts:
            return 2 * torch.rand(len(observations), *self.action_space.shape) - 1
        with torch.no_grad():
            actions = self.actor(observations)
        noise = self.settings.exploration_noise * self._falling_to(self.settings.final_noise_share)
        return (actions + noise * torch.randn_like(actions)).clamp(-1, 1)


class _Deterministic(_OffPolicy):
    update: TD3Update

    def train(self: Any, gradient_steps: int, batch_size: int = 100) -> None:
        """Take the steps that SB3's `TD3.train` takes, in less time."""
        self.set_learning_rates()
        for _ in range(gradient_steps):
            set_update_count(self, update_count(self) + 1)
            batch = self.replay_buffer.sample(batch_size)
            self.logger.record("train/critic_loss", self.update.update_critics(batch))
            if update_count(self) % self.policy_delay == 0:
                self.logger.record("train/actor_loss", self.update.update_actor(batch))


class _ClipWithWayBack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: torch.Tensor) -> torch.Tensor:
        clipped = values.clamp(-1, 1)
        ctx.save_for_backward(values - clipped)
        return clipped

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> torch.Tensor:
        return gradient * (gradient * ctx.saved_tensors[0] >= 0)


class Clip(torch.nn.Module):
    """Clips to [−1, 1] but lets through gradients that point back inside.

    The lowest price is often best, and an actor that has pushed tanh there no longer learns where it is not.
    """

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        """Return the clipped values."""
        return _ClipWithWayBack.apply(values)


class PricingTD3(_Deterministic, TD3):
    """Fujimoto, van Hoof and Meger, "Addressing Function Approximation Error in Actor-Critic Methods"."""


class PricingDDPG(_Deterministic, DDPG):
    """TD3 with one critic, no delay and no smoothing."""


class PricingSAC(_OffPolicy, SAC):
    """Soft actor-critic, which explores by its own entropy as well as by the added noise."""


class PricingPPO(_Scheduled, PPO):
    """PPO, updated once an episode. With a shared actor, each station learns from its own term alone."""


def build_learner(env: TrainingEnv, settings: Settings, total_rows: int) -> BaseAlgorithm:
    """Return an untrained learner. `total_rows` is the run's length, in which a shared actor counts each station."""
    torch.manual_seed(settings.seed)
    policy_kwargs: dict[str, Any] = {"net_arch": list(settings.hidden_sizes), "optimizer_kwargs": {"fused": True}}
    common: dict[str, Any] = {"gamma": settings.gamma, "policy_kwargs": policy_kwargs, "device": "cpu"}
    learner: PricingTD3 | PricingDDPG | PricingSAC | PricingPPO
    if settings.algo == "ppo":
        policy_kwargs |= {"activation_fn": torch.nn.ReLU, "log_std_init": -1.0}
        steps = env.scenario.slots * (1 if env.scenario.slots * env.num_envs > 1 else 2)
        batches = max(steps * env.num_envs // settings.batch_size, 1)
        batch_size = -(-steps * env.num_envs // batches)
        learner = PricingPPO(
            "MlpPolicy", env, n_steps=steps, batch_size=batch_size, n_epochs=3, gae_lambda=0.3, **common
        )
    else:
        policy: Any = "MlpPolicy"
        buffer_kwargs: dict[str, Any] = {"handle_timeout_termination": False}
        if settings.layout == "shared" and price_links(env.scenario).nnz:
            policy = CoupledSACPolicy if settings.algo == "sac" else CoupledTD3Policy
            policy_kwargs["neighbours"] = NeighbourPrices(env.scenario, env.scale)
            buffer_kwargs["stations"] = len(env.scenario.stations)
        common |= {
            "buffer_size": min(settings.buffer_size, total_rows),
            "learning_starts": settings.warmup_steps * env.num_envs // settings.num_envs,
            "batch_size": settings.batch_size,
            "tau": settings.tau,
            "replay_buffer_class": NetworkReplayBuffer,
            "replay_buffer_kwargs": buffer_kwargs,
        }
        if settings.algo == "td3":
            learner = PricingTD3(policy, env, target_policy_noise=settings.target_noise, **common)
        elif settings.algo == "ddpg":
            learner = PricingDDPG(policy, env, **common)
        else:
            entropy = -2.0 * int(np.prod(env.action_space.shape or ()))
            learner = PricingSAC(policy, env, ent_coef="auto_0.05", target_entropy=entropy, **common)
    if settings.clip_actions and isinstance(learner, TD3):
        learner.actor.mu[-1] = learner.actor_target.mu[-1] = Clip()
    if settings.smooth_critics and isinstance(learner, TD3):
        networks: list[Any] = [*learner.critic.q_networks, *learner.critic_target.q_networks]
        for network in networks:
            for position in range(1, len(network), 2):
                network[position] = torch.nn.SiLU()
    if settings.fine_tune:
        _set_actor(learner, shipped_layers(env.scenario.objective))
    if isinstance(learner, _Deterministic):
        learner.update = TD3Update(learner, policy_kwargs.get("neighbours"))
    learner.settings, learner.total_rows = settings, total_rows
    # The networks have no dropout or batch norm, and SB3's switching of modes costs a tenth of each step.
    learner.policy.set_training_mode = lambda mode: None  # type: ignore[method-assign]
    return learner


def _set_actor(learner: Any, layers: Layers) -> None:
    for actor in (learner.actor, learner.actor_target):
        linear = [module for module in actor.mu if isinstance(module, torch.nn.Linear)]
        for module, (weight, bias) in zip(linear, layers, strict=True):
            module.load_state_dict({"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)})


def optimizers_of(learner: Any) -> dict[str, Any]:
    """Return the learner's optimisers by the name of what they train."""
    if isinstance(learner, PPO):
        return {"policy": learner.policy.optimizer}
    optimizers = {"actor": learner.actor.optimizer, "critic": learner.critic.optimizer}
    return optimizers | ({"entropy": learner.ent_coef_optimizer} if isinstance(learner, SAC) else {})


def actor_layers(learner: Any) -> tuple[Layers, bool]:
    """A copy of the deterministic actor's weights, and whether its output is squashed by tanh."""
    if isinstance(learner, PPO):
        modules = [*learner.policy.mlp_extractor.policy_net, learner.policy.action_net]
    elif isinstance(learner, SAC):
        modules = [*learner.actor.latent_pi, learner.actor.mu]
    else:
        modules = list(learner.actor.mu)
    linear = [m for m in modules if isinstance(m, torch.nn.Linear)]
    layers = tuple((m.weight.detach().numpy().T.copy(), m.bias.detach().numpy().copy()) for m in linear)
    return layers, isinstance(learner, SAC) or isinstance(modules[-1], torch.nn.Tanh)
