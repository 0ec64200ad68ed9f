"""A benchmark as CSV, Markdown and figures."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from agents.benchmark.jobs import NOMINAL
from agents.benchmark.plots import plot_curves, plot_profiles, plot_scores
from agents.benchmark.scores import Benchmark
from evcs_gym.io import FORMAT_VERSION, printable, write_csv, write_text
from evcs_gym.plots import save_figure

_TRACK_TITLES = {"plain": "Plain track", "informed": "Informed track", "reference": "Rules and exact policies"}
_SCORE_ONE = {"optimum": "the optimum", "upper bound": "an upper bound", "best known": "the best policy known"}


def write_results(benchmark: Benchmark, folder: Path) -> None:
    """Write the tables and figures into the folder. They are derived from the runs, so they are always replaced."""
    for name in ("runs", "leaderboard", "curves"):
        write_csv(getattr(benchmark, name).assign(format_version=FORMAT_VERSION), folder / f"{name}.csv")
    write_text(folder / "leaderboard.md", markdown(benchmark))
    figures = (
        ("curves", benchmark.curves, plot_curves),
        ("profiles", benchmark.overall, plot_profiles),
        ("scores", benchmark.leaderboard, plot_scores),
    )
    for name, rows, plot in figures:
        if not rows.empty:
            save_figure(plot(benchmark), folder / f"{name}.png")
        else:
            (folder / f"{name}.png").unlink(missing_ok=True)  # it would show an earlier benchmark


def markdown(benchmark: Benchmark) -> str:
    """Return the overall scores by track, a table for each scenario, and the notes."""
    parts = []
    if benchmark.leaderboard["scenario"].nunique() > 1 and not benchmark.overall.empty:
        parts += ["## All scenarios", "Each score is the mean over the scenarios, which weigh alike."]
        parts.append(_scores_table(benchmark.overall, {}))
    for scenario, table in benchmark.leaderboard.groupby("scenario", sort=False):
        parts += [f"## {_escaped(str(scenario))}", *_scenario_section(table)]
    if benchmark.notes or benchmark.failures:
        parts += ["## Notes", "\n".join(f"- {_escaped(remark)}" for remark in remarks(benchmark))]
    return "\n\n".join(parts) + "\n"


def remarks(benchmark: Benchmark) -> list[str]:
    """Return the notes, and a line for each job that failed."""
    failures = ["Failed: " + ", ".join(map(str, failure.values())) for failure in benchmark.failures]
    return [*benchmark.notes, *failures]


def _scenario_section(table: pd.DataFrame) -> list[str]:
    """Return the sentence and the table for one scenario's rows of the leaderboard."""
    nominal = table[table["condition"] == NOMINAL]
    nominal = nominal.assign(low=nominal["low"].where(nominal["runs"] > 1))  # a single run is printed without interval
    columns = {
        "Return": nominal["mean_return"].map(lambda value: _number(value, ",.3f" if abs(value) < 100 else ",.1f")),
        "QoS missed": nominal["qos_violations"].map("{:.0%}".format),
        "Runs": nominal["runs"].map(str),
        "Steps": nominal["steps"].map(lambda steps: f"{steps:,.0f}" if steps else ""),
        # Fixed policies share cached solutions, so their times would depend on the order of the jobs.
        "CPU seconds": nominal["cpu_seconds"].where(nominal["learns"]).map(lambda seconds: _number(seconds, ".0f")),
    }
    for condition, rows in table[table["condition"] != NOMINAL].groupby("condition", sort=False):
        scores = nominal["algo"].map(rows.set_index("algo")["score"])
        columns[str(condition)] = scores.map(lambda value: _number(value, "z.2f"))
    first = table.iloc[0]
    days = f" Each policy was tested on {first['episodes']:,.0f} episodes." if pd.notna(first["episodes"]) else ""
    return [f"Score 1 is {_SCORE_ONE[first['against']]}.{days}", _scores_table(nominal, columns)]


def _scores_table(scores: pd.DataFrame, further_columns: dict[str, pd.Series]) -> str:
    """Return a table with the rows of each track from best to worst, under the track's title."""
    columns = {
        "Policy": scores["algo"].map(lambda name: _escaped(str(name))),
        "Score": scores["score"].map(lambda value: _number(value, "z.3f")),
    }
    if scores["low"].notna().any():
        intervals = ["" if np.isnan(row.low) else f"{row.low:z.3f} to {row.high:z.3f}" for row in scores.itertuples()]
        columns["95% interval"] = pd.Series(intervals, scores.index)
    cells = pd.DataFrame(columns | further_columns)
    rows = []
    for track, title in _TRACK_TITLES.items():
        ranked = scores[scores["track"] == track].sort_values("score", ascending=False)
        if not ranked.empty:
            rows.append([f"**{title}**"] + [""] * (len(cells.columns) - 1))
            rows += cells.loc[ranked.index].to_numpy().tolist()
    return _table(list(cells.columns), rows)


def _number(value: float, style: str) -> str:
    return "" if np.isnan(value) else format(value, style)


def _table(headers: list[str], rows: list[list[str]]) -> str:
    lines = [headers, ["---", *["---:"] * (len(headers) - 1)], *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&#!])", r"\\\1", printable(text))
