"""The figure of a sized network's service."""

from typing import TYPE_CHECKING

import numpy as np

from planning.operation.running import weekends_differ
from planning.operation.service_check import Counts
from planning.sizing.checking import ServiceCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS = (100, 1)  # the network's first limit is a share, shown in per cent, and its second is in minutes
_MOST_DAY_TICKS = 14


def plot_service(check: ServiceCheck, promised: np.ndarray) -> "Figure":
    """Plot the network's drivers missed and its wait by the time of arrival. `promised` holds the search's losses."""
    from evcs_gym.plots import COLOURS, new_figure

    simulated = check.simulated
    panels = _panels(simulated.counts)
    figure, axes = new_figure(2, len(panels), (9, 5.2), sharex="col", sharey="row")
    for column, (title, slots) in enumerate(panels.items()):
        hours = np.arange(len(slots) + 1) * simulated.counts.scenario.slot_hours
        for k, (ax, unit) in enumerate(zip(axes[:, column], _UNITS, strict=True)):
            losses, margins = unit * simulated.losses[k, slots], unit * simulated.margins[k, slots]
            ax.stairs(losses + margins, hours, baseline=losses - margins, fill=True, color=COLOURS[0], alpha=0.25)
            ax.stairs(losses, hours, baseline=None, color=COLOURS[0], linewidth=1.6, label="simulated, 95% interval")
            ax.stairs(unit * promised[k, slots], hours, baseline=None, color=COLOURS[1], label="promised")
            if check.replayed:
                replayed = unit * check.replayed.losses[k, slots]
                ax.stairs(replayed, hours, baseline=None, color=COLOURS[2], label="replayed")
            if simulated.limits[k].binds:
                ax.axhline(unit * simulated.limits[k].most, color="0.3", linestyle="--", linewidth=1, label="limit")
        axes[0, column].set_title(title)
        axes[1, column].set(xlabel="Hour of arrival", xlim=hours[[0, -1]])
        days, extra_hours = divmod(hours[-1], 24)
        if not extra_hours:
            intervals = 8 if days == 1 else min(int(days), _MOST_DAY_TICKS)
            axes[1, column].set_xticks(np.linspace(0, hours[-1], intervals + 1))
    for ax, label in zip(axes[:, 0], ("Drivers missed, %", "Mean wait, minutes"), strict=True):
        ax.set(ylabel=label, ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _panels(counts: Counts) -> dict[str, np.ndarray]:
    """Return each panel's title and slots. Where like days are pooled, one day of each kind is shown."""
    scenario = counts.scenario
    slots = np.arange(scenario.slots)
    if scenario.days == 1:
        return {"": slots}
    if not counts.by_kind_of_day:
        return {f"From {scenario.first_day.capitalize()} on": slots}
    if not weekends_differ(scenario):
        return {"": slots[: scenario.profile_slots]}
    kinds = {"Weekdays": slots[~scenario.is_weekend()], "Weekends": slots[scenario.is_weekend()]}
    return {title: of_kind[: scenario.profile_slots] for title, of_kind in kinds.items() if len(of_kind)}
