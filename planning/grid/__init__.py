"""Connecting stations to a radial feeder: storage, upgrades and dispatch at the least present-value cost."""

from planning.grid.budget import connect_for_budget, investment_curve
from planning.grid.connection import connect
from planning.grid.feeder import Feeder
from planning.grid.options import GridOptions
from planning.grid.reading import load_feeder

__all__ = ["Feeder", "GridOptions", "connect", "connect_for_budget", "investment_curve", "load_feeder"]
