"""Choosing where to build stations, for a town or for a road network and its traffic."""

from planning.siting.geojson import plan_geojson
from planning.siting.methods import gamma_sweep, site
from planning.siting.options import Offer, Rollout, SiteOptions
from planning.siting.reporting import SitingSummary
from planning.siting.sites import Sites, read_sites

__all__ = [
    "Offer",
    "Rollout",
    "SiteOptions",
    "Sites",
    "SitingSummary",
    "gamma_sweep",
    "plan_geojson",
    "read_sites",
    "site",
]
