"""The service that a plan gives in running operation, by the slot in which drivers arrive."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from evcs_gym.analysis import rates_at
from evcs_gym.envs import check_seed
from evcs_gym.evaluation import play
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, qos_loss
from evcs_gym.simulator import ABANDONED, BLOCKED, REDIRECTED, Records, Replay, Simulator
from planning.operation.slot_pooling import SlotPooling
from planning.solving.results import Record

_RUNS, _LEAST_EPISODES_A_RUN, _EPISODES_A_RUN, _MOST_EPISODES = 20, 5, 25, 4000
_MOST_VISITS_AT_ONCE = 3e6
_LEAST_POOLED_DRIVERS = 100
_COUNTED = ("new", "refused", "lost", "admitted", "waited_hours", "tries", "qos_loss")

Estimate = tuple[np.ndarray, np.ndarray]
"""A value for each slot, and half the width of its 95% interval."""


@dataclass(frozen=True, eq=False)
class Counts:
    """An episode's mean counts by the slot in which drivers arrive. Each array is (independent runs, slots, stations).

    Attributes:
        new: Drivers on their first try.
        refused: Those of them who were blocked.
        lost: Drivers who gave up at this station, on whichever try.
        admitted: Drivers who found room, on whichever try.
        waited_hours: The time for which those drivers waited.
        tries: All arrivals, with those who were blocked elsewhere before.
        qos_loss: Blocked and delayed arrivals, each with its weight in the quality of service.
        episodes: The episodes counted, over all runs.
        scenario: The network that was simulated.
        replayed: Whether the drivers came from a log. The runs are then consecutive parts of it.
    """

    new: np.ndarray
    refused: np.ndarray
    lost: np.ndarray
    admitted: np.ndarray
    waited_hours: np.ndarray
    tries: np.ndarray
    qos_loss: np.ndarray
    episodes: int
    scenario: Scenario
    replayed: bool = False

    def pooled(self) -> "Counts":
        """Return the counts with all slots as one."""
        return replace(self, **{name: getattr(self, name).sum(axis=1, keepdims=True) for name in _COUNTED})

    def mean_run(self) -> "Counts":
        """Return the counts with all runs as one, which takes less memory and has no intervals."""
        return replace(self, **{name: getattr(self, name).mean(axis=0, keepdims=True) for name in _COUNTED})

    def throughput(self, stations: np.ndarray, definition: str) -> Estimate:
        """Return the share of the stations' drivers who are admitted at their `first-try`, or served `anywhere`."""
        missed, margin = self.ratio(self.refused if definition == "first-try" else self.lost, self.new, stations)
        return 1 - missed, margin

    def wait_minutes(self, stations: np.ndarray) -> Estimate:
        """Return the mean wait of the drivers whom the stations admit."""
        return self.ratio(60 * self.waited_hours, self.admitted, stations)

    def ratio(self, parts: np.ndarray, wholes: np.ndarray, stations: np.ndarray) -> Estimate:
        """Divide one count by another, over the chosen stations together. Slots with few drivers are pooled."""
        from scipy.special import stdtrit

        part, whole = parts[..., stations].sum(axis=2), wholes[..., stations].sum(axis=2)
        if part.shape[1] > 1:
            pool = self.pooling(stations)
            part, whole = pool(part), pool(whole)
        runs, size = len(part), whole.mean(axis=0).clip(1e-12)
        ratio = (part.mean(axis=0) / size).clip(0)
        if runs == 1:
            return ratio, np.full(len(ratio), np.nan)
        return ratio, stdtrit(runs - 1, 0.975) * (part - ratio * whole).std(axis=0, ddof=1) / math.sqrt(runs) / size

    @property
    def by_kind_of_day(self) -> bool:
        """Whether like days are always pooled. A log is too short to tell them apart, and so is a model of one."""
        return self.replayed or any(station.sessions for station in self.scenario.stations)

    def pooling(self, stations: np.ndarray) -> SlotPooling:
        """Return how the slots are pooled for these stations."""
        drivers = self.new[..., stations].sum(axis=2).mean(axis=0) * self.episodes
        if self.by_kind_of_day:
            return SlotPooling.of(self.scenario, drivers, enough=math.inf, least=_LEAST_POOLED_DRIVERS)
        return SlotPooling.of(self.scenario, drivers)


def simulate_service(
    scenario: Scenario, seed: int = 0, drivers: float = 1.5e6, *, policy: Policy | None = None, runs: int = _RUNS
) -> Counts:
    """Simulate episodes on end, and count what the drivers meet once the queues have settled.

    Args:
        scenario: The network.
        seed: Fixes the drivers. They are the same for any sizes of the stations.
        drivers: About how many drivers to count. A very large network gets more, and a very small one fewer.
        policy: Sets the prices. By default they are the reference prices.
        runs: The fewest independent runs, from which the intervals are taken.
    """
    slots, stations = scenario.slots, len(scenario.stations)
    per_episode = rates_at(scenario, scenario.reference_actions).sum() * scenario.slot_hours + slots * stations
    observed = any(station.sessions for station in scenario.stations)  # their long stays make whole days alike
    episodes = min(drivers / per_episode, _MOST_EPISODES * (4 if observed else 1))
    runs = max(runs, int(episodes / _EPISODES_A_RUN))  # a small network is quicker in many short runs side by side
    kept = max(int(episodes / runs), _LEAST_EPISODES_A_RUN)
    # Episodes before the counted ones let the queues settle, and episodes after them let the last waits end. The length
    # does not depend on the chargers as long as few wait for each, so that plans of different sizes meet the same days.
    longest = max(max(1 + s.waiting_places / s.chargers, 2) / s.service_rate for s in scenario.stations)
    settling = min(math.ceil(5 * longest / scenario.slot_hours / slots), 50)
    copies = int(np.clip(_MOST_VISITS_AT_ONCE // (per_episode * (kept + 2 * settling)), 1, runs))
    counts = []
    for first in range(0, runs, copies):
        numbers = np.arange(first, min(first + copies, runs))
        simulator = Simulator(scenario, len(numbers), slots=(kept + 2 * settling) * slots, log_visits=True)
        simulator.seed(check_seed(seed), numbers)
        _run(simulator, policy)
        counts += [_count(simulator, simulator.visits(copy), settling, settling + kept) for copy in range(len(numbers))]
    return _as_counts(np.array(counts) / kept, kept * runs, scenario, replayed=False)


def replay_service(scenario: Scenario, replay: Replay, seed: int = 0, *, policy: Policy | None = None) -> Counts:
    """Run a log's sessions through the stations, and count what its drivers meet.

    Args:
        scenario: The network, which has the log's stations.
        replay: The sessions.
        seed: Fixes which drivers stay away when a price is raised.
        policy: Sets the prices. By default they are the reference prices.
    """
    episodes = max(replay.episodes(scenario), 1)
    simulator = Simulator(scenario, slots=episodes * scenario.slots, log_visits=True, replay=replay)
    simulator.seed(check_seed(seed))
    _run(simulator, policy)
    visits, parts = simulator.visits(), np.array_split(np.arange(episodes), min(episodes, replay.weeks, _RUNS))
    counts = np.array([_count(simulator, visits, part[0], part[-1] + 1) for part in parts])
    return _as_counts(counts * len(parts) / episodes, episodes, scenario, replayed=True)


def _run(simulator: Simulator, policy: Policy | None) -> None:
    if policy is not None:
        for _ in play(policy, simulator):
            pass
        return
    actions = np.zeros(simulator.reset().reports.shape) + simulator.scenario.reference_actions
    for _ in range(simulator.slots):
        simulator.step_checked(actions)


def _count(simulator: Simulator, visits: Records, first: int, until: int) -> np.ndarray:
    """Add up the visits that began in the episodes from `first` up to `until`: (counts, slots, stations)."""
    scenario = simulator.scenario
    slots, stations, weight = scenario.slots, len(scenario.stations), scenario.qos.blocking_weight
    slot = np.floor(visits["arrival"] / scenario.slot_hours).astype(int)
    counted = (slot >= first * slots) & (slot < until * slots)
    outcome, fresh = visits["outcome"][counted], visits["moves"][counted] == 0
    blocked = (outcome == BLOCKED) | (outcome == REDIRECTED)
    left_line = np.fmin(np.fmin(visits["start"], visits["end"]), simulator.slots * scenario.slot_hours)
    waited = (left_line - visits["arrival"])[counted] * ~blocked
    weights = {
        "new": fresh,
        "refused": fresh & blocked,
        "lost": (outcome == BLOCKED) | (outcome == ABANDONED),
        "admitted": ~blocked,
        "waited_hours": waited,
        "tries": None,
        "qos_loss": qos_loss(weight, blocked, waited > 1e-9),
    }
    cell = (slot % slots * stations + visits["station"])[counted]
    return np.reshape([np.bincount(cell, weights[name], slots * stations) for name in _COUNTED], (-1, slots, stations))


def _as_counts(by_run: np.ndarray, episodes: int, scenario: Scenario, *, replayed: bool) -> Counts:
    arrays = dict(zip(_COUNTED, by_run.swapaxes(0, 1), strict=True))
    return Counts(**arrays, episodes=episodes, scenario=scenario, replayed=replayed)


@dataclass(frozen=True)
class ServiceRow(Record):
    """One measure of service in its worst slot.

    Attributes:
        measure: Whose service it is, and what is measured.
        target: The limit, if there is one.
        promised: What the method's own model gives, if it has one.
        simulated: What the simulator gives in running operation.
        ci95: Half the width of the 95% interval of `simulated`.
        replayed: What the sessions of a log meet, if one was given.
        replayed_ci95: Half the width of its 95% interval, from the differences between the log's weeks.
    """

    measure: str
    target: float | None
    promised: float | None
    simulated: float
    ci95: float
    replayed: float | None = field(default=None, metadata={"optional": True})
    replayed_ci95: float | None = field(default=None, metadata={"optional": True})


def service_row(
    measure: str, target: float | None, promised: float, simulated: float, margin: float
) -> dict[str, object]:
    """Return a `ServiceRow` as a flat dictionary."""
    return ServiceRow(measure, target, float(promised), float(simulated), float(margin)).row()


def worst_slot_row(
    measure: str, target: float | None, promised: float, by_slot: Estimate, *, highest: bool
) -> dict[str, object]:
    """Return the `service_row` of the slot with the highest value, or else of that with the lowest."""
    slot = by_slot[0].argmax() if highest else by_slot[0].argmin()
    return service_row(measure, target, promised, by_slot[0][slot], by_slot[1][slot])
