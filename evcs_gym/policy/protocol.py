"""What evaluation and planning ask of a policy, and the one place through which they call it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator
from evcs_gym.simulator.batch import as_info
from evcs_gym.simulator.records import Outcome

Actor = Callable[[Outcome], np.ndarray]
"""Gives the actions for the coming slot, (copies, stations), from the outcome of the last one."""


@runtime_checkable
class Policy(Protocol):
    """Anything that turns observations into actions as Stable-Baselines3's models do.

    A policy with memory also takes the arguments `state` and `episode_start`. Evaluation then hands back the state
    that the last call returned, and passes `state=None` and `episode_start=True` in an episode's first slot.

    Example:
        >>> import evcs_gym
        >>> class DearerWhenFull:
        ...     def predict(self, observation, deterministic=True):
        ...         occupancy = observation[..., 1::2]
        ...         return 2 * occupancy - 1, None
        >>> isinstance(DearerWhenFull(), Policy)
        True
        >>> evcs_gym.evaluate(DearerWhenFull(), "TwoStations", episodes=2).means["price"][0].tolist()
        [17.0, 17.0]
    """

    def predict(self, observation: np.ndarray, *, deterministic: bool = ...) -> tuple[np.ndarray, Any]:
        """Choose the prices for the coming slot.

        Args:
            observation: One observation, or a batch with one row for each copy of the environment.
            deterministic: Whether to leave out exploration noise. Evaluation always passes True.

        Returns:
            The actions and the recurrent state. Each row of actions has one price a station, from −1 for its lowest
            to 1 for its highest. The state is None for a policy without memory.
        """
        ...


@runtime_checkable
class EpisodePolicy(Protocol):
    """A policy that reads the environment's `info` as well as its observations, such as the count of arrivals.

    Evaluation calls `start_episode` in place of `predict`.
    """

    def start_episode(self, copies: int) -> Callable[[np.ndarray, Mapping[str, np.ndarray]], np.ndarray]:
        """Begin one episode in each of `copies` environments, with an empty memory.

        Args:
            copies: How many environments run side by side.

        Returns:
            A function that is called once a slot with the observations, (copies, 2 × stations + 1), and the last
            slot's info arrays, each (copies, stations). It returns the actions, (copies, stations).
        """
        ...


@runtime_checkable
class RandomisedPolicy(Protocol):
    """A policy that draws its prices. Evaluation seeds it, so that one seed always gives one result."""

    def seeded(self, entropy: Sequence[int]) -> Policy:
        """Return a copy whose draws are fixed by its own seed and by `entropy`, which identifies the episodes."""
        ...


@runtime_checkable
class PortablePolicy(Protocol):
    """A policy that can be moved to another network, as a planner does for each candidate."""

    def for_scenario(self, scenario: Scenario) -> Policy:
        """Return the same policy, adapted to price `scenario`."""
        ...


@runtime_checkable
class NetworkBoundPolicy(Protocol):
    """A policy that says whether it holds only for the station sizes that it was made for."""

    tied_to_network: bool
    """If true, planners refuse to resize the network under this policy."""


PolicySource = Policy | Callable[[Scenario], Policy]
"""A policy, or a function that makes one for a scenario."""


def policy_on(source: PolicySource, scenario: Scenario) -> Policy:
    """Return the policy that prices one scenario.

    Args:
        source: A policy, which is moved to the scenario if it is portable, or a function that makes one.
        scenario: The network to price.
    """
    if isinstance(source, PortablePolicy):
        return source.for_scenario(scenario)
    if isinstance(source, Policy):
        return source
    return source(scenario)


def policy_for(source: PolicySource) -> Callable[[Scenario], Policy]:
    """Return a function that gives the policy for each candidate of a planner's search.

    Args:
        source: A policy, or a function that makes one for a scenario.

    Raises:
        InputError: If the policy holds only for the sizes of the network that it was made for.
    """
    if isinstance(source, NetworkBoundPolicy) and source.tied_to_network and not isinstance(source, PortablePolicy):
        raise InputError(
            "this policy was made for one network's sizes and cannot price others; use 'generalist' or a named rule, "
            "or train a policy for each candidate (in Python, pass a function from a scenario to a policy; "
            "on the command line, add --retrain)"
        )
    return partial(policy_on, source)


def start_episode(policy: Policy, simulator: Simulator) -> Actor:
    """Prepare a policy to play the simulator's next episode as it was trained.

    Its recurrent state is carried from slot to slot, and the wrappers that it was trained behind are applied. In a
    run that is longer than the scenario's episode, the memory is emptied whenever the episode's profile starts again.

    Args:
        policy: The policy.
        simulator: The copies to be priced, already seeded. The caller resets and steps it.

    Returns:
        The function to call once a slot, first with the outcome of `simulator.reset()`.

    Raises:
        InputError: If the policy needs observations or actions that cannot be worked out from it.
    """
    from evcs_gym.policy.wrapped import actor_factory  # that module imports this one

    if isinstance(policy, RandomisedPolicy):
        seed, last_episode = simulator.episode_of(0)
        policy = policy.seeded([seed, last_episode + 1])
    new_actor = actor_factory(policy, simulator)
    slot = 0
    actor: Actor

    def act(outcome: Outcome) -> np.ndarray:
        nonlocal actor, slot
        if slot % simulator.scenario.slots == 0:
            actor = new_actor()
        slot += 1
        return actor(outcome)

    return act


def plain_actor(policy: Policy, copies: int, prepare: Callable[[np.ndarray], np.ndarray]) -> Actor:
    """Start an episode of a policy that sets prices itself, with no wrapper between it and the environment.

    Args:
        policy: The policy.
        copies: How many environments run side by side.
        prepare: Applied to the observations first, for example to normalise them.
    """
    predict = with_memory(policy, copies)
    reads_info = isinstance(policy, EpisodePolicy)

    def act(outcome: Outcome) -> np.ndarray:
        actions = predict(prepare(outcome.observations), as_info(outcome.reports) if reads_info else {})
        _refuse_price_levels(np.asarray(actions))
        return actions

    return act


def _refuse_price_levels(actions: np.ndarray) -> None:
    """Refuse the actions of a policy that has lost its DiscretePrices. They would be clipped to the highest price."""
    if actions.dtype.kind in "iu" and actions.size and np.abs(actions).max() > 1:
        raise InputError(
            f"the policy returned the whole number {actions.flat[np.abs(actions).argmax()]}, which is a level and not "
            "a price from -1 to 1; pass evcs_gym.WrappedPolicy(policy, env) with the environment it was trained on"
        )


def with_memory(policy: Any, rows: int) -> Callable[[Any, Mapping[str, np.ndarray]], Any]:
    """Return a function that calls the policy once a slot for one episode, and carries its memory along.

    Args:
        policy: A Policy or an EpisodePolicy.
        rows: The number of observations in each batch.

    Returns:
        A function from the observations and the info arrays to the actions. Only an EpisodePolicy reads the info.
    """
    if isinstance(policy, EpisodePolicy):
        return policy.start_episode(rows)
    accepted = _accepted_arguments(policy.predict)
    memory: dict[str, Any] = {"state": None, "episode_start": np.ones(rows, bool)}

    def predict(observations: Any, info: Mapping[str, np.ndarray]) -> Any:
        result = policy.predict(observations, deterministic=True, **{name: memory[name] for name in accepted})
        if not isinstance(result, tuple | list) or len(result) == 0:
            raise InputError(f"predict returned {type(result).__name__}; it must return the pair (actions, state)")
        state = result[1] if len(result) > 1 else None
        is_empty = state is None or (isinstance(state, dict | list | tuple) and len(state) == 0)
        if "state" not in accepted and not is_empty:
            raise InputError(
                "predict returned a recurrent state, but has no argument `state` to take it back; "
                "add the arguments `state=None, episode_start=None`, or return None as the state"
            )
        memory.update(state=state, episode_start=np.zeros(rows, bool))
        return result[0]

    return predict


def _accepted_arguments(predict: Callable[..., Any]) -> list[str]:
    """Return those of the arguments `state` and `episode_start` that the method takes."""
    try:
        parameters = inspect.signature(predict).parameters
    except (TypeError, ValueError):  # compiled methods have no signature
        return []
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return [name for name in ("state", "episode_start") if takes_any or name in parameters]
