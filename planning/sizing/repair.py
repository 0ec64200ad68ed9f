"""Adding chargers and waiting places to a plan until simulation, and a log's replay, show that it meets its targets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from evcs_gym.policy import Policy, PolicySource, policy_for
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Replay
from planning.costs import cost_notes, equipment_costs
from planning.sizing.checking import Checker, Measurement, ServiceCheck, slot_name
from planning.sizing.sizes import Records, resized, size_limits, sizes_of, station_records
from planning.sizing.targets import Targets, limits_of
from planning.solving.results import InfeasibleError, Plan, Record

_MOST_ROUNDS = 60


@dataclass(frozen=True)
class RepairSummary(Record):
    """What a repair changed.

    Attributes:
        capital_cost: The cost of the chargers and waiting places that it added.
        added_chargers: The chargers that it added.
        added_waiting_places: The waiting places that it added. Where waits were too long, it may have removed some.
        targets_met: Whether the repaired plan meets every target.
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
        The repaired plan. If the network already meets the targets, the plan holds it unchanged.

    Raises:
        InfeasibleError: If the sites have no room for what the targets need.
        InputError: If the policy was made for the present sizes only.

    Example:
        >>> plan = repair_service("TwoStations", Targets(min_throughput=0.7))
        >>> plan.facts["added_chargers"] > 0, plan.facts["targets_met"]
        (True, True)
    """
    scenario = load_scenario(scenario)
    checker = Checker([limit for limit in limits_of(scenario, targets or Targets()) if limit.binds], seed, replay)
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
    """Repair a plan, and return it with its last check. `check` is that of the plan as it is, if the caller has it.

    Each round tries more chargers, one more waiting place and one fewer at all stations at once, on the same drivers.
    The changes that remove most of the excess for their cost are kept.
    """

    def under_policy(measure: Callable[[Scenario, Policy | None], Measurement | None], plan: Scenario) -> Measurement:
        measurement = measure(plan, make_policy(plan) if make_policy else None)
        assert measurement is not None
        return measurement

    check = check or checker(scenario, make_policy(scenario) if make_policy else None)
    for round_number in range(_MOST_ROUNDS):
        if check.met:
            break
        failing = next(measurement for measurement in check.measurements if not measurement.met)
        measure = checker.replayed if failing.counts.replayed else checker.simulate
        # A charger may replace a waiting place that an earlier round added, but not the other way round for ever.
        places = change_places and round_number < _MOST_ROUNDS // 4
        scenario = _improved(scenario, failing, partial(under_policy, measure), places)
        check = checker(scenario, make_policy(scenario) if make_policy else None)
    return scenario, check


def _improved(
    scenario: Scenario, failing: Measurement, measure: Callable[[Scenario], Measurement], change_places: bool
) -> Scenario:
    """Change at most one thing at each station, until the measured effects should remove the excess."""
    sizes, (low, high), costs = sizes_of(scenario), size_limits(scenario), equipment_costs(scenario)
    low, high = np.minimum(low, sizes), np.maximum(high, sizes)
    limits, excess = failing.limits, failing.excess
    missed = [limit for limit, row in zip(limits, excess, strict=True) if row.max() > 0]
    share_missed = max((row.max() for limit, row in zip(limits, excess, strict=True) if not limit.on_wait), default=0)
    moves = [np.outer(np.ceil(0.4 * max(share_missed, 0) * sizes[:, 0]).clip(1), (1, 0)).astype(int)]
    if change_places and not all(limit.on_wait for limit in missed):
        moves.append(np.array((0, 1)))
    if change_places and any(limit.on_wait for limit in missed):
        moves.append(np.array((0, -1)))
    before, trials, effects, prices = _parts(failing), [], [], []
    for move in moves:
        if not np.array_equal(trial := np.clip(sizes + move, low, high), sizes):
            plan = resized(scenario, trial)
            trials.append(trial)
            effects.append(_parts(measure(plan)) - before)
            prices.append(np.maximum(equipment_costs(plan) - costs, 1e-9))
    scale = np.array([[max(limit.most, 1e-3)] for limit in limits])
    chosen, open_moves = sizes.copy(), np.array([(trial != sizes).any(axis=1) for trial in trials])
    while open_moves.any() and (left := (excess.clip(0) / scale).sum()) > 0:
        after = np.array([((excess + effect).clip(0) / scale).sum(axis=(1, 2)) for effect in effects])
        worth = np.where(open_moves, (left - after) / np.array(prices), 0)
        k, i = np.unravel_index(worth.argmax(), worth.shape)
        if worth[k, i] <= 0:
            break
        chosen[i], excess, open_moves[:, i] = trials[k][i], excess + effects[k][i], False
    if np.array_equal(chosen, sizes):
        chosen[_most_at_fault(failing, before, sizes[:, 0] < high[:, 0]), 0] += 1
    return resized(scenario, chosen)


def _parts(measurement: Measurement) -> np.ndarray:
    """Return each station's part of the excess: (stations, limits, slots)."""
    return np.stack([limit.excess_by_station(measurement.counts) for limit in measurement.limits], axis=1)


def _most_at_fault(failing: Measurement, parts: np.ndarray, has_room: np.ndarray) -> int:
    """Return the station that adds most to the worst excess and has room for a charger. A short log needs this."""
    k, slot = _worst_miss(failing)
    blame = np.where(has_room, parts[:, k, slot], 0)
    if blame.max() <= 0:
        raise no_room_error(failing)
    return int(blame.argmax())


def _worst_miss(failing: Measurement) -> tuple[int, int]:
    """Return the limit and the slot with the largest excess, relative to the limit."""
    scale = np.array([[max(limit.most, 1e-3)] for limit in failing.limits])
    return divmod(int((failing.excess / scale).argmax()), failing.excess.shape[1])


def no_room_error(failing: Measurement) -> InfeasibleError:
    """Return the error that names the limit which is missed most, and the station that needs more room."""
    (k, slot), counts = _worst_miss(failing), failing.counts
    limit = failing.limits[k]
    worst = counts.scenario.stations[int(limit.excess_by_station(counts)[:, slot].argmax())]
    remedy = "add to its charger_types" if worst.charger_types else "raise its site.max_chargers or site.max_power_kw"
    return InfeasibleError(
        f"{limit.name} cannot reach {limit.shown(limit.most):g}{' in the replay' if counts.replayed else ''}: it is "
        f"{limit.shown(failing.losses[k, slot]):.3g} at {slot_name(counts, slot)} with {worst.chargers} chargers at "
        f"{worst.name!r}; relax the target, or {remedy}"
    )
