"""A grid plan's load, voltages and loading."""

import math

import numpy as np
from matplotlib.figure import Figure

from evcs_gym.plots import COLOURS, label, new_figure
from planning.grid.limits import UNLIMITED_KVA, Hours
from planning.grid.seasons import SEASONS
from planning.grid.views import Outcome

_EDGES = np.arange(25)
_MOST_LABELS = 35


def plot_load(hours: Hours, outcome: Outcome) -> Figure:
    """Draw the load of the substation on each season's heaviest day, with and without the stations."""
    figure, axes = new_figure(1, 4, (10, 3.4), sharey=True)
    connection = hours.connection
    parents = connection.feeder.parents
    # Where a supply point is the upstream grid, the branches that leave it are the substation.
    is_upstream_grid = (parents < 0) & (connection.rating_kva >= UNLIMITED_KVA)
    substation = ((parents < 0) & ~is_upstream_grid) | np.isin(parents, np.flatnonzero(is_upstream_grid))
    series = {"feeder alone": hours.alone, "with the stations": hours.state(outcome.load_kw)}
    if not np.allclose(outcome.load_kw, outcome.station_kw):
        series["with stations and storage"] = hours.state(outcome.station_kw)
    rating = connection.rating_kva[substation].sum() / 1000
    added = (connection.own_upgrade_kva + outcome.upgrade_kva)[substation].sum() / 1000
    for k, (ax, season) in enumerate(zip(axes[0], SEASONS, strict=True)):
        for colour, (name, state) in zip(("0.6", *COLOURS), series.items(), strict=False):
            mva = state.current_kva[substation].sum(axis=0)[24 * k : 24 * k + 24] / 1000
            ax.stairs(mva, _EDGES, baseline=None, color=colour, linewidth=1.5, label=name)
        if rating:
            ax.axhline(rating, color="0.3", linestyle=":", label="rating today")
        if added:
            ax.axhline(rating + added, color="0.3", linestyle="--", linewidth=1, label="after the upgrade")
        ax.set(title=season.capitalize(), xlabel="Hour", xlim=(0, 24), xticks=_EDGES[::6])
    axes[0, 0].set(ylabel="At the substation, MVA", ylim=(0, 1.05 * axes[0, 0].get_ylim()[1]))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def plot_limits(hours: Hours, outcome: Outcome) -> Figure:
    """Draw each bus's range of voltage and the highest loading of its branch, on the seasons' heaviest days."""
    figure, axes = new_figure(2, 1, (9, 5), sharex=True)
    top, bottom = axes[:, 0]
    connection = hours.connection
    feeder = connection.feeder
    state = hours.state(outcome.station_kw)
    order = [bus for bus in np.argsort(feeder.net_buses) if feeder.net_buses[bus] >= 0]  # as in the feeder's file
    places = np.arange(len(order))
    lowest, highest = state.voltage.min(axis=1)[order], state.voltage.max(axis=1)[order]
    top.vlines(places, lowest, highest + 2e-4, linewidth=min(200 / len(order), 5), label="range on the heaviest days")
    top.plot(places, hours.alone.voltage.min(axis=1)[order], "_", color=COLOURS[1], label="lowest without the stations")
    top.axhline(connection.options.min_voltage, color="0.3", linestyle="--", linewidth=1, label="limit")
    top.set(ylabel="Voltage, p.u.")
    loading = state.current_kva.max(axis=1) / (connection.capacity_kva + outcome.upgrade_kva)
    bottom.bar(places, 100 * loading[order])
    bottom.axhline(100, color="0.3", linestyle="--", linewidth=1)
    step = math.ceil(len(order) / _MOST_LABELS)
    bottom.set(ylabel="Highest current into the\nbus, % of its limit", xlabel="Bus")
    names = [label(feeder.buses[k], 12) for k in order[::step]]
    bottom.set_xticks(places[::step], names, fontsize=8, rotation=90 if max(map(len, names)) > 3 else 0)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
