"""From a charging log to prices and a report: the work of `evcs price`."""

from agents.pricing.options import PriceOptions
from agents.pricing.preparing import Model
from agents.pricing.result import ElasticityCase, Gain, GainSplit, GrowthCase, Performance, Pricing, StationPrices
from agents.pricing.running import price_network

__all__ = [
    "ElasticityCase",
    "Gain",
    "GainSplit",
    "GrowthCase",
    "Model",
    "Performance",
    "PriceOptions",
    "Pricing",
    "StationPrices",
    "price_network",
]
