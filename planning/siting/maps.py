"""The map of a plan: its stations on the streets, and the demand that stays unserved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from evcs_gym.plots import COLOURS, label, new_figure
from evcs_gym.scenario import Scenario
from planning.solving.results import Rows
from planning.town import Town
from planning.town.streets import Streets
from planning.traffic import RouteFlows
from planning.traffic.positions import KM_PER_DEGREE

_MARKS = {
    "fast": ("o", COLOURS[1], "fast"),
    "wireless": ("D", COLOURS[2], "lane"),
    "parking": ("s", COLOURS[0], "slow"),
}
_SERVED, _UNSERVED = "#9ED3B6", "#B5338A"
_MOST_LABELS = 25
_PANEL_INCHES = 5.6
_SCALE_KM = (0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50)


@dataclass(frozen=True, eq=False)
class Roads:
    """What a map is drawn on: the streets, and each link's traffic a day if a trip table gives it."""

    streets: Streets
    volumes: np.ndarray | None
    credit: str


def roads_of(area: Town | RouteFlows) -> Roads:
    """Return the roads of a town or of route flows."""
    town = Town.of(area)
    volumes = None if town.trips is None else town.trips.by_link().T @ town.trips.daily
    return Roads(town.streets, volumes, town.credit)


def plot_map(scenario: Scenario, roads: Roads | None, tables: Mapping[str, Rows] | None = None) -> Figure:
    """Draw the stations by kind and number of chargers, on the roads or else at their own positions.

    Args:
        scenario: The stations. Existing ones are drawn hollow.
        roads: The streets, if there are any.
        tables: The tables of the siting plan. Its competitors are added, and its demand gets a second panel.
    """
    tables = tables or {}
    cells = tables.get("demand", [])
    places = _positions(scenario, roads)
    extent = np.vstack([places, roads.streets.points]) if roads else places
    on_globe = roads.streets.network.geographic if roads else scenario.stations[0].latitude is not None
    stretch = 1 / np.cos(np.radians(extent[:, 1].mean())) if on_globe else 1.0
    width, height = np.ptp(extent, axis=0) * (1, stretch) + 1e-9
    size = (_PANEL_INCHES * 2, _PANEL_INCHES * np.clip(height / width, 0.55, 1.35) + 1) if cells else (7.5, 6.2)
    figure, axes = new_figure(1, 2 if cells else 1, size)
    for ax in axes[0]:
        if roads:
            _draw_streets(ax, roads)
        ax.update_datalim(extent)
        ax.set_anchor("N")
        ax.margins(0.05)
        ax.autoscale()
        ax.set_aspect(stretch, "box" if roads else "datalim")
        ax.axis("off" if roads else "on")

    ax = axes[0, 0]
    handles = _draw_stations(ax, scenario, places)
    competitors = [row["node"] for row in tables.get("sites", []) if row["status"] == "competitor" and row["used"]]
    if roads and competitors:
        at_nodes = roads.streets.points[roads.streets.network.index_of(competitors, "sites")]
        ax.scatter(*at_nodes.T, s=22, marker="x", color="0.2", linewidths=1.1, zorder=3)
        handles.append(Line2D([], [], marker="x", color="0.2", linestyle="", label="competitor"))
    if roads and roads.volumes is not None:
        handles.append(Line2D([], [], color="0.72", linewidth=3, label="road, by daily traffic"))
    sketch = "\nsketched from road distances" if roads and roads.streets.network.positions is None else ""
    ax.set_title(f"{label(scenario.name, 40)}: stations and their chargers{sketch}", fontsize=11)
    if cells:
        handles += _draw_demand(axes[0, 1], cells, places)
    if roads and on_globe:
        _draw_scale(ax, extent, KM_PER_DEGREE / stretch)
    if roads and roads.credit:
        axes[0, -1].text(1, 0, roads.credit, transform=axes[0, -1].transAxes, ha="right", fontsize=7, color="0.35")
    figure.legend(handles=handles, loc="outside lower center", ncols=7 if cells else 4, frameon=False, fontsize=9.5)
    _name_stations(figure, ax, scenario, places)
    return figure


def _positions(scenario: Scenario, roads: Roads | None) -> np.ndarray:
    """Return where the stations are drawn: at their own positions, or at their nodes on a sketch of the roads."""
    if roads is None or roads.streets.network.positions is not None:
        return np.array([s.position_km or (s.longitude, s.latitude) for s in scenario.stations], float)
    nodes = (roads.streets.network.index_of((s.site.node or "").split("→"), s.name) for s in scenario.stations)
    return np.array([roads.streets.points[ends].mean(axis=0) for ends in nodes])


def _draw_streets(ax: Axes, roads: Roads) -> None:
    """Draw the streets, wider where they carry more traffic or, without traffic, where they are faster."""
    network, links = roads.streets.network, roads.streets.segment_links
    if roads.volumes is not None:
        widths = (0.4 + 4 * roads.volumes / roads.volumes.max()) * (1 if len(network.tails) < 300 else 0.6)
    else:
        speeds = network.length_km / network.free_minutes.clip(1e-9)
        widths = np.where(speeds > 1.1 * np.median(speeds), 1.8, 0.9) * min(1, (3000 / len(speeds)) ** 0.4)
    widths = widths.round(1)
    grey = "0.84" if len(links) > 50_000 else "0.76"
    rasterized = len(links) > 5000
    for width in np.unique(widths):  # one long line with gaps draws far quicker than many short ones
        segments = roads.streets.segments[widths[links] == width]
        line = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1).reshape(-1, 2)
        ax.add_collection(
            LineCollection([line], linewidths=width, colors=grey, capstyle="round", rasterized=rasterized)
        )


def _draw_stations(ax: Axes, scenario: Scenario, places: np.ndarray) -> list[Line2D]:
    """Draw the stations, larger where they have more chargers, and return their entries for the legend."""
    chargers = np.array([station.chargers for station in scenario.stations])
    areas = np.clip(3500 / len(chargers), 34, 240) * (0.35 + 0.9 * chargers / chargers.max())
    handles = []
    for kind, (marker, colour, name) in _MARKS.items():
        for exists in (False, True):
            chosen = [s.kind == kind and bool(s.site.existing_chargers) == exists for s in scenario.stations]
            if any(chosen):
                face, edge = ("white", colour) if exists else (colour, "white")
                order = (3 if exists else 5) + (1 if kind == "fast" else 0)  # new over existing, fast over slow
                style: dict[str, Any] = {"marker": marker, "facecolor": face, "edgecolor": edge, "linewidths": 0.9}
                x, y = places[chosen].T
                ax.scatter(x, y, s=areas[chosen] * (1 if kind == "fast" else 0.8), zorder=order, **style)
                text = f"{'existing' if exists else 'new'} {name}"
                handles.append(Line2D([], [], marker=marker, mfc=face, mec=colour, linestyle="", ms=7, label=text))
    return handles


def _draw_demand(ax: Axes, cells: Rows, places: np.ndarray) -> list[Line2D]:
    """Draw each cell's demand as a disc, with its unserved part on top, and return their entries for the legend."""
    x, y, demand, unserved = np.array([[c[key] for key in ("x", "y", "demand_kwh", "unserved_kwh")] for c in cells]).T
    largest = np.quantile(demand, 0.97)
    per_kwh = min(0.6 * (72 * _PANEL_INCHES) ** 2 / len(cells), 400) / largest
    for kwh, colour in ((demand, _SERVED), (unserved, _UNSERVED)):
        shrunk = per_kwh * kwh * np.minimum(1, 3 * largest / demand.clip(1e-9))  # a giant must not hide its neighbours
        ax.scatter(x, y, s=shrunk, color=colour, linewidths=0, alpha=0.85, zorder=3)
    ax.scatter(places[:, 0], places[:, 1], s=9 if len(places) < 100 else 3, color="black", linewidths=0, zorder=4)
    title = f"Demand: {demand.sum():,.0f} kWh a day, {unserved.sum() / demand.sum():.0%} of it unserved"
    ax.set_title(title, fontsize=11)
    pairs = ((_SERVED, "served demand"), (_UNSERVED, "unserved demand"))
    return [Line2D([], [], marker="o", color=colour, linestyle="", ms=8, label=text) for colour, text in pairs]


def _draw_scale(ax: Axes, extent: np.ndarray, km_per_degree: float) -> None:
    """Draw a scale bar of up to a quarter of the map's width."""
    (west, south), (width, height) = extent.min(axis=0), np.ptp(extent, axis=0)
    km = max((step for step in _SCALE_KM if step <= width * km_per_degree / 4), default=_SCALE_KM[0])
    y = south - 0.03 * height
    ax.plot([west, west + km / km_per_degree], [y, y], color="0.2", linewidth=2, solid_capstyle="butt")
    text = f"{km:g} km" if km >= 1 else f"{1000 * km:g} m"
    ax.annotate(text, (west + km / km_per_degree, y), (4, -3), textcoords="offset points", fontsize=8.5)


def _name_stations(figure: Figure, ax: Axes, scenario: Scenario, places: np.ndarray) -> None:
    """Name all stations if they are few, or else the new ones, or else the new fast ones.

    A name is left out where it would cover another.
    """
    named = list(range(len(places)))
    if len(named) > _MOST_LABELS:
        named = [k for k in named if not scenario.stations[k].site.existing_chargers]
    if len(named) > _MOST_LABELS:
        named = [k for k in named if scenario.stations[k].kind == "fast"]
    if len(named) > _MOST_LABELS:
        return
    figure.draw_without_rendering()
    taken = [Bbox([point - 5, point + 5]) for point in ax.transData.transform(places[named]).reshape(-1, 2)]
    for k in sorted(named, key=lambda k: scenario.stations[k].kind != "fast"):
        station = scenario.stations[k]
        backing = {"boxstyle": "square,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.75}
        text = f"{label(station.name.removesuffix(f' ({station.kind})'), 24)}: {station.chargers}"
        note = ax.annotate(text, places[k], (0, 0), textcoords="offset points", fontsize=8, bbox=backing, zorder=8)
        note.set_in_layout(False)
        for offset, side in (((0, 11), "center"), ((0, -17), "center"), ((11, -3), "left"), ((-11, -3), "right")):
            note.set(position=offset, horizontalalignment=side)
            box = note.get_window_extent()
            if not box.count_overlaps(taken) and box.x0 >= 0 and box.x1 <= ax.bbox.x1 + 20:
                taken.append(box.padded(1))
                break
        else:
            note.remove()
