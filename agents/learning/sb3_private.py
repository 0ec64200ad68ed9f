"""Every use of Stable-Baselines3's private interfaces. Check this file when its version changes."""

from abc import ABC, abstractmethod
from typing import Any

import torch


def update_count(learner: Any) -> int:
    """Return the number of gradient steps that the learner has taken."""
    return int(learner._n_updates)


def set_update_count(learner: Any, count: int) -> None:
    """Set the number of gradient steps that the learner has taken."""
    learner._n_updates = count


def reset_at_next_learn(learner: Any) -> None:
    """Make the next `learn` reset the environment, although it keeps the count of steps."""
    learner._last_obs = None


def critic_arguments(policy: Any, features_extractor: Any) -> dict[str, Any]:
    """Return the keywords with which a TD3 or SAC policy would build its critic."""
    return policy._update_features_extractor(policy.critic_kwargs, features_extractor)


def skip_mode_switches(learner: Any) -> None:
    """Stop SB3 from switching the networks between training and evaluation mode, which costs a tenth of each step.

    This is safe only for networks without dropout or batch normalisation.
    """
    learner.policy.set_training_mode = lambda mode: None


class LearnerHooks(ABC):
    """Hands the learning rates over to `set_learning_rates`, and keeps no statistics of episodes."""

    @abstractmethod
    def set_learning_rates(self) -> None:
        """Set each optimiser's rate before a gradient step."""

    def _update_learning_rate(self, optimizers: Any) -> None:
        self.set_learning_rates()

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        return  # SB3 looks for episode statistics row by row here, and the training environment has none


class OffPolicyHooks(LearnerHooks):
    """Explores and stores transitions for all rows at once, where SB3 goes row by row."""

    @abstractmethod
    def explore(self, observations: torch.Tensor) -> torch.Tensor:
        """Return the actions to try, in [−1, 1]."""

    def _sample_action(self: Any, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> Any:
        actions = self.explore(torch.from_numpy(self._last_obs)).numpy()
        return actions, actions

    def _store_transition(self: Any, buffer: Any, action: Any, obs: Any, reward: Any, dones: Any, infos: Any) -> None:
        """Store a step of all rows.

        SB3 discounts by γ·(1 − done). So `done` is set to give each row its own discount, and is not 1 at a truncation.
        """
        buffer.add(self._last_obs, self.env.next_observations, action, reward, 1 - self.env.discount_shares, infos)
        self._last_obs = obs
