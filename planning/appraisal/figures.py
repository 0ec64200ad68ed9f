"""An appraisal's cash flow and sensitivities as one figure."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from evcs_gym.plots import COLOURS, label, new_figure
from planning.appraisal.records import Appraisal


def plot_appraisal(appraisal: Appraisal) -> Figure:
    """Draw the gain over building nothing by year, and the net present value with each input low and high."""
    figure, axes = new_figure(1, 2, (10, 3.7))
    flows, swings = axes[0]
    net, discounted = np.array([(year.net, year.discounted) for year in appraisal.years]).T
    moves = sorted(appraisal.sensitivities, key=lambda move: abs(move.npv_at_high - move.npv_at_low))
    largest = max(np.abs(net).max(), *(max(abs(move.npv_at_low), abs(move.npv_at_high)) for move in moves))
    scale, unit = _unit(largest, label(appraisal.returns.currency, 12))
    ticks = FuncFormatter(lambda value, _: f"{value / scale:,.6g}".replace("-", "−"))

    flows.bar(range(len(net)), net, color=COLOURS[5], label="in the year")
    flows.plot(np.cumsum(discounted), color="0.15", marker="o", markersize=3, label="discounted, to date")
    flows.axhline(0, color="0.3", linewidth=0.8)
    flows.set_title(f"Gain over building nothing, {unit}", loc="left", fontsize=11)
    flows.set_xlabel("Year")
    flows.xaxis.set_major_locator(MaxNLocator(integer=True))
    flows.yaxis.set_major_formatter(ticks)

    for end, offset, colour in (("low", 0.17, COLOURS[0]), ("high", -0.17, COLOURS[4])):
        widths = [getattr(move, f"npv_at_{end}") - appraisal.npv for move in moves]
        swings.barh(np.arange(len(moves)) + offset, widths, 0.34, appraisal.npv, color=colour, label=f"input {end}")
    swings.axvline(appraisal.npv, color="0.15", linewidth=1)
    swings.set_yticks(range(len(moves)), [f"{move.input}\n{move.low} to {move.high}" for move in moves])
    swings.set_title(f"Net present value, {unit}", loc="left", fontsize=11)
    swings.use_sticky_edges = False
    swings.xaxis.set_major_locator(MaxNLocator(5))
    swings.xaxis.set_major_formatter(FuncFormatter(ticks.func))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _unit(largest: float, currency: str) -> tuple[float, str]:
    """Return the unit in which amounts up to `largest` are shown, and its name."""
    for scale, word in ((1e6, "million"), (1e3, "thousand")):
        if largest >= 2 * scale:
            return scale, f"{word} {currency}"
    return 1, currency
