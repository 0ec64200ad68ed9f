"""Running a study's stages for each case of its sweep."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from evcs_gym.errors import InputError, advising
from evcs_gym.evaluation import Progress
from evcs_gym.io import PathLike, exclusive
from evcs_gym.jobs import open_executor, run_jobs
from evcs_gym.scenario import Scenario
from planning.solving.results import Plan
from planning.study.costs import conflicts
from planning.study.description import Case, Study, load_study
from planning.study.inputs import Inputs
from planning.study.outcome import CaseResult, StudyResult
from planning.study.policies import Policies
from planning.study.store import Store, Stored, plan_of, run_planner, stage_key, user_warnings
from planning.study.wording import failure, rollout_warnings
from planning.study.writing import check_folder, write_outputs

_STAGES = ("fit", "site", "relocate", "size", "price", "grid", "solar", "simulate")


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
    """Run a study's stages, check and appraise the final plan, and write the plans, tables and report.

    Args:
        study: A Study or its file.
        out: The folder to write. Stages finished in it earlier are reused if their inputs are the same.
        policies: What the study's policy names mean: `agents.load_policy`, or a mapping from names to policies.
        scheduler: The address of a Dask scheduler. By default local processes run a sweep.
        workers: How many local processes to use. With 0, everything runs in this process.
        force: Run finished stages again.
        progress: Is called with the stages done and their number.

    Returns:
        Every case's plans, checks and appraisal. A case of the sweep that fails has an `error`.

    Raises:
        InputError: If an input is bad, or no plan meets the limits for the study's own values.

    Example:
        >>> result = run_study(Study(scenario="TwoStations", size={"min_throughput": 0.9}), "study")
        >>> result.rows[0]["checks_passed"], result.report.name
        (True, 'report.html')
    """
    study, folder = study if isinstance(study, Study) else load_study(study), Path(out)
    check_folder(folder, force=force)
    store = Store(folder / "stages", force)
    with advising("toml"):
        inputs = Inputs(study, policies, store)
    runs, stages = [_CaseRun(case) for case in study.cases], inputs.stages
    with exclusive(folder), open_executor(scheduler, 0 if workers is None and len(runs) == 1 else workers) as executor:
        (folder / "stages").mkdir(exist_ok=True)
        with advising("toml"):
            start, reused = _start(runs, inputs, store)
        for run in runs:
            run.scenario = start if run.case.growth == 1 else start.scaled(demand=run.case.growth)
        for done, stage in enumerate(stages, 1):
            if progress:
                progress(done, len(stages) + 1)
            reused += _run_stage(stage, [run for run in runs if not run.error], inputs, store, executor)
            if runs[0].error:
                raise runs[0].error
        own, cases = runs[0], tuple(run.result() for run in runs)
        result = StudyResult(study, folder, cases, reused, _warnings(study, own, cases[0]), tuple(own.reused))
        write_outputs(result, {stage: stored["images"] for stage, stored in own.stages.items()})
    if progress:
        progress(1, 1)
    return result


@dataclass(eq=False)
class _CaseRun:
    case: Case
    scenario: Scenario = field(init=False)
    stages: dict[str, Stored] = field(default_factory=dict)
    reused: list[str] = field(default_factory=list)
    policy_warnings: list[str] = field(default_factory=list)
    error: BaseException | None = None

    def finish(self, stage: str, stored: Stored, *, reused: bool) -> None:
        self.stages[stage], self.scenario = stored, Scenario.from_dict(stored["scenario"])
        if reused:
            self.reused.append(stage)

    def result(self) -> CaseResult:
        plans = {stage: plan_of(self.stages[stage]) for stage in _STAGES if stage in self.stages}
        return CaseResult(self.case, plans, str(self.error) if self.error else None)


def _warnings(study: Study, run: _CaseRun, result: CaseResult) -> tuple[str, ...]:
    failures = [failure(check) for check in result.checks if not check.passed]
    of_appraisal = result.appraisal.warnings if result.appraisal else ()
    # The price stage and the relocation also try plans that they reject, and a policy may warn about each of them.
    kept = [stage for stage in run.stages if stage not in ("price", "relocate", "simulate")]
    of_stages = [message for stage in kept for message in run.stages[stage]["warnings"]]
    return tuple(
        dict.fromkeys(
            [*failures, *rollout_warnings(result), *conflicts(study), *of_appraisal, *of_stages, *run.policy_warnings]
        )
    )


def _start(runs: list[_CaseRun], inputs: Inputs, store: Store) -> tuple[Scenario, int]:
    """Return the scenario that all cases start from, and 1 if the stage that makes it was reused."""
    kept = None
    if first := inputs.first_job():
        stage, job, key = first
        stored = kept = store.get(key)
        if stored is None:
            store.put(key, stored := run_planner(job))
        for run in runs:
            run.finish(stage, stored, reused=kept is not None)
    return inputs.first_scenario(runs[0].result().plans), int(kept is not None)


def _run_stage(stage: str, runs: list[_CaseRun], inputs: Inputs, store: Store, executor: Executor) -> int:
    """Run one stage for every case, and return how many jobs were reused. Cases with the same inputs share a job."""
    jobs: dict[str, tuple[partial[Plan], list[_CaseRun]]] = {}
    for run in runs:
        try:
            with warnings.catch_warnings(record=True) as caught, advising("toml"):
                warnings.simplefilter("always", UserWarning)
                job = inputs.job(stage, run.case, run.scenario, run.result().plans)
            run.policy_warnings = user_warnings(caught)
            jobs.setdefault(stage_key(stage, job), (job, []))[1].append(run)
        except InputError as error:
            run.error = error
    unfinished = {}
    for key, (job, waiting) in jobs.items():
        if (stored := store.get(key)) is None:
            unfinished[key] = partial(run_planner, job)
            continue
        for run in waiting:
            run.finish(stage, stored, reused=True)
    for key, future in run_jobs(executor, unfinished):
        if not (problem := future.exception()):
            store.put(key, future.result())
        for run in jobs[key][1]:
            if problem:
                run.error = type(problem)(f"{stage}: {problem}") if isinstance(problem, InputError) else problem
            else:
                run.finish(stage, future.result(), reused=False)
    return len(jobs) - len(unfinished)
