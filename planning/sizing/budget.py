"""Cost against service: the curve, and the best service for a budget (left open in Abdalrahman 5.2)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from evcs_gym.scenario import ScenarioLike, load_scenario
from planning.results import InfeasibleError, Plan, Rows
from planning.sizing.network import size_network
from planning.sizing.queue_model import Targets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98)


def best_within(
    budget: float, plan_for: Callable[[float], Plan], cost_of: Callable[[Plan], float]
) -> tuple[float, Plan]:
    """The highest throughput target, to 0.002, whose plan costs at most `budget`."""
    low, high, best = 0.0, 1.0, plan_for(0.0)
    if not cost_of(best) <= budget:
        raise InfeasibleError(
            f"the budget of {budget:,.0f} is below the cheapest plan's {cost_of(best):,.0f}; raise it"
        )
    while high - low > 0.002:
        middle = (low + high) / 2
        try:
            plan = plan_for(middle)
        except InfeasibleError:
            plan = None
        low, high, best = (middle, high, plan) if plan and cost_of(plan) <= budget else (low, middle, best)
    return low, best


def size_for_budget(
    scenario: ScenarioLike,
    budget: float,
    targets: Targets | None = None,
    *,
    repair: bool = True,
    seed: int = 0,
    time_limit: float = 10.0,
) -> Plan:
    """The highest network throughput that the budget buys, within the other targets."""
    network, others = load_scenario(scenario), targets or Targets()

    def plan_for(level: float) -> Plan:
        return size_network(
            network, others.replace(min_throughput=level), repair=repair, seed=seed, time_limit=time_limit
        )

    level, plan = best_within(budget, plan_for, lambda plan: plan.facts["capital_cost"])
    return replace(plan, facts={**plan.facts, "budget": budget, "best_throughput": level})


def service_curve(
    scenario: ScenarioLike,
    targets: Targets | None = None,
    levels: Sequence[float] = LEVELS,
    *,
    seed: int = 0,
    time_limit: float = 10.0,
) -> Rows:
    """For each throughput target that can be met: the model's cost, and the cost once simulation confirms it."""
    network, others, rows = load_scenario(scenario), targets or Targets(), []
    for level in levels:
        try:
            plan = size_network(network, others.replace(min_throughput=level), seed=seed, time_limit=time_limit)
        except InfeasibleError:
            continue
        rows.append(
            {
                "min_throughput": level,
                "queue_model": plan.facts["capital_cost"] - plan.facts["added_cost"],
                "checked_by_simulation": plan.facts["capital_cost"],
            }
        )
    return rows


def with_curve(plan: Plan, rows: Rows) -> Plan:
    return replace(plan.with_table("curve", rows), figures={**plan.figures, "curve": partial(_plot_curve, rows)})


def _plot_curve(rows: Rows) -> "Figure":
    """Every column against `min_throughput`."""
    from evcs_gym.plots.figures import new_figure

    figure, axes = new_figure(1, 1, (6.5, 4))
    levels = [100 * row["min_throughput"] for row in rows]
    for name in list(rows[0])[1:] if rows else ():
        axes[0, 0].plot(levels, [row[name] / 1e3 for row in rows], marker="o", label=name.replace("_", " "))
    axes[0, 0].set(xlabel="Throughput in the worst slot, %", ylabel="Cost, thousands", ylim=(0, None))
    axes[0, 0].legend(frameon=False)
    return figure
