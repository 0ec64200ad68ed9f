"""How the PV and the battery of one station were sized."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from evcs_gym.plots import COLOURS, label, new_figure
from planning.onsite.equipment import Equipment
from planning.onsite.meter import Meter
from planning.solar.curves import SizingCurves


def plot_gains(meter: Meter, chosen: Equipment) -> Figure:
    """Draw the gain in NPV against the size of new PV, without and with the chosen battery."""
    figure, axes = new_figure(1, 1, (7, 4.2))
    ax = axes[0, 0]
    cost_today = meter.cost(Equipment())
    largest_kw = min(meter.max_pv_kw, 3 * chosen.pv_kw) if chosen.pv_kw else meter.max_pv_kw
    sizes = np.union1d(np.linspace(0, largest_kw, 25), [chosen.pv_kw])
    curves = {"PV alone": replace(chosen, storage_kw=0, storage_kwh=0, target_kw=None)}
    if chosen.storage_kwh:
        curves["with the chosen battery"] = chosen
    for colour, (name, equipment) in zip(COLOURS, curves.items(), strict=False):
        gains = [cost_today - meter.cost(replace(equipment, pv_kw=kw)) for kw in sizes]
        ax.plot(sizes, np.array(gains) / 1000, color=colour, label=name)
    name = f"chosen: {chosen.pv_kw:,.0f} kW of PV, {chosen.storage_kwh:,.0f} kWh"
    ax.plot(chosen.pv_kw, (cost_today - meter.cost(chosen)) / 1000, "o", color=COLOURS[2], markersize=9, label=name)
    ax.axhline(0, color="0.3", linewidth=0.8)
    currency = label(meter.scenario.costs.currency, 12)
    ax.set(title=label(meter.station.name, 60), xlabel="New PV, kW", ylabel=f"Gain in NPV, thousand {currency}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def plot_curves(curves: SizingCurves, station: str, pv_kw: float, battery_kwh: float) -> Figure:
    """Draw the sizes that each window needs for self-sufficiency, the bounds on them, and the chosen sizes."""
    figure, axes = new_figure(1, 1, (7, 4.6))
    ax = axes[0, 0]
    marker = "_" if len(curves.batteries) == 1 else ""  # a line through one point would not show
    ax.plot(curves.batteries, curves.pv_needed.T, color="0.75", linewidth=0.5, marker=marker)[0].set_label("one window")
    ax.plot(curves.batteries, curves.envelope, color="0.15", linewidth=4, alpha=0.35, label="upper envelope")
    ax.plot(curves.batteries, curves.pv_bound, color=COLOURS[0], label="Chebyshev curve on PV")
    ax.plot(curves.battery_bound, curves.pvs, color=COLOURS[1], label="Chebyshev curve on the battery")
    name = f"cheapest: {pv_kw:,.0f} kW, {battery_kwh:,.0f} kWh"
    ax.plot(battery_kwh, pv_kw, "o", color=COLOURS[2], markersize=9, label=name)
    ax.set(title=label(station, 60), xlabel="Battery, kWh", ylabel="PV, kW", ylim=(0, 3 * pv_kw + 1e-3))
    ax.set_xlim(-0.5, max(curves.batteries[-1], 0.5))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
