"""What a feeder can carry: its ratings, the price of raising them, and the room that they leave in given hours."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evcs_gym.scenario import Costs
from planning.grid.feeder import Feeder
from planning.grid.options import GridOptions
from planning.grid.seasons import HEAVIEST_DAY, LIGHTEST_DAY

KVA_TOLERANCE = 0.01
VOLTAGE_TOLERANCE = 1e-6
UNLIMITED_KVA = 1e7
"""The rating of a supply point that has no limit of its own."""

_ASSUMED_MARGIN = 1.05
"""A missing rating is taken to be this multiple of the branch's own peak."""
_SMALLEST_ASSUMED_SHARE = 0.2
"""No assumed rating is below this share of the largest."""
_HEADROOM_PRECISION_KW = 1e-3
_EXPORT_STEP_KW = 0.1
"""Export limits are rounded down to this."""


class State(NamedTuple):
    """The power flow of several hours. Arrays are (buses, hours), and NaN where the voltage collapses."""

    current_kva: np.ndarray
    """The current of the branch into each bus, as kVA at its rated voltage."""
    voltage: np.ndarray
    import_kw: np.ndarray
    """What the whole feeder draws, of shape (hours,)."""


def peak_kva(*states: State) -> np.ndarray:
    """Return each branch's highest current in these states, leaving out the hours in which the voltage collapses."""
    return np.nan_to_num(np.hstack([state.current_kva for state in states])).max(axis=1)


@dataclass(frozen=True, eq=False)
class Connection:
    """Stations at their buses of a feeder, with the limits and the prices that apply."""

    feeder: Feeder
    options: GridOptions
    costs: Costs
    buses: np.ndarray
    """The position of each station's bus."""

    @cached_property
    def is_transformer(self) -> np.ndarray:
        """Whether each branch is a substation or another transformer."""
        return np.isnan(self.feeder.length_km)

    @cached_property
    def step_kva(self) -> np.ndarray:
        """The size of one upgrade of each branch."""
        return np.where(self.is_transformer, self.options.substation_step_kva, self.options.line_step_kva)

    @cached_property
    def cost_per_kva(self) -> np.ndarray:
        """The price of upgrading each branch."""
        per_line = self.costs.line_per_kva_km * self.feeder.length_km
        return np.where(self.is_transformer, self.costs.transformer_per_kva, per_line)

    @cached_property
    def _own_peak_kva(self) -> np.ndarray:
        return peak_kva(self.heaviest_day.alone, self.darkest_day.alone, self.sunniest_day.alone)

    @cached_property
    def rating_kva(self) -> np.ndarray:
        """Today's rating of each branch.

        A missing one is 5% above the branch's own peak and at least a fifth of the largest, in whole upgrade steps. A
        supply point that mainly feeds transformers is the upstream grid, and has no limit of its own.
        """
        feeder = self.feeder
        peak = _ASSUMED_MARGIN * self._own_peak_kva
        assumed = self.in_steps(np.maximum(peak, _SMALLEST_ASSUMED_SHARE * peak.max()).clip(1))

        def sent_into(branches: np.ndarray) -> np.ndarray:
            """Return what each bus sends into these branches. An idle branch counts for a trace."""
            return np.bincount(feeder.parents[branches] + 1, peak[branches] + 1e-6, len(peak) + 1)[1:]

        supply: np.ndarray | float | None = self.options.substation_kva
        if supply is None:
            supply = np.where(sent_into(~self.is_transformer) > sent_into(self.is_transformer), assumed, UNLIMITED_KVA)
        return np.where(feeder.parents < 0, supply, np.where(np.isnan(feeder.rating_kva), assumed, feeder.rating_kva))

    @cached_property
    def own_upgrade_kva(self) -> np.ndarray:
        """The upgrades that the feeder needs without any station. They are never charged to the stations."""
        return self.in_steps(self._own_peak_kva - KVA_TOLERANCE - self.rating_kva)

    @cached_property
    def capacity_kva(self) -> np.ndarray:
        """What each branch can carry before the stations pay for an upgrade."""
        return self.rating_kva + self.own_upgrade_kva

    @property
    def own_upgrade_cost(self) -> float:
        """The price of the upgrades that the feeder needs without any station."""
        return float(self.cost_per_kva @ self.own_upgrade_kva)

    def in_steps(self, kva: np.ndarray) -> np.ndarray:
        """Round each branch's kVA up to whole upgrades."""
        return np.ceil(kva.clip(0) / self.step_kva) * self.step_kva

    def upgrades_for(self, state: State) -> np.ndarray:
        """Return the kVA that the stations must add to each branch for it to carry this state."""
        return self.in_steps(peak_kva(state) - KVA_TOLERANCE - self.capacity_kva)

    @cached_property
    def heaviest_day(self) -> "Hours":
        """The other customers' highest load in each hour of the day, with their generation as the feeder gives it."""
        return Hours(self, HEAVIEST_DAY)

    @cached_property
    def darkest_day(self) -> "Hours":
        """The heaviest day without the other customers' PV and wind."""
        return Hours(self, HEAVIEST_DAY, dark=True)

    @cached_property
    def sunniest_day(self) -> "Hours":
        """The other customers' lightest day and then their heaviest, with their generation as the feeder gives it.

        Export raises the voltage most on the first. On the second the voltage is lowest, so its current is highest.
        """
        return Hours(self, np.append(LIGHTEST_DAY, HEAVIEST_DAY))


@dataclass(frozen=True, eq=False)
class Hours:
    """The feeder under the other customers' load of several hours.

    In its methods the stations' draw has the shape (hours, stations), and export is negative.
    """

    connection: Connection
    shares: np.ndarray
    """The other customers' load in each hour, as a share of their annual peak."""
    dark: bool = False
    """Whether the other customers' PV and wind give nothing."""

    @cached_property
    def own_load(self) -> np.ndarray:
        """The other customers' complex MVA, (buses, hours)."""
        feeder = self.connection.feeder
        load = feeder.own_load(self.shares)
        if self.dark and feeder.renewables is not None:
            return load - feeder.renewables[:, None]
        return load

    @cached_property
    def alone(self) -> State:
        """The state without the stations."""
        return self.state(np.zeros((len(self.shares), len(self.connection.buses))))

    @cached_property
    def highest_voltage(self) -> np.ndarray:
        """The upper voltage limit, (buses, hours). Where the feeder alone is above it, it may rise no further."""
        return np.fmax(self.connection.options.max_voltage, self.alone.voltage)

    def state(self, station_kw: np.ndarray) -> State:
        """Solve the power flow of each hour."""
        flow, current_kva = self.connection.feeder.solve(self.own_load, self.connection.buses, station_kw)
        return State(current_kva, flow.voltage, flow.import_kw)

    def voltage_holds(self, state: State) -> np.ndarray:
        """Tell for each hour whether every voltage is within its limits."""
        high_enough = state.voltage >= self.connection.options.min_voltage - VOLTAGE_TOLERANCE
        low_enough = state.voltage <= self.highest_voltage + VOLTAGE_TOLERANCE
        return (high_enough & low_enough).all(axis=0)

    def holds(self, station_kw: np.ndarray, upgrade_kva: np.ndarray) -> np.ndarray:
        """Tell for each hour whether every current and voltage is within its limits, after the stations' upgrades."""
        state = self.state(station_kw)
        limit_kva = self.connection.capacity_kva + upgrade_kva + KVA_TOLERANCE
        return (state.current_kva <= limit_kva[:, None]).all(axis=0) & self.voltage_holds(state)

    def reach(self, station_kw: np.ndarray, change_kw: np.ndarray, upgrade_kva: np.ndarray) -> np.ndarray:
        """Return for each hour the largest share of `change_kw`, from 0 to 1, that can be added within the limits."""
        low = self.holds(station_kw + change_kw, upgrade_kva).astype(float)
        high = np.ones(len(station_kw))
        while ((high - low) * np.abs(change_kw).sum(axis=-1)).max() > _HEADROOM_PRECISION_KW:
            middle = (low + high) / 2
            fits = self.holds(station_kw + middle[:, None] * change_kw, upgrade_kva)
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return low

    def headroom_kw(self, station_kw: np.ndarray, shares: np.ndarray, upgrade_kva: np.ndarray) -> np.ndarray:
        """Return for each hour how much more the stations can draw together, split among them in these shares."""
        most_generation_kw = 1000 * np.abs(self.own_load).sum(axis=0).max() + np.abs(station_kw).sum(axis=1).max()
        too_much_kw = 2 * (self.connection.capacity_kva + upgrade_kva).max() + most_generation_kw
        return too_much_kw * self.reach(station_kw, too_much_kw * shares, upgrade_kva)

    def export_limits(self, export_kw: np.ndarray, upgrade_kva: np.ndarray) -> np.ndarray:
        """Return the export limit of each station under which all can export at once; infinite where none is needed.

        All stations are cut back by the same share, and then each gets back what the feeder still has room for.
        """
        peaks = export_kw.max(axis=0)
        unlimited = peaks + _EXPORT_STEP_KW
        fails_anyway = ~self.holds(np.zeros_like(export_kw), upgrade_kva)

        def highest_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            trial = high
            while (high - low).max() > _EXPORT_STEP_KW / 2:
                if (self.holds(-np.minimum(export_kw, trial), upgrade_kva) | fails_anyway).all():
                    low = trial
                else:
                    high = trial
                trial = (low + high) / 2
            return low

        limits = highest_between(np.zeros(len(peaks)), np.where(peaks > 0, unlimited, 0))
        for station in np.flatnonzero(limits < peaks):
            limits = highest_between(limits, np.where(np.arange(len(peaks)) == station, unlimited, limits))
        steps_per_kw = 1 / _EXPORT_STEP_KW
        return np.where(limits < peaks, np.floor(steps_per_kw * limits) / steps_per_kw, np.inf)
