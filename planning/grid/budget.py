"""Service against investment in chargers and grid together (Abdalrahman, Figure 3.7 and section 5.2)."""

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
from planning.results import InfeasibleError, Plan, Rows
from planning.sizing.budget import LEVELS, best_within
from planning.sizing.network import size_network
from planning.sizing.queue_model import Targets


def _planner(
    scenario: ScenarioLike,
    feeder: Any,
    prices: Hourly | None,
    options: GridOptions | None,
    targets: Targets | None,
    seed: int,
) -> Callable[[float], Plan]:
    network, grid, others = load_scenario(scenario), load_feeder(feeder), targets or Targets()

    @cache
    def connected(sized: Scenario) -> Plan:
        return connect(sized, grid, prices, options, seed=seed)

    def plan_for(level: float) -> Plan:
        sized = size_network(network, others.replace(min_throughput=level), seed=seed, time_limit=10)
        plan = connected(sized.scenario)
        costs = {"equipment_cost": sized.facts["capital_cost"], "grid_cost": plan.facts["capital_cost"]}
        stations = [sizes | row for sizes, row in zip(sized.tables["stations"], plan.tables["stations"], strict=True)]
        tables = {**plan.tables, "stations": stations, "service": sized.tables["service"] + plan.tables["service"]}
        return replace(
            plan,
            facts={**plan.facts, "capital_cost": sum(costs.values())} | costs,
            tables=tables,
            notes=sized.notes + plan.notes,
        )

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
    """For each throughput target that can be met: the stations are sized anew, and then connected."""
    plan_for, rows = _planner(scenario, feeder, prices, options, targets, seed), []
    for level in levels:
        with suppress(InfeasibleError):
            facts = plan_for(level).facts
            rows.append(
                {
                    "min_throughput": level,
                    "equipment": facts["equipment_cost"],
                    "grid": facts["grid_cost"],
                    "together": facts["capital_cost"],
                }
            )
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
    """The highest throughput at which the cheapest chargers and their cheapest connection fit one budget."""
    level, plan = best_within(
        budget, _planner(scenario, feeder, prices, options, targets, seed), lambda plan: plan.facts["capital_cost"]
    )
    note = "The budget covers chargers, waiting places, storage and upgrades. The status is that of the connection."
    return replace(plan, facts={**plan.facts, "budget": budget, "best_throughput": level}, notes=(note, *plan.notes))
