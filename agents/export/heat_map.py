"""The heat map of a price table."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from evcs_gym.plots import label, new_figure

if TYPE_CHECKING:
    from agents.export.table import PriceTable

_MOST_NUMBERED_SLOTS = 24


def plot_table(table: "PriceTable", most_stations: int) -> Figure:
    """Draw a panel for each station and kind of day, with time across and occupancy upwards."""
    stations = table.scenario.stations
    kinds = len(table.days.labels)
    spread = [prices.std() / max(prices.mean(), 1e-9) for prices in table.prices]
    shown = np.sort(np.argsort(np.negative(spread), kind="stable")[: max(most_stations, 1)])
    heights = [0.5 + 0.24 * len(table.thresholds[i]) for i in shown]
    size = (1.5 + 8.5 * kinds, 0.9 + sum(heights))
    figure, axes = new_figure(len(shown), kinds, size, sharex=True, height_ratios=np.subtract(heights, 0.3))
    for panels, i in zip(axes, shown, strict=True):
        for kind, ax in enumerate(panels):
            _draw_panel(ax, table, int(i), kind)
    for ax in axes[-1]:
        ax.set_xlabel("Hour of arrival")
    figure.supylabel("Vehicles present", fontsize="medium")
    title = "Prices: darker is dearer, within each station's price range"
    if len(shown) < len(stations):
        title += f" (the {len(shown)} of {len(stations)} stations whose prices vary most)"
    figure.suptitle(title, fontsize="medium")
    return figure


def _draw_panel(ax: Any, table: "PriceTable", i: int, kind: int) -> None:
    station = table.scenario.stations[i]
    prices = table.prices[i][kind].T
    firsts = table.thresholds[i]
    lowest, highest = station.price_range
    shade = (prices - lowest) / max(highest - lowest, 1e-9)
    hours = np.arange(prices.shape[1] + 1) * table.scenario.slot_hours
    ax.grid(False)
    ax.pcolormesh(hours, np.arange(len(firsts) + 1), shade, cmap="YlOrRd", vmin=0, vmax=1)
    lasts = [*(firsts[1:] - 1), station.capacity]
    ranges = [f"{first}" if first == last else f"{first}–{last}" for first, last in zip(firsts, lasts, strict=True)]
    ax.set_yticks(np.arange(len(firsts)) + 0.5, ranges, fontsize="small")
    if hours[-1] == 24:
        ax.set_xticks(range(0, 25, 3))
    details = f"{table.days.labels[kind]}, {lowest:g} to {highest:g} {label(table.unit(station))}"
    ax.set_title(f"{label(station.name, 40)}: {details}", fontsize="small", loc="left", pad=3)
    if prices.shape[1] <= _MOST_NUMBERED_SLOTS:
        decimals = _decimals(lowest, highest)
        for (level, slot), price in np.ndenumerate(prices):
            colour = "white" if shade[level, slot] > 0.6 else "black"
            middle = hours[slot : slot + 2].mean()
            text = ax.text(middle, level + 0.5, f"{price:.{decimals}f}", ha="center", va="center", size=7, color=colour)
            text.set_in_layout(False)


def _decimals(lowest: float, highest: float) -> int:
    """Return how many decimals tell the prices of this range apart, and still fit into a cell."""
    if highest >= 100:
        return 0
    if highest >= 10:
        return 1
    return 2 if highest - lowest >= 0.1 else 3
