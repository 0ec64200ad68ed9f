"""Investment appraisal: a plan's cash flow by year, against building nothing."""

from planning.appraisal.appraising import appraise
from planning.appraisal.records import Appraisal, PriceResponse, Returns, Sensitivity, SiteResult, Year
from planning.costs import Capital
from planning.economics.ledger import Cash

__all__ = ["Appraisal", "Capital", "Cash", "PriceResponse", "Returns", "Sensitivity", "SiteResult", "Year", "appraise"]
