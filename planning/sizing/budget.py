"""Cost against service: the curve of the two, and the best service that a budget buys."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Replay
from planning.sizing.network import size_network
from planning.sizing.simulated_search import SimulatedSearch, needs_simulated_search
from planning.sizing.targets import Targets
from planning.solving.results import InfeasibleError, Plan, Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98)
_THROUGHPUT_STEP = 0.002


def best_within(
    budget: float, plan_for: Callable[[float], Plan], cost_of: Callable[[Plan], float]
) -> tuple[float, Plan]:
    """Return the highest throughput target, to within 0.002, whose plan costs at most `budget`, and that plan."""
    low, high = 0.0, 1.0
    best = plan_for(low)
    if not cost_of(best) <= budget:
        raise InfeasibleError(
            f"the budget of {budget:,.0f} is below the cheapest plan's {cost_of(best):,.0f}; raise it"
        )
    while high - low > _THROUGHPUT_STEP:
        middle = (low + high) / 2
        try:
            plan = plan_for(middle)
        except InfeasibleError:
            plan = None
        if plan is not None and cost_of(plan) <= budget:
            low, best = middle, plan
        else:
            high = middle
    return low, best


def size_for_budget(
    scenario: ScenarioLike,
    budget: float,
    targets: Targets | None = None,
    *,
    repair: bool = True,
    seed: int = 0,
    time_limit: float = 10.0,
    replay: Replay | None = None,
) -> Plan:
    """Find the highest network throughput that the budget buys, within the other targets.

    The arguments are those of `size_network`. `time_limit` is for each throughput that is tried.
    """
    plan_for = _planner(load_scenario(scenario), targets or Targets(), seed, time_limit, replay, repair=repair)
    level, plan = best_within(budget, plan_for, lambda plan: plan.summary.capital_cost)
    return plan.with_summary(replace(plan.summary, budget=budget, best_throughput=level))


def service_curve(
    scenario: ScenarioLike,
    targets: Targets | None = None,
    levels: Sequence[float] = LEVELS,
    *,
    seed: int = 0,
    time_limit: float = 10.0,
    replay: Replay | None = None,
) -> Rows:
    """Size a network for several throughput targets, to show what better service costs.

    Args:
        scenario: A Scenario, its file or a built-in id.
        targets: The other targets. Their `min_throughput` is replaced by each level.
        levels: The throughputs to size for. Each is the share of drivers, from 0 to 1, who must get a charger or a
            waiting place in the worst slot. Those that the sites have no room for are left out.
        seed: Fixes the simulated drivers.
        time_limit: Seconds for each search.
        replay: The sessions of a log, on which the targets must hold as well.

    Returns:
        A dictionary for each level, with `min_throughput`, the cost that the search found (`queue_model`, or `search`
        for observed sessions), and the cost once the plan has passed its check (`checked_by_simulation`).

        A cost is paid once, in the currency of the scenario's `costs`. It buys all chargers and waiting places of the
        plan with their grid connection, except those that a station's `site` marks as existing. It leaves out the sites
        themselves and all running costs. To see what a level builds, call `size` with that `min_throughput`.

    Raises:
        InputError: If a level is not a share, or every station is a competitor's.

    Example:
        >>> quiet = load_scenario("TwoStations").replace_stations(arrivals_per_hour=[6])
        >>> low, high = service_curve(quiet, levels=[0.6, 0.9])
        >>> low["checked_by_simulation"] < high["checked_by_simulation"]
        True
        >>> list(high)
        ['min_throughput', 'queue_model', 'checked_by_simulation']
    """
    network = load_scenario(scenario)
    plan_for = _planner(network, targets or Targets(), seed, time_limit, replay, repair=True)
    source = "search" if needs_simulated_search(network) else "queue_model"
    rows = []
    for level in levels:
        try:
            summary = plan_for(level).summary
        except InfeasibleError:
            continue
        cost = summary.capital_cost
        rows.append({"min_throughput": level, source: cost - summary.added_cost, "checked_by_simulation": cost})
    return rows


def _planner(
    scenario: Scenario, targets: Targets, seed: int, time_limit: float, replay: Replay | None, *, repair: bool
) -> Callable[[float], Plan]:
    """Return the function that sizes for a throughput. All its calls share what a search has simulated."""
    search = SimulatedSearch(scenario, seed) if needs_simulated_search(scenario) else None
    size = partial(size_network, repair=repair, seed=seed, time_limit=time_limit, replay=replay, search=search)
    return lambda level: size(scenario, targets.replace(min_throughput=level))


def with_curve(plan: Plan, rows: Rows) -> Plan:
    """Return the plan with a table and a figure named `curve`."""
    return replace(plan.with_table("curve", rows), figures={**plan.figures, "curve": partial(_plot_curve, rows)})


def _plot_curve(rows: Rows) -> Figure:
    """Plot every column against `min_throughput`."""
    from evcs_gym.plots import new_figure

    figure, axes = new_figure(1, 1, (6.5, 4))
    ax = axes[0, 0]
    ax.set(xlabel="Throughput in the worst slot, %", ylabel="Cost, thousands")
    if not rows:  # no level fits the sites
        return figure
    levels = [100 * row["min_throughput"] for row in rows]
    for name in list(rows[0])[1:]:
        ax.plot(levels, [row[name] / 1e3 for row in rows], marker="o", label=name.replace("_", " "))
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return figure
