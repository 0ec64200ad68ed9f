"""A benchmark as CSV, Markdown and figures."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from agents.benchmark.jobs import NOMINAL
from agents.benchmark.scores import Benchmark, iqm
from evcs_gym.files import write_text
from evcs_gym.plots.figures import COLOURS, label, new_figure, save_figure
from evcs_gym.storage import FORMAT_VERSION
from evcs_gym.text import printable, write_csv


def write_results(benchmark: Benchmark, folder: Path) -> None:
    """These files are derived from the runs, so they are always replaced."""
    for name in ("runs", "leaderboard", "curves"):
        write_csv(getattr(benchmark, name).assign(format_version=FORMAT_VERSION), folder / f"{name}.csv")
    write_text(folder / "leaderboard.md", markdown(benchmark))
    if len(benchmark.curves):
        save_figure(plot_curves(benchmark), folder / "curves.png")
    if len(benchmark.overall):
        save_figure(plot_profiles(benchmark), folder / "profiles.png")


def markdown(benchmark: Benchmark) -> str:
    parts = []
    if benchmark.leaderboard["scenario"].nunique() > 1:
        ranked = benchmark.overall.sort_values("score", ascending=False).itertuples()
        rows = [[_plain(r.algo), f"{r.score:z.3f}", f"{r.low:z.3f} to {r.high:z.3f}"] for r in ranked]
        parts += ["## All scenarios", _table(["Policy", "Score", "95% interval"], rows)]
    for scenario, table in benchmark.leaderboard.groupby("scenario", sort=False):
        nominal = table[table["condition"] == NOMINAL].sort_values("mean_return", ascending=False)
        others = table[table["condition"] != NOMINAL]
        conditions, shifted = list(others["condition"].unique()), others.set_index(["algo", "condition"])["score"]
        rows = [
            [
                _plain(r.algo),
                f"{r.score:z.3f}",
                f"{r.low:z.3f} to {r.high:z.3f}",
                f"{r.mean_return:,.{3 if abs(r.mean_return) < 100 else 1}f}",
                f"{r.qos_violations:.0%}",
                str(r.runs),
                f"{r.steps:,.0f}" if r.steps else "",
                f"{r.seconds:.0f}",
                *(f"{shifted.get((r.algo, condition), np.nan):z.2f}" for condition in conditions),
            ]
            for r in nominal.itertuples()
        ]
        headers = ["Policy", "Score", "95% interval", "Return", "QoS missed", "Runs", "Steps", "Seconds", *conditions]
        against = f"Score 1 is the {table['against'].iloc[0]}."
        parts += [f"## {_plain(str(scenario))}", against, _table(headers, rows)]
    remarks = [*benchmark.notes, *("Failed: " + ", ".join(map(str, f.values())) for f in benchmark.failures)]
    if remarks:
        parts += ["## Notes", "\n".join(f"- {_plain(remark)}" for remark in remarks)]
    return "\n\n".join(parts) + "\n"


def _table(headers: list[str], rows: list[list[str]]) -> str:
    lines = [headers, ["---", *["---:"] * (len(headers) - 1)], *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _plain(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&#!])", r"\\\1", printable(text))


def plot_curves(benchmark: Benchmark) -> Figure:
    """The interquartile mean over seeds, and their range."""
    scenarios, algos = benchmark.curves["scenario"].unique(), list(benchmark.curves["algo"].unique())
    columns = min(len(scenarios), 3)
    rows = -(-len(scenarios) // columns)
    figure, axes = new_figure(rows, columns, (max(3.8 * columns, 6), 3 * rows + 0.6), sharey=True)
    for ax in axes.flat[len(scenarios) :]:
        ax.remove()
    handles = {}
    for ax, scenario in zip(axes.flat, scenarios, strict=False):
        for algo, curve in benchmark.curves[benchmark.curves["scenario"] == scenario].groupby("algo", sort=False):
            scores, colour = curve.pivot(index="steps", columns="seed", values="score"), COLOURS[algos.index(algo) % 10]
            (handles[label(algo)],) = ax.plot(scores.index / 1e3, iqm(scores.to_numpy()), color=colour)
            ax.fill_between(scores.index / 1e3, scores.min(axis=1), scores.max(axis=1), color=colour, alpha=0.15, lw=0)
        ax.set(title=label(scenario), xlabel="Thousand steps", ylim=(-0.05, 1.08))
    figure.supylabel("Score on validation days", fontsize=10)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def plot_profiles(benchmark: Benchmark) -> Figure:
    """For each algorithm, the share of runs above each score, with all scenarios weighted alike."""
    runs, levels = benchmark.runs[benchmark.runs["condition"] == NOMINAL], np.linspace(0, 1.02, 400)
    figure, axes = new_figure(1, 1, (7.5, 4.2))
    for algo in benchmark.overall["algo"]:
        by_scenario = runs[runs["algo"] == algo].groupby("scenario")["score"]
        shares = np.mean([(scores.to_numpy()[:, None] > levels).mean(axis=0) for _, scores in by_scenario], axis=0)
        axes[0, 0].plot(levels, shares, label=label(algo), drawstyle="steps-post")
    axes[0, 0].set(xlabel="Score τ", ylabel="Share of runs above τ", title="Performance profiles")
    figure.legend(loc="outside right center", frameon=False)
    return figure
