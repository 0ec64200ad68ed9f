"""Sizes that hold on unseen windows: Chebyshev curves and their upper envelope (Rouhani's thesis, section 4.2.1)."""

import math
from dataclasses import dataclass

import numpy as np

from planning.solar.dispatch import smallest
from planning.solar.options import SolarOptions

MOST_PV = 100
"""Times the PV that yields the load's energy. A window that needs more is infeasible."""


def chebyshev_factor(samples: int, risk: float) -> float:
    """Return how many standard deviations above a sample's mean a new value lies with at most this risk.

    This is Chebyshev's inequality for a sample (Rouhani's equation 4.7, with its bracket read as rounding down). The
    factor is infinite if the samples are too few.
    """
    room = math.floor(risk * (samples + 1) + 1e-9) - 1 / max(samples, 1)
    return math.sqrt((samples + 1) * (samples**2 - 1) / (samples**2 * room)) if room > 0 and samples > 1 else math.inf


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
        by_battery = (
            np.interp(self.batteries, bound[known][::-1], self.pvs[known][::-1], left=np.inf) if known.any() else np.inf
        )
        return np.where(self.batteries > 0, np.maximum(self.pv_bound, by_battery), self.pv_bound)


def sizing_curves(loads: np.ndarray, suns: np.ndarray, options: SolarOptions) -> SizingCurves:
    """Compute the curves from windows of load in kW and of the output of a kW of PV, each (windows, hours)."""
    day_kwh, share = 24 * max(loads.mean(), 1e-9), options.max_grid_share
    even_kw = day_kwh / 24 / max(suns.mean(), 1e-9)
    count = options.sizes if options.battery else 0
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
