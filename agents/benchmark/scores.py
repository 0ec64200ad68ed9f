"""Scores from returns: score = (return − flat) ÷ (best − flat), on paired days.

A learner's seeds are summed up by their interquartile mean with a bootstrap interval, as Agarwal et al. advise in "Deep
Reinforcement Learning at the Edge of the Statistical Precipice". Across scenarios the plain mean is taken, because
trimming there would drop the scenario on which an algorithm does worst.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from agents.benchmark.jobs import NOMINAL

_Record = dict[str, Any]

_KEYS = ["scenario", "condition", "algo"]
_MEASURES = ["mean_return", "served", "qos_violations", "steps", "seconds", "cpu_seconds"]
_RUN_COLUMNS = [*_KEYS, "seed", "score", *_MEASURES, "reused"]
_LEADERBOARD_COLUMNS = [*_KEYS, "runs", "score", "low", "high", "against", *_MEASURES, "track", "episodes", "learns"]
_CURVE_COLUMNS = ["scenario", "algo", "seed", "steps", "seconds", "score"]
_RESAMPLES = 2000
_CLEARLY_ABOVE_ONE = 1.02  # the optimum's grid of prices loses a little


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The scores of a benchmark, as `run_benchmark` returns them.

    A score is 0 for the best flat prices, and 1 for the optimum, an upper bound or the best policy known. The tables
    name the `scenario`, the entry as `algo`, and the `condition`, which is "nominal" or a change such as "demand +20%".

    Attributes:
        runs: One row for each scenario, condition, entry and `seed`. It has the `score`, an episode's `mean_return` and
            drivers `served`, the share of station-slots that miss their QoS target as `qos_violations`, the training's
            `steps`, `seconds` and `cpu_seconds`, and whether the result was `reused`.
        leaderboard: One row for each scenario, condition and entry. Its `score` is the interquartile mean over the
            `runs`, and `against` says what scores 1. `low` and `high` bound the score's 95% interval over seeds and
            days. They cover only the days for a fixed policy, and are NaN for a learner that was trained only once.
        overall: One row for each entry that ran on every scenario, with the mean of its scores. The interval is over
            seeds, and is NaN unless there are several on every scenario.
        curves: The built-in informed learners' scores on validation days while they trained.
        notes: What did not apply, why an optimum is not known, which scores are in doubt, and what was reused.
        failures: The labels and the error of each job that failed.
        reused: How many results were read from an earlier run.
        test_seed: The seed with which `evaluate` or `env.reset` gives the test days. Never train or tune with it.

    Example:
        >>> import agents, evcs_gym
        >>> small = evcs_gym.synthetic_city(1, chargers_per_station=2)
        >>> result = agents.run_benchmark([small], "scores", ["optimal"], episodes=200, robustness=False, workers=0)
        >>> result.leaderboard[["algo", "score", "against"]].to_dict("records")
        [{'algo': 'optimal', 'score': 1.0, 'against': 'optimum'}]
    """

    runs: pd.DataFrame
    leaderboard: pd.DataFrame
    overall: pd.DataFrame
    curves: pd.DataFrame
    notes: tuple[str, ...]
    failures: tuple[dict[str, Any], ...]
    reused: int = 0
    test_seed: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return everything but `runs` and `curves` in plain types. A table becomes a list with a dictionary a row."""
        return {
            "leaderboard": self.leaderboard.to_dict("records"),
            "overall": self.overall.to_dict("records"),
            "notes": list(self.notes),
            "failures": list(self.failures),
            "reused": self.reused,
            "test_seed": self.test_seed,
        }


def iqm(values: np.ndarray) -> np.ndarray:
    """Return the mean of the middle half of the values, along the last axis.

    Example:
        >>> float(iqm(np.array([-50, 1, 3, 70])))
        2.0
    """
    return stats.trim_mean(values, 0.25, axis=-1)


def score(results: list[_Record], failures: list[_Record]) -> Benchmark:
    """Turn the stored results of a benchmark's jobs into scores.

    Args:
        results: The records of `measure_baselines` and `run_entry`, each with its labels.
        failures: The jobs that failed, to be passed on.
    """
    notes = [note for result in results for note in _notes_of(result)]
    runs, leaderboard, curves = [], [], []
    for (scenario, condition, algo), (scale, tests) in _tests_by_entry(results).items():
        labels = {"scenario": scenario, "condition": condition, "algo": algo}
        rows = [labels | _run_row(test, scale) for test in tests]
        low, high = scale.interval(tests)
        if np.isnan(scale.gap):
            notes.append(f"{scenario} ({condition}): no scores, because nothing earned more than flat prices")
        elif low > _CLEARLY_ABOVE_ONE:
            notes.append(
                f"{scenario}: {algo} scores clearly above 1, which no policy can do from the standard observations "
                "alone; it may read `info`, or see the future in copies of the environment"
            )
        if len(tests) == 1 and tests[0].get("learns"):  # one training says nothing about the spread between trainings
            low = high = np.nan
        runs += rows
        leaderboard.append(labels | _leaderboard_row(rows, tests, scale) | {"low": low, "high": high})
        if condition == NOMINAL:
            for test in tests:
                curves += [labels | _curve_row(point, test["seed"], scale) for point in test["curve"]]
    run_table = pd.DataFrame(runs, columns=_RUN_COLUMNS)
    board = pd.DataFrame(leaderboard, columns=_LEADERBOARD_COLUMNS)
    return Benchmark(
        runs=run_table,
        leaderboard=board,
        overall=_overall(run_table[run_table["condition"] == NOMINAL].dropna(subset="score"), board),
        curves=pd.DataFrame(curves, columns=_CURVE_COLUMNS),
        notes=tuple(dict.fromkeys(notes)),
        failures=tuple(failures),
    )


@dataclass
class _Scale:
    """The returns that score 0 and 1 on one scenario under one condition, by block of test days."""

    flat: np.ndarray
    best: np.ndarray
    against: str
    episodes: int | None

    @property
    def gap(self) -> float:
        """The mean return that separates the two. It is NaN if flat prices are as good as the best."""
        gap = float((self.best - self.flat).mean())
        return gap if gap > 1e-9 * max(abs(self.flat.mean()), 1) else np.nan

    def score(self, test: _Record) -> float:
        """Return the score of one run."""
        return float((np.array(test["blocks"]) - self.flat).mean()) / self.gap

    def interval(self, tests: list[_Record]) -> tuple[float, float]:
        """Bootstrap the score: resample the runs and, in the same way for all of them, the blocks of days."""
        if np.isnan(self.gap):
            return np.nan, np.nan
        gains = np.array([test["blocks"] for test in tests]) - self.flat
        generator = np.random.default_rng(0)
        runs = generator.integers(len(tests), size=(_RESAMPLES, len(tests)))
        blocks = generator.integers(len(self.flat), size=(_RESAMPLES, len(self.flat)))
        resampled_gains = gains[runs[:, :, None], blocks[:, None, :]].mean(axis=-1)
        resampled_gaps = (self.best - self.flat)[blocks].mean(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):  # on a few days the best may earn no more than flat
            scores = iqm(resampled_gains) / resampled_gaps
        return _middle_95(scores[np.isfinite(scores)])


def _tests_by_entry(results: list[_Record]) -> dict[tuple[str, str, str], tuple[_Scale, list[_Record]]]:
    """Return the scale and each seed's test by scenario, condition and entry. A test without a scale is left out."""
    scales = {}
    for result in results:
        if "flat" in result:
            flat, best = np.array([result["flat"], result["best"]])
            scale = _Scale(flat, best, result["against"], result.get("episodes"))
            scales[result["scenario"], result["condition"]] = scale
    grouped: dict[tuple[str, str, str], tuple[_Scale, list[_Record]]] = {}
    for result in results:
        for condition, test in result.get("tests", {}).items():
            if (result["scenario"], condition) not in scales:
                continue
            scale = scales[result["scenario"], condition]
            if scale.against == "best known" and sum(test["blocks"]) > sum(scale.best):
                scale.best = np.array(test["blocks"])
            _, tests = grouped.setdefault((result["scenario"], condition, result["algo"]), (scale, []))
            tests.append(result | test)
    return grouped


def _notes_of(result: _Record) -> list[str]:
    notes = [result[key] for key in ("not_applicable", "reason") if result.get(key)]
    for doubt in result.get("doubts", ()):
        notes.append(f"{result['scenario']}: the score of {result['algo']} is in doubt, because {doubt}")
    return notes


def _run_row(test: _Record, scale: _Scale) -> _Record:
    row = {name: test.get(name, np.nan) for name in _MEASURES}
    row["mean_return"] = np.mean(test["blocks"])
    return row | {"seed": test["seed"], "score": scale.score(test), "reused": test.get("reused", False)}


def _leaderboard_row(rows: list[_Record], tests: list[_Record], scale: _Scale) -> _Record:
    means = {name: float(np.mean([row[name] for row in rows])) for name in _MEASURES}
    return means | {
        "runs": len(rows),
        "score": float(iqm(np.array([row["score"] for row in rows]))),
        "against": scale.against,
        "track": _common_track({test.get("track", "informed") for test in tests}),
        "episodes": scale.episodes,
        "learns": tests[0].get("learns", False),
    }


def _curve_row(point: _Record, seed: int, scale: _Scale) -> _Record:
    return point | {"seed": seed, "score": (point["validation_return"] - scale.flat.mean()) / scale.gap}


def _common_track(tracks: set[str]) -> str:
    """Return the track of an entry's runs. It is on the plain track only if all of them are."""
    return tracks.pop() if len(tracks) == 1 else "informed"


def _overall(runs: pd.DataFrame, leaderboard: pd.DataFrame) -> pd.DataFrame:
    """Return the mean over the scenarios for each entry that ran on all of them."""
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
        track = _common_track(set(leaderboard.loc[leaderboard["algo"] == algo, "track"]))
        rows.append({"algo": algo, "score": mean, "low": low, "high": high, "track": track})
    return pd.DataFrame(rows, columns=["algo", "score", "low", "high", "track"])


def _middle_95(samples: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(samples, [2.5, 97.5])
    return float(low), float(high)
