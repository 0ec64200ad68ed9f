"""Demand, price, occupancy and QoS over an episode."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evcs_gym.evaluation.episodes import Evaluation
from evcs_gym.plots.figures import COLOURS, label, new_figure

_NAMED_STATIONS = 5
_DRAWN_STATIONS = 100
_PRICE_UNITS = {"hour": "hour", "kwh": "kWh"}


def plot_day(result: Evaluation) -> Figure:
    """Draw the demand, price, occupancy and QoS in each slot of an episode, as means over the episodes.

    In a large network the five busiest stations are named, and the next 95 are grey.

    Args:
        result: What `evaluate` or `simulate` returned.

    Returns:
        A matplotlib figure, for `save_figure`.

    Example:
        >>> import agents, evcs_gym
        >>> result = evcs_gym.evaluate(agents.load_policy("highest", "TwoStations"), "TwoStations", episodes=10)
        >>> len(plot_day(result).axes)
        4
    """
    scenario = result.scenario
    slots = len(result.means["price"])
    edges = np.arange(slots + 1) * scenario.slot_hours
    by_arrivals = np.argsort(-result.means["arrivals"].sum(axis=0), kind="stable")
    colours = dict(zip(np.sort(by_arrivals[:_NAMED_STATIONS]), COLOURS, strict=False))

    figure, axes = new_figure(2, 2, (10, 6.2), sharex=True)
    for ax, (title, values) in zip(axes.flat, _panels(result).items(), strict=True):
        ax.set_title(title, loc="left", fontsize=11)
        for i in by_arrivals[_NAMED_STATIONS:_DRAWN_STATIONS]:
            ax.stairs(values[:, i], edges, baseline=None, color="0.8", linewidth=0.7)
        for i, colour in colours.items():
            ax.stairs(values[:, i], edges, baseline=None, color=colour, linewidth=1.7)
    reference_rates = scenario.base_rates(slots).clip(0)
    for i, colour in colours.items():
        axes[0, 0].stairs(reference_rates[:, i], edges, baseline=None, color=colour, linewidth=0.9, linestyle="--")
        axes[1, 1].axhline(scenario.qos_targets[i], color=colour, linewidth=0.9, linestyle="--")
    for ax in axes[:, 0]:
        ax.set_ylim(bottom=0)
    for ax in axes[1]:
        ax.set(xlabel="Hour", xlim=(0, edges[-1]), xticks=np.linspace(0, edges[-1], 5))

    handles = [Line2D([], [], color=colour, label=label(scenario.names[i])) for i, colour in colours.items()]
    legend_columns = 3 if len(scenario.stations) > _NAMED_STATIONS else len(handles)
    figure.legend(handles=handles, loc="outside lower center", ncols=legend_columns, frameon=False)
    shown = "one run" if len(result.returns) == 1 else f"mean of {len(result.returns):,} episodes"
    figure.suptitle(f"{label(scenario.name, 60)}: {shown}")
    return figure


def _panels(result: Evaluation) -> dict[str, np.ndarray]:
    """Return each panel's title and values, (slots, stations)."""
    stations = result.scenario.stations
    units = "/".join(sorted({_PRICE_UNITS[station.price_unit] for station in stations}))
    capacities = [station.capacity for station in stations]
    return {
        "Arrivals per hour (dashed: at the reference prices)": result.means["arrivals"] / result.scenario.slot_hours,
        f"Price per {units}": result.means["price"],
        "Occupancy at the slot's end, % of all places": 100 * result.means["occupancy"] / capacities,
        "Pooled QoS (dashed: target)": result.pooled_qos,
    }
