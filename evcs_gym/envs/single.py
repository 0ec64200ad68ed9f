"""The Gymnasium environment."""

from __future__ import annotations

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from evcs_gym.envs import rendering, spaces
from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator.batch import DemandFunction, RewardFunction, Simulator, as_info, check_actions
from evcs_gym.simulator.records import Outcome
from evcs_gym.simulator.replay import Replay


class PricingEnv(gym.Env[np.ndarray, np.ndarray]):
    """Set the price of N charging stations once a slot (Abdalrahman, chapter 4).

    **Action**

    `Box(-1, 1, (N,))`: −1 is a station's lowest price for the coming slot and 1 its highest. Values outside are
    clipped; NaN or another shape is an error.

    **Observation**

    `(t/T, x₁, Q₁, …, x_N, Q_N)`: the time, and for each station the vehicles present ÷ (chargers + waiting places)
    and the last slot's quality of service.

    **Reward**

    By the scenario's `objective`, with shortfall = arrivals × max(0, target − Q):

    - `utilization`: mean(x²) × Π exp(−300·max(0, target + margin − Q)²) (Abdalrahman, equation 4.13).
    - `throughput`: Σ (admitted − abandoned − penalty × shortfall).
    - `profit`: Σ (revenue − energy cost − accrued cost − demand charge − penalty × shortfall).
    - `grid`: profit, less a penalty on energy above the feeder's headroom.

    **Info**

    `cost` is the shortfall of all stations as one number. The other entries have shape (N,) and describe the slot:

    - `price`, and `arrival_rate`: the arrivals per hour that the demand model gives for that price.
    - Drivers: `arrivals`, `admitted`, `blocked`, `delayed` (had to wait), `abandoned`, `completed`, `redirected_in`,
      `redirected_out`, `lost` (gave up here), `deferred` (priced away until later) and `returned`.
    - Service: `qos`, `shortfall`, and all drivers' `wait_hours` and `charging_hours`.
    - Energy: `energy_kwh` (into vehicles), `metered_kwh` (into chargers), `grid_kwh` (imported), `overload_kwh` (above
      the feeder's headroom) and `curtailed_kwh` (PV that was lost).
    - Money: `revenue`, `energy_cost`, `demand_charge`, `accrued_cost` (of energy billed but not yet drawn), and
      `station_reward`, the station's term of the reward.
    - When the slot ends: `occupancy` and `travelling` (vehicles here and on their way), `stored_kwh` (in the battery),
      and `queued_revenue` and `owed_kwh` (what those present will still pay and draw).

    **Start and end**

    Under the scenario's `operation`:

    - `episodic`: stations start empty at slot 0, and the episode terminates after the last slot.
    - `continuous`: stations start as they are after days of running at the reference prices. The episode is truncated
      after the last slot, where t/T is 0 again. Sessions that last beyond it are booked whole, with their energy.

    **Arguments**

    - `scenario`: a Scenario, a TOML file, a built-in id or a dictionary.
    - `render_mode`: `"rgb_array"` or `"ansi"`.
    - `demand_fn(slots, prices)`, `reward_fn(slots, info)`: your own models. Their arguments have a leading axis of
      copies (here 1), so that the same function serves the vector environment.
    - `replay`: a `Replay`, whose real sessions take the place of the scenario's drivers. Operation is then continuous.
      A reset with a seed goes to the first week, and each further reset to the next.

    `evcs/Replay-v0` makes the replay for you. It takes `log` (a file, a DataFrame or a `ChargingLog`), and optionally
    `scenario` (by default the observed model of the log), `growth`, `first`, `until` and `timezone`.

    A wrong argument raises `InputError`.

    **Versions**

    - v0: the first.
    - Boulder-v1: the observed model of the log, in continuous operation.

    Example:
        >>> env = gym.make("evcs/TwoStations-v0")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(env.action_space.low)
        >>> info["price"].tolist()
        [17.0, 17.0]
    """

    metadata = {"render_modes": rendering.MODES, "render_fps": 4}  # noqa: RUF012
    _spec: EnvSpec | None = None

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        render_mode: str | None = None,
        demand_fn: DemandFunction | None = None,
        reward_fn: RewardFunction | None = None,
        replay: Replay | None = None,
    ) -> None:
        if scenario is None:
            raise InputError('name the network: gym.make("evcs/Pricing-v0", scenario="city.toml")')
        self.scenario = load_scenario(scenario)
        self.render_mode = rendering.check_mode(render_mode)
        self._stations = len(self.scenario.stations)
        self.action_space = spaces.action_space(self._stations)
        self.observation_space = spaces.observation_space(self._stations)
        self._simulator = Simulator(self.scenario, threads=1, demand_fn=demand_fn, reward_fn=reward_fn, replay=replay)
        self._last: Outcome | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """How the environment was made. A Scenario among its arguments is held as a dictionary, so it can be JSON."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and isinstance(spec.kwargs.get("scenario"), Scenario):
            plain = self.scenario.model_dump(mode="json", exclude_defaults=True)
            spec = dataclasses.replace(spec, kwargs=spec.kwargs | {"scenario": plain})
        self._spec = spec

    @property
    def np_random(self) -> np.random.Generator:
        """Gymnasium's generator. Setting it in a running episode calls `reseed` with a seed that it draws."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random = generator
        self._np_random_seed = -1  # Gymnasium's value for a seed that is not known
        if self._last is not None:
            self._simulator.reseed(spaces.fresh_seeds(generator, 1))

    def reseed(self, seed: int) -> None:
        """Give the rest of the episode other random draws. Call it on each `copy.deepcopy` in a tree search.

        Without it a copy meets the very drivers that the original will meet. Time and occupancy stay as they are.
        The coming drivers, the remaining stays of those present, and any hidden demand or elasticity are drawn anew.

        Args:
            seed: Fixes the new draws.

        Raises:
            gymnasium.error.ResetNeeded: If the environment has not been reset yet.

        Example:
            >>> import copy
            >>> env = PricingEnv("TwoStations")
            >>> _ = env.reset(seed=0)
            >>> branch = copy.deepcopy(env)
            >>> branch.reseed(1)
        """
        if self._last is None:
            raise gym.error.ResetNeeded("no episode is running; call reset() first")
        self._simulator.reseed(spaces.check_seed(seed))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: Starts the first episode of this seed. Without it, the next episode of the last seed starts.
            options: Not used.

        Returns:
            The first observation and the info.
        """
        super().reset(seed=None if seed is None else spaces.check_seed(seed))
        if seed is not None:
            self._simulator.seed(seed)
        elif self._last is None:
            self._simulator.seed(spaces.fresh_seeds(self.np_random, 1))
        self._last = out = self._simulator.reset()
        return out.observations[0], _info(out)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Simulate one slot.

        Args:
            action: One price a station, from −1 for its lowest to 1 for its highest.

        Returns:
            The observation, the reward, whether the episode has terminated, whether it is truncated, and the info.

        Raises:
            InputError: If the action has another shape or holds NaN.
            gymnasium.error.ResetNeeded: If no episode is running.
        """
        if self._last is None or self._last.terminated[0]:
            raise gym.error.ResetNeeded("no episode is running; call reset() first")
        self._last = out = self._simulator.step_checked(check_actions(action, (self._stations,))[None])
        ended = out.terminated.item()
        truncated = ended and self._simulator.continuous
        return out.observations[0], out.rewards.item(), ended and not truncated, truncated, _info(out)

    def render(self) -> Any:
        """Return the stations as text under `render_mode="ansi"`, as RGB bytes under "rgb_array", and else None."""
        if self.render_mode is None:
            return None
        if self._last is None:
            raise gym.error.ResetNeeded("there is nothing to show yet; call reset() first")
        return rendering.render(self.render_mode, self.scenario, self._simulator.slot[0], self._last.reports[0])


def _info(out: Outcome) -> dict[str, Any]:
    info = as_info(out.reports[0])
    info["cost"] = out.costs[0]
    return info
