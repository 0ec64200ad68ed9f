"""Scores from returns: score = (return − flat) ÷ (best − flat), on paired days.

A learner's seeds are summed up by their interquartile mean with a bootstrap interval, as Agarwal et al. advise in "Deep
Reinforcement Learning at the Edge of the Statistical Precipice". Across scenarios the plain mean is taken, because
trimming there would drop the scenario on which an algorithm does worst.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from agents.benchmark.jobs import NOMINAL

_KEYS = ["scenario", "condition", "algo"]
_MEANS = ["mean_return", "served", "qos_violations", "steps", "seconds", "cpu_seconds"]
_RESAMPLES = 2000
_CLEARLY_ABOVE_ONE = 1.02  # the optimum's grid of prices loses a little


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The scores of a benchmark."""

    runs: pd.DataFrame
    """One row for each scenario, condition, algorithm and seed."""
    leaderboard: pd.DataFrame
    """One row for each scenario, condition and algorithm. `low` and `high` bound the score's 95% interval over seeds
    and days. They cover only the days for a fixed policy, and are NaN for a learner that was trained only once."""
    overall: pd.DataFrame
    """One row for each algorithm that ran on every scenario, with the mean of its scores. The interval is over seeds,
    and is NaN unless there are several on every scenario."""
    curves: pd.DataFrame
    """The built-in informed learners' scores on validation days while they trained."""
    notes: tuple[str, ...]
    """What did not apply, why an optimum is not known, and what was reused."""
    failures: tuple[dict[str, Any], ...]
    """The labels and the error of each job that failed."""
    reused: int = 0
    """How many results were read from an earlier run."""
    test_seed: int | None = None
    """The seed with which `evaluate` or `env.reset` gives the test days. Never train or tune with it."""

    def to_dict(self) -> dict[str, Any]:
        """Return the leaderboard, the overall scores and the remarks in plain types."""
        tables = {"leaderboard": self.leaderboard, "overall": self.overall}
        records = {name: table.to_dict("records") for name, table in tables.items()}
        remarks = {"notes": list(self.notes), "failures": list(self.failures)}
        return records | remarks | {"reused": self.reused, "test_seed": self.test_seed}


def iqm(values: np.ndarray) -> np.ndarray:
    """Return the mean of the middle half of the values, along the last axis.

    Example:
        >>> float(iqm(np.array([-50, 1, 3, 70])))
        2.0
    """
    return stats.trim_mean(values, 0.25, axis=-1)


def score(results: list[dict[str, Any]], failures: list[dict[str, Any]]) -> Benchmark:
    """Turn the stored results of a benchmark's jobs into scores.

    Args:
        results: The records of `measure_baselines` and `run_entry`, each with its labels.
        failures: The jobs that failed, to be passed on.
    """
    baselines = {(result["scenario"], result["condition"]): dict(result) for result in results if "condition" in result}
    notes = [result.get("not_applicable") or result.get("reason") for result in results]
    groups: dict[tuple[str, str, str], list[dict[str, Any]]] = defaultdict(list)
    for result in results:
        for condition, test in result.get("tests", {}).items():
            if baseline := baselines.get((result["scenario"], condition)):
                groups[result["scenario"], condition, result["algo"]].append(result | test)
                if baseline["against"] == "best known":
                    baseline["best"] = max(baseline["best"], test["blocks"], key=sum)

    runs, leaderboard, curves = [], [], []
    for key, group in groups.items():
        baseline, labels = baselines[key[:2]], dict(zip(_KEYS, key, strict=True))
        flat = np.array(baseline["flat"])
        gaps, gains = np.array(baseline["best"]) - flat, np.array([run["blocks"] for run in group]) - flat
        gap = float(gaps.mean())
        if gap <= 1e-9 * max(abs(flat.mean()), 1):
            gap = np.nan
            notes.append(f"{key[0]} ({key[1]}): no scores, because nothing earned more than flat prices")
        rows: list[dict[str, Any]] = [
            labels
            | {name: run.get(name, np.nan) for name in _MEANS}
            | {"seed": run["seed"], "score": gain.mean() / gap, "mean_return": np.mean(run["blocks"])}
            | {"reused": run.get("reused", False)}
            for run, gain in zip(group, gains, strict=True)
        ]
        low, high = (np.nan, np.nan) if np.isnan(gap) else _score_interval(gains, gaps)
        if low > _CLEARLY_ABOVE_ONE:
            notes.append(
                f"{key[0]}: {key[2]} scores clearly above 1, which no policy can do from the standard observations "
                "alone; it may read `info`, or see the future in copies of the environment"
            )
        if len(group) == 1 and group[0].get("learns"):  # one training says nothing about the spread between trainings
            low = high = np.nan
        tracks = {run.get("track", "informed") for run in group}
        leaderboard.append(
            labels
            | {"runs": len(rows), "score": float(iqm(gains.mean(axis=1))) / gap, "low": low, "high": high}
            | {name: float(np.mean([row[name] for row in rows])) for name in _MEANS}
            | {"against": baseline["against"], "track": _common(tracks), "episodes": baseline.get("episodes")}
            | {"learns": group[0].get("learns", False)}
        )
        runs += rows
        if labels["condition"] == NOMINAL:
            curves += [
                labels | point | {"seed": run["seed"], "score": (point["validation_return"] - flat.mean()) / gap}
                for run in group
                for point in run["curve"]
            ]
    run_table = pd.DataFrame(runs, columns=[*_KEYS, "seed", "score", *_MEANS, "reused"])
    columns = [*_KEYS, "runs", "score", "low", "high", "against", *_MEANS, "track", "episodes", "learns"]
    board = pd.DataFrame(leaderboard, columns=columns)
    return Benchmark(
        run_table,
        board,
        _overall(run_table[run_table["condition"] == NOMINAL].dropna(subset="score"), board),
        pd.DataFrame(curves, columns=["scenario", "algo", "seed", "steps", "seconds", "score"]),
        tuple(dict.fromkeys(filter(None, notes))),
        tuple(failures),
    )


def _common(tracks: set[str]) -> str:
    """An entry is on the plain track only if all its runs are."""
    return tracks.pop() if len(tracks) == 1 else "informed"


def _score_interval(gains: np.ndarray, gaps: np.ndarray) -> tuple[float, float]:
    """Resample the runs and, in the same way for all of them, the blocks of days."""
    generator = np.random.default_rng(0)
    runs, blocks = (generator.integers(count, size=(_RESAMPLES, count)) for count in gains.shape)
    with np.errstate(divide="ignore", invalid="ignore"):  # on a few days, the best policy may earn no more than flat
        scores = iqm(gains[runs[:, :, None], blocks[:, None, :]].mean(axis=-1)) / gaps[blocks].mean(axis=-1)
    return _middle_95(scores[np.isfinite(scores)])


def _overall(runs: pd.DataFrame, leaderboard: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for algo, group in runs.groupby("algo", sort=False):
        by_scenario = [scores.to_numpy() for _, scores in group.groupby("scenario")["score"]]
        if len(by_scenario) < runs["scenario"].nunique():
            continue
        low = high = np.nan
        if min(map(len, by_scenario)) > 1:
            generator = np.random.default_rng(0)
            resampled = [iqm(generator.choice(scores, (_RESAMPLES, len(scores)))) for scores in by_scenario]
            low, high = _middle_95(np.mean(resampled, axis=0))
        mean = float(np.mean([iqm(scores) for scores in by_scenario]))
        track = _common(set(leaderboard.loc[leaderboard["algo"] == algo, "track"]))
        rows.append({"algo": algo, "score": mean, "low": low, "high": high, "track": track})
    return pd.DataFrame(rows, columns=["algo", "score", "low", "high", "track"])


def _middle_95(samples: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(samples, [2.5, 97.5])
    return float(low), float(high)
