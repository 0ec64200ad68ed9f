"""A scenario in running operation: days on end under a policy, counted only after the queues have settled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from evcs_gym.analysis import rates_at
from evcs_gym.envs import check_seed
from evcs_gym.evaluation import Evaluation, play
from evcs_gym.policy import Policy
from evcs_gym.scenario import ByName, Scenario
from evcs_gym.simulator import FIELDS, Simulator

MONTH_DAYS = 30
_MOST_SLOTS = 20_000
_MOST_PLACES = 400_000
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


def affordable_runs(scenario: Scenario, drivers: float, days: float = MONTH_DAYS) -> int:
    """Return how many runs of `days` days take about as long as simulating `drivers` drivers; from 4 to 100."""
    per_slot = (rates_at(scenario, -1.0) * scenario.slot_hours + 5).sum() / scenario.slots
    most = max(_MOST_PLACES // sum(station.capacity for station in scenario.stations), 4)
    return int(np.clip(drivers / (per_slot * scenario.slots_in(days)), 4, min(most, 100)))


def operate(
    scenario: Scenario, policy: Policy | None = None, seed: int = 0, *, runs: int | None = None, days: float = 28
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
    runs, slots, stations = runs or affordable_runs(scenario, 2e6, days), scenario.slots, len(scenario.stations)
    settling, counted = _settling_slots(scenario), _counted_slots(scenario, days)
    month = scenario.slots_in(MONTH_DAYS)
    watched = max(counted, month) if days >= 28 or scenario.costs.demand_charge_per_kw_month else counted
    if not scenario.costs.demand_charge_per_kw_month and watched > _MOST_SLOTS:
        watched = counted
    month = min(month, watched)
    simulator = Simulator(scenario, runs, slots=settling + watched)
    simulator.seed(check_seed(seed), np.arange(runs))

    own = np.array([not station.site.competitor for station in scenario.stations])
    by_run, by_slot = np.zeros((runs, stations, len(FIELDS))), np.zeros((slots, stations, len(FIELDS)))
    imports, returns = np.zeros((runs, stations)), np.zeros(runs)
    monthly_peaks = np.zeros((watched // month, runs, stations))
    episode_peaks = np.zeros((counted // slots, runs))
    for slot, outcome in enumerate(play(policy or todays_prices(scenario), simulator), -settling):
        if slot < 0:
            continue
        imported = outcome.reports["grid_kwh"].clip(0)
        if slot // month < len(monthly_peaks):
            np.maximum(monthly_peaks[slot // month], imported, out=monthly_peaks[slot // month])
        if slot >= counted:
            continue
        np.maximum(episode_peaks[slot // slots], imported @ own, out=episode_peaks[slot // slots])
        values = outcome.reports.astype(_FLOATS).view(float).reshape(by_run.shape)
        by_run += values
        by_slot[slot % slots] += values.sum(axis=0)
        imports += imported
        returns += outcome.rewards

    episodes, hours = counted // slots, scenario.slot_hours
    a_day = dict(zip(FIELDS, np.moveaxis(by_run, 2, 0) / (counted * hours / 24), strict=True))
    daily = {name: a_day[name] for name in _REPORTED}
    daily["served"] = a_day["admitted"] - a_day["abandoned"]
    daily["import_kwh"] = imports / (counted * hours / 24)
    daily["export_kwh"] = (daily["import_kwh"] - a_day["grid_kwh"]).clip(0)
    daily["export_revenue"] = daily["export_kwh"] * scenario.energy.export_price_per_kwh
    daily["demand"] = a_day["arrival_rate"] * hours
    means = ByName(dict(zip(FIELDS, np.moveaxis(by_slot, 2, 0) / (episodes * runs), strict=True)))
    return Operation(
        Evaluation(scenario, seed, returns / episodes, means),
        ByName(daily),
        monthly_peaks.mean(axis=0) / hours,
        episode_peaks.mean(axis=0) / hours,
        episodes * runs,
        days,
        policy is None,
    )


def priced_away(operation: Operation) -> np.ndarray:
    """Return the drivers a day who would come at today's prices and do not at the policy's, (runs, stations)."""
    if operation.at_todays_prices:
        return np.zeros_like(operation.daily["demand"])
    today = operate(operation.scenario, None, operation.evaluation.seed, runs=operation.runs, days=operation.days)
    return today.daily["demand"] - operation.daily["demand"]


def _settling_slots(scenario: Scenario) -> int:
    """Return whole episodes that cover five of the longest stays, and two days where there is a battery."""
    hours = 5 * max((1 + s.waiting_places / s.chargers) / s.service_rate for s in scenario.stations)
    if any(station.battery for station in scenario.stations):
        hours = max(hours, 48)
    slots = min(hours / scenario.slot_hours, _MOST_SLOTS)
    return scenario.slots * math.ceil(slots / scenario.slots)


def _counted_slots(scenario: Scenario, days: float) -> int:
    period = scenario.slots
    if any(station.weekend_arrivals_per_hour for station in scenario.stations):
        period = scenario.profile_slots * math.lcm(scenario.days, 7)
    return period * math.ceil(min(scenario.slots_in(days), _MOST_SLOTS) / period)
