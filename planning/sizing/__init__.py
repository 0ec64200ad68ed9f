"""The cheapest chargers and waiting places that meet service targets, checked by simulation."""

from planning.sizing.budget import service_curve
from planning.sizing.checking import ServiceCheck, check_service
from planning.sizing.methods import SizeOptions, size
from planning.sizing.price_aware import PriceAwareOptions, size_with_policy
from planning.sizing.repair import repair_service
from planning.sizing.targets import Targets

__all__ = [
    "PriceAwareOptions",
    "ServiceCheck",
    "SizeOptions",
    "Targets",
    "check_service",
    "repair_service",
    "service_curve",
    "size",
    "size_with_policy",
]
