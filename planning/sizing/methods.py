"""Sizing by any method."""

import warnings
from dataclasses import replace
from typing import Literal, Self

from pydantic import model_validator

from evcs_gym.errors import InputError
from evcs_gym.scenario import Amount, Positive, ScenarioLike
from evcs_gym.simulator import Replay
from planning.sizing.budget import size_for_budget
from planning.sizing.charger_mix import MixOptions, size_charger_mix
from planning.sizing.fleet import FleetOptions, size_fleet
from planning.sizing.network import size_network
from planning.sizing.targets import NO_TARGETS, Targets
from planning.sizing.wait_limit import size_for_wait
from planning.solving.options import check_options
from planning.solving.results import Plan

_METHODS_OF = {
    "min_throughput": ("network", "charger-mix"),
    "max_wait_minutes": ("network", "wait-limit", "fleet"),
    "throughput": ("network",),
    "repair": ("network", "wait-limit", "charger-mix"),
    "time_limit": ("network", "fleet"),
    "mix": ("charger-mix",),
    "fleet": ("fleet",),
}


class SizeOptions(Targets):
    """The method of sizing, its targets and its settings.

    `charger-mix` uses only `min_throughput`, and `wait-limit` and `fleet` use only `max_wait_minutes`. An option that
    the method does not use gives a warning.

    Example:
        >>> SizeOptions(method="wait-limit", max_wait_minutes=5).targets().min_throughput
        0.0
    """

    method: Literal["network", "wait-limit", "charger-mix", "fleet"] = "network"
    """`network` meets both targets for the network as a whole. The others size each station for one target."""
    budget: Amount | None = None
    """For the method `network`: find the highest throughput that this sum buys, in place of `min_throughput`."""
    repair: bool = True
    """Add capacity until the simulation, and the replay of a log, meet the targets."""
    time_limit: Positive = 30.0
    """Seconds for the search."""
    mix: MixOptions = MixOptions()
    """The settings of the method `charger-mix`."""
    fleet: FleetOptions = FleetOptions()
    """The settings of the method `fleet`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.budget is not None and self.method != "network":
            raise ValueError("a budget needs the method 'network'; remove one of them")
        return self

    def targets(self) -> Targets:
        """Return the targets that the method promises to meet, for example to pass to `check_service`.

        A target that the method does not use is set so that every plan meets it, and so is the throughput when a
        budget decides it.
        """
        if self.method == "network":
            throughput = self.min_throughput if self.budget is None else 0
            return Targets(
                min_throughput=throughput, max_wait_minutes=self.max_wait_minutes, throughput=self.throughput
            )
        if self.method == "charger-mix":
            return NO_TARGETS.replace(min_throughput=round(1 - self._mix_options().max_blocking, 15))
        wait = self._fleet_options().max_wait_minutes if self.method == "fleet" else self.max_wait_minutes
        return NO_TARGETS.replace(max_wait_minutes=wait)

    def _mix_options(self) -> MixOptions:
        """Return `mix`, with `min_throughput` as its limit unless it has its own."""
        if "max_blocking" in self.mix.model_fields_set:
            return self.mix
        return self.mix.replace(max_blocking=round(1 - self.min_throughput, 15))

    def _fleet_options(self) -> FleetOptions:
        """Return `fleet`, with `max_wait_minutes` as its limit unless it has its own."""
        if "max_wait_minutes" in self.fleet.model_fields_set:
            return self.fleet
        return self.fleet.replace(max_wait_minutes=self.max_wait_minutes)


def size(
    scenario: ScenarioLike, options: SizeOptions | None = None, *, seed: int = 0, replay: Replay | None = None
) -> Plan:
    """Find the cheapest chargers and waiting places that meet service targets at the reference prices.

    The plan is checked in a simulation of running operation, and repaired if it misses a target there.

    Args:
        scenario: A Scenario, its file or a built-in id. Costs and limits on size are read from it.
        options: The method and its targets. By default the network admits 90% and waits 10 minutes in its worst slot.
        seed: Fixes the simulated drivers.
        replay: The sessions of a log, from `evcs_gym.Replay.from_log`. The targets must then hold for them too.

    Returns:
        The plan. Its table `service` sets each target beside the promised, simulated and replayed service. Its
        `summary` is a `SizingSummary`, or a `WaitSummary` or `FleetSummary` for those methods.

    Raises:
        InfeasibleError: If the sites have too little room for the targets.
        InputError: If the method does not apply to the scenario.

    Example:
        >>> plan = size("TwoStations", SizeOptions(min_throughput=0.95))
        >>> plan.facts["targets_met"], plan.tables["service"][0]["simulated"] >= 0.95
        (True, True)
    """
    options = options or SizeOptions()
    ignored = check_options(options, options.method, _METHODS_OF)
    if options.budget is not None and options.min_throughput != Targets().min_throughput:
        message = "The option min_throughput is ignored, as the budget decides the throughput; remove one of them."
        warnings.warn(message, stacklevel=2)
        ignored.append(message)
    plan = _size(scenario, options, seed, replay)
    return replace(plan, notes=(*plan.notes, *ignored))


def _size(scenario: ScenarioLike, options: SizeOptions, seed: int, replay: Replay | None) -> Plan:
    repair, seconds = options.repair, options.time_limit
    if options.method == "wait-limit":
        return size_for_wait(scenario, options.max_wait_minutes, repair=repair, seed=seed, replay=replay)
    if options.method == "charger-mix":
        return size_charger_mix(scenario, options._mix_options(), repair=repair, seed=seed, replay=replay)
    if options.method == "fleet":
        if replay is not None:
            raise InputError("the method 'fleet' makes its own demand, so a log cannot check it; leave the log out")
        return size_fleet(scenario, options._fleet_options(), seed=seed, time_limit=seconds)
    if options.budget is not None:  # this runs about ten searches, so each gets less time
        return size_for_budget(
            scenario, options.budget, options, repair=repair, seed=seed, time_limit=seconds / 3, replay=replay
        )
    return size_network(scenario, options, repair=repair, seed=seed, time_limit=seconds, replay=replay)
