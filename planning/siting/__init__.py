"""Choosing where to build stations, for a town or for a road network and its traffic."""

from planning.siting.comparison import MethodResult
from planning.siting.geojson import plan_geojson
from planning.siting.locations import ListedSite
from planning.siting.methods import gamma_sweep, site
from planning.siting.options import Offer, Rollout, SiteOptions
from planning.siting.profit_plan import ProfitSearch
from planning.siting.reporting import DemandCell, District, Served, SitingSummary
from planning.siting.rollout_plan import Purchase, RolloutYear, Strategy
from planning.siting.sites import Sites, read_sites
from planning.siting.wait_plan import WaitSearch

__all__ = [
    "DemandCell",
    "District",
    "ListedSite",
    "MethodResult",
    "Offer",
    "ProfitSearch",
    "Purchase",
    "Rollout",
    "RolloutYear",
    "Served",
    "SiteOptions",
    "Sites",
    "SitingSummary",
    "Strategy",
    "WaitSearch",
    "gamma_sweep",
    "plan_geojson",
    "read_sites",
    "site",
]
