"""Running a benchmark's jobs, and keeping each as it finishes."""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents.benchmark import jobs
from agents.benchmark.scores import Benchmark, score
from agents.benchmark.writing import write_results
from agents.budget import episodes_for
from agents.generalist.policy import OBJECTIVES, shipped
from agents.learning.settings import ALGOS, resolve
from agents.network_policy import NetworkPolicy
from agents.seeds import Purpose, seed_for
from evcs_gym import storage
from evcs_gym.errors import InputError
from evcs_gym.evaluation import Progress
from evcs_gym.executors import open_executor
from evcs_gym.files import PathLike, exclusive, file_name, write_bytes
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.scenario.toml_files import to_toml

DEFAULT_ALGOS = (*ALGOS, "random", "flat", "time-of-use", "queue-rule", "threshold", "generalist", "optimal")


@dataclass(frozen=True)
class _Job:
    labels: dict[str, Any]
    """Scenario, and condition or algorithm and seed."""
    identity: str
    """Everything else that decides the result."""
    function: Callable[..., dict[str, Any]]
    arguments: tuple[Any, ...]

    def folder(self, out: Path) -> Path:
        digest = hashlib.sha256(f"{self.labels}{self.identity}".encode()).hexdigest()[:12]
        return out / "runs" / "-".join([*(file_name(str(label)) for label in self.labels.values()), digest])


def run_benchmark(
    scenarios: Sequence[ScenarioLike],
    out: PathLike,
    algos: Sequence[str] | Mapping[str, jobs.Entry] = DEFAULT_ALGOS,
    *,
    seeds: int | Sequence[int] = 5,
    episodes: int | None = None,
    seed: int = 0,
    robustness: bool = True,
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Benchmark:
    """Score every algorithm on every scenario, and write the tables and figures into `out`.

    Args:
        scenarios: Scenarios, files or built-in ids.
        out: Finished runs in this folder are kept and not run again, unless `force`.
        algos: Learners, named policies, run folders or `module:function`. A mapping gives them labels, and may also
            hold policies and functions (scenario, seed) → policy.
        seeds: Trainings of each learner, with seeds 0, 1, …; or that number for each scenario.
        episodes: Test days; by default up to 10,000, fewer for large networks.
        seed: Of the test days.
        robustness: Also test with other demand and elasticity than the policies were made for.
        scheduler: Address of a Dask scheduler; by default `workers` local processes run the jobs.
        settings: Overrides of the built-in learners' settings, such as `steps`.
    """
    networks, folder = [load_scenario(scenario) for scenario in scenarios], Path(out)
    labelled = algos if isinstance(algos, Mapping) else {name: name for name in algos}
    entries = {label: jobs.resolve_entry(entry) for label, entry in labelled.items()}
    counts = list(seeds) if isinstance(seeds, Sequence) else [seeds] * len(networks)
    if (
        not entries
        or len(counts) != len(networks)
        or min(counts, default=0) < 1
        or (episodes is not None and episodes < 2)
    ):
        raise InputError(
            "a benchmark needs a scenario, an algorithm, at least 1 seed for each scenario and at least 2 episodes"
        )
    if len({network.name for network in networks}) < len(networks):
        raise InputError("two scenarios have the same name; give each its own")
    conditions = tuple(jobs.CONDITIONS) if robustness else (jobs.NOMINAL,)
    planned = []
    for network, count in zip(networks, counts, strict=True):
        test = jobs.Test(episodes or episodes_for(network, 1e7, 20, 10_000), seed_for(Purpose.TEST, seed), conditions)
        planned += _plan(network, entries, count, test, settings)

    with exclusive(folder):
        waiting = [job for job in planned if force or not (job.folder(folder) / "result.json").exists()]
        waiting.sort(key=lambda job: job.labels.get("seed", -1))  # an interrupted sweep has some of everything
        failures = _run(waiting, folder, scheduler, workers, progress)
        finished = [job.folder(folder) / "result.json" for job in planned]
        benchmark = score([storage.read_json(path, "scenario") for path in finished if path.exists()], failures)
        write_results(benchmark, folder)
    return benchmark


def _plan(
    scenario: Scenario, entries: dict[str, jobs.Entry], seeds: int, test: jobs.Test, settings: dict[str, Any]
) -> list[_Job]:
    days = f"{to_toml(scenario)}{test.episodes},{test.seed}"
    planned = [
        _Job({"scenario": scenario.name, "condition": c}, days, jobs.measure_yardstick, (scenario, c, test))
        for c in test.conditions
    ]
    for label, entry in entries.items():
        identity = f"{days}{test.conditions}{_fingerprint(entry, scenario, settings)}"
        for seed in range(seeds if jobs.is_learner(entry) else 1):
            labels = {"scenario": scenario.name, "algo": label, "seed": seed}
            planned.append(_Job(labels, identity, jobs.run_entry, (scenario, entry, seed, test, settings)))
    return planned


def _fingerprint(entry: jobs.Entry, scenario: Scenario, settings: dict[str, Any]) -> str:
    """Changes when the entry does, so that an edited algorithm or a retrained policy runs again."""
    if isinstance(entry, str):
        if entry == "generalist" and scenario.objective in OBJECTIVES:
            return shipped(scenario.objective).read_bytes().hex()
        return resolve(scenario, entry, "default", 0, settings).model_dump_json() if entry in ALGOS else entry
    if isinstance(entry, NetworkPolicy):
        return b"".join(array.tobytes() for layer in entry.layers for array in layer).hex()
    if inspect.isfunction(entry) and Path(entry.__code__.co_filename).is_file():
        return entry.__qualname__ + Path(entry.__code__.co_filename).read_bytes().hex()
    try:
        return pickle.dumps(entry).hex()
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(f"{entry!r} cannot be sent to a worker ({error}); enter a function that loads it") from None


def _run(
    waiting: list[_Job], out: Path, scheduler: str | None, workers: int | None, progress: Progress | None
) -> list[dict[str, Any]]:
    failures = []
    with open_executor(scheduler, workers) as executor:
        futures = {executor.submit(job.function, *job.arguments): job for job in waiting}
        for done, future in enumerate(as_completed(futures), 1):
            job = futures[future]
            if error := future.exception():
                failures.append(job.labels | {"error": f"{type(error).__name__}: {error}"})
            else:
                result = future.result()
                for name, content in result.pop("files", {}).items():
                    write_bytes(job.folder(out) / Path(name).name, content)
                storage.write_json(job.folder(out) / "result.json", job.labels | result)
            if progress:
                progress(done, len(waiting))
    return failures
