"""Investment appraisal: a plan's cash flow by year, against building nothing."""

from planning.appraisal.appraising import appraise
from planning.appraisal.records import Appraisal

__all__ = ["Appraisal", "appraise"]
