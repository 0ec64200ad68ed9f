"""The integration problem of Abdalrahman 3.4 as data, and what a design costs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planning.grid.feeder import Feeder, Flow
from planning.grid.options import GridOptions

KVA_TOLERANCE, VOLTAGE_TOLERANCE = 0.01, 1e-6
_MARGIN, _SMALLEST_SHARE = 1.05, 0.2


@dataclass(frozen=True, eq=False)
class Design:
    storage_kw: np.ndarray
    """New, at each station."""
    storage_kwh: np.ndarray
    upgrade_kva: np.ndarray
    """Of each branch."""
    dispatch_kw: np.ndarray
    """Charging less discharging, (hours, stations)."""


@dataclass(frozen=True, eq=False)
class GridProblem:
    """Hours run through the typical days, one after another."""

    feeder: Feeder
    options: GridOptions
    buses: np.ndarray
    """Of each station."""
    load_kw: np.ndarray
    """(hours, stations), less PV."""
    shares: np.ndarray
    """The feeder's own load in each hour, as a share of its peak."""
    prices: np.ndarray
    """Per kWh, in each hour."""
    days: np.ndarray
    """How many days of a year each typical day stands for."""
    existing_storage: np.ndarray
    """kW and kWh, (2, stations)."""

    @cached_property
    def weights(self) -> np.ndarray:
        """The present value of 1 in each hour (3.12)."""
        return self.options.present_value * np.repeat(self.days, len(self.shares) // len(self.days))

    @cached_property
    def step_kva(self) -> np.ndarray:
        return np.where(np.isnan(self.feeder.length_km), self.options.substation_step_kva, self.options.line_step_kva)

    @cached_property
    def cost_per_kva(self) -> np.ndarray:
        return np.nan_to_num(
            self.options.line_cost_per_kva_km * self.feeder.length_km, nan=self.options.substation_cost_per_kva
        )

    @cached_property
    def rating_kva(self) -> np.ndarray:
        """A missing rating is the branch's own peak and 5%, and at least a fifth of the largest, in whole steps.

        A supply point that feeds only transformers is the upstream grid, and has no limit of its own.
        """
        feeder = self.feeder
        peak = _MARGIN * feeder.flow(np.ones(1), self.buses[:0], np.zeros((1, 0))).kva[:, 0]
        assumed = np.ceil(np.maximum(peak, _SMALLEST_SHARE * peak.max()) / self.step_kva) * self.step_kva
        feeds_lines = np.isin(np.arange(len(peak)), feeder.parents[np.isfinite(feeder.length_km)])
        supply = self.options.substation_kva or np.where(feeds_lines, assumed, 1e7)
        return np.where(feeder.parents < 0, supply, np.where(np.isnan(feeder.rating_kva), assumed, feeder.rating_kva))

    @cached_property
    def lossless_kw(self) -> np.ndarray:
        """The feeder's own load in each hour."""
        return 1000 * self.feeder.own_load(self.shares).real.sum(axis=0)

    def flow(self, station_kw: np.ndarray) -> Flow:
        return self.feeder.flow(self.shares, self.buses, station_kw)

    def within_limits(self, flow: Flow, upgrade_kva: np.ndarray) -> np.ndarray:
        """For each hour."""
        carried = flow.kva <= (self.rating_kva + upgrade_kva)[:, None] + KVA_TOLERANCE
        low, high = self.options.min_voltage - VOLTAGE_TOLERANCE, self.options.max_voltage + VOLTAGE_TOLERANCE
        return (carried & (flow.voltage >= low) & (flow.voltage <= high)).all(axis=0)

    def upgrades_for(self, flow: Flow) -> np.ndarray:
        return np.ceil((flow.kva.max(axis=1) - KVA_TOLERANCE - self.rating_kva).clip(0) / self.step_kva) * self.step_kva

    def investment(self, design: Design) -> float:
        """(3.11)."""
        return float(
            np.sum(self.options.storage_cost(design.storage_kw, design.storage_kwh))
            + self.cost_per_kva @ design.upgrade_kva
        )

    def objective(self, design: Design) -> float:
        """Investment and energy, with losses priced at no less than zero: nobody should be paid to waste energy."""
        station_kw = self.load_kw + design.dispatch_kw
        useful = self.lossless_kw + station_kw.sum(axis=1)
        losses = self.flow(station_kw).import_kw - useful
        return self.investment(design) + float(self.weights @ (self.prices * useful + self.prices.clip(0) * losses))

    def headroom_kw(self, design: Design, shares: np.ndarray) -> np.ndarray:
        """In each hour, how much more than planned the stations can draw together, split in these shares."""
        planned = self.load_kw + design.dispatch_kw
        low, high = (
            np.zeros(len(planned)),
            np.full(len(planned), (self.rating_kva + design.upgrade_kva).max() + np.abs(planned).sum(axis=1).max()),
        )
        while (high - low).max() > 1e-3:
            middle = (low + high) / 2
            fits = self.within_limits(self.flow(planned + middle[:, None] * shares), design.upgrade_kva)
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return low
