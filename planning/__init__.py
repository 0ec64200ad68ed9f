"""Planning charging networks: where to build, how large, how to connect them, and whether they pay.

`site` chooses the sites, `size` their chargers, `connect` their place on the feeder and `size_solar` their PV. Each
returns a `Plan`, whose `scenario` the next one takes. `appraise` works out a plan's cash flow, and `run_study` runs all
of these from one file.
"""

from planning.appraisal import Appraisal, appraise
from planning.grid import GridOptions, check_feeder, connect
from planning.siting import SiteOptions, site
from planning.sizing import PriceAwareOptions, SizeOptions, size, size_with_policy
from planning.solar import SolarOptions, size_solar
from planning.solving.results import Check, InfeasibleError, Plan, Status
from planning.study import CaseResult, Study, StudyResult, load_study, run_study
from planning.town import load_town
from planning.traffic import TrafficSource, load_traffic

__all__ = [
    "Appraisal",
    "CaseResult",
    "Check",
    "GridOptions",
    "InfeasibleError",
    "Plan",
    "PriceAwareOptions",
    "SiteOptions",
    "SizeOptions",
    "SolarOptions",
    "Status",
    "Study",
    "StudyResult",
    "TrafficSource",
    "appraise",
    "check_feeder",
    "connect",
    "load_study",
    "load_town",
    "load_traffic",
    "run_study",
    "site",
    "size",
    "size_solar",
    "size_with_policy",
]
