"""What the chargers draw, hour by hour."""

import numpy as np

from evcs_gym.envs.spaces import check_seed
from evcs_gym.evaluation import play
from evcs_gym.policy import Policy
from evcs_gym.resampling import resample
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator
from planning.economics import FlatPrices
from planning.sizing.queue_model import QueueModel, Targets

_SETTLING_DAYS, _KEPT_DAYS = 7, 28


def mean_load_kw(scenario: Scenario) -> np.ndarray:
    """By the queue model at the lowest prices (Abdalrahman 3.10), (24, stations), on the episode's busiest day."""
    by_slot = QueueModel(scenario, Targets()).draw_kw(
        np.array([(s.chargers, s.waiting_places) for s in scenario.stations])
    )
    return busiest_day(resample(by_slot, scenario.slot_hours, 1, 24 * scenario.days).reshape(scenario.days, 24, -1))


def simulated_load_kw(scenario: Scenario, policy: Policy | None, runs: int, seed: int) -> np.ndarray:
    """(28 × runs, 24, stations): runs of four weeks, each after a week of settling. No policy means the lowest
    prices."""
    days, stations = _SETTLING_DAYS + _KEPT_DAYS, len(scenario.stations)
    simulator = Simulator(scenario, runs, slots=scenario.slots_in(days))
    simulator.seed(check_seed(seed), np.arange(runs))
    kwh = [out.reports["metered_kwh"].copy() for out in play(policy or FlatPrices(-np.ones(stations)), simulator)]
    hours = resample(np.reshape(kwh, (len(kwh), -1)) / scenario.slot_hours, scenario.slot_hours, 1, 24 * days)
    return hours[24 * _SETTLING_DAYS :].reshape(-1, runs, stations).swapaxes(0, 1).reshape(-1, 24, stations)


def mean_days(scenario: Scenario, simulated: np.ndarray) -> np.ndarray:
    """The mean of each day of the episode, from `simulated_load_kw`."""
    day = (np.arange(len(simulated)) % _KEPT_DAYS + _SETTLING_DAYS) % scenario.days
    return np.array([simulated[day == k].mean(axis=0) for k in np.unique(day)])


def busiest_day(days: np.ndarray) -> np.ndarray:
    return days[days.sum(axis=2).max(axis=1).argmax()]


def daily(scenario: Scenario, series: tuple[float, ...]) -> np.ndarray:
    """A per-slot field as the 24 hours of its mean day."""
    return resample(scenario.by_slot(series), scenario.slot_hours, 1, 24 * scenario.days).reshape(-1, 24).mean(axis=0)


def per_slot(scenario: Scenario, hours: np.ndarray, decimals: int = 3) -> np.ndarray:
    """24 hours as a per-slot field."""
    return resample(hours, 1, scenario.slot_hours, scenario.profile_slots).round(decimals) + 0.0
