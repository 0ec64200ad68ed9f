"""Reading users' tables, and fitting a Scenario to a charging log."""

from evcs_gym.data.charging_log import ChargingLog, read_log
from evcs_gym.data.energy import read_prices, read_pv
from evcs_gym.data.fitting import Fit, FitOptions, fit_scenario
from evcs_gym.data.hourly import Hourly
from evcs_gym.data.tables import Hints

__all__ = ["ChargingLog", "Fit", "FitOptions", "Hints", "Hourly", "fit_scenario", "read_log", "read_prices", "read_pv"]
