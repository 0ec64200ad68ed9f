"""Where to build: from a road network and its traffic to a Scenario."""

from planning.siting.methods import gamma_sweep, site
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites, read_sites

__all__ = ["SiteOptions", "Sites", "gamma_sweep", "read_sites", "site"]
