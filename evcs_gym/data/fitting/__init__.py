"""Fitting a Scenario to a charging log."""

from evcs_gym.data.fitting.fit import Fit, fit_scenario
from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.fitting.stations import StationFit

__all__ = ["Fit", "FitOptions", "StationFit", "fit_scenario"]
