"""Running a study's stages for each case of its sweep."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from evcs_gym.data import read_prices, read_pv
from evcs_gym.errors import InputError, suggest
from evcs_gym.evaluation import Progress
from evcs_gym.executors import open_executor
from evcs_gym.files import PathLike, exclusive, read_bytes
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, load_scenario
from planning.economics import FlatPrices, Lifetime
from planning.grid import connect, load_feeder
from planning.results import Plan
from planning.siting import Sites, read_sites, site
from planning.siting.maps import Roads, roads_of
from planning.sizing import size, size_with_policy
from planning.sizing.price_aware import PolicySource, policy_for
from planning.solar import size_solar
from planning.study.description import Case, Study, load_study
from planning.study.outcome import CaseResult, StudyResult
from planning.study.relocation import relocate
from planning.study.stages import fit_stage, simulate_stage
from planning.study.store import Record, Store, digest, plan_of, record_of
from planning.study.writing import check_folder, write_outputs
from planning.traffic import RouteFlows, load_traffic

Policies = Callable[[str, Scenario], Policy] | Mapping[str, PolicySource]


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
    inputs, runs = _Inputs(study, policies), [_CaseRun(case) for case in study.cases]
    stages = [
        name
        for name in ("size", "price", "grid", "solar")
        if getattr(study, name) and (name != "price" or inputs.resizes)
    ]
    stages = ["relocate"] * bool(study.site.relocate_rounds) + stages + ["simulate"]
    with exclusive(folder), open_executor(scheduler, 0 if workers is None and len(runs) == 1 else workers) as executor:
        store = Store(folder / "stages", force)
        (folder / "stages").mkdir(exist_ok=True)
        start, records, reused = inputs.start(store)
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


def _run_stage(stage: str, runs: list[_CaseRun], inputs: "_Inputs", store: Store, executor: Executor) -> int:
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


class _Inputs:
    """Reads the study's files first, so that a bad one stops it at once and no worker needs them."""

    def __init__(self, study: Study, policies: Policies | None) -> None:
        self.study, self._policies, grid, solar, sites = study, policies, study.grid, study.solar, study.site.sites
        if study.price and policies is None:
            raise InputError("the study has a price stage; pass policies=agents.load_policy, or a mapping of your own")
        self.resizes = bool(study.price and study.price.resize)
        self._sites = read_sites(sites.file, sites.hints()) if sites else Sites()
        self._feeder = grid and load_feeder(grid.feeder.file, grid.feeder.hints())
        self._prices = read_prices(grid.prices.file, grid.prices.hints("price")) if grid and grid.prices else None
        self._pv = read_pv(solar.pv.file, solar.pv.hints("pv"), solar.pv_size_kw) if solar else None

    @cached_property
    def _flows(self) -> RouteFlows:
        assert self.study.traffic
        return load_traffic(self.study.traffic)

    @cached_property
    def _roads(self) -> Roads | None:
        return roads_of(self._flows) if self.study.traffic else None

    def start(self, store: Store) -> tuple[Scenario, dict[str, Record], int]:
        """The first scenario, the stage that made it, and whether that was reused."""
        study, options = self.study, self.study.site.replace(relocate_rounds=0)
        if study.scenario is not None:
            return load_scenario(study.scenario), {}, 0
        if study.log:
            fit = study.fit if "objective" in study.fit.model_fields_set else study.fit.replace(objective="profit")
            stage, files, settings, run = "fit", [study.log.file], (study.log, fit), partial(fit_stage, study.log, fit)
        elif traffic := study.traffic:
            files = [
                name
                for name in (traffic.net, traffic.trips, traffic.nodes, traffic.routes)
                if name and Path(name).is_file()
            ]
            stage, settings = "site", (traffic, options, self._sites, study.seed)  # type: ignore[assignment]
            run = partial(lambda: site(self._flows, options, self._sites, seed=study.seed))
        key = f"{stage}-{digest(settings, [read_bytes(name) for name in files])}"
        if (record := (kept := store.get(key))) is None:
            store.put(key, record := record_of(run))
        return Scenario.from_dict(record["scenario"]), {stage: record}, int(kept is not None)

    def _source(self, name: str | None, scenario: Scenario) -> PolicySource:
        """A named rule is made again for each candidate; a saved policy is used as it is."""
        if name is None or self._policies is None:
            return _lowest_prices
        if isinstance(self._policies, Mapping):
            if name not in self._policies:
                raise InputError(f"unknown policy {name!r}; {suggest(name, self._policies)}")
            return self._policies[name]
        policy = self._policies(name, scenario)
        return policy if hasattr(policy, "for_scenario") or Path(name).exists() else partial(self._policies, name)

    def job(self, stage: str, case: Case, scenario: Scenario) -> partial[Plan]:
        study, seed = self.study, self.study.seed
        lifetime = study.price.lifetime if study.price else Lifetime()
        if stage == "size" and study.size:
            return partial(size, scenario, study.size.replace(min_throughput=case.min_throughput), seed=seed)
        if stage in ("relocate", "price"):
            make = policy_for(
                self._source(
                    case.policy, scenario if scenario.objective == "grid" else scenario.replace(objective="profit")
                )
            )
            if stage == "price" and study.price:
                options = study.price.replace(policy="")
                return partial(size_with_policy, scenario, make, options, seed=seed)
            loop: dict[str, Any] = {
                "rounds": study.site.relocate_rounds,
                "growth": case.growth,
                "lifetime": lifetime,
                "seed": seed,
            }
            return partial(relocate, scenario, self._flows, study.site, self._sites, make, **loop)
        source = self._source(case.policy, scenario)
        policy = (
            source.for_scenario(scenario)
            if hasattr(source, "for_scenario")
            else source
            if isinstance(source, Policy)
            else source(scenario)
        )
        priced: dict[str, Any] = {"policy": policy if case.policy else None, "seed": seed}
        if stage == "grid":
            return partial(connect, scenario, self._feeder, self._prices, study.grid, **priced)
        if stage == "solar" and self._pv:
            return partial(size_solar, scenario, self._pv, study.solar, **priced)
        return partial(simulate_stage, scenario, policy, self._roads, lifetime, seed)


def _lowest_prices(scenario: Scenario) -> Policy:
    return FlatPrices(-np.ones(len(scenario.stations)))
