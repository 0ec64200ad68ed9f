"""The command that scores policies and learners."""

import sys
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from evcs_cli.options import AllowPickle, Force, Json, Scheduler, Seed, Workers
from evcs_cli.output import print_json, print_table, progress_bar, say

Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]

_COLUMNS = {
    "scenario": ("Scenario", ""),
    "algo": ("Algo", ""),
    "track": ("Track", ""),
    "against": ("Against", ""),
    "score": ("Score", ".3f"),
    "low": ("Low", ".3f"),
    "high": ("High", ".3f"),
}


def benchmark(
    *,
    scenarios: Several = None,
    algos: Several = None,
    seeds: int = 5,
    out: Path = Path("runs/benchmark"),
    steps: int | None = None,
    episodes: int | None = None,
    seed: Seed = 0,
    no_robustness: bool = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    plain: Several = None,
    allow_pickle: AllowPickle = False,
    force: Force = False,
    as_json: Json = False,
) -> int:
    """Score algorithms against the best possible policy. Finished runs are reused while nothing about them changes.

    Args:
        scenarios: Files or built-in ids. Default: TwoStations, TwoStationsCoupled, NguyenDupuis, Boulder, Shenzhen.
        algos: Learners (td3, plain-ppo, ...), named policies, run folders or module:function. Default: our learners
            and the rules.
        seeds: The number of trainings of each learner.
        out: The folder for the runs, tables and figures.
        steps: The number of slots that each built-in learner learns from. Default: its own.
        episodes: The number of test days. Default: up to 10,000, and fewer for large networks.
        no_robustness: Skip the tests with other demand and elasticity.
        plain: Those of your entries that keep to the plain track's rules.
    """
    from agents.benchmark.sweep import DEFAULT_ALGOS, DEFAULT_SCENARIOS, run_benchmark
    from agents.benchmark.writing import remarks

    sys.path.append(str(Path.cwd()))  # for module:function
    settings: dict[str, Any] = {} if steps is None else {"steps": steps}
    with progress_bar("Benchmark") as update:
        result = run_benchmark(
            _split(scenarios) if scenarios else DEFAULT_SCENARIOS,
            out,
            _split(algos) if algos else DEFAULT_ALGOS,
            seeds=seeds,
            episodes=episodes,
            seed=seed,
            robustness=not no_robustness,
            scheduler=scheduler,
            workers=workers,
            force=force,
            progress=update,
            plain=_split(plain) if plain else (),
            allow_pickle=allow_pickle,
            **settings,
        )
    if as_json:
        print_json(result.to_dict() | {"folder": str(out)})
    else:
        rows = result.leaderboard.query("condition == 'nominal'").to_dict("records")
        no_interval = {"low": None, "high": None}
        print_table([row if row["runs"] > 1 else row | no_interval for row in rows], _COLUMNS)
        say(*remarks(result), f"Results: {out}")
    return 1 if result.failures else 0


def _split(values: list[str]) -> list[str]:
    """Split the values at commas, except those that name a file."""
    parts = []
    for value in values:
        parts += [value] if Path(value).exists() else value.split(",")
    return parts
