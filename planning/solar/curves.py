"""Sizes that hold on unseen windows: Chebyshev curves and their upper envelope (Rouhani 4.2.1)."""

import math
from dataclasses import dataclass

import numpy as np

from planning.solar.dispatch import smallest
from planning.solar.options import SolarOptions

MOST_PV = 100
"""Times the PV that yields the load's energy. A window that needs more is infeasible."""


def chebyshev_factor(samples: int, risk: float) -> float:
    """The least β with f(β) ≤ risk, where the bracket of (4.7) is a floor. Infinite if the samples are too few."""
    room = math.floor(risk * (samples + 1) + 1e-9) - 1 / max(samples, 1)
    return math.sqrt((samples + 1) * (samples**2 - 1) / (samples**2 * room)) if room > 0 and samples > 1 else math.inf


def chebyshev_curve(sizes: np.ndarray, confidence: float) -> np.ndarray:
    """Mean + β × deviation of each column. Its infeasible windows use up their share of the risk."""
    bounds = []
    for column in sizes.T:
        feasible = column[np.isfinite(column)]
        factor = chebyshev_factor(len(feasible), len(feasible) / len(column) - confidence)
        bounds.append(feasible.mean() + factor * feasible.std(ddof=1) if factor < math.inf else math.inf)
    return np.array(bounds)


@dataclass(frozen=True, eq=False)
class SizingCurves:
    batteries: np.ndarray
    """kWh; the first is none."""
    pv_needed: np.ndarray
    """(windows, batteries)."""
    pv_bound: np.ndarray
    pvs: np.ndarray
    battery_bound: np.ndarray
    """For each of `pvs`."""

    @property
    def envelope(self) -> np.ndarray:
        """For each battery, the least PV that is on or above both curves. Without a battery only PV's curve counts."""
        # More PV never needs a larger battery, so a bound also holds for every larger PV.
        bound = np.minimum.accumulate(self.battery_bound)
        known = np.isfinite(bound)
        by_battery = (
            np.interp(self.batteries, bound[known][::-1], self.pvs[known][::-1], left=np.inf) if known.any() else np.inf
        )
        return np.where(self.batteries > 0, np.maximum(self.pv_bound, by_battery), self.pv_bound)


def sizing_curves(loads: np.ndarray, suns: np.ndarray, options: SolarOptions) -> SizingCurves:
    """From windows of load in kW and of sun in kW a kW, (windows, hours)."""
    day_kwh, share = 24 * max(loads.mean(), 1e-9), options.max_grid_share
    even_kw = day_kwh / 24 / max(suns.mean(), 1e-9)
    count = options.sizes * options.battery
    batteries = np.append(0, np.geomspace(0.1 * (1 - share) * day_kwh, day_kwh * min(10, options.window_days), count))
    pvs = np.geomspace(0.3 * (1 - share), MOST_PV, count) * even_kw
    pv_needed = smallest(loads, suns, share, batteries, True, MOST_PV * even_kw)
    battery_needed = smallest(loads, suns, share, pvs, False, 2 * loads.sum(axis=1).max() + 1)
    return SizingCurves(
        batteries,
        pv_needed,
        chebyshev_curve(pv_needed, options.confidence),
        pvs,
        chebyshev_curve(battery_needed, options.confidence),
    )
