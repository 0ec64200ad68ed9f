"""A benchmark's figures."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from agents.benchmark.jobs import NOMINAL
from agents.benchmark.scores import Benchmark, iqm
from evcs_gym.plots import COLOURS, label, new_figure

_TRACK_COLOURS = {"plain": COLOURS[1], "informed": COLOURS[0], "reference": COLOURS[8]}
_LINES = {"plain": "--", "informed": "-", "reference": ":"}
_LOWEST_SHOWN = -0.25
_MOST_COLUMNS = 3


def plot_scores(benchmark: Benchmark) -> Figure:
    """Draw each policy's score on each scenario as a bar in its track's colour. Bars far below 0 are cut off."""
    board = benchmark.leaderboard[benchmark.leaderboard["condition"] == NOMINAL]
    scenarios = list(board.groupby("scenario", sort=False))
    most_bars = max((len(table) for _, table in scenarios), default=1)
    figure, axes = _panels(len(scenarios), height=0.9 + 0.22 * most_bars)
    for ax, (scenario, table) in zip(axes, scenarios, strict=True):
        table = table.dropna(subset="score").sort_values("score")
        places = range(len(table))
        colours = [_TRACK_COLOURS[track] for track in table["track"]]
        ax.barh(places, table["score"].clip(lower=_LOWEST_SHOWN), color=colours, height=0.7)
        for place, score in zip(places, table["score"], strict=True):
            ax.text(max(score, 0) + 0.02, place, f"{score:z.2f}", va="center", fontsize=8)
        ax.set_yticks(places, [label(str(name)) for name in table["algo"]], fontsize=9)
        ax.set(title=label(str(scenario)), xlim=(_LOWEST_SHOWN, 1.2), xticks=[0, 0.5, 1])
        ax.grid(False, axis="y")
    handles = [
        Patch(color=colour, label=track) for track, colour in _TRACK_COLOURS.items() if track in set(board["track"])
    ]
    title = "Score: 0 is the best flat prices, and 1 the optimum, a bound or the best policy known"
    figure.legend(handles=handles, title=title, title_fontsize=9, loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_curves(benchmark: Benchmark) -> Figure:
    """Draw the score during training on each scenario: the interquartile mean over seeds, and their range."""
    scenarios = benchmark.curves["scenario"].unique()
    colours = dict(zip(benchmark.curves["algo"].unique(), itertools.cycle(COLOURS)))
    figure, axes = _panels(len(scenarios), height=3, sharey=True)
    handles = {}
    for ax, scenario in zip(axes, scenarios, strict=True):
        for algo, curve in benchmark.curves[benchmark.curves["scenario"] == scenario].groupby("algo", sort=False):
            scores = curve.pivot(index="steps", columns="seed", values="score")
            colour = colours[algo]
            (handles[label(algo)],) = ax.plot(scores.index / 1e3, iqm(scores.to_numpy()), color=colour)
            ax.fill_between(scores.index / 1e3, scores.min(axis=1), scores.max(axis=1), color=colour, alpha=0.15, lw=0)
        ax.set(title=label(scenario), xlabel="Thousand steps", ylim=(-0.05, 1.08))
    figure.supylabel("Score on validation days", fontsize=10)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def plot_profiles(benchmark: Benchmark) -> Figure:
    """Draw for each algorithm the share of runs above each score, with all scenarios weighted alike."""
    runs = benchmark.runs[benchmark.runs["condition"] == NOMINAL].dropna(subset="score")
    levels = np.linspace(0, 1.02, 400)
    figure, axes = new_figure(1, 1, (7.5, 4.2))
    for algo, track in zip(benchmark.overall["algo"], benchmark.overall["track"], strict=True):
        by_scenario = runs[runs["algo"] == algo].groupby("scenario")["score"]
        shares = np.mean([(scores.to_numpy()[:, None] > levels).mean(axis=0) for _, scores in by_scenario], axis=0)
        axes[0, 0].plot(levels, shares, label=label(algo), drawstyle="steps-post", linestyle=_LINES[track])
    axes[0, 0].set(xlabel="Score τ", ylabel="Share of runs above τ", title="Performance profiles")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _panels(count: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a figure with a panel for each of `count` scenarios. The height of a panel is in inches."""
    columns = int(np.clip(count, 1, _MOST_COLUMNS))
    rows = max(math.ceil(count / columns), 1)
    figure, axes = new_figure(rows, columns, (max(3.9 * columns, 6), rows * height + 0.5), **options)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, list(axes.flat[:count])
