"""The cheapest chargers and waiting places that meet service targets, checked by simulation."""

from planning.sizing.budget import service_curve, size_for_budget
from planning.sizing.charger_mix import MixOptions, feasible_mixes, size_charger_mix
from planning.sizing.fleet import FleetOptions, FleetProblem, size_fleet, solve_fleet
from planning.sizing.network import size_network
from planning.sizing.price_aware import PriceAwareOptions, size_with_policy
from planning.sizing.queue_model import Targets
from planning.sizing.wait_limit import fewest_chargers, size_for_wait

__all__ = [
    "FleetOptions",
    "FleetProblem",
    "MixOptions",
    "PriceAwareOptions",
    "Targets",
    "feasible_mixes",
    "fewest_chargers",
    "service_curve",
    "size_charger_mix",
    "size_fleet",
    "size_for_budget",
    "size_for_wait",
    "size_network",
    "size_with_policy",
    "solve_fleet",
]
