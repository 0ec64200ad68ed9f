"""Where to build: from a road network and its traffic to a Scenario."""

from planning.siting.methods import METHODS, gamma_sweep, site
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites, read_sites

__all__ = ["METHODS", "SiteOptions", "Sites", "gamma_sweep", "read_sites", "site"]
