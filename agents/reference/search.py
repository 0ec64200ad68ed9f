"""Tuning a policy's parameters by simulation, on days kept apart from the test days.

Pairs of copies face the same drivers with all parameters nudged in opposite random directions (Spall's simultaneous
perturbation). A parameter is credited only with the stations and slots that it can affect, so the effort does not
grow with their number.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from evcs_gym.analysis import episodes_for, overflow_links, price_links
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Purpose, Simulator, seed_for

Pricer = Callable[[np.ndarray, int, np.ndarray], np.ndarray]
"""Takes each copy's parameters, (copies, parameters, stations), the slot and the observations. Returns the actions."""


class Search:
    """A search on one scenario. Each round simulates about `drivers` drivers for each side of a pair, on new days."""

    def __init__(self, scenario: Scenario, drivers: float) -> None:
        self._scenario = scenario
        self._pairs = episodes_for(scenario, drivers, 2, 500)
        self.copies = 2 * self._pairs
        self._simulator = Simulator(scenario, self.copies)
        self._days = 0
        self._all_coupled = scenario.objective in ("utilization", "grid")
        itself = sparse.eye_array(len(scenario.stations), dtype=bool)
        self._affected = ((overflow_links(scenario) + itself) @ (price_links(scenario) + itself)).astype(float)

    def credits(self, parameters: np.ndarray, pricer: Pricer) -> np.ndarray:
        """Simulate, and return the rewards that each station's price can affect, (slots, copies, stations)."""
        rewards = self._rewards(parameters, pricer)
        if self._all_coupled:
            return np.broadcast_to(rewards.sum(axis=2, keepdims=True), rewards.shape)
        return (rewards.reshape(-1, rewards.shape[2]) @ self._affected).reshape(rewards.shape)

    def climb(
        self,
        parameters: np.ndarray,
        pricer: Pricer,
        rounds: int,
        by_slot: bool = False,
        first_step: float = 0.2,
    ) -> np.ndarray:
        """Improve the parameters by Adam, with steps and perturbations that shrink, and return them.

        Args:
            parameters: The start, (parameters, stations), each from −1 to 1.
            pricer: Turns parameters into actions.
            rounds: The number of steps.
            by_slot: Whether each row of the parameters belongs to one slot.
            first_step: The size of the first step.
        """
        generator = np.random.default_rng(0)
        momentum = mean_square = 0.0
        for k, (step, nudge) in enumerate(np.geomspace([first_step, first_step + 0.05], [0.01, 0.06], rounds), 1):
            self._days += self._pairs
            signs = generator.choice([-1.0, 1.0], (self._pairs, *parameters.shape))
            both = self.credits(parameters + nudge * np.concatenate([signs, -signs]), pricer)
            gains = both[:, : self._pairs] - both[:, self._pairs :]
            gains = self._sum_over_stays(gains).swapaxes(0, 1) if by_slot else gains.sum(axis=0)[:, None]
            gradient = (signs * gains).mean(axis=0) / nudge
            momentum = 0.5 * momentum + 0.5 * gradient
            mean_square = 0.9 * mean_square + 0.1 * gradient**2
            parameters = np.clip(parameters + step * momentum / np.sqrt(mean_square / (1 - 0.9**k) + 1e-30), -1, 1)
        return parameters

    def better_of(self, start: np.ndarray, tuned: np.ndarray, pricer: Pricer, rounds: int) -> np.ndarray:
        """Keep the tuned parameters where they gain more than a standard error over the start, on new days.

        Independent stations are judged one by one, and stations that affect each other all together.
        """
        both = np.repeat([tuned, start], self._pairs, axis=0)
        gains = []
        for _ in range(rounds):
            self._days += self._pairs
            returns = self._rewards(both, pricer).sum(axis=0)
            gains.extend(returns[: self._pairs] - returns[self._pairs :])
        apart = not self._all_coupled and self._affected.nnz == len(self._scenario.stations)
        gain = np.array(gains) if apart else np.sum(gains, axis=1)
        return np.where(gain.mean(axis=0) > gain.std(axis=0) / np.sqrt(len(gain)), tuned, start)

    def _rewards(self, parameters: np.ndarray, pricer: Pricer) -> np.ndarray:
        """Return each station's term of the reward, (slots, copies, stations). Copies k and k + pairs share a day."""
        self._simulator.seed(seed_for(Purpose.TUNING), self._days + np.arange(self.copies) % self._pairs)
        out = self._simulator.reset()
        terms = []
        for slot in range(self._scenario.slots):
            out = self._simulator.step(pricer(parameters, slot, out.observations))
            terms.append(out.reports["station_reward"].copy())
        return np.array(terms)

    def _sum_over_stays(self, gains: np.ndarray) -> np.ndarray:
        """Sum each slot's gain with those of the next four mean stays, after which its drivers have gone."""
        scenario = self._scenario
        slots = np.arange(self._scenario.slots)
        felt = 1 + np.ceil(4 / (scenario.slot_hours * np.array([s.service_rate for s in scenario.stations])))
        running = np.concatenate([np.zeros_like(gains[:1]), gains.cumsum(axis=0)])
        ends = np.minimum(slots[:, None] + felt, scenario.slots).astype(int)
        return np.take_along_axis(running, ends[:, None, :], axis=0) - running[:-1]
