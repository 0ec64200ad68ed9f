"""The leaderboard, the README's table, and the tuning of the plain track."""

import shutil
from dataclasses import replace
from functools import cache

import pandas as pd

from agents.benchmark.entries import SIMPLE_RULES, enter
from agents.benchmark.jobs import NOMINAL
from agents.benchmark.plain import PLAIN
from agents.benchmark.scores import Benchmark
from agents.benchmark.sweep import Job, plan_jobs, run_planned
from agents.benchmark.writing import markdown, write_results
from benchmarks.measuring import ROOT, Table
from evcs_gym import evaluate, load_scenario
from evcs_gym.jobs.executors import open_executor
from evcs_gym.simulator.seeds import Purpose, seed_for

RUNS = ROOT / "runs/leaderboard"
TRIALS = [{"gamma": gamma, "learning_rate": rate} for gamma in (0.99, 0.8) for rate in (3e-4, 3e-3)]

# Each entry's number of trainings. A fixed policy runs once.
EVERYWHERE = {"plain-ppo": 1, "td3": 1, "model-based": 1, "flat": 1, "time-of-use": 1, "queue-rule": 1, "threshold": 1}
SAC, MEMORY = {"plain-sac": 1}, {"plain-recurrent-ppo": 1, "memoryless": 1, "thompson": 1}
FURTHER = {
    "TwoStations-v0": SAC | {"plain-recurrent-ppo": 1, "plain-ppo": 3, "td3": 3},
    "TwoStationsCoupled-v0": SAC,
    "NguyenDupuis-v0": SAC | {"generalist": 1},
    "Boulder-v0": SAC | {"generalist": 1},
    "Boulder-v1": {"current": 1},
    "Shenzhen-v0": SAC | {"generalist": 1},
    "HiddenDemand-v0": SAC | MEMORY,
    "UnknownElasticity-v0": MEMORY,
    "Overflow-v0": SAC | {"decentralized": 1},
    "City-v0": {"generalist": 1},
}
DESCRIPTIONS = {
    "Boulder-v0": "Boulder-v0, at 10 times the log's demand",
    "Boulder-v1": "Boulder-v1, observed sessions at 4 times the demand",
    "Shenzhen-v0": "Shenzhen, at 4 times its demand",
}
WITH_ROBUSTNESS = ("TwoStations-v0", "Boulder-v0")


def jobs_for(name: str) -> list[Job]:
    """The leaderboard's jobs on one built-in scenario."""
    scenario = load_scenario(name)
    entrants = {
        entry: (enter(entry, scenario, {}, plain=False, allow_pickle=False), seeds)
        for entry, seeds in (EVERYWHERE | FURTHER[name]).items()
    }
    return plan_jobs(scenario, entrants, None, seed_for(Purpose.BENCHMARK), robustness=name in WITH_ROBUSTNESS)


@cache
def results() -> Benchmark:
    """Run what `RUNS` does not hold yet."""
    with open_executor() as executor:
        return run_planned([job for name in FURTHER for job in jobs_for(name)], RUNS, executor)


def leaderboard() -> str:
    """The page's tables. It also replaces the page's figure."""
    benchmark = results()
    write_results(benchmark, RUNS)
    shutil.copy(RUNS / "scores.png", ROOT / "docs/scores.png")
    notes = tuple(note for note in benchmark.notes if not note.startswith("Reused"))
    return markdown(replace(benchmark, notes=notes)).strip()


def headline() -> Table:
    """The README's table: the best of each kind of entry on each network."""
    board = results().leaderboard
    rows = []
    for name in FURTHER:
        table = board[(board["condition"] == NOMINAL) & (board["scenario"] == load_scenario(name).name)]
        rows.append(
            {
                "Network": DESCRIPTIONS.get(name, name.removesuffix("-v0")),
                "Score 1": table["against"].iloc[0],
                "Best simple rule": _best(table[table["algo"].isin(SIMPLE_RULES)]),
                "Best plain learner": _best(table[table["track"] == "plain"]).replace("plain-", ""),
                "Our TD3": _best(table[table["algo"] == "td3"], named=False),
                "`model-based`": _best(table[table["algo"] == "model-based"], named=False),
            }
        )
    return rows


def _best(table: pd.DataFrame, named: bool = True) -> str:
    if table["score"].isna().all():
        return ""
    row = table.loc[table["score"].idxmax()]
    return f"{row['score']:z.2f} {row['algo']}" if named else f"{row['score']:z.2f}"


def plain_tuning() -> Table:
    """Each plain learner's mean return on validation days after each of its four trials."""
    scenario, rows = load_scenario("TwoStations"), []
    for name, learner in PLAIN.items():
        rows.append({"Learner": f"`{name}`"})
        for trial in TRIALS:
            model = replace(learner, hyperparameters={**learner.hyperparameters, **trial})(scenario, 100)
            result = evaluate(model, scenario, 1000, seed_for(Purpose.VALIDATION))
            rows[-1][f"γ {trial['gamma']}, rate {trial['learning_rate']}"] = f"{result.mean_return:.2f}"
    return rows


SECTIONS = {"leaderboard": leaderboard, "headline": headline, "plain-tuning": plain_tuning}
