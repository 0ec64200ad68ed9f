"""The cheapest chargers and waiting places that meet service targets, checked by simulation."""

from planning.sizing.budget import service_curve
from planning.sizing.methods import SizeOptions, size
from planning.sizing.price_aware import PriceAwareOptions, size_with_policy
from planning.sizing.queue_model import Targets

__all__ = ["PriceAwareOptions", "SizeOptions", "Targets", "service_curve", "size", "size_with_policy"]
