"""Sizing a whole network for its worst slot, with the plan held to its targets in simulation.

The problem is (3.9) of Abdalrahman, "PEV Charging Infrastructure Integration into Smart Grid".
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from evcs_gym.envs import check_seed
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario, unsupported
from evcs_gym.simulator import Replay
from planning.costs import cost_notes, equipment_costs
from planning.sizing.checking import Checker, ServiceCheck
from planning.sizing.figures import plot_service
from planning.sizing.queue_model import QueueModel
from planning.sizing.repair import add_capacity
from planning.sizing.search import Search
from planning.sizing.simulated_search import SimulatedSearch, needs_simulated_search
from planning.sizing.sizes import Records, resized, sizes_of, station_records
from planning.sizing.targets import Targets, limits_of
from planning.solving.results import Plan, Record, Status

# When a plan misses its check, solving again finds cheaper plans than adding to it, but only adding is sure to end.
_ROUNDS_SOLVED_AGAIN = 5  # in the queue model
_ROUNDS_SEARCHED_AGAIN = 2  # by simulation
_MOST_ROUNDS = 40


@dataclass(frozen=True)
class SizingSummary(Record):
    """The headline numbers of the methods `network` and `charger-mix`.

    Attributes:
        capital_cost: The cost of the new chargers and waiting places, with their grid connection.
        added_cost: The part of it that was added to the search's answer to meet the targets in the check.
        targets_met: Whether the plan meets every target in the simulation, and in the replay if there is one.
        budget: The budget, if one was given.
        best_throughput: The highest throughput target that the budget can meet.

    Example:
        >>> SizingSummary(capital_cost=480_000, added_cost=4000, targets_met=True).row()
        {'capital_cost': 480000, 'added_cost': 4000, 'targets_met': True}
    """

    capital_cost: float
    added_cost: float
    targets_met: bool
    budget: float | None = field(default=None, metadata={"optional": True})
    best_throughput: float | None = field(default=None, metadata={"optional": True})


class _Found(NamedTuple):
    """A search's answer. `promised` holds the losses in the search's own model, (limits, slots)."""

    scenario: Scenario
    check: ServiceCheck
    status: Status
    promised: np.ndarray
    note: str


def size_network(
    scenario: ScenarioLike,
    targets: Targets | None = None,
    *,
    repair: bool = True,
    seed: int = 0,
    time_limit: float = 30.0,
    gap: float = 1e-6,
    replay: Replay | None = None,
    search: SimulatedSearch | None = None,
) -> Plan:
    """Find the cheapest chargers and waiting places for the demand at the reference prices.

    Args:
        scenario: A Scenario, its file or a built-in id.
        targets: The network's targets. Those of stations and classes hold too.
        repair: Whether to add capacity until the check meets every target. `added_cost` says how much that was.
        seed: Fixes the simulated drivers.
        time_limit: Seconds for the search.
        gap: The relative gap at which the search in the queue model may stop.
        replay: The sessions of a log, on which the targets must hold as well.
        search: An earlier search of the same observed scenario, whose simulations are used again.

    Returns:
        The plan. Its status is that of the search, before any repair.

    Raises:
        InfeasibleError: If the sites have too little room for the targets.
    """
    scenario = load_scenario(scenario)
    targets = targets or Targets()
    checker = Checker(limits_of(scenario, targets), check_seed(seed), replay)
    if needs_simulated_search(scenario):
        found = _by_simulation(search or SimulatedSearch(scenario, seed), checker, repair, time_limit)
    else:
        found = _by_queue_model(QueueModel(scenario, targets), checker, repair, time_limit, gap)
    sized, check, status = found.scenario, found.check, found.status
    cost = float(equipment_costs(sized).sum())
    summary = SizingSummary(cost, round(cost - status.objective, 6) + 0.0, check.met)
    promised = [limit.shown(losses.max()) for limit, losses in zip(checker.limits, found.promised, strict=True)]
    records: Records = {"stations": station_records(sized), "service": check.records(promised)}
    meaning = "admitted at the first station they try" if targets.throughput == "first-try" else "served at any station"
    prices = "the reference prices" if (scenario.reference_actions > -1).any() else "the lowest prices"
    notes = (
        *check.notes(),
        f"Throughput is the share of drivers {meaning}. Figures are for the worst slot, at {prices}.",
        found.note,
        *cost_notes(sized),
    )
    figures = {"service": partial(plot_service, check, found.promised)}
    return Plan.of(sized, "network", status, summary, records, notes, figures)


def _by_simulation(search: SimulatedSearch, checker: Checker, repair: bool, seconds: float) -> _Found:
    limits = list(checker.limits)
    first, promised, status = search.solve(limits, seconds)
    sizes = first
    sized = resized(search.scenario, sizes)
    simulated = checker.simulate(sized)
    for _ in range(_ROUNDS_SEARCHED_AGAIN):
        if simulated.met or not repair or search.has_overflow:
            break
        sizes = search.tightened(limits, sizes, simulated.excess, seconds / 10)
        sized = resized(search.scenario, sizes)
        simulated = checker.simulate(sized)
    check = ServiceCheck(simulated, checker.replayed(sized))
    if repair:
        sized, check = add_capacity(sized, checker, check=check)
    if not np.array_equal(sizes_of(sized), first):
        promised = search.measure(sizes_of(sized), limits)
    note = (
        "No queue formula describes observed sessions, so sizes were compared by simulation, which gives no bound. "
        "Promised figures are from the days of that search, and simulated ones from other days."
    )
    return _Found(sized, check, status, promised.losses, note)


def _by_queue_model(model: QueueModel, checker: Checker, repair: bool, seconds: float, gap: float) -> _Found:
    search = Search(model)
    plan, status = search.solve(seconds, gap)
    for attempt in range(1, _MOST_ROUNDS + 1):
        sized = resized(model.scenario, search.sizes(plan))
        simulated = checker.simulate(sized)
        if simulated.met or not repair or attempt == _MOST_ROUNDS:
            break
        if attempt <= _ROUNDS_SOLVED_AGAIN and model.routing is None:
            plan = search.tightened(plan, simulated.losses, seconds / 10)
        else:
            plan = search.grown(plan, simulated.losses)
    check = ServiceCheck(simulated, checker.replayed(sized))
    if repair and checker.replay:
        sized, check = add_capacity(sized, checker, check=check)
    return _Found(sized, check, status, model.promised(sizes_of(sized)), queue_model_note(model.scenario))


def queue_model_note(scenario: Scenario) -> str:
    """Return a sentence on where promised figures come from, which names what the queue model leaves out."""
    note = "The status and the promised figures are those of the queue model."
    if reasons := unsupported(scenario, "queue_formulas"):
        note += f" It is only a first guess here, as {' and '.join(reasons)}; a cheaper plan may meet the targets."
    return note
