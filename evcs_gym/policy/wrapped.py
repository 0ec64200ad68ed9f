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
from evcs_gym.jobs.libraries import PASSIVE_WRAPPERS, inherits, inner_env, is_sb3_model, library_name
from evcs_gym.policy import library_loops, sb3_traces
from evcs_gym.policy.clones import EnvTemplate
from evcs_gym.policy.protocol import Actor, EpisodePolicy, Policy, plain_actor
from evcs_gym.policy.sb3_traces import REMEDY
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator

_Playable = Policy | EpisodePolicy
# Returns are always the scenario's own, so wrappers that change only the rewards are left out too.
_IGNORED_WRAPPERS = PASSIVE_WRAPPERS | {"ClipReward", "NormalizeReward", "TransformReward"}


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

    It warns of everything that `doubts_about` returns.

    Raises:
        InputError: If the policy cannot be played as it was trained.
    """
    setup = _examine(policy, simulator.scenario)
    for doubt in setup.doubts:
        warnings.warn(doubt, stacklevel=2)
    prepare = partial(_normalise, setup.normalisers)
    if setup.template is None:
        return partial(plain_actor, setup.policy, simulator.copies, prepare)
    return partial(setup.template.actor, simulator, library_loops.driver_for(setup.core, setup.policy, prepare))


def doubts_about(policy: Any, scenario: Scenario) -> list[str]:
    """Return the reasons to think that a policy would be played on the scenario without some of its wrappers.

    Raises:
        InputError: If the policy certainly cannot be played as it was trained.
    """
    return _examine(policy, scenario).doubts


def observations_for(policy: Any, observations: np.ndarray) -> np.ndarray:
    """Return observations as the policy expects them, for code that asks it about states outside any episode.

    An SB3 model's VecNormalize is applied. Other policies get the observations as they are.

    Raises:
        InputError: If the model has other wrappers, which may depend on the episode, or has lost its VecNormalize.
    """
    if not is_sb3_model(policy):
        return observations
    normalisers, core = _peel(policy.get_env())
    if isinstance(core, gym.Wrapper | gym.vector.VectorWrapper) or inherits(core, "VecEnvWrapper"):
        raise InputError(
            f"the model was trained behind {type(core).__name__}, so it can only play whole episodes; "
            "give a policy whose predict takes the environment's own observations"
        )
    for doubt in sb3_traces.check_normalisation(policy, _vec_normalize_of(policy.get_env()), None):
        warnings.warn(doubt, stacklevel=2)
    return _normalise(normalisers, observations)


@dataclass(frozen=True)
class _Setup:
    """How a policy is to be played."""

    policy: Any
    """What chooses the actions, without any WrappedPolicy around it."""
    normalisers: list[Any]
    """The outer VecNormalize layers, innermost first. They are applied to the observations of all copies at once."""
    core: Any
    """The environment inside those layers, or None if the policy has none that can be seen."""
    template: EnvTemplate | None
    """The core, ready to be cloned for each episode. It is None if the core has no wrappers that matter."""
    doubts: list[str]
    """The warnings for the user."""


def _examine(entry: Any, scenario: Scenario) -> _Setup:
    """Find the wrappers of a policy, and check that it can price the scenario behind them."""
    policy, env = _policy_and_env(entry)
    normalisers, core = _peel(env)
    if not isinstance(policy, _Playable) and not inherits(core, "ParallelEnv") and not inherits(core, "EnvBase"):
        raise InputError(f"{type(policy).__name__} has no predict; only PettingZoo and TorchRL environments allow that")
    if env is not None and not inherits(env, "ParallelEnv"):
        _check_spaces_match_env(policy, env)

    doubts: list[str] = []
    template = None
    trained_on = None
    if type(core) in (PricingEnv, PricingVectorEnv):
        trained_on = core.scenario
    elif library_name(core) == "SubprocVecEnv":
        doubts += _check_subprocesses(core)
    elif core is not None:
        template = EnvTemplate(core)
        if template.simulators:
            trained_on = template.simulators[0].scenario
        elif isinstance(entry, WrappedPolicy):
            raise InputError(f"{type(core).__name__} is not built on an evcs environment; wrap one from gym.make")
        else:
            template = None
            doubts.append(_unseen(f"the model was trained on {type(core).__name__}, which is not an evcs environment"))

    if trained_on is None:
        _check_spaces_match_scenario(policy, scenario)
        trained_on = scenario
    elif len(trained_on.stations) != len(scenario.stations):
        raise InputError(
            f"the policy was trained for {len(trained_on.stations)} stations, but {scenario.name!r} has "
            f"{len(scenario.stations)}; use it on the scenario it was made for"
        )
    if is_sb3_model(policy):
        doubts += sb3_traces.check_normalisation(policy, _vec_normalize_of(env), trained_on)
        if template is None:
            doubts += sb3_traces.check_observations(policy, trained_on, normalised=bool(normalisers))
    return _Setup(policy, normalisers, core, template, doubts)


def _policy_and_env(entry: Any) -> tuple[Any, Any]:
    """Return what chooses the actions, and the environment that comes with it or None."""
    if isinstance(entry, WrappedPolicy):
        return entry.policy, entry.env
    if is_sb3_model(entry):
        return entry, entry.get_env()
    if isinstance(entry, _Playable):
        return entry, None
    if isinstance(entry, Mapping) or inherits(entry, "TensorDictModuleBase"):
        raise InputError(f"policies for PettingZoo's agents and TorchRL modules need their environment; {REMEDY}")
    raise InputError(f"{type(entry).__name__} is not a policy; a policy has predict(observation, deterministic)")


def _peel(env: Any) -> tuple[list[Any], Any]:
    """Take off the outer layers that need no copy for each episode.

    Returns:
        The VecNormalize layers among them, innermost first, and the environment that is left, if any.
    """
    normalisers: list[Any] = []
    while env is not None:
        name = library_name(env)
        if name == "VecNormalize":
            normalisers.insert(0, env)
            env = env.venv
        elif name in _IGNORED_WRAPPERS:
            env = inner_env(env)
        elif name == "DummyVecEnv":
            env = env.envs[0]
        elif type(env).__name__ == "SB3VecEnv":
            env = env.vector_env
        else:
            break
    return normalisers, env


def _vec_normalize_of(env: Any) -> Any:
    """Return the outermost VecNormalize of an environment, also from inside other wrappers, or None."""
    while inherits(env, "VecEnvWrapper"):
        if inherits(env, "VecNormalize"):
            return env
        env = env.venv
    return None


def _normalise(normalisers: list[Any], observations: Any) -> Any:
    for normaliser in normalisers:
        observations = normaliser.normalize_obs(observations)
    return observations


def _check_subprocesses(env: Any) -> list[str]:
    """Refuse wrappers inside a SubprocVecEnv. They cannot be copied, but their names can be read while it is open."""
    if env.closed:
        return [_unseen("the model's SubprocVecEnv is closed")]
    description = env.env_method("__str__", indices=0)[0]  # such as <Monitor<OrderEnforcing<PricingEnv<...>>>>
    for name in re.findall(r"<(\w+)", description.partition("PricingEnv")[0]):
        if name not in _IGNORED_WRAPPERS:
            raise InputError(
                f"the model was trained behind {name} in a SubprocVecEnv, which cannot be copied; {REMEDY}"
            )
    return []


def _unseen(reason: str) -> str:
    return f"{reason}, so it is scored without wrappers; if it had any, {REMEDY}"


def _declares_spaces(policy: Any) -> bool:
    """Return whether this is an SB3 model or the network of one, which know the spaces that they were trained on."""
    return is_sb3_model(policy) or (inherits(policy, "BasePolicy") and hasattr(policy, "action_space"))


def _check_spaces_match_env(policy: Any, env: Any) -> None:
    if not _declares_spaces(policy):
        return
    for name in ("observation_space", "action_space"):
        space = getattr(env, f"single_{name}") if isinstance(env, gym.vector.VectorEnv) else getattr(env, name)
        if getattr(policy, name) != space:
            raise InputError(f"the model's {name} is {getattr(policy, name)}, but its env has {space}; {REMEDY}")


def _check_spaces_match_scenario(policy: Any, scenario: Scenario) -> None:
    if not _declares_spaces(policy):
        return
    stations = len(scenario.stations)
    expected = {"action_space": spaces.action_space(stations), "observation_space": spaces.observation_space(stations)}
    for name, space in expected.items():
        if getattr(policy, name) != space:
            raise InputError(
                f"the model's {name} is {getattr(policy, name)}, but {scenario.name!r} has {space}; "
                f"use the scenario it was trained on, and {REMEDY}"
            )
