"""The command that scores policies and learners."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from evcs_cli.options import AllowPickle, Force, Json, Scheduler, Seed, Workers
from evcs_cli.output import print_json, print_table, progress_bar, say

Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]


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
        seeds: Trainings of each learner.
        out: Folder of the runs, tables and figures.
        steps: Slots that each learner learns from. Default: its preset's.
        episodes: Test days. Default: up to 10,000.
        no_robustness: Skip the tests with other demand and elasticity.
        plain: Those of your entries that keep to the plain track's rules.
    """
    import sys

    from agents.benchmark.sweep import DEFAULT_ALGOS, DEFAULT_SCENARIOS, run_benchmark

    sys.path.append(str(Path.cwd()))  # for module:function
    settings: dict[str, Any] = {} if steps is None else {"steps": steps}
    with progress_bar("Benchmark") as update:
        result = run_benchmark(
            _split(scenarios) or DEFAULT_SCENARIOS,
            out,
            _split(algos) or DEFAULT_ALGOS,
            seeds=seeds,
            episodes=episodes,
            seed=seed,
            robustness=not no_robustness,
            scheduler=scheduler,
            workers=workers,
            force=force,
            progress=update,
            plain=_split(plain),
            allow_pickle=allow_pickle,
            **settings,
        )
    if as_json:
        print_json(result.to_dict() | {"folder": str(out)})
    else:
        names = {key: (key.capitalize(), "") for key in ("scenario", "algo", "track", "against")}
        scores = {key: (key.capitalize(), ".3f") for key in ("score", "low", "high")}
        rows = result.leaderboard.query("condition == 'nominal'").to_dict("records")
        no_interval = {"low": None, "high": None}
        print_table([row if row["runs"] > 1 else row | no_interval for row in rows], names | scores)
        say(*result.notes, *(f"Failed: {', '.join(map(str, f.values()))}" for f in result.failures), f"Results: {out}")
    return 1 if result.failures else 0


def _split(values: list[str] | None) -> list[str]:
    """Values may also be separated by commas."""
    return [part for value in values or () for part in ([value] if Path(value).exists() else value.split(","))]
