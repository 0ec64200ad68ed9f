"""A study's first stage when it starts from a log: the fit, as a plan whose chargers exist already."""

import warnings

from evcs_gym.data import ChargingLog, FitOptions, Hints, fit_scenario
from planning.sizing.sizes import keeping_chargers
from planning.solving.results import Plan


def fit_stage(log: ChargingLog, options: FitOptions, tariffs: str | None, hints: Hints | None) -> Plan:
    """Fit a scenario to the log, compare it with the log, and mark its equipment as existing."""
    fit = fit_scenario(log, options, tariffs=tariffs, hints=hints)
    for message in fit.warnings:
        warnings.warn(message, stacklevel=1)
    found = fit.to_dict()
    used = (
        f"{len(log.sessions):,} of the {log.rows_read:,} rows of {log.source} were usable, from {log.first_start} to "
        f"{log.last_start}. The model's occupancy by hour is {fit.validation.occupancy_error:.0%} off the log's."
    )
    facts = {name: value for name, value in found.items() if name not in ("stations", "assumptions", "notes")}
    notes = (used, *log.notes, *fit.assumptions)
    return Plan(keeping_chargers(fit.scenario), "fit", None, facts, {"stations": found["stations"]}, notes)
