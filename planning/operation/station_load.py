"""What the chargers draw in running operation, from the simulator."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from evcs_gym.envs import check_seed
from evcs_gym.policy import Policy
from evcs_gym.scenario import WEEKDAYS, Scenario, resample
from evcs_gym.simulator import Simulator
from planning.operation.running import USUAL_DAYS, affordable_runs, each_slot

SETTLING_DAYS = 7
_COUNTED_DAYS = 35
_DRIVERS = 4e6
_FEWEST_RUNS = 4
_MOST_RUNS = 24
_MOST_VALUES = 30_000  # of one station, over all runs, because searches go through them many times
_FORTNIGHT = 14


@dataclass(frozen=True, eq=False)
class LoadSample:
    """The chargers' draw in several independent runs. The first week of each only lets queues and batteries settle.

    Attributes:
        scenario: The network that was simulated.
        kw: The mean draw in each slot, (stations, slots, runs).
    """

    scenario: Scenario
    kw: np.ndarray

    @property
    def slots(self) -> int:
        """The slots of one run, with those of the first week."""
        return self.kw.shape[1]

    @property
    def runs(self) -> int:
        """The number of runs."""
        return self.kw.shape[2]

    @property
    def settling(self) -> int:
        """The slots that are not counted."""
        return self.scenario.slots_in(SETTLING_DAYS)

    @cached_property
    def kinds(self) -> np.ndarray:
        """A number for each counted day, which is the same for days that have the same expected load."""
        scenario = self.scenario
        days = np.arange(SETTLING_DAYS, int(self.slots * scenario.slot_hours / 24 + 1e-9))
        series = [scenario.energy.price_per_kwh]
        for station in scenario.stations:
            series += [station.arrivals_per_hour, station.price_sensitivity, station.pv_kw]
            series += [values for values in (station.power_cap_kw, station.energy_price_per_kwh) if values]
            if station.battery:
                series.append(station.battery.grid_target_kw)
        cycle = max(round(max(map(len, series)) * scenario.slot_hours / 24), 1)  # the days after which all repeat
        stage = days % cycle
        if cycle > _FORTNIGHT:  # a long cycle is cut into stretches of about a fortnight
            stage = stage * (cycle // _FORTNIGHT) // cycle
        weekend = (days + WEEKDAYS.index(scenario.first_day)) % 7 >= 5
        weekends_differ = any(s.weekend_arrivals_per_hour or s.sessions for s in scenario.stations)
        return np.unique(2 * stage + (weekend & weekends_differ), return_inverse=True)[1]

    @cached_property
    def _to_hours(self) -> sparse.csr_array:
        """The share of each counted hour (row) that each slot (column) covers."""
        first_hour = 24 * SETTLING_DAYS
        hours = 24 * len(self.kinds)
        slot_hours = self.scenario.slot_hours
        edges = np.union1d(np.arange(self.slots + 1) * slot_hours - first_hour, np.arange(hours + 1))
        edges = edges[(edges >= 0) & (edges <= hours)]
        middles = (edges[1:] + edges[:-1]) / 2
        hour = np.minimum(middles.astype(int), hours - 1)
        slot = np.minimum(((middles + first_hour) / slot_hours).astype(int), self.slots - 1)
        return sparse.csr_array((np.diff(edges), (hour, slot)), shape=(hours, self.slots))

    @cached_property
    def _to_mean_days(self) -> sparse.csr_array:
        """The weight of each slot (column) in each hour of each kind's mean day (row)."""
        kind = np.repeat(self.kinds, 24)
        hours = np.arange(len(kind))
        weights = sparse.csr_array((1 / np.bincount(self.kinds)[kind], (24 * kind + hours % 24, hours)))
        return weights @ self._to_hours

    def hourly(self, kw: np.ndarray) -> np.ndarray:
        """Turn values by slot, (slots, runs), into those of the counted days, (days, 24, runs)."""
        return (self._to_hours @ kw).reshape(-1, 24, kw.shape[1])

    def mean_days(self, kw: np.ndarray) -> np.ndarray:
        """Return the hourly means of `kw`, (slots, runs), on each kind of day, (kinds, 24)."""
        return (self._to_mean_days @ kw.mean(axis=1)).reshape(-1, 24)

    def busiest_day(self, kw: np.ndarray) -> np.ndarray:
        """Return for each of 24 hours the mean of `kw`, (slots, runs), on the kind of day that has the highest."""
        return self.mean_days(kw).max(axis=0)

    def mean_day(self, kw: np.ndarray) -> np.ndarray:
        """Return for each of 24 hours the mean of `kw`, (slots, runs), over all counted days."""
        return self.hourly(kw).mean(axis=(0, 2))

    def standard_error(self, kw: np.ndarray) -> np.ndarray:
        """Return the standard error of `busiest_day`, taking days as independent."""
        days = self._by_kind(kw)
        errors = np.array([values.std(axis=0, ddof=1) / math.sqrt(len(values)) for values in days])
        busiest_kind = np.argmax([values.mean(axis=0) for values in days], axis=0)
        return errors[busiest_kind, np.arange(24)]

    def quantile(self, kw: np.ndarray, share: float) -> np.ndarray:
        """Return for each of 24 hours the value that `share` of the days of every kind stay under."""
        return np.max([np.quantile(values, share, axis=0) for values in self._by_kind(kw)], axis=0)

    def _by_kind(self, kw: np.ndarray) -> list[np.ndarray]:
        """Return each kind's days of all runs, as an array (days, 24)."""
        hours = self.hourly(kw)
        return [hours[self.kinds == kind].swapaxes(1, 2).reshape(-1, 24) for kind in np.unique(self.kinds)]


def sample_load(scenario: Scenario, policy: Policy | None, seed: int, runs: int | None = None) -> LoadSample:
    """Simulate runs of at least five weeks, each after a week of settling.

    Args:
        scenario: The network.
        policy: Sets the prices. By default they are the reference prices.
        seed: Fixes the drivers.
        runs: By default from 4 to 24, the fewer the larger the network is.
    """
    counted = scenario.slots * math.ceil(scenario.slots_in(_COUNTED_DAYS) / scenario.slots)
    slots = scenario.slots_in(SETTLING_DAYS) + counted
    if runs is None:
        affordable = affordable_runs(scenario, _DRIVERS, slots * scenario.slot_hours / 24)
        runs = max(min(_MOST_RUNS, affordable, _MOST_VALUES // slots), _FEWEST_RUNS)
    return LoadSample(scenario, np.ascontiguousarray(_draws(scenario, policy, runs, slots, seed).transpose(2, 0, 1)))


def simulated_load_kw(scenario: Scenario, policy: Policy | None, runs: int, seed: int) -> np.ndarray:
    """Simulate the hourly draw, (28 × runs, 24, stations), in runs of four weeks that follow a week of settling."""
    days = SETTLING_DAYS + USUAL_DAYS
    stations = len(scenario.stations)
    kw = _draws(scenario, policy, runs, scenario.slots_in(days), seed)
    hours = resample(kw.reshape(len(kw), -1), scenario.slot_hours, 1, 24 * days)
    return hours[24 * SETTLING_DAYS :].reshape(-1, runs, stations).swapaxes(0, 1).reshape(-1, 24, stations)


def mean_load_kw(scenario: Scenario) -> np.ndarray:
    """Return each station's mean draw on its busiest kind of day at the reference prices, (24, stations)."""
    sample = sample_load(scenario, None, 0)
    return np.column_stack([sample.busiest_day(kw) for kw in sample.kw])


def _draws(scenario: Scenario, policy: Policy | None, runs: int, slots: int, seed: int) -> np.ndarray:
    """Simulate the chargers' mean draw in kW, (slots, runs, stations)."""
    simulator = Simulator(scenario, runs, slots=slots)
    simulator.seed(check_seed(seed), np.arange(runs))
    return np.array([outcome.reports["metered_kwh"] / scenario.slot_hours for outcome in each_slot(simulator, policy)])


def spans_whole_days(scenario: Scenario) -> bool:
    """Tell whether each slot of the arrival profile always falls at the same time of day."""
    days = scenario.profile_slots * scenario.slot_hours / 24
    return math.isclose(days, max(round(days), 1))


def by_day(scenario: Scenario, series: tuple[float, ...] | np.ndarray) -> np.ndarray:
    """Turn a per-slot field into hourly means on the days through which it repeats, (days, 24)."""
    days = math.ceil(len(series) * scenario.slot_hours / 24 - 1e-9) if spans_whole_days(scenario) else USUAL_DAYS
    return resample(np.asarray(series), scenario.slot_hours, 1, 24 * days).reshape(-1, 24)


def daily(scenario: Scenario, series: tuple[float, ...] | np.ndarray) -> np.ndarray:
    """Turn a per-slot field into the 24 hours of its mean day."""
    return by_day(scenario, series).mean(axis=0)


def per_slot(scenario: Scenario, hours: np.ndarray, decimals: int = 3, *, lowest: bool = False) -> np.ndarray:
    """Turn 24 hourly values into a per-slot field.

    Where the arrival profile does not span whole days, a slot comes round at several times of day. It then gets the
    mean of their values, or the `lowest` of them.
    """
    laps = 1 if spans_whole_days(scenario) else math.ceil(scenario.slots_in(USUAL_DAYS) / scenario.profile_slots)
    values = resample(hours, 1, scenario.slot_hours, laps * scenario.profile_slots).reshape(laps, -1)
    return (values.min(axis=0) if lowest else values.mean(axis=0)).round(decimals) + 0.0  # no −0.0 in files
