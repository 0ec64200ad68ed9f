"""Plans for real logs, replayed on those logs; and what exports lose against their policies."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import agents
import evcs_gym
import planning
from agents.export import OcpiOptions, export_policy
from benchmarks.measuring import Table, data
from evcs_gym.data import FitOptions, Hints, fit_scenario, read_log
from planning.operation.service_check import replay_service

LOGS = {  # the file, its zone, the period and the growth
    "ACN office": ("acn_office001.json", None, "2019-04-01", "2020-03-02", 6),
    "ACN Caltech": ("acn_caltech_2021.json", None, "2021-05-03", "2021-09-13", 4),
    "Boulder": ("boulder_2021-03.csv", "America/Denver", "2019-06-03", "2020-03-02", 10),
    "Trondheim garages": ("norway_apartment_garages.csv", None, "2019-09-02", "2020-01-27", 3),
    "Dundee": ("dundee_2018_jun-sep.csv", None, "2018-06-11", "2018-09-03", 2),
    "DESL fast station": ("desl_epfl_dc_fast.xlsx", None, "2022-10-03", "2023-07-03", 10),
}


def sizing_on_logs() -> Table:
    """Size each log's observed model for 90% without the log, and then replay the log on the plan."""
    rows = []
    for name, (file, zone, first, until, growth) in LOGS.items():
        log = read_log(data(f"sessions/{file}"), Hints(timezone=zone))
        scenario = fit_scenario(log, FitOptions(model="observed", first=first, until=until, growth=growth)).scenario
        plan = planning.size(scenario, planning.SizeOptions(time_limit=600))
        replay = evcs_gym.Replay.from_log(log, scenario, growth=growth, first=first, until=until)
        counts = replay_service(plan.scenario, replay)
        admitted, _ = counts.throughput(np.arange(len(scenario.stations)), "first-try")
        rows.append(
            {
                "Log": name,
                "From, until": f"{first}, {until}",
                "Growth": growth,
                "Chargers": sum(station.chargers for station in plan.scenario.stations),
                "Waiting places": sum(station.waiting_places for station in plan.scenario.stations),
                "Simulated": f"{plan.records['service'][0].simulated:.3f}",
                "Replayed": f"{admitted.min():.3f}",
            }
        )
    return rows


def export_losses() -> Table:
    """Export the model-based policy, whose prices depend on occupancy, with fewer and more occupancy levels."""
    forms = {"Table": ("table", 4), "Table of 2 levels": ("table", 2), "Dated tariffs": ("ocpi", 1)}
    rows = []
    for name in ("TwoStations", "Boulder-v1"):
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            warnings.simplefilter("ignore")
            policy = agents.solve_model_based(name, improve=False)
            row = {"Scenario": name}
            for label, (kind, levels) in forms.items():
                options = OcpiOptions(timezone="UTC") if kind == "ocpi" else None
                exported = export_policy(policy, name, kind, Path(folder, label), occupancy_levels=levels, ocpi=options)
                loss = exported.loss
                row[label] = f"{100 * loss.loss_share:z.2f} ± {loss.loss_ci95 / abs(loss.policy_return):.2%}"
        rows.append(row)
    return rows


SECTIONS = {"sizing-on-logs": sizing_on_logs, "export": export_losses}
