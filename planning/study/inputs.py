"""A study's files and policies, and the job that each stage makes of them."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Literal, TypeVar

from evcs_gym import Replay
from evcs_gym.data import ChargingLog, read_log, read_prices, read_pv
from evcs_gym.errors import InputError
from evcs_gym.io import storage
from evcs_gym.jobs import fingerprint
from evcs_gym.policy import Policy, policy_on
from evcs_gym.scenario import Scenario, Table, load_scenario
from planning.appraisal.appraising import planned_prices
from planning.grid import GridOptions, connect, load_feeder
from planning.operation.running import todays_prices
from planning.siting import SiteOptions, Sites, read_sites, site
from planning.siting.maps import roads_of
from planning.sizing import PriceAwareOptions, Targets, size
from planning.solar import SolarOptions, size_solar
from planning.solving.results import Plan
from planning.study.costs import merged, study_costs, without_conflicts
from planning.study.description import RELOCATABLE, Case, Study
from planning.study.final import Promises, final_stage
from planning.study.fitting import fit_stage
from planning.study.policies import Policies, policy_maker
from planning.study.pricing import has_planned_prices, price_stage, without_planned_prices
from planning.study.relocation import relocate
from planning.study.store import Store, stage_key
from planning.town import Town, load_town
from planning.town.loading import is_plain_traffic
from planning.traffic import RouteFlows, load_traffic
from planning.traffic.loading import load_roads

T = TypeVar("T", bound=Table)


class Inputs:
    """A study's files and policies, from which it makes each stage's job.

    The files are read first, so that a bad one stops the study at once and no worker needs them.
    """

    def __init__(self, study: Study, policies: Policies | None, store: Store) -> None:
        self.study = without_conflicts(study)
        self._policies = policies
        self._store = store
        grid, solar, sites = study.grid, study.solar, study.site.sites
        if study.price and policies is None:
            raise InputError("the study has a price stage; pass policies=agents.load_policy, or a mapping of your own")
        self._log: ChargingLog | None = read_log(study.log.file, study.log.hints()) if study.log else None
        self._sites = read_sites(sites.file, sites.hints()) if sites else Sites()
        self._feeder = load_feeder(grid.feeder.file, grid.feeder.hints()) if grid else None
        self._prices = read_prices(grid.prices.file, grid.prices.hints("price")) if grid and grid.prices else None
        self._pv = read_pv(solar.pv.file, solar.pv.hints("pv"), solar.pv_size_kw) if solar else None

    @property
    def stages(self) -> list[str]:
        """The stages after the first scenario, in the order in which they run.

        PV for the highest NPV is one decision with the connection, so the grid stage makes it. PV for
        self-sufficiency comes before the grid stage, which then connects it.
        """
        study = self.study
        stages = []
        if study.site.relocate_rounds:
            stages.append("relocate")
        if study.size:
            stages.append("size")
        if study.price and (self._resizes or study.price.allow_flat):
            stages.append("price")
        if study.solar and not self._grid_sizes_pv:
            stages.append("solar")
        if study.grid:
            stages.append("grid")
        return [*stages, "simulate"]

    def first_job(self) -> tuple[str, partial[Plan], str] | None:
        """Return the stage that makes the first scenario: its name, its job, and the key under which it is kept.

        There is none if the study gives a scenario.
        """
        study = self.study
        if self._log:
            fit = study.fit if "objective" in study.fit.model_fields_set else study.fit.replace(objective="profit")
            tariffs = (study.tariffs.file, study.tariffs.hints("price")) if study.tariffs else (None, None)
            job = partial(fit_stage, self._log, fit, *tariffs)
            return "fit", job, stage_key("fit", job)
        if source := study.traffic:
            options = own_fields(SiteOptions, study.site).replace(costs=study_costs(study, study.site.costs))
            job = partial(site, self._area, options, self._sites, seed=study.seed)
            return "site", job, stage_key("site", job, [source, source.files, options, self._sites, study.seed])
        return None

    def first_scenario(self, plans: Mapping[str, Plan]) -> Scenario:
        """Return the scenario that all cases start from, with every price that the study gives written into it."""
        study = self.study
        if "site" in plans:
            scenario = plans["site"].scenario
            movable = plans["site"].method in RELOCATABLE and isinstance(self._area, RouteFlows)
            if study.site.relocate_rounds and (not movable or self._sites.places):
                raise InputError(
                    "site.relocate_rounds needs flow-capture or refuelling on a road network with trips, and no sites "
                    "given by coordinates; choose such a method, or remove relocate_rounds"
                )
        else:
            scenario = plans["fit"].scenario if "fit" in plans else load_scenario(study.scenario or "")
            scenario = scenario.replace(costs=study_costs(study, scenario.costs))
        if study.price:  # the study chooses the prices, in place of any that an earlier plan left in the scenario
            scenario = without_planned_prices(scenario)
        return scenario.replace(energy=merged(scenario.energy, study.energy))

    def job(self, stage: str, case: Case, scenario: Scenario, plans: Mapping[str, Plan]) -> partial[Plan]:
        """Return the job of one stage for one case, from the scenario and the plans that the earlier stages left."""
        study, seed = self.study, self.study.seed
        if stage == "relocate":
            return self._relocation_job(case, scenario)
        if stage == "size" and study.size:
            options = study.size.replace(min_throughput=case.min_throughput)
            return partial(size, scenario, options, seed=seed, replay=self._replay(case, scenario))
        if stage == "price":
            return self._price_job(case, scenario, plans)
        # The final stage makes the policy itself, but making it here gives the warnings about the final plan.
        make = None if has_planned_prices(scenario) else self._maker(case, scenario)
        policy = make(scenario) if make else planned_prices(scenario)
        if stage == "solar" and self._pv:
            return partial(size_solar, scenario, self._pv, self._solar, policy=policy, seed=seed)
        if stage == "grid":
            job = partial(connect, scenario, self._feeder, self._prices, self._grid, policy=policy, seed=seed)
            return partial(job, pv=self._pv, solar=self._solar) if self._grid_sizes_pv else job
        roads = roads_of(self._area) if study.traffic else None
        site_tables = plans["site"].tables if study.traffic else None
        return partial(final_stage, scenario, make, self._promises(case, scenario, plans), roads, site_tables, seed)

    def _relocation_job(self, case: Case, scenario: Scenario) -> partial[Plan]:
        study = self.study
        assert isinstance(self._area, RouteFlows)
        make = self._maker(case, _for_profit(scenario), resizing=True) or todays_prices
        job = partial(relocate, scenario, self._area, study.site, self._sites, make)
        return partial(job, rounds=study.site.relocate_rounds, growth=case.growth, seed=study.seed)

    def _price_job(self, case: Case, scenario: Scenario, plans: Mapping[str, Plan]) -> partial[Plan]:
        study, price = self.study, self.study.price
        assert price
        make = self._maker(case, _for_profit(scenario) if self._resizes else scenario, resizing=self._resizes)
        assert make
        sizes: Literal["free", "at-least", "fixed"]
        if not self._resizes:
            sizes = "fixed"
            make = partial(policy_on, make(scenario))  # the sizes stay, so the policy is made only once
        elif study.size and not price.shrink:
            sizes = "at-least"
        else:
            sizes = "free"
        options = own_fields(PriceAwareOptions, price)
        job = partial(price_stage, scenario, make, options, self._targets(case, plans), self._replay(case, scenario))
        return partial(job, sizes=sizes, allow_flat=price.allow_flat, seed=study.seed)

    def _promises(self, case: Case, scenario: Scenario, plans: Mapping[str, Plan]) -> Promises:
        sizing, price = self.study.size, self.study.price
        return Promises(
            targets=self._targets(case, plans),
            also_at_todays_prices=not (price and self._resizes and price.shrink),
            may_add_capacity=bool(sizing and sizing.repair and sizing.budget is None),
            budget=sizing.budget if sizing else None,
            qos_tolerance=price.qos_tolerance if price and self._resizes else None,
            replay=self._replay(case, scenario),
            feeder=self._feeder,
            grid=self._grid,
            pv=self._pv,
        )

    def _targets(self, case: Case, plans: Mapping[str, Plan]) -> Targets | None:
        """Return what the size stage promised. With a budget, that is the throughput that the budget bought."""
        if (sizing := self.study.size) is None:
            return None
        targets = sizing.replace(min_throughput=case.min_throughput).targets()
        if sizing.budget is None:
            return targets
        return targets.replace(min_throughput=plans["size"].summary.best_throughput)

    def _maker(self, case: Case, scenario: Scenario, *, resizing: bool = False) -> Callable[[Scenario], Policy] | None:
        if case.policy is None or self._policies is None:
            return None
        return policy_maker(self._policies, case.policy, scenario, resizing=resizing)

    def _replay(self, case: Case, scenario: Scenario) -> Replay | None:
        """Return the log's sessions of the fitted period at the case's demand, if the study has targets for them."""
        sizing, fitted = self.study.size, scenario.fitted
        if self._log is None or sizing is None or sizing.method == "fleet":
            return None
        period = {"first": fitted.first, "until": fitted.until} if fitted else {}
        return Replay.from_log(self._log, scenario, growth=self.study.fit.growth * case.growth, **period)

    @property
    def _resizes(self) -> bool:
        """Whether the price stage may change sizes. It may not where a budget or a choice of chargers has set them."""
        sizing, price = self.study.size, self.study.price
        settled = sizing is not None and (sizing.budget is not None or sizing.method in ("charger-mix", "fleet"))
        return bool(price and price.resize and not settled)

    @property
    def _solar(self) -> SolarOptions | None:
        return own_fields(SolarOptions, self.study.solar) if self.study.solar else None

    @property
    def _grid_sizes_pv(self) -> bool:
        return bool(self.study.grid and self.study.solar and self.study.solar.method == "npv")

    @cached_property
    def _grid(self) -> GridOptions | None:
        """The options of `connect`. The season is `year` by default, as the ledger applies the prices all year."""
        if (grid := self.study.grid) is None:
            return None
        options = own_fields(GridOptions, grid)
        return options if "season" in grid.model_fields_set else options.replace(season="year")

    @cached_property
    def _area(self) -> RouteFlows | Town:
        """The town, or the traffic on the road network. Assigned traffic is kept with the finished stages."""
        source = self.study.traffic
        assert source
        if not is_plain_traffic(source):
            return load_town(source)
        path = self._store.folder / f"traffic-{fingerprint(load_traffic, source, source.files)}.safetensors"
        if path.exists() and not self._store.force:
            arrays, notes = storage.read_arrays(path)
            return RouteFlows(load_roads(source)[0], arrays["starts"], arrays["links"], arrays["flows"], **notes)
        flows = load_traffic(source)
        storage.write_arrays(
            path,
            {name: getattr(flows, name) for name in ("starts", "links", "flows")},
            {"gap": flows.gap, "method": flows.method},
        )
        return flows


def own_fields(kind: type[T], stage: Table) -> T:
    """Return a planner's options from a stage's table, without the fields that only a study has."""
    return kind.from_dict({name: getattr(stage, name) for name in stage.model_fields_set if name in kind.model_fields})


def _for_profit(scenario: Scenario) -> Scenario:
    return scenario if scenario.objective == "grid" else scenario.replace(objective="profit")
