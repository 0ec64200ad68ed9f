"""Sizes that hold on unseen windows: Chebyshev curves and their upper envelope (Rouhani's thesis, section 4.2.1)."""

import math
from dataclasses import dataclass

import numpy as np

from planning.solar.dispatch import smallest
from planning.solar.options import SolarOptions

MOST_PV = 100
"""A window is infeasible if it needs more than this multiple of the PV that yields the load's energy."""


def chebyshev_factor(samples: int, risk: float) -> float:
    """Return how many standard deviations above a sample's mean a new value lies with at most this risk.

    This is Chebyshev's inequality for a sample (Rouhani's equation 4.7, with its bracket read as rounding down). The
    factor is infinite if the samples are too few.
    """
    exceedances = math.floor(risk * (samples + 1) + 1e-9)
    if samples < 2 or exceedances < 1:
        return math.inf
    return math.sqrt((samples + 1) * (samples**2 - 1) / (samples**2 * (exceedances - 1 / samples)))


def chebyshev_curve(sizes: np.ndarray, confidence: float) -> np.ndarray:
    """Return Chebyshev's bound on each column of sizes. Infeasible windows use up their share of the risk."""
    bounds = []
    for column in sizes.T:
        feasible = column[np.isfinite(column)]
        factor = chebyshev_factor(len(feasible), len(feasible) / len(column) - confidence)
        bounds.append(feasible.mean() + factor * feasible.std(ddof=1) if factor < math.inf else math.inf)
    return np.array(bounds)


@dataclass(frozen=True, eq=False)
class SizingCurves:
    """The sizes that each window needs, and the bounds on them."""

    batteries: np.ndarray
    """The battery sizes tried, in kWh. The first is 0."""
    pv_needed: np.ndarray
    """The least PV for each window and battery, in kW."""
    pv_bound: np.ndarray
    """The bound on PV for each battery."""
    pvs: np.ndarray
    """The PV sizes tried, in kW."""
    battery_bound: np.ndarray
    """The bound on the battery for each PV size."""

    @property
    def envelope(self) -> np.ndarray:
        """For each battery, the least PV that is on or above both curves. Without a battery only PV's curve counts."""
        # More PV never needs a larger battery, so a bound also holds for every larger PV.
        bound = np.minimum.accumulate(self.battery_bound)
        known = np.isfinite(bound)
        by_battery = np.full(len(self.batteries), np.inf)
        if known.any():
            by_battery = np.interp(self.batteries, bound[known][::-1], self.pvs[known][::-1], left=np.inf)
        return np.where(self.batteries > 0, np.maximum(self.pv_bound, by_battery), self.pv_bound)


def sizing_curves(loads: np.ndarray, suns: np.ndarray, options: SolarOptions) -> SizingCurves:
    """Compute the curves from windows of load in kW and of the output of a kW of PV, each (windows, hours)."""
    grid_share = options.max_grid_share
    day_kwh = 24 * max(loads.mean(), 1e-9)
    balancing_pv_kw = day_kwh / 24 / max(suns.mean(), 1e-9)  # it yields as much as the load uses
    count = options.sizes if options.battery else 0
    # Batteries hold from a tenth of a day's own supply to ten days of load. PV starts at 30% of that supply.
    batteries = np.geomspace(0.1 * (1 - grid_share) * day_kwh, day_kwh * min(10, options.window_days), count)
    batteries = np.append(0, batteries)
    pvs = np.geomspace(0.3 * (1 - grid_share), MOST_PV, count) * balancing_pv_kw
    pv_needed = smallest(loads, suns, grid_share, batteries, find_pv=True, most=MOST_PV * balancing_pv_kw)
    ample_kwh = 2 * loads.sum(axis=1).max() + 1  # it covers any window without sun
    battery_needed = smallest(loads, suns, grid_share, pvs, find_pv=False, most=ample_kwh)
    return SizingCurves(
        batteries=batteries,
        pv_needed=pv_needed,
        pv_bound=chebyshev_curve(pv_needed, options.confidence),
        pvs=pvs,
        battery_bound=chebyshev_curve(battery_needed, options.confidence),
    )
