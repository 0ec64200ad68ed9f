"""Whole studies: traffic or log → site → size → price → grid → solar → simulate, with sweeps and a report."""

from planning.study.description import Study, load_study
from planning.study.outcome import StudyResult
from planning.study.running import run_study

__all__ = ["Study", "StudyResult", "load_study", "run_study"]
