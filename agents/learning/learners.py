"""Stable-Baselines3's learners, built from a run's settings."""

import math
from typing import Any

import torch
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import update_learning_rate

from agents.generalist.policy import shipped_layers
from agents.learning.coupled import CoupledSACPolicy, CoupledTD3Policy, NeighbourPrices, NetworkReplayBuffer
from agents.learning.sb3_private import LearnerHooks, OffPolicyHooks, set_update_count, skip_mode_switches, update_count
from agents.learning.settings import Settings
from agents.learning.td3_update import TD3Update
from agents.learning.training_env import TrainingEnv
from agents.policies.network import Layers
from evcs_gym.analysis import price_links


class _Scheduled(LearnerHooks):
    """Gives the actor and the critic a learning rate each, and lowers them over a run of many calls of `learn`.

    SB3 has one rate for both, and its schedules start again with each call.
    """

    settings: Settings
    total_rows: int
    num_timesteps: int

    def _falling_to(self, final_share: float) -> float:
        """Return the present value of a factor that falls linearly from 1 to `final_share` over the run."""
        return 1 - (1 - final_share) * min(self.num_timesteps / self.total_rows, 1)

    def set_learning_rates(self) -> None:
        settings = self.settings
        share = self._falling_to(settings.final_learning_rate_share)
        actor_waits = settings.starts_trained and self.num_timesteps < self.total_rows / 4
        for name, optimizer in optimizers_of(self).items():
            rate = settings.critic_learning_rate if name == "critic" else settings.actor_learning_rate
            update_learning_rate(optimizer, 0.0 if actor_waits and name == "actor" else share * rate)


class _OffPolicy(_Scheduled, OffPolicyHooks):
    """Explores with random prices during the warm-up, and then with Gaussian noise that shrinks."""

    def explore(self: Any, observations: torch.Tensor) -> torch.Tensor:
        if self.num_timesteps < self.learning_starts:
            return 2 * torch.rand(len(observations), *self.action_space.shape) - 1
        with torch.no_grad():
            actions = self.actor(observations)
        noise = self.settings.exploration_noise * self._falling_to(self.settings.final_noise_share)
        return (actions + noise * torch.randn_like(actions)).clamp(-1, 1)


class _Deterministic(_OffPolicy):
    """Trains a deterministic actor, that of TD3 or DDPG, with `TD3Update`."""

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


class _ClipFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: torch.Tensor) -> torch.Tensor:
        clipped = values.clamp(-1, 1)
        ctx.save_for_backward(values - clipped)
        return clipped

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> torch.Tensor:
        (overshoot,) = ctx.saved_tensors
        points_inside = gradient * overshoot >= 0  # a step goes against the gradient
        return gradient * points_inside


class Clip(torch.nn.Module):
    """Clips to [−1, 1] but lets through gradients that point back inside.

    The lowest price is often best. An actor that ends in tanh saturates there, and then fails to learn the states
    in which a higher price is better.
    """

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        """Return the clipped values."""
        return _ClipFunction.apply(values)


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
    learner = _build_ppo(env, settings) if settings.algo == "ppo" else _build_off_policy(env, settings, total_rows)
    learner.settings = settings
    learner.total_rows = total_rows
    skip_mode_switches(learner)
    return learner


def _network_arguments(settings: Settings) -> dict[str, Any]:
    return {"net_arch": list(settings.hidden_sizes), "optimizer_kwargs": {"fused": True}}


def _build_ppo(env: TrainingEnv, settings: Settings) -> PricingPPO:
    steps = env.scenario.slots
    if steps * env.num_envs == 1:  # SB3 normalises the advantages, which takes two rows
        steps = 2
    rows = steps * env.num_envs
    batches = max(rows // settings.batch_size, 1)
    return PricingPPO(
        "MlpPolicy",
        env,
        n_steps=steps,
        batch_size=math.ceil(rows / batches),
        n_epochs=3,
        gamma=settings.gamma,
        gae_lambda=0.3,
        policy_kwargs=_network_arguments(settings) | {"activation_fn": torch.nn.ReLU, "log_std_init": -1.0},
        device="cpu",
    )


def _build_off_policy(env: TrainingEnv, settings: Settings, total_rows: int) -> PricingTD3 | PricingDDPG | PricingSAC:
    arguments: dict[str, Any] = {
        "policy": "MlpPolicy",
        "env": env,
        "gamma": settings.gamma,
        "buffer_size": min(settings.buffer_size, total_rows),
        "learning_starts": settings.warmup_steps * env.num_envs // settings.num_envs,
        "batch_size": settings.batch_size,
        "tau": settings.tau,
        "replay_buffer_class": NetworkReplayBuffer,
        "replay_buffer_kwargs": {"handle_timeout_termination": False},
        "policy_kwargs": _network_arguments(settings),
        "device": "cpu",
    }
    neighbours = None
    if settings.layout == "shared" and price_links(env.scenario).nnz:
        neighbours = NeighbourPrices(env.scenario, env.scale)
        arguments["policy"] = CoupledSACPolicy if settings.algo == "sac" else CoupledTD3Policy
        arguments["policy_kwargs"]["neighbours"] = neighbours
        arguments["replay_buffer_kwargs"]["stations"] = len(env.scenario.stations)
    if settings.algo == "sac":
        prices = math.prod(env.action_space.shape or ())
        return PricingSAC(ent_coef="auto_0.05", target_entropy=-2.0 * prices, **arguments)

    learner: PricingTD3 | PricingDDPG
    if settings.algo == "td3":
        learner = PricingTD3(target_policy_noise=settings.target_noise, **arguments)
    else:
        learner = PricingDDPG(**arguments)
    if settings.clip_actions:
        learner.actor.mu[-1] = learner.actor_target.mu[-1] = Clip()
    if settings.smooth_critics:
        _use_silu([*learner.critic.q_networks, *learner.critic_target.q_networks])
    if settings.fine_tune:
        _set_actor(learner, shipped_layers(env.scenario.objective))
    learner.update = TD3Update(learner, neighbours)
    return learner


def _use_silu(networks: list[Any]) -> None:
    """Replace the activation after each hidden layer by SiLU."""
    for network in networks:
        for position in range(1, len(network), 2):
            network[position] = torch.nn.SiLU()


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
    if isinstance(learner, SAC):
        optimizers["entropy"] = learner.ent_coef_optimizer
    return optimizers


def actor_layers(learner: Any) -> tuple[Layers, bool]:
    """Return a copy of the deterministic actor's weights, and whether its output is squashed by tanh."""
    if isinstance(learner, PPO):
        modules = [*learner.policy.mlp_extractor.policy_net, learner.policy.action_net]
    elif isinstance(learner, SAC):
        modules = [*learner.actor.latent_pi, learner.actor.mu]
    else:
        modules = list(learner.actor.mu)
    linear = [module for module in modules if isinstance(module, torch.nn.Linear)]
    layers = tuple((layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy()) for layer in linear)
    return layers, isinstance(learner, SAC) or isinstance(modules[-1], torch.nn.Tanh)
