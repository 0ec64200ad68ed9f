"""A plan on its road network."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evcs_gym.plots.figures import COLOURS, label, new_figure
from evcs_gym.scenario import Scenario
from planning.traffic import RoadNetwork, RouteFlows

Roads = tuple[RoadNetwork, np.ndarray]
"""With each link's daily traffic."""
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


def roads_of(flows: RouteFlows) -> Roads:
    return flows.network, flows.by_link().T @ flows.daily


def plot_map(scenario: Scenario, roads: Roads | None) -> Figure:
    """Stations by kind and number of chargers, on the roads or else at their own positions."""
    figure, axes = new_figure(1, 1, (7.5, 6.2))
    ax, stations, sketch = axes[0, 0], scenario.stations, ""
    kinds = [kind for kind in _MARKS if any(s.kind == kind for s in stations)]
    handles = [Line2D([], [], marker=_MARKS[k][0], color=_MARKS[k][1], linestyle="", label=k) for k in kinds]
    if roads:
        (network, volumes), points = roads, layout(roads[0])
        lines = np.stack([points[network.tails], points[network.heads]], axis=1)
        widths = (0.4 + 4 * volumes / volumes.max()) * (1 if len(lines) < 300 else 0.6)
        ax.add_collection(LineCollection(list(lines), linewidths=widths, colors="0.72", capstyle="round"))
        handles.append(Line2D([], [], color="0.72", linewidth=3, label="road, by daily traffic"))
        places = np.array(
            [points[network.index_of((s.site.node or "").split("→"), s.name)].mean(axis=0) for s in stations]
        )
        sketch = "\nsketched from road distances" * (network.positions is None)
    else:
        places = np.array([s.position_km or (s.longitude, s.latitude) for s in stations])
    most = max(s.chargers for s in stations)
    for s, at in zip(stations, places, strict=True):
        marker, colour = _MARKS[s.kind]
        ax.scatter(*at, s=50 + 250 * s.chargers / most, marker=marker, color=colour, edgecolor="white", zorder=3)
        if len(stations) <= 25:
            text, below = f"{label(s.name, 20)} ({s.chargers})", s.kind == "wireless"
            ax.annotate(text, at, (0, -19 if below else 11), textcoords="offset points", ha="center", fontsize=8.5)
    ax.autoscale()
    ax.margins(0.08)
    ax.set_aspect(1 if stations[0].latitude is None else 1 / np.cos(np.radians(places[:, 1].mean())), "datalim")
    ax.axis("off" if roads else "on")
    ax.set_title(f"{label(scenario.name, 50)}: stations (chargers){sketch}", fontsize=11)
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure
