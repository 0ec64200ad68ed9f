"""The native Gymnasium vector environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from evcs_gym.envs import rendering, spaces
from evcs_gym.errors import InputError
from evcs_gym.scenario import ScenarioLike, load_scenario
from evcs_gym.simulator.batch import DemandFunction, RewardFunction, Simulator, as_info
from evcs_gym.simulator.records import Outcome
from evcs_gym.simulator.replay import Replay


class PricingVectorEnv(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """`num_envs` copies of `PricingEnv`, stepped in one compiled call.

    After `reset(seed=s)` copy i behaves exactly as a single environment with seed s + i. Info arrays have shape
    (num_envs, N). `reset(options={"reset_mask": mask})` restarts only some copies.

    **Arguments**

    Those of `PricingEnv`, and:

    - `num_envs`: the number of copies.
    - `autoreset_mode`: when a finished copy restarts. It is `"next-step"` (the default), `"same-step"`, `"disabled"`,
      or a `gymnasium.vector.AutoresetMode`.
    - `threads`: how many threads share the copies, by default as many as pay off. Results do not depend on it.
    - `max_episode_steps`: truncate episodes after this many slots, as Gymnasium's `TimeLimit` does.

    Example:
        >>> envs = gym.make_vec("evcs/TwoStations-v0", num_envs=8)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape, info["occupancy"].shape
        ((8, 5), (8, 2))
    """

    metadata = {"render_modes": rendering.MODES, "render_fps": 4, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        render_mode: str | None = None,
        demand_fn: DemandFunction | None = None,
        reward_fn: RewardFunction | None = None,
        replay: Replay | None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        if scenario is None:
            raise InputError('name the network: gym.make_vec("evcs/Pricing-v0", scenario="city.toml")')
        self.scenario = load_scenario(scenario)
        self._simulator = Simulator(
            self.scenario, num_envs, threads=threads, demand_fn=demand_fn, reward_fn=reward_fn, replay=replay
        )
        if max_episode_steps is not None and (not isinstance(max_episode_steps, int) or max_episode_steps < 1):
            raise InputError(f"max_episode_steps must be a whole number of at least 1, not {max_episode_steps!r}")
        self._max_steps = max_episode_steps
        self.num_envs = num_envs
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.render_mode = rendering.check_mode(render_mode)
        self.single_action_space = spaces.action_space(len(self.scenario.stations))
        self.single_observation_space = spaces.observation_space(len(self.scenario.stations))
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._last: Outcome | None = None

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode in every copy, or in some.

        Args:
            seed: One number, of which copy i gets `seed` + i, or a list with a number or None for each copy. A copy
                without a seed starts the next episode of its last one.
            options: Its entry `reset_mask`, a boolean array of shape (num_envs,), chooses the copies to restart.

        Returns:
            The observations, (num_envs, 2N + 1), and the info.

        Raises:
            InputError: If the seeds or the mask do not fit the number of copies.
        """
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be a boolean array of shape ({self.num_envs},)")
        if self._last is None:
            if not mask.all():
                raise gym.error.ResetNeeded("the first reset must restart every copy; leave out reset_mask")
            self._simulator.seed(spaces.fresh_seeds(self.np_random, self.num_envs))
        if seed is not None:
            self._seed(seed, mask)
        self._last = out = self._restart(mask, self._last)
        return out.observations, _info(out, mask)

    def _seed(self, seed: int | Sequence[int | None], mask: np.ndarray) -> None:
        if not isinstance(seed, Sequence | np.ndarray):
            super().reset(seed=spaces.check_seed(seed))
            seed = spaces.consecutive_seeds(seed, self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"give one seed, or a list of {self.num_envs}")
        given = {i: spaces.check_seed(own) for i, own in enumerate(seed) if own is not None and mask[i]}
        self._simulator.seed(list(given.values()), mask=np.array(list(given), int))

    def _restart(self, mask: np.ndarray, before: Outcome | None) -> Outcome:
        """Restart the copies in `mask`; the others keep their outcome from `before`."""
        out = self._simulator.reset(mask)
        if before is not None and not mask.all():
            for new, old in zip(out, before, strict=True):
                new[~mask] = old[~mask]
        return out

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Simulate one slot in every copy.

        Args:
            actions: The prices, (num_envs, N), from −1 for a station's lowest to 1 for its highest.

        Returns:
            The observations, the rewards, the terminations, the truncations and the info, each with a row a copy.

        Raises:
            InputError: If the actions have another shape or hold NaN.
            gymnasium.error.ResetNeeded: If a copy has no episode running and cannot restart by itself.
        """
        if self._last is None or (self.autoreset_mode == AutoresetMode.DISABLED and self._last.terminated.any()):
            raise gym.error.ResetNeeded("a copy has no episode running; call reset() first")
        self._last = out = self._simulator.step(actions)
        ended = out.terminated.copy()
        truncated = ended & self._simulator.continuous
        terminated = ended & ~truncated
        if self._max_steps is not None:
            truncated |= self._simulator.slot >= self._max_steps
            ended = out.terminated[:] = ended | truncated
            self._simulator.end(ended)
        final: dict[str, Any] = {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            final_obs = np.full(self.num_envs, None, object)
            for i in np.flatnonzero(ended):
                final_obs[i] = out.observations[i]
            final = {"final_obs": final_obs, "final_info": _info(out, ended), "_final_obs": ended, "_final_info": ended}
            self._last = self._restart(ended, out)
        info = _info(self._last, np.ones(self.num_envs, bool)) | final
        return self._last.observations, out.rewards, terminated, truncated, info

    def reseed(self, seed: int) -> None:
        """Give the rest of each copy's episode other random draws, as `PricingEnv.reseed` does with `seed` + i."""
        if self._last is None:
            raise gym.error.ResetNeeded("no episode is running; call reset() first")
        self._simulator.reseed(spaces.consecutive_seeds(seed, self.num_envs))

    def render(self) -> Any:
        """Return a tuple with what `PricingEnv.render` returns for each copy, or None without a `render_mode`."""
        if self.render_mode is None:
            return None
        if self._last is None:
            raise gym.error.ResetNeeded("there is nothing to show yet; call reset() first")
        copies = zip(self._simulator.slot, self._last.reports, strict=True)
        return tuple(rendering.render(self.render_mode, self.scenario, slot, reports) for slot, reports in copies)


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    by_name = {known.value.lower(): known for known in AutoresetMode}
    name = str(getattr(mode, "value", mode)).lower().replace("-", "").replace("_", "")
    if name not in by_name:
        raise InputError(f"unknown autoreset_mode {mode!r}; choose from 'next-step', 'same-step', 'disabled'")
    return by_name[name]


def _info(out: Outcome, mask: np.ndarray) -> dict[str, Any]:
    """Return the info with Gymnasium's `_name` masks, which say which copies an entry holds for."""
    info = as_info(out.reports)
    info["cost"] = out.costs
    return info | {f"_{name}": mask for name in info}
