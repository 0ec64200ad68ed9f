"""The cheapest chargers and waiting places that meet service targets, checked by simulation."""

from planning.economics.outcome import Lifetime
from planning.operation.service_check import ServiceRow
from planning.sizing.budget import service_curve
from planning.sizing.charger_mix import MixOptions
from planning.sizing.checking import ServiceCheck, check_service
from planning.sizing.fleet import FleetOptions, FleetSummary
from planning.sizing.methods import SizeOptions, size
from planning.sizing.network import SizingSummary
from planning.sizing.price_aware import PriceAwareOptions, PriceAwareSummary, size_with_policy
from planning.sizing.repair import RepairSummary, repair_service
from planning.sizing.targets import Targets
from planning.sizing.wait_limit import WaitSummary

__all__ = [
    "FleetOptions",
    "FleetSummary",
    "Lifetime",
    "MixOptions",
    "PriceAwareOptions",
    "PriceAwareSummary",
    "RepairSummary",
    "ServiceCheck",
    "ServiceRow",
    "SizeOptions",
    "SizingSummary",
    "Targets",
    "WaitSummary",
    "check_service",
    "repair_service",
    "service_curve",
    "size",
    "size_with_policy",
]
