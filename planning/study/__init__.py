"""Whole studies: from a town, a log or a scenario to a checked and appraised plan, with sweeps and a report."""

from planning.study.description import Case, Study, load_study
from planning.study.outcome import CaseResult, StudyResult
from planning.study.running import run_study

__all__ = ["Case", "CaseResult", "Study", "StudyResult", "load_study", "run_study"]
