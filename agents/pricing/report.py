"""The HTML report: one file that needs nothing else and runs no script."""

import base64
import io
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from agents.export import PriceTable
from agents.pricing.findings import LABELS, amount
from agents.pricing.result import Pricing
from evcs_gym.io import printable, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_gains(pricing: Pricing) -> "Figure":
    """Draw where the gain comes from, and how it depends on the elasticity, in simulation and in the replay."""
    from evcs_gym.plots import new_figure

    figure, axes = new_figure(1, 2, (9, 3.1))
    parts = ("price_level", "time_of_day", "occupancy")
    cases = pricing.elasticities
    panels = {
        "Where the gain comes from": (
            ["Price level", "Time of day", "Live occupancy"],
            [[getattr(split, part) for part in parts] for split in (pricing.split, pricing.replayed_split)],
        ),
        "The recommendation, by elasticity": (
            [f"{case.case.capitalize()}: {case.elasticity:.2g}" for case in cases],
            [[case.gain for case in cases], [case.replayed_gain for case in cases]],
        ),
    }
    for ax, (title, (ticks, series)) in zip(axes.flat, panels.items(), strict=True):
        in_money = any(gain.share is None for gains in series for gain in gains)
        for shift, name, gains in zip((-0.2, 0.2), ("Simulated", "Replayed"), series, strict=True):
            heights = [gain.per_week if in_money else 100 * (gain.share or 0) for gain in gains]
            bars = ax.bar([k + shift for k in range(3)], heights, 0.38, label=name)
            ax.bar_label(bars, [f"{height:+z,.1f}".replace("-", "−") for height in heights], padding=2, fontsize=9)
        ax.axhline(0, color="#444444", linewidth=0.8)
        ax.set_xticks(range(3), ticks)
        ax.set(title=title, ylabel="Profit a week" if in_money else "% of today's profit")
        ax.margins(y=0.15)
        ax.grid(axis="x", visible=False)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_prices(table: PriceTable) -> "Figure":
    """Draw the prices through the first kind of day, at the three stations where they vary most."""
    from evcs_gym.plots import label, new_figure

    spreads = {s.name: prices.std() for s, prices in zip(table.scenario.stations, table.prices, strict=True)}
    shown = sorted(spreads, key=lambda name: -spreads[name])[:3]
    figure, axes = new_figure(1, len(shown), (9, 3), sharey=True)
    edges = [slot * table.scenario.slot_hours for slot in range(table.scenario.profile_slots + 1)]
    for ax, name in zip(axes.flat, shown, strict=True):
        rows = [row for row in table.rows() if row.station.name == name and row.days == table.days.labels[0]]
        for row in rows:
            present = str(row.vehicles_from)
            if row.vehicles_to > row.vehicles_from:
                present += f"–{row.vehicles_to}"
            text = f"{present} present" if len(rows) > 1 else "Recommended"
            ax.stairs(row.prices, edges, baseline=None, linewidth=2, label=text)
        ax.axhline(rows[0].station.current_price, color="#444444", linestyle="--", linewidth=1, label="Today")
        ax.set(title=label(name), xlabel=f"Hour of arrival, {table.days.labels[0]}", xticks=range(0, 25, 6))
        ax.legend(fontsize=8)
    axes[0, 0].set_ylabel(label(table.unit(table.scenario.stations[0])))
    return figure


def write_report(pricing: Pricing, path: Path) -> None:
    """Write the report. Names from the log are escaped, so that none can act as HTML."""
    import jinja2

    figures = {"gains": plot_gains(pricing), "model": pricing.model.fit.validation.plot()}
    if any(station.lowest_price < station.highest_price for station in pricing.stations):
        figures["prices"] = plot_prices(pricing.table)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters["amount"] = amount
    template = environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    images = {name: _as_svg(figure) for name, figure in figures.items()}
    write_text(path, template.render(pricing=pricing, labels=LABELS, figures=images, version=version("evcs-gym")))


def _as_svg(figure: "Figure") -> str:
    from matplotlib import rc_context

    buffer = io.BytesIO()
    with warnings.catch_warnings(), rc_context({"svg.hashsalt": "evcs"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()
