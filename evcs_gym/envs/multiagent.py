"""The PettingZoo environment."""

from typing import Any, Literal

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from evcs_gym.envs import rendering, spaces
from evcs_gym.envs.single import PricingEnv
from evcs_gym.errors import InputError, MissingExtraError
from evcs_gym.scenario import ScenarioLike
from evcs_gym.simulator import FIELDS
from evcs_gym.simulator.batch import check_actions

try:
    from pettingzoo import ParallelEnv
except ImportError:
    raise MissingExtraError("The multi-agent environment", "multiagent") from None


__all__ = ["PricingParallelEnv"]


class PricingParallelEnv(ParallelEnv):
    """`PricingEnv` with one agent a station, or one an operator.

    An agent sets its own stations' prices, and its info has their entries. `state()` is the whole observation.

    **Arguments**

    Those of `PricingEnv`, and:

    - `agents`: `"station"`, or `"operator"` to group stations by their `operator` (one without is its own agent).
    - `reward`: `"own"` for the sum of the agent's stations' terms, or `"shared"` for the network's reward.
    - `observe`: `"own"` for the time and the agent's stations, or `"all"` for the whole observation.

    A wrong argument raises `InputError`.

    Example:
        >>> env = PricingParallelEnv("TwoOperators", agents="operator")
        >>> observations, infos = env.reset(seed=0)
        >>> observations, rewards, terminated, truncated, infos = env.step({"red": [0.0], "blue": [-0.5]})
        >>> list(rewards)
        ['red', 'blue']
    """

    metadata = {"name": "evcs_pricing_v0", "render_modes": rendering.MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        agents: Literal["station", "operator"] = "station",
        reward: Literal["own", "shared"] = "own",
        observe: Literal["own", "all"] = "own",
        **kwargs: Any,
    ) -> None:
        _check_choice("agents", agents, "station", "operator")
        _check_choice("reward", reward, "own", "shared")
        _check_choice("observe", observe, "own", "all")
        self._env = PricingEnv(scenario, **kwargs)
        self._shares_reward = reward == "shared"
        self._state: np.ndarray | None = None
        self.scenario = self._env.scenario
        self.render_mode = self._env.render_mode
        self.state_space = self._env.observation_space

        self._stations: dict[str, list[int]] = {}
        for i, station in enumerate(self.scenario.stations):
            agent = station.operator if agents == "operator" and station.operator is not None else station.name
            self._stations.setdefault(agent, []).append(i)
        self.possible_agents: list[str] = list(self._stations)
        self.agents: list[str] = []

        self.action_spaces: dict[str, Box] = {}
        self.observation_spaces: dict[str, Box] = {}
        self._observed_entries: dict[str, np.ndarray] = {}
        for agent, own in self._stations.items():
            shown = np.array(own) if observe == "own" else np.arange(len(self.scenario.stations))
            self.action_spaces[agent] = spaces.action_space(len(own))
            self.observation_spaces[agent] = spaces.observation_space(len(shown))
            # The time is entry 0 of the whole observation, and station i has the entries 2i + 1 and 2i + 2.
            self._observed_entries[agent] = np.append(0, 2 * shown[:, None] + [1, 2])

    def observation_space(self, agent: str) -> Box:
        """Return the space of the time, and of the occupancy and QoS of each station that the agent sees."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        """Return the space of the agent's prices, from −1 (lowest) to 1 (highest) for each of its stations."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Any], ...]:
        """Start an episode as `PricingEnv.reset` does with `seed`, and return each agent's observation and info."""
        self._state, info = self._env.reset(seed=seed)
        self.agents = self.possible_agents.copy()
        return self._observations(), self._infos(info)

    def step(self, actions: dict[str, np.ndarray]) -> tuple[dict[str, Any], ...]:
        """Simulate one slot.

        Args:
            actions: Each agent's prices.

        Returns:
            Each agent's observation, reward, termination, truncation and info, as five dictionaries.

        Raises:
            InputError: If an agent has no action, or one of the wrong shape.
        """
        joint = np.zeros(len(self.scenario.stations))
        for agent in self.agents:
            if agent not in actions:
                raise InputError(f"agent {agent!r} has no action; give one for every agent")
            joint[self._stations[agent]] = check_actions(actions[agent], (len(self._stations[agent]),))
        self._state, total, terminated, truncated, info = self._env.step(joint)
        infos = self._infos(info)
        if self._shares_reward:
            rewards = dict.fromkeys(infos, total)
        else:
            rewards = {agent: float(own["station_reward"].sum()) for agent, own in infos.items()}
        if terminated or truncated:
            self.agents = []
        return self._observations(), rewards, dict.fromkeys(infos, terminated), dict.fromkeys(infos, truncated), infos

    def state(self) -> np.ndarray:
        """Return the observation of the whole network."""
        if self._state is None:
            raise ResetNeeded("there is no state yet; call reset() first")
        return self._state.copy()

    def render(self) -> Any:
        """Draw the network as `PricingEnv.render` does."""
        return self._env.render()

    def _observations(self) -> dict[str, np.ndarray]:
        state = self.state()
        return {agent: state[entries] for agent, entries in self._observed_entries.items()}

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        return {
            agent: {name: info[name][own] for name in FIELDS} | {"cost": float(info["shortfall"][own].sum())}
            for agent, own in self._stations.items()
        }


def _check_choice(name: str, value: str, first: str, second: str) -> None:
    if value not in (first, second):
        raise InputError(f"{name} must be {first!r} or {second!r}, not {value!r}")
