"""Finding out what stands between a policy and the environment."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from evcs_gym.envs import spaces
from evcs_gym.envs.single import PricingEnv
from evcs_gym.envs.vector import PricingVectorEnv
from evcs_gym.errors import InputError
from evcs_gym.jobs.pickling import PASSIVE_WRAPPERS, inherits, inner_env, library_name
from evcs_gym.policy import library_loops
from evcs_gym.policy.clones import EnvTemplate
from evcs_gym.policy.protocol import Actor, EpisodePolicy, Policy, plain_actor
from evcs_gym.simulator import Simulator

_Playable = Policy | EpisodePolicy
_REWARD_WRAPPERS = {"ClipReward", "NormalizeReward", "TransformReward"}
_REMEDY = "pass evcs_gym.WrappedPolicy(policy, env), where env has the wrappers that it was trained behind"


@dataclass(frozen=True, eq=False)
class WrappedPolicy:
    """A policy together with the wrapped environment that it was trained on.

    `evaluate`, `simulate`, the planners and the benchmark play it behind copies of that environment's wrappers, with
    running statistics frozen. Returns are always the scenario's own: reward wrappers do not change them. A
    Stable-Baselines3 model that still holds its environment needs no WrappedPolicy.

    Args:
        policy: Anything with SB3's `predict`. For a PettingZoo environment it is one policy that all agents share,
            or a mapping from each agent to its own. For a TorchRL environment it is a `TensorDictModule`.
        env: A Gymnasium environment or vector environment, an SB3 `VecEnv`, a PettingZoo parallel environment or a
            TorchRL environment, built on one of this package's. It is copied, and never stepped or changed.

    Example:
        >>> import gymnasium as gym, numpy as np, evcs_gym
        >>> from evcs_gym.envs import DiscretePrices
        >>> class TopLevel:
        ...     def predict(self, observation, deterministic=True):
        ...         return np.full((len(observation), 2), 4), None
        >>> policy = WrappedPolicy(TopLevel(), DiscretePrices(gym.make("evcs/TwoStations-v0"), levels=5))
        >>> evcs_gym.evaluate(policy, "TwoStations", episodes=2).means["price"][0].tolist()
        [35.0, 35.0]
    """

    policy: Any
    env: Any

    @property
    def num_timesteps(self) -> int:
        """The steps that the policy was trained for, or 0 if it does not say."""
        return int(getattr(self.policy, "num_timesteps", 0))

    def predict(self, observation: np.ndarray, *, deterministic: bool = True) -> NoReturn:
        """Refuse to price a single observation, because wrappers may depend on all of the episode so far.

        Raises:
            InputError: Always.
        """
        raise InputError(
            "a WrappedPolicy plays whole episodes; give it to evaluate or simulate, or step its `env` with its `policy`"
        )


def actor_factory(policy: Any, simulator: Simulator) -> Callable[[], Actor]:
    """Return a function that starts one episode of the policy on the simulator's copies.

    Raises:
        InputError: If the policy cannot be played as it was trained.
    """
    declared = isinstance(policy, WrappedPolicy)
    if declared:
        policy, env = policy.policy, policy.env
    elif isinstance(policy, _Playable):
        env = policy.get_env() if inherits(policy, "BaseAlgorithm") else None  # type: ignore[union-attr]
    elif isinstance(policy, Mapping) or inherits(policy, "TensorDictModuleBase"):
        raise InputError(f"policies for PettingZoo's agents and TorchRL modules need their environment; {_REMEDY}")
    else:
        raise InputError(f"{type(policy).__name__} is not a policy; a policy has predict(observation, deterministic)")
    if env is not None:
        _check_trained_on(policy, env)

    normalisers, core = _peel(env)
    prepare = partial(_normalise, normalisers)
    if not inherits(core, "ParallelEnv") and not inherits(core, "EnvBase") and not isinstance(policy, _Playable):
        raise InputError(f"{type(policy).__name__} has no predict; only PettingZoo and TorchRL environments allow that")
    if type(core) in (PricingEnv, PricingVectorEnv):
        _check_stations(len(core.scenario.stations), simulator)
        if not normalisers:
            _check_not_normalised(policy)
        return partial(plain_actor, policy, simulator.copies, prepare)
    if core is not None:
        template = EnvTemplate(core)
        if template.simulators:
            _check_stations(len(template.simulators[0].scenario.stations), simulator)
            return partial(template.actor, simulator, library_loops.driver_for(core, policy, prepare))
        if declared:
            raise InputError(f"{type(core).__name__} is not built on an evcs environment; wrap one from gym.make")
        _warn_unseen(f"the model was trained on {type(core).__name__}, which is not an evcs environment")
    _check_spaces(policy, simulator)
    if not normalisers:
        _check_not_normalised(policy)
    return partial(plain_actor, policy, simulator.copies, prepare)


def observations_for(policy: Any, observations: np.ndarray) -> np.ndarray:
    """Return observations as the policy expects them, for code that asks it about states outside any episode.

    An SB3 model's VecNormalize is applied. Other policies get the observations as they are.

    Raises:
        InputError: If the model has other wrappers, which may depend on the episode, or has lost its VecNormalize.
    """
    normalisers, core = _peel(policy.get_env() if inherits(policy, "BaseAlgorithm") else None)
    if isinstance(core, gym.Wrapper | gym.vector.VectorWrapper) or library_name(core) == "VecFrameStack":
        raise InputError(
            f"the model was trained behind {type(core).__name__}, so it can only play whole episodes; "
            "give a policy whose predict takes the environment's own observations"
        )
    if not normalisers:
        _check_not_normalised(policy)
    return _normalise(normalisers, observations)


def _peel(env: Any) -> tuple[list[Any], Any]:
    """Take off the outer layers that need no copy for each episode.

    Returns:
        The VecNormalize layers among them, innermost first, and what is left. That is None if it cannot be seen.
    """
    normalisers: list[Any] = []
    while env is not None:
        name = library_name(env)
        if name == "VecNormalize":
            normalisers.insert(0, env)
            env = env.venv
        elif name in PASSIVE_WRAPPERS or name in _REWARD_WRAPPERS:
            env = inner_env(env)
        elif name == "DummyVecEnv":
            env = env.envs[0]
        elif name == "SubprocVecEnv":
            _check_subprocesses(env)
            env = None
        elif type(env).__name__ == "SB3VecEnv":
            env = env.vector_env
        else:
            break
    return normalisers, env


def _normalise(normalisers: list[Any], observations: Any) -> Any:
    for normaliser in normalisers:
        observations = normaliser.normalize_obs(observations)
    return observations


def _check_subprocesses(env: Any) -> None:
    """Wrappers in other processes cannot be copied, but their names can be read."""
    if env.closed:
        _warn_unseen("the model's SubprocVecEnv is closed")
        return
    layers = re.findall(r"<(\w+)", env.env_method("__str__", indices=0)[0].partition("PricingEnv")[0])
    if active := [name for name in layers if name not in PASSIVE_WRAPPERS | _REWARD_WRAPPERS]:
        raise InputError(
            f"the model was trained behind {active[0]} in a SubprocVecEnv, which cannot be copied; {_REMEDY}"
        )


def _warn_unseen(reason: str) -> None:
    warnings.warn(f"{reason}, so it is scored without wrappers; if it had any, {_REMEDY}", stacklevel=2)


def _check_stations(trained: int, simulator: Simulator) -> None:
    if trained != len(simulator.scenario.stations):
        raise InputError(
            f"the policy was trained for {trained} stations, but {simulator.scenario.name!r} has "
            f"{len(simulator.scenario.stations)}; use it on the scenario it was made for"
        )


def _check_trained_on(policy: Any, env: Any) -> None:
    """Refuse an SB3 model whose spaces are not those of the environment that comes with it."""
    if not _is_sb3(policy) or inherits(env, "ParallelEnv"):
        return
    for name in ("observation_space", "action_space"):
        space = getattr(env, f"single_{name}") if isinstance(env, gym.vector.VectorEnv) else getattr(env, name)
        if getattr(policy, name) != space:
            raise InputError(f"the model's {name} is {getattr(policy, name)}, but its env has {space}; {_REMEDY}")


def _check_spaces(policy: Any, simulator: Simulator) -> None:
    """Refuse an SB3 model that comes without its environment and shows signs of wrappers."""
    if not _is_sb3(policy):
        return
    stations = len(simulator.scenario.stations)
    expected = {"action_space": spaces.action_space(stations), "observation_space": spaces.observation_space(stations)}
    for name, space in expected.items():
        if getattr(policy, name) != space:
            raise InputError(
                f"the model's {name} is {getattr(policy, name)}, but {simulator.scenario.name!r} has {space}; "
                f"use the scenario it was trained on, and {_REMEDY}"
            )


def _check_not_normalised(policy: Any) -> None:
    """Look for traces of a VecNormalize that an SB3 model has lost."""
    if not inherits(policy, "BaseAlgorithm"):
        return
    remedy = "load it with env=VecNormalize.load(statistics_file, env)"
    if looks_normalised(policy):
        raise InputError(f"the model was trained on normalised observations, but the statistics are missing; {remedy}")
    # On-policy algorithms keep this attribute only behind VecNormalize, which may have scaled just the rewards.
    if inherits(policy, "OnPolicyAlgorithm") and policy._last_original_obs is not None:
        message = (
            f"the model was trained behind VecNormalize and is scored without it; unless norm_obs was off, {remedy}"
        )
        warnings.warn(message, stacklevel=2)


def looks_normalised(model: Any) -> bool:
    """Return whether the last observation of an SB3 model's training lies outside the space that it declares.

    A saved model holds that observation, but not the statistics of VecNormalize.
    """
    last, space = getattr(model, "_last_obs", None), model.observation_space
    if not isinstance(last, np.ndarray) or not isinstance(space, gym.spaces.Box):
        return False
    return bool((last < space.low).any() or (last > space.high).any())


def _is_sb3(policy: Any) -> bool:
    return inherits(policy, "BaseAlgorithm") or (inherits(policy, "BasePolicy") and hasattr(policy, "action_space"))
