"""How drivers respond to prices: an estimate from past data, or an experiment that will give one."""

from evcs_gym.response.estimation import estimate_elasticity, estimate_response
from evcs_gym.response.experiment import Experiment, ExperimentOptions, ExperimentOutcome, design_experiment
from evcs_gym.response.results import DEFAULT_RANGE, DEFAULT_RANGE_SOURCE, Interval, PriceResponse

__all__ = [
    "DEFAULT_RANGE",
    "DEFAULT_RANGE_SOURCE",
    "Experiment",
    "ExperimentOptions",
    "ExperimentOutcome",
    "Interval",
    "PriceResponse",
    "design_experiment",
    "estimate_elasticity",
    "estimate_response",
]
