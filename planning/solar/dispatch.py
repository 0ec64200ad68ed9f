"""The least PV or battery for one window of load and sun, by greedy dispatch and bisection.

This solves problem 4.5 of Rouhani's thesis. The battery is that of its Table 4.2, and starts each window full.
"""

import numpy as np

from evcs_gym.compiling import cached

CHARGE_EFFICIENCY, DISCHARGE_FACTOR = 0.99, 1.11
LOW_SLOPE, HIGH_SLOPE = 0.053, -0.125
"""Rouhani's a₁ and a₂: the faster the battery works, the less of it is usable."""
C_RATE = 1.0
"""The battery's kW for each kWh."""


@cached
def grid_kwh(load: np.ndarray, sun: np.ndarray, pv_kw: float, battery_kwh: float) -> float:
    """Return the energy that one window of hours draws from the grid."""
    stored = battery_kwh
    drawn = 0.0
    for hour in range(len(load)):
        surplus = pv_kw * sun[hour] - load[hour]
        if surplus > 0:
            room = (battery_kwh - stored) * (1 / (CHARGE_EFFICIENCY - HIGH_SLOPE))
            stored += CHARGE_EFFICIENCY * min(surplus, C_RATE * battery_kwh, room)
        else:
            given = min(-surplus, C_RATE * battery_kwh, stored * (1 / (DISCHARGE_FACTOR + LOW_SLOPE)))
            stored -= DISCHARGE_FACTOR * given
            drawn -= surplus + given
    return drawn


@cached
def smallest(
    loads: np.ndarray, suns: np.ndarray, grid_share: float, given: np.ndarray, find_pv: bool, most: float
) -> np.ndarray:
    """Find the least PV for each given battery, or the least battery for each given PV.

    Args:
        loads: The load in kW, (windows, hours).
        suns: The output of a kW of PV, (windows, hours).
        grid_share: The largest share of a window's load that may come from the grid.
        given: The batteries in kWh if `find_pv`, and else the PV sizes in kW.
        find_pv: Whether PV is the size to find.
        most: The largest size to try.

    Returns:
        The sizes, (windows, len(given)). They are infinite where `most` is too little.
    """
    found = np.empty((len(loads), len(given)))
    for window in range(len(loads)):
        allowed_kwh = (grid_share + 1e-12) * loads[window].sum()
        for column, other in enumerate(given):
            # The bisection tries 0 first, then `most`, and then the middle until seven digits are known.
            low, high, trial = 0.0, np.inf, 0.0
            while high > 0 and low < most and (high == np.inf or high - low > 1e-7 * high + 1e-12 * most):
                pv_kw, battery_kwh = (trial, other) if find_pv else (other, trial)
                if grid_kwh(loads[window], suns[window], pv_kw, battery_kwh) <= allowed_kwh:
                    high = trial
                else:
                    low = trial
                trial = min((low + high) / 2, most)
            found[window, column] = high
    return found
