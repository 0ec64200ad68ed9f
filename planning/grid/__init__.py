"""Connecting stations to a radial feeder with the best storage, PV and upgrades, and checking a final plan on it."""

from planning.grid.budget import connect_for_budget, investment_curve
from planning.grid.checking import FeederCheck, check_feeder
from planning.grid.connection import connect
from planning.grid.feeder import Circuits, Feeder, Flow
from planning.grid.options import GridOptions
from planning.grid.reading import load_feeder
from planning.grid.records import (
    BranchUpgrade,
    CheckSummary,
    ConnectedStation,
    CostItem,
    DayCheck,
    FeederHour,
    GridSummary,
)

__all__ = [
    "BranchUpgrade",
    "CheckSummary",
    "Circuits",
    "ConnectedStation",
    "CostItem",
    "DayCheck",
    "Feeder",
    "FeederCheck",
    "FeederHour",
    "Flow",
    "GridOptions",
    "GridSummary",
    "check_feeder",
    "connect",
    "connect_for_budget",
    "investment_curve",
    "load_feeder",
]
