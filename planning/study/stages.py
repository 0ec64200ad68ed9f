"""The stages that only a study has: fitting as a plan, and the last simulation."""

from functools import partial

from evcs_gym.data import FitOptions, fit_scenario, read_log
from evcs_gym.data.linked_tables import TableFile
from evcs_gym.evaluation import evaluate
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.economics import Lifetime, affordable_episodes, outcome_rows
from planning.results import Plan
from planning.siting.maps import Roads, plot_map
from planning.sizing.sizes import keeping_chargers


def fit_stage(log: TableFile, options: FitOptions) -> Plan:
    fit = fit_scenario(read_log(log.file, log.hints()), options)
    read = fit.log
    used = (
        f"{len(read.sessions):,} of the {read.rows_read:,} rows of {read.source} were "
        f"used, from {read.first_start} to {read.last_start}."
    )
    facts = {name: value for name, value in read.to_dict().items() if name != "notes"}
    return Plan(
        keeping_chargers(fit.scenario),
        "fit",
        None,
        facts,
        {"stations": fit.to_dict()["stations"]},
        (used, *read.notes, *fit.assumptions),
    )


def simulate_stage(scenario: Scenario, policy: Policy, roads: Roads | None, lifetime: Lifetime, seed: int) -> Plan:
    from evcs_gym.plots import plot_day

    result = evaluate(policy, scenario, affordable_episodes(scenario, 2e6), seed)
    tables = {"stations": result.by_station(), "outcome": outcome_rows(policy, scenario, lifetime, seed)[0]}
    figures = {"day": partial(plot_day, result)}
    if roads or scenario.stations[0].position_km or scenario.stations[0].latitude is not None:
        figures["map"] = partial(plot_map, scenario, roads)
    note = (
        f"The last simulation has {len(result.returns):,} episodes, each from "
        "empty stations. Its profit is after energy and "
        f"the stations' capital over {lifetime.years} years at "
        f"{lifetime.interest:.0%}, and before the cost of grid and solar."
    )
    if not result.means["energy_cost"].any():
        note += " Energy costs nothing here, as the scenario gives it no price."
    return Plan(scenario, "simulate", None, {"episodes": len(result.returns)}, tables, (note,), figures)
