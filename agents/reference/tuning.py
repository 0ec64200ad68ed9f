"""The best flat prices, schedule and thresholds.

They are tuned by simulation. An episode of a continuous scenario is a week and its stations are often quiet, so
simulation alone would need too long there. Those scenarios start from the best such rule of the Markov model.
Each function's `effort` multiplies the number of episodes that its search simulates.
"""

from functools import lru_cache

import numpy as np

from agents.reference.markov.network import solve_network
from agents.reference.rules import SchedulePolicy, ThresholdPolicy
from agents.reference.search import Pricer, Search
from evcs_gym.analysis import episodes_for
from evcs_gym.evaluation import evaluate
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Purpose, seed_for

_DRIVERS = 2.5e5  # in each round of a search
_REFINING_DRIVERS = 5e5


@lru_cache(maxsize=16)
def best_flat(scenario: Scenario, effort: float) -> SchedulePolicy:
    """Find one price a station, for the whole episode."""
    if scenario.operation == "continuous":
        return SchedulePolicy(_refined(scenario, solve_network(scenario).flat[None], _by_schedule, effort))
    search = Search(scenario, effort * _DRIVERS)
    levels = np.linspace(-1, 1, 9)
    shape = (1, len(scenario.stations))
    scores = [search.credits(np.full((search.copies, *shape), level), _by_schedule).mean(axis=1) for level in levels]
    start = levels[np.sum(scores, axis=1).argmax(axis=0)].reshape(shape)
    return SchedulePolicy(search.climb(start, _by_schedule, rounds=70))


@lru_cache(maxsize=16)
def best_schedule(scenario: Scenario, effort: float) -> SchedulePolicy:
    """Find one price a station and slot, whatever the queues do."""
    if scenario.operation == "continuous":
        schedule = solve_network(scenario).schedule
        start = np.zeros((1, len(scenario.stations)))
        offsets = _refined(scenario, start, lambda parameters, slot, _: schedule[slot] + parameters[:, 0], effort)
        return SchedulePolicy(np.clip(schedule + offsets, -1, 1))
    start = np.repeat(best_flat(scenario, effort).actions, scenario.slots, axis=0)
    tuned = SchedulePolicy(Search(scenario, effort * _DRIVERS).climb(start, _by_schedule, rounds=250, by_slot=True))
    # Where few drivers come the gradients are mostly noise, and the climb can end below its start.
    episodes = episodes_for(scenario, 3e6, 4, 4000)
    seed = seed_for(Purpose.TUNING, 1)
    return max(tuned, SchedulePolicy(start), key=lambda policy: evaluate(policy, scenario, episodes, seed).mean_return)


@lru_cache(maxsize=16)
def best_threshold(scenario: Scenario, effort: float) -> ThresholdPolicy:
    """Find two prices a station, and the occupancy at which it switches from one to the other."""
    if scenario.operation == "continuous":
        return ThresholdPolicy(_refined(scenario, solve_network(scenario).thresholds, _by_threshold, effort))
    flat = best_flat(scenario, effort).actions[0]
    start = np.array([flat - 0.1, flat + 0.1, np.full(len(flat), 0.3)])
    return ThresholdPolicy(Search(scenario, effort * _DRIVERS).climb(start, _by_threshold, rounds=150))


def _refined(scenario: Scenario, start: np.ndarray, pricer: Pricer, effort: float) -> np.ndarray:
    """Correct the model's rule by a short search, where that gains."""
    search = Search(scenario, effort * _REFINING_DRIVERS)
    return search.better_of(start, search.climb(start, pricer, rounds=14, first_step=0.1), pricer, rounds=4)


def _by_schedule(parameters: np.ndarray, slot: int, _: np.ndarray) -> np.ndarray:
    return parameters[:, slot % parameters.shape[1]]


def _by_threshold(parameters: np.ndarray, _: int, observations: np.ndarray) -> np.ndarray:
    return ThresholdPolicy(parameters).act(observations)
