"""The simulator's battery rule and bills, replayed on load that has been simulated already.

A battery and PV do not change what the chargers draw, so one simulation serves to value any number of designs. A test
holds these functions equal to the simulator. Arrays have the shape (slots, runs).
"""

import numpy as np

from evcs_gym.compiling import cached


@cached
def with_battery(
    net_kw: np.ndarray,
    target_kw: np.ndarray,
    power_kw: float,
    capacity_kwh: float,
    efficiency: float,
    initial_kwh: float,
    slot_hours: float,
) -> np.ndarray:
    """Return the import when a battery steers the load less PV towards a target, which repeats through the slots."""
    slots, runs = net_kw.shape
    imported, stored = np.empty((slots, runs)), np.full(runs, initial_kwh)
    kwh_in, kwh_out = slot_hours * efficiency, slot_hours / efficiency  # stored for each kW at the meter
    kw_in, kw_out = 1 / kwh_in, 1 / kwh_out
    for slot in range(slots):
        target = target_kw[slot % len(target_kw)]
        for run in range(runs):
            wanted = target - net_kw[slot, run]
            charge = max(min(min(wanted, power_kw), (capacity_kwh - stored[run]) * kw_in), 0.0)
            discharge = max(min(min(-wanted, power_kw), stored[run] * kw_out), 0.0)
            stored[run] += charge * kwh_in - discharge * kwh_out
            imported[slot, run] = net_kw[slot, run] + charge - discharge
    return imported


@cached
def cost_per_hour(import_kw: np.ndarray, prices: np.ndarray, export_price: float, export_limit_kw: float) -> float:
    """Return the mean cost an hour of imports less what exports earn. Export above the limit is curtailed."""
    slots, runs = import_kw.shape
    totals = np.zeros(runs)
    for slot in range(slots):
        for run in range(runs):
            kw = import_kw[slot, run]
            totals[run] += prices[slot] * max(kw, 0.0) - export_price * min(max(-kw, 0.0), export_limit_kw)
    return totals.sum() / import_kw.size


@cached
def mean_peak_kw(import_kw: np.ndarray, period: int) -> float:
    """Return the mean of the highest import in each whole billing period of `period` slots."""
    periods, runs = len(import_kw) // period, import_kw.shape[1]
    peaks = np.zeros((periods, runs))
    for slot in range(periods * period):
        highest = peaks[slot // period]
        for run in range(runs):
            highest[run] = max(highest[run], import_kw[slot, run])
    return peaks.mean()
