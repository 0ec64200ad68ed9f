"""The cheapest chargers and waiting places that meet service targets, checked by simulation."""

from planning.sizing.budget import service_curve
from planning.sizing.methods import SizeOptions, size
from planning.sizing.price_aware import PriceAwareOptions, size_with_policy

__all__ = ["PriceAwareOptions", "SizeOptions", "service_curve", "size", "size_with_policy"]
