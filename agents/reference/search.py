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
    """Simulates about `drivers` drivers for each side of a comparison, on new days every time."""

    def __init__(self, scenario: Scenario, drivers: float = 2.5e5) -> None:
        self._scenario, self._pairs = scenario, episodes_for(scenario, drivers, 2, 500)
        self.copies = 2 * self._pairs
        self._simulator, self._days = Simulator(scenario, self.copies), 0
        self._everywhere = scenario.objective in ("utilization", "grid")
        itself = sparse.eye_array(len(scenario.stations), dtype=bool)
        self._affected = ((overflow_links(scenario) + itself) @ (price_links(scenario) + itself)).astype(float)

    def credits(self, parameters: np.ndarray, pricer: Pricer) -> np.ndarray:
        """The rewards that each station's price can affect, (slots, copies, stations)."""
        rewards = self._rewards(parameters, pricer)
        if self._everywhere:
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
        """Take steps of Adam, with shrinking steps and nudges. With `by_slot` each row of parameters is a slot's."""
        generator, momentum, spread = np.random.default_rng(0), 0.0, 0.0
        for k, (step, nudge) in enumerate(np.geomspace([first_step, first_step + 0.05], [0.01, 0.06], rounds), 1):
            self._days += self._pairs
            signs = generator.choice([-1.0, 1.0], (self._pairs, *parameters.shape))
            both = self.credits(parameters + nudge * np.concatenate([signs, -signs]), pricer)
            gains = both[:, : self._pairs] - both[:, self._pairs :]
            gains = self._while_felt(gains).swapaxes(0, 1) if by_slot else gains.sum(axis=0)[:, None]
            gradient = (signs * gains).mean(axis=0) / nudge
            momentum, spread = 0.5 * momentum + 0.5 * gradient, 0.9 * spread + 0.1 * gradient**2
            parameters = np.clip(parameters + step * momentum / np.sqrt(spread / (1 - 0.9**k) + 1e-30), -1, 1)
        return parameters

    def better_of(self, start: np.ndarray, tuned: np.ndarray, pricer: Pricer, rounds: int) -> np.ndarray:
        """Keep the tuned parameters where they gain more than a standard error over the start, on new days.

        Independent stations are judged one by one, and stations that affect each other all together.
        """
        both, gains = np.repeat([tuned, start], self._pairs, axis=0), []
        for _ in range(rounds):
            self._days += self._pairs
            returns = self._rewards(both, pricer).sum(axis=0)
            gains.extend(returns[: self._pairs] - returns[self._pairs :])
        apart = not self._everywhere and self._affected.nnz == len(self._scenario.stations)
        gain = np.array(gains) if apart else np.sum(gains, axis=1)
        return np.where(gain.mean(axis=0) > gain.std(axis=0) / np.sqrt(len(gain)), tuned, start)

    def _rewards(self, parameters: np.ndarray, pricer: Pricer) -> np.ndarray:
        """Each station's term of the reward, (slots, copies, stations). Copy k and copy k + pairs share their days."""
        self._simulator.seed(seed_for(Purpose.TUNING), self._days + np.arange(self.copies) % self._pairs)
        out, terms = self._simulator.reset(), []
        for slot in range(self._scenario.slots):
            out = self._simulator.step(pricer(parameters, slot, out.observations))
            terms.append(out.reports["station_reward"].copy())
        return np.array(terms)

    def _while_felt(self, gains: np.ndarray) -> np.ndarray:
        """Sum each slot's gain with those of the next four mean stays, after which its drivers have gone."""
        scenario, slots = self._scenario, np.arange(self._scenario.slots)
        felt = 1 + np.ceil(4 / (scenario.slot_hours * np.array([s.service_rate for s in scenario.stations])))
        running = np.concatenate([np.zeros_like(gains[:1]), gains.cumsum(axis=0)])
        ends = np.minimum(slots[:, None] + felt, scenario.slots).astype(int)
        return np.take_along_axis(running, ends[:, None, :], axis=0) - running[:-1]
