"""The service that a plan gives in running operation, by the slot in which drivers arrive."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evcs_gym.analysis import episodes_for
from evcs_gym.envs import check_seed
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, qos_loss
from evcs_gym.simulator import ABANDONED, BLOCKED, REDIRECTED, Records, Replay, Simulator
from planning.operation.running import SETTLING_STAYS, each_slot
from planning.operation.slot_pooling import SlotPooling
from planning.solving.results import Record

CHECK_DRIVERS = 1.5e6
"""The effort of the simulation that checks a plan, as a number of drivers."""

_RUNS = 20
_FEWEST_EPISODES_A_RUN = 5
_EPISODES_A_RUN = 25
_MOST_EPISODES = 4000
_MOST_EPISODES_OF_SESSIONS = 16_000  # long stays make the slots of a day alike, so it takes more days
_MOST_SETTLING_EPISODES = 50
_MOST_VISITS_AT_ONCE = 3e6  # in the simulator's log, which bounds the memory
_VISITS_A_BATCH = 30_000  # short runs are counted together, in arrays that still fit the processor's cache
_FEWEST_POOLED_DRIVERS = 100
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
        missed = self.refused if definition == "first-try" else self.lost
        share, margin = self.ratio(missed, self.new, stations)
        return 1 - share, margin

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
        runs = len(part)
        mean_whole = whole.mean(axis=0).clip(1e-12)
        ratio = (part.mean(axis=0) / mean_whole).clip(0)
        if runs == 1:
            return ratio, np.full(len(ratio), np.nan)
        standard_error = (part - ratio * whole).std(axis=0, ddof=1) / math.sqrt(runs) / mean_whole  # the delta method
        return ratio, stdtrit(runs - 1, 0.975) * standard_error

    @property
    def by_kind_of_day(self) -> bool:
        """Whether weekdays are always pooled, and weekend days too, as they are for a log and for a model of one."""
        return self.replayed or any(station.sessions for station in self.scenario.stations)

    def pooling(self, stations: np.ndarray) -> SlotPooling:
        """Return how the slots are pooled for these stations."""
        drivers = self.new[..., stations].sum(axis=2).mean(axis=0) * self.episodes
        if self.by_kind_of_day:
            return SlotPooling.of(self.scenario, drivers, enough=math.inf, least=_FEWEST_POOLED_DRIVERS)
        return SlotPooling.of(self.scenario, drivers)


def simulate_service(
    scenario: Scenario,
    seed: int = 0,
    drivers: float = CHECK_DRIVERS,
    *,
    policy: Policy | None = None,
    runs: int = _RUNS,
) -> Counts:
    """Simulate episodes on end, and count what the drivers meet once the queues have settled.

    Args:
        scenario: The network.
        seed: Fixes the drivers. They are the same for any sizes of the stations.
        drivers: About how many drivers to count. Every run counts at least five episodes, and a very small
            network gets fewer drivers.
        policy: Sets the prices. By default they are the reference prices.
        runs: The fewest independent runs, from which the intervals are taken.
    """
    most = _MOST_EPISODES_OF_SESSIONS if any(station.sessions for station in scenario.stations) else _MOST_EPISODES
    episodes = episodes_for(scenario, drivers, 0, most, at_reference_prices=True)
    runs = max(runs, episodes // _EPISODES_A_RUN)  # a small network is quicker in many short runs side by side
    kept = max(episodes // runs, _FEWEST_EPISODES_A_RUN)
    settling = _settling_episodes(scenario)
    length = settling + kept + settling  # the episodes after the counted ones let the last waits end
    copies = episodes_for(scenario, _MOST_VISITS_AT_ONCE / length, 1, runs, at_reference_prices=True)
    batch = episodes_for(scenario, _VISITS_A_BATCH / length, 1, copies, at_reference_prices=True)
    counts = []
    for first in range(0, runs, copies):
        numbers = np.arange(first, min(first + copies, runs))
        simulator = Simulator(scenario, len(numbers), slots=length * scenario.slots, log_visits=True)
        simulator.seed(check_seed(seed), numbers)
        _run(simulator, policy)
        for start in range(0, len(numbers), batch):
            logs = [simulator.visits(copy) for copy in range(start, min(start + batch, len(numbers)))]
            counts.append(_count(simulator, logs, settling, settling + kept))
    return _as_counts(np.concatenate(counts, axis=1) / kept, kept * runs, scenario, replayed=False)


def _settling_episodes(scenario: Scenario) -> int:
    """Return the episodes that cover five of the longest stays.

    A stay is taken as at least two sessions. The result then does not depend on the chargers, as long as few vehicles
    wait for each, and so plans of different sizes meet the same days.
    """
    longest_hours = max(max(1 + s.waiting_places / s.chargers, 2) / s.service_rate for s in scenario.stations)
    episodes = math.ceil(SETTLING_STAYS * longest_hours / scenario.slot_hours / scenario.slots)
    return min(episodes, _MOST_SETTLING_EPISODES)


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
    visits = simulator.visits()
    parts = np.array_split(np.arange(episodes), min(episodes, replay.weeks, _RUNS))
    counts = np.concatenate([_count(simulator, [visits], part[0], part[-1] + 1) for part in parts], axis=1)
    return _as_counts(counts * len(parts) / episodes, episodes, scenario, replayed=True)


def _run(simulator: Simulator, policy: Policy | None) -> None:
    for _ in each_slot(simulator, policy):
        pass


def _count(simulator: Simulator, logs: Sequence[Records], first: int, until: int) -> np.ndarray:
    """Add up the visits that began from episode `first` up to `until`: (counts, logs, slots, stations)."""
    scenario = simulator.scenario
    slots, stations = scenario.slots, len(scenario.stations)
    slot = np.floor(np.concatenate([log["arrival"] for log in logs]) / scenario.slot_hours).astype(int)
    counted = (slot >= first * slots) & (slot < until * slots)

    def column(name: str) -> np.ndarray:
        return np.concatenate([log[name] for log in logs])[counted]

    outcome = column("outcome")
    first_try = column("moves") == 0
    blocked = (outcome == BLOCKED) | (outcome == REDIRECTED)
    left_line = np.fmin(np.fmin(column("start"), column("end")), simulator.slots * scenario.slot_hours)
    waited = np.where(blocked, 0.0, left_line - column("arrival"))
    weights = {
        "new": first_try,
        "refused": first_try & blocked,
        "lost": (outcome == BLOCKED) | (outcome == ABANDONED),
        "admitted": ~blocked,
        "waited_hours": waited,
        "tries": None,
        "qos_loss": qos_loss(scenario.qos.blocking_weight, blocked, waited > 1e-9),
    }
    run = np.repeat(np.arange(len(logs)), [len(log) for log in logs])[counted]
    cell = (run * slots + slot[counted] % slots) * stations + column("station")
    sums = [np.bincount(cell, weights[name], len(logs) * slots * stations) for name in _COUNTED]
    return np.reshape(sums, (len(_COUNTED), len(logs), slots, stations))


def _as_counts(counts: np.ndarray, episodes: int, scenario: Scenario, *, replayed: bool) -> Counts:
    arrays = dict(zip(_COUNTED, counts, strict=True))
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

    Example:
        >>> ServiceRow("network: wait, minutes", target=10, promised=8.0, simulated=8.5, ci95=0.2).row()
        {'measure': 'network: wait, minutes', 'target': 10, 'promised': 8.0, 'simulated': 8.5, 'ci95': 0.2}
    """

    measure: str
    target: float | None
    promised: float | None
    simulated: float
    ci95: float
    replayed: float | None = field(default=None, metadata={"optional": True})
    replayed_ci95: float | None = field(default=None, metadata={"optional": True})


def worst_slot_row(
    measure: str, target: float | None, promised: float, by_slot: Estimate, *, highest: bool
) -> dict[str, object]:
    """Return the fields of a `ServiceRow` for the slot with the highest value, or else for that with the lowest."""
    values, margins = by_slot
    slot = values.argmax() if highest else values.argmin()
    return ServiceRow(measure, target, float(promised), float(values[slot]), float(margins[slot])).row()
