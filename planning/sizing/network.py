"""Sizing a whole network (Abdalrahman 3.9), with the plan held to its targets in simulation."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from evcs_gym.scenario import ScenarioLike, load_scenario
from planning.costs import cost_notes
from planning.results import Plan
from planning.service_check import service_row, simulate_service
from planning.sizing.queue_model import QueueModel, Targets
from planning.sizing.search import Search
from planning.sizing.sizes import resized, station_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROUNDS = 40


def size_network(
    scenario: ScenarioLike,
    targets: Targets | None = None,
    *,
    repair: bool = True,
    seed: int = 0,
    time_limit: float = 30.0,
    gap: float = 1e-6,
) -> Plan:
    """The cheapest chargers and waiting places for demand at the lowest prices.

    The status is that of the queue model's optimum. With `repair`, capacity is then added until the simulation meets
    every target; `added_cost` says how much.
    """
    scenario, targets = load_scenario(scenario), targets or Targets()
    model = QueueModel(scenario, targets)
    search = Search(model)
    plan, status = search.solve(time_limit, gap)
    for attempt in range(1, _MOST_ROUNDS + 1):
        sized = resized(scenario, search.sizes(plan))
        counts = simulate_service(sized, seed)
        simulated, margins = model.simulated(counts)
        if (met := bool((simulated <= model.most).all())) or not repair or attempt == _MOST_ROUNDS:
            break
        # Solving again finds cheaper plans than adding to this one, but only adding is sure to end.
        again = attempt <= 5 and model.routing is None
        plan = search.tightened(plan, simulated, time_limit / 10) if again else search.grown(plan, simulated)
    promised, worst = model.promised(search.sizes(plan)), simulated.argmax(axis=1)
    service = [
        service_row(
            limit.name,
            limit.shown(limit.most),
            limit.shown(promised[k].max()),
            limit.shown(simulated[k, worst[k]]),
            margins[k, worst[k]],
        )
        for k, limit in enumerate(model.limits)
    ]
    facts = {"capital_cost": search.cost(plan), "added_cost": search.cost(plan) - status.objective, "targets_met": met}
    meaning = "admitted at the first station they try" if targets.throughput == "first-try" else "served at any station"
    notes = (
        f"Throughput is the share of drivers {meaning}. Figures are for the worst slot, at the lowest prices.",
        f"Promised figures are from the queue model; simulated ones from {counts.episodes:,} episodes on end.",
        *cost_notes(scenario),
    )
    hours = np.arange(scenario.slots + 1) * scenario.slot_hours
    figure = partial(_plot_service, hours, model.most[:2, 0], promised[:2], simulated[:2], margins[:2])
    return Plan(
        sized,
        "network",
        status,
        facts,
        {"stations": station_rows(sized), "service": service},
        notes,
        {"service": figure},
    )


def _plot_service(hours: np.ndarray, most: np.ndarray, *series: np.ndarray) -> "Figure":
    from evcs_gym.plots.figures import COLOURS, new_figure

    figure, axes = new_figure(1, 2, (9, 3.4))
    for k, (ax, title) in enumerate(zip(axes[0], ("Drivers missed, %", "Mean wait, minutes"), strict=True)):
        unit = 1 if k else 100
        promised, simulated, margin = (unit * values[k] for values in series)
        ax.stairs(simulated + margin, hours, baseline=simulated - margin, fill=True, color=COLOURS[0], alpha=0.25)
        ax.stairs(simulated, hours, baseline=None, color=COLOURS[0], linewidth=1.6, label="simulated, 95% interval")
        ax.stairs(promised, hours, baseline=None, color=COLOURS[1], label="promised")
        ax.axhline(unit * most[k], color="0.3", linestyle="--", linewidth=1, label="limit")
        ax.set(title=title, xlabel="Hour of arrival", xlim=hours[[0, -1]], ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
