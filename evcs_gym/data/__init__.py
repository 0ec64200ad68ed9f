"""Reading users' tables, fitting a Scenario to a charging log, and holding it against that log."""

from evcs_gym.data.charging_log import ChargingLog, read_log
from evcs_gym.data.energy import read_prices, read_pv
from evcs_gym.data.fitting import Fit, FitOptions, StationFit, fit_scenario
from evcs_gym.data.hourly import Hourly
from evcs_gym.data.tables import Hints
from evcs_gym.data.validation import Validation, validate

__all__ = [
    "ChargingLog",
    "Fit",
    "FitOptions",
    "Hints",
    "Hourly",
    "StationFit",
    "Validation",
    "fit_scenario",
    "read_log",
    "read_prices",
    "read_pv",
    "validate",
]
