"""Fitting a Scenario to a charging log."""

from evcs_gym.data.fitting.fit import Fit, fit_scenario
from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.fitting.pricing import FittedElasticity
from evcs_gym.data.fitting.stations import StationFit

__all__ = ["Fit", "FitOptions", "FittedElasticity", "StationFit", "fit_scenario"]
