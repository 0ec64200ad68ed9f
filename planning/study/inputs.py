"""A study's files and policies, and the job that each stage makes of them."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from evcs_gym import storage
from evcs_gym.data import read_prices, read_pv
from evcs_gym.errors import InputError, suggest
from evcs_gym.files import read_bytes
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
from planning.study.description import Case, Study
from planning.study.relocation import relocate
from planning.study.stages import fit_stage, simulate_stage
from planning.study.store import Record, Store, digest, record_of
from planning.traffic import RouteFlows, load_traffic
from planning.traffic.loading import load_roads

Policies = Callable[[str, Scenario], Policy] | Mapping[str, PolicySource]


class Inputs:
    """Reads the study's files first, so that a bad one stops it at once and no worker needs them."""

    def __init__(self, study: Study, policies: Policies | None, store: Store) -> None:
        self._store = store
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
        source = self.study.traffic
        assert source
        files = [
            read_bytes(name)
            for name in (source.net, source.trips, source.nodes, source.routes)
            if name and Path(name).is_file()
        ]
        path = self._store.folder / f"traffic-{digest(source, files)}.safetensors"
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

    @cached_property
    def _roads(self) -> Roads | None:
        return roads_of(self._flows) if self.study.traffic else None

    def start(self) -> tuple[Scenario, dict[str, Record], int]:
        """The first scenario, the stage that made it, and whether that was reused."""
        study, options = self.study, self.study.site.replace(relocate_rounds=0)
        if study.scenario is not None:
            return load_scenario(study.scenario), {}, 0
        if study.log:
            fit = study.fit if "objective" in study.fit.model_fields_set else study.fit.replace(objective="profit")
            stage, run, content = "fit", partial(fit_stage, study.log, fit), read_bytes(study.log.file)
        else:
            stage, run, content = "site", partial(site, self._flows, options, self._sites, seed=study.seed), b""
        key = f"{stage}-{digest(run.args, run.keywords, content)}"
        if (record := (kept := self._store.get(key))) is None:
            self._store.put(key, record := record_of(run))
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
