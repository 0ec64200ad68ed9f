"""Adding chargers and waiting places to a plan until simulation, and a log's replay, show that it meets its targets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from evcs_gym.policy import Policy, PolicySource, policy_for
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Replay
from planning.costs import cost_notes, equipment_costs
from planning.sizing.checking import Checker, Measurement, ServiceCheck, slot_name
from planning.sizing.sizes import Records, resized, size_limits, sizes_of, station_records
from planning.sizing.targets import Targets, binding_limits, excess_by_station
from planning.solving.results import InfeasibleError, Plan, Record

_MOST_ROUNDS = 60
_REMEMBERED = 4  # the three trials of a round, and its choice
_ROUNDS_WITH_PLACES = 15  # later rounds only add chargers, so that places cannot come and go for ever
_GROWTH_FOR_SHARE_MISSED = 0.4  # a station is tried with this share of more chargers for each share of drivers missed


@dataclass(frozen=True)
class RepairSummary(Record):
    """What a repair changed.

    Attributes:
        capital_cost: The cost of the chargers and waiting places that it added.
        added_chargers: The chargers that it added.
        added_waiting_places: The waiting places that it added. Where waits were too long, it may have removed some.
        targets_met: Whether the repaired plan meets every target.

    Example:
        >>> RepairSummary(44_000, added_chargers=1, added_waiting_places=1, targets_met=True).capital_cost
        44000
    """

    capital_cost: float
    added_chargers: int
    added_waiting_places: int
    targets_met: bool


def repair_service(
    scenario: ScenarioLike,
    targets: Targets | None = None,
    *,
    policy: PolicySource | None = None,
    seed: int = 0,
    replay: Replay | None = None,
) -> Plan:
    """Add to a network until `check_service` passes with the same arguments. No charger is ever removed.

    Args:
        scenario: A Scenario, its file or a built-in id.
        targets: The network's targets; by default 90% and 10 minutes. Those of stations and classes hold too.
        policy: A policy, or a function that makes one for a scenario. By default prices are the reference prices.
        seed: Fixes the drivers.
        replay: The sessions of a log, on which the targets must hold as well.

    Returns:
        The repaired plan, whose `summary` is a `RepairSummary`. If the network already meets the targets, the plan
        holds it unchanged.

    Raises:
        InfeasibleError: If the sites have no room for what the targets need.
        InputError: If the policy was made for the present sizes only.

    Example:
        >>> quiet = load_scenario("TwoStations").replace_stations(arrivals_per_hour=[6], chargers=3, waiting_places=0)
        >>> plan = repair_service(quiet, Targets(min_throughput=0.85))
        >>> [station.waiting_places for station in plan.scenario.stations], plan.facts["targets_met"]
        ([1, 1], True)
    """
    scenario = load_scenario(scenario)
    checker = Checker(binding_limits(scenario, targets or Targets()), seed, replay)
    repaired, check = add_capacity(scenario, checker, None if policy is None else policy_for(policy))
    chargers, places = (sizes_of(repaired) - sizes_of(scenario)).sum(axis=0).tolist()
    cost = float(equipment_costs(repaired).sum() - equipment_costs(scenario).sum())
    records: Records = {"stations": station_records(repaired), "service": check.records(), "checks": check.checks}
    notes = (*check.notes(), *cost_notes(repaired))
    return Plan.of(repaired, "repair", None, RepairSummary(cost, chargers, places, check.met), records, notes)


def add_capacity(
    scenario: Scenario,
    checker: Checker,
    make_policy: Callable[[Scenario], Policy] | None = None,
    check: ServiceCheck | None = None,
    *,
    change_places: bool = True,
) -> tuple[Scenario, ServiceCheck]:
    """Repair a plan, and return it with its last check.

    Each round tries more chargers, one more waiting place and one fewer at all stations at once, on the same drivers.
    The changes that remove most of the excess for their cost are kept.

    Args:
        scenario: The plan.
        checker: Has the limits, the drivers and any log.
        make_policy: Makes the policy for each size. By default prices are the reference prices.
        check: The check of the plan as it is, if the caller has it already.
        change_places: Whether waiting places may change, as well as chargers.

    Raises:
        InfeasibleError: If the stations at fault have no room for another charger.
    """

    @lru_cache(maxsize=_REMEMBERED)
    def policy_of(plan: Scenario) -> Policy | None:
        return make_policy(plan) if make_policy else None

    @lru_cache(maxsize=_REMEMBERED)  # a round often chooses sizes that it has just tried
    def measure(plan: Scenario, *, replayed: bool) -> Measurement:
        method = checker.replayed if replayed else checker.simulate
        measurement = method(plan, policy_of(plan))
        assert measurement is not None
        return measurement

    def check_of(plan: Scenario) -> ServiceCheck:
        return ServiceCheck(measure(plan, replayed=False), measure(plan, replayed=True) if checker.replay else None)

    if check is None:
        check = check_of(scenario)
    rounds = 0
    while not check.met and rounds < _MOST_ROUNDS:
        failing = next(measurement for measurement in check.measurements if not measurement.met)
        measure_again = partial(measure, replayed=failing.counts.replayed)
        while not failing.met and rounds < _MOST_ROUNDS:  # the other measurement waits until this one passes
            scenario = _improved(scenario, failing, measure_again, change_places and rounds < _ROUNDS_WITH_PLACES)
            failing = measure_again(scenario)
            rounds += 1
        check = check_of(scenario)
    return scenario, check


class _Trial(NamedTuple):
    """Other sizes at all stations, and each station's change in the excess, (stations, limits, slots), and in cost."""

    sizes: np.ndarray
    effect: np.ndarray
    cost: np.ndarray


def _improved(
    scenario: Scenario, failing: Measurement, measure: Callable[[Scenario], Measurement], change_places: bool
) -> Scenario:
    """Change at most one thing at each station, until the measured effects should remove the excess."""
    sizes = sizes_of(scenario)
    low, high = size_limits(scenario)
    low, high = np.minimum(low, sizes), np.maximum(high, sizes)
    before = excess_by_station(failing.limits, failing.counts)
    trials = []
    for move in _moves(failing, sizes, change_places):
        tried = np.clip(sizes + move, low, high)
        if not np.array_equal(tried, sizes):
            plan = resized(scenario, tried)
            effect = excess_by_station(failing.limits, measure(plan).counts) - before
            trials.append(_Trial(tried, effect, np.maximum(equipment_costs(plan) - equipment_costs(scenario), 1e-9)))
    chosen = _best_changes(sizes, failing, trials)
    if np.array_equal(chosen, sizes):
        chosen[_most_at_fault(failing, before, sizes[:, 0] < high[:, 0]), 0] += 1
    return resized(scenario, chosen)


def _moves(failing: Measurement, sizes: np.ndarray, change_places: bool) -> list[np.ndarray]:
    """Return the changes to try: more chargers, one more place if drivers are lost, and one fewer if they wait."""
    misses = [(limit, row.max()) for limit, row in zip(failing.limits, failing.excess, strict=True) if row.max() > 0]
    share_missed = max((excess for limit, excess in misses if not limit.on_wait), default=0)
    more_chargers = np.ceil(_GROWTH_FOR_SHARE_MISSED * share_missed * sizes[:, 0]).clip(1).astype(int)
    moves = [np.outer(more_chargers, (1, 0))]
    if change_places and share_missed > 0:
        moves.append(np.array((0, 1)))
    if change_places and any(limit.on_wait for limit, _ in misses):
        moves.append(np.array((0, -1)))
    return moves


def _best_changes(sizes: np.ndarray, failing: Measurement, trials: list[_Trial]) -> np.ndarray:
    """Take one station's change from one trial at a time, the one that removes most excess for its cost."""
    scale = np.array([[limit.scale] for limit in failing.limits])
    chosen = sizes.copy()
    excess = failing.excess
    available = np.array([(trial.sizes != sizes).any(axis=1) for trial in trials])  # (trials, stations)
    while available.any() and (left := (excess.clip(0) / scale).sum()) > 0:
        after = np.array([((excess + trial.effect).clip(0) / scale).sum(axis=(1, 2)) for trial in trials])
        relief = np.where(available, (left - after) / np.array([trial.cost for trial in trials]), 0)
        k, i = np.unravel_index(relief.argmax(), relief.shape)
        if relief[k, i] <= 0:
            break
        chosen[i] = trials[k].sizes[i]
        excess = excess + trials[k].effect[i]
        available[:, i] = False
    return chosen


def _most_at_fault(failing: Measurement, parts: np.ndarray, has_room: np.ndarray) -> int:
    """Return the station that adds most to the worst excess and has room for a charger.

    This is for a round in which no trial showed a gain, which happens on a short log.
    """
    k, slot = _worst_miss(failing)
    blame = np.where(has_room, parts[:, k, slot], 0)
    if blame.max() <= 0:
        raise no_room_error(failing)
    return int(blame.argmax())


def _worst_miss(failing: Measurement) -> tuple[int, int]:
    """Return the limit and the slot with the largest excess, relative to the limit."""
    scale = np.array([[limit.scale] for limit in failing.limits])
    return divmod(int((failing.excess / scale).argmax()), failing.excess.shape[1])


def no_room_error(failing: Measurement) -> InfeasibleError:
    """Return the error that names the limit which is missed most, and the station that needs more room."""
    k, slot = _worst_miss(failing)
    limit, counts = failing.limits[k], failing.counts
    worst = counts.scenario.stations[int(limit.excess_by_station(counts)[:, slot].argmax())]
    remedy = "add to its charger_types" if worst.charger_types else "raise its site.max_chargers or site.max_power_kw"
    return InfeasibleError(
        f"{limit.name} cannot reach {limit.target:g}{' in the replay' if counts.replayed else ''}: it is "
        f"{limit.shown(failing.losses[k, slot]):.3g} at {slot_name(counts, slot)} with {worst.chargers} chargers at "
        f"{worst.name!r}; relax the target, or {remedy}"
    )
