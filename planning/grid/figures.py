"""A grid plan's load, voltages and loading."""

import numpy as np
from matplotlib.figure import Figure

from evcs_gym.plots.figures import COLOURS, label, new_figure
from planning.grid.feeder import Flow
from planning.grid.problem import Design, GridProblem
from planning.grid.seasons import SEASONS

_EDGES = np.arange(25)


def plot_load(problem: GridProblem, design: Design, flow: Flow) -> Figure:
    figure, axes = new_figure(1, 4, (10, 3.4), sharey=True)
    supply = problem.feeder.parents < 0
    series = {
        "feeder alone": problem.flow(0 * problem.load_kw).kva,
        "with the stations": problem.flow(problem.load_kw).kva,
        "with stations and storage": flow.kva,
    }
    for k, (ax, season) in enumerate(zip(axes[0], SEASONS, strict=True)):
        for colour, (name, kva) in zip(
            ("0.6", *COLOURS), list(series.items())[: 2 + design.dispatch_kw.any()], strict=False
        ):
            ax.stairs(
                kva[supply].sum(axis=0)[24 * k : 24 * k + 24] / 1000,
                _EDGES,
                baseline=None,
                color=colour,
                linewidth=1.5,
                label=name,
            )
        if (rating := problem.rating_kva[supply].sum() / 1000) < 1e4:
            ax.axhline(rating, color="0.3", linestyle=":", label="rating today")
            if added := design.upgrade_kva[supply].sum() / 1000:
                ax.axhline(rating + added, color="0.3", linestyle="--", linewidth=1, label="after the upgrade")
        ax.set(title=season.capitalize(), xlabel="Hour", xlim=(0, 24), xticks=_EDGES[::6])
    axes[0, 0].set(ylabel="At the substation, MVA", ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def plot_limits(problem: GridProblem, flow: Flow, loading: np.ndarray) -> Figure:
    figure, axes = new_figure(2, 1, (9, 5), sharex=True)
    order = np.argsort(problem.feeder.net_buses)[(problem.feeder.net_buses < 0).sum() :]
    places, (top, bottom) = np.arange(len(order)), axes[:, 0]
    top.vlines(
        places,
        flow.voltage.min(axis=1)[order],
        flow.voltage.max(axis=1)[order] + 2e-4,
        linewidth=min(200 / len(order), 5),
        label="range over all hours",
    )
    top.plot(
        places,
        problem.flow(0 * problem.load_kw).voltage.min(axis=1)[order],
        "_",
        color=COLOURS[1],
        label="lowest without the stations",
    )
    top.axhline(problem.options.min_voltage, color="0.3", linestyle="--", linewidth=1, label="limit")
    top.set(ylabel="Voltage, p.u.")
    bottom.bar(places, 100 * loading.max(axis=1)[order])
    bottom.axhline(100, color="0.3", linestyle="--", linewidth=1)
    step = -(-len(order) // 35)
    bottom.set(ylabel="Highest loading of the\nbranch into the bus, %", xlabel="Bus")
    names = [label(problem.feeder.buses[k], 12) for k in order[::step]]
    bottom.set_xticks(places[::step], names, fontsize=8, rotation=90 * (max(map(len, names)) > 3))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
