"""Running a study's stages for each case of its sweep."""

import warnings
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from evcs_gym.errors import InputError
from evcs_gym.evaluation import Progress
from evcs_gym.executors import open_executor
from evcs_gym.files import PathLike, exclusive
from evcs_gym.scenario import Scenario
from planning.results import Plan
from planning.study.description import Case, Study, load_study
from planning.study.inputs import Inputs, Policies
from planning.study.outcome import CaseResult, StudyResult
from planning.study.store import Record, Store, digest, plan_of, record_of
from planning.study.writing import check_folder, write_outputs


def run_study(
    study: Study | PathLike,
    out: PathLike,
    policies: Policies | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> StudyResult:
    """Run the stages, and write the plans, the tables and `report.html` into `out`.

    Args:
        study: A Study or its file.
        out: Stages finished in this folder are reused if their inputs are the same, unless `force`.
        policies: What the study's policy names mean: `agents.load_policy`, or a mapping from names to policies.
        scheduler: Address of a Dask scheduler; by default `workers` local processes run a sweep.
    """
    study, folder = study if isinstance(study, Study) else load_study(study), Path(out)
    check_folder(folder, force=force)
    store = Store(folder / "stages", force)
    inputs, runs = Inputs(study, policies, store), [_CaseRun(case) for case in study.cases]
    stages = [
        name
        for name in ("size", "price", "grid", "solar")
        if getattr(study, name) and (name != "price" or inputs.resizes)
    ]
    stages = ["relocate"] * bool(study.site.relocate_rounds) + stages + ["simulate"]
    with exclusive(folder), open_executor(scheduler, 0 if workers is None and len(runs) == 1 else workers) as executor:
        (folder / "stages").mkdir(exist_ok=True)
        start, records, reused = inputs.start()
        for run in runs:
            run.records, run.scenario = (
                dict(records),
                start if run.case.growth == 1 else start.scaled(demand=run.case.growth),
            )
        for done, stage in enumerate(stages, 1):
            if progress:
                progress(done, len(stages) + 1)
            reused += _run_stage(stage, [run for run in runs if not run.error], inputs, store, executor)
            if runs[0].error:
                raise runs[0].error
        cases = (
            CaseResult(
                run.case,
                {name: plan_of(record) for name, record in run.records.items()},
                str(run.error) if run.error else None,
            )
            for run in runs
        )
        result = StudyResult(study, folder, tuple(cases), reused, tuple(dict.fromkeys(runs[0].warnings)))
        write_outputs(result, {name: record["figures"] for name, record in runs[0].records.items()})
    if progress:
        progress(1, 1)
    return result


@dataclass(eq=False)
class _CaseRun:
    case: Case
    scenario: Scenario = field(init=False)
    records: dict[str, Record] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: BaseException | None = None

    def finish(self, stage: str, record: Record) -> None:
        self.records[stage], self.scenario = record, Scenario.from_dict(record["scenario"])


def _run_stage(stage: str, runs: list[_CaseRun], inputs: Inputs, store: Store, executor: Executor) -> int:
    """Cases with the same inputs share one job. Returns how many jobs were not needed."""
    jobs: dict[str, tuple[partial[Plan], list[_CaseRun]]] = {}
    for run in runs:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                job = inputs.job(stage, run.case, run.scenario)
            run.warnings = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
            jobs.setdefault(f"{stage}-{digest(job.args, job.keywords)}", (job, []))[1].append(run)
        except InputError as error:
            run.error = error
    futures = {}
    for key, (job, waiting) in jobs.items():
        if (record := store.get(key)) is None:
            futures[executor.submit(record_of, job)] = key
        for run in waiting if record else ():
            run.finish(stage, record or {})
    for future in as_completed(futures):
        if not (failure := future.exception()):
            store.put(futures[future], future.result())
        for run in jobs[futures[future]][1]:
            if failure:
                run.error = type(failure)(f"{stage}: {failure}") if isinstance(failure, InputError) else failure
            else:
                run.finish(stage, future.result())
    return len(jobs) - len(futures)
