"""The figure of a model against its log."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from evcs_gym.plots.figures import COLOURS, label, new_figure

if TYPE_CHECKING:
    from evcs_gym.data.activity import Activity

_LOG = "0.75"  # grey
_MODEL = COLOURS[0]
_HISTOGRAM_BINS = 20


def plot_comparison(
    title: str, log: "Activity", model: "Activity", occupancy_error: float, load_error: float | None
) -> Figure:
    """Draw the occupancy and load by hour, the distribution of a day's sessions, and each station's sessions."""
    figure, ((occupancy, load), (days, stations)) = new_figure(2, 2, (9, 6.2))
    figure.suptitle(label(title, 100))
    _by_hour(occupancy, log.occupancy, model.occupancy, f"Vehicles present ({occupancy_error:.1%} off)")
    off = "the log has no energy" if load_error is None else f"{load_error:.1%} off"
    _by_hour(load, log.load_kw, model.load_kw, f"Load, kW ({off})")
    _daily_sessions(days, log, model)
    _sessions_by_station(stations, log.sessions, model.sessions)
    figure.legend(*occupancy.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _daily_sessions(ax: Any, log: "Activity", model: "Activity") -> None:
    most = max(log.daily_sessions.max(), np.quantile(model.daily_sessions, 0.999))
    width = max(round(most / _HISTOGRAM_BINS), 1)
    edges = np.arange(-0.5, most + width, width)
    for activity, style in ((log, {"fill": True, "color": _LOG}), (model, {"color": _MODEL, "linewidth": 1.8})):
        days, _ = np.histogram(activity.daily_sessions, edges)
        ax.stairs(100 * days / len(activity.daily_sessions), edges, **style)
    spread = f"standard deviation {log.daily_sessions_sd:.1f} logged, {model.daily_sessions_sd:.1f} simulated"
    ax.set(title="Share of the days, %", xlabel=f"Sessions in a day\n({spread})", xlim=(edges[0], None))


def _sessions_by_station(ax: Any, log: np.ndarray, model: np.ndarray) -> None:
    top = 1.08 * max(log.max(), model.max())
    ax.plot((0, top), (0, top), color=_LOG, zorder=1)
    ax.scatter(log, model, 18, _MODEL, zorder=2)
    ax.set(title="Sessions a day at each station", xlabel="Log", ylabel="Model", xlim=(0, top), ylim=(0, top))


def _by_hour(ax: Any, log: np.ndarray, model: np.ndarray, title: str) -> None:
    hours = np.linspace(0, 24, len(log) + 1)
    ax.stairs(log.sum(axis=1), hours, fill=True, color=_LOG, label="log")
    ax.stairs(model.sum(axis=1), hours, baseline=None, color=_MODEL, linewidth=1.8, label="model")
    ax.set(title=title, xlabel="Hour of the day", xlim=(0, 24), xticks=range(0, 25, 6), ylim=(0, None))
