"""Service against investment in chargers and grid together (Abdalrahman's thesis, Figure 3.7 and section 5.2)."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from evcs_gym.data import Hourly
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from planning.grid.connection import connect
from planning.grid.options import GridOptions
from planning.grid.reading import load_feeder
from planning.sizing.budget import LEVELS, best_within
from planning.sizing.network import size_network
from planning.sizing.targets import Targets
from planning.solving.results import InfeasibleError, Plan, Rows


def _planner(
    scenario: ScenarioLike,
    feeder: Any,
    prices: Hourly | None,
    options: GridOptions | None,
    targets: Targets | None,
    seed: int,
    budget: float = float("inf"),
) -> Callable[[float], Plan]:
    """Return the function that sizes the stations for a throughput target and then connects them."""
    network, grid, others = load_scenario(scenario), load_feeder(feeder), targets or Targets()
    options = options or GridOptions()

    @cache
    def connected(sized: Scenario, with_storage: bool) -> Plan:
        chosen = options if with_storage else options.replace(max_storage_kw=0, max_storage_kwh=0)
        return connect(sized, grid, prices, chosen, seed=seed)

    def plan_for(level: float) -> Plan:
        sized = size_network(network, others.replace(min_throughput=level), seed=seed, time_limit=10)
        plan, equipment = connected(sized.scenario, True), sized.facts["capital_cost"]
        buys_storage = any(station.storage_kwh for station in plan.records["stations"])
        if buys_storage and equipment <= budget < equipment + plan.summary.capital_cost:
            with suppress(InfeasibleError):  # a battery that only earns money must not cost the drivers service
                plan = min(plan, connected(sized.scenario, False), key=lambda plan: plan.summary.capital_cost)
        cost = plan.summary.capital_cost
        summary = replace(plan.summary, capital_cost=equipment + cost, equipment_cost=equipment, grid_cost=cost)
        sizes = {row["station"]: row for row in sized.tables["stations"]}
        stations = [sizes.get(row["station"], {}) | row for row in plan.tables["stations"]]
        plan = plan.with_summary(summary).with_records("service", sized.records["service"] + plan.records["service"])
        return replace(plan, tables={**plan.tables, "stations": stations}, notes=sized.notes + plan.notes)

    return plan_for


def investment_curve(
    scenario: ScenarioLike,
    feeder: Any = "case33bw",
    prices: Hourly | None = None,
    options: GridOptions | None = None,
    targets: Targets | None = None,
    levels: Sequence[float] = LEVELS,
    *,
    seed: int = 0,
) -> Rows:
    """Size and connect the stations anew for each of several throughput targets, and list what that costs.

    Args:
        scenario: The stations and their demand.
        feeder: Anything that `load_feeder` takes.
        prices: Hourly energy prices, in place of the scenario's.
        options: The options of `connect`.
        targets: The other sizing targets, such as the longest wait.
        levels: The throughput targets, as shares of the drivers.
        seed: Fixes the simulated drivers.

    Returns:
        One row for each target that can be met, with `min_throughput` and the capital for `equipment`, for the `grid`
        and for both `together`.

    Example:
        >>> [row["min_throughput"] for row in investment_curve("TwoStations", levels=[0.8])]
        [0.8]
    """
    plan_for, rows = _planner(scenario, feeder, prices, options, targets, seed), []
    for level in levels:
        with suppress(InfeasibleError):
            summary = plan_for(level).summary
            costs = {"equipment": summary.equipment_cost, "grid": summary.grid_cost, "together": summary.capital_cost}
            rows.append({"min_throughput": level} | costs)
    return rows


def connect_for_budget(
    scenario: ScenarioLike,
    budget: float,
    feeder: Any = "case33bw",
    prices: Hourly | None = None,
    options: GridOptions | None = None,
    targets: Targets | None = None,
    *,
    seed: int = 0,
) -> Plan:
    """Find the highest throughput at which the cheapest chargers and their connection fit one budget.

    Args:
        scenario: The stations and their demand.
        budget: The capital for chargers, waiting places, storage and the stations' upgrades together.
        feeder: Anything that `load_feeder` takes.
        prices: Hourly energy prices, in place of the scenario's.
        options: The options of `connect`.
        targets: The other sizing targets, such as the longest wait.
        seed: Fixes the simulated drivers.

    Returns:
        The plan of `connect` for those sizes. Its summary also has `best_throughput` and the two parts of the cost.

    Raises:
        InfeasibleError: If even the smallest stations cost more than the budget.

    Example:
        >>> plan = connect_for_budget("TwoStations", 500_000)  # doctest: +SKIP
    """
    plan_for = _planner(scenario, feeder, prices, options, targets, seed, budget)
    level, plan = best_within(budget, plan_for, lambda plan: plan.summary.capital_cost)
    note = "The budget covers chargers, waiting places, storage and upgrades. The status is that of the connection."
    plan = plan.with_summary(replace(plan.summary, budget=budget, best_throughput=level))
    return replace(plan, notes=(note, *plan.notes))
