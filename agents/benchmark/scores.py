"""Score = (return − flat) ÷ (best − flat) on paired days, summed up as Agarwal et al. advise in "Deep Reinforcement
Learning at the Edge of the Statistical Precipice": the interquartile mean, with a bootstrap interval."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from agents.benchmark.jobs import NOMINAL

_KEYS = ["scenario", "condition", "algo"]
_MEANS = ["mean_return", "served", "qos_violations", "steps", "seconds"]


@dataclass(frozen=True, eq=False)
class Benchmark:
    runs: pd.DataFrame
    """One row a scenario, condition, algorithm and seed."""
    leaderboard: pd.DataFrame
    """One row a scenario, condition and algorithm, with the score's 95% interval over seeds and days."""
    overall: pd.DataFrame
    """One row an algorithm that ran on every scenario, with an interval over seeds."""
    curves: pd.DataFrame
    """Scores on validation days while training."""
    notes: tuple[str, ...]
    failures: tuple[dict[str, Any], ...]

    def to_dict(self) -> dict[str, Any]:
        tables = {"leaderboard": self.leaderboard, "overall": self.overall}
        records = {name: table.to_dict("records") for name, table in tables.items()}
        return records | {"notes": list(self.notes), "failures": list(self.failures)}


def iqm(values: np.ndarray) -> np.ndarray:
    """The mean of the middle half, along the last axis."""
    return stats.trim_mean(values, 0.25, axis=-1)


def score(results: list[dict[str, Any]], failures: list[dict[str, Any]]) -> Benchmark:
    yardsticks = {(r["scenario"], r["condition"]): r for r in results if "condition" in r}
    notes = [r.get("not_applicable") or r.get("reason") for r in results]
    groups: dict[tuple[str, str, str], list[dict[str, Any]]] = defaultdict(list)
    for result in results:
        for condition, test in result.get("tests", {}).items():
            if yardstick := yardsticks.get((result["scenario"], condition)):
                groups[result["scenario"], condition, result["algo"]].append(result | test)
                if yardstick["against"] == "best known":
                    yardstick["best"] = max(yardstick["best"], test["blocks"], key=sum)

    runs, leaderboard, curves = [], [], []
    for key, group in groups.items():
        yardstick, labels = yardsticks[key[:2]], dict(zip(_KEYS, key, strict=True))
        flat = np.array(yardstick["flat"])
        room, gains = np.array(yardstick["best"]) - flat, np.array([run["blocks"] for run in group]) - flat
        unit = float(room.mean()) if room.mean() > 1e-9 * max(abs(flat.mean()), 1) else np.nan  # flat may be optimal
        rows: list[dict[str, Any]] = [
            labels
            | {"seed": run["seed"], "score": gain.mean() / unit, "mean_return": np.mean(run["blocks"])}
            | {name: run[name] for name in _MEANS[1:]}
            for run, gain in zip(group, gains, strict=True)
        ]
        low, high = _score_interval(gains, room) if np.isfinite(unit) else (np.nan, np.nan)
        summary = {"runs": len(rows), "score": float(iqm(gains.mean(axis=1))) / unit, "low": low, "high": high}
        means = {name: float(np.mean([row[name] for row in rows])) for name in _MEANS}
        leaderboard.append(labels | summary | {"against": yardstick["against"]} | means)
        runs += rows
        curves += [
            labels | point | {"seed": run["seed"], "score": (point["validation_return"] - flat.mean()) / unit}
            for run in group
            for point in run["curve"] * (key[1] == NOMINAL)
        ]
    table = pd.DataFrame(runs, columns=[*_KEYS, "seed", "score", *_MEANS])
    return Benchmark(
        table,
        pd.DataFrame(leaderboard, columns=[*_KEYS, "runs", "score", "low", "high", "against", *_MEANS]),
        _overall(table[table["condition"] == NOMINAL].dropna(subset="score")),
        pd.DataFrame(curves, columns=["scenario", "algo", "seed", "steps", "seconds", "score"]),
        tuple(dict.fromkeys(filter(None, notes))),
        tuple(failures),
    )


def _score_interval(gains: np.ndarray, room: np.ndarray) -> tuple[float, float]:
    """Resamples the runs and, the same for all of them, the blocks of days."""

    def statistic(runs: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        return iqm(gains[runs[..., None], blocks[..., None, :]].mean(axis=-1)) / room[blocks].mean(axis=-1)

    return _bootstrap([np.arange(len(gains)), np.arange(len(room))], statistic)


def _overall(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for algo, group in runs.groupby("algo", sort=False):
        strata = [scores.to_numpy() for _, scores in group.groupby("scenario")["score"]]
        if len(strata) == runs["scenario"].nunique():
            low, high = _bootstrap(strata, lambda *samples: iqm(np.concatenate(samples, axis=-1)))
            rows.append({"algo": algo, "score": float(iqm(np.concatenate(strata))), "low": low, "high": high})
    return pd.DataFrame(rows, columns=["algo", "score", "low", "high"])


def _bootstrap(samples: list[np.ndarray], statistic: Callable[..., np.ndarray]) -> tuple[float, float]:
    """A 95% percentile interval. scipy needs two values a sample, so a single one is doubled and then halved again."""

    def of_resamples(*resamples: np.ndarray, axis: int) -> np.ndarray:
        return statistic(*(drawn[..., : len(sample)] for drawn, sample in zip(resamples, samples, strict=True)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a rule that equals a yardstick has no spread
        data = [np.resize(sample, max(len(sample), 2)) for sample in samples]
        interval = stats.bootstrap(data, of_resamples, n_resamples=2000, method="percentile", rng=0).confidence_interval
    return float(interval.low), float(interval.high)
