"""Sizing by any method."""

from typing import Literal, Self

from pydantic import model_validator

from evcs_gym.scenario import ScenarioLike
from evcs_gym.scenario.fields import Amount, Positive
from planning.results import Plan
from planning.sizing.budget import size_for_budget
from planning.sizing.charger_mix import MixOptions, size_charger_mix
from planning.sizing.fleet import FleetOptions, size_fleet
from planning.sizing.network import size_network
from planning.sizing.queue_model import Targets
from planning.sizing.wait_limit import size_for_wait


class SizeOptions(Targets):
    """`charger-mix` takes its blocking limit from `min_throughput`; `wait-limit` and `fleet` use only the wait."""

    method: Literal["network", "wait-limit", "charger-mix", "fleet"] = "network"
    budget: Amount | None = None
    """network: find the highest throughput that this buys."""
    repair: bool = True
    """Add capacity until the simulation meets the targets."""
    time_limit: Positive = 30.0
    """Seconds for the search."""
    mix: MixOptions = MixOptions()
    fleet: FleetOptions = FleetOptions()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.budget is not None and self.method != "network":
            raise ValueError("a budget needs the method 'network'; remove one of them")
        return self


def size(scenario: ScenarioLike, options: SizeOptions | None = None, *, seed: int = 0) -> Plan:
    """The scenario with the cheapest chargers and waiting places that meet the targets, checked by simulation."""
    o = options or SizeOptions()
    if o.method == "wait-limit":
        return size_for_wait(scenario, o.max_wait_minutes, repair=o.repair, seed=seed)
    if o.method == "charger-mix":
        mix = (
            o.mix
            if "max_blocking" in o.mix.model_fields_set
            else o.mix.replace(max_blocking=round(1 - o.min_throughput, 15))
        )
        return size_charger_mix(scenario, mix, repair=o.repair, seed=seed)
    if o.method == "fleet":
        fleet = (
            o.fleet
            if "max_wait_minutes" in o.fleet.model_fields_set
            else o.fleet.replace(max_wait_minutes=o.max_wait_minutes)
        )
        return size_fleet(scenario, fleet, seed=seed, time_limit=o.time_limit)
    if o.budget is not None:
        return size_for_budget(scenario, o.budget, o, repair=o.repair, seed=seed, time_limit=o.time_limit / 3)
    return size_network(scenario, o, repair=o.repair, seed=seed, time_limit=o.time_limit)
