"""How drivers respond to prices: an estimate from past data, or an experiment that will give one."""

from evcs_gym.response.estimation import estimate_elasticity, estimate_response
from evcs_gym.response.results import DEFAULT_RANGE, DEFAULT_RANGE_SOURCE, Interval, PriceResponse

__all__ = [
    "DEFAULT_RANGE",
    "DEFAULT_RANGE_SOURCE",
    "Interval",
    "PriceResponse",
    "estimate_elasticity",
    "estimate_response",
]
