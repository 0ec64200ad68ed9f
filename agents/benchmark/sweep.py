"""Running a benchmark's jobs, and keeping each as it finishes."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from agents.benchmark import jobs
from agents.benchmark.entries import Entrant, Entry, enter
from agents.benchmark.scores import Benchmark, score
from agents.benchmark.writing import write_results
from agents.learning.settings import ALGOS, Settings
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.evaluation import Progress
from evcs_gym.io import PathLike, exclusive, file_name, storage, write_bytes
from evcs_gym.jobs import fingerprint, open_executor, run_jobs
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Purpose, seed_for

DEFAULT_SCENARIOS = ("TwoStations-v0", "TwoStationsCoupled-v0", "NguyenDupuis-v0", "Boulder-v0", "Shenzhen-v0")
_DEFAULT_POLICIES = ("random", "flat", "time-of-use", "queue-rule", "threshold", "generalist", "optimal", "model-based")
DEFAULT_ALGOS = (*ALGOS, *_DEFAULT_POLICIES, "plain-ppo")


@dataclass(frozen=True, eq=False)
class Job:
    """One piece of a benchmark that a worker can do alone."""

    labels: dict[str, Any]
    """The scenario, and either the condition or the algorithm and seed."""
    fingerprint: str | None
    """Identifies everything else that decides the result. Without one, the result is never reused."""
    run: Callable[[], dict[str, Any]]
    """Does the work, and returns the record to store."""

    def result_file(self, out: Path) -> Path:
        """Return the file in the benchmark's folder `out` that holds this job's result."""
        parts = [file_name(str(label)) for label in self.labels.values()]
        # File names lose some characters of the labels, so the labels go into the digest as well.
        digest = hashlib.sha256(f"{self.labels}{self.fingerprint}".encode()).hexdigest()[:12]
        return out / "runs" / "-".join([*parts, digest]) / "result.json"


def run_benchmark(
    scenarios: Sequence[ScenarioLike],
    out: PathLike,
    algos: Sequence[str] | Mapping[str, Entry] = DEFAULT_ALGOS,
    *,
    seeds: int | Sequence[int] = 5,
    episodes: int | None = None,
    seed: int = 0,
    robustness: bool = True,
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
    plain: Collection[str] = (),
    allow_pickle: bool = False,
    **settings: Any,
) -> Benchmark:
    """Score every algorithm on every scenario, and write the tables and figures into `out`.

    Args:
        scenarios: Scenarios, files or built-in ids.
        out: The folder for the results. A finished run in it is reused if its scenario, settings, code and weights
            are unchanged, and the result's `reused` and `notes` say so.
        algos: Learners, named policies, run folders or `module:function`. A mapping gives them labels, and may also
            hold policies and functions (scenario, seed) → policy.
        seeds: The number of trainings of each learner, which get the seeds 0, 1, …; or one number for each scenario.
        episodes: The number of test days. The default is up to 10,000, and fewer for large networks.
        seed: Chooses the test days, from a range that no ordinary seed reaches. See `Benchmark.test_seed`.
        robustness: Also test with other demand and elasticity than the policies were made for.
        scheduler: The address of a Dask scheduler that runs the jobs.
        workers: Without a scheduler, the number of local processes. The default is one a core; 0 uses this process.
        force: Run everything again, and reuse nothing.
        progress: Called with the jobs done and the jobs to do.
        plain: The labels of your entries that keep to the plain track's rules. Your others are listed as informed.
        allow_pickle: Accept SB3 zip files as entries. Loading one can run any code.
        settings: Overrides of the built-in learners' settings, such as `steps`.

    Returns:
        The scores. A job that fails is listed in its `failures`, and the others go on.

    Raises:
        InputError: If a scenario, an entry or an argument is wrong, or another run is using `out`.

    Example:
        >>> result = run_benchmark(["TwoStations"], "scores", ["queue-rule"], episodes=200, robustness=False, workers=0)
        >>> round(float(result.leaderboard["score"][0]), 1)
        0.8
    """
    for name, value in (("scenarios", scenarios), ("algos", algos), ("plain", plain)):
        if isinstance(value, str | Scenario):
            raise InputError(f"{option(name)} takes a list; put a single one in brackets")
    _check_settings(settings)
    networks = [load_scenario(scenario) for scenario in scenarios]
    folder = Path(out)
    entries = algos if isinstance(algos, Mapping) else {str(name): name for name in algos}
    counts = list(seeds) if isinstance(seeds, Sequence) else [seeds] * len(networks)
    _check(networks, entries, counts, episodes, plain)
    test_seed = seed_for(Purpose.BENCHMARK, seed)
    planned = []
    for network, count in zip(networks, counts, strict=True):
        entrants = {
            label: (enter(entry, network, settings, plain=label in plain, allow_pickle=allow_pickle), count)
            for label, entry in entries.items()
        }
        planned += plan_jobs(network, entrants, episodes, test_seed, robustness=robustness)
    with exclusive(folder), open_executor(scheduler, workers) as executor:
        benchmark = replace(run_planned(planned, folder, executor, force=force, progress=progress), test_seed=test_seed)
        write_results(benchmark, folder)
    return benchmark


def plan_jobs(
    scenario: Scenario,
    entrants: Mapping[str, tuple[Entrant, int]],
    episodes: int | None,
    test_seed: int,
    *,
    robustness: bool,
) -> list[Job]:
    """List the jobs that score entries on one scenario.

    Args:
        scenario: The network.
        entrants: By label, each entry and the number of seeds that it gets if it learns.
        episodes: The number of test days, or None for the default.
        test_seed: The simulator's seed of the test days.
        robustness: Whether to test under all conditions.
    """
    days = jobs.TestDays(jobs.default_episodes(scenario) if episodes is None else int(episodes), test_seed)
    conditions = tuple(jobs.CONDITIONS) if robustness else (jobs.NOMINAL,)
    planned = []
    for condition in conditions:
        measure = partial(jobs.measure_baselines, scenario, condition, days)
        planned.append(Job({"scenario": scenario.name, "condition": condition}, fingerprint(measure), measure))
    for label, (entrant, seeds) in entrants.items():
        run = partial(jobs.run_entry, scenario, entrant, days, conditions)
        identity = fingerprint(run)
        for seed in range(seeds if entrant.learns else 1):
            planned.append(Job({"scenario": scenario.name, "algo": label, "seed": seed}, identity, partial(run, seed)))
    return planned


def run_planned(
    planned: list[Job], folder: Path, executor: Executor, *, force: bool = False, progress: Progress | None = None
) -> Benchmark:
    """Run the jobs whose results are not in the folder yet, and score them all.

    Args:
        planned: From `plan_jobs`.
        folder: Where results are kept.
        executor: From `open_executor`.
        force: Whether to run all jobs, and reuse nothing.
        progress: Called with the jobs done and the jobs to do.
    """
    kept = [job for job in planned if not force and job.fingerprint and job.result_file(folder).exists()]
    results = {job: storage.read_json(job.result_file(folder), "scenario") | {"reused": True} for job in kept}
    waiting = [job for job in planned if job not in results]
    # The baselines come first and then one seed after another, so that an interrupted sweep has some of everything.
    waiting.sort(key=lambda job: ("algo" in job.labels, job.labels.get("seed", 0)))
    failures = []
    for done, (job, future) in enumerate(run_jobs(executor, {job: job.run for job in waiting}), 1):
        if error := future.exception():
            failures.append(job.labels | {"error": f"{type(error).__name__}: {error}"})
        else:
            results[job] = _keep(job.labels | future.result(), job.result_file(folder))
        if progress:
            progress(done, len(waiting))
    benchmark = score([results[job] for job in planned if job in results], failures)
    return replace(benchmark, notes=(*benchmark.notes, *_notes_on_reuse(planned, kept)), reused=len(kept))


def _check(
    networks: list[Scenario], labels: Collection[str], counts: list[int], episodes: int | None, plain: Collection[str]
) -> None:
    if not networks or not labels:
        raise InputError("a benchmark needs a scenario and an algorithm; give at least one of each")
    if len(counts) != len(networks) or min(counts) < 1:
        raise InputError(f"a benchmark needs at least 1 seed for each scenario; correct {option('seeds')}")
    if episodes is not None and episodes < 2:
        raise InputError(f"a benchmark needs at least 2 episodes; raise {option('episodes')}")
    if len({network.name for network in networks}) < len(networks):
        raise InputError("two scenarios have the same name; give each its own")
    for label in plain:
        if label not in labels:
            raise InputError(f"{option('plain')} names {label!r}, which is not an entry; {suggest(label, labels)}")


def _check_settings(settings: Collection[str]) -> None:
    """Refuse a misspelt argument. It would be taken for a setting, and be ignored if no built-in learner runs."""
    for name in settings:
        if name not in Settings.model_fields:
            known = [*inspect.signature(run_benchmark).parameters, *Settings.model_fields]
            raise InputError(f"{name!r} is neither an argument nor a learner's setting; {suggest(name, known)}")


def _keep(result: dict[str, Any], file: Path) -> dict[str, Any]:
    """Write a finished job's files. The result comes last, because it marks the job as done."""
    for name, content in result.pop("files", {}).items():
        write_bytes(file.with_name(Path(name).name), content)
    storage.write_json(file, result)
    return result


def _notes_on_reuse(planned: list[Job], kept: list[Job]) -> list[str]:
    def names(chosen: list[Job]) -> str:
        return ", ".join(dict.fromkeys(str(job.labels.get("algo", "the baselines")) for job in chosen))

    notes = []
    if kept:
        notes.append(
            f"Reused {len(kept)} of {len(planned)} results from an earlier run with the same inputs and code "
            f"({names(kept)}); {option('force', True)} runs them again"
        )
    if unidentified := [job for job in planned if job.fingerprint is None]:
        notes.append(f"Never reused, because a change to them could not be noticed: {names(unidentified)}")
    return notes
