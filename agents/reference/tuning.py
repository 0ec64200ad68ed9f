"""The best flat prices, schedule and thresholds, found by simulation on days kept apart from the test days.

Pairs of copies face the same drivers with all parameters nudged in opposite random directions (simultaneous
perturbation). A parameter is credited only with the stations and slots that it can affect, so the effort does not
grow with their number.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from agents.budget import episodes_for
from agents.reference.rules import SchedulePolicy, ThresholdPolicy
from agents.seeds import Purpose, seed_for
from evcs_gym.coupling import overflow_links, price_links
from evcs_gym.evaluation import evaluate
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator

Pricer = Callable[[np.ndarray, int, np.ndarray], np.ndarray]
"""(each copy's parameters, slot, observations) → actions."""


def _by_schedule(parameters: np.ndarray, slot: int, _: np.ndarray) -> np.ndarray:
    return parameters[:, slot % parameters.shape[1]]


def _by_threshold(parameters: np.ndarray, _: int, observations: np.ndarray) -> np.ndarray:
    return ThresholdPolicy(parameters).act(observations)


@lru_cache(maxsize=16)
def best_flat(scenario: Scenario) -> SchedulePolicy:
    """One price a station, for the whole episode."""
    search, levels = _Search(scenario), np.linspace(-1, 1, 9)
    shape = (1, len(scenario.stations))
    scores = [search.credits(np.full((search.copies, *shape), level), _by_schedule).mean(axis=1) for level in levels]
    start = levels[np.sum(scores, axis=1).argmax(axis=0)].reshape(shape)
    return SchedulePolicy(search.climb(start, _by_schedule, rounds=70))


@lru_cache(maxsize=16)
def best_schedule(scenario: Scenario) -> SchedulePolicy:
    """One price a station and slot, whatever the queues do."""
    start = np.repeat(best_flat(scenario).actions, scenario.slots, axis=0)
    tuned = SchedulePolicy(_Search(scenario).climb(start, _by_schedule, rounds=250, by_slot=True))
    # Where few drivers come the gradients are mostly noise, and the climb can end below its start.
    episodes, seed = episodes_for(scenario, 3e6, 4, 4000), seed_for(Purpose.TUNING, 1)
    return max(tuned, SchedulePolicy(start), key=lambda policy: evaluate(policy, scenario, episodes, seed).mean_return)


@lru_cache(maxsize=16)
def best_threshold(scenario: Scenario) -> ThresholdPolicy:
    """Two prices a station, switched by its occupancy."""
    flat = best_flat(scenario).actions[0]
    start = np.array([flat - 0.1, flat + 0.1, np.full(len(flat), 0.3)])
    return ThresholdPolicy(_Search(scenario).climb(start, _by_threshold, rounds=150))


class _Search:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._pairs = scenario, episodes_for(scenario, 2.5e5, 2, 500)
        self.copies = 2 * self._pairs
        self._simulator, self._days = Simulator(scenario, self.copies), 0
        self._everywhere = scenario.objective in ("utilization", "grid")
        itself = sparse.eye_array(len(scenario.stations), dtype=bool)
        self._affected = ((overflow_links(scenario) + itself) @ (price_links(scenario) + itself)).astype(float)

    def credits(self, parameters: np.ndarray, pricer: Pricer) -> np.ndarray:
        """The rewards that each station's price can affect, (slots, copies, stations)."""
        self._simulator.seed(seed_for(Purpose.TUNING), self._days + np.arange(self.copies) % self._pairs)
        out, terms = self._simulator.reset(), []
        for slot in range(self._scenario.slots):
            out = self._simulator.step(pricer(parameters, slot, out.observations))
            terms.append(out.reports["station_reward"])
        stacked = np.array(terms)
        if self._everywhere:
            return np.broadcast_to(stacked.sum(axis=2, keepdims=True), stacked.shape)
        return (stacked.reshape(-1, stacked.shape[2]) @ self._affected).reshape(stacked.shape)

    def climb(self, parameters: np.ndarray, pricer: Pricer, rounds: int, by_slot: bool = False) -> np.ndarray:
        """Steps of Adam with shrinking steps and nudges."""
        generator, momentum, spread = np.random.default_rng(0), 0.0, 0.0
        for k, (step, nudge) in enumerate(np.geomspace([0.2, 0.25], [0.01, 0.06], rounds), 1):
            self._days += self._pairs
            signs = generator.choice([-1.0, 1.0], (self._pairs, *parameters.shape))
            both = self.credits(parameters + nudge * np.concatenate([signs, -signs]), pricer)
            gains = both[:, : self._pairs] - both[:, self._pairs :]
            gains = self._while_felt(gains).swapaxes(0, 1) if by_slot else gains.sum(axis=0)[:, None]
            gradient = (signs * gains).mean(axis=0) / nudge
            momentum, spread = 0.5 * momentum + 0.5 * gradient, 0.9 * spread + 0.1 * gradient**2
            parameters = np.clip(parameters + step * momentum / np.sqrt(spread / (1 - 0.9**k) + 1e-30), -1, 1)
        return parameters

    def _while_felt(self, gains: np.ndarray) -> np.ndarray:
        """Sum each slot's gain with those of the next four mean stays, after which its drivers have gone."""
        scenario, slots = self._scenario, np.arange(self._scenario.slots)
        felt = 1 + np.ceil(4 / (scenario.slot_hours * np.array([s.service_rate for s in scenario.stations])))
        running = np.concatenate([np.zeros_like(gains[:1]), gains.cumsum(axis=0)])
        ends = np.minimum(slots[:, None] + felt, scenario.slots).astype(int)
        return np.take_along_axis(running, ends[:, None, :], axis=0) - running[:-1]
