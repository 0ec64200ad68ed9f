"""The service that a plan gives in the simulator, slot by slot, once the days have settled into their rhythm."""

import math
from dataclasses import dataclass

import numpy as np

from evcs_gym.coupling import rates_at
from evcs_gym.envs.spaces import check_seed
from evcs_gym.evaluation import half_width
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Simulator
from evcs_gym.simulator.records import ABANDONED, BLOCKED, PRESENT, REDIRECTED, SERVED

_RUNS = 20


@dataclass(frozen=True, eq=False)
class Counts:
    """Mean counts by the slot in which drivers arrive, each of shape (independent runs, slots, stations)."""

    new: np.ndarray
    """Drivers on their first try."""
    refused: np.ndarray
    """Of those, the ones blocked."""
    lost: np.ndarray
    """Drivers who gave up at this station, on whichever try."""
    admitted: np.ndarray
    waited_hours: np.ndarray
    episodes: int

    def pooled(self) -> "Counts":
        """With all slots as one."""
        arrays = {name: value.sum(axis=1, keepdims=True) for name, value in vars(self).items() if name != "episodes"}
        return Counts(**arrays, episodes=self.episodes)

    def throughput(self, stations: np.ndarray, definition: str) -> tuple[np.ndarray, np.ndarray]:
        """By slot, over the chosen stations together: the estimate and half its 95% interval."""
        missed, margin = _ratio(self.refused if definition == "first-try" else self.lost, self.new, stations)
        return 1 - missed, margin

    def wait_minutes(self, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _ratio(60 * self.waited_hours, self.admitted, stations)


def _ratio(parts: np.ndarray, wholes: np.ndarray, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    part, whole = parts[..., stations].sum(axis=2), wholes[..., stations].sum(axis=2)
    size = whole.mean(axis=0).clip(1e-12)
    ratio = part.mean(axis=0) / size
    return ratio, np.array([half_width(column) for column in (part - ratio * whole).T]) / size


def simulate_service(scenario: Scenario, seed: int = 0, drivers: float = 1.5e6) -> Counts:
    """About `drivers` drivers at the lowest prices, over 100 to 4,000 episodes that follow each other."""
    slots, stations = scenario.slots, len(scenario.stations)
    per_episode = rates_at(scenario, -1.0).sum() * scenario.slot_hours + slots * stations
    kept = int(np.clip(drivers / per_episode / _RUNS, 5, 200))
    stay_slots = (
        max(1 / s.service_rate * (1 + s.waiting_places / s.chargers) for s in scenario.stations) / scenario.slot_hours
    )
    settling = min(math.ceil(5 * stay_slots / slots), 50)
    copies = int(np.clip(3e6 // (per_episode * (kept + 2 * settling)), 1, _RUNS))
    counts = np.zeros((5, _RUNS, slots * stations))
    for first in range(0, _RUNS, copies):
        runs = np.arange(first, min(first + copies, _RUNS))
        simulator = Simulator(scenario, len(runs), slots=(kept + 2 * settling) * slots, log_visits=True)
        simulator.seed(check_seed(seed), runs)
        lowest = -np.ones(simulator.reset().reports.shape)
        for _ in range(simulator.slots):
            simulator.step_checked(lowest)
        for copy, run in enumerate(runs):
            visits = simulator.visits(copy)
            slot = (visits["arrival"] / scenario.slot_hours).astype(int)
            counted = (slot >= settling * slots) & (slot < (settling + kept) * slots)
            outcome, fresh = visits["outcome"], visits["moves"] == 0
            inside = (outcome == SERVED) | (outcome == PRESENT) | (outcome == ABANDONED)
            left_line = np.fmin(np.fmin(visits["start"], visits["end"]), simulator.slots * scenario.slot_hours)
            weights = (
                fresh,
                fresh & ((outcome == BLOCKED) | (outcome == REDIRECTED)),
                (outcome == BLOCKED) | (outcome == ABANDONED),
                inside,
                inside * (left_line - visits["arrival"]),
            )
            cell = slot % slots * stations + visits["station"]
            counts[:, run] = [np.bincount(cell, weight * counted, slots * stations) / kept for weight in weights]
    new, refused, lost, admitted, waited = counts.reshape(5, _RUNS, slots, stations)
    return Counts(new, refused, lost, admitted, waited, kept * _RUNS)


def service_row(
    measure: str, target: float | None, promised: float, simulated: float, margin: float
) -> dict[str, object]:
    values = {"promised": promised, "simulated": simulated, "ci95": margin}
    return {"measure": measure, "target": target} | {name: float(value) for name, value in values.items()}


def worst_slot_row(
    measure: str, target: float | None, promised: float, by_slot: tuple[np.ndarray, np.ndarray], *, highest: bool
) -> dict[str, object]:
    slot = by_slot[0].argmax() if highest else by_slot[0].argmin()
    return service_row(measure, target, promised, by_slot[0][slot], by_slot[1][slot])
