"""A scenario in running operation: days on end under a policy, counted only after the queues have settled."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from evcs_gym.analysis import episodes_for
from evcs_gym.envs import check_seed
from evcs_gym.evaluation import Evaluation, play
from evcs_gym.policy import Policy
from evcs_gym.scenario import ByName, Scenario
from evcs_gym.simulator import FIELDS, Outcome, Simulator
from planning.costs import is_own

MONTH_DAYS = 30
"""The days over which a monthly demand charge takes its peak."""
USUAL_DAYS = 28
"""The days that are counted in a run, unless the caller asks for others."""
USUAL_DRIVERS = 2e6
"""The effort of a simulation whose figures are reported, as a number of drivers."""
SETTLING_STAYS = 5
"""Queues that start empty count as settled after this many of their longest stays."""

_FEWEST_RUNS = 4
_MOST_RUNS = 100
_MOST_SLOTS = 20_000  # of one run
_MOST_PLACES = 400_000  # chargers and waiting places of all runs together, which bounds the memory
_REPORTS_A_BLOCK = 20_000  # reports are added up in blocks, which is much quicker than slot by slot
_BATTERY_SETTLING_HOURS = 48
_FLOATS = np.dtype([(name, float) for name in FIELDS])
_REPORTED = (
    "arrivals",
    "lost",
    "wait_hours",
    "charging_hours",
    "energy_kwh",
    "revenue",
    "energy_cost",
    "demand_charge",
)


@dataclass(frozen=True, eq=False)
class FlatPrices:
    """The policy that posts the same price in every slot. `actions` has one value in [−1, 1] a station."""

    actions: np.ndarray

    def predict(self, observation: np.ndarray, *, deterministic: bool = True) -> tuple[np.ndarray, None]:
        """Return the fixed actions for one observation or a batch."""
        return np.broadcast_to(self.actions, (*observation.shape[:-1], len(self.actions))), None


def todays_prices(scenario: Scenario) -> FlatPrices:
    """Return the policy that keeps every station at its reference price."""
    return FlatPrices(scenario.reference_actions)


def each_slot(simulator: Simulator, policy: Policy | None) -> Iterator[Outcome]:
    """Start a run and yield each slot's outcome under the policy, or at the reference prices if it is None."""
    if policy is None:
        policy = todays_prices(simulator.scenario)
    if not isinstance(policy, FlatPrices):
        yield from play(policy, simulator)
        return
    # Asking a policy costs more than a slot of a small network, so flat prices are asked for and checked only once.
    actions = np.array(policy.predict(simulator.reset().observations)[0], float, order="C")
    yield simulator.step(actions)
    for _ in range(simulator.slots - 1):
        yield simulator.step_checked(actions)


def episode_days(scenario: Scenario) -> float:
    """Return the length of an episode in days."""
    return scenario.slots * scenario.slot_hours / 24


def weekends_differ(scenario: Scenario) -> bool:
    """Tell whether some station has other arrivals on Saturdays and Sundays."""
    return any(station.weekend_arrivals_per_hour for station in scenario.stations)


@dataclass(frozen=True, eq=False)
class Operation:
    """What a network does in running operation, from several independent runs.

    Attributes:
        evaluation: The mean of every `info` entry by slot of the episode and station, and each run's mean return.
        daily: Each run's mean a day, (runs, stations), of `demand`, `arrivals`, `served`, `lost`, `wait_hours`,
            `charging_hours`, `energy_kwh`, `import_kwh`, `export_kwh`, `revenue`, `energy_cost` (less what exports
            earn), `export_revenue` and `demand_charge` (the charge for each episode, not the monthly one).
        monthly_peak_kw: The highest mean import of a slot in a month, (runs, stations).
        network_peak_kw: The highest import of the own stations together in a slot of a mean episode, (runs,).
        episodes: Episodes counted, over all runs.
        days: The days that were asked for in each run.
        at_todays_prices: Whether it was run without a policy.
    """

    evaluation: Evaluation
    daily: Mapping[str, np.ndarray]
    monthly_peak_kw: np.ndarray
    network_peak_kw: np.ndarray
    episodes: int
    days: float
    at_todays_prices: bool

    @property
    def scenario(self) -> Scenario:
        """The scenario that was run."""
        return self.evaluation.scenario

    @property
    def runs(self) -> int:
        """The number of independent runs."""
        return len(self.network_peak_kw)


def affordable_runs(scenario: Scenario, drivers: float = USUAL_DRIVERS, days: float = MONTH_DAYS) -> int:
    """Return how many runs of `days` days take about as long as simulating `drivers` drivers; from 4 to 100."""
    episodes_a_run = scenario.slots_in(days) / scenario.slots
    fit_in_memory = _MOST_PLACES // sum(station.capacity for station in scenario.stations)
    most = int(np.clip(fit_in_memory, _FEWEST_RUNS, _MOST_RUNS))
    return episodes_for(scenario, drivers / episodes_a_run, _FEWEST_RUNS, most)


def operate(
    scenario: Scenario,
    policy: Policy | None = None,
    seed: int = 0,
    *,
    runs: int | None = None,
    days: float = USUAL_DAYS,
) -> Operation:
    """Simulate running operation. Calls with the same seed and runs face the same potential drivers.

    Args:
        scenario: The network.
        policy: Sets the prices. By default they are the reference prices.
        seed: Fixes the drivers.
        runs: Independent runs. By default they hold about two million drivers in all.
        days: Days counted in each run, rounded up to whole episodes, and to whole weeks where weekends differ.
            With a monthly demand charge, a run is at least a month long.
    """
    if runs is None:
        runs = affordable_runs(scenario, days=days)
    settling, counted = _settling_slots(scenario), _counted_slots(scenario, days)
    watched = _watched_slots(scenario, days, counted)
    simulator = Simulator(scenario, runs, slots=settling + watched)
    simulator.seed(check_seed(seed), np.arange(runs))

    slots, stations = scenario.slots, len(scenario.stations)
    month = min(scenario.slots_in(MONTH_DAYS), watched)
    months, episodes = watched // month, counted // slots
    by_run, by_slot = np.zeros((runs, stations, len(FIELDS))), np.zeros((slots, stations, len(FIELDS)))
    import_kwh, returns = np.zeros((runs, stations)), np.zeros(runs)
    monthly_peak_kwh, episode_peak_kwh = np.zeros((months, runs, stations)), np.zeros((episodes, runs))
    own = is_own(scenario)
    for slot, reports, rewards in _in_blocks(itertools.islice(each_slot(simulator, policy), settling, None)):
        imported = reports["grid_kwh"].clip(0)
        for number in range(slot[0] // month, min(slot[-1] // month + 1, months)):
            peak = imported[slot // month == number].max(axis=0)
            monthly_peak_kwh[number] = np.maximum(monthly_peak_kwh[number], peak)
        kept = slice(max(counted - slot[0], 0))  # the slots after these only complete a month
        values = reports[kept].astype(_FLOATS).view(float).reshape(-1, *by_run.shape)
        by_run += values.sum(axis=0)
        np.add.at(by_slot, slot[kept] % slots, values.sum(axis=1))
        np.maximum.at(episode_peak_kwh, slot[kept] // slots, imported[kept] @ own)
        import_kwh += imported[kept].sum(axis=0)
        returns += rewards[kept].sum(axis=0)

    counted_days = episodes * episode_days(scenario)
    return Operation(
        Evaluation(scenario, seed, returns / episodes, ByName(_by_field(by_slot / (episodes * runs)))),
        _daily(scenario, _by_field(by_run / counted_days), import_kwh / counted_days),
        monthly_peak_kwh.mean(axis=0) / scenario.slot_hours,
        episode_peak_kwh.mean(axis=0) / scenario.slot_hours,
        episodes * runs,
        days,
        at_todays_prices=policy is None,
    )


def _in_blocks(outcomes: Iterator[Outcome]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the numbers, reports and rewards of several consecutive slots at a time."""
    start = 0
    for first in outcomes:
        block = [first, *itertools.islice(outcomes, _REPORTS_A_BLOCK // first.reports.size)]
        reports = np.frombuffer(b"".join(outcome.reports.data for outcome in block), first.reports.dtype)
        rewards = np.array([outcome.rewards for outcome in block])
        yield start + np.arange(len(block)), reports.reshape(len(block), *first.reports.shape), rewards
        start += len(block)


def _by_field(values: np.ndarray) -> dict[str, np.ndarray]:
    """Split an array whose last axis is the `FIELDS` of a report."""
    return dict(zip(FIELDS, np.moveaxis(values, -1, 0), strict=True))


def _daily(scenario: Scenario, a_day: Mapping[str, np.ndarray], import_kwh: np.ndarray) -> Mapping[str, np.ndarray]:
    """Return `Operation.daily`, given each report field's sum a day and the import a day."""
    daily = {name: a_day[name] for name in _REPORTED}
    daily["served"] = a_day["admitted"] - a_day["abandoned"]
    daily["import_kwh"] = import_kwh
    daily["export_kwh"] = (import_kwh - a_day["grid_kwh"]).clip(0)
    daily["export_revenue"] = daily["export_kwh"] * scenario.energy.export_price_per_kwh
    daily["demand"] = a_day["arrival_rate"] * scenario.slot_hours
    return ByName(daily)


def priced_away(operation: Operation) -> np.ndarray:
    """Return the drivers a day who would come at today's prices and do not at the policy's, (runs, stations)."""
    if operation.at_todays_prices:
        return np.zeros_like(operation.daily["demand"])
    today = operate(operation.scenario, None, operation.evaluation.seed, runs=operation.runs, days=operation.days)
    return today.daily["demand"] - operation.daily["demand"]


def _settling_slots(scenario: Scenario) -> int:
    """Return whole episodes that cover five of the longest stays, and two days where there is a battery."""
    hours = SETTLING_STAYS * max((1 + s.waiting_places / s.chargers) / s.service_rate for s in scenario.stations)
    if any(station.battery for station in scenario.stations):
        hours = max(hours, _BATTERY_SETTLING_HOURS)
    slots = min(hours / scenario.slot_hours, _MOST_SLOTS)
    return scenario.slots * math.ceil(slots / scenario.slots)


def _counted_slots(scenario: Scenario, days: float) -> int:
    """Return the slots of `days` days, rounded up to whole episodes, and to whole weeks where weekends differ."""
    period = scenario.slots
    if weekends_differ(scenario):
        period = scenario.profile_slots * math.lcm(scenario.days, 7)
    return period * math.ceil(min(scenario.slots_in(days), _MOST_SLOTS) / period)


def _watched_slots(scenario: Scenario, days: float, counted: int) -> int:
    """Return the slots that are watched for the monthly peak: a whole month, if it is charged for or costs little."""
    whole_month = max(counted, scenario.slots_in(MONTH_DAYS))
    if scenario.costs.demand_charge_per_kw_month or (days >= USUAL_DAYS and whole_month <= _MOST_SLOTS):
        return whole_month
    return counted
