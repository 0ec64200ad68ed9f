"""Each library's own loop, run on many clones of an environment with one call of the policy a step."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from evcs_gym.errors import InputError, suggest
from evcs_gym.jobs.libraries import inherits
from evcs_gym.policy.clones import Driver
from evcs_gym.policy.protocol import with_memory

Step = Callable[[], None]
"""Has the policy take one step in every clone."""


def driver_for(env: Any, policy: Any, prepare: Callable[[Any], Any]) -> Driver:
    """Choose the loop that suits the environment's library.

    Args:
        env: The environment that the clones are copies of.
        policy: What acts in it.
        prepare: Applied to each batch of observations before the policy sees it.

    Raises:
        InputError: If the environment is of no known kind.
    """
    if isinstance(env, gym.Env | gym.vector.VectorEnv) or inherits(env, "VecEnv"):
        return partial(_gymnasium, policy, prepare)
    if inherits(env, "EnvBase"):
        return partial(_torchrl, policy)
    if inherits(env, "ParallelEnv"):
        return partial(_pettingzoo, policy)
    raise InputError(
        f"{type(env).__name__} is not an environment of Gymnasium, Stable-Baselines3 or TorchRL, nor a parallel one of "
        "PettingZoo; pass one of those"
    )


def _gymnasium(policy: Any, prepare: Callable[[Any], Any], envs: list[Any]) -> Step:
    """Play single or vector environments, or SB3's VecEnv, which differs only in how it is reset."""
    single = isinstance(envs[0], gym.Env)
    if inherits(envs[0], "VecEnv"):
        observations = [env.reset() for env in envs]
    else:
        observations = [env.reset(seed=number)[0] for number, env in enumerate(envs)]  # for wrappers that draw
    rows = len(envs) if single else len(envs) * envs[0].num_envs
    join = np.stack if single else np.concatenate
    predict = with_memory(policy, rows)

    def step() -> None:
        actions = np.asarray(predict(prepare(_batch(observations, join)), {}))
        if actions.shape[:1] != (rows,):
            raise InputError(f"predict returned shape {actions.shape} for {rows} observations; give a row each")
        for number, (env, action) in enumerate(zip(envs, np.split(actions, len(envs)), strict=True)):
            observations[number] = env.step(action[0] if single else action)[0]

    return step


def _pettingzoo(policy: Any, envs: list[Any]) -> Step:
    """Play parallel environments. Each agent has its own memory, also where they share one policy."""
    observations = [env.reset(seed=number)[0] for number, env in enumerate(envs)]
    policies = policy if isinstance(policy, Mapping) else dict.fromkeys(envs[0].agents, policy)
    for agent in envs[0].agents:
        if agent not in policies:
            raise InputError(f"agent {agent!r} has no policy; {suggest(agent, map(str, policies))}")
    predictors = {agent: with_memory(policies[agent], len(envs)) for agent in envs[0].agents}

    def step() -> None:
        actions = {
            agent: predict(_batch([seen[agent] for seen in observations], np.stack), {})
            for agent, predict in predictors.items()
        }
        for number, env in enumerate(envs):
            observations[number] = env.step({agent: rows[number] for agent, rows in actions.items()})[0]

    return step


def _torchrl(module: Any, envs: list[Any]) -> Step:
    """Play as `EnvBase.rollout` does, so that transforms and recurrent modules find their keys."""
    import torch
    from torchrl.envs import ExplorationType, set_exploration_type, step_mdp  # type: ignore[import-untyped]

    for env in envs:
        for part in env.modules():
            if inherits(part, "Transform") and hasattr(part, "freeze"):  # the running statistics of VecNorm
                part.freeze()
    states = [env.reset() for env in envs]

    def step() -> None:
        with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
            stacked = torch.stack(states)
            chosen = module(stacked.reshape(-1)).reshape(stacked.shape).unbind(0)
            states[:] = [step_mdp(env.step(state)) for env, state in zip(envs, chosen, strict=True)]

    return step


def _batch(observations: Sequence[Any], join: Callable[..., np.ndarray]) -> Any:
    """Join arrays, or the arrays inside dictionaries and tuples."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: _batch([each[key] for each in observations], join) for key in first}
    if isinstance(first, tuple):
        return tuple(_batch(parts, join) for parts in zip(*observations, strict=True))
    return join(observations)
