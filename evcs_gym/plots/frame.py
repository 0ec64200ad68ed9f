"""One frame of an environment's video."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from evcs_gym.plots.figures import COLOURS, label, new_figure
from evcs_gym.scenario import Scenario
from evcs_gym.simulator.records import Records

_MOST_NAMES = 12
_MOST_BARS = 100


def draw_frame(title: str, scenario: Scenario, reports: Records) -> np.ndarray:
    """Draw the occupancy, price and QoS of each station, and return the image as (528, 880, 3) bytes."""
    stations = scenario.stations
    figure, axes = new_figure(3, 1, (8, 4.8), sharex=True)
    capacity, chargers = np.array([(station.capacity, station.chargers) for station in stations]).T
    low, high = np.array([station.price_range for station in stations]).T
    places = np.arange(len(stations))

    def bars(row: int, heights: np.ndarray, colour: str, name: str | None = None) -> None:
        if len(stations) <= _MOST_BARS:
            axes[row, 0].bar(places, heights, 0.7, color=colour, label=name)
        else:  # one patch instead of thousands
            axes[row, 0].stairs(heights, np.arange(len(places) + 1) - 0.5, fill=True, color=colour, label=name)

    bars(0, reports["occupancy"] / capacity, COLOURS[4], "waiting")
    bars(0, np.minimum(reports["occupancy"], chargers) / capacity, COLOURS[0], "at a charger")
    bars(1, (reports["price"] - low) / np.where(high > low, high - low, 1), COLOURS[6])
    missed = reports["qos"] < scenario.qos_targets
    bars(2, np.where(missed, 0, reports["qos"]), COLOURS[2], "QoS at target")
    bars(2, np.where(missed, reports["qos"], 0), COLOURS[1], "QoS below target")
    for ax, name in zip(axes.flat, ("Share full", "Price in range", "QoS"), strict=True):
        ax.set(ylim=(0, 1.05), ylabel=name, xlim=(-0.6, len(stations) - 0.4))
    if len(stations) <= _MOST_NAMES:
        axes[2, 0].set_xticks(places, [label(name, 100 // len(stations)) for name in scenario.names], fontsize=8)
    else:
        axes[2, 0].set_xlabel("Station")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(label(title, 80))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
