"""Connecting stations to a radial feeder with the best storage, PV and upgrades, and checking a final plan on it."""

from planning.grid.budget import connect_for_budget, investment_curve
from planning.grid.checking import FeederCheck, check_feeder
from planning.grid.connection import connect
from planning.grid.feeder import Feeder, Flow
from planning.grid.options import GridOptions
from planning.grid.reading import load_feeder
from planning.grid.records import DayCheck, GridSummary

__all__ = [
    "DayCheck",
    "Feeder",
    "FeederCheck",
    "Flow",
    "GridOptions",
    "GridSummary",
    "check_feeder",
    "connect",
    "connect_for_budget",
    "investment_curve",
    "load_feeder",
]
