"""Reading users' tables, fitting a Scenario to a charging log, and comparing a Scenario with a log."""

from evcs_gym.data.activity import Activity
from evcs_gym.data.energy import read_prices, read_pv
from evcs_gym.data.fitting import Fit, FitOptions, FittedElasticity, StationFit, fit_scenario
from evcs_gym.data.logs.charging_log import ChargingLog, read_log
from evcs_gym.data.periods import Period
from evcs_gym.data.validation import Validation, validate
from evcs_gym.tables.hourly import Hourly
from evcs_gym.tables.reader import Hints

# isort: split
# For `agents`, `planning` and the commands. Only the names in `__all__` are public.
from evcs_gym.data.linked_tables import TableFile
from evcs_gym.data.periods import DAY, as_log

__all__ = [
    "Activity",
    "ChargingLog",
    "Fit",
    "FitOptions",
    "FittedElasticity",
    "Hints",
    "Hourly",
    "Period",
    "StationFit",
    "Validation",
    "fit_scenario",
    "read_log",
    "read_prices",
    "read_pv",
    "validate",
]
