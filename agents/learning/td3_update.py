"""TD3's gradient step with the backward pass written out.

The networks are so small that autograd and `torch.nn.Module` take a large part of the time. This step works on
Stable-Baselines3's own parameters and optimisers, and a test checks that it moves them as `TD3.train` does.
"""

import copy
from collections.abc import Callable

import torch
from stable_baselines3 import TD3
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from torch import Tensor
from torch.nn.functional import silu

from agents.learning.coupled import NeighbourPrices


class _Perceptron:
    """The linear layers of a ReLU or SiLU network. They share their memory with the module."""

    def __init__(self, module: torch.nn.Module) -> None:
        linear = [layer for layer in module.modules() if isinstance(layer, torch.nn.Linear)]
        self._parameters = [(layer.weight, layer.bias) for layer in linear]
        self._layers = [(layer.weight.detach(), layer.weight.detach().T, layer.bias.detach()) for layer in linear]
        self._smooth = any(isinstance(layer, torch.nn.SiLU) for layer in module.modules())
        self._sums: list[Tensor] = []

    def forward(self, inputs: Tensor) -> list[Tensor]:
        """Return the input of each layer, followed by the output of the last."""
        values = [inputs]
        self._sums = []
        for _, transposed, bias in self._layers[:-1]:
            self._sums.append(torch.mm(values[-1], transposed).add_(bias))
            values.append(silu(self._sums[-1]) if self._smooth else self._sums[-1].relu_())
        _, transposed, bias = self._layers[-1]
        return [*values, torch.addmm(bias, values[-1], transposed)]

    def set_gradients(self, values: list[Tensor], gradient: Tensor) -> None:
        """Set each parameter's `grad`, given `forward`'s values and the loss's gradient by the output."""
        for k in reversed(range(len(self._layers))):
            weight, bias = self._parameters[k]
            weight.grad = torch.mm(gradient.T, values[k])
            bias.grad = gradient.sum(dim=0)
            if k > 0:
                gradient = self._through_layer(k, values, gradient)

    def input_gradient(self, values: list[Tensor], gradient: Tensor, first_input: int) -> Tensor:
        """Return the loss's gradient by the inputs from `first_input` on."""
        for k in reversed(range(1, len(self._layers))):
            gradient = self._through_layer(k, values, gradient)
        return torch.mm(gradient, self._layers[0][0][:, first_input:])

    def _through_layer(self, k: int, values: list[Tensor], gradient: Tensor) -> Tensor:
        """Carry a gradient back through layer `k` and through the activation before it."""
        gradient = torch.mm(gradient, self._layers[k][0])
        if self._smooth:
            return torch.ops.aten.silu_backward(gradient, self._sums[k - 1])
        return gradient.mul_(values[k].sign())  # ReLU's slope is the sign of its output


class TD3Update:
    """Algorithm 1 of Fujimoto, van Hoof and Meger, for a TD3 or DDPG model.

    Args:
        model: The model whose parameters are updated in place.
        neighbours: Gives the critics' extra input, if they read the neighbours' prices.
    """

    def __init__(self, model: TD3, neighbours: NeighbourPrices | None = None) -> None:
        self._model = model
        self._neighbours = neighbours
        self._actor = _Perceptron(model.actor.mu)
        self._actor_target = _Perceptron(model.actor_target.mu)
        self._critics = [_Perceptron(network) for network in model.critic.q_networks]
        self._critic_targets = [_Perceptron(network) for network in model.critic_target.q_networks]
        self._squash: Callable[[Tensor], Tensor] = model.actor.mu[-1].forward
        self._teacher: _Perceptron | None = None
        self._teacher_weight = 0.0
        self._trained = [weight.detach() for net in (model.actor, model.critic) for weight in net.parameters()]
        self._targets = [
            weight.detach() for net in (model.actor_target, model.critic_target) for weight in net.parameters()
        ]

    def stay_near_the_actor(self, weight: float) -> None:
        """From now on, add `weight` × the squared distance from the present actor's actions to the actor's loss.

        Where drivers are few the critics' slopes are mostly noise, which would carry a good actor away. This is the
        term of Fujimoto and Gu, "A Minimalist Approach to Offline Reinforcement Learning".
        """
        self._teacher = _Perceptron(copy.deepcopy(self._model.actor.mu))
        self._teacher_weight = weight

    def update_critics(self, batch: ReplayBufferSamples) -> float:
        """Take one step on the critics' squared error against the smoothed target, and return that error."""
        model = self._model
        limit = self._model.target_noise_clip
        noise = torch.empty_like(batch.actions).normal_(0, model.target_policy_noise).clamp_(-limit, limit)
        next_actions = self._squash(self._actor_target.forward(batch.next_observations)[-1]).add_(noise).clamp_(-1, 1)
        inputs = torch.cat([batch.next_observations, self._with_neighbours(next_actions)], dim=1)
        next_values = [critic.forward(inputs)[-1] for critic in self._critic_targets]
        target = batch.rewards + (1 - batch.dones) * model.gamma * torch.minimum(next_values[0], next_values[-1])
        inputs = torch.cat([batch.observations, self._with_neighbours(batch.actions)], dim=1)
        loss = 0.0
        for critic in self._critics:
            values = critic.forward(inputs)
            errors = values[-1] - target
            loss += (errors.T @ errors).item() / len(errors)
            critic.set_gradients(values, errors.mul_(2 / len(errors)))
        model.critic.optimizer.step()
        return loss

    def update_actor(self, batch: ReplayBufferSamples) -> float:
        """Take one step up the first critic's value, move the target networks, and return minus that value."""
        rows, width = batch.observations.shape
        actor_values = self._actor.forward(batch.observations)
        outputs = actor_values[-1].requires_grad_()  # autograd handles the few operations between the two networks
        actions = self._with_neighbours(self._squash(outputs))
        critic_values = self._critics[0].forward(torch.cat([batch.observations, actions.detach()], dim=1))
        by_action = self._critics[0].input_gradient(critic_values, torch.full((rows, 1), -1 / rows), width)
        if self._teacher is not None:
            own = slice(batch.actions.shape[1])
            taught = self._squash(self._teacher.forward(batch.observations)[-1])
            by_action[:, own] += 2 * self._teacher_weight / rows * (actions.detach()[:, own] - taught)
        self._actor.set_gradients(actor_values, torch.autograd.grad(actions, outputs, by_action)[0])
        self._model.actor.optimizer.step()
        for target, trained in zip(self._targets, self._trained, strict=True):
            target.lerp_(trained, self._model.tau)
        return -critic_values[-1].mean().item()

    def _with_neighbours(self, actions: Tensor) -> Tensor:
        return actions if self._neighbours is None else torch.cat([actions, self._neighbours(actions)], dim=1)
