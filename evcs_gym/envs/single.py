"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from evcs_gym.envs import rendering, spaces
from evcs_gym.errors import InputError
from evcs_gym.scenario import ScenarioLike, load_scenario
from evcs_gym.simulator.batch import DemandFunction, RewardFunction, Simulator, as_info, check_actions
from evcs_gym.simulator.records import Outcome


class PricingEnv(gym.Env[np.ndarray, np.ndarray]):
    """Set the price of N charging stations once a slot (Abdalrahman, chapter 4).

    ## Action
    `Box(-1, 1, (N,))`: −1 is a station's lowest price for the coming slot and 1 its highest. Values outside are
    clipped; NaN or another shape is an error.

    ## Observation
    `(t/T, x₁, Q₁, …, x_N, Q_N)`: the time, and for each station the vehicles present ÷ (chargers + waiting places)
    and the last slot's quality of service.

    ## Reward
    By the scenario's `objective`, with shortfall = arrivals × max(0, target − Q):

    - `utilization`: mean(x²) × Π exp(−300·max(0, target + margin − Q)²), equation (4.13).
    - `throughput`: Σ (admitted − abandoned − penalty × shortfall).
    - `profit`: Σ (revenue − energy cost − demand charge − penalty × shortfall).
    - `grid`: profit, less a penalty on energy above the feeder's headroom.

    ## Info
    Arrays of shape (N,), listed in docs/environments.md, and `cost`: the shortfall of all stations as one number.

    ## Start and end
    Stations start empty at slot 0. The episode terminates after the last slot and is never truncated.

    ## Arguments
    - `scenario`: a Scenario, a TOML file or a built-in id.
    - `render_mode`: `"rgb_array"` or `"ansi"`.
    - `demand_fn(slots, prices)`, `reward_fn(slots, info)`: your own models. Their arguments have a leading axis of
      copies (here 1), so that the same function serves the vector environment.

    ## Versions
    - v0: the first.
    """

    metadata = {"render_modes": rendering.MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        render_mode: str | None = None,
        demand_fn: DemandFunction | None = None,
        reward_fn: RewardFunction | None = None,
    ) -> None:
        if scenario is None:
            raise InputError('name the network: gym.make("evcs/Pricing-v0", scenario="city.toml")')
        self.scenario = load_scenario(scenario)
        self.render_mode = rendering.check_mode(render_mode)
        self._stations = len(self.scenario.stations)
        self.action_space = spaces.action_space(self._stations)
        self.observation_space = spaces.observation_space(self._stations)
        self._simulator = Simulator(self.scenario, threads=1, demand_fn=demand_fn, reward_fn=reward_fn)
        self._last: Outcome | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=None if seed is None else spaces.check_seed(seed))
        if seed is not None:
            self._simulator.seed(seed)
        elif self._last is None:
            self._simulator.seed(spaces.fresh_seeds(self.np_random, 1))
        self._last = out = self._simulator.reset()
        return out.observations[0], _info(out)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._last is None or self._last.terminated[0]:
            raise gym.error.ResetNeeded("no episode is running; call reset() first")
        self._last = out = self._simulator.step_checked(check_actions(action, (self._stations,))[None])
        return out.observations[0], out.rewards.item(), out.terminated.item(), False, _info(out)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._last is None:
            raise gym.error.ResetNeeded("there is nothing to show yet; call reset() first")
        return rendering.render(self.render_mode, self.scenario, self._simulator.slot[0], self._last.reports[0])


def _info(out: Outcome) -> dict[str, Any]:
    info = as_info(out.reports[0])
    info["cost"] = out.costs.item()
    return info
