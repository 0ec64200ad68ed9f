"""Testing a finished run on unseen days, beside the best flat prices."""

from contextlib import suppress
from typing import Any

import numpy as np

from agents.generalist.policy import MARKER
from agents.generalist.training import pooled_score
from agents.learning.qos_control import has_exact_qos
from agents.learning.run_folder import FIGURE, REPORT
from agents.learning.training import Run
from agents.policies.loading import load_policy
from agents.reference.constrained import solve_constrained
from agents.reference.rules import SchedulePolicy
from agents.reference.station_model import NotApplicableError, exact_pooled_qos
from evcs_gym.analysis import episodes_for
from evcs_gym.evaluation import evaluate, half_width
from evcs_gym.io import storage
from evcs_gym.plots import plot_day, save_figure


def report_run(run: Run, episodes: int | None = None) -> dict[str, Any]:
    """Test the run's policy, write the report and the figure into its folder, and return the report."""
    report: dict[str, Any] = {"folder": str(run.folder), "algo": run.settings.algo}
    report |= {"steps": run.history[-1].steps, "seconds": run.history[-1].seconds}
    if (run.folder / MARKER).exists():
        score = pooled_score(lambda scenario: load_policy(run.folder, scenario), run.scenario.objective)
        report |= {"objective": run.scenario.objective, "pooled_score": score}
    else:
        report |= _on_own_scenario(run, episodes)
    storage.write_json(run.folder / REPORT, report)
    return report


def _on_own_scenario(run: Run, episodes: int | None) -> dict[str, Any]:
    scenario = run.scenario
    if episodes is None:
        episodes = episodes_for(scenario, 1.5e7, 10, 10_000)
    result = evaluate(run.policy, scenario, episodes, run.settings.seed)
    flat = evaluate(load_policy("flat", scenario), scenario, episodes, run.settings.seed)
    highest = SchedulePolicy(np.ones((1, len(scenario.stations))))
    if run.settings.hold_qos and has_exact_qos(scenario):  # a slot that few drivers come to is all noise in simulation
        qos = exact_pooled_qos(scenario, run.policy)
        best_qos = exact_pooled_qos(scenario, highest)
    else:
        qos = result.pooled_qos
        best_qos = evaluate(highest, scenario, episodes, run.settings.seed).pooled_qos
    reachable = best_qos >= scenario.qos_targets
    report = result.to_dict() | {
        "figure": str(run.folder / FIGURE),
        "served": result.served,
        "flat": {"mean_return": flat.mean_return, "ci95": flat.ci95, "served": flat.served},
        "gain_over_flat": result.mean_return - flat.mean_return,
        "gain_ci95": half_width(result.returns - flat.returns),
        "largest_qos_shortfall": float((scenario.qos_targets - qos)[reachable].max(initial=0)),
        "out_of_reach": [[scenario.names[i], int(slot)] for i, slot in np.argwhere(~reachable.T)],
    }
    if run.settings.hold_qos:
        with suppress(NotApplicableError):
            report["constrained_optimum_served"] = solve_constrained(scenario).served
    save_figure(plot_day(result), run.folder / FIGURE)
    return report
