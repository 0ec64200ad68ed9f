"""Checking a plan against its service targets, by simulation and on the sessions of a log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evcs_gym.policy import Policy
from evcs_gym.scenario import WEEKDAYS, Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Replay
from planning.operation.running import episode_days, weekends_differ
from planning.operation.service_check import CHECK_DRIVERS, Counts, ServiceRow, replay_service, simulate_service
from planning.sizing.targets import Limit, Targets, binding_limits
from planning.solving.results import Check, Rows

_ROUNDING = 1e-9
_LIKE_DEMAND = 1.2  # the largest ratio between a log's demand and a scenario's that goes without remark


@dataclass(frozen=True, eq=False)
class Measurement:
    """The losses that one simulation, or one replay, shows for some limits.

    Attributes:
        counts: What was counted.
        limits: The limits.
        lenient: Whether a limit is missed only where its whole 95% interval lies beyond it.
    """

    counts: Counts
    limits: Sequence[Limit]
    lenient: bool = False

    @cached_property
    def _estimates(self) -> np.ndarray:
        estimates = [limit.estimate(self.counts) for limit in self.limits]
        return np.reshape(estimates, (len(self.limits), 2, self.counts.scenario.slots))

    @property
    def losses(self) -> np.ndarray:
        """The loss of each limit in each slot."""
        return self._estimates[:, 0]

    @property
    def margins(self) -> np.ndarray:
        """Half the width of each loss's 95% interval."""
        return self._estimates[:, 1]

    @cached_property
    def excess(self) -> np.ndarray:
        """How far each limit is missed in each slot. It is negative where there is room."""
        most = np.reshape([limit.most for limit in self.limits], (-1, 1))
        # QoS is judged for every station and slot, so chance alone would put some of them beyond their limit.
        lenient = np.reshape([self.lenient or limit.measure == "qos" for limit in self.limits], (-1, 1))
        return self.losses - most - _ROUNDING - np.where(lenient, np.nan_to_num(self.margins), 0)

    @property
    def met(self) -> bool:
        """Whether every limit holds in every slot."""
        return bool((self.excess <= 0).all())

    def worst(self, k: int) -> tuple[float, float]:
        """Return the measure of limit `k` in its worst slot, and half the width of its interval."""
        slot = self.losses[k].argmax()
        return float(self.limits[k].shown(self.losses[k, slot])), float(self.margins[k, slot])

    def check(self, k: int) -> Check:
        """Return the verdict on limit `k`."""
        limit, counts = self.limits[k], self.counts
        value, margin = self.worst(k)
        source = "the log's sessions replayed" if counts.replayed else f"{counts.episodes:,} episodes on end"
        interval = f", ± {margin:.2g}" if np.isfinite(margin) else ""
        detail = f"worst at {slot_name(counts, int(self.losses[k].argmax()))}{interval}; {source}"
        name = f"{limit.name}, replayed" if counts.replayed else limit.name
        return Check(name, limit.target, value, bool((self.excess[k] <= 0).all()), detail)


def slot_name(counts: Counts, slot: int) -> str:
    """Return the time at which a slot begins, with its day if an episode has several."""
    scenario = counts.scenario
    day, minutes = divmod(round(slot * scenario.slot_minutes), 1440)
    clock = f"{minutes // 60:02}:{minutes % 60:02}"
    weekday = (day + WEEKDAYS.index(scenario.first_day)) % 7
    if episode_days(scenario) <= 1:
        return clock
    if not counts.by_kind_of_day or scenario.days == 1:
        return f"{clock} on {WEEKDAYS[weekday].capitalize()}"
    if not weekends_differ(scenario):
        return clock
    return f"{clock} on weekends" if weekday >= 5 else f"{clock} on weekdays"


@dataclass(frozen=True, eq=False)
class ServiceCheck:
    """A plan's service beside its targets, as `check_service` returns it.

    Attributes:
        simulated: The measurement by simulation.
        replayed: The measurement on a log's sessions, if a log was given.

    Example:
        >>> check = check_service("TwoStations", Targets(min_throughput=0.9))
        >>> [(verdict.check, verdict.passed) for verdict in check.checks]
        [('network: throughput (first-try)', False), ('network: wait, minutes', True)]
        >>> check.failures[0].startswith("Missed: network: throughput")
        True
    """

    simulated: Measurement
    replayed: Measurement | None = None

    @property
    def measurements(self) -> list[Measurement]:
        """The measurements that were made."""
        return [self.simulated] if self.replayed is None else [self.simulated, self.replayed]

    @property
    def met(self) -> bool:
        """Whether every target holds in every slot, in the simulation and in the replay."""
        return all(measurement.met for measurement in self.measurements)

    @property
    def checks(self) -> tuple[Check, ...]:
        """The verdict on each target: first by simulation, and then in the replay."""
        return tuple(measured.check(k) for measured in self.measurements for k in range(len(measured.limits)))

    @property
    def failures(self) -> tuple[str, ...]:
        """A sentence for each target that is missed."""
        return tuple(
            f"Missed: {check.check} is {check.value:.3f} for a target of {check.limit:g} ({check.detail})."
            for check in self.checks
            if not check.passed
        )

    @property
    def rows(self) -> Rows:
        """The `records` as flat dictionaries."""
        return [record.row() for record in self.records()]

    def records(self, promised: Sequence[float] | None = None) -> list[ServiceRow]:
        """Return a row for each target, with its worst slot in the simulation and in the replay.

        Args:
            promised: What a method's own model gives for each target, to be shown beside those figures.
        """
        records = []
        for k, limit in enumerate(self.simulated.limits):
            replayed = self.replayed.worst(k) if self.replayed else ()
            promise = None if promised is None else float(promised[k])
            records.append(ServiceRow(limit.name, limit.target, promise, *self.simulated.worst(k), *replayed))
        return records

    def notes(self) -> list[str]:
        """Return sentences on how the service was measured, and on each target that is missed."""
        counts = self.simulated.counts
        notes = [f"Simulated figures are from {counts.episodes:,} episodes on end, after the queues have settled."]
        if counts.by_kind_of_day:
            notes.append(
                "Weekdays are pooled, and so are weekend days. A time of day with under 1% of the drivers an hour is "
                "pooled with the times around it."
            )
        if weekends_differ(counts.scenario) and counts.scenario.days % 7:
            notes.append(
                "An episode is not a whole number of weeks, so each slot's figure is a mean over weekdays and weekend "
                "days, and the busier kind may miss the targets. Set the scenario's days to 7 to check each kind."
            )
        if self.replayed:
            logged = self.replayed.counts.new.mean(axis=0).sum()
            expected = counts.new.mean(axis=0).sum()
            days = episode_days(counts.scenario)
            notes.append(
                f"Replayed figures are from {logged * self.replayed.counts.episodes:,.0f} sessions, with like days "
                f"pooled: {logged / days:,.1f} a day, beside the scenario's {expected / days:,.1f}."
            )
            if not logged / _LIKE_DEMAND <= expected <= logged * _LIKE_DEMAND:
                notes[-1] += " As these differ, check that the replay has the growth and the period of the scenario."
        return [*self.failures, *notes]


@dataclass(frozen=True, eq=False)
class Checker:
    """Checks plans of different sizes on the same drivers.

    Attributes:
        limits: What the plans must keep.
        seed: Fixes the simulated drivers.
        replay: The sessions of a log, on which the limits must hold too.
        lenient: Whether a simulated limit is missed only where its whole 95% interval lies beyond it.
        drivers: About how many drivers each simulation counts.
    """

    limits: Sequence[Limit]
    seed: int = 0
    replay: Replay | None = None
    lenient: bool = False
    drivers: float = CHECK_DRIVERS

    def __call__(self, scenario: Scenario, policy: Policy | None = None) -> ServiceCheck:
        """Check a plan under a policy, or at the reference prices."""
        return ServiceCheck(self.simulate(scenario, policy), self.replayed(scenario, policy))

    def simulate(self, scenario: Scenario, policy: Policy | None = None) -> Measurement:
        """Measure a plan by simulation."""
        counts = simulate_service(scenario, self.seed, self.drivers, policy=policy)
        return Measurement(counts, self.limits, self.lenient)

    def replayed(self, scenario: Scenario, policy: Policy | None = None) -> Measurement | None:
        """Measure a plan on the log's sessions. Returns None if there is no log."""
        if self.replay is None:
            return None
        return Measurement(replay_service(scenario, self.replay, self.seed, policy=policy), self.limits)


def check_service(
    scenario: ScenarioLike,
    targets: Targets | None = None,
    *,
    policy: Policy | None = None,
    seed: int = 0,
    replay: Replay | None = None,
) -> ServiceCheck:
    """Check a network against service targets in running operation.

    Args:
        scenario: A Scenario, its file or a built-in id.
        targets: The network's targets; by default 90% and 10 minutes. Those of stations and classes are checked too.
        policy: Sets the prices. By default they are the reference prices.
        seed: Fixes the drivers. With the seed that `size` had, they are the drivers that checked its plan.
        replay: The sessions of a log, on which the targets are checked as well.

    Returns:
        The verdict (`met`), the figures (`rows`, `checks`) and a sentence for each miss (`failures`).

    Raises:
        InputError: If every station is a competitor's, or the log does not fit the scenario.

    Example:
        >>> check_service("TwoStations", Targets(min_throughput=0.9)).met
        False
    """
    scenario = load_scenario(scenario)
    return Checker(binding_limits(scenario, targets or Targets()), seed, replay)(scenario, policy)
