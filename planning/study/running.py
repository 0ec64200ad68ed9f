"""Running a study's stages for each case of its sweep."""

from __future__ import annotations

import warnings
from collections import defaultdict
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
from planning.study.outcome import CaseResult, StudyResult, failures
from planning.study.policies import Policies
from planning.study.store import Store, Stored, plan_of, run_planner, stage_key, user_warnings
from planning.study.wording import rollout_warnings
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
        Every case's plans, checks and appraisal. A case of the sweep that has no plan has an `error`. A failed check
        raises no error: it leads the result's `warnings`, and the case's `checks_passed` is false.

    Raises:
        InputError: If an input is bad, or no plan meets the limits for the study's own values.

    Example:
        >>> result = run_study(Study(scenario="TwoStations", size={"min_throughput": 0.9}), "study")
        >>> result.rows[0]["checks_passed"], result.report.name
        (True, 'report.html')
    """
    if not isinstance(study, Study):
        study = load_study(study)
    folder = Path(out)
    check_folder(folder, force=force)
    store = Store(folder / "stages", force)
    with advising("toml"):
        inputs = Inputs(study, policies, store)
    runs = [_CaseRun(case) for case in study.cases]
    stages = inputs.stages
    if workers is None and len(runs) == 1:
        workers = 0
    with exclusive(folder), open_executor(scheduler, workers) as executor:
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
        own = runs[0]
        cases = tuple(run.result() for run in runs)
        result = StudyResult(study, folder, cases, reused, _warnings(study, own, cases), tuple(own.reused))
        write_outputs(result, {stage: stored["images"] for stage, stored in own.stages.items()})
    if progress:
        progress(1, 1)
    return result


@dataclass(eq=False)
class _CaseRun:
    """How far one case has got: its finished stages, the scenario that they left, and any error that stopped it."""

    case: Case
    scenario: Scenario = field(init=False)
    stages: dict[str, Stored] = field(default_factory=dict)
    plans: dict[str, Plan] = field(default_factory=dict)
    reused: list[str] = field(default_factory=list)
    policy_warnings: list[str] = field(default_factory=list)
    error: BaseException | None = None

    def finish(self, stage: str, stored: Stored, *, reused: bool) -> None:
        self.stages[stage] = stored
        self.plans[stage] = plan_of(stored)
        self.scenario = self.plans[stage].scenario
        if reused:
            self.reused.append(stage)

    def result(self) -> CaseResult:
        return CaseResult(self.case, self.plans, str(self.error) if self.error else None)


def _warnings(study: Study, own: _CaseRun, cases: tuple[CaseResult, ...]) -> tuple[str, ...]:
    found = [*failures(cases), *rollout_warnings(cases[0]), *conflicts(study)]
    if appraisal := cases[0].appraisal:
        found += appraisal.warnings
    for stage, stored in own.stages.items():
        # These stages also try plans that they reject, and a policy may warn about each of them.
        if stage not in ("price", "relocate", "simulate"):
            found += stored["warnings"]
    return tuple(dict.fromkeys(found + own.policy_warnings))


def _start(runs: list[_CaseRun], inputs: Inputs, store: Store) -> tuple[Scenario, int]:
    """Return the scenario that all cases start from, and how many stages were reused for it."""
    reused = False
    if first := inputs.first_job():
        stage, job, key = first
        stored = store.get(key)
        reused = stored is not None
        if stored is None:
            stored = run_planner(job)
            store.put(key, stored)
        for run in runs:
            run.finish(stage, stored, reused=reused)
    return inputs.first_scenario(runs[0].plans), int(reused)


def _run_stage(stage: str, runs: list[_CaseRun], inputs: Inputs, store: Store, executor: Executor) -> int:
    """Run one stage for every case, and return how many jobs were reused. Cases with the same inputs share a job."""
    jobs: dict[str, partial[Plan]] = {}
    waiting: dict[str, list[_CaseRun]] = defaultdict(list)
    for run in runs:
        try:
            with warnings.catch_warnings(record=True) as caught, advising("toml"):
                warnings.simplefilter("always", UserWarning)
                job = inputs.job(stage, run.case, run.scenario, run.plans)
        except InputError as error:
            run.error = error
            continue
        run.policy_warnings = user_warnings(caught)  # the last stage's are about the final plan
        key = stage_key(stage, job)
        jobs[key] = job
        waiting[key].append(run)

    unfinished = {}
    for key, job in jobs.items():
        if (stored := store.get(key)) is None:
            unfinished[key] = partial(run_planner, job)
        else:
            for run in waiting[key]:
                run.finish(stage, stored, reused=True)

    for key, future in run_jobs(executor, unfinished):
        if (problem := future.exception()) is None:
            store.put(key, future.result())
            for run in waiting[key]:
                run.finish(stage, future.result(), reused=False)
        else:
            for run in waiting[key]:
                run.error = type(problem)(f"{stage}: {problem}") if isinstance(problem, InputError) else problem
    return len(jobs) - len(unfinished)
