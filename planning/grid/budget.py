"""Service against investment in chargers and grid together (Abdalrahman's thesis, Figure 3.7 and section 5.2)."""

from __future__ import annotations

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

_SIZING_SECONDS = 10
"""The time limit for sizing at each throughput target."""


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
    network = load_scenario(scenario)
    feeder = load_feeder(feeder)
    options = options or GridOptions()
    other_targets = targets or Targets()

    @cache
    def connected(sized: Scenario, with_storage: bool) -> Plan:
        chosen = options if with_storage else options.replace(max_storage_kw=0, max_storage_kwh=0)
        return connect(sized, feeder, prices, chosen, seed=seed)

    def plan_for(level: float) -> Plan:
        sized = size_network(
            network, other_targets.replace(min_throughput=level), seed=seed, time_limit=_SIZING_SECONDS
        )
        equipment = sized.summary.capital_cost
        plan = connected(sized.scenario, with_storage=True)
        buys_storage = any(station.storage_kwh for station in plan.records["stations"])
        if buys_storage and equipment <= budget < equipment + plan.summary.capital_cost:
            with suppress(InfeasibleError):  # a battery that only earns money must not cost the drivers service
                plan = min(
                    plan, connected(sized.scenario, with_storage=False), key=lambda plan: plan.summary.capital_cost
                )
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

    Raises:
        InputError: If a station names a bus that the feeder lacks.

    Example:
        >>> (row,) = investment_curve("TwoStations", levels=[0.8])
        >>> row["together"] == row["equipment"] + row["grid"]
        True
    """
    plan_for = _planner(scenario, feeder, prices, options, targets, seed)
    rows = []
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
        >>> station = {"name": "a", "chargers": 1, "power_kw": 50, "mean_service_minutes": 30, "qos_target": 0.8}
        >>> scenario = Scenario(stations=[station | {"arrivals_per_hour": [1], "price_range": (10, 20)}])
        >>> summary = connect_for_budget(scenario, 100_000).summary
        >>> summary.capital_cost <= 100_000 and summary.best_throughput > 0.9
        True
    """
    plan_for = _planner(scenario, feeder, prices, options, targets, seed, budget)
    level, plan = best_within(budget, plan_for, lambda plan: plan.summary.capital_cost)
    note = "The budget covers chargers, waiting places, storage and upgrades. The status is that of the connection."
    plan = plan.with_summary(replace(plan.summary, budget=budget, best_throughput=level))
    return replace(plan, notes=(note, *plan.notes))
