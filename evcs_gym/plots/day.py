"""Demand, price, occupancy and QoS over an episode."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evcs_gym.evaluation.episodes import Evaluation
from evcs_gym.plots.figures import COLOURS, label, new_figure

_SHOWN = 5


def plot_day(result: Evaluation) -> Figure:
    """Draw the demand, price, occupancy and QoS in each slot of an episode, as means over the episodes.

    In a large network the five busiest stations are named, and the rest are grey.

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
    scenario, means = result.scenario, result.means
    slots = len(means["price"])
    edges = np.arange(slots + 1) * scenario.slot_hours
    figure, axes = new_figure(2, 2, (10, 6.2), sharex=True)
    filled = 100 * means["occupancy"] / [s.capacity for s in scenario.stations]
    units = "/".join(sorted({{"hour": "hour", "kwh": "kWh"}[s.price_unit] for s in scenario.stations}))
    panels = {
        "Arrivals per hour (dashed: at the reference prices)": means["arrivals"] / scenario.slot_hours,
        f"Price per {units}": means["price"],
        "Occupancy at the slot's end, % of all places": filled,
        "Pooled QoS (dashed: target)": result.pooled_qos,
    }
    busiest = np.argsort(-means["arrivals"].sum(axis=0), kind="stable")
    named, base = np.sort(busiest[:_SHOWN]), scenario.base_rates(slots).clip(0)
    for ax, (title, values) in zip(axes.flat, panels.items(), strict=True):
        ax.set_title(title, loc="left", fontsize=11)
        for i in busiest[_SHOWN:100]:
            ax.stairs(values[:, i], edges, baseline=None, color="0.8", linewidth=0.7)
        for colour, i in zip(COLOURS, named, strict=False):
            ax.stairs(values[:, i], edges, baseline=None, color=colour, linewidth=1.7)
    for colour, i in zip(COLOURS, named, strict=False):
        axes[0, 0].stairs(base[:, i], edges, baseline=None, color=colour, linewidth=0.9, linestyle="--")
        axes[1, 1].axhline(scenario.qos_targets[i], color=colour, linewidth=0.9, linestyle="--")
    for ax in axes[:, 0]:
        ax.set_ylim(bottom=0)
    for ax in axes[1]:
        ax.set(xlabel="Hour", xlim=(0, edges[-1]), xticks=np.linspace(0, edges[-1], 5))
    handles = [Line2D([], [], color=c, label=label(scenario.names[i])) for c, i in zip(COLOURS, named, strict=False)]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=min(len(named), 3 if len(busiest) > 5 else 5), frameon=False
    )
    figure.suptitle(f"{label(scenario.name, 60)}: mean of {len(result.returns):,} episodes")
    return figure
