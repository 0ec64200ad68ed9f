"""A plan on its road network."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evcs_gym.plots.figures import COLOURS, label, new_figure
from evcs_gym.scenario import Scenario
from planning.traffic import RoadNetwork

_MARKS = {"fast": ("o", COLOURS[1]), "wireless": ("D", COLOURS[2]), "parking": ("s", COLOURS[0])}


def layout(network: RoadNetwork) -> np.ndarray:
    """The nodes' positions, or a sketch from their road distances to 50 of them (pivot scaling)."""
    if network.positions is not None:
        return network.positions
    km = network.distances_km(np.unique(np.linspace(0, len(network.nodes) - 1, 50).astype(int))).T
    squares = np.where(np.isfinite(km), km, km[np.isfinite(km)].max()) ** 2
    left, sizes, _ = np.linalg.svd(
        squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean(), False
    )
    return left[:, :2] * np.sqrt(sizes[:2])


def plot_map(scenario: Scenario, network: RoadNetwork, volumes: np.ndarray) -> Figure:
    """Roads by their daily traffic, and stations by kind and number of chargers."""
    points = layout(network)
    figure, axes = new_figure(1, 1, (7.5, 6.2))
    ax, roads = axes[0, 0], np.stack([points[network.tails], points[network.heads]], axis=1)
    widths = (0.4 + 4 * volumes / volumes.max()) * (1 if len(roads) < 300 else 0.6)
    ax.add_collection(LineCollection(list(roads), linewidths=widths, colors="0.72", capstyle="round"))
    most = max(s.chargers for s in scenario.stations)
    for s in scenario.stations:
        if s.site.node:
            at = points[network.index_of(s.site.node.split("→"), s.name)].mean(axis=0)
            marker, colour = _MARKS[s.kind]
            ax.scatter(*at, s=50 + 250 * s.chargers / most, marker=marker, color=colour, edgecolor="white", zorder=3)
            if len(scenario.stations) <= 25:
                text, below = f"{label(s.name, 20)} ({s.chargers})", s.kind == "wireless"
                ax.annotate(text, at, (0, -19 if below else 11), textcoords="offset points", ha="center", fontsize=8.5)
    ax.autoscale()
    ax.margins(0.08)
    ax.set_aspect(1 / np.cos(np.radians(points[:, 1].mean())) if network.geographic else 1)
    ax.axis("off")
    sketch = "" if network.positions is not None else "\nsketched from road distances"
    ax.set_title(f"{label(scenario.name, 50)}: stations (chargers){sketch}", fontsize=11)
    kinds = [kind for kind in _MARKS if any(s.kind == kind for s in scenario.stations)]
    handles = [Line2D([], [], marker=_MARKS[k][0], color=_MARKS[k][1], linestyle="", label=k) for k in kinds]
    handles.append(Line2D([], [], color="0.72", linewidth=3, label="road, by daily traffic"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure
