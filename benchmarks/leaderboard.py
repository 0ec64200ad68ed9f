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
DETAILS = ROOT / "benchmarks/leaderboard.md"
DETAILS_HEADING = (
    "# The leaderboard in full\n\n[The manual's page](../docs/leaderboard.md) says how to read these tables.\n\n"
)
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
LEARNERS = ("td3", "generalist", "plain-ppo", "plain-sac", "plain-recurrent-ppo")
BASELINES = ("model-based", "time-of-use", "threshold", "queue-rule")


def jobs_for(name: str) -> list[Job]:
    """Return the leaderboard's jobs on one built-in scenario."""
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
    """Return the page's tables, and replace its figure and the tables in full."""
    benchmark = results()
    write_results(benchmark, RUNS)
    shutil.copy(RUNS / "scores.png", ROOT / "docs/scores.png")
    notes = tuple(note for note in benchmark.notes if not note.startswith("Reused"))
    DETAILS.write_text(DETAILS_HEADING + markdown(replace(benchmark, notes=notes)), encoding="utf-8")
    board = benchmark.leaderboard
    return summary(board[board["condition"] == NOMINAL], benchmark.overall.set_index("algo")["score"])


def summary(board: pd.DataFrame, means: pd.Series) -> str:
    """Return three short tables with a row for each scenario. `means` holds the entries that ran on all of them."""
    learners, baselines, scales = [], [], []
    for scenario, rows in board.groupby("scenario", sort=False):
        entries = rows.set_index("algo")
        scores = entries["score"]
        others = scores.drop(["flat", *LEARNERS, *BASELINES], errors="ignore")
        learners.append([scenario, *_cells(scores, LEARNERS)])
        named = ", ".join(f"`{name}` {score:z.3f}" for name, score in others.items())
        baselines.append([scenario, *_cells(scores, BASELINES), named])
        returns = entries.loc[["flat", "time-of-use", "model-based"], "mean_return"]
        amounts = [format(value, ",.3f" if abs(value) < 100 else ",.1f") for value in returns]
        scales.append([scenario, rows["against"].iloc[0], f"{rows['episodes'].iloc[0]:,.0f}", *amounts])
    learners.append(["**Mean**", *_cells(means, LEARNERS)])
    baselines.append(["**Mean**", *_cells(means, BASELINES), ""])
    scale_columns = ["Score 1", "Test episodes", "Return of `flat`", "Of `time-of-use`", "Of `model-based`"]
    return "\n\n".join(
        [
            _section("Learners", [f"`{name}`" for name in LEARNERS], learners),
            _section("Policies that need no training", [*(f"`{name}`" for name in BASELINES), "Others"], baselines),
            _section("The scale of the scores", scale_columns, scales),
        ]
    )


def _cells(scores: pd.Series, names: tuple[str, ...]) -> list[str]:
    return [f"{scores[name]:z.3f}" if name in scores else "" for name in names]


def _section(title: str, columns: list[str], rows: list[list[str]]) -> str:
    lines = [["Scenario", *columns], ["---", *["---:"] * len(columns)], *rows]
    return f"## {title}\n\n" + "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def headline() -> Table:
    """Return the README's table, which has the best entry of each kind on each network."""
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
    """Return each plain learner's mean return on validation days after each of its four trials."""
    scenario, rows = load_scenario("TwoStations"), []
    for name, learner in PLAIN.items():
        rows.append({"Learner": f"`{name}`"})
        for trial in TRIALS:
            model = replace(learner, hyperparameters={**learner.hyperparameters, **trial})(scenario, 100)
            result = evaluate(model, scenario, 1000, seed_for(Purpose.VALIDATION))
            rows[-1][f"γ {trial['gamma']}, rate {trial['learning_rate']}"] = f"{result.mean_return:.2f}"
    return rows


SECTIONS = {"leaderboard": leaderboard, "headline": headline, "plain-tuning": plain_tuning}
